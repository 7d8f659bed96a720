"""Keeping answers within the bounds that the exact ones obey.

A solve may miss them by its tolerance, and a chance of -1e-12 has no logarithm.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._support.compiling import compiled

Rows = Float[Array, "times ... states"]


@jax.custom_jvp
def clip_values(values: Array, low: ArrayLike, high: ArrayLike) -> Array:
    """The derivative is left as it is: a chance that is 0 now may well be growing."""
    return jnp.clip(values, low, high).astype(values.dtype)


clip_values.defjvp(lambda primals, tangents: (clip_values(*primals), tangents[0]))


@compiled
def keep_sign(values: Rows, initial: Float[Array, "... states"]) -> Rows:
    """What is linear in a vector without negative entries, with positive weights, has none."""
    is_mass = (initial >= 0).all(axis=-1, keepdims=True)[None]
    return clip_values(values, jnp.where(is_mass, 0, -jnp.inf), jnp.inf)


@compiled
def within_mass(values: Rows, initial: Float[Array, "... states"]) -> Rows:
    """No state gathers more than all the mass of either sign."""
    parts = jnp.minimum(initial, 0), jnp.maximum(initial, 0)
    return clip_values(values, *(part.sum(axis=-1, keepdims=True)[None] for part in parts))


@compiled
def within_range(values: Rows, outcomes: Float[Array, "... outcomes"]) -> Rows:
    """A mean lies between the least outcome and the greatest."""
    ends = outcomes.min(axis=-1, keepdims=True), outcomes.max(axis=-1, keepdims=True)
    return clip_values(values, *(end[None] for end in ends))
