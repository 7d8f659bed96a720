"""A sweep without cells, for rates that are constant between stops and not too fast."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._cell.cell import Vectors
from .._generators.base import invalid
from .._tracing import varying
from .control import Control, Scalar
from .exponential import MAX_MEAN, exponential
from .results import Stats, Sweep
from .system import System
from .timeline import Timeline

# Beyond MAX_MEAN jumps, and this many more for each segment, implicit cells are faster.
_JUMPS_PER_SEGMENT = 100


def _segment_rates(system: System, timeline: Timeline, segment: Array, like: Vectors) -> Array:
    """The rates times the segment's length."""
    length = timeline.length(segment)
    middle = lax.stop_gradient(timeline.times_in(segment, length[None] / 2)[0])
    rates = system.rates(middle, timeline.intervals[segment])
    return jnp.where(rates >= 0, rates * length, jnp.nan).astype(like.dtype)


def is_cheap(
    system: System, timeline: Timeline, initial: Vectors, control: Control
) -> Bool[Array, ""]:
    def count_jumps(segment: Array) -> Scalar:
        rates = _segment_rates(system, timeline, segment, initial)
        return jnp.where(invalid(rates), jnp.inf, system.graph.layout.exit_rates(rates).max())

    jumps = lax.map(count_jumps, jnp.arange(timeline.num_segments))
    exact_enough = jumps.sum() * jnp.finfo(initial.dtype).eps < control.rtol / 2
    few = jumps.sum() < MAX_MEAN + _JUMPS_PER_SEGMENT * timeline.num_segments
    return exact_enough & few & (jumps.max() < MAX_MEAN)


def _tails(system: System, initial: Vectors, control: Control, segments: int) -> Float[Array, " 2"]:
    """The Poisson weight that the value and the gradient may leave out.

    The gradient is held relative to itself, so for a rare event it needs more terms.
    """
    info = jnp.finfo(initial.dtype)
    size = (jnp.sum if system.forward else jnp.max)(jnp.abs(initial), axis=1, keepdims=True)
    value = 0.01 * jnp.minimum((control.atol / jnp.maximum(size, 1)).min(), control.rtol)
    tails = jnp.stack([value, jnp.minimum(value, info.eps * control.rtol)]) / segments
    return lax.stop_gradient(jnp.maximum(tails, info.tiny / info.eps))


def uniformised_sweep(
    system: System, timeline: Timeline, initial: Vectors, control: Control, wanted: Bool[Array, ""]
) -> Sweep:
    """Members of a batch for which it is not `wanted` do no work and get a meaningless result."""
    tails = _tails(system, initial, control, timeline.num_segments)

    # Checkpointed, so that the backward pass keeps one vector for each segment and no rates.
    @jax.checkpoint
    def cross(values: Vectors, segment: Array) -> tuple[Vectors, Int[Array, ""]]:
        opens = timeline.outputs[segment] < timeline.num_outputs
        values = jnp.where(opens, system.enter(timeline.intervals[segment], values), values)
        rates = jnp.where(wanted, _segment_rates(system, timeline, segment, initial), 0)
        return exponential(system.graph.layout, system.forward, *varying((rates, values, tails)))

    def record(carry: tuple, segment: Array) -> tuple[tuple, Int[Array, ""]]:
        values, products = cross(carry[0], segment)
        row = timeline.outputs[segment + 1]
        outputs = carry[1].at[row].set(values, mode="drop", unique_indices=True)
        return varying((values, outputs)), products

    outputs = jnp.broadcast_to(initial, (timeline.num_outputs, *initial.shape))
    segments = jnp.arange(timeline.num_segments)
    (_, outputs), products = lax.scan(record, varying((initial, outputs)), segments)
    zero, cells = jnp.int32(0), jnp.int32(timeline.num_segments)
    stats = Stats(cells, zero, products.sum(dtype=jnp.int32), zero, control.solver.name)
    return Sweep(outputs, None, zero, stats)
