"""Sums of an Ising model's biases, in which a large one does not round a small one away.

Each bias is split into a coarse part, on a grid so wide that all sums of them are exact, and a fine
rest. Penalties that cancel then leave nothing behind. The sums over the two halves of the spins are
taken apart, as their tables of configurations are small.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._support.inputs import namespace
from .._support.tracing import is_traced

HalfSums = Float[np.ndarray | Array, "2 spins configurations"]


def configurations(states: Any, count: int) -> Any:
    """The spins, -1 or +1, along a new last axis."""
    places = np.arange(count, dtype=np.int32)[::-1].reshape(*(1,) * states.ndim, count)
    return 2 * ((states[..., None] >> places) & 1) - 1


def _halves(count: int, dtype: np.dtype) -> list[tuple[slice, np.ndarray]]:
    middle = count // 2
    return [
        (half, configurations(np.arange(2**size), size).astype(dtype))
        for half, size in ((slice(middle), middle), (slice(middle, None), count - middle))
    ]


def _as_matrix(fields: Any, couplings: Any) -> Any:
    """Symmetric, with the fields on the diagonal. On the host it is float64."""
    xp = namespace(fields, couplings)
    upper = xp.triu(xp.asarray(couplings), 1)
    matrix = upper + upper.T + xp.diag(xp.asarray(fields))
    return matrix if is_traced(matrix) else matrix.astype(np.float64)


def split(biases: Any, axis: int | None, dtype: np.dtype) -> tuple[Any, Any]:
    """Along `axis`, sums of the first part are exact in `dtype`. The second has the derivative."""
    xp, info = namespace(biases), jnp.finfo(dtype)
    fixed = jax.lax.stop_gradient(biases) if is_traced(biases) else biases
    total = abs(fixed).sum(axis=axis, keepdims=True)
    exponent = xp.maximum(xp.frexp(total)[1] + 1 - info.nmant, info.minexp)
    step = xp.ldexp(xp.ones_like(total), exponent)
    coarse = xp.round(fixed / step) * step
    return coarse, biases - coarse


def _total(matrix: Any) -> Any:
    xp = namespace(matrix)
    fields, couplings = xp.diag(matrix), xp.triu(matrix, 1)
    (first, left), (second, right) = halves = _halves(len(matrix), matrix.dtype)
    with jax.default_matmul_precision("highest"):
        within = [
            (spins * (fields[None, half] + spins @ couplings[half, half])).sum(axis=1)
            for half, spins in halves
        ]
        between = left @ couplings[first, second] @ right.T
    return (within[0][:, None] + within[1][None, :] + between).ravel()


def energy_above_ground(fields: Any, couplings: Any) -> tuple[Any, Any]:
    """Of each state, and the energy of that ground, which is the lowest to rounding."""
    matrix = _as_matrix(fields, couplings)
    coarse, fine = map(_total, split(matrix, None, matrix.dtype))
    ground = (coarse - coarse.min() + fine).argmin()
    return (coarse - coarse[ground]) + (fine - fine[ground]), coarse[ground] + fine[ground]


def local_fields(fields: Any, couplings: Any, dtype: np.dtype) -> tuple[HalfSums, HalfSums]:
    """On each spin, from each configuration of the first half and of the second: the coarse part
    and the fine. The first includes the spin's own field."""
    matrix = _as_matrix(fields, couplings)
    xp, is_own = namespace(matrix), np.eye(len(matrix), dtype=bool)[None]
    parts = xp.stack(split(matrix, 1, dtype))
    own, others = xp.where(is_own, parts, 0).sum(axis=2, keepdims=True), xp.where(is_own, 0, parts)
    with jax.default_matmul_precision("highest"):
        first, second = (
            others[:, :, half] @ spins.T for half, spins in _halves(len(matrix), matrix.dtype)
        )
    return own + first, second
