"""Elimination state by state, where each state touches only the next few. See `fronts` for the
method.

Every operation is one loop with a tiny body, so it compiles in a fraction of the time of a
dissection. The matrices lie along the last axis, where they vectorise. The later neighbours of a
pivot form a ring, in which state `j` has place `j % width` and the ground comes last. So nothing
moves when the pivot does: it hands its place to the state that comes into reach.
"""

import math
from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._graph import Graph
from .._support.lanes import lanewise
from .._support.tracing import computed_once, varying
from .factors import Columns, Factors, Plan

Tree = TypeVar("Tree")
# For each state, its row and its column. In the factors the row is divided by the pivot, which is
# kept in the column's last place, as no rate leads out of the ground.
Cross = Float[Array, "states 2 places matrices"]
Ring = Float[Array, "places places matrices"]
Line = Float[Array, "states *columns matrices"]

_ROW, _COLUMN = 0, 1


class BandPlan(Plan):
    name = "sparse"

    def __init__(self, graph: Graph, order: Int[np.ndarray, " states"], width: int):
        """No edge may join states that are more than `width` apart in `order`."""
        self.graph, self.order, self.width = graph, order.astype(np.int32), width
        self.position = np.argsort(order).astype(np.int32)
        self.num_entries = self.num_factor_entries = 2 * len(order) * (width + 1)
        self.num_products = len(order) * (width + 1) ** 2
        self.depth = len(order)

    @cached_property
    def _places(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The slots that hold an edge, and for each its pivot, side and place in the cross."""
        sources, targets, _ = self.graph.pairs
        rows, columns = self.position[[sources, targets]]
        side, place = np.where(rows < columns, _ROW, _COLUMN), np.maximum(rows, columns)
        slots = self.graph.layout.slots(sources, targets)
        return slots, np.minimum(rows, columns), side, place % self.width

    @cached_property
    def value_of_entry(self) -> Int[np.ndarray, "states 2 places"]:
        """Among the slots, the leaks and a final zero."""
        (slots, *entries), count = self._places, math.prod(self.graph.layout.shape)
        table = np.full((len(self.order), 2, self.width + 1), count + len(self.order), np.int32)
        table[tuple(entries)], table[:, _ROW, -1] = slots, count + self.order
        return table

    @cached_property
    def drop_of_slot(self) -> tuple[Int[np.ndarray, " slots"], Int[np.ndarray, " slots"]]:
        """Where each slot's drop lies among the pivots' rows, and its sign; 0 without an edge."""
        slots, pivot, side, place = self._places
        index, sign = np.zeros((2, math.prod(self.graph.layout.shape)), np.int32)
        index[slots], sign[slots] = pivot * (self.width + 1) + place, np.where(side, -1, 1)
        return index, sign

    def _factorise(self, values: Array) -> "BandFactors":
        return BandFactors(self, len(values), _eliminated(_rows_of(values.T, self.value_of_entry)))


def _rows_of(values: Array, rows: np.ndarray) -> Array:
    """With a row of zeros past the end."""
    padded = jnp.pad(values, [(0, 1)] + [(0, 0)] * (values.ndim - 1))
    return lanewise(partial(_gather, rows))(padded)


def _gather(rows: np.ndarray, values: Array) -> Array:
    return values.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _permuted(values: Line, order: Int[np.ndarray, " states"]) -> Line:
    return values if (np.diff(order) == 1).all() else _gather(order, values)


def _at(values: Array, index: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(values, index, axis, False, allow_negative_indices=False)


def _with(values: Array, index: Array, item: Array) -> Array:
    return lax.dynamic_update_index_in_dim(values, item, index, 0, allow_negative_indices=False)


def _sum(terms: Array) -> Array:
    """Over the first axis. Unlike a reduction, this vectorises."""
    first, *rest = (lax.index_in_dim(terms, row, keepdims=False) for row in range(len(terms)))
    return sum(rest, first)


def _place(pivot: Array, ring: Ring) -> tuple[Array, Array]:
    """Of the pivot in the ring, as a number and as a mask."""
    place = lax.rem(pivot, pivot.dtype.type(len(ring) - 1))
    return place, lax.broadcasted_iota(pivot.dtype, ring.shape[1:], 0) == place


def _empty_ring(like: Array) -> Ring:
    return jnp.zeros((like.shape[-2], *like.shape[-2:]), like.dtype)


def _passed_on(ring: Ring, is_own: Array, column: Array, row: Array) -> Ring:
    return jnp.where(is_own[:, None] | is_own[None], 0, ring) + column[:, None] * row[None]


def _for_each(count: int, step: Callable[[Array, Tree], Tree], carry: Tree) -> Tree:
    """Unlike `fori_loop`, this counts first, which spares each step a copy of the counter."""
    return lax.while_loop(
        lambda state: state[0] < count - 1,
        lambda state: (state[0] + 1, step(state[0] + 1, state[1])),
        (jnp.int32(-1), varying(carry)),
    )[1]


@lanewise
def _eliminated(entries: Cross) -> Cross:
    def step(pivot: Array, carry: tuple[Cross, Ring]) -> tuple[Cross, Ring]:
        entries, fill = carry
        place, is_own = _place(pivot, fill)
        row, column = (
            _at(entries, pivot)[side] + jnp.where(is_own, 0, _at(fill, place, side))
            for side in (_ROW, _COLUMN)
        )
        onward = _sum(row)
        onward = jnp.where(onward > 0, onward, 1)[None]
        row, column = row / onward, computed_once(column)  # so that `fill` is updated in place
        cross = jnp.concatenate([row, column[:-1], onward]).reshape(entries.shape[1:])
        return _with(entries, pivot, cross), _passed_on(fill, is_own, column, row)

    return _for_each(len(entries), step, (entries, _empty_ring(entries)))[0]


@lanewise
def _recurred(shares: Float[Array, "states width matrices"], values: Line) -> Line:
    """Each state in turn adds these shares of its value to the next `width`."""
    width, is_wide = shares.shape[1], values.shape[1] > values.shape[2]

    def step(state: Array, line: Line) -> Line:
        given = jnp.expand_dims(_at(shares, state), 2 if is_wide else 1) * _at(line, state)[None]
        ahead = lax.dynamic_slice_in_dim(line, state + 1, width, allow_negative_indices=False)
        return _with(line, state + 1, ahead + given)

    line = jnp.pad(values.mT if is_wide else values, [(0, width), (0, 0), (0, 0)])
    line = _for_each(len(values), step, line)[:-width]
    return line.mT if is_wide else line


@lanewise
def _band_drops(cross: Cross, own: Line) -> Float[Array, "states places matrices"]:
    def step(count: Array, carry: tuple[Array, Ring]) -> tuple[Array, Ring]:
        (rows, drops), pivot = carry, len(cross) - 1 - count
        row = _at(own, pivot)[None] + _sum(_at(cross, pivot)[_ROW][:, None] * drops)
        rows, is_own = _with(rows, pivot, row), _place(pivot, drops)[1]
        row = jnp.where(is_own, 0, _at(rows, pivot))
        return rows, jnp.where(
            is_own[None], -row[:, None], jnp.where(is_own[:, None], row[None], drops)
        )

    first = jnp.zeros_like(cross[:, _ROW]), _empty_ring(cross)
    return _for_each(len(cross), step, first)[0]


@lanewise
def _band_flows(cross: Cross, rows: Float[Array, "states places matrices"]) -> Line:
    """The transpose of `_band_drops`."""

    def step(pivot: Array, carry: tuple[Array, Ring]) -> tuple[Array, Ring]:
        rows, flows = carry
        place, is_own = _place(pivot, flows)
        net = jnp.where(is_own, 0, _at(flows, place) - _at(flows, place, 1))
        rows = _with(rows, pivot, _at(rows, pivot) + net)
        return rows, _passed_on(flows, is_own, _at(cross, pivot)[_ROW], _at(rows, pivot))

    rows = _for_each(len(cross), step, (rows, _empty_ring(cross)))[0]
    return _sum(rows.swapaxes(0, 1))


@cache
def _shares(side: int, backwards: bool) -> Callable[[Cross], Array]:
    """For `_recurred`: one side of the cross, over its pivots, in the order of the turns."""

    def gathered(cross: Cross) -> Array:
        states, _, places, matrices = cross.shape
        turn, lag = np.arange(states)[:, None], np.arange(1, places)
        pivot, other = (turn[::-1] - lag, turn[::-1]) if backwards else (turn, turn + lag)
        rows = (np.maximum(pivot, 0) * places + other % (places - 1)).astype(np.int32)
        shares = cross[:, side] if side == _ROW else cross[:, side] / cross[:, side, -1:]
        return _gather(rows, shares.reshape(states * places, matrices))

    return lanewise(gathered)


class BandFactors(Factors):
    plan: BandPlan = eqx.field(static=True)  # type: ignore
    cross: Cross

    def _descent(self, side: int) -> Callable[[Line], Line]:
        shares, pivots = _shares(side, False)(self.cross), self.cross[:, _COLUMN, -1:]
        return lambda right: _recurred(shares, _permuted(right, self.plan.order)) / pivots

    def _ascent(self, side: int) -> Callable[[Line], Line]:
        shares = _shares(side, True)(self.cross)
        return lambda own: _permuted(_recurred(shares, own[::-1])[::-1], self.plan.position)

    def _solver(self, transposed: bool) -> Callable[[Columns], Columns]:
        down, up = (_ROW, _COLUMN) if transposed else (_COLUMN, _ROW)
        descend, ascend = self._descent(down), self._ascent(up)
        return lambda right: jnp.moveaxis(ascend(descend(jnp.moveaxis(right, 0, 2))), 2, 0)

    def _drops(self, right: Array) -> Array:
        rows = _band_drops(self.cross, self._descent(_COLUMN)(right.T[:, None])[:, 0])
        index, sign = self.plan.drop_of_slot
        return _gather(index, rows.reshape(-1, self.matrices)).T * sign[None].astype(right.dtype)

    def _flows(self, flows: Array) -> Array:
        table = np.minimum(self.plan.value_of_entry, flows.shape[1])  # nothing flows to the ground
        both = _rows_of(flows.T, table)
        own = _band_flows(self.cross, both[:, _ROW] - both[:, _COLUMN])
        return self._ascent(_COLUMN)(own[:, None] / self.cross[:, _COLUMN, -1:])[:, 0].T
