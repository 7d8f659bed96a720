"""Running under a default mesh whose axes are explicit, as `jax.make_mesh` makes them.

There each array's type says how it is sharded, and most indexing and joining must say so too. Our
programs leave that to the compiler instead.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .tracing import is_traced


def explicit_axes() -> tuple[str, ...]:
    return jax.sharding.get_abstract_mesh().explicit_axes


def leading_axis(array: Array) -> Any:
    """The mesh axes over which its first axis is sharded, if any."""
    return next(iter(jax.typeof(array).sharding.spec), None) if explicit_axes() else None


def replicated(array: Array) -> Array:
    """Each device gets all of it. Under `vmap`, the members stay where they are."""
    if explicit_axes() and any(jax.typeof(array).sharding.spec):
        return jax.sharding.reshard(array, jax.P())
    return array


def automatically_sharded(function: Callable, results: jax.P | None = None) -> Callable:
    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        given = arguments, keywords
        if not (axes := explicit_axes()) or not is_traced(given):
            return function(*arguments, **keywords)
        arrays, static = eqx.partition(given, lambda leaf: isinstance(leaf, jax.Array))

        def of_arrays(arrays: Any) -> Any:
            arguments, keywords = eqx.combine(arrays, static)
            return function(*arguments, **keywords)

        return jax.sharding.auto_axes(of_arrays, axes=axes, out_sharding=results or jax.P())(arrays)

    return call


def explicitly_sharded(function: Callable, axes: Sequence[str]) -> Callable:
    """For a program that was traced with these explicit axes, and runs only with them."""
    if not axes or not set(axes) <= set(jax.sharding.get_abstract_mesh().auto_axes):
        return function
    return jax.sharding.explicit_axes(function, axes=tuple(axes), in_sharding=jax.P())


# JAX's own cannot join a sharded batch to an array that all members share.
concatenate, stack = map(automatically_sharded, (jnp.concatenate, jnp.stack))
