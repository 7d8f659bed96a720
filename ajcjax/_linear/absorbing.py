"""Boundary value problems for constant rates."""

import dataclasses
from functools import partial
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from .._graph import Graph
from .._kernels import runs_kernels
from .._support.operation import Operation, Target
from .._support.status import Status, first_failure, flag
from .._support.tracing import while_any
from .choice import LinearSolver, linear_solver
from .factors import Factors
from .implicit import Edges, Equation, Outcome, RightSide
from .krylov import bicgstab
from .multilevel import Level, Map, coarsen, cycle

Scalar = Float[Array, ""]
Vector = Float[Array, " states"]
Mask = Bool[Array, " states"]

MAX_PRODUCTS, MAX_CYCLES = 20_000, 4000
_SLACK = 10  # a bound on an error may exceed rtol by this factor
_SLOWEST_LEAK = 0.8  # a power of the smallest float, which leaves room for the products
_ROUGH_GOAL = 1e-3  # for a solve that only ranks the states
_GAIN_GOAL = 0.75  # a power of eps, for the solve that counts the jumps


class Chain(eqx.Module):
    """Constant rates in the graph's layout, scaled so that no exit rate is above 1."""

    rates: Float[Array, "rows columns"]
    solver: LinearSolver = eqx.field(static=True)
    raises: bool = eqx.field(static=True, default=False)  # when a derivative's iteration fails
    atol: Scalar | None = None  # for each entry; by default an iteration goes by the largest

    @property
    def graph(self) -> Graph:
        return self.solver.graph

    def stopped_at(self, states: Mask) -> "Chain":
        rates = jnp.where(self.graph.layout.at_sources(states), 0, self.rates)
        return dataclasses.replace(self, rates=rates)

    def _leads_into(self, states: Mask) -> Mask:
        edges = (self.rates > 0).astype(self.rates.dtype)
        return self.graph.layout.product(edges, False)(states.astype(edges.dtype)) > 0

    def can_reach(self, states: Mask) -> Mask:
        """The states from which a path of positive rates leads into `states`."""
        if self.solver.direct:
            # A search takes as many passes as the longest path. One solve finds the same states,
            # since nothing is subtracted, and leaves the search only those lost to underflow.
            arrivals = self.stopped_at(states)._discounted(
                states.astype(self.rates.dtype), states, False
            )
            states |= arrivals > 0
        return self._search_back(states)

    def _search_back(self, states: Mask) -> Mask:
        def grow(pair: tuple[Mask, Mask]) -> tuple[Mask, Mask]:
            return pair[1], pair[1] | self._leads_into(pair[1])

        # Every pass but the last adds a state, so there are at most N.
        return while_any(lambda pair: (pair[0] != pair[1]).any(), grow, (states & False, states))[1]

    def home(self, start: Vector) -> tuple[Mask, Mask]:
        """A state of high probability long after `start`, and so in a closed class; and the states
        that can reach it. Both solves have one matrix, which XLA then factorises once."""
        nowhere = jnp.zeros(len(start), bool)
        home = found = jnp.arange(len(start)) == jnp.argmax(self._discounted(start, nowhere, True))
        if self.solver.direct:
            found |= self._discounted(home.astype(start.dtype), nowhere, False) > 0
        return home, self._search_back(found)

    def _discounted(self, right: Vector, boundary: Mask, transposed: bool) -> Vector:
        """A solve made regular by a leak everywhere, as slow as the solver can resolve."""
        info = jnp.finfo(right.dtype)
        leak = info.tiny**_SLOWEST_LEAK if self.solver.direct else info.eps**0.5
        leaks = jnp.where(boundary, 1, leak).astype(right.dtype)
        return self.invert(leaks, right, transposed)[0]

    def invert(
        self, leaks: Vector, right: Vector, transposed: bool, goal: ArrayLike = _ROUGH_GOAL
    ) -> tuple[Vector, Scalar]:
        """`(leaks - Q)^-1 right` without derivatives, and the residual that an iteration left."""
        arguments = self, leaks, right, jnp.asarray(goal, right.dtype)
        return _Invert(transposed)(*lax.stop_gradient(arguments))

    def preconditioner(self, target: Target, leaks: Vector, transposed: bool) -> Map:
        if not self.solver.multilevel:
            diagonal = leaks + self.graph.layout.exit_rates(self.rates)
            return lambda right: right / diagonal
        graph, rates, levels = self.graph, self.rates, []
        for below in coarsen(graph, rates):
            # A coarse state may have lost its way out to underflow.
            diagonal = leaks + graph.layout.exit_rates(rates)
            diagonal = jnp.where(diagonal > 0, diagonal, 1)
            levels.append(Level(_matrix(graph, rates, leaks, transposed), diagonal, below))
            graph, rates, leaks = below.graph, below.rates, below.restrict(leaks, False)
        factors = linear_solver(graph, "auto").plan(target).factorise(rates, leaks)
        coarsest = partial(factors.solve, transposed=transposed)
        return partial(cycle, levels, coarsest, transposed)

    def iterate(
        self, target: Target, leaks: Vector, right: Vector, transposed: bool, goal: Array
    ) -> tuple[Vector, Array, Array]:
        """By BiCGStab. Gives the solution, its relative residual and the products."""
        diagonal = leaks + self.graph.layout.exit_rates(self.rates)
        matrix = _matrix(self.graph, self.rates, leaks, transposed)

        def relative(residual: Vector, x: Vector) -> Array:
            """In the jump chain, which counts visits where a mass counts time."""
            size, unit = (jnp.sum, 1) if transposed else (jnp.max, diagonal)
            whole = size((diagonal * jnp.abs(x) + jnp.abs(right)) / unit)
            return size(jnp.abs(residual) / unit) / (whole + jnp.finfo(x.dtype).tiny)

        def error_of(residual: Vector, x: Vector, _: None) -> tuple[Array, None]:
            return relative(residual, x) / goal, None

        limit = MAX_CYCLES if self.solver.multilevel else MAX_PRODUCTS
        precondition = self.preconditioner(target, leaks, transposed)
        x, _, products = bicgstab(matrix, right, error_of, limit, None, precondition)
        return x, relative(right - matrix(x), x), products

    def solve(
        self, boundary: Mask, right: Vector, rtol: Scalar, transposed: bool = False
    ) -> Outcome:
        """Solve `-Q u = right` with `u = right` on `boundary`, which every state must reach."""
        equation = self.stopped_at(boundary).equation(
            boundary.astype(right.dtype), rtol, transposed
        )
        return equation.solve(RightSide(source=right), jnp.zeros_like(right))

    def equation(self, leaks: Vector, rtol: Scalar, transposed: bool) -> Equation:
        """For `leaks - Q`, where every state must reach a leak."""
        shared = self.rates, leaks, self.graph, transposed, self.solver, rtol
        if self.solver.direct:
            return _Eliminated(*shared)
        diagonal = leaks + self.graph.layout.exit_rates(self.rates)
        jumps, misfit = self.invert(leaks, diagonal, False, _eps(leaks) ** _GAIN_GOAL)
        gain = jnp.where(misfit * (1 + jnp.abs(jumps).max()) < 0.5, 2 * jumps.max(), jnp.inf)
        return _Iterated(*shared, gain=gain, atol=self.atol, throw=self.raises)


@dataclasses.dataclass(frozen=True)
class _Invert(Operation):
    transposed: bool

    def result_like(self, chain: Chain, leaks: Vector, right: Vector, goal: Scalar) -> tuple:
        return right, goal

    def compute(
        self, target: Target, chain: Chain, leaks: Vector, right: Vector, goal: Scalar
    ) -> tuple:
        if not chain.solver.direct:
            return chain.iterate(target, leaks, right, self.transposed, goal)[:2]
        factors = chain.solver.plan(target).factorise(chain.rates, leaks)
        return factors.solve(right, self.transposed), jnp.zeros_like(goal)

    def jvp(self, arguments: tuple, tangents: tuple) -> tuple[Any, Any]:
        return self(*arguments), None


def _matrix(graph: Graph, rates: Array, leaks: Vector, transposed: bool) -> Map:
    generate = graph.layout.generator(rates, transposed)
    return lambda values: leaks * values - generate(values)


def _eps(like: Array) -> Scalar:
    return jnp.asarray(jnp.finfo(like.dtype).eps, like.dtype)


class _Absorbing(Equation):
    """`holding` is the leak of each state."""

    solver: LinearSolver = eqx.field(static=True)
    rtol: Scalar
    target: Target = eqx.field(static=True, default=None, kw_only=True)

    def slope(self, change: Vector) -> Vector:
        return jnp.asarray(self.holding) * change

    def transposed(self) -> Self:
        return dataclasses.replace(self, forward=not self.forward)

    def prepared(self, target: Target) -> Self:
        return dataclasses.replace(self, target=target)


class _Eliminated(_Absorbing):
    factors: Factors = eqx.field(default=None, kw_only=True)

    def prepared(self, target: Target) -> Self:
        factors = self.solver.plan(target).factorise(self.rates, jnp.asarray(self.holding))
        return dataclasses.replace(self, target=target, factors=factors)

    def _is_in_range(self) -> Bool[Array, ""]:
        """Every state is absorbed for certain, unless escape rates have underflowed. And mass
        that underflows on its way must not be mass that would then stay for long."""
        leaks = jnp.asarray(self.holding)
        absorbed, stay = self.factors.solve(jnp.stack([leaks, 1 - leaks]), False)
        sound = (jnp.abs(absorbed - 1) < _SLACK * self.rtol).all()
        return sound & (not self.forward or (stay * jnp.finfo(stay.dtype).tiny < self.rtol).all())

    def invert(self, right: RightSide, guess: Vector) -> Outcome:
        values = jnp.zeros_like(guess)
        if right.source is not None:
            values += self.factors.solve(right.source, self.forward)
        if right.flows is not None:
            values += self.factors.solve_for_flows(right.flows)
        status = flag(~(self._is_in_range() & jnp.isfinite(values).all()), Status.OUT_OF_RANGE)
        compiled = runs_kernels(self.target)
        return Outcome.of(values, status, iterations=1, factorisations=1, compiled_solves=compiled)

    def differences(self, right: RightSide, values: Vector) -> Edges:
        return self.factors.differences(jnp.asarray(right.source))


class _Iterated(_Absorbing):
    # The error is at most the residual times the mean number of jumps to the boundary.
    gain: Scalar = eqx.field(kw_only=True)
    atol: Scalar | None = eqx.field(kw_only=True)
    throw: bool = eqx.field(static=True, kw_only=True)

    @property
    def raises(self) -> bool:
        return self.throw

    def for_derivative(self) -> Self:
        return dataclasses.replace(self, atol=None)

    def invert(self, right: RightSide, guess: Vector) -> Outcome:
        source = jnp.zeros_like(guess) if right.source is None else right.source
        if right.flows is not None:
            source += self.graph.layout.net_inflow(right.flows)
        goal, allowed = jnp.maximum(self.rtol / self.gain, _eps(guess)), _SLACK * self.rtol
        goal = goal if self.atol is None else _eps(guess)
        values, misfit, products = Chain(self.rates, self.solver).iterate(
            self.target, jnp.asarray(self.holding), source, self.forward, goal
        )
        status = flag(~(misfit * self.gain <= allowed), Status.NOT_CONVERGED)
        if self.atol is not None:
            size = (jnp.sum if self.forward else jnp.max)(jnp.abs(values))
            limit = _SLACK * self.atol * (size if self.forward else 1) + allowed * jnp.abs(values)
            is_lost = (misfit * self.gain * size > limit) & (jnp.asarray(self.holding) == 0)
            status = first_failure(status, flag(is_lost.any(), Status.PRECISION_LOST))
        return Outcome.of(
            values,
            status,
            drowns_derivatives=~(_eps(values) * self.gain <= allowed),
            iterations=products,
            multilevel_solves=self.solver.multilevel,
            compiled_solves=self.solver.multilevel and runs_kernels(self.target),
        )

    def differences(self, right: RightSide, values: Vector) -> Edges:
        return self.graph.layout.differences(values)
