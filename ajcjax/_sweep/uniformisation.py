"""A shortcut for rates that are constant between stops and not too fast.

With virtual jumps added so that every state leaves at one rate, the jump times are a Poisson
process, and the solution is a Poisson mixture of powers of the jump chain. That is exact up to
the tail left out, and takes about one sparse product for each jump.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from .._cell.cell import Vectors
from .._generators.base import invalid
from .._tracing import varying, while_any
from .control import Control, Scalar
from .results import Stats, Sweep
from .system import System
from .timeline import Timeline

# Beyond this many jumps for each segment, implicit cells are faster.
_MAX_JUMPS = 3000
_PRODUCTS_PER_PASS = 2


class _Series(NamedTuple):
    jumps: Int[Array, ""]
    power: Vectors
    log_weight: Scalar
    total: Vectors
    total_weight: Scalar


def _segment_rates(system: System, timeline: Timeline, segment: Array, like: Vectors) -> Array:
    """The rates times the segment's length."""
    length = timeline.length(segment)
    rates = system.rates(
        timeline.times_in(segment, length[None] / 2)[0], timeline.intervals[segment]
    )
    return jnp.where(rates >= 0, rates * length, jnp.nan).astype(like.dtype)


def is_cheap(
    system: System, timeline: Timeline, initial: Vectors, control: Control
) -> Bool[Array, ""]:
    def jumps(segment: Array) -> Scalar:
        rates = _segment_rates(system, timeline, segment, initial)
        return jnp.where(invalid(rates), jnp.inf, system.graph.layout.exit_rates(rates).max())

    total = lax.map(jumps, jnp.arange(timeline.num_segments)).sum()
    exact_enough = total * jnp.finfo(initial.dtype).eps < control.rtol / 2
    return exact_enough & (total < _MAX_JUMPS + 100 * timeline.num_segments)


def _exponential(
    system: System, rates: Array, start: Vectors, tail: Scalar
) -> tuple[Vectors, Array]:
    layout = system.graph.layout
    exits = layout.exit_rates(rates)
    mean = jnp.maximum(exits.max(), jnp.finfo(start.dtype).eps)
    jump, stay = layout.product(rates[None], system.forward), (mean - exits)[None]

    def active(series: _Series) -> Bool[Array, ""]:
        # Past the mean, the weights fall at least geometrically.
        rest = jnp.exp(series.log_weight) * mean
        return (series.jumps < mean) | (rest > tail * (series.jumps + 1 - mean))

    def step(series: _Series) -> _Series:
        live, (jumps, power, log_weight, total, total_weight) = active(series), series
        # With two products in a pass, XLA alternates between two buffers and copies neither.
        for _ in range(_PRODUCTS_PER_PASS):
            jumps += live
            log_weight += jnp.where(live, jnp.log(mean / jumps), 0)
            weight = jnp.where(live, jnp.exp(log_weight), 0)
            power = (jump(power) + stay * power) / mean  # XLA will not repeat a division
            total, total_weight = total + weight * power, total_weight + weight
        return _Series(jumps, power, log_weight, total, total_weight)

    first = jnp.exp(-mean)
    series = while_any(active, step, _Series(jnp.int32(0), start, -mean, first * start, first))
    return series.total / series.total_weight, series.jumps


def uniformised_sweep(
    system: System, timeline: Timeline, initial: Vectors, control: Control, wanted: Bool[Array, ""]
) -> Sweep:
    """Members of a batch for which it is not `wanted` do no work and get a meaningless result."""
    size = (jnp.sum if system.forward else jnp.max)(jnp.abs(initial), axis=1, keepdims=True)
    tail = jnp.minimum((control.atol / jnp.maximum(size, 1)).min(), control.rtol)
    tail = jnp.maximum(0.01 * tail / timeline.num_segments, jnp.finfo(initial.dtype).tiny)

    def cross(segment: Array, carry: tuple) -> tuple:
        values, outputs, products = carry
        opens = timeline.outputs[segment] < timeline.num_outputs
        values = jnp.where(opens, system.enter(timeline.intervals[segment], values), values)
        rates = jnp.where(wanted, _segment_rates(system, timeline, segment, initial), 0)
        values, count = _exponential(system, rates, values, tail)
        outputs = outputs.at[timeline.outputs[segment + 1]].set(values, mode="drop")
        return varying((values, outputs, products + count))

    outputs = jnp.broadcast_to(initial, (timeline.num_outputs, *initial.shape))
    zero, cells = jnp.int32(0), jnp.int32(timeline.num_segments)
    _, outputs, products = lax.fori_loop(
        0, timeline.num_segments, cross, varying((initial, outputs, zero))
    )
    return Sweep(outputs, None, zero, Stats(cells, zero, products, zero, control.solver.name))
