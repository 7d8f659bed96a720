"""A graph's edges as short pieces of diagonals, on which a product needs no gather.

A *chunk* is a few consecutive states. A *slice* holds those of its edges that share one offset, so
their other ends are consecutive too. Lattices of any shape have about one slice for each direction.
"""

import math
from functools import lru_cache

import numpy as np
import scipy.sparse
from jaxtyping import Int
from scipy.sparse.csgraph import connected_components, dijkstra

from .._graph import Graph

_CHUNK, _TILE = 8, 128  # states, as in `slices.h`
# Slices of a graph without structure are mostly padding, and very many take too long to sort.
_FEWEST_STATES, _MOST_PADDING, _MOST_SLOTS = 256, 3, 8_000_000


def _slices(
    rows: np.ndarray, columns: np.ndarray, slots: np.ndarray, size: int
) -> list[np.ndarray]:
    """Each chunk's first slice; each slice's first column, and the slot in each lane or -1."""
    chunks, lanes = np.divmod(rows.astype(np.int64), _CHUNK)
    stride = size + _CHUNK
    keys, slice_of_edge = np.unique(chunks * stride + columns - lanes + _CHUNK, return_inverse=True)
    table = np.full((len(keys), _CHUNK), -1, np.int32)
    table[slice_of_edge, lanes] = slots
    starts = np.searchsorted(keys // stride, np.arange(math.ceil(size / _CHUNK) + 1))
    return [starts, keys % stride - _CHUNK, table.ravel()]


def _levels(directions: list[list[np.ndarray]], size: int) -> list[np.ndarray]:
    """The tiles by their distance from an end of the graph, and where each such level begins."""
    count, pairs = math.ceil(size / _TILE), []
    for starts, columns, _ in directions:
        tiles = (np.arange(len(starts) - 1) * _CHUNK // _TILE).repeat(np.diff(starts))
        pairs += [(tiles, (columns + lane).clip(0, size - 1) // _TILE) for lane in (0, _CHUNK - 1)]
    readers, read = np.concatenate(pairs, axis=1)
    links = scipy.sparse.csr_array((np.ones(len(read), bool), (readers, read)), (count, count))
    _, components = connected_components(links, directed=False)
    distances = np.zeros(count)
    for _ in range(2):  # from a far end of each component, the levels are many and thin
        order = np.lexsort((-distances, components))
        ends = order[np.unique(components[order], return_index=True)[1]]
        distances = dijkstra(links, directed=False, indices=ends, unweighted=True, min_only=True)
    return [
        np.argsort(distances, kind="stable"),
        np.r_[0, np.bincount(distances.astype(int)).cumsum()],
    ]


@lru_cache(maxsize=8)
def slice_table(graph: Graph) -> Int[np.ndarray, " numbers"] | None:
    """As `SlicedGraph` in `slices.h` reads it. None for a graph on which slices do not pay."""
    size = graph.num_states
    if size < _FEWEST_STATES or math.prod(graph.layout.shape) > _MOST_SLOTS:
        return None
    sources, targets, _ = graph.pairs
    slots = graph.layout.slots(sources, targets)
    by_source = _slices(sources, targets, slots, size)
    if not 0 < len(by_source[-1]) <= _MOST_PADDING * len(sources):
        return None
    by_target = _slices(targets, sources, slots, size)
    order, bounds = _levels([by_source, by_target], size)
    parts, header = [*by_source, *by_target, order, bounds], [size, len(bounds) - 1]
    offsets = np.cumsum([len(header) + len(parts), *map(len, parts[:-1])])
    return np.concatenate([header, offsets, *parts], dtype=np.int32, casting="unsafe")
