"""BiCGStab with the caller's own stopping test, which reports whether it was met."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._tracing import while_any

Vector = Float[Array, "..."]


class _State(NamedTuple):
    solution: Vector
    residual: Vector
    direction: Vector
    overlap: Float[Array, ""]
    error: Float[Array, ""]
    products: Int[Array, ""]


def _ratio(a: Array, b: Array) -> Array:
    return jnp.where(b == 0, 0, a / jnp.where(b == 0, 1, b))


def bicgstab(
    operator: Callable[[Vector], Vector],
    right: Vector,
    error_of: Callable[[Vector, Vector], Float[Array, ""]],
    max_products: Int[ArrayLike, ""],
) -> tuple[Vector, Bool[Array, ""], Int[Array, ""]]:
    """Solve `operator(x) = right` from zero until `error_of(residual, x) <= 1`.

    Returns the solution, whether it converged, and the number of products with the operator.
    """
    # The usual shadow, the first residual, breaks down on one-way chains from a point start.
    index = lax.iota(jnp.uint32, right.size).reshape(right.shape)
    scrambled = (index * index + index + 1) * jnp.uint32(2654435761)
    shadow = (scrambled >> 8).astype(right.dtype) / 2**24 - 0.25
    # Squares of tiny residuals would underflow.
    size = jnp.abs(right).max()
    unit = _ratio(jnp.ones_like(size), size)

    def dot(a: Vector, b: Vector) -> Array:
        return jnp.sum(a * b)

    def active(state: _State) -> Bool[Array, ""]:
        return (state.error > 1) & (state.products < max_products)

    def step(state: _State) -> _State:
        live = active(state)
        image = operator(state.direction)
        alpha = jnp.where(live, _ratio(state.overlap, dot(shadow, image)), 0)
        half = state.residual - alpha * image
        bent = operator(half)
        omega = jnp.where(live, _ratio(dot(bent, half), dot(bent, bent)), 0)
        solution = state.solution + alpha * state.direction + omega * half
        residual = half - omega * bent
        overlap = dot(shadow, residual)
        beta = _ratio(overlap, state.overlap) * _ratio(alpha, omega)
        direction = residual + beta * (state.direction - omega * image)
        error = error_of(size * residual, size * solution)
        return _State(solution, residual, direction, overlap, error, state.products + 2 * live)

    start, zero = unit * right, jnp.zeros_like(right)
    state = _State(zero, start, start, dot(shadow, start), error_of(right, zero), jnp.int32(0))
    state = while_any(active, step, state)
    # One more fixed-point step is free, and keeps changes that are far below the tolerance.
    return size * (state.solution + state.residual), state.error <= 1, state.products
