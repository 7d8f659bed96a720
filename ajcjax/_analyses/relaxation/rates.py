"""Relaxation rates and modes of the rates at one time."""

from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..._generators.base import Generator, as_generator, invalid, working_dtype
from ..._linear import linear_solver
from ..._problems.solution import Result
from ..._support.compiling import compiled
from ..._support.fusion import unfoldable
from ..._support.inputs import as_count, as_float, default_float, refuse_if_huge, times_status
from ..._support.status import Status, enforce, first_failure, flag
from ..._support.tracing import varying
from ..._sweep import Options, Settings, Stats, make_settings, solver
from ..._sweep.results import stats_of
from ..._sweep.settings import is_unreachable
from .derivatives import Eigenpair, Guarded
from .search import SlowestModes

_LEAST_RTOL = 32  # in units of eps
_SLACK = 10  # times rtol: how much of a neighbour a mode may hold, and still be differentiated
_CLEAR = 0.1  # of a mode's largest entry; the first entry above this is positive
_WORK_ARRAYS = 4  # for each mode


class Relaxation(Result):
    """`Q @ modes[k] = -rates[k] * modes[k]`.

    Attributes:
        rates: (count,) ascending. Their inverses are the relaxation times.
        modes: (count, N) functions of the state, of Euclidean length 1. Times the equilibrium,
            each is the mode in which a distribution decays.
    """

    rates: Float[Array, " count"]
    modes: Float[Array, "count states"]
    status: Int[Array, ""]
    stats: Stats


@compiled
def _relax(generator: Generator, time: Array, count: int, settings: Settings) -> Relaxation:
    generator, time = varying(unfoldable((generator, time)))
    graph, info = generator._graph, jnp.finfo(settings.rtol.dtype)
    rates, rtol = (
        generator._slot_rates(time).astype(info.dtype),
        jnp.maximum(settings.rtol, _LEAST_RTOL * info.eps),
    )
    status = first_failure(
        times_status(time[None]),
        generator._status(time, time),
        flag(invalid(rates), Status.INVALID_RATES),
        flag(is_unreachable(settings.rtol, settings.atol, info.dtype), Status.INVALID_TOLERANCE),
    )
    solver = linear_solver(graph, settings.method.linear_solver)
    modes, status, effort = SlowestModes(solver, count)(*lax.stop_gradient((rates, rtol)), status)
    order = jnp.append(jnp.argsort(modes.rate[:-1]), count)  # rounding may swap equal rates
    gaps = jnp.pad(1 - modes.rate[order[:-1]] / modes.rate[order[1:]], (1, 0), constant_values=1)
    modes = jax.tree.map(lambda x: x[order[:-1]], modes)
    is_simple = _SLACK * rtol * jnp.minimum(gaps[:-1], gaps[1:]) > modes.blur
    is_simple &= status == 0

    throw = settings.throw
    found, right, _ = lax.map(
        lambda x: Eigenpair(solver, throw)(rates, *x, rtol), (modes, is_simple)
    )
    first = jnp.argmax(abs(modes.right) > _CLEAR, axis=1, keepdims=True)
    right *= jnp.sign(jnp.take_along_axis(modes.right, first, axis=1))
    right /= jnp.linalg.norm(right, axis=1, keepdims=True)

    # The derivative with respect to a fast rate is about a slow rate's share of it.
    fastest = lax.stop_gradient(graph.layout.exit_rates(rates).max())
    least = jnp.where(is_simple, info.tiny / (_SLACK * rtol), jnp.inf)
    least = jnp.where(status == 0, least, 0)
    found = Guarded(throw)(found[:, None], least / modes.rate * fastest)[:, 0]
    right = Guarded(throw)(right, jnp.where(least < jnp.inf, 0, least))
    return Relaxation(found, right, status, stats_of(solver.name, effort))


@solver
def relaxation(
    generator: Generator, time: Any, count: int, **options: Unpack[Options]
) -> Relaxation:
    """The slowest relaxation rates of `Q(time)` that are not 0, each to relative accuracy.

    The rates must be in detailed balance at that time. A rate that equals another has no
    derivative: a gradient that needs it fails, and in forward mode its tangent is NaN.

    Args:
        generator: The rates.
        time: When to read them.
        count: How many rates to find.
        rtol, throw: As for `propagate`. `atol` has no effect.
        method: Only its `linear_solver` matters here.
    """
    size, dtype = as_generator(generator).num_states, working_dtype(generator)
    time, count = as_float(time, "time", default_float()), as_count(count, "count")
    if time.ndim != 0:
        raise ValueError("`time` must be a single time. Use jax.vmap for several.")
    if count >= size:
        raise ValueError(f"A chain of {size} states has at most {size - 1} rates. Lower `count`.")
    needed = _WORK_ARRAYS * count * size * dtype.itemsize
    refuse_if_huge(f"{count:,} modes of {size:,} states", needed, "Lower `count`.")
    generator._require_defined(time)
    settings = make_settings(dtype, **options)
    result = _relax(generator, time, count, settings)
    return enforce(result, result.status, settings.throw, (generator, time))
