"""The symbolic half of a dissection: which fronts arise, and where their entries are stored.

A *stage* is a batch of independent fronts padded to one shape.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Int
from scipy.sparse.csgraph import connected_components

from .._graph import Graph
from .dissection import Levels
from .fronts import panel_width
from .orders import pattern

# Each stage costs compile time and launches, so a split must save this many entries of padding,
# and this share of them.
_LEAST_SAVING, _LEAST_SHARE = 1e4, 0.3


class Stage(NamedTuple):
    pivots: Int[np.ndarray, "fronts pivots"]  # padded with N
    boundary: Int[np.ndarray, "fronts boundary"]  # padded with N

    @property
    def shape(self) -> tuple[int, int, int]:
        return (*self.pivots.shape, self.boundary.shape[1])

    @property
    def size(self) -> int:
        """Stored entries: the pivots' rows with a column for leaks, then their columns."""
        fronts, pivots, boundary = self.shape
        return fronts * pivots * (pivots + 2 * boundary + 1)

    def split(self, entries: Any) -> tuple[Any, Any]:
        """The pivots' rows and columns from `(matrices, size)`, with all fronts on one axis."""
        (fronts, pivots, boundary), count = self.shape, len(entries) * len(self.pivots)
        middle = self.size - fronts * boundary * pivots
        rows, columns = entries[:, :middle], entries[:, middle:]
        return rows.reshape(count, pivots, -1), columns.reshape(count, boundary, pivots)


class Stages:
    """Index tables for eliminating a graph's states stage by stage."""

    def __init__(self, graph: Graph, stages: list[Stage]):
        self.graph, self.stages = graph, stages
        self.offsets = np.cumsum([0] + [stage.size for stage in stages]).tolist()
        self.starts = np.cumsum([0] + [stage.pivots.size for stage in stages]).tolist()
        self.num_factor_entries = self.offsets[-1]
        shapes = [stage.shape for stage in stages]
        self.num_entries = self.offsets[-1] + sum(n * b * (b + 1) for n, _, b in shapes)
        self.depth = sum(k for _, k, _ in shapes)
        self.num_products = sum(n * k * (k + b) ** 2 for n, k, b in shapes)

    @cached_property
    def order(self) -> Int[np.ndarray, " positions"]:
        """The state at each position of a vector in elimination order; N for padding."""
        return np.concatenate([stage.pivots.ravel() for stage in self.stages]).astype(np.int32)

    @cached_property
    def position(self) -> Int[np.ndarray, " states+1"]:
        """The inverse of `order`. Padding maps past the end."""
        position = np.empty(self.graph.num_states + 1, np.int32)
        position[self.order] = np.arange(len(self.order))
        position[-1] = len(self.order)
        return position

    def positions_of(self, stage: Stage, with_leaks: bool) -> Int[np.ndarray, " positions"]:
        """Of a stage's boundaries. The column of leaks meets a position past the end."""
        states = np.pad(stage.boundary, [(0, 0), (0, int(with_leaks))], constant_values=-1)
        return self.position[states].ravel()

    @cached_property
    def entries_of_values(self) -> Int[np.ndarray, " slots+states"]:
        """Where each slot of the rates, and then each leak, is stored; past the end if empty."""
        layout, (sources, targets, _) = self.graph.layout, self.graph.pairs
        table = np.full(math.prod(layout.shape), self.offsets[-1])
        table[layout.slots(sources, targets)] = self._locate(sources, targets)
        return np.concatenate([table, self._pivot_table[3]]).astype(np.int32)

    @cached_property
    def value_of_entry(self) -> Int[np.ndarray, " entries"]:
        """The inverse of `entries_of_values`; past the end where there is none."""
        table = np.full(self.offsets[-1] + 1, len(self.entries_of_values), np.int32)
        table[self.entries_of_values] = np.arange(len(self.entries_of_values))
        return table[:-1]

    @cached_property
    def destinations(self) -> list[Int[np.ndarray, "fronts boundary boundary+1"]]:
        """For each stage, the entries that its Schur complements add to, counted from the next
        stage's first; past the end if none."""
        size, end = self.graph.num_states, self.offsets[-1]
        leak_entries = np.append(self._pivot_table[3], end)
        tables = []
        for stage, following in zip(self.stages, self.offsets[1:], strict=True):
            rows, columns = np.broadcast_arrays(stage.boundary[..., None], stage.boundary[:, None])
            real = (rows != columns) & (rows < size) & (columns < size)
            table = np.full(rows.shape, end, np.int32)
            table[real] = self._locate(rows[real], columns[real])
            leaks = leak_entries[stage.boundary][..., None].astype(np.int32)
            tables.append(np.concatenate([table, leaks], axis=2) - following)
        return tables

    @cached_property
    def _pivot_table(self) -> Int[np.ndarray, "6 states"]:
        """For each state: its front, its place there, and where its row and column are stored."""
        table = np.empty((6, self.graph.num_states + 1), np.int64)
        first_front = 0
        for stage, offset in zip(self.stages, self.offsets, strict=False):
            n, k, b = stage.shape
            front, place = np.indices((n, k))
            row = offset + (front * k + place) * (k + b + 1)
            column = offset + n * k * (k + b + 1) + front * b * k + place - k * k
            table[:, stage.pivots] = (
                first_front + front,
                place,
                row,
                row + k + b,
                column,
                0 * row + k,
            )
            first_front += n
        return table[:, :-1]

    @cached_property
    def _places(self) -> scipy.sparse.csr_array:
        """At [front, state], the state's index among the front's pivots and boundary."""
        size, blocks = self.graph.num_states, []
        for stage in self.stages:
            members = np.concatenate(stage, axis=1)
            front, place = np.nonzero(members < size)
            entries = (place.astype(np.int32), (front, members[front, place]))
            blocks.append(scipy.sparse.csr_array(entries, shape=(len(members), size)))
        return scipy.sparse.csr_array(scipy.sparse.vstack(blocks))

    def _locate(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Entry (i, j) is stored with whichever of the two states is eliminated first."""
        if len(rows) == 0:
            return rows
        front, _, row_start, _, column_start, width = self._pivot_table
        in_row = front[rows] <= front[columns]
        owner, other = np.where(in_row, rows, columns), np.where(in_row, columns, rows)
        place = self._places[front[owner], other]
        return np.where(
            in_row, row_start[owner] + place, column_start[owner] + place * width[owner]
        )


def _padded_rows(members: Any, multiple: int = 1) -> np.ndarray:
    counts = np.diff(members.indptr)
    width = -(-counts.max() // multiple) * multiple
    rows = np.full((len(counts), width), members.shape[1], np.int32)
    rows[np.arange(width) < counts[:, None]] = members.indices
    return rows


def _group_by_size(pivots: np.ndarray, boundary: np.ndarray) -> list[np.ndarray]:
    """Split fronts into groups wherever that saves much padding."""
    order = np.argsort(pivots + boundary, kind="stable")

    def padded_entries(fronts: np.ndarray) -> np.ndarray:
        width = np.maximum.accumulate(pivots[fronts]) + np.maximum.accumulate(boundary[fronts])
        return np.arange(1, len(fronts) + 1) * width.astype(float) ** 2

    small, large = padded_entries(order), padded_entries(order[::-1])[::-1]
    savings = large[0] - small[:-1] - large[1:]
    if savings.max(initial=0) < max(_LEAST_SAVING, _LEAST_SHARE * large[0]):
        return [order]
    halves = np.split(order, [np.argmax(savings) + 1])
    return [
        half[group] for half in halves for group in _group_by_size(pivots[half], boundary[half])
    ]


def find_stages(adjacency: scipy.sparse.csr_array, levels: Levels) -> list[Stage]:
    size, stages = len(levels), []
    rows, columns = adjacency.nonzero()
    for level in np.unique(levels):
        done = levels <= level
        inside, leaving = done[rows] & done[columns], done[rows] & ~done[columns]
        count, piece = connected_components(pattern(rows[inside], columns[inside], size, size))
        states = np.flatnonzero(levels == level)
        fronts = np.unique(piece[states])
        pivots = pattern(piece[states], states, count, size)[fronts]
        boundary = pattern(piece[rows[leaving]], columns[leaving], count, size)[fronts]
        counts = np.diff(pivots.indptr)
        for group in _group_by_size(counts, np.diff(boundary.indptr)):
            multiple = panel_width(int(counts[group].max()))
            stages.append(
                Stage(_padded_rows(pivots[group], multiple), _padded_rows(boundary[group]))
            )
    return stages
