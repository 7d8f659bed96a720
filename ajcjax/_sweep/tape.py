"""What a sweep keeps for its gradient, in bounded memory.

The tape holds the latest cells' polynomials. For the cells before, a few cursors are kept, from
which the sweep is repeated. When they run out, every other one is dropped.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._cell.cell import Nodal
from .adaptive import Cursor, Step
from .control import Scalar
from .timeline import Position

Tree = TypeVar("Tree")

_TAPE_BYTES = 2**27
_MIN_CELLS, _MAX_CELLS = 16, 40
_CHECKPOINTS = 8


class Record(NamedTuple):
    position: Position
    length: Scalar
    nodal: Nodal
    offset: Array


def _repeat(tree: Tree, count: int) -> Tree:
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), tree)


def _read(rows: Tree, index: Array) -> Tree:
    return jax.tree.map(lambda leaf: leaf[index], rows)


def _write(rows: Tree, index: Array, item: Tree) -> Tree:
    """An index past the end writes nothing; unlike a select, that stays in place under vmap."""
    return jax.tree.map(lambda leaf, new: leaf.at[index].set(new, mode="drop"), rows, item)


class Tape(NamedTuple):
    records: Record
    written: Int[Array, ""]

    @property
    def capacity(self) -> int:
        return len(self.records.length)

    @property
    def oldest(self) -> Int[Array, ""]:
        return jnp.maximum(self.written - self.capacity, 0)

    def read(self, index: Array) -> Record:
        return _read(self.records, index % self.capacity)

    def push(self, before: Cursor, step: Step) -> "Tape":
        index = jnp.where(step.accepted, self.written % self.capacity, self.capacity)
        record = Record(before.position, step.length, step.nodal, before.offset)
        return Tape(_write(self.records, index, record), self.written + step.accepted)


def empty_tape(cursor: Cursor, nodes: int) -> Tape:
    nodal = jnp.zeros((nodes, *cursor.values.shape), cursor.values.dtype)
    capacity = min(max(_TAPE_BYTES // nodal.nbytes, _MIN_CELLS), _MAX_CELLS)
    record = Record(cursor.position, 0 * cursor.pace.length, nodal, cursor.offset)
    return Tape(_repeat(record, capacity), jnp.int32(0))


class Checkpoints(NamedTuple):
    cursors: Cursor
    counts: Int[Array, " checkpoints"]  # of cells before each cursor; -1 if empty
    stride: Int[Array, ""]

    def offer(self, cursor: Cursor, count: Array, is_new: Bool[Array, ""]) -> "Checkpoints":
        def is_free(stride: Array) -> Bool[Array, " checkpoints"]:
            return (self.counts < 0) | (self.counts % stride != 0)

        stride = jnp.where(is_free(self.stride).any(), self.stride, 2 * self.stride)
        index = jnp.where(is_new & (count % stride == 0), jnp.argmax(is_free(stride)), _CHECKPOINTS)
        cursors, counts = _write((self.cursors, self.counts), index, (cursor, count))
        return Checkpoints(cursors, counts, stride)

    def latest_before(self, position: Position) -> Cursor:
        usable = self.cursors.position.precedes(position)
        return _read(self.cursors, jnp.argmax(jnp.where(usable, self.counts, -1)))


def first_checkpoint(cursor: Cursor, stride: int) -> Checkpoints:
    counts = jnp.full(_CHECKPOINTS, -1, jnp.int32).at[0].set(0)
    return Checkpoints(_repeat(cursor, _CHECKPOINTS), counts, jnp.int32(stride))
