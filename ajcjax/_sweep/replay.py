"""The sweep on cells that are already chosen: forwards for a tangent, backwards for a gradient."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._cell.cell import Nodal, Vectors
from .._support.packing import packed, while_packed
from .._support.tracing import select, varying
from .checkpoints import fold_backwards
from .control import Control
from .probes import Direction, Mask, chosen
from .problem import Index, Place, Problem, Span, State
from .rows import Chunk, empty_rows, finished_rows, fold_rows, read_rows
from .step import Collocation, Known, Step
from .trajectory import Entry, Start, Trajectory, empty_tape, first_start, most_cells


class _Cursor(NamedTuple):
    index: Index
    place: Place
    state: State


class _Cotangents(NamedTuple):
    problem: Direction
    state: State


class Replay(NamedTuple):
    problem: Problem
    control: Control
    collocation: Collocation
    trajectory: Trajectory

    def _step(
        self, problem: Problem, span: Span, state: State, reach: Array, known: Known | None
    ) -> tuple[Step, Nodal]:
        """With the cell's solution, which is NaN if it was not found."""
        accuracy = self.control.accuracy(self.trajectory.count, self.problem, span, state)
        step, outcome = self.collocation.step(problem, span, state, accuracy, reach, known)
        return step, lax.stop_gradient(jnp.where(outcome.status == 0, outcome.values, jnp.nan))

    def rows(self) -> State:
        """The outputs. Taped solutions spare the value its iterations, so a tangent is cheap."""
        problem, basis, tape = self.problem, self.control.basis, self.trajectory.tape

        def active(carry: tuple[_Cursor, State]) -> Bool[Array, ""]:
            return carry[0].index < self.trajectory.count

        def advance(carry: tuple[_Cursor, State]) -> tuple[_Cursor, State]:
            (cursor, outputs), live, known = carry, active(carry), None
            reach = self.trajectory.reach
            if tape is not None:
                entry, is_taped = tape.read(cursor.index), tape.holds(cursor.index)
                known, reach = (
                    Known(entry.solution, is_taped | ~live),
                    jnp.where(is_taped, entry.reach, reach),
                )
            span = self.trajectory.span(problem, cursor.index, cursor.place)
            step = self._step(problem, span, cursor.state, reach, known)[0]
            after = _Cursor(index=cursor.index + 1, place=problem.after(span), state=step.end)
            after = select(live, after, cursor)

            def visit(chunk: Chunk, outputs: State) -> State:
                values = read_rows(problem, basis, span, step.path, chunk.of(problem.times))
                return chunk.written(outputs, values)

            return after, fold_rows(problem, cursor.place.row, after.place.row, visit, outputs)

        first = _Cursor(
            index=jnp.int32(0), place=problem.first_place(), state=problem.first_state()
        )
        cursor, outputs = while_packed(active, advance, (first, empty_rows(problem)), floats=False)
        return finished_rows(problem, outputs, cursor.state)

    def gradient(self, mask: Mask, by_rows: State) -> tuple[Direction, Vectors]:
        """The cotangents of the leaves in `mask`, and the adjoint, which a failed solve spoils."""
        problem, control, moving = self.problem, self.control, chosen(self.problem, mask)
        by_first, by_last = (jax.tree.map(lambda x, row=row: x[row], by_rows) for row in (0, -1))
        by_state = _zeros(problem.first_state())
        if not problem.has_inner_rows:
            by_state = by_last._replace(mass=by_state.mass)
        gradient, adjoint = fold_backwards(
            self._tape_cell,
            partial(self._pull_cell, mask, by_rows),
            _Cotangents(problem=_zeros(moving), state=by_state),
            count=self.trajectory.count,
            most_steps=most_cells(problem, control),
            first=first_start(problem),
            tape=self.trajectory.tape or empty_tape(problem, control),
        )
        pull = jax.vjp(lambda moving: eqx.combine(moving, problem).first_state(), moving)[1]
        by_start = adjoint._replace(values=adjoint.values + by_first.values)
        return _plus(gradient, pull(by_start)[0]), adjoint.values

    def _tape_cell(self, index: Index, start: Start) -> tuple[Entry, Start]:
        span = self.trajectory.span(self.problem, index, start.place.tree)
        reach = self.trajectory.reach
        step, solution = self._step(self.problem, span, start.state, reach, None)
        return Entry(start, solution[1:], reach), Start(packed(self.problem.after(span)), step.end)

    def _pull_cell(
        self,
        mask: Mask,
        by_rows: State,
        live: Bool[Array, ""],
        index: Index,
        entry: Entry,
        cotangents: _Cotangents,
    ) -> _Cotangents:
        """From the cell's end to its start."""
        problem = self.problem
        span = self.trajectory.span(problem, index, entry.start.place.tree)

        def cross(moving: Direction, state: State) -> tuple[State, State | None]:
            step = self._step(
                eqx.combine(moving, problem), span, state, entry.reach, Known(entry.solution)
            )[0]
            return step.end, step.path if problem.has_inner_rows else None

        (end, path), pull = jax.vjp(cross, _without_times(chosen(problem, mask)), entry.start.state)
        last_row = jnp.where(live, problem.after(span).row, span.place.row)
        gradient, by_path = self._pull_rows(by_rows, span, last_row, path, cotangents.problem)
        # Masking the cotangent, not the sum, lets XLA add to a long gradient in place.
        more, by_start = pull((select(live, cotangents.state, _zeros(end)), by_path))
        return _Cotangents(
            problem=eqx.combine(_plus(_without_times(gradient), more), gradient),
            state=select(live, by_start, cotangents.state),
        )

    def _pull_rows(
        self, by_rows: State, span: Span, end: Index, path: State | None, gradient: Direction
    ) -> tuple[Direction, State]:
        """The gradient with the part of this cell's outputs, and the cotangent of its path."""
        problem = self.problem

        def values(stops: Array, signed: Array, path: Any) -> State:
            moved = eqx.tree_at(lambda problem: problem.timeline.stops, problem, stops)
            return read_rows(moved, self.control.basis, span, path, signed)

        def visit(chunk: Chunk, carry: tuple[Direction, State]) -> tuple[Direction, State]:
            (gradient, by_path), taken = carry, chunk.of(by_rows)
            pull = jax.vjp(values, problem.timeline.stops, chunk.of(problem.times), path)[1]
            by_stops, by_times, more = pull(chunk.masked(taken, _zeros(taken)))
            if (stops := gradient.timeline.stops) is not None:
                gradient = eqx.tree_at(lambda g: g.timeline.stops, gradient, stops + by_stops)
            if (times := gradient.times) is not None:
                times = chunk.written(times, chunk.of(times) + by_times)
                gradient = eqx.tree_at(lambda g: g.times, gradient, times)
            return gradient, _plus(by_path, more)

        return fold_rows(problem, span.place.row, end, visit, (gradient, _zeros(path)))


def _without_times(direction: Direction) -> Direction:
    """A cell does not depend on them, and must not take time in proportion to their number."""
    return dataclasses.replace(direction, times=None)


def _zeros(tree: Any) -> Any:
    return varying(jax.tree.map(jnp.zeros_like, tree))


def _plus(first: Any, second: Any) -> Any:
    return jax.tree.map(jnp.add, first, second)
