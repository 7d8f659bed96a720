"""The step across one cell, as a differentiable function of the problem and the state."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._cell import Accuracy, Basis, cell_equation, mix
from .._cell.cell import Cell, Column, Nodal, Scalar, Vectors
from .._linear import LinearSolver, Outcome, RightSide
from .._support.fusion import computed_once
from .._support.operation import Target
from .._support.reductions import total
from .._support.status import first_failure
from .._support.tracing import select
from .problem import MovingCell, Points, Problem, Span, State
from .system import SolvedCell

Tree = TypeVar("Tree")


class Inputs(NamedTuple):
    rates: Float[Array, "#points rows columns"]
    sources: Nodal | None


class Step(NamedTuple):
    """The *points* are the nodes and, if the cell is checked, its start before them."""

    end: State
    path: State  # at the start and at the nodes
    inputs: Inputs  # at the points
    exits: Float[Array, "#points 1 states"]  # times the cell's length
    change: Nodal  # of the solution since the start, at the points
    integrands: Array | None  # at the points, times the cell's length


class Known(NamedTuple):
    """The solution of the cell's equation from an earlier sweep."""

    solution: Nodal
    is_valid: Bool[Array, ""] | bool = True


def read_inputs(problem: Problem, span: Span, times: Points) -> Inputs:
    system, interval, like = problem.system, problem.interval(span.place), problem.initial
    return Inputs(
        system.rates_at(times, interval, like.dtype), system.sources_at(times, interval, like)
    )


class Collocation(NamedTuple):
    """All that the steps of one sweep share. It is static."""

    basis: Basis
    solver: LinearSolver
    target: Target
    is_checked: bool  # see `Basis.checked`
    finds_hidden_jumps: bool = False  # for a derivative with respect to the stops
    is_probing: bool = False

    @property
    def points(self) -> Basis:
        return self.basis.checked if self.is_checked else self.basis

    def cell(self, problem: Problem, span: Span) -> MovingCell:
        return MovingCell(problem, span, needs_slopes=self.finds_hidden_jumps)

    def step(
        self,
        problem: Problem,
        span: Span,
        state: State,
        accuracy: Accuracy,
        reach: Float[Array, " 2"],
        known: Known | None = None,
    ) -> tuple[Step, Outcome]:
        system, basis, cell = problem.system, self.basis, self.cell(problem, span)
        interval, dtype = problem.interval(span.place), state.values.dtype
        read = partial(read_inputs, problem, span)
        inputs = self._completed(cell, read(cell.times(self.points.nodes)), read)
        length = system.cell_length(cell.length, cell.is_empty, inputs.rates, problem.timeline.span)
        length = computed_once(length.astype(dtype))
        rates, sources = jax.tree.map(lambda x: length * x, inputs)

        if system.overrides("cross"):
            state = select(cell.is_first, _crossed(problem, span, state), state)
        entered = system.enter(interval, state.values)
        # Float64 has digits to spare, and need not resolve what is left at equilibrium.
        level = system.constant_part(entered) if dtype == np.float32 else 0.0
        start = entered - level
        leading = len(start) // 2 if system.overrides("follow") else len(start)
        accuracy = accuracy._replace(floor=accuracy.floor[:leading])
        equation = cell_equation(self.solver, self.points, system.forward, rates, accuracy, reach)
        equation = equation.prepared(self.target)
        guess, is_valid = jnp.broadcast_to(start, (self.points.size, *start.shape)), False
        if known is not None:
            guess, is_valid = jnp.where(known.is_valid, known.solution, guess), known.is_valid
        outcome = equation.solve(
            RightSide(start[:leading], sources), lax.stop_gradient(guess[:, :leading]), is_valid
        )
        solved = partial(self._solved, cell, length, equation, start[:leading], outcome.values)
        if system.overrides("follow"):
            outcome = _joined(outcome, system.follow(solved(), start[leading:]))
        change, nodal = outcome.values - start[None], outcome.values[-basis.size :]
        values = nodal + jnp.broadcast_to(level, nodal.shape)
        values, mass = _keep_mass(basis, values, state.mass, sources)
        last = values[-1] if basis.nodes[-1] == 1 else entered + equation.increment(change)

        integrands = integrals = integral = None
        if state.integral is not None:
            seen = (
                system.observe(solved())[-basis.size :] if system.overrides("observe") else values
            )
            integrands = length * self._integrands(problem, cell, seen)
            integrals = _running_integral(basis, state.integral, integrands)
            integrals = jnp.concatenate([state.integral[None], integrals])
            integral = state.integral + mix(self.points.weights, integrands)
        step = Step(
            end=State(last, integral, mass),
            path=State(jnp.concatenate([entered[None], values]), integrals),
            inputs=inputs,
            exits=equation.exits,
            change=change,
            integrands=integrands,
        )
        return step, outcome

    def probed(self, values: Tree) -> Tree:
        """A parameter without a finite derivative must not spoil the control of the others."""
        return jax.tree.map(_without_broken_tangents, values) if self.is_probing else values

    def _completed(self, cell: MovingCell, values: Any, function: Callable) -> Any:
        """`values = function(times)`, with the derivative that the sweep needs."""
        if self.finds_hidden_jumps:
            values = jax.tree.map(jnp.add, values, _hidden_jumps(function, cell, self.basis))
        return self.probed(values)

    def _solved(
        self, cell: MovingCell, length: Scalar, equation: Cell, start: Vectors, values: Nodal
    ) -> SolvedCell:
        slopes = equation.slope(values - start[None])
        if self.is_checked:  # that unknown is an estimate of the error
            values, slopes = values.at[0].set(start), slopes.at[0].set(0)

        def read(function: Callable) -> Any:
            function = jax.vmap(function)
            return self._completed(cell, function(cell.times(self.points.nodes)), function)

        def solve(right: RightSide) -> Outcome:
            guess = jnp.broadcast_to(
                0 * start if right.start is None else right.start, values.shape
            )
            return equation.solve(right, lax.stop_gradient(guess))

        cancels = equation.stiffness > equation.cancelling_stiffness
        return SolvedCell(length, values, slopes, cancels, read, solve)

    def _integrands(self, problem: Problem, cell: MovingCell, values: Nodal) -> Array:
        system, interval = problem.system, problem.interval(cell.span.place)
        if self.is_checked:
            # The polynomial misses a fast layer at the start, and so must the integrand.
            values = jnp.concatenate([mix(self.basis.extrapolation, values)[None], values])
        held = jnp.broadcast_to(values[-1], values.shape)
        integrands = system.integrands_at(cell.times(self.points.nodes), interval, values)
        return self._completed(
            cell, integrands, lambda times: system.integrands_at(times, interval, held)
        )


def _crossed(problem: Problem, span: Span, state: State) -> State:
    segment = jnp.minimum(span.place.segment, problem.timeline.num_segments - 1)
    values, gained = problem.system.cross(problem.timeline, segment, state.values)
    added = (values - state.values).sum(axis=1, keepdims=True)
    mass = None if state.mass is None else state.mass + added
    return State(values, jnp.asarray(state.integral) + gained, mass)


def _joined(first: Outcome, second: Outcome) -> Outcome:
    return Outcome(
        values=jnp.concatenate([first.values, second.values], axis=1),
        status=first_failure(first.status, second.status),
        effort=first.effort._replace(iterations=first.effort.iterations + second.effort.iterations),
        drowns_derivatives=first.drowns_derivatives | second.drowns_derivatives,
        reach=jnp.minimum(first.reach, second.reach),
    )


@jax.custom_jvp
def _without_broken_tangents(values: Array) -> Array:
    return values


_without_broken_tangents.defjvps(lambda tangent, *_: jnp.where(jnp.isfinite(tangent), tangent, 0))


def _hidden_jumps(function: Callable[[Points], Tree], cell: MovingCell, basis: Basis) -> Tree:
    """What to add to `function` at the points, so that its derivative at a stop is whole.

    A cell that moves slides over a jump that no breakpoint announces, which the function's own
    slope does not show. The result is zero, but for its derivative.
    """
    signed, length = cell.signed(jnp.asarray(basis.points)), cell.span.length
    times = cell.real(signed)
    values, slopes = jax.jvp(function, (times,), (jnp.full_like(times, cell.direction),))
    shifts = cell.shift(signed) / jnp.where(length > 0, length, jnp.inf)

    def correction(values: Array, slopes: Array) -> Array:
        if len(values) == 1:
            return jnp.zeros_like(values)
        change, size = values[-1] - values[0], jnp.abs(values[-1]) + jnp.abs(values[0])
        missed = change - length.astype(values.dtype) * mix(basis.weights, slopes[1:])
        # A pole at a stop is no jump, and does not move against that stop.
        is_jump = (abs(missed) > jnp.finfo(values.dtype).eps ** 0.5 * size) & (abs(missed) <= size)
        # As a share, since the derivative of the slopes would overflow near a pole.
        share = jnp.where(is_jump & (change != 0), jnp.clip(missed / change, -1, 1), 0)
        missed = lax.stop_gradient(share) * change
        return jnp.expand_dims(shifts.astype(values.dtype), range(1, values.ndim)) * missed[None]

    return jax.tree.map(correction, values, slopes)


def _running_integral(basis: Basis, first: Array, slopes: Array) -> Array:
    """At the nodes, from `slopes` at the points, which are multiplied by the cell's length."""
    return first[None] + mix(np.linalg.inv(basis.derivative), slopes[-basis.size :])


def _keep_mass(
    basis: Basis, values: Nodal, mass: Column | None, sources: Nodal | None
) -> tuple[Nodal, Column | None]:
    """The values with the sums that they must have, and the last of these."""
    if mass is None:
        return values, None
    masses = mass[None]
    if sources is not None:
        masses = _running_integral(basis, mass, sources.sum(axis=2, keepdims=True))
    weights = lax.stop_gradient(jnp.abs(values))
    held, whole = values.sum(axis=2, keepdims=True), total(weights, axis=2)[..., None]
    return values + weights / jnp.where(whole > 0, whole, 1) * (masses - held), masses[-1]
