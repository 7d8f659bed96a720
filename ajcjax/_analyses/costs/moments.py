"""The mean and the variance of a path's cost `A`, without forming its second moment.

With `b` the expected cost per unit time in each state, the sweep carries the distribution `p` and
the covariance `m_i = E[(A - E A) 1(X = i)]`:

    dm/dt = m Q + p (b - p.b) + the net inflow of (flux * jump cost)
    d Var / dt = 2 m.(b - p.b) + sum of flux * jump cost^2

Each cell solves for `p` and then, with the same factors, for `m`. All terms are centred, so the
mean never enters the variance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..._cell.cell import Vectors
from ..._generators.base import Generator
from ..._graph.layout import add_up
from ..._linear import Outcome, RightSide
from ..._problems.bounds import clip_values
from ..._support.compiling import compiled
from ..._support.status import Status, first_failure, flag
from ..._sweep import Settings, Stats, System, run_sweep
from ..._sweep.system import Interval, SolvedCell, Time
from ..._sweep.timeline import Timeline
from .energies import is_shut_in
from .path_costs import PathCost, PerState, Work, controlled_size
from .running import SAMPLES, jump_rates

_JUMP_UNIT = 10  # times the largest jump cost; `m` may stay far below that, and then is all noise
_EARLIEST = 1e-6  # of the horizon: outputs before it do not make the unit smaller
_PARTS = 12  # of the horizon, each of which is sampled for the unit
_MAGNIFIED = 1e6  # so that `atol`, which suits `m`, does not hide a small variance
_AUDIT_SHARE = 1e-3  # by default atol is this share of rtol, which holds the audit to rtol
_SLACK = 10  # times rtol


class _Integrals(NamedTuple):
    mean: Array
    variance: Array
    mean_size: Array
    variance_size: Array
    traffic: Array  # the variance that jumps would add, if none cancelled


_SCALARS = len(_Integrals._fields)


def _centred(mass: Array, values: Array) -> Array:
    """Counted from the likeliest state's value first, so that a common part drops out exactly."""
    values = values - jnp.take_along_axis(values, jnp.argmax(mass, -1, keepdims=True), -1)
    return values - (mass * values).sum(-1, keepdims=True) / mass.sum(-1, keepdims=True)


def _integrals(values: Vectors, costs: PerState, traffic: Array) -> Array:
    """For costs that are charged by state."""
    (mass, covariance), excess = values, _centred(values[0], costs)
    terms = mass * costs, 2 * covariance * excess
    mean, variance = terms[0].sum(), terms[1].sum() + traffic
    sizes = (
        controlled_size(mean, abs(terms[0]).sum()),
        controlled_size(variance, abs(terms[1]).sum() + abs(traffic)),
    )
    return jnp.stack([mean, variance, *(_MAGNIFIED * size for size in sizes), traffic])


def _charged_at_once(values: Vectors, costs: PerState) -> tuple[Vectors, Array]:
    excess = _centred(values[0], costs)
    gained = _integrals(values, costs, (values[0] * excess**2).sum()).at[-1].set(0)
    return values.at[1].add(values[0] * excess), gained


class _Moments(System):
    cost: PathCost
    unit: Float[Array, ""]  # of the cost

    def _charges(self, t: Time) -> tuple[PerState, Array | None, Array | None]:
        """`b`; and for each edge the rate times the cost, and times its square."""
        generator, dtype = self.generator, self.unit.dtype
        state, jump = jax.tree.map(
            lambda x: x.astype(dtype) / self.unit, self.cost.at(generator, t)
        )
        if jump is None:
            return state, None, None
        charges = jump_rates(generator, t).astype(dtype) * jump
        return state + add_up(charges, generator.sources, len(state)), charges, charges * jump

    def follow(self, cell: SolvedCell, start: Vectors) -> Outcome:
        mass, (costs, charges, _) = cell.values[:, 0], cell.read(self._charges)
        source = mass * _centred(mass, costs)
        if charges is not None:
            flows, size = mass[:, self.graph.sources] * charges, self.graph.num_states
            inflow = add_up(flows, self.graph.targets, size)
            source += inflow - add_up(flows, self.graph.sources, size)
        outcome = cell.solve(RightSide(start, cell.length * source[:, None]))
        # Nothing damps the rounding in the sum of `m`, which would grow with the cell's length.
        surplus = (outcome.values - start[None]).sum(axis=2, keepdims=True)
        return outcome._replace(values=outcome.values - surplus * cell.values)

    def integrand(self, t: Time, interval: Interval, values: Vectors) -> Array:
        costs, _, squares = self._charges(t)
        traffic = (
            0 * self.unit if squares is None else (values[0, self.graph.sources] * squares).sum()
        )
        return _integrals(values, costs, traffic)

    def controlled(self, errors: Array) -> Array:
        """Mean and variance are held against their sizes."""
        nothing = jnp.zeros(_SCALARS, errors.dtype)
        return errors.at[:_SCALARS].set(nothing.at[2:4].set(_MAGNIFIED * errors[:2]))


class _WorkMoments(_Moments):
    """The power is blind to a jump that no breakpoint announces. So it also integrates, for each
    state, `weight(t) dV + (V - first) d weight`, which must come to `weight (V - first)`."""

    cost: Work
    horizon: Float[Array, " 2"]
    scale: PerState

    @property
    def stops_at_outputs(self) -> bool:
        return True

    def _weight(self, t: Time) -> Array:
        """It keeps a hidden jump up and a later one down from cancelling."""
        start, end = self.horizon
        weight = jnp.exp((t - start) / jnp.where(end > start, end - start, 1))
        return _AUDIT_SHARE * weight.astype(self.scale.dtype) / self.scale

    def audited(self, t: Time) -> PerState:
        levels = lax.stop_gradient(self.cost.energies(self.generator)).levels
        return self._weight(t) * (levels(t) - levels(self.horizon[0]))[0]

    def integrand(self, t: Time, interval: Interval, values: Vectors) -> Array:
        slopes = jax.jvp(self.audited, (lax.stop_gradient(t),), (jnp.ones_like(t),))[1]
        audit = lax.stop_gradient(jnp.where(jnp.isfinite(slopes), slopes, 0))
        return jnp.concatenate([super().integrand(t, interval, values), audit])

    def charged(self, t: Time, values: Vectors, jumps: PerState) -> tuple[Vectors, Array]:
        values, gained = _charged_at_once(values, jumps / self.unit)
        return values, jnp.concatenate([gained, lax.stop_gradient(self._weight(t) * jumps)])

    def cross(self, timeline: Timeline, segment: Array, values: Vectors) -> tuple[Vectors, Array]:
        jumps = self.cost.jump_into(self.generator, timeline, segment)
        return self.charged(timeline.stops[segment], values, jumps)


def _system(
    generator: Generator, cost: PathCost, times: Array, stops: Array, rtol: Array
) -> _Moments:
    """With a unit in which `m` is of order 1 by the first output, unless the chain is fast."""
    fixed, fixed_cost, times, stops = lax.stop_gradient((generator, cost, times, stops))
    span, dtype = times[-1] - times[0], rtol.dtype
    first = jnp.maximum(jnp.where(times > times[0], times - times[0], span).min(), _EARLIEST * span)
    edges = jnp.concatenate(
        [jnp.linspace(times[0], times[-1], _PARTS + 1), stops, fixed.breakpoints]
    )
    edges = jnp.sort(jnp.clip(edges, times[0], times[-1]))
    samples = edges[:-1, None] + jnp.diff(edges)[:, None] * SAMPLES.astype(times.dtype)

    def size_at(t: Time) -> Array:
        state, jump = fixed_cost.at(fixed, t)
        size = first * jnp.ptp(state) + (
            0 if jump is None else _JUMP_UNIT * abs(jump).max(initial=0)
        )
        return jnp.nan_to_num(size.astype(dtype), posinf=0)

    unit = lax.map(size_at, samples.ravel()).max()
    if not isinstance(cost, Work):
        return _Moments(generator, True, cost, _power_of_two(unit))
    energies = lax.stop_gradient(cost.energies(generator))
    levels = jax.vmap(energies.levels)(jnp.append(times, samples[:, 2]))[:, 0]
    changes = jnp.ptp(levels, axis=0)  # they may be all jumps
    unit = _power_of_two(jnp.maximum(unit, (first / span).astype(dtype) * changes.max()))
    rounding = jnp.finfo(dtype).eps * len(levels) ** 0.5 * abs(levels).max(axis=0)
    scale = changes + unit + rounding / rtol
    return _WorkMoments(generator, True, cost, unit, jnp.stack([times[0], times[-1]]), scale)


def _power_of_two(size: Array) -> Array:
    """By which costs divide without rounding."""
    size = jnp.where((size > 0) & (size < jnp.inf), size, 1)
    return jnp.ldexp(jnp.ones_like(size), jnp.frexp(size)[1] - 1)


@compiled
def moments(
    generator: Generator,
    cost: PathCost,
    initial: Array,
    times: Array,
    settings: Settings,
    stops: Array,
    status: Int[Array, ""],
) -> tuple[Array, Array, Int[Array, ""], Stats]:
    """The mean and the variance."""
    eps = jnp.finfo(initial.dtype).eps
    rtol = jnp.maximum(settings.rtol, _SLACK * eps)
    system = _system(generator, cost, times, stops, rtol)
    start = jnp.stack([initial, jnp.zeros_like(initial)])
    sweep = run_sweep(system, start, times, settings, stops, status)
    assert sweep.integrals is not None
    rows, status = sweep.integrals, sweep.status
    if isinstance(system, _WorkMoments):
        jumps = system.cost.jumps_at_outputs(generator, times)
        rows += jax.vmap(system.charged)(times, sweep.values, jumps)[1]
        misses = abs(jax.vmap(system.audited)(times) - rows[:, _SCALARS:]) / _AUDIT_SHARE
        thermal = system.cost.energies(generator).generator
        status = first_failure(
            status,
            flag(is_shut_in(thermal, times, sweep.values[:, 0], rtol), Status.INVALID_VALUES),
            flag((misses > _SLACK * rtol).any(), Status.UNLISTED_JUMP),
        )
    found = _Integrals._make(rows.T[:_SCALARS])
    cancels = eps * found.traffic > _SLACK * rtol * (abs(found.variance) + _JUMP_UNIT**-2)
    status = first_failure(status, flag(cancels.any(), Status.COSTS_CANCEL))
    variance = clip_values(found.variance, 0, jnp.inf) * system.unit * system.unit
    return found.mean * system.unit, variance, status, sweep.stats
