"""The sweep with step control, as a state machine that can restart from any cell."""

import sys
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._cell import Effort, mix
from .._cell.cell import Nodal, Vectors
from .._reductions import max_norm, reduce_together
from .._status import Status, first_failure, flag
from .._tracing import select
from .control import Control, Pace, Scalar, attempt_cell, first_pace, quadrature_error, recentre
from .results import Stats, Sweep
from .system import System
from .timeline import Position, Timeline, clock_at


class Cursor(NamedTuple):
    """All that is needed to go on from a cell's edge."""

    position: Position
    pace: Pace
    values: Vectors
    offset: Float[Array, "vectors 1"]  # the solution is values + offset
    integral: Array | None
    drift: Float[Array, "vectors 1"]
    cells: Int[Array, ""]
    attempts: Int[Array, ""]
    effort: Effort
    status: Int[Array, ""]


class Step(NamedTuple):
    accepted: Bool[Array, ""]
    length: Scalar
    nodal: Nodal  # without the offset
    row: Int[Array, ""]  # of the result, if the cell ended on an output time; else out of range
    output: Vectors


def _draw_progress(before: Array, after: Array) -> None:
    if int(100 * before) != (percent := int(100 * after)):
        bar = f"\rsolving |{'#' * (percent // 4):<25}| {percent:3d}%"
        print(bar, end="\n" if percent == 100 else "", file=sys.stderr, flush=True)


class Stepper(eqx.Module):
    system: System
    timeline: Timeline
    control: Control

    @property
    def finish(self) -> Position:
        return Position(jnp.int32(self.timeline.num_segments), clock_at(0 * self.timeline.span))

    def begin(self, initial: Vectors, status: Int[Array, ""]) -> Cursor:
        timeline, zero = self.timeline, jnp.int32(0)
        clock, column = clock_at(0 * timeline.span), jnp.zeros_like(initial[:, :1])
        interval = timeline.intervals[0]
        rates = self.system.rates(timeline.times_in(zero, clock.high[None])[0], interval)
        pace = first_pace(self.system.graph.layout.exit_rates(rates), timeline.span)
        values, integral = self.system.enter(interval, initial), self.system.zero_integral(initial)
        position, effort = Position(zero, clock), Effort(zero, zero)
        return Cursor(position, pace, values, column, integral, column, zero, zero, effort, status)

    def is_running(self, cursor: Cursor, limit: Position) -> Bool[Array, ""]:
        return (cursor.status == 0) & cursor.position.precedes(limit)

    def longest_cell(self) -> Scalar:
        return self.timeline.span / (1 if self.system.is_stepwise else self.control.min_cells)

    def _norm(self, cursor: Cursor):
        rtol, start = self.control.rtol, jnp.abs(cursor.values + cursor.offset)
        # Where values of both signs cancel, relative accuracy ends at the rounding of the large.
        *extremes, mass = reduce_together(
            maxima=[-cursor.values, cursor.values], sums=[start], axis=1
        )
        cancelling = jnp.maximum(jnp.minimum(*extremes), 0)[:, None]
        atol = self.control.atol + 1e3 * jnp.finfo(start.dtype).eps * cancelling

        def norm(error: Vectors, values: Vectors) -> Scalar:
            error, size = jnp.abs(error), jnp.maximum(start, jnp.abs(values + cursor.offset))
            relative = error / (atol + rtol * size)
            if not self.system.forward:
                return max_norm(relative)
            # On many states, errors within atol would add up to more than atol in a mean.
            worst, summed = reduce_together(maxima=[relative], sums=[error], axis=1)
            return jnp.maximum(worst, summed / (atol[:, 0] + rtol * mass)).max()

        return norm

    def advance(self, cursor: Cursor, limit: Position) -> tuple[Cursor, Step]:
        """Try one cell, not past `limit`. A cursor that is not running stays as it is."""
        # One trace serves the value, its derivative rule and the repetition. JAX would tell them
        # apart by whether the mesh is unset or empty.
        with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
            return self._advance(cursor, limit)

    @jax.jit
    def _advance(self, cursor: Cursor, limit: Position) -> tuple[Cursor, Step]:
        system, timeline, control = self.system, self.timeline, self.control
        running, (segment, clock) = self.is_running(cursor, limit), cursor.position
        is_last = segment == limit.segment
        inside = jnp.minimum(segment, timeline.num_segments - 1)
        goal = select(is_last, limit.clock, clock_at(timeline.length(inside)))
        pace = cursor.pace._replace(length=jnp.minimum(cursor.pace.length, self.longest_cell()))
        length, arrives = pace.fit(jnp.where(running, clock.until(goal), 0))

        interval, dtype = timeline.intervals[inside], cursor.values.dtype
        times = timeline.times_in(inside, clock.high + length * control.points.astype(length.dtype))
        rates = system.rates_at(times, interval, dtype)
        sources = system.sources_at(times, interval, cursor.values)
        attempt = attempt_cell(
            control,
            system.forward,
            rates,
            sources,
            cursor.values,
            length,
            self._norm(cursor),
            control.rtol,
            cursor.cells,
        )
        error, integral, status = attempt.error, cursor.integral, attempt.status
        if integral is not None:
            nodal = mix(control.basis.interpolation(control.points), attempt.nodal)
            integrands = system.integrands_at(times, interval, nodal)
            assert integrands is not None
            integral += length.astype(dtype) * mix(control.basis.weights, integrands[1:])
            scale = control.atol.min() + control.rtol * jnp.abs(integral)
            error = jnp.fmax(error, (quadrature_error(control, integrands, length) / scale).max())
            broken = jnp.isfinite(nodal).all() & ~jnp.isfinite(integrands).all()
            status = first_failure(status, flag(broken, Status.INVALID_VALUES))

        accepted = running & (error <= 1)
        closes = accepted & arrives & ~is_last
        row = jnp.where(closes, timeline.outputs[inside + 1], timeline.num_outputs)
        values, offset, output = attempt.end, cursor.offset, attempt.end + cursor.offset
        if system.overrides("enter"):
            following = timeline.intervals[jnp.minimum(inside + 1, timeline.num_segments - 1)]
            entered = system.enter(following, output), 0 * offset
            values, offset = select(row < timeline.num_outputs, entered, (values, offset))
        if not system.forward:
            values, offset = recentre(values, offset)
        clock = select(closes, clock_at(0 * length), select(arrives, goal, clock.plus(length)))
        drift = cursor.drift + attempt.drift
        moved = cursor._replace(
            position=Position(segment + closes, clock),
            values=values,
            offset=offset,
            integral=integral,
            drift=drift,
            cells=cursor.cells + (length > 0),
        )
        moved = select(accepted, moved, cursor)

        attempts = cursor.attempts + (length > 0)
        allowed = control.atol + control.rtol * jnp.abs(values).sum(axis=1, keepdims=True)
        unchecked = control.solver.plan is None and accepted & (jnp.abs(drift) > 10 * allowed).any()
        status = first_failure(
            status,
            flag(unchecked, Status.PRECISION_LOST),
            flag(~accepted & (length < jnp.finfo(length.dtype).tiny * 1e3), Status.NOT_CONVERGED),
            flag(
                (attempts >= control.max_cells) & moved.position.precedes(limit),
                Status.TOO_MANY_CELLS,
            ),
        )
        effort = Effort(*(a + b for a, b in zip(cursor.effort, attempt.effort, strict=True)))
        books = pace.after(control, length, error), attempts, effort, status
        books = select(running, books, (cursor.pace, cursor.attempts, cursor.effort, cursor.status))
        moved = moved._replace(pace=books[0], attempts=books[1], effort=books[2], status=books[3])
        return moved, Step(accepted, length, attempt.nodal, row, output)

    def empty_outputs(self, initial: Vectors) -> tuple[Array, Array | None]:
        rows, first = self.timeline.num_outputs, self.timeline.outputs[0]
        values = jnp.zeros((rows, *initial.shape), initial.dtype).at[first].set(initial)
        integral = self.system.zero_integral(initial)
        return values, None if integral is None else jnp.zeros(
            (rows, *integral.shape), integral.dtype
        )

    def record(self, outputs: tuple, before: Cursor, after: Cursor, step: Step) -> tuple:
        if self.control.progress:
            jax.debug.callback(_draw_progress, self._fraction(before), self._fraction(after))
        return jax.tree.map(
            lambda rows, new: rows.at[step.row].set(new, mode="drop"),
            outputs,
            (step.output, after.integral),
        )

    def _fraction(self, cursor: Cursor) -> Scalar:
        (segment, clock), stops = cursor.position, self.timeline.stops
        span = jnp.where(self.timeline.span > 0, self.timeline.span, 1)
        return jnp.nan_to_num((jnp.abs(stops[segment] - stops[0]) + clock.high) / span)

    def result(self, cursor: Cursor, outputs: tuple) -> Sweep:
        rejected = cursor.attempts - cursor.cells
        stats = Stats(cursor.cells, rejected, *cursor.effort, self.control.solver.name)
        return Sweep(outputs[0], outputs[1], cursor.status, stats)
