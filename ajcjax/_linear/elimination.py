"""Direct solves with `M = diag(leaks + R 1) - R`, for rates `R >= 0` and `leaks >= 0`.

Eliminating a state of such a matrix leaves one of the same form. So each pivot can be summed
from its row (Grassmann, Taksar and Heyman, 1985) and nothing is ever subtracted: every entry of
the factors is accurate to rounding, however stiff the chain. No LAPACK call is made, which also
keeps clear of its deadlock under `vmap`.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._graph.layout import add_up
from .._tracing import FULL_PRECISION
from .plan import Plan, panel_width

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
    size, width = rates.shape[1], panel_width(rates.shape[1])
    if width == size:
        return _invert_small(rates, exits)
    panel_of_column = (jnp.arange(size + 1) // width)[None, None]

    def eliminate(panel: Array, table: Blocks) -> Blocks:
        start = panel * width
        row, column = (lax.dynamic_slice_in_dim(table, start, width, axis) for axis in (1, 2))
        onward = jnp.where(panel_of_column > panel, row, 0).sum(axis=2)
        inverse = _invert_small(lax.dynamic_slice_in_dim(row, start, width, axis=2), onward)
        row = lax.dynamic_update_slice_in_dim(_matmul(inverse, row), inverse, start, axis=2)
        table = jnp.where(panel_of_column == panel, 0, table) + _matmul(column, row)
        return lax.dynamic_update_slice_in_dim(table, row, start, axis=1)

    table = jnp.concatenate([rates, exits[..., None]], axis=2)
    return lax.fori_loop(0, size // width, eliminate, table)[..., :size]


class StageFactors(NamedTuple):
    """The fronts of all matrices share one axis, which compiles to fewer kernels than `vmap`."""

    inverse: Blocks  # of the pivots' block
    inward: Blocks  # rates from the boundary to the pivots
    outward: Blocks  # `inverse` times the rates from the pivots to the boundary, and the leaks


class Factors(NamedTuple):
    stages: list[StageFactors]

    def solve(
        self, plan: Plan, right: Float[Array, "*matrices states columns"], transposed: bool
    ) -> Float[Array, "*matrices states columns"]:
        """`M^-1 right`, or `M^-T right`."""
        matrices, columns = math.prod(right.shape[:-2]), right.shape[-1]
        work = right.reshape(matrices, -1, columns).at[:, plan.order].get(mode="fill", fill_value=0)
        eliminated, start = [], 0
        for stage, factors in zip(plan.stages, self.stages, strict=True):
            fronts, pivots, width = stage.shape
            # The column of leaks in `outward` meets a position past the end.
            with_leaks = np.pad(stage.boundary, [(0, 0), (0, 1)], constant_values=-1)
            written, read = (
                plan.position[states].ravel() for states in (stage.boundary, with_leaks)
            )
            if transposed:
                written, read = read, written
            local = work[:, start : start + fronts * pivots].reshape(-1, pivots, columns)
            local = local if transposed else _matmul(factors.inverse, local)
            if width:
                passed_on = _matmul(
                    factors.outward if transposed else factors.inward, local, transposed
                )
                work = work.at[:, written].add(
                    passed_on.reshape(matrices, -1, columns), mode="drop"
                )
            eliminated.append((start, read if width else None, local, factors))
            start += fronts * pivots
        for start, read, local, factors in reversed(eliminated):
            if read is not None:
                known = (
                    work.at[:, read].get(mode="fill", fill_value=0).reshape(len(local), -1, columns)
                )
                local += _matmul(
                    factors.inward if transposed else factors.outward, known, transposed
                )
            local = _matmul(factors.inverse, local, True) if transposed else local
            work = lax.dynamic_update_slice_in_dim(
                work, local.reshape(matrices, -1, columns), start, 1
            )
        return work[:, plan.position[:-1]].reshape(right.shape)


def factorise(
    plan: Plan, rates: Float[Array, "*matrices rows columns"], leaks: Float[Array, " states"]
) -> Factors:
    """Factorise each `M`, given its rates in the graph's layout."""
    matrices = math.prod(rates.shape[:-2])
    leaks = jnp.broadcast_to(leaks, (matrices, len(leaks)))
    values = jnp.concatenate([rates.reshape(matrices, -1), leaks], axis=1)
    entries = add_up(values, plan.entries_of_values, plan.offsets[-1])
    stages = []
    for stage, offset, destinations in zip(
        plan.stages, plan.offsets, plan.destinations, strict=False
    ):
        fronts, pivots, width = stage.shape
        split = offset + fronts * pivots * (pivots + width + 1)
        rows = entries[:, offset:split].reshape(matrices * fronts, pivots, -1)
        columns = entries[:, split : offset + stage.size].reshape(len(rows), width, pivots)
        onward = rows[..., pivots:]
        inverse = _invert(rows[..., :pivots], onward.sum(axis=2))
        outward = _matmul(inverse, onward)
        if width:
            complements = _matmul(columns, outward).reshape(matrices, -1)
            entries = entries.at[:, destinations.ravel()].add(complements, mode="drop")
        stages.append(StageFactors(inverse, columns, outward))
    return Factors(stages)
