"""Sums and maxima in a single pass over their inputs, for use inside loops.

On a CPU, XLA turns a plain reduction into three kernels or more and writes out its input first.
A reduction of several arrays stays one kernel, fused with whatever computes them; so a lone array
is paired with its negative here. It adds in sequence: a sum that must be accurate to rounding
belongs to `jnp.sum`.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

Values = Float[Array, "..."]

_FEW_ENTRIES = 256  # comparing with all of them is quicker than a search
_MANY_ENTRIES = 4096  # beyond it, kernels that vectorise are worth compiling


def reduce_together(
    *, maxima: Sequence[Values] = (), sums: Sequence[Values] = (), axis: int | None = None
) -> list[Values]:
    """The maxima and then the sums of arrays of one shape, along `axis` or over all entries."""
    operands = [*maxima, *sums]
    operations = [lax.max] * len(maxima) + [lax.add] * len(sums)
    starts = np.array([-np.inf] * len(maxima) + [0] * len(sums), operands[0].dtype)

    def combine(left: list[Array], right: list[Array]) -> list[Array]:
        return [operation(a, b) for operation, a, b in zip(operations, left, right, strict=True)]

    axes = range(operands[0].ndim) if axis is None else [axis]
    return lax.reduce(operands, list(starts), combine, tuple(axes))


def max_norm(values: Values) -> Float[Array, ""]:
    return jnp.maximum(*reduce_together(maxima=[values, -values]))


def total(values: Values, axis: int | None = None) -> Values:
    plus, minus = reduce_together(sums=[values, -values], axis=axis)
    return plus / 2 - minus / 2


def everywhere(holds: Bool[Array, "..."]) -> Bool[Array, ""]:
    if holds.size > _MANY_ENTRIES:
        return holds.all()
    starts, axes = [np.True_, np.False_], tuple(range(holds.ndim))
    always, ever_not = lax.reduce(
        [holds, ~holds], starts, lambda a, b: [a[0] & b[0], a[1] | b[1]], axes
    )
    return always & ~ever_not


def all_finite(tree: Any) -> Bool[Array, ""]:
    return reduce(
        jnp.logical_and, [everywhere(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(tree)]
    )


def scrambled(shape: tuple[int, ...], dtype: np.dtype, seed: int = 0) -> Values:
    """Fixed numbers in [0, 1) without a pattern. A hash compiles far quicker than `jax.random`."""
    index = lax.iota(jnp.uint32, math.prod(shape)).reshape(shape) + jnp.uint32(7919 * seed + 1)
    for _ in range(2):
        index *= jnp.uint32(2654435761)  # the golden ratio's share of 2^32
        index ^= index >> 15
    return (index >> 8).astype(dtype) / 2**24


def count_up_to(ascending: Float[Array, " n"], value: ArrayLike) -> Int[Array, "..."]:
    """How many entries are at most `value`. Few are compared at once, which needs no loop."""
    method = "compare_all" if len(ascending) <= _FEW_ENTRIES else "scan"
    return jnp.searchsorted(ascending, value, side="right", method=method).astype(jnp.int32)
