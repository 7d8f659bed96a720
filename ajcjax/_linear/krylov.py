"""BiCGStab with the caller's own stopping test, which reports whether it was met."""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._kernels import interruptible
from .._support.reductions import reduce_together, scrambled, total
from .._support.tracing import while_any

Vector = Float[Array, "..."]

_SHORT_AXIS = 8  # as long as the nodes of a cell can be
_SHADOW_OFFSET = 0.25  # gives it both signs and a mean that is not zero


class Result(NamedTuple):
    solution: Vector
    converged: Bool[Array, ""]
    products: Int[Array, ""]


class _State(NamedTuple):
    solution: Vector
    residual: Vector
    direction: Vector
    overlap: Float[Array, ""]
    error: Float[Array, ""]
    memo: Any
    products: Int[Array, ""]


def _ratio(a: Array, b: Array) -> Array:
    return jnp.where(b == 0, 0, a / jnp.where(b == 0, 1, b))


def _terms(a: Vector, b: Vector) -> Vector:
    """The terms of `a . b`. A short leading axis is summed now, so fewer additions must wait."""
    terms = a * b
    return reduce(jnp.add, list(terms)) if terms.ndim > 1 and len(terms) <= _SHORT_AXIS else terms


def bicgstab(
    operator: Callable[[Vector], Vector],
    right: Vector,
    error_of: Callable[[Vector, Vector, Any], tuple[Float[Array, ""], Any]],
    max_products: Int[ArrayLike, ""],
    memo: Any = None,
    precondition: Callable[[Vector], Vector] | None = None,
) -> Result:
    """Solve `operator(x) = right` from zero until `error, memo = error_of(residual, x, memo)`
    has `error <= 1`.

    `precondition` acts from the right, so the residual stays the true one.
    """
    # The usual shadow, the first residual, breaks down on one-way chains from a point start.
    shadow = scrambled(right.shape, right.dtype) - _SHADOW_OFFSET
    size, overlap = reduce_together(maxima=[jnp.abs(right)], sums=[shadow * right])
    unit = _ratio(jnp.ones_like(size), size)  # squares of tiny residuals would underflow

    approximate = precondition or (lambda values: values)

    def active(state: _State) -> Bool[Array, ""]:
        return (state.error > 1) & (state.products < max_products)

    def step(state: _State) -> _State:
        live = active(state)
        first = approximate(state.direction)
        image = operator(first)
        alpha = jnp.where(live, _ratio(state.overlap, total(_terms(shadow, image))), 0)
        half = state.residual - alpha * image
        second = approximate(half)
        second_image = operator(second)
        pairs = (
            (unit * second_image, half),
            (unit * second_image, second_image),
            (shadow, half),
            (shadow, second_image),
        )
        along, length, before, change = reduce_together(sums=[_terms(*pair) for pair in pairs])
        omega = jnp.where(live, _ratio(along, length), 0)
        solution = state.solution + alpha * first + omega * second
        residual, overlap = half - omega * second_image, before - omega * change
        error, memo = error_of(residual, solution, state.memo)
        # Waiting for the error also lets XLA update the direction in place.
        beta = jnp.where(error > 1, _ratio(overlap, state.overlap) * _ratio(alpha, omega), 0)
        direction = residual + beta * (state.direction - omega * image)
        error = jnp.where(live, error, state.error)
        products = interruptible(state.products, right.size) + 2 * live
        return _State(solution, residual, direction, overlap, error, memo, products)

    error = jnp.where(size == 0, 0, jnp.inf).astype(right.dtype)
    state = _State(jnp.zeros_like(right), right, right, overlap, error, memo, jnp.int32(0))
    state = while_any(active, step, state)
    # One more fixed-point step is free, and keeps changes that are far below the tolerance.
    solution = state.solution if precondition else state.solution + state.residual
    return Result(solution, state.error <= 1, state.products)
