"""Work, heat and entropy production of a driven landscape.

For a level `L`, which is `V` for the energy and `beta V` for the entropy, the change of `p . L`
is the work `p . dL` plus the heat `L . dp`. The work is the integral of the power, plus the jumps
of the protocol at the stops. That is well conditioned, whereas the heat as a sum over the fluxes
cancels on stiff chains. But the power is blind to a jump that no breakpoint announces. So the same
sweep also integrates the fluxes, and an audit that tells whether there was such a jump.
"""

from typing import Any, NamedTuple, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..._cell.cell import Vectors
from ..._generators.base import Generator, working_dtype
from ..._generators.sqra import GraphSqra
from ..._generators.thermal import Thermal
from ..._problems.bounds import clip_values
from ..._problems.distribution import as_distribution
from ..._problems.early_outputs import early_stops
from ..._problems.solution import Result
from ..._support.compiling import compiled
from ..._support.inputs import as_output_times, times_status
from ..._support.status import Status, enforce, first_failure, flag
from ..._sweep import (
    Adaptive,
    Options,
    Settings,
    Stats,
    System,
    check_horizon,
    make_settings,
    run_sweep,
    solver,
)
from ..._sweep.system import Interval, Time
from ..._sweep.timeline import Timeline, make_timeline
from ..composite import total_stats
from .affinity import Affinity, affinity
from .energies import Energies, Levels, as_thermal, common_part, force_work, is_shut_in
from .entropy import entropy, produce

# By default atol is this share of rtol, which holds the audit to rtol however often it is near 0.
_AUDIT_SHARE = 1e-3
_LEAST_RTOL = 10  # in units of eps
_SLACK = 10  # times rtol: a larger miss is a hidden jump, and larger rounding a failure
_WORK_ARRAYS = 9  # of the size of the result


class _Audit(eqx.Module):
    """The slopes and announced jumps of `weight(t) (L(t) - L(start))` must add up to its change.

    The weight keeps a hidden jump up and a later one down from cancelling.
    """

    start: Time
    span: Time
    first: Levels
    scale: Levels

    def weight(self, t: Array) -> Array:
        return jnp.exp((t - self.start) / self.span).astype(self.first.dtype)

    def slope(self, t: Time, levels: Levels, slopes: Levels) -> Levels:
        change = (levels - self.first) / self.span.astype(levels.dtype)
        return self.weight(t) * (slopes + change) / self.scale

    def misses(self, stops: Array, levels: Array, jumps: Array, integrals: Array) -> Array:
        """For each stop, level and state, what is unaccounted for, relative to `scale`."""
        weights = self.weight(stops)[:, None, None]
        announced = _accumulate(weights[:-1] * jumps[0] + weights[1:] * jumps[1])
        return (weights * (levels - self.first[None]) - announced) / self.scale[None] - integrals


class _Integrals(NamedTuple):
    work: Float[Array, "... 2"]
    heat: Float[Array, "... 2"]
    traffic: Float[Array, "... 2"]  # the heat without its cancellations
    excess: Float[Array, "... 2"]  # see `Affinity`
    audit: Float[Array, "... 2 states"]

    def pack(self) -> Array:
        columns = self.work, self.heat, self.traffic, self.excess
        return jnp.concatenate([jnp.stack(columns, axis=1), _AUDIT_SHARE * self.audit], axis=1)

    @staticmethod
    def unpack(rows: Array) -> "_Integrals":
        return _Integrals._make([*(rows[..., k] for k in range(4)), rows[..., 4:] / _AUDIT_SHARE])


class _Driven(System):
    unit: Float[Array, ""]
    origin: Float[Array, ""]
    audit: _Audit
    affinity: Affinity | None

    def controlled(self, errors: Array) -> Array:
        """The rounding noise of the fluxes must not shorten the cells."""
        nothing = jnp.zeros(2, errors.dtype)
        return _Integrals.unpack(errors)._replace(heat=nothing, traffic=nothing).pack()

    def integrand(self, t: Time, interval: Interval, values: Vectors) -> Array:
        assert isinstance(self.generator, Thermal)
        levels, slopes = Energies(self.generator, self.unit, self.origin).levels_and_slopes(t)
        drift = self.graph.layout.drift(self.rates(t, interval).astype(values.dtype)[None], levels)
        excess = jnp.zeros(2, values.dtype)
        if self.affinity is not None:
            flux = values[:, self.graph.sources] * self.generator._edge_rates(t)[None]
            excess = (flux.astype(values.dtype) * self.affinity.excess).sum(axis=1)
        return _Integrals(
            work=(values * slopes).sum(axis=1),
            heat=(values * drift).sum(axis=1),
            traffic=lax.stop_gradient(values * jnp.abs(drift)).sum(axis=1),
            excess=excess,
            audit=lax.stop_gradient(self.audit.slope(t, levels, slopes)),
        ).pack()


def _accumulate(steps: Array) -> Array:
    return jnp.concatenate([jnp.zeros((1, *steps.shape[1:]), steps.dtype), steps.cumsum(axis=0)])


def _protocol_jumps(protocol: Energies, timeline: Timeline, levels: Array) -> Array:
    """The jumps of the levels into each segment and out of it: (2, segments, 2, N)."""

    def limits(segment: Array) -> Array:
        return jax.vmap(lambda side: protocol.limit(timeline, segment, side))(jnp.arange(2))

    if timeline.num_segments == 0:
        return jnp.stack([levels[1:]] * 2)
    ends = jax.vmap(limits)(jnp.arange(timeline.num_segments))
    return jnp.stack([ends[:, 0] - levels[:-1], levels[1:] - ends[:, 1]])


def _make_audit(stops: Array, levels: Array, rtol: Array) -> _Audit:
    span = stops[-1] - stops[0]
    rounding = jnp.finfo(levels.dtype).eps * len(stops) ** 0.5 * jnp.abs(levels).max(axis=0)
    scale = 1 + jnp.ptp(levels, axis=0) + rounding / rtol
    return lax.stop_gradient(_Audit(stops[0], jnp.where(span > 0, span, 1), levels[0], scale))


def _first_positive(betas: Float[Array, " stops"]) -> Float[Array, ""]:
    """Spins and networks may start at beta = 0, or stay there."""
    first = betas[jnp.argmax(betas > 0)]
    return jnp.where(first > 0, first, 1)


class Thermodynamics(Result):
    """Means over all paths, each of shape (T,). `energy - energy[0] = work + heat`.

    Attributes:
        work: Done on the system since `times[0]`, by changing the potential and by a `force`.
        heat: Taken up by the system since `times[0]`, through its jumps.
        energy: The mean of the potential.
        entropy_production: Of system and surroundings since `times[0]`, in units of k_B. It is
            infinite once an edge without a reverse has carried mass.
        distribution: (T, N), as from `propagate`.
    """

    work: Float[Array, " times"]
    heat: Float[Array, " times"]
    energy: Float[Array, " times"]
    entropy_production: Float[Array, " times"]
    distribution: Float[Array, "times states"]
    times: Float[Array, " times"]
    status: Int[Array, ""]
    stats: Stats


def _production(
    mass: Float[Array, "stops states"], heat: Array, excess: Array, log_volumes: Array | None
) -> Float[Array, " stops"]:
    """Of entropy, from the heat in units of kT."""
    production = entropy(mass) - heat + excess[:, 0]
    if log_volumes is not None:
        production += (mass * log_volumes[None].astype(mass.dtype)).sum(axis=1)
    return jnp.where(excess[:, 1] > 0, jnp.inf, production - production[0])


@compiled
def _balance(
    generator: Thermal,
    initial: Array,
    times: Array,
    settings: Settings,
    early: Array,
    status: Array,
) -> Thermodynamics:
    dtype, eps = initial.dtype, jnp.finfo(initial.dtype).eps
    rtol = jnp.maximum(settings.rtol, _LEAST_RTOL * eps)
    # Every stop is an output of the sweep, as a jump of the protocol needs the distribution there.
    timeline = make_timeline(times, generator.breakpoints[: None if len(times) > 1 else 0], True)
    stops, rows = timeline.stops, jnp.argsort(timeline.outputs)[: len(times)]
    betas = jax.vmap(generator.beta)(stops)
    unit = lax.stop_gradient(_first_positive(betas)).astype(dtype)
    origin = lax.stop_gradient(common_part(generator._energy(times[0]))).astype(dtype)
    protocol = Energies(generator, unit, origin)
    levels = jax.vmap(protocol.levels)(stops)
    jumps, audit = _protocol_jumps(protocol, timeline, levels), _make_audit(stops, levels, rtol)
    weights = affinity(generator, dtype) if isinstance(generator, GraphSqra) else None
    log_volumes = generator._log_volumes if weights is None else weights.log_volumes
    status = first_failure(
        status,
        times_status(times),
        generator._status(times[0], times[-1]),
        flag(generator._is_invalid(betas), Status.INVALID_BETA),
    )
    system = _Driven(generator, True, unit, origin, audit, weights)
    sweep = run_sweep(system, initial[None], stops, settings, early, status)
    assert sweep.integrals is not None
    mass, integrals = sweep.values, _Integrals.unpack(sweep.integrals)

    means = (mass * levels).sum(axis=2)
    change = means - means[:1]
    work = integrals.work + _accumulate((mass[:-1] * jumps[0] + mass[1:] * jumps[1]).sum(axis=2))
    misses = jnp.abs(audit.misses(stops, levels, jumps, integrals.audit))
    hidden = (misses > _SLACK * rtol).any(axis=(0, 2))
    work = jnp.where(hidden[None], change - integrals.heat, work)
    heat = change - work
    noisy = eps * integrals.traffic[-1] > _SLACK * rtol * (1 + jnp.abs(heat).max(axis=0))

    production = _production(mass[:, 0], heat[:, 1], integrals.excess, log_volumes)
    status = first_failure(
        sweep.status,
        flag(is_shut_in(generator, times, mass[rows, 0], rtol), Status.INVALID_VALUES),
        flag((hidden & noisy).any() & isinstance(settings.method, Adaptive), Status.PRECISION_LOST),
    )
    work, heat, energy = (array[rows, 0] / unit for array in (work, heat, means))
    energy += origin + generator.energy_origin.astype(dtype)
    produced, distribution = (clip_values(x, 0, jnp.inf) for x in (production[rows], mass[rows, 0]))
    stats = sweep.stats
    if force_work(generator, times[0]) is not None:  # its work takes net fluxes
        total, driven = produce(generator, initial, times, settings, early, status, unit)
        work, heat, produced = work + driven / unit, heat - driven / unit, total.values
        status, stats = total.status, total_stats(stats, total.stats)
    return Thermodynamics(work, heat, energy, produced, distribution, times, status, stats)


@solver
def thermodynamics(
    generator: Generator,
    initial: Any,
    times: Any,
    **options: Unpack[Options],
) -> Thermodynamics:
    """Mean work `p·dV`, heat `V·dp` and entropy production `dS - beta dheat` of a landscape.

    Jumps of the potential count as work. The potential's own value at exactly `times[k]` decides
    whether a jump at that time is included in row k. So its values at `times[0]` and `times[-1]`
    are the states before and after the process, and a protocol may jump at both ends.

    Args:
        generator: From `sqra`, `sqra_graph` or a landscape's `.generator`. List the jumps of the
            potential and of beta in its `breakpoints`; a stiff chain may otherwise fail for lack
            of precision.
        initial: (N,) distribution at `times[0]`, with no mass where the potential is infinite.
        times: (T,) ascending output times.
        rtol, atol, method, throw: As for `propagate`.
    """
    generator = as_thermal(generator)
    size, times = generator.num_states, as_output_times(times, forward=True)
    dtype = working_dtype(generator, initial)
    initial, status = as_distribution(initial, size, dtype)
    settings = make_settings(dtype, **options)
    check_horizon(generator, times, (_WORK_ARRAYS, size), dtype)
    result = _balance(
        generator, initial, times, settings, early_stops(times, True, settings), status
    )
    result = enforce(result, result.status, settings.throw, (generator, initial, times))
    return eqx.tree_at(lambda r: r.times, result, times)
