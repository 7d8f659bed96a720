"""The curve that a protocol draws through its values."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._support.reductions import count_up_to

DEGREES = {"constant": 0, "linear": 1, "smooth": 3}

Values = Float[Array, "values ..."]


@functools.partial(jax.jit, static_argnums=(0, 1))
def evaluate(
    kind: str,
    periodic: bool,
    times: Float[Array, " knots"],
    values: Values,
    t: Float[Array, "*times"],
    outside: Bool[Array, "*times"],
) -> Float[Array, "..."]:
    """The curve at `t`: the end values exactly at the ends, and NaN where `outside`."""
    t = t.astype(times.dtype)
    if periodic:
        values = jnp.concatenate([values, values[:1]])
    piece = count_up_to(times[1:-1], t)
    value, first, last = values[piece], values[0], values[-1]
    if kind != "constant":
        share = _like(_ratio(t - times[piece], times[piece + 1] - times[piece]), value)
        value += share * (values[piece + 1] - value)
        if kind == "smooth":
            lift = _periodic_lifts(times, values) if periodic else _corner_lifts(times, values)
            value += lift[piece] * (1 - share) ** 3 + lift[piece + 1] * share**3
            first, last = first + lift[0], last + lift[-1]
    for there, end in (t <= times[0], first), (t >= times[-1], last), (outside, jnp.nan):
        value = jnp.where(_like(there, value), end, value)
    return value


def _corner_lifts(times: Float[Array, " knots"], values: Values) -> Values:
    """How far the smooth curve passes from each value, so that the slopes match at its knot.

    The curve is then a weighted mean of the values, and its slope one of the chords' slopes, so
    it keeps their bounds and their order. On equal knots it is the cubic B-spline.
    """
    lengths, rises = jnp.diff(times), jnp.diff(values, axis=0)
    before, after = lengths[:-1], lengths[1:]
    weight = _like(_ratio(before, before + after), rises[1:])
    lifts = (weight * rises[1:] - (1 - weight) * rises[:-1]) / 3
    lifts = jnp.where(_like((before > 0) & (after > 0), lifts), lifts, 0)  # jumps stay sharp
    return jnp.pad(lifts, [(1, 1)] + [(0, 0)] * (values.ndim - 1))


def _periodic_lifts(times: Float[Array, " knots"], values: Values) -> Values:
    """The two ends are one corner, between the last piece and the first."""
    times = jnp.append(times, times[-1] + (times[1] - times[0]))
    lifts = _corner_lifts(times, jnp.concatenate([values, values[1:2]]))[1:-1]
    return jnp.concatenate([lifts[-1:], lifts])


def _ratio(part: Array, whole: Array) -> Array:
    return part / jnp.where(whole > 0, whole, 1)


def _like(array: Array, values: Array) -> Array:
    """`array` with the trailing axes and the dtype of `values`."""
    return array.reshape(array.shape + (1,) * (values.ndim - array.ndim)).astype(values.dtype)
