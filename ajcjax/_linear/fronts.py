"""Dense blocks of `M = diag(leaks + R 1) - R`, for rates `R >= 0` and `leaks >= 0`.

A *front* is a set of states eliminated together, its pivots, and the later states that they touch,
its boundary. A pivot's row holds its rates to the pivots, then to the boundary, then its leak.

Eliminating a state of such a matrix leaves one of the same form. So each pivot can be summed
from its row (Grassmann, Taksar and Heyman, 1985) and nothing is ever subtracted: every entry of
the factors is accurate to rounding, however stiff the chain. No LAPACK call is made, which also
keeps clear of its deadlock under `vmap`.

Between states that exchange quickly, `u_j - u_i` is far below the rounding of a solution `u`. But
an eliminated state has `u_i = y_i + sum_k w_ik u_k`, with weights that sum to one over the later
states of its front and a *ground* of value zero, which takes the leaks. So for each later `j`

    u_j - u_i = sum_k w_ik (u_j - u_k) - y_i,

which gives these differences front by front, in reverse, without subtracting entries of `u`.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._support.tracing import FULL_PRECISION, Tree, varying

Blocks = Float[Array, "*fronts rows columns"]

_WIDEST_PANEL = 16
_FEW_PIVOTS = 4  # they cost a CPU more in a loop than they do to compile


def panel_width(pivots: int) -> int:
    """Wide blocks are inverted in equal panels, with matrix products."""
    if pivots <= 2 * _WIDEST_PANEL:
        return pivots
    return math.ceil(pivots / math.ceil(pivots / _WIDEST_PANEL))


def matmul(a: Blocks, b: Blocks, transposed: bool = False) -> Blocks:
    batch, inner = tuple(range(a.ndim - 2)), a.ndim - 2
    axes = ((inner + (not transposed),), (inner,)), (batch, batch)
    return lax.dot_general(a, b, axes, precision=FULL_PRECISION)


def _for_each_pivot(count: int, step: Callable[[Array, Tree], Tree], state: Tree) -> Tree:
    """A GPU launches kernels to count the passes of a loop, so there each pass takes a panel."""
    loop = partial(lax.fori_loop, 0, count, step)
    return lax.platform_dependent(
        varying(state),
        cpu=partial(loop, unroll=count <= _FEW_PIVOTS),
        default=partial(loop, unroll=panel_width(count)),
    )


def _invert_small(rates: Blocks, exits: Float[Array, "fronts rows"]) -> tuple[Blocks, Blocks]:
    """Gauss-Jordan elimination, one pivot at a time. The fronts go last, where they vectorise."""
    size = rates.shape[1]

    def eliminate(pivot: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        table, steps = state
        row, column = (_line(table, pivot, axis) for axis in (0, 1))
        is_own, is_later = (_line(mask, pivot, 0)[..., None] for mask in _masks(size + 1))
        onward = jnp.where(is_later, row, 0).sum(axis=1, keepdims=True)
        row = jnp.where(is_own, 1, row) / jnp.where(onward > 0, onward, 1)
        steps = _with_row(steps, row, pivot, 0)
        row = _line(steps, pivot, 0)
        others = jnp.where(is_own, 0, table) + column * row
        return jnp.where(is_own[0, :size, None], row, others), steps

    table = jnp.moveaxis(jnp.concatenate([rates, exits[..., None]], axis=2), 0, 2)
    table, steps = _for_each_pivot(size, eliminate, (table, jnp.zeros_like(table)))
    return jnp.moveaxis(table[:, :size], 2, 0), jnp.moveaxis(steps[:, :size], 2, 0)


def _masks(size: int) -> tuple[np.ndarray, np.ndarray]:
    """For each pivot, itself and those after it. Comparing would cost a GPU a launch each time."""
    return np.eye(size, dtype=bool), ~np.tri(size, dtype=bool)


def _line(table: Array | np.ndarray, index: Array, axis: int, count: int = 1) -> Array:
    return lax.dynamic_slice_in_dim(table, index, count, axis, allow_negative_indices=False)


def _with_row(table: Array, row: Array, index: Array, axis: int) -> Array:
    return lax.dynamic_update_slice_in_dim(table, row, index, axis, allow_negative_indices=False)


def _invert(rates: Blocks, exits: Float[Array, "fronts rows"]) -> tuple[Blocks, Blocks]:
    """`Front.inverse` and `Front.steps` of `diag(exits + rates 1) - rates`, whatever the diagonal
    of `rates`."""
    size, width = rates.shape[1], panel_width(rates.shape[1])
    if width == size:
        return _invert_small(rates, exits)
    panel_of_column = (jnp.arange(size + 1) // width)[None, None]

    def eliminate(panel: Array, state: tuple[Blocks, Blocks]) -> tuple[Blocks, Blocks]:
        (table, steps), start = state, panel * width
        row, column = (_line(table, start, axis, width) for axis in (1, 2))
        onward = jnp.where(panel_of_column > panel, row, 0).sum(axis=2)
        inverse, own = _invert_small(_line(row, start, 2, width), onward)
        both = matmul(jnp.concatenate([inverse, jnp.tril(own)], axis=1), row)
        row, own = jnp.split(_with_row(both, jnp.concatenate([inverse, own], 1), start, 2), 2, 1)
        table = jnp.where(panel_of_column == panel, 0, table) + matmul(column, row)
        return _with_row(table, row, start, 1), _with_row(steps, own, start, 1)

    table = jnp.concatenate([rates, exits[..., None]], axis=2)
    table, steps = lax.fori_loop(0, size // width, eliminate, varying((table, 0 * table)))
    return table[..., :size], steps[..., :size]


class Front(NamedTuple):
    """The pivots of some fronts, eliminated. *Outside* are the boundary and then the ground."""

    inverse: Blocks  # of the pivots' block
    # Each pivot's row at its turn. Up to the diagonal it maps the right side to `y`, and beyond it
    # are the weights `w` of the later pivots.
    steps: Blocks
    exits: Float[Array, "fronts 1 pivots"]  # the rates to the outside
    shares: Blocks  # of each state outside in those

    def carried_in(self, outside: Blocks) -> Blocks:
        """From each pivot, the mean of these values at the first state reached outside."""
        return matmul(self.inverse * self.exits, matmul(self.shares, outside))

    def carried_out(self, masses: Blocks) -> Blocks:
        """Its transpose."""
        return matmul(self.shares, matmul(self.inverse * self.exits, masses, True), True)

    def differences(self, right: Blocks, boundary: Blocks) -> Blocks:
        """The pivots' rows of differences, from their right side and the boundary's rows."""
        size, to_own = self.steps.shape[1], jnp.tril(self.steps)
        ground = jnp.pad(-boundary[..., -1:].mT, [(0, 0), (0, 0), (0, 1)])
        across = self.carried_in(jnp.concatenate([boundary, ground], axis=1))
        across -= matmul(self.inverse, right)
        direct = -matmul(to_own * self.exits, matmul(self.shares, across.mT))
        direct -= matmul(to_own, right)

        weights = jnp.triu(self.steps, 1) + jnp.eye(size, dtype=right.dtype)[None]

        def step(count: Array, table: Blocks) -> Blocks:
            """Until its turn, a pivot's row holds the part that comes directly from outside."""
            pivot = size - 1 - count
            is_own, is_later = (_line(mask, pivot, 0)[None] for mask in _masks(size))
            row = (_line(weights, pivot, 1).mT * table).sum(axis=1, keepdims=True)
            row = jnp.where(is_later, row, 0)
            return jnp.where(
                is_own.mT, row, jnp.where(is_own, jnp.where(is_later.mT, -row.mT, table), table)
            )

        return jnp.concatenate([_for_each_pivot(size, step, direct), across], axis=2)

    def flows(self, rows: Blocks) -> tuple[Blocks, Blocks]:
        """The transpose of `differences`: flows out of each pivot go on along its weights."""
        size, to_own = self.steps.shape[1], jnp.tril(self.steps)

        def step(pivot: Array, table: Blocks) -> Blocks:
            net = _later(pivot, _line(table, pivot, 1) - _line(table, pivot, 2).mT)
            return table + _later(pivot, _line(self.steps, pivot, 1)).mT * net

        table = _for_each_pivot(size, step, rows[..., :size])
        net = jnp.triu(table - table.mT, 1)
        across = rows[..., size:] - matmul(matmul(net, to_own * self.exits, True), self.shares)
        own = matmul(to_own, net.sum(axis=2, keepdims=True), True)
        own += matmul(self.inverse, across.sum(axis=2, keepdims=True), True)
        outside = self.carried_out(across)
        from_ground = jnp.pad(outside[:, -1:, :-1].mT, [(0, 0), (0, 0), (outside.shape[1] - 1, 0)])
        return -own, outside[:, :-1] - from_ground


@jax.jit
def eliminate(rows: Blocks) -> Front:
    rates, outward = jnp.split(rows, [rows.shape[1]], axis=2)
    exits = outward.sum(axis=2, keepdims=True)
    shares = outward / jnp.where(exits > 0, exits, 1)
    return Front(*_invert(rates, exits[..., 0]), exits.mT, shares)


def _later(pivot: Array, row: Blocks) -> Blocks:
    return jnp.where(jnp.arange(row.shape[2])[None, None] > pivot, row, 0)
