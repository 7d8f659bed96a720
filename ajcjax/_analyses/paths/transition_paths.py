"""Transition path theory for time-dependent rates.

The definitions are those of Helfmann, Ribera Borrell, Schütte and Koltai (2020), in continuous
time.
"""

from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._generators.base import Generator, as_generator, invalid, working_dtype
from ..._problems.distribution import as_distribution
from ..._support.compiling import compiled
from ..._support.inputs import refuse_if_huge
from ..._support.status import Status, enforce, first_failure, flag
from ..._support.tracing import is_traced
from ..._sweep import Options, Settings, Stats, Sweep, check_horizon, run_sweep, solver
from ..committors import stationary
from ..committors.horizon import Absorbed
from ..committors.sets import disjoint_sets
from ..composite import settings_for_ratios, total_stats
from .history import Arrivals, Mask, WithHistory, join_layers, split_layers
from .net_flux import net_flux, steady_net_flux
from .periodic import as_horizon, period_settings, periodic_committor, periodic_state
from .statistics import TransitionPaths, averages, fields_at

Code = Int[Array, ""]
Times = Float[Array, " times"]
Answer = tuple[dict[str, Array], Code, Stats]

_STATE_FIELDS, _EDGE_FIELDS = 8, 3  # arrays for each time, in the result and on the way to it


@compiled
def _stationary(generator: Generator, source: Mask, target: Mask, settings: Settings) -> Answer:
    chain = WithHistory(generator, source, target)
    mass = stationary.solve_stationary(stationary.distribution_problem, chain, settings)
    forward = stationary.solve_stationary(
        stationary.committor_problem, generator, settings, target, source
    )
    layers, zero = split_layers(mass.values[None], 2), jnp.zeros((), mass.values.dtype)
    fields = fields_at(generator, source, target, zero, zero[None], layers, forward.values[None])
    fields = {name: rows[0] for name, rows in fields.items()}
    steady = fields["density"], fields["flux"]
    fields["net_flux"] = steady_net_flux(generator, source, target, *steady, settings)
    fields |= averages(fields["arrival_rate"], fields["reactive_density"].sum())
    status = first_failure(mass.status, forward.status)
    return fields, status, total_stats(mass.stats, forward.stats)


@compiled
def _combine(
    system: Arrivals, times: Times, settings: Settings, mass: Sweep, forward: Sweep
) -> Answer:
    chain, layers = system.generator, split_layers(mass.values[:, 0], 3)
    source, target = chain.source, chain.target
    committors = jnp.where(target[None], 1, jnp.where(source[None], 0, forward.values[:, 0]))
    assert mass.integrals is not None and settings.atol is not None and chain.origin is not None
    fields = fields_at(chain.inner, source, target, settings.atol, times, layers, committors)
    fields["net_flux"] = net_flux(chain.inner._graph, fields["flux"], settings.rtol)
    count, ages = mass.integrals[-1]
    span, clock = (times[-1] - since for since in (times[0], chain.origin))
    # Under periodic driving, some transitions are still under way when the period ends.
    duration = system.unit * ages + clock * jnp.sum(layers[2, -1] * committors[-1])
    fields |= averages(*((total / span).astype(count.dtype) for total in (count, duration)))
    # The sweeps read the rates between the output times only.
    faulty = flag(invalid(fields["flux"]), Status.INVALID_RATES)
    status = first_failure(mass.status, forward.status, faulty)
    return fields, status, total_stats(mass.stats, forward.stats)


def _over_horizon(
    generator: Generator,
    source: Mask,
    target: Mask,
    times: Times,
    settings: Settings,
    layers: Float[Array, "2 states"],
    terminal: Float[Array, " states"],
    status: Code,
) -> Answer:
    """From the first two layers at `times[0]` and the forward committor at `times[-1]`."""
    # Any origin before the horizon gives the same answer, so it has no gradient.
    start, span = lax.stop_gradient((times[0], times[-1] - times[0]))
    system = Arrivals(WithHistory(generator, source, target, start - span), True, span)
    initial = join_layers(*layers, 0 * layers[0])[None]
    mass = run_sweep(system, initial, times, settings, status=status)
    absorbed = Absorbed(generator, False, target[None], source[None])
    forward = run_sweep(absorbed, terminal[None], times, settings, status=status)
    return _combine(system, times, settings, mass, forward)


def _periodic(
    generator: Generator, source: Mask, target: Mask, times: Times, status: Code, options: Options
) -> Answer:
    dtype = working_dtype(generator)
    rtol, inner = period_settings(dtype, options)
    mass = periodic_state(WithHistory(generator, source, target), times, rtol, inner, status)
    forward = periodic_committor(generator, source, target, times, rtol, inner, mass.status)
    ends = split_layers(mass.values, 2), forward.values
    settings = settings_for_ratios(dtype, options)
    fields, status, stats = _over_horizon(
        generator, source, target, times, settings, *ends, forward.status
    )
    return fields, status, total_stats(stats, mass.stats, forward.stats)


def _check_case(generator: Generator, times: Any, initial: Any, periodic: bool) -> None:
    if times is None and (periodic or not generator._is_constant):
        raise ValueError(
            "Without `times` the problem is stationary, which needs constant rates. Pass `times` "
            "with `initial` for a finite horizon, or times=[0, period] with periodic=True."
        )
    if (initial is None) != (times is None or periodic):
        raise ValueError(
            "A finite horizon needs both `times` and `initial`, the distribution at times[0]. "
            "Periodic and stationary problems have their own distribution and take no `initial`."
        )


def _as_ends(generator: Generator, source: Any, target: Any) -> tuple[Mask, Mask, Code]:
    sources, targets, status = disjoint_sets(generator.num_states, source=source, target=target)
    for name, mask in (("source", sources), ("target", targets)):
        if not is_traced(mask) and not mask.any():
            raise ValueError(f"`{name}` is empty. Mark at least one state in it.")
    return jnp.asarray(sources[0]), jnp.asarray(targets[0]), status


@solver
def transition_paths(
    generator: Generator,
    source: Any,
    target: Any,
    times: Any = None,
    *,
    initial: Any = None,
    periodic: bool = False,
    **options: Unpack[Options],
) -> TransitionPaths:
    """The statistics of the paths that lead from `source` to `target` without returning.

    There are three cases:

    - `times` and `initial`: transitions that begin and end within the horizon.
    - `times` and `periodic=True`: the rates from `times[0]` to `times[-1]` repeat for ever.
    - neither: the steady state of constant rates.

    Args:
        generator: The rates.
        source, target: Disjoint (N,) boolean masks.
        times: (T,) ascending output times. `[0, T]` gives an accurate `rate` and
            `mean_transition_time` too.
        initial: (N,) distribution at `times[0]`.
        periodic: Whether `times` spans one period of the driving.
        rtol, method, throw: As for `propagate`.
        atol: By default `1e-9 * rtol`, so that rare transitions have relative accuracy.
    """
    _check_case(as_generator(generator), times, initial, periodic)
    dtype = working_dtype(generator, initial)
    source, target, status = _as_ends(generator, source, target)
    settings = settings_for_ratios(dtype, options)
    if times is None:
        fields, outcome, stats = _stationary(generator, source, target, settings)
    else:
        times, fault = as_horizon(times)
        status = first_failure(status, fault)
        _check_size(generator, times, dtype)
        if periodic:
            fields, outcome, stats = _periodic(generator, source, target, times, status, options)
        else:
            mass, fault = as_distribution(initial, generator.num_states, dtype)
            layers = jnp.stack([jnp.where(source, 0, mass), jnp.where(source, mass, 0)])
            ends = layers, target.astype(dtype), first_failure(status, fault)
            fields, outcome, stats = _over_horizon(
                generator, source, target, times, settings, *ends
            )
    status = first_failure(status, outcome)
    fields = enforce(fields, status, settings.throw, (generator, initial, times))
    return TransitionPaths(**fields, times=times, status=status, stats=stats)


def _check_size(generator: Generator, times: Times, dtype: np.dtype) -> None:
    check_horizon(generator, times, (generator.num_states,), dtype)
    entries = _STATE_FIELDS * generator.num_states + _EDGE_FIELDS * len(generator.sources)
    refuse_if_huge(
        f"Committors and fluxes at {len(times):,} times",
        len(times) * entries * dtype.itemsize,
        "Ask for fewer output times.",
    )
