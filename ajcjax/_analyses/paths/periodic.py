"""Periodic driving: the distribution and the committor that repeat with the rates."""

from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._generators.base import Generator, as_generator, invalid, working_dtype
from ..._linear import linear_solver
from ..._linear.absorbing import Chain, Mask, Vector
from ..._problems.bounds import clip_values
from ..._problems.solution import Solution
from ..._support.compiling import compiled
from ..._support.inputs import as_output_times, namespace
from ..._support.status import Status, enforce, first_failure, flag
from ..._support.tracing import is_traced, varying
from ..._sweep import (
    Options,
    Settings,
    System,
    check_horizon,
    make_settings,
    run_sweep,
    solver,
)
from ..committors.horizon import Stopped
from ..composite import Scalar, settings_for_ratios, total_stats
from .fixed_point import FixedPoint, Unknowns, fixed_point

Code = Int[Array, ""]
Times = Float[Array, " times"]

_SAMPLES = 128  # of the rates between neighbouring breakpoints
_LEAST_RTOL = 100  # in units of eps, as the iteration adds its own rounding
_TIGHTER_SWEEPS = 1e-4  # their errors add up over the periods that the slowest mode lives


def as_horizon(times: Any) -> tuple[Times, Code]:
    """Output times that span some time, and whether traced ones do."""
    times = as_output_times(times, forward=True)
    first, last = namespace(times).asarray(times)[np.array([0, -1])]
    if len(times) < 2 or (not is_traced(times) and first == last):
        raise ValueError("`times` must span a horizon or a period of some length, such as [0, T].")
    return times, flag(~(first < last), Status.INVALID_TIMES)


def period_settings(dtype: np.dtype, options: Options) -> tuple[Scalar, Settings]:
    """The tolerance of a fixed point, and the settings of the sweeps that find it."""
    rtol = jnp.maximum(make_settings(dtype, **options).rtol, _LEAST_RTOL * jnp.finfo(dtype).eps)
    return rtol, settings_for_ratios(dtype, options, _TIGHTER_SWEEPS)


def _mean_chain(system: System, times: Times, settings: Settings) -> tuple[Chain, Chain, Code]:
    """The rates integrated roughly over the period, and the same with exit rates up to 1.

    They tell which states lead to which, as the driving repeats for ever.
    """
    generator, dtype, graph = system.generator, settings.rtol.dtype, system.graph
    stops = jnp.sort(jnp.clip(jnp.append(generator.breakpoints, times), times[0], times[-1]))
    samples = 1 if generator._is_stepwise else _SAMPLES
    steps = jnp.repeat(jnp.diff(stops) / samples, samples)
    offsets = np.tile(np.arange(samples) + 0.5, len(stops) - 1).astype(times.dtype)

    def add(total: Array, point: tuple[Array, Array]) -> tuple[Array, None]:
        rates = system.rates(point[0], jnp.int32(0))
        share = jnp.where(point[1] > 0, jnp.where(rates < 0, jnp.nan, rates) * point[1], 0)
        return varying(total + share.astype(dtype)), None

    points = jnp.repeat(stops[:-1], samples) + offsets * steps, steps
    rates, _ = lax.scan(add, varying(jnp.zeros(graph.layout.shape, dtype)), points)
    status = first_failure(
        generator._status(times[0], times[-1]), flag(invalid(rates), Status.INVALID_RATES)
    )
    fastest = graph.layout.exit_rates(rates).max()
    solver = linear_solver(graph, settings.method.linear_solver)
    scaled = rates / jnp.where(fastest > 0, fastest, 1)
    return Chain(rates, solver), Chain(scaled, solver), status


@compiled
def _distributions(
    system: System, times: Times, settings: Settings
) -> tuple[Unknowns, Vector, Code]:
    mean, chain, status = _mean_chain(system, times, settings)
    layout, ones = system.graph.layout, jnp.ones(system.graph.num_states, mean.rates.dtype)
    connected = layout.exit_rates(chain.rates) + layout.product(chain.rates, True)(ones) > 0
    free = connected | ~connected.any()
    guess = jnp.where(free, ones / free.sum(), 0)
    home, returns = chain.home(guess)
    several = flag((free & ~returns).any(), Status.NOT_UNIQUE)
    return Unknowns(free, mean, keeps_sum=True), guess, first_failure(status, several)


@compiled
def _committors(system: Stopped, times: Times, settings: Settings) -> tuple[Unknowns, Vector, Code]:
    mean, chain, status = _mean_chain(system, times, settings)
    ends = jnp.asarray(system.target | system.avoid)[0]
    unknowns = Unknowns(chain.can_reach(ends) & ~ends, mean, keeps_sum=False)
    return unknowns, system.target[0].astype(mean.rates.dtype), status


def _repeating(
    prepare: Any, system: System, times: Times, rtol: Scalar, settings: Settings, status: Code
) -> FixedPoint:
    period = system, times[np.array([0, -1])]
    unknowns, guess, fault = prepare(*lax.stop_gradient(period), settings)
    return fixed_point(period, unknowns, guess, rtol, settings, first_failure(status, fault))


def periodic_state(generator: Generator, times: Times, *options: Any) -> FixedPoint:
    """The periodic distribution at `times[0]`."""
    return _repeating(_distributions, System(generator, True), times, *options)


def periodic_committor(
    generator: Generator, source: Mask, target: Mask, times: Times, *options: Any
) -> FixedPoint:
    """The periodic forward committor at `times[-1]`; 0 in traps that lead to neither set."""
    return _repeating(
        _committors, Stopped(generator, False, target[None], source[None]), times, *options
    )


@solver
def periodic_distribution(
    generator: Generator,
    times: Any,
    **options: Unpack[Options],
) -> Solution:
    """The periodic steady state, if the rates from `times[0]` to `times[-1]` repeat for ever.

    States with no rate in or out get probability 0. Otherwise the solve fails if the chain has
    several closed classes, or relaxes too slowly for the dtype to resolve within one period.

    Args:
        generator: The rates.
        times: (T,) ascending output times that span one period.
        rtol, atol, method, throw: As for `transition_paths`.

    Returns:
        A `Solution` with `values` of shape (T, N), whose first and last rows agree.
    """
    dtype = working_dtype(as_generator(generator))
    times, status = as_horizon(times)
    check_horizon(generator, times, (generator.num_states,), dtype)
    start = periodic_state(generator, times, *period_settings(dtype, options), status)
    settings = settings_for_ratios(dtype, options)
    sweep = run_sweep(
        System(generator, True), start.values[None], times, settings, status=start.status
    )
    values = clip_values(sweep.values[:, 0], 0, 1)
    values = enforce(values, sweep.status, settings.throw, (generator, times))
    return Solution(values, times, sweep.status, total_stats(sweep.stats, start.stats))
