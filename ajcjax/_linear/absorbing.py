"""Boundary value problems for constant rates."""

import dataclasses
from functools import partial
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._graph import Graph
from .._support.status import Status, flag
from .._support.tracing import while_any
from .factors import Factors, Plan
from .implicit import Edges, Effort, Equation, Outcome, Right
from .krylov import bicgstab
from .multilevel import Level, Map, coarsen, cycle
from .plan import choose_plan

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
    graph: Graph = eqx.field(static=True)
    linear_solver: str = eqx.field(static=True)
    raises: bool = eqx.field(static=True, default=False)  # when a derivative's iteration fails

    @property
    def plan(self) -> Plan | None:
        return choose_plan(self.graph, self.linear_solver)

    def stopped_at(self, states: Mask) -> "Chain":
        rates = jnp.where(self.graph.layout.at_sources(states), 0, self.rates)
        return dataclasses.replace(self, rates=rates)

    def _leads_into(self, states: Mask) -> Mask:
        edges = (self.rates > 0).astype(self.rates.dtype)
        return self.graph.layout.product(edges, False)(states.astype(edges.dtype)) > 0

    def can_reach(self, states: Mask) -> Mask:
        """The states from which a path of positive rates leads into `states`."""
        if self.plan is not None:
            # A search takes as many passes as the longest path. One solve finds the same states,
            # since nothing is subtracted, and leaves the search only those lost to underflow.
            arrivals = self.stopped_at(states)._discounted(
                states.astype(self.rates.dtype), states, False
            )
            states |= arrivals > 0

        def grow(pair: tuple[Mask, Mask]) -> tuple[Mask, Mask]:
            return pair[1], pair[1] | self._leads_into(pair[1])

        # Every pass but the last adds a state, so there are at most N.
        return while_any(lambda pair: (pair[0] != pair[1]).any(), grow, (states & False, states))[1]

    def likeliest_state(self, start: Vector) -> Int[Array, ""]:
        """A state of high probability long after `start`, and so in a closed class."""
        return jnp.argmax(self._discounted(start, start < 0, True))

    def _discounted(self, right: Vector, boundary: Mask, transposed: bool) -> Vector:
        """A solve made regular by a leak everywhere, as slow as the solver can resolve."""
        info, chain = jnp.finfo(right.dtype), lax.stop_gradient(self)
        leak = info.eps**0.5 if self.plan is None else info.tiny**_SLOWEST_LEAK
        leaks = jnp.where(boundary, 1, leak).astype(right.dtype)
        if self.plan is None:
            return chain.iterate(leaks, right, transposed, jnp.asarray(_ROUGH_GOAL, right.dtype))[0]
        return self.plan.factorise(chain.rates, leaks).solve(right, transposed)

    def _preconditioner(self, leaks: Vector, transposed: bool) -> Map:
        if self.linear_solver == "matrix_free":
            diagonal = leaks + self.graph.layout.exit_rates(self.rates)
            return lambda right: right / diagonal
        graph, rates, levels = self.graph, self.rates, []
        for below in coarsen(graph, rates):
            # A coarse state may have lost its way out to underflow.
            diagonal = leaks + graph.layout.exit_rates(rates)
            diagonal = jnp.where(diagonal > 0, diagonal, 1)
            levels.append(Level(_matrix(graph, rates, leaks, transposed), diagonal, below))
            graph, rates, leaks = below.graph, below.rates, below.restrict(leaks, False)
        plan = choose_plan(graph, "auto")
        assert plan is not None
        coarsest = plan.factorise(rates, leaks).solver(transposed)
        return partial(cycle, levels, coarsest, transposed)

    def iterate(
        self, leaks: Vector, right: Vector, transposed: bool, goal: Array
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

        limit = MAX_PRODUCTS if self.linear_solver == "matrix_free" else MAX_CYCLES
        precondition = self._preconditioner(leaks, transposed)
        x, _, products = bicgstab(matrix, right, error_of, limit, None, precondition)
        return x, relative(right - matrix(x), x), products

    def solve(
        self, boundary: Mask, right: Vector, rtol: Scalar, transposed: bool = False
    ) -> Outcome:
        """Solve `-Q u = right` with `u = right` on `boundary`, which every state must reach."""
        chain, plan = self.stopped_at(boundary), self.plan
        frozen, leaks = lax.stop_gradient(chain), boundary.astype(right.dtype)
        shared = chain.rates, leaks, self.graph, transposed
        if plan is None:
            diagonal, eps = leaks + self.graph.layout.exit_rates(frozen.rates), _eps(right)
            jumps, misfit, _ = frozen.iterate(leaks, diagonal, False, eps**_GAIN_GOAL)
            gain = jnp.where(misfit * (1 + jnp.abs(jumps).max()) < 0.5, 2 * jumps.max(), jnp.inf)
            equation = _Iterated(*shared, gain, rtol, self.linear_solver, self.raises)
        else:
            factors = plan.factorise(frozen.rates, leaks)
            # Every state is absorbed for certain, unless escape rates have underflowed. And mass
            # that underflows on its way must not be mass that would then stay for long.
            absorbed, stay = factors.solve(jnp.stack([leaks, 1 - leaks]), False)
            sound = (jnp.abs(absorbed - 1) < _SLACK * rtol).all()
            sound &= not transposed or (stay * jnp.finfo(stay.dtype).tiny < rtol).all()
            equation = _Eliminated(*shared, factors, sound)
        return equation.solve(Right(source=right), jnp.zeros_like(right))


def _matrix(graph: Graph, rates: Array, leaks: Vector, transposed: bool) -> Map:
    generate = graph.layout.generator(rates, transposed)
    return lambda values: leaks * values - generate(values)


def _eps(like: Array) -> Scalar:
    return jnp.asarray(jnp.finfo(like.dtype).eps, like.dtype)


class _Absorbing(Equation):
    """`holding` is the leak of each state."""

    def slope(self, change: Vector) -> Vector:
        return jnp.asarray(self.holding) * change

    def transposed(self) -> Self:
        return dataclasses.replace(self, forward=not self.forward)


class _Eliminated(_Absorbing):
    factors: Factors
    sound: Bool[Array, ""]

    @property
    def raises(self) -> bool:
        return False

    def invert(self, right: Right, guess: Vector) -> Outcome:
        values = jnp.zeros_like(guess)
        if right.source is not None:
            values += self.factors.solve(right.source, self.forward)
        if right.flows is not None:
            values += self.factors.solve_for_flows(right.flows)
        status = flag(~(self.sound & jnp.isfinite(values).all()), Status.OUT_OF_RANGE)
        return Outcome(values, status, Effort(jnp.int32(1), jnp.int32(1)))

    def differences(self, right: Right, values: Vector) -> Edges:
        return self.factors.differences(jnp.asarray(right.source))

    def drowns_derivatives(self, values: Vector) -> Bool[Array, ""]:
        return jnp.bool(False)


class _Iterated(_Absorbing):
    gain: Scalar  # the error is at most the residual times the mean number of jumps to the boundary
    rtol: Scalar
    linear_solver: str = eqx.field(static=True)
    raises: bool = eqx.field(static=True)  # type: ignore

    def invert(self, right: Right, guess: Vector) -> Outcome:
        source = jnp.zeros_like(guess) if right.source is None else right.source
        if right.flows is not None:
            source += self.graph.layout.net_inflow(right.flows)
        goal = jnp.maximum(self.rtol / self.gain, _eps(guess))
        chain = Chain(self.rates, self.graph, self.linear_solver)
        values, misfit, products = chain.iterate(
            jnp.asarray(self.holding), source, self.forward, goal
        )
        status = flag(~(misfit * self.gain <= _SLACK * self.rtol), Status.NOT_CONVERGED)
        return Outcome(values, status, Effort(products, jnp.int32(0)))

    def differences(self, right: Right, values: Vector) -> Edges:
        return self.graph.layout.differences(values)

    def drowns_derivatives(self, values: Vector) -> Bool[Array, ""]:
        return ~(_eps(values) * self.gain <= _SLACK * self.rtol)
