"""The entry to the sweep: checks of traced input, and the choice of method."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._cell.cell import Vectors
from .._generators import Generator
from .._linear import LinearSolver, linear_solver
from .._support.compiling import compiled
from .._support.fusion import unfoldable
from .._support.inputs import finite_status, refuse_if_huge, times_status
from .._support.status import Status, first_failure, flag
from .._support.tracing import varying
from . import opening
from .adaptive import AdaptiveCells
from .control import Control
from .differentiable import differentiable_sweep
from .fixed import FixedCells
from .methods import Adaptive, FixedGrid
from .problem import Problem
from .results import Sweep, no_work
from .scheme import Scheme
from .settings import DEFAULT_ATOL, Settings, is_unreachable, tightest_tolerance
from .system import System
from .timeline import make_timeline
from .uniformisation import Uniformisation, can_uniformise

_CELLS, _CELLS_PER_STOP = 20_000, 200  # the default limit
_MOST_RELAXING_ENTRIES = 200_000  # beyond them, the memory of further nodes counts for more
_MANY_ROWS, _CELLS_PER_FURTHER_ROW = 1000, 4


def check_horizon(
    generator: Generator, times: Array, shape: tuple[int, ...], dtype: np.dtype
) -> None:
    """Refuse, before any work, times outside the schedule and a result that cannot fit."""
    generator._require_defined(times)
    refuse_if_huge(
        f"A result of shape {(len(times), *shape)}",
        len(times) * math.prod(shape) * np.dtype(dtype).itemsize,
        "Ask for fewer output times, or solve for a few vectors at a time.",
    )


def _control(problem: Problem, settings: Settings, solver: LinearSolver) -> Control:
    system, initial, method = problem.system, problem.initial, settings.method
    assert isinstance(method, Adaptive) and method.degree is not None
    info, rtol = jnp.finfo(initial.dtype), settings.rtol
    size = system.size_of(initial)
    size = jnp.where(size > 0, size, 1)
    atol = (
        DEFAULT_ATOL * rtol * size if settings.atol is None else jnp.full_like(size, settings.atol)
    )
    relaxes = not opening.is_possible(problem) and initial.size <= _MOST_RELAXING_ENTRIES
    rows = len(problem.times)
    stops = problem.timeline.num_segments + min(rows - 2, _MANY_ROWS)
    return Control(
        rtol=jnp.maximum(rtol, tightest_tolerance(initial.dtype)),
        atol=jnp.maximum(atol, float(info.tiny / info.eps)),
        size=size,
        solver=solver,
        degree=(settings.relaxing_degree if relaxes else None) or method.degree,
        max_cells=method.max_cells
        or _CELLS + _CELLS_PER_STOP * stops + _CELLS_PER_FURTHER_ROW * rows,
        max_cell_length=method.max_cell_length,
        is_rough=settings.is_rough and opening.is_possible(problem),
    )


def _scheme(problem: Problem, settings: Settings) -> Scheme:
    method = settings.method
    solver = linear_solver(problem.system.graph, method.linear_solver)
    if isinstance(method, FixedGrid):
        return FixedCells(
            rtol=settings.rtol, solver=solver, cells=method.cells, degree=method.degree
        )
    control = _control(problem, settings, solver)
    may_uniformise = solver.is_automatic and can_uniformise(problem)
    cells = AdaptiveCells(control, shows_progress=method.progress, is_fallback=may_uniformise)
    return Uniformisation(control, fallback=cells) if may_uniformise else cells


def _problem(
    system: System, initial: Vectors, times: Array, stops: Array, stops_at_outputs: bool
) -> Problem:
    edges = times if stops_at_outputs else times[np.array([0, -1])]
    timeline = make_timeline(edges, stops, system.forward)
    signed = timeline.direction * times[:: timeline.direction]
    if stops_at_outputs or len(times) == 2:
        passed = jnp.cumsum(timeline.outputs < timeline.num_outputs)[1:]
    else:
        passed = jnp.searchsorted(signed, timeline.direction * timeline.stops[1:], side="right")
    return Problem(system, timeline, initial, signed, passed.astype(jnp.int32))


@compiled
def _prepare(
    system: System,
    initial: Vectors,
    times: Float[Array, " times"],
    settings: Settings,
    breakpoints: Float[Array, " breakpoints"] | None,
    status: Int[Array, ""] | None,
) -> tuple[Int[Array, ""], Any]:
    """The status of the input, and the problem with its scheme."""
    system, initial, times = unfoldable((system, initial, times))
    generator = system.generator
    status = first_failure(
        jnp.int32(0) if status is None else status,
        times_status(times),
        generator._status(times[0], times[-1]),
        finite_status(initial),
        flag(is_unreachable(settings.rtol, settings.atol, initial.dtype), Status.INVALID_TOLERANCE),
    )
    if len(times) == 1:
        return status, None
    stops = generator.breakpoints
    stops = stops if breakpoints is None else jnp.concatenate([stops, breakpoints])
    is_affine = system.overrides("source") or system.overrides("enter")
    offset = 0.0 if is_affine else system.constant_part(initial)
    stops_at_outputs = system.stops_at_outputs or isinstance(settings.method, FixedGrid)
    problem = _problem(system, initial - offset, times, stops, stops_at_outputs)
    return status, (problem, _scheme(lax.stop_gradient(problem), settings), offset)


def run_sweep(
    system: System,
    initial: Vectors,
    times: Float[Array, " times"],
    settings: Settings,
    breakpoints: Float[Array, " breakpoints"] | None = None,
    status: Int[Array, ""] | None = None,
) -> Sweep:
    """Solve `system` from `initial`. The caller passes the result's status to `enforce`.

    `breakpoints` are stops beyond the generator's own. A failing `status` skips the work.
    """
    system, initial, times, breakpoints = varying((system, initial, times, breakpoints))
    status, prepared = _prepare(system, initial, times, settings, breakpoints, status)
    if prepared is None:
        integral = system.zero_integral(initial)
        stats = no_work("none")
        return Sweep(initial[None], None if integral is None else integral[None], status, stats)
    problem, scheme, offset = prepared
    sweep = differentiable_sweep(problem, scheme, status, settings.throw)
    return sweep if system.forward else sweep._replace(values=sweep.values[::-1] + offset)
