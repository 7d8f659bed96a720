"""What an adaptive sweep keeps for its derivatives: every cell's length, and the last solutions."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, UInt16

from .._cell.cell import Nodal
from .._linear.implicit import unlimited_reach
from .._support.packing import Packed, from_16_bits, packed, to_16_bits
from .checkpoints import Tape, read, write
from .control import Control
from .problem import Index, Place, Problem, Span, State

# A tape is cleared for each solve and each member of a batch, so it is small unless the cells are
# sure to be many. Each cell is worth keeping, up to the larger budget.
_LEAST_BYTES, _MOST_BYTES = 2**17, 2**29
_USUAL_CELLS, _CELLS_PER_SEGMENT, _FEWEST_CELLS = 40, 4, 4
_ROUGH_SHARE = 0.4  # of the usual cells and the least bytes, at a rough tolerance
_ROWS_PER_CELL = 16


class Start(NamedTuple):
    """Of a cell."""

    place: Packed[Place]
    state: State


class Entry(NamedTuple):
    start: Start
    nodal: Nodal  # the solution without its first row, which served only to judge the cell
    reach: Float[Array, " 2"]  # so that a derivative starts with the solver that worked

    @property
    def solution(self) -> Nodal:
        return jnp.concatenate([self.start.state.values[None], self.nodal])


def first_start(problem: Problem) -> Start:
    return Start(packed(problem.first_place()), problem.first_state())


def most_cells(problem: Problem, control: Control) -> int:
    return control.max_cells + problem.timeline.num_segments  # empty cells are not counted


def _blank(problem: Problem, control: Control) -> tuple[Entry, int]:
    """An entry and its size in bytes."""
    nodal = jnp.zeros((control.basis.size, *problem.initial.shape), problem.initial.dtype)
    entry = Entry(first_start(problem), nodal, unlimited_reach(nodal.dtype))
    return entry, sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(entry))


def has_small_tape(problem: Problem, control: Control) -> bool:
    return _USUAL_CELLS * _blank(problem, control)[1] <= _LEAST_BYTES


def empty_tape(problem: Problem, control: Control) -> Tape:
    entry, size = _blank(problem, control)
    share = _ROUGH_SHARE if control.is_rough else 1
    expected = int(share * _USUAL_CELLS) + _CELLS_PER_SEGMENT * problem.timeline.num_segments
    expected += len(problem.times) // _ROWS_PER_CELL
    least = max(int(share * _LEAST_BYTES) // size, _FEWEST_CELLS)
    capacity = max(min(expected, _MOST_BYTES // size), least)
    return Tape.empty(entry, min(capacity, most_cells(problem, control)))


class Trajectory(NamedTuple):
    lengths: UInt16[Array, " cells"]  # negative for a cell that ends its segment
    count: Index
    tape: Tape | None
    reach: Float[Array, " 2"]  # at the end, for cells that are not on the tape

    @staticmethod
    def empty(problem: Problem, control: Control, taped: bool) -> "Trajectory":
        return Trajectory(
            lengths=jnp.zeros(most_cells(problem, control) + 1, jnp.uint16),
            count=jnp.int32(0),
            tape=empty_tape(problem, control) if taped else None,
            reach=unlimited_reach(problem.initial.dtype),
        )

    def push(
        self, live: Bool[Array, ""], span: Span, state: State, solution: Nodal, reach: Array
    ) -> "Trajectory":
        length = to_16_bits(jnp.where(span.arrives, -1, span.length))
        entry = Entry(Start(packed(span.place), state), solution[1:], reach)
        return self._replace(
            lengths=write(self.lengths, self.count, length),
            count=self.count + live,
            tape=self.tape and self.tape.push(live, entry),
        )

    def emptied(self, condition: Bool[Array, ""]) -> "Trajectory":
        count = jnp.where(condition, 0, self.count)
        return self._replace(count=count, tape=self.tape and self.tape._replace(end=count))

    def span(self, problem: Problem, index: Index, place: Place) -> Span:
        length = from_16_bits(read(self.lengths, index), place.clock.high)
        return Span(place, jnp.where(length < 0, problem.remaining(place), length), length < 0)
