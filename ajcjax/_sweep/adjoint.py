"""The gradient of an adaptive sweep: a second sweep, the other way, with its own step control.

Each cell of the first sweep is split until both the adjoint and the integral that gives the
gradient are resolved, so the gradient is right even where the value needed hardly any cells.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._cell import mix
from .._cell.cell import Vectors
from .._cell.solve import ErrorNorm
from .._reductions import reduce_together, total
from .._status import Status, first_failure, flag
from .._tracing import select, while_any
from .adaptive import Cursor, Stepper
from .control import Pace, Scalar, attempt_cell, first_pace, quadrature_error, recentre
from .hamiltonian import Hamiltonian
from .tape import Checkpoints, Record, Tape
from .timeline import Clock, Position, clock_at

# The gradient is held to this many times rtol, unless that is looser than the second number.
_SLACK, _LOOSEST_SLACK = 10, 2e-4
# An integrand that is zero but for rounding never looks resolved.
_MAX_QUADRATURE_CELLS = 1024


class Reverse(NamedTuple):
    index: Int[Array, ""]  # of the tape's cell being crossed
    crossed: Clock  # how much of it
    edge: Position  # the start of the last cell crossed in full
    pace: Pace
    values: Vectors
    offset: Float[Array, "vectors 1"]
    peaks: Float[Array, "2 vectors"]  # the largest sizes so far, in the two norms
    gradient: Any
    gross: Any  # for each parameter, the sum of its largest contributions
    stops: Float[Array, " segments+1"] | None
    attempts: Int[Array, ""]
    status: Int[Array, ""]


class Adjoint(eqx.Module):
    stepper: Stepper
    hamiltonian: Hamiltonian
    outputs: Float[Array, "times vectors states"]
    cotangents: Float[Array, "times vectors states"]
    moves_stops: bool = eqx.field(static=True)  # whether the gradient by the stops is wanted

    @property
    def rtol(self) -> Scalar:
        rtol = self.stepper.control.rtol
        return jnp.maximum(rtol, jnp.minimum(_SLACK * rtol, _LOOSEST_SLACK))

    def _sizes(self, values: Vectors, primal: Vectors) -> Float[Array, "2 vectors"]:
        """The plain norm, and one weighted by the first sweep, which sees rare events."""
        values = jnp.abs(values)
        weighted = values * jnp.abs(primal)
        if self.stepper.system.forward:
            return jnp.stack(reduce_together(maxima=[values], sums=[weighted], axis=1))
        return jnp.stack(reduce_together(sums=[values, weighted], axis=1))

    def _norm(
        self, state: Reverse, primal: Vectors, supply: Array | float
    ) -> tuple[ErrorNorm, Array]:
        sizes = self._sizes(state.values, primal) + supply
        peaks = jnp.maximum(state.peaks, sizes)
        info = jnp.finfo(primal.dtype)
        # Until the two sweeps overlap, the weighted size is zero or rounding.
        floor = (peaks[0] * total(jnp.abs(primal), axis=1) + info.tiny / info.eps**3) * info.eps
        scale = self.rtol * (sizes + 1e-3 * peaks + floor[None])
        return lambda error, _: (self._sizes(error, primal) / scale).max(), peaks

    def _cross_stop(self, state: Reverse, stop: Array, live: Bool[Array, ""]) -> Reverse:
        """Undo `enter` and take in the cotangent, if the stop is an output time."""
        timeline, system = self.stepper.timeline, self.stepper.system
        row = jnp.minimum(timeline.outputs[stop], timeline.num_outputs - 1)
        live &= timeline.outputs[stop] < timeline.num_outputs
        values, offset, gradient = state.values, state.offset, state.gradient
        if system.overrides("enter"):
            interval = timeline.intervals[jnp.minimum(stop, timeline.num_segments - 1)]
            _, pull = jax.vjp(
                lambda p, u: eqx.combine(p, system).enter(interval, u),
                self.hamiltonian.parameters,
                self.outputs[row],
            )
            extra, values = pull(values + offset)
            offset, gradient = 0 * offset, jax.tree.map(jnp.add, gradient, extra)
        crossed = values + self.cotangents[row], offset, gradient
        values, offset, gradient = select(
            live, crossed, (state.values, state.offset, state.gradient)
        )
        if system.forward:
            values, offset = recentre(values, offset)
        return state._replace(values=values, offset=offset, gradient=gradient)

    def _is_running(self, state: Reverse, tape: Tape) -> Bool[Array, ""]:
        return (state.status == 0) & (state.index >= tape.oldest)

    def _quadrature_error(self, state: Reverse, integrands: Any, length: Scalar) -> Scalar:
        stepper, span = self.stepper, self.stepper.timeline.span
        leaves = [
            (f, g)
            for f, g in zip(*map(jax.tree.leaves, (integrands, state.gross)), strict=True)
            if f.size
        ]
        if not leaves or stepper.system.is_stepwise:
            return jnp.zeros((), state.values.dtype)
        errors = jnp.stack(
            [
                quadrature_error(stepper.control, f, length).max().astype(span.dtype)
                for f, _ in leaves
            ]
        )
        scales = jnp.stack(
            [gross + 0.05 * span * jnp.abs(f).max().astype(span.dtype) for f, gross in leaves]
        )
        scales = jnp.maximum(scales, 1e-3 * scales.max()) + jnp.finfo(span.dtype).tiny ** 0.75
        error = (errors / scales).max().astype(state.values.dtype) / self.rtol
        return jnp.fmin(error, (length * _MAX_QUADRATURE_CELLS / span).astype(error.dtype))

    def _advance(self, state: Reverse, tape: Tape) -> Reverse:
        system, timeline, control = self.stepper.system, self.stepper.timeline, self.stepper.control
        basis, dtype, running = control.basis, state.values.dtype, self._is_running(state, tape)
        record: Record = tape.read(state.index)
        segment, interval = record.position.segment, timeline.intervals[record.position.segment]
        at_stop = (segment < state.edge.segment) & (state.crossed.high == 0)
        before = state
        state = self._cross_stop(state, segment + 1, running & at_stop)
        remaining = jnp.where(running, state.crossed.until(clock_at(record.length)), 0)
        length, arrives = state.pace.fit(remaining)

        offsets = remaining - length * control.points.astype(length.dtype)
        times = timeline.times_in(segment, record.position.clock.high + offsets)
        fractions = offsets / jnp.where(record.length > 0, record.length, 1)
        primal = mix(basis.interpolation(fractions), record.nodal)
        sources = self.hamiltonian.sources(times, interval, primal)
        supply = 0.0
        if sources is not None:
            supply = (
                0.05
                * timeline.span.astype(dtype)
                * self._sizes(jnp.abs(sources).max(axis=0), primal[0])
            )
        norm, peaks = self._norm(state, primal[0], supply)
        rates = self.hamiltonian.rates(times, interval, dtype)
        attempt = attempt_cell(
            control,
            not system.forward,
            rates[0],
            sources,
            state.values,
            length,
            norm,
            self.rtol,
            state.attempts,
            _SLACK,
        )

        adjoint = mix(basis.interpolation(control.points), attempt.nodal)
        if system.overrides("source"):
            adjoint += state.offset[None]
        energies, integrands = self.hamiltonian.evaluate(
            times, interval, rates, primal, adjoint, np.r_[0, basis.weights]
        )
        error = jnp.maximum(attempt.error, self._quadrature_error(state, integrands, length))
        parts = jax.tree.map(
            lambda f: length.astype(f.dtype) * mix(basis.weights, f[1:]), integrands
        )
        stops = state.stops
        if stops is not None:
            opens = arrives & (record.position.clock.high == 0)
            jumps = jnp.stack(
                [-jnp.where(opens, energies[-1], 0), jnp.where(at_stop, energies[0], 0)]
            )
            stops = stops.at[segment + jnp.arange(2)].add(
                timeline.direction * jumps.astype(length.dtype)
            )
        moved = state._replace(
            index=state.index - arrives,
            crossed=select(arrives, clock_at(0 * length), state.crossed.plus(length)),
            edge=select(arrives, record.position, state.edge),
            values=attempt.end,
            peaks=peaks,
            gradient=jax.tree.map(jnp.add, state.gradient, parts),
            gross=jax.tree.map(
                lambda g, f: g + jnp.abs(f).max(initial=0).astype(g.dtype), state.gross, parts
            ),
            stops=stops,
        )
        accepted = running & (error <= 1)
        attempts = state.attempts + running
        status = first_failure(
            attempt.status,
            flag(~jnp.isfinite(peaks).all(), Status.INVALID_VALUES),
            flag(~accepted & (length < jnp.finfo(length.dtype).tiny * 1e3), Status.NOT_CONVERGED),
            flag(attempts > 2 * control.max_cells + timeline.num_segments, Status.TOO_MANY_CELLS),
        )
        return select(accepted, moved, before)._replace(
            pace=select(running, state.pace.after(control, length, error), state.pace),
            attempts=attempts,
            status=jnp.where(running, status, state.status),
        )

    def _replay(self, state: Reverse, tape: Tape, checkpoints: Checkpoints) -> tuple[Reverse, Tape]:
        """Refill the tape up to `state.edge`, for the members that have used it up."""
        stepper, limit = self.stepper, state.edge
        needed = (state.index < tape.oldest) & self._is_unfinished(state)
        cursor = checkpoints.latest_before(limit)
        cursor = cursor._replace(
            position=select(needed, cursor.position, limit), attempts=jnp.int32(0)
        )

        def step(carry: tuple[Cursor, Tape]) -> tuple[Cursor, Tape]:
            after, step = stepper.advance(carry[0], limit)
            return after, carry[1].push(carry[0], step)

        tape = tape._replace(written=jnp.where(needed, 0, tape.written))
        cursor, tape = while_any(
            lambda carry: stepper.is_running(carry[0], limit), step, (cursor, tape)
        )
        index = jnp.where(needed, tape.written - 1, state.index)
        return state._replace(index=index, status=first_failure(state.status, cursor.status)), tape

    def _is_unfinished(self, state: Reverse) -> Bool[Array, ""]:
        return (state.status == 0) & ((state.edge.segment > 0) | (state.edge.clock.high > 0))

    def run(
        self, tape: Tape, checkpoints: Checkpoints, status: Int[Array, ""]
    ) -> tuple[Any, Array | None, Vectors, Array]:
        """The gradients by the parameters, the stops and the initial values, and a status."""
        system, timeline = self.stepper.system, self.stepper.timeline
        zero, last = jnp.zeros_like(self.outputs[0]), jnp.int32(timeline.num_segments - 1)
        rates = system.rates(
            timeline.times_in(last, timeline.length(last)[None])[0], timeline.intervals[last]
        )
        # The error of a cubic allows about so many jumps in the first cell.
        jumps = jnp.maximum(8 * self.rtol**0.25, 1)
        state = Reverse(
            index=tape.written - 1,
            crossed=clock_at(0 * timeline.span),
            edge=self.stepper.finish,
            pace=first_pace(system.graph.layout.exit_rates(rates) / jumps, timeline.span),
            values=zero,
            offset=zero[:, :1],
            peaks=jnp.zeros((2, len(zero)), zero.dtype),
            gradient=jax.tree.map(jnp.zeros_like, self.hamiltonian.parameters),
            gross=jax.tree.map(lambda _: 0 * timeline.span, self.hamiltonian.parameters),
            stops=jnp.zeros_like(timeline.stops) if self.moves_stops else None,
            attempts=jnp.int32(0),
            status=status,
        )

        def cross_tape(carry: tuple[Reverse, Tape]) -> tuple[Reverse, Tape]:
            state, tape = self._replay(*carry, checkpoints)
            return while_any(
                lambda s: self._is_running(s, tape), lambda s: self._advance(s, tape), state
            ), tape

        state, _ = while_any(lambda carry: self._is_unfinished(carry[0]), cross_tape, (state, tape))
        state = self._cross_stop(state, jnp.int32(0), jnp.bool(True))
        return state.gradient, state.stops, state.values + state.offset, state.status
