"""The generating function `log E exp(s A)` of a path's cost, by the Feynman-Kac formula.

The weights `E[exp(s A) 1(X = i)]` move at the rates `Q_ij exp(s c_ij)`, and grow at a rate `v_i`.
Less a common growth, that is a chain that leaks into a sink. Each cell starts from the weights
scaled to a sum of 1, so nothing overflows, and the result is the integral of their mean `v`.

A state of negligible weight may dominate later. So a twin of the weights gets an error of the size
of `atol` in every cell, and if the twin's result differs, the sweep runs again with a smaller one.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._cell.cell import Scalar, Vectors
from ..._generators.base import Generator
from ..._generators.contract import pack
from ..._generators.time_function import TimeFunction
from ..._graph import Graph
from ..._graph.layout import add_up
from ..._linear import linear_solver
from ..._linear.absorbing import Chain
from ..._support.compiling import compiled
from ..._support.status import Status, first_failure, flag
from ..._support.tracing import if_any, varying, while_any
from ..._sweep import Adaptive, Settings, Stats, System, run_sweep
from ..._sweep.results import no_work
from ..._sweep.system import Interval, Time
from ..._sweep.timeline import Timeline
from .path_costs import PathCost, PerEdge, PerState, Work, controlled_size
from .running import jump_rates

_FIRST_ATOL, _SECOND_ATOL = 1e-9, 1e-60  # the first times rtol. The last is the least there is.
_TWIN_ERROR = 0.1  # times atol
_SMOOTHING = 0.2  # of the growth rates' spread. The kinks of their plain maximum would cost cells.
_LEAST_SIZE = 0.03  # a smaller result is held to rtol times this
_WORTHWHILE, _MOST_GAUGES = 30, 60  # e-folds of leakage that a new gauge must save
_SLACK = 10  # times rtol
_ROUNDING = 8  # in units of eps


class _Tilted(Generator):
    """The sink is the last state. Each weight is multiplied by `exp(gauge)`."""

    inner: Generator
    cost: PathCost
    tilt: Scalar
    gauge: PerState | None
    _graph: Graph = eqx.field(static=True)

    @property
    def breakpoints(self) -> Float[Array, " breakpoints"]:
        return self.inner.breakpoints  # the sweep is given those of the cost

    @property
    def _functions(self) -> tuple[TimeFunction, ...]:
        return self.inner._functions + self.cost.functions

    def moves_and_growth(self, t: Time) -> tuple[PerEdge, PerState, PerState]:
        """The tilted rates, `v`, and the size of the terms that jumps add to `v`."""
        inner, dtype = self.inner, self.tilt.dtype
        state, jump = jax.tree.map(lambda x: self.tilt * x.astype(dtype), self.cost.at(inner, t))
        rates = jump_rates(inner, t).astype(dtype)
        if jump is None and self.gauge is None:
            return rates, state, 0 * state
        exponents = jump = 0 * rates if jump is None else jump
        if self.gauge is not None:
            exponents += self.gauge[inner.targets] - self.gauge[inner.sources]
        gains = rates * jnp.expm1(exponents)
        terms = jnp.stack([gains, lax.stop_gradient(abs(gains) + rates * abs(jump))])
        growth, gross = add_up(terms, inner.sources, len(state))
        return rates * jnp.exp(exponents), state + growth, gross

    def _edge_rates(self, t: Time) -> Float[Array, " edges"]:
        rates, growth, gross = self.moves_and_growth(t)
        # Differences within the rounding of `v` must not leak, as they would cost many cells.
        below = _not_negative(
            (growth - _ROUNDING * jnp.finfo(gross.dtype).eps * gross).max() - growth
        )
        size = jnp.where(below.max() > 0, below.max(), 1)
        spread = jnp.var(below / size)
        width = _SMOOTHING * size * jnp.sqrt(jnp.where(spread > 0, spread, 1))
        margin = jnp.where(spread > 0, width * jax.nn.logsumexp(-below / width), 0)
        return jnp.concatenate([rates, below + margin])


def _not_negative(values: Array) -> Array:
    """With the derivatives of `values`, of every order even inside a scan."""
    return values - lax.stop_gradient(jnp.minimum(values, 0))


def _gauged(tilted: _Tilted, span: Scalar, settings: Settings) -> _Tilted:
    """For constant rates, Noda's iteration towards the leading eigenvector. It evens out `v`, so
    that little leaks and cells can be long. Any gauge gives the same result."""
    fixed, graph = lax.stop_gradient(tilted), tilted.inner._graph
    solver = linear_solver(graph, settings.method.linear_solver)

    def moves_and_growth(gauge: PerState) -> tuple[PerEdge, PerState]:
        return dataclasses.replace(fixed, gauge=gauge).moves_and_growth(jnp.zeros(()))[:2]

    def improve(carry: tuple[PerState, Array]) -> tuple[PerState, Array]:
        gauge, left = carry
        rates, growth = moves_and_growth(gauge)
        leaks = growth.max() - growth + 1 / span
        stays = Chain(pack(graph, rates), solver).invert(leaks, jnp.ones_like(leaks), False)[0]
        better = gauge + jnp.log(stays / stays.max())
        saved = span * (growth.max() - moves_and_growth(better)[1].max())
        pays = (left > 0) & (saved > _WORTHWHILE)
        return jnp.where(pays, better, gauge), jnp.where(pays, left - 1, 0)

    gauge = jnp.zeros(graph.num_states, span.dtype)
    is_wanted = span * jnp.ptp(moves_and_growth(gauge)[1]) > _WORTHWHILE
    first = gauge, jnp.where(is_wanted, _MOST_GAUGES, 0)
    return dataclasses.replace(tilted, gauge=while_any(lambda c: c[1] > 0, improve, first)[0])


class _Weighted(System):
    """It integrates the mean `v` of both twins; then the size of the first, and its gross."""

    generator: _Tilted
    twin_error: Scalar
    span: Scalar

    def _living(self, values: Vectors) -> Vectors:
        """Without the sink, with a new error in the twin, and scaled to a sum of 1."""
        weights = _not_negative(values[:, :-1]).at[1].add(self._errors(values[1, :-1]))
        return weights / weights.sum(axis=1, keepdims=True)

    def _errors(self, twin: PerState) -> PerState:
        return jnp.where(twin != 0, self.twin_error, 0)

    def reweighted(self, values: Vectors, exponents: PerState) -> tuple[Vectors, Array]:
        """The weights times `exp(exponents)`, scaled to a sum of 1, and what the integrals gain."""
        weights, exponents = self._living(values), exponents[None]
        top = lax.stop_gradient(jnp.log(weights) + exponents).max(axis=1, keepdims=True)
        largest = -float(np.log(jnp.finfo(weights.dtype).tiny))  # only an empty state gets there
        scaled = weights * jnp.exp(jnp.minimum(exponents - top, largest))
        totals = scaled.sum(axis=1, keepdims=True)
        is_small = abs(exponents).max() < 1  # then a logarithm near 1 would lose digits
        changes = (weights * jnp.expm1(jnp.where(is_small, exponents, 0))).sum(axis=1)
        gained = jnp.where(is_small, jnp.log1p(changes), (top + jnp.log(totals))[:, 0])
        scaled = (scaled / totals).at[1].add(self._errors(weights[1]))  # it may have underflowed
        sizes = jnp.stack([controlled_size(gained[0], 0 * gained[0]), 0 * gained[0]])
        return jnp.pad(scaled, ((0, 0), (0, 1))), jnp.concatenate([gained, sizes])

    def enter(self, interval: Interval, values: Vectors) -> Vectors:
        return jnp.pad(self._living(values), ((0, 0), (0, 1)))

    def integrand(self, t: Time, interval: Interval, values: Vectors) -> Array:
        _, growth, gross = self.generator.moves_and_growth(t)
        totals = values[:, :-1].sum(axis=1, keepdims=True)
        weights = values[:, :-1] / jnp.where(totals == 0, 1, totals)  # in a cell that is too long
        means = (weights * growth[None]).sum(axis=1)
        size = controlled_size(means[0], abs(weights[0] * growth).sum()) + _LEAST_SIZE / self.span
        return jnp.append(means, jnp.stack([size, lax.stop_gradient(weights[0] * gross).sum()]))

    def controlled(self, errors: Array) -> Array:
        return jnp.zeros_like(errors).at[2].set(errors[0])


class _WorkWeighted(_Weighted):
    @property
    def stops_at_outputs(self) -> bool:
        return True

    def cross(self, timeline: Timeline, segment: Array, values: Vectors) -> tuple[Vectors, Array]:
        tilted = self.generator
        assert isinstance(tilted.cost, Work)
        jumps = tilted.cost.jump_into(tilted.inner, timeline, segment)
        return self.reweighted(values, tilted.tilt * jumps)


class _Attempt(NamedTuple):
    values: Float[Array, " times"]
    status: Int[Array, ""]
    stats: Stats


def _attempt(
    tilted: _Tilted, initial: Array, times: Array, settings: Settings, stops: Array, status: Array
) -> _Attempt:
    assert settings.atol is not None
    cost, dtype = tilted.cost, initial.dtype
    kind = _WorkWeighted if isinstance(cost, Work) else _Weighted
    system = kind(tilted, True, _TWIN_ERROR * settings.atol, _span(times, dtype))
    gauge = jnp.zeros_like(initial) if tilted.gauge is None else tilted.gauge
    start, first = system.reweighted(jnp.stack([jnp.append(initial, 0)] * 2), gauge)
    sweep = run_sweep(system, start, times, settings, stops, status)
    assert sweep.integrals is not None
    last = jnp.broadcast_to(-gauge, (len(times), len(gauge)))
    if isinstance(cost, Work):
        last += tilted.tilt * cost.jumps_at_outputs(tilted.inner, times)
    rows = first[None] + sweep.integrals + jax.vmap(system.reweighted)(sweep.values, last)[1]
    rows -= lax.stop_gradient(jnp.where((times == times[0])[:, None], rows, 0))
    values, twin, size, gross = rows.T
    eps = jnp.finfo(dtype).eps
    rtol = jnp.maximum(settings.rtol, _ROUNDING * eps)
    status = first_failure(
        # The moments have checked the rates, so tilting has made one overflow.
        jnp.where(sweep.status == Status.INVALID_RATES, Status.RARE_PATHS_LOST, sweep.status),
        flag((eps * gross > _SLACK * rtol * (1 + abs(values))).any(), Status.COSTS_CANCEL),
        flag(~(abs(values - twin) <= rtol * (1 + size)).all(), Status.RARE_PATHS_LOST),
    )
    return _Attempt(values, status, sweep.stats)


def _span(times: Array, dtype: np.dtype) -> Scalar:
    span = lax.stop_gradient(times[-1] - times[0]).astype(dtype)
    return jnp.where(span > 0, span, 1)


@compiled
def log_generating(
    generator: Generator,
    cost: PathCost,
    tilts: Float[Array, " tilts"],
    initial: Array,
    times: Array,
    settings: Settings,
    stops: Array,
    status: Int[Array, ""],
) -> tuple[Float[Array, "times tilts"], Int[Array, ""], Stats]:
    size, info = generator.num_states, jnp.finfo(initial.dtype)
    ends = np.r_[generator.sources, :size], np.r_[generator.targets, np.full(size, size)]
    graph, least = Graph(*ends, size + 1), 10 * float(info.tiny / info.eps)
    first = _FIRST_ATOL * settings.rtol if settings.atol is None else settings.atol
    ladder = [1, *[_SECOND_ATOL] * (least < _SECOND_ATOL), 0]
    ladder = ladder if isinstance(settings.method, Adaptive) else [0]
    atols = jnp.maximum(jnp.minimum(first, jnp.asarray(ladder, initial.dtype)), least)

    def at(tilt: Scalar) -> _Attempt:
        tilted = _Tilted(generator, cost, tilt, None, graph)
        if tilted._is_constant:
            tilted = _gauged(tilted, _span(times, initial.dtype), settings)

        def attempt(atol: Scalar) -> _Attempt:
            tight = dataclasses.replace(settings, atol=atol)
            return _attempt(tilted, initial, times, tight, stops, status)

        def retry(last: _Attempt, atol: Scalar) -> tuple[_Attempt, None]:
            return if_any(last.status == Status.RARE_PATHS_LOST, lambda: attempt(atol), last), None

        solver = linear_solver(graph, settings.method.linear_solver)
        stats = no_work(solver.name if len(times) > 1 else "none")
        values, unsettled = jnp.zeros(len(times), tilt.dtype), jnp.int32(Status.RARE_PATHS_LOST)
        return lax.scan(retry, varying(_Attempt(values, unsettled, stats)), atols)[0]

    values, statuses, stats = lax.map(at, tilts)
    stats = jax.tree.map(lambda counts: counts.sum(dtype=counts.dtype), stats)
    return values.T, statuses[jnp.argmax(statuses != 0)], stats
