"""Direct solves with `M = diag(leaks + R 1) - R`, for rates `R >= 0` and `leaks >= 0`.

Eliminating a state of such a matrix leaves one of the same form. So each pivot can be summed
from its row (Grassmann, Taksar and Heyman, 1985) and nothing is ever subtracted: every entry of
the factors is accurate to rounding, however stiff the chain. No LAPACK call is made, which also
keeps clear of its deadlock under `vmap`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._graph.layout import add_up
from .._tracing import FULL_PRECISION
from .plan import PANEL, Plan

Blocks = Float[Array, "fronts rows columns"]


def _matmul(a: Blocks, b: Blocks, transposed: bool = False) -> Blocks:
    return jnp.einsum(
        "nji,njk->nik" if transposed else "nij,njk->nik", a, b, precision=FULL_PRECISION
    )


def _invert_small(rates: Blocks, exits: Float[Array, "fronts rows"]) -> Blocks:
    """Gauss-Jordan elimination, one pivot at a time."""
    size = rates.shape[1]
    # The longer of the axes of fronts and columns goes last, where it is vectorised.
    fronts = 2 if len(rates) > size else 0
    rows, columns = (axis for axis in range(3) if axis != fronts)
    table = jnp.moveaxis(jnp.concatenate([rates, exits[..., None]], axis=2), 0, fronts)
    row_index = jnp.expand_dims(jnp.arange(size), (fronts, columns))
    column_index = jnp.expand_dims(jnp.arange(size + 1), (fronts, rows))

    def eliminate(pivot: Array, table: Array) -> Array:
        row, column = (lax.dynamic_index_in_dim(table, pivot, axis) for axis in (rows, columns))
        onward = jnp.where(column_index > pivot, row, 0).sum(axis=columns, keepdims=True)
        row = jnp.where(column_index == pivot, 1, row) / jnp.where(onward > 0, onward, 1)
        table = jnp.where(column_index == pivot, 0, table) + column * row
        return jnp.where(row_index == pivot, row, table)

    return jnp.moveaxis(lax.fori_loop(0, size, eliminate, table), fronts, 0)[..., :size]


@jax.jit
def _invert(rates: Blocks, exits: Float[Array, "fronts rows"]) -> Blocks:
    """The inverse of `diag(exits + rates 1) - rates`, ignoring the diagonal of `rates`."""
    size = rates.shape[1]
    if size <= 2 * PANEL:
        return _invert_small(rates, exits)
    panel_of_column = (jnp.arange(size + 1) // PANEL)[None, None]

    def eliminate(panel: Array, table: Blocks) -> Blocks:
        start = panel * PANEL
        row, column = (lax.dynamic_slice_in_dim(table, start, PANEL, axis) for axis in (1, 2))
        onward = jnp.where(panel_of_column > panel, row, 0).sum(axis=2)
        inverse = _invert_small(lax.dynamic_slice_in_dim(row, start, PANEL, axis=2), onward)
        row = lax.dynamic_update_slice_in_dim(_matmul(inverse, row), inverse, start, axis=2)
        table = jnp.where(panel_of_column == panel, 0, table) + _matmul(column, row)
        return lax.dynamic_update_slice_in_dim(table, row, start, axis=1)

    table = jnp.concatenate([rates, exits[..., None]], axis=2)
    return lax.fori_loop(0, size // PANEL, eliminate, table)[..., :size]


class Factors(NamedTuple):
    """For each stage, with `W` the inverse of the pivot block."""

    inward: list[Blocks]  # W, and below it (rates from boundary to pivots) W
    outward: list[Blocks]  # W (rates from pivots to boundary)

    def solve(
        self, plan: Plan, right: Float[Array, "states columns"], transposed: bool
    ) -> Float[Array, "states columns"]:
        """`M^-1 right`, or `M^-T right`."""
        work = right.at[plan.order].get(mode="fill", fill_value=0)
        stages, start = [], 0
        for stage, inward, outward in zip(plan.stages, *self, strict=True):
            fronts, pivots, width = stage.shape
            boundary = plan.position[stage.boundary]
            local = work[start : start + fronts * pivots].reshape(fronts, pivots, -1)
            if not transposed:
                local, passed_on = jnp.split(_matmul(inward, local), [pivots], axis=1)
            else:
                passed_on = _matmul(outward, local, True)
            if width:
                work = work.at[boundary].add(passed_on, mode="drop")
            stages.append((start, boundary, local, inward, outward))
            start += fronts * pivots
        for start, boundary, local, inward, outward in reversed(stages):
            known = work.at[boundary].get(mode="fill", fill_value=0)
            if transposed:
                local = _matmul(inward, jnp.concatenate([local, known], axis=1), True)
            elif boundary.size:
                local = local + _matmul(outward, known)
            work = lax.dynamic_update_slice_in_dim(work, local.reshape(-1, work.shape[1]), start, 0)
        return work[plan.position[:-1]]


def factorise(
    plan: Plan, rates: Float[Array, "rows columns"], leaks: Float[Array, " states"]
) -> Factors:
    """Factorise `M`, given its rates in the graph's layout."""
    values = jnp.concatenate([rates.ravel(), leaks])
    entries = add_up(values, plan.entries_of_values, plan.offsets[-1])
    factors = Factors([], [])
    for stage, offset, destinations in zip(
        plan.stages, plan.offsets, plan.destinations, strict=False
    ):
        fronts, pivots, width = stage.shape
        split = offset + fronts * pivots * (pivots + width + 1)
        rows = entries[offset:split].reshape(fronts, pivots, -1)
        columns = entries[split : offset + stage.size].reshape(fronts, width, pivots)
        onward = rows[..., pivots:]
        inverse = _invert(rows[..., :pivots], onward.sum(axis=2))
        outward = _matmul(inverse, onward)
        if width:
            entries = entries.at[destinations].add(_matmul(columns, outward), mode="drop")
        factors.inward.append(jnp.concatenate([inverse, _matmul(columns, inverse)], axis=1))
        factors.outward.append(outward[..., :width])
    return factors
