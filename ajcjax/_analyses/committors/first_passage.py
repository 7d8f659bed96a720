"""The distribution of the time at which a path first reaches a set."""

from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._cell.cell import Vectors
from ..._generators.base import Generator, as_generator, invalid, working_dtype
from ..._problems.bounds import clip_values
from ..._problems.distribution import as_distribution
from ..._problems.early_outputs import early_stops
from ..._problems.solution import Result
from ..._support.compiling import compiled
from ..._support.inputs import as_output_times
from ..._support.status import Status, enforce, first_failure, flag
from ..._sweep import Options, Settings, Stats, check_horizon, run_sweep, solver
from ..._sweep.system import Interval, Time
from ..._sweep.timeline import Timeline
from ..composite import settings_for_ratios
from .horizon import Stopped
from .sets import Sets, as_sets, during


class _Collected(Stopped):
    """A target that moves would set its mass free. So at each stop that goes into the integral."""

    def integrand(self, t: Time, interval: Interval, values: Vectors) -> Array:
        return jnp.zeros((), values.dtype)

    def cross(self, timeline: Timeline, segment: Array, values: Vectors) -> tuple[Vectors, Array]:
        caught = during(self.target, timeline.intervals[jnp.maximum(segment - 1, 0)])[None]
        return jnp.where(caught, 0, values), jnp.where(caught, values, 0).sum()


class FirstPassage(Result):
    """Each of shape (T,).

    Attributes:
        values: The chance of having reached the target by `times[k]`.
        density: The rate at which that grows at `times[k]`. A start within the target, or a
            target that opens on a path, makes `values` jump, and is not part of it.
        survival: `1 - values`, with its digits where it is small.
    """

    values: Float[Array, " times"]
    density: Float[Array, " times"]
    survival: Float[Array, " times"]
    times: Float[Array, " times"]
    status: Int[Array, ""]
    stats: Stats


@compiled
def _arrive(
    generator: Generator,
    target: Sets,
    initial: Array,
    times: Array,
    settings: Settings,
    stops: Array,
    status: Int[Array, ""],
) -> tuple[tuple[Array, ...], Int[Array, ""], Stats]:
    kind = Stopped if len(target) == 1 else _Collected
    system = kind(generator, True, target, jnp.zeros_like(target[:1]))
    sweep = run_sweep(system, initial[None], times, settings, stops, status)
    rows, mass = jnp.arange(len(times)), clip_values(sweep.values[:, 0], 0, 1)
    now = during(target, rows)
    caught = now | during(target, jnp.maximum(rows - 1, 0))
    free, values = jnp.where(caught, 0, mass), jnp.where(caught, mass, 0).sum(axis=1)
    values += 0 if sweep.integrals is None else sweep.integrals

    def inflow(t: Time, free: Array, target: Array) -> tuple[Array, Array]:
        rates = generator._slot_rates(t).astype(free.dtype)
        entering = generator._graph.layout.product(rates, False)(target.astype(free.dtype))
        return (free * entering).sum(), invalid(rates)

    density, broken = jax.vmap(inflow)(times, free, now)
    status = first_failure(sweep.status, flag(broken.any(), Status.INVALID_RATES))
    values, survival = (clip_values(x, 0, 1) for x in (values, free.sum(axis=1)))
    return (values, density, survival), status, sweep.stats


@solver
def first_passage(
    generator: Generator,
    initial: Any,
    target: Any,
    times: Any,
    **options: Unpack[Options],
) -> FirstPassage:
    """`values[k] = P(X has been in target by times[k])`, and the density of that time.

    Args:
        generator: The rates.
        initial: (N,) distribution at `times[0]`.
        target: A boolean mask, fixed or moving, as for `committor`.
        times: (T,) ascending output times.
        rtol, atol, method, throw: As for `propagate`, but by default `atol` is `1e-9 rtol`, as
            the density may be a small chance times a fast rate.
    """
    size, times = as_generator(generator).num_states, as_output_times(times, forward=True)
    dtype = working_dtype(generator, initial)
    initial, status = as_distribution(initial, size, dtype)
    target, settings = (
        as_sets(target, "target", size, len(times)),
        settings_for_ratios(dtype, options),
    )
    check_horizon(generator, times, (size,), dtype)
    stops = early_stops(times, True, settings)
    results, status, stats = _arrive(generator, target, initial, times, settings, stops, status)
    values, density, survival = enforce(
        results, status, settings.throw, (generator, initial, times)
    )
    return FirstPassage(values, density, survival, times, status, stats)
