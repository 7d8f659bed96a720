"""Nested dissection on the host: the level at which each state is eliminated.

Removing the states of all higher levels cuts the graph into small pieces, which are eliminated
together. Any assignment of levels is correct; a good one has few levels and small separators.
"""

import math

import numpy as np
import scipy.sparse
from jaxtyping import Int
from scipy.sparse.csgraph import connected_components, dijkstra, reverse_cuthill_mckee

from .._graph import Graph, GridGraph
from .orders import Order, metis_order, minimum_degree_order, without_hubs

Levels = Int[np.ndarray, " states"]

# The smallest pieces, which are eliminated whole. Smaller ones add levels and save no work.
_LEAF_STATES, _LEAF_WIDTH, _LEAF_BAND = 12, 2, 7
_LEAF_EXCESS = 1.5  # points by which a piece may be too long, before the line is halved once more
_NARROW_BAND = 6


def _halving_depths(size: int, leaf: int) -> Int[np.ndarray, " size"]:
    """Halve a line until pieces have about `leaf` points: 0 inside them, 1 for the last cuts."""
    depth = max(0, math.ceil(math.log2((size + 1) / (leaf + _LEAF_EXCESS))))
    depths = np.zeros(size, int)
    cuts = np.arange(1, 2**depth)
    depths[cuts * (size + 1) // 2**depth - 1] = np.log2(cuts & -cuts).astype(int) + 1
    return depths


def _plane_levels(graph: GridGraph) -> Levels:
    """Cut along grid lines, which gives pieces of equal size and so needs little padding."""
    levels = np.zeros(graph.shape, int)
    for axis, (size, wraps) in enumerate(zip(graph.shape, graph.periodic, strict=True)):
        depths = _halving_depths(size - wraps, _LEAF_WIDTH)
        if wraps:
            depths = np.append(depths, depths.max(initial=0) + (size > 1))
        levels = np.maximum(levels, depths.reshape(graph.along(axis)))
    return levels.ravel()


def _band_levels(adjacency: scipy.sparse.csr_array) -> Levels | None:
    """For chains and rings: slabs as wide as the band form a line, cut eight ways at a time."""
    position = np.argsort(reverse_cuthill_mckee(adjacency, symmetric_mode=True))
    rows, columns = adjacency.nonzero()
    width = int(np.abs(position[rows] - position[columns]).max(initial=1))
    if width > _NARROW_BAND:
        return None
    slab = position // width
    depths = _halving_depths(int(slab.max()) + 1, max(1, _LEAF_BAND // width))
    return -(-depths[slab] // (3 if width <= 2 else 2))


def _subtree_sizes(lower: scipy.sparse.csr_array) -> Int[np.ndarray, " states"]:
    """For each state, the size of its connected piece among the states up to it."""
    starts: list[int] = np.ravel(lower.indptr).tolist()
    neighbours: list[int] = np.ravel(lower.indices).tolist()
    root = list(range(len(starts) - 1))
    sizes = [1] * len(root)
    for state in range(len(root)):
        for other in neighbours[starts[state] : starts[state + 1]]:
            while other != state:
                parent, root[other] = root[other], state
                if parent == other:
                    sizes[state] += sizes[other]
                    break
                other = parent
    return np.array(sizes)


def _halving_order(adjacency: scipy.sparse.csr_array) -> Int[np.ndarray, " states"]:
    """Cut each piece where it is half way from one of its far ends, and then its halves."""
    depths, left = np.zeros(len(adjacency.indptr) - 1, int), np.arange(len(adjacency.indptr) - 1)
    while len(left):
        links = adjacency[left][:, left]
        piece = connected_components(links, directed=False)[1]
        sizes, distances = np.bincount(piece), np.zeros(len(left))
        for _ in range(2):
            ends = np.lexsort((distances, piece))[np.cumsum(sizes) - 1]
            distances = dijkstra(links, unweighted=True, indices=ends, min_only=True)
        middles = np.lexsort((distances, piece))[np.cumsum(sizes) - sizes // 2 - 1]
        left = left[(distances != distances[middles][piece]) & (sizes[piece] > _LEAF_STATES)]
        depths[left] += 1
    return np.argsort(-depths, kind="stable")


def _sparse_orders(adjacency: scipy.sparse.csr_array) -> list[Order]:
    """Minimum degree comes close to METIS, except on long chains, which it eats from their ends."""
    if (order := metis_order(adjacency)) is not None:
        return [order]
    return [minimum_degree_order(adjacency), _halving_order(adjacency)]


def _levels_in_order(adjacency: scipy.sparse.csr_array, order: np.ndarray) -> Levels:
    """States that `order` leaves out go last."""
    lower = scipy.sparse.csr_array(scipy.sparse.tril(adjacency[order][:, order], -1))
    own = np.ceil(np.log(np.maximum(_subtree_sizes(lower) / _LEAF_STATES, 1)) / np.log(4))
    levels = np.full(len(adjacency.indptr) - 1, int(own.max(initial=0)) + 1)
    levels[order] = own
    return levels


def dissections(graph: Graph, adjacency: scipy.sparse.csr_array) -> list[Levels]:
    """One or two to choose from."""
    if isinstance(graph, GridGraph) and sum(size > 1 for size in graph.shape) == 2:
        return [_plane_levels(graph)]
    if (levels := _band_levels(adjacency)) is not None:
        return [levels]
    return [_levels_in_order(adjacency, order) for order in without_hubs(adjacency, _sparse_orders)]
