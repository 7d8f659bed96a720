"""The entropy production of any generator.

It is the change of the system's entropy, plus `log(Q_ij / Q_ji)` for each net jump. That is smooth
even where states are empty, but near equilibrium its two parts cancel. There the sum of
`net flux * log(flux / flux back)` takes over, whose terms are all positive.
"""

from typing import Any, NamedTuple, Unpack

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..._cell.cell import Vectors
from ..._generators.base import Generator, as_generator, working_dtype
from ..._problems.bounds import clip_values
from ..._problems.distribution import as_distribution
from ..._problems.early_outputs import early_stops
from ..._problems.solution import Solution
from ..._support.compiling import compiled
from ..._support.inputs import as_output_times
from ..._support.status import Status, enforce, first_failure, flag
from ..._sweep import Options, Settings, check_horizon, make_settings, run_sweep, solver
from ..._sweep.system import Interval, Time
from .currents import SLACK, Bath, Current, WithCurrents, baths_of
from .energies import force_work
from .path_costs import controlled_size


def entropy(mass: Float[Array, "times states"]) -> Float[Array, " times"]:
    """An empty state has derivative 0 here, in place of an infinite one."""
    held = mass > jnp.finfo(mass.dtype).tiny
    return -(mass * jnp.log(jnp.where(held, mass, 1))).sum(axis=1)


class _Sums(NamedTuple):
    released: Array  # the entropy passed to the surroundings
    work: Array  # of a driving force, times beta at the start
    size: Array  # what the errors of these two are held against
    near: Array  # the production on edges that are nearly in balance
    far: Array  # about that on the others
    one_way: Array  # jumps that have no way back
    noise: Array  # in `released`
    work_noise: Array


class _Producing(WithCurrents):
    unit: Float[Array, ""]  # of beta

    @property
    def baths(self) -> list[Bath]:
        return baths_of(self.generator)

    def _sums(self, bath: Bath, t: Time, mass: Array, current: Current) -> tuple[Array, Array]:
        """`_Sums`, and the fluxes."""
        layout, dtype = bath.layout, mass.dtype
        flows, cycles, floor = (part[0] for part in current)
        rates = bath.generator._slot_rates(t).astype(dtype)
        reverse, there = layout.reversed(rates), layout.at_sources(mass) * rates
        both, logs = (rates > 0) & (reverse > 0), bath.log_weights(t, dtype)
        ratios = jnp.log(jnp.where(both, rates, 1)) - jnp.log(jnp.where(both, reverse, 1))
        if logs is not None:  # a rate may have underflowed
            ratios = jnp.where(both, ratios, layout.differences(logs))
        net, back = flows - layout.reversed(flows), layout.reversed(there)
        is_near = abs(net) < jnp.minimum(there, back) / 2
        back = jnp.where(is_near, back, 1)
        scale = lax.stop_gradient(1 / back)  # or the derivative would square a tiny flux
        excess = (scale * jnp.where(is_near, net, 0)) / (scale * back)
        work = force_work(self.generator, t)
        work = 0 * rates if work is None else self.unit * work.astype(dtype)

        def noise(gains: Array) -> Array:
            return lax.stop_gradient(abs((cycles * gains).sum()) + (floor * abs(gains)).max())

        gains = flows[None] * jnp.stack([ratios, work])
        sums = _Sums(
            released=gains[0].sum(),
            work=gains[1].sum(),
            size=controlled_size(gains.sum(), abs(gains).sum()),
            near=(flows * jnp.log1p(excess)).sum(),
            far=lax.stop_gradient(jnp.where(is_near, 0, abs(flows) * (1 + abs(ratios))).sum()),
            one_way=lax.stop_gradient(jnp.where(both | (logs is not None), 0, abs(there)).sum()),
            noise=noise(ratios),
            work_noise=noise(work),
        )
        return jnp.stack(sums), there.ravel()

    def integrand(self, t: Time, interval: Interval, values: Vectors) -> Array:
        """The fluxes are there for step control, which must resolve each edge's rate."""
        mass, currents = self.unpack(values)
        pairs = zip(self.baths, currents, strict=True)
        sums, fluxes = zip(*(self._sums(bath, t, mass[0], c) for bath, c in pairs), strict=True)
        return jnp.concatenate([sum(sums), *fluxes])

    def controlled(self, errors: Array) -> Array:
        nothing = _Sums._make(jnp.zeros(len(_Sums._fields), errors.dtype))
        held = nothing._replace(size=abs(errors[:2]).sum())
        return errors.at[: len(held)].set(jnp.stack(held))


@compiled
def produce(
    generator: Generator,
    initial: Array,
    times: Array,
    settings: Settings,
    stops: Array,
    status: Int[Array, ""],
    unit: Array,
) -> tuple[Solution, Float[Array, " times"]]:
    """The entropy production, and the work of a driving force times `unit`."""
    system, rtol = _Producing(generator, True, unit), settings.rtol
    sweep = run_sweep(system, initial[None], times, settings, stops, status)
    assert sweep.integrals is not None
    sums, own = _Sums._make(sweep.integrals.T[: len(_Sums._fields)]), entropy(sweep.values[:, 0])
    total = jnp.where(sums.far < rtol * sums.near, sums.near, own - own[0] + sums.released)
    total = jnp.where(sums.one_way > 0, jnp.inf, clip_values(total, 0, jnp.inf))
    noisy = sums.noise > SLACK * rtol * (1 + total)
    noisy |= sums.work_noise > SLACK * rtol * (1 + abs(sums.work))
    status = first_failure(sweep.status, flag(noisy.any(), Status.COSTS_CANCEL))
    return Solution(total, times, status, sweep.stats), sums.work


@solver
def entropy_production(
    generator: Generator,
    initial: Any,
    times: Any,
    **options: Unpack[Options],
) -> Solution:
    """`values[k]`: the entropy that system and surroundings gain up to `times[k]`, in units of k_B.

        integral of sum over i < j of (p_i Q_ij - p_j Q_ji) log(p_i Q_ij / (p_j Q_ji)) dt

    Each term of a sum of generators is a bath of its own, and is counted apart. The result is
    infinite once an edge has carried mass that has no reverse in its bath.

    Args:
        generator: Any rates.
        initial: (N,) distribution at `times[0]`.
        times: (T,) ascending output times.
        rtol, atol, method, throw: As for `propagate`.
    """
    size, times = as_generator(generator).num_states, as_output_times(times, forward=True)
    dtype = working_dtype(generator, initial)
    initial, status = as_distribution(initial, size, dtype)
    settings = make_settings(dtype, **options)
    check_horizon(generator, times, (size + len(generator.sources),), dtype)
    stops, unit = early_stops(times, True, settings), jnp.zeros((), dtype)
    result = produce(generator, initial, times, settings, stops, status, unit)[0]
    values = enforce(result.values, result.status, settings.throw, (generator, initial, times))
    return Solution(values, times, result.status, result.stats)
