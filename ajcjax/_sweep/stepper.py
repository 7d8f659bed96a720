"""The loop of step control. It finds cells that resolve the value and any probes."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._cell.cell import Column, Scalar
from .._linear import Effort, Outcome
from .._linear.implicit import unlimited_reach
from .._support.packing import storable, while_packed
from .._support.progress import draw_share
from .._support.status import Status, first_failure, flag
from .._support.tracing import select
from . import opening
from .control import Control, StepSize, shortest_cell
from .errors import cell_error, input_status, outruns_the_clock
from .probes import Direction, jet, jet_of
from .problem import Index, Place, Problem, Span, State
from .results import Sweep, stats_of
from .rows import Chunk, distance_to_pulse, empty_rows, finished_rows, fold_rows, read_rows
from .step import Collocation, Step
from .trajectory import Trajectory

_DRIFT_SLACK = 10  # an iterative solve may lose or gain this many times the tolerance in mass


class _Position(NamedTuple):
    """What only an accepted cell changes."""

    place: Place
    states: list[State]  # the value, then the probes' tangents
    cells: Index
    drift: Column  # of the mass, summed over the cells


class _Controller(NamedTuple):
    """What every attempt changes."""

    step_size: StepSize
    trusted: Index  # cells that may still be taken on trust; 0 once one has passed
    pulse: Scalar  # the distance to an output that the next cell must not pass
    attempts: Index
    effort: Effort
    reach: Float[Array, " 2"]
    status: Int[Array, ""]


class _Loop(NamedTuple):
    position: _Position
    controller: _Controller
    outputs: State
    trajectory: Trajectory | None


class Stepper(NamedTuple):
    problem: Problem
    control: Control
    collocation: Collocation
    probes: Sequence[Direction]
    shows_progress: bool

    def run(
        self, status: Int[Array, ""], trajectory: Trajectory | None
    ) -> tuple[Sweep, Trajectory | None]:
        """A failing `status` skips the work. The cells are added to `trajectory`."""
        problem, zero = self.problem, jnp.int32(0)
        short, length, trusted = opening.first_length(problem, self.control)
        controller = _Controller(
            step_size=StepSize.first(length),
            trusted=trusted,
            pulse=jnp.full_like(length, jnp.inf),
            attempts=zero,
            effort=Effort.of(),
            reach=unlimited_reach(problem.initial.dtype),
            status=status,
        )
        first = _Loop(self._origin(), controller, empty_rows(problem), trajectory)
        last = while_packed(self._is_running, partial(self._try_cell, short), first)
        position, controller = last.position, last.controller
        outputs = finished_rows(problem, last.outputs, position.states[0])
        rejected = controller.attempts - position.cells
        stats = stats_of(self.control.solver.name, controller.effort, position.cells, rejected)
        sweep = Sweep(outputs.values, outputs.integral, controller.status, stats)
        return sweep, last.trajectory and last.trajectory._replace(reach=controller.reach)

    def _origin(self) -> _Position:
        return _Position(
            place=self.problem.first_place(),
            states=jet_of(Problem.first_state, self.probes, self.problem),
            cells=jnp.int32(0),
            drift=jnp.zeros_like(self.control.atol),
        )

    def _is_finished(self, place: Place) -> Bool[Array, ""]:
        return place.segment >= self.problem.timeline.num_segments

    def _is_running(self, loop: _Loop) -> Bool[Array, ""]:
        return (loop.controller.status == 0) & ~self._is_finished(loop.position.place)

    def _try_cell(self, short: Scalar, loop: _Loop) -> _Loop:
        """A member that is not running stays as it is. `short` is the length to start again with,
        if the cells on trust fail."""
        problem, control, running = self.problem, self.control, self._is_running(loop)
        position, controller, outputs, trajectory = loop
        span = self._propose(loop)
        steps, outcome = self._solve(loop, span)
        error = cell_error(control, problem, span, position.states, steps)
        error = jnp.where(outcome.status == Status.NOT_CONVERGED, jnp.inf, error)
        after, resolved = self._past(position, span, steps, outcome), running & (error <= 1)
        last_row = jnp.where(resolved, after.place.row, span.place.row)
        outputs, pulse = self._write_rows(span, last_row, steps, outputs)

        is_gentle = opening.may_trust(problem, control, span, steps)
        on_trust = running & (controller.trusted > 1) & (error > 1) & (error < jnp.inf) & is_gentle
        accepted = on_trust | (resolved & (pulse == jnp.inf))
        mistrusted = running & (controller.trusted > 0) & ~accepted & opening.is_possible(problem)
        halves = mistrusted & ~is_gentle & (controller.attempts < opening.HALVINGS)
        restarts = mistrusted & ((position.cells > 0) | ~halves)
        if trajectory is not None:
            trajectory = trajectory.push(
                accepted,
                span,
                position.states[0],
                outcome.values,
                jnp.minimum(controller.reach, outcome.reach),
            )
            trajectory = trajectory.emptied(restarts)
        position = select(restarts, self._origin(), select(accepted, after, position))

        step_size = controller.step_size.after(control.basis.size, span.length, error)
        step_size = select(on_trust, controller.step_size, step_size)
        afresh = StepSize.first(jnp.where(restarts, short, span.length / 2))
        attempts = controller.attempts + ((span.length > 0) | ~span.arrives)
        is_exhausted = (attempts >= control.max_cells) & ~self._is_finished(position.place)
        updated = _Controller(
            step_size=select(mistrusted, afresh, step_size),
            trusted=jnp.where(
                on_trust | (mistrusted & ~restarts), controller.trusted - on_trust, 0
            ),
            pulse=jnp.where(restarts, jnp.inf, pulse),
            attempts=attempts,
            effort=controller.effort.plus(outcome.effort),
            reach=outcome.next_reach(controller.reach),
            status=first_failure(
                self._fault(span, steps[0], outcome, accepted, position.drift),
                flag(is_exhausted, Status.TOO_MANY_CELLS),
            ),
        )
        if self.shows_progress:
            shares = map(self._share_done, (span.place, position.place))
            jax.debug.callback(partial(draw_share, "solving"), *shares)
        return _Loop(position, select(running, updated, controller), outputs, trajectory)

    def _propose(self, loop: _Loop) -> Span:
        problem, place, controller = self.problem, loop.position.place, loop.controller
        longest = self.control.longest_cell(problem.timeline.span, problem.system.is_stepwise)
        remaining = jnp.where(self._is_running(loop), problem.remaining(place), 0)
        length, arrives = controller.step_size.fit(
            remaining, jnp.minimum(longest, controller.pulse)
        )
        return Span(place, jnp.where(arrives, length, storable(length)), arrives)

    def _solve(self, loop: _Loop, span: Span) -> tuple[list[Step], Outcome]:
        """The step, and then its tangents along the probes."""
        states, reach = loop.position.states, loop.controller.reach
        accuracy = self.control.accuracy(
            loop.position.cells, self.problem, span, states[0], is_probing=bool(self.probes)
        )

        def step(problem: Problem, state: State) -> tuple[Step, Outcome]:
            return self.collocation.step(problem, span, state, accuracy, reach)

        return jet(step, self.probes, self.problem, states)

    def _past(
        self, position: _Position, span: Span, steps: list[Step], outcome: Outcome
    ) -> _Position:
        drift = position.drift
        if not self.control.solver.direct and (mass := steps[0].end.mass) is not None:
            drift += outcome.values[-1].sum(axis=1, keepdims=True) - mass
        return _Position(
            place=self.problem.after(span),
            states=[step.end for step in steps],
            cells=position.cells + (span.length > 0),
            drift=drift,
        )

    def _write_rows(
        self, span: Span, end: Index, steps: list[Step], outputs: State
    ) -> tuple[State, Scalar]:
        """The outputs with this cell's rows, and the distance to a pulse that they reveal."""
        problem, control, system = self.problem, self.control, self.problem.system

        def visit(chunk: Chunk, carry: tuple[State, Scalar]) -> tuple[State, Scalar]:
            outputs, pulse = carry
            if not (system.is_stepwise or system.stops_at_outputs):
                inputs = [step.inputs for step in steps]
                found = distance_to_pulse(
                    problem, control, self.collocation, self.probes, span, inputs, chunk
                )
                pulse = jnp.minimum(pulse, found)
            values = read_rows(problem, control.basis, span, steps[0].path, chunk.of(problem.times))
            return chunk.written(outputs, values), pulse

        never = jnp.full_like(span.length, jnp.inf)
        return fold_rows(problem, span.place.row, end, visit, (outputs, never))

    def _fault(
        self, span: Span, step: Step, outcome: Outcome, accepted: Bool[Array, ""], drift: Column
    ) -> Int[Array, ""]:
        control, solved = self.control, outcome.status
        outruns = outruns_the_clock(
            self.problem, control, self.collocation.cell(self.problem, span), step
        )
        tolerance = control.atol + control.rtol * control.size
        stuck = span.length < shortest_cell(span.length)
        return first_failure(
            input_status(step),
            flag(accepted & outruns, Status.UNRESOLVED_TIME),
            jnp.where(solved == Status.NOT_CONVERGED, 0, solved),  # a shorter cell may converge
            flag((jnp.abs(drift) > _DRIFT_SLACK * tolerance).any(), Status.PRECISION_LOST),
            flag(~accepted & stuck, Status.EXTREME_RATES),
        )

    def _share_done(self, place: Place) -> Scalar:
        span = self.problem.timeline.span
        return (place.clock.high - self.problem.times[0]) / jnp.where(span > 0, span, 1)
