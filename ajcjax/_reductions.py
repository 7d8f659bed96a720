"""Sums and maxima in a single pass over their inputs, for use inside loops.

On a CPU, XLA turns a plain reduction into three kernels or more and writes out its input first.
A reduction of several arrays stays one kernel, fused with whatever computes them; so a lone array
is paired with its negative here. It adds in sequence: a sum that must be accurate to rounding
belongs to `jnp.sum`.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

Values = Float[Array, "..."]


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
