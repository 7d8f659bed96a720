"""The sweep on a fixed grid. JAX differentiates it, each cell implicitly, in any mode."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._cell import CellSolver, gauss_basis, make_cell, mix, solve_implicitly
from .._cell.cell import Vectors
from .._generators.base import invalid
from .._status import Status, first_failure, flag
from .._tracing import varying
from .methods import FixedGrid
from .results import Stats, Sweep
from .system import System
from .timeline import Timeline


def _is_linear_solve(primitive: Any, *_: Any, **__: Any) -> bool:
    return primitive is lax.linear_solve_p


def fixed_sweep(system: System, timeline: Timeline, initial: Vectors, method: FixedGrid) -> Sweep:
    basis, dtype = gauss_basis(method.degree), initial.dtype
    solver = CellSolver(system.graph, method.linear_solver)

    # The backward pass keeps each cell's solution, to solve only its transpose, and no rates.
    @partial(jax.checkpoint, policy=_is_linear_solve)
    def step(carry: tuple, segment: Array, index: Array) -> tuple:
        values, integral, status, effort = carry
        interval, length = timeline.intervals[segment], timeline.length(segment) / method.cells
        times = timeline.stops[segment] + timeline.direction * length * (
            index + basis.nodes.astype(index.dtype)
        )
        rates = system.rates_at(times, interval, dtype)
        sources = system.sources_at(times, interval, values)
        cell = make_cell(basis, system.graph, system.forward, rates, length)
        right = cell.slope(jnp.broadcast_to(values, (basis.size, *values.shape)))
        if sources is not None:
            right += length.astype(dtype) * sources
        nodal, converged, *work = solve_implicitly(solver, cell, right)
        if (integrands := system.integrands_at(times, interval, nodal)) is not None:
            integral += length.astype(dtype) * mix(basis.weights, integrands)
        status = first_failure(
            status,
            flag(invalid(rates), Status.INVALID_RATES),
            flag(~jnp.isfinite(right).all(), Status.INVALID_VALUES),
            flag(~converged, Status.NOT_CONVERGED),
        )
        values += cell.functional(basis.weights, nodal - values[None])
        return varying((values, integral, status, effort + jnp.stack(work)))

    def cross_segment(carry: tuple, segment: Array) -> tuple[tuple, tuple]:
        opens = timeline.outputs[segment] < timeline.num_outputs
        values = jnp.where(opens, system.enter(timeline.intervals[segment], carry[0]), carry[0])
        carry, _ = lax.scan(
            lambda carry, index: (step(carry, segment, index), None),
            (values, *carry[1:]),
            jnp.arange(method.cells, dtype=timeline.stops.dtype),
        )
        return carry, carry[:2]

    first = varying((initial, system.zero_integral(initial), jnp.int32(0), jnp.zeros(2, jnp.int32)))
    last, ends = lax.scan(cross_segment, first, jnp.arange(timeline.num_segments))
    stop_of_row = jnp.argsort(timeline.outputs)[: timeline.num_outputs]
    values, integrals = jax.tree.map(
        lambda start, rest: jnp.concatenate([start[None], rest])[stop_of_row], first[:2], ends
    )
    cells = jnp.int32(method.cells * timeline.num_segments)
    return Sweep(
        values, integrals, last[2], Stats(cells, jnp.int32(0), last[3][0], last[3][1], solver.name)
    )
