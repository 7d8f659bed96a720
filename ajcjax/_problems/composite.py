"""Tools for answers that are put together from several sweeps."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._sweep import Method, Settings, Stats, make_settings
from .._sweep.run import tightest_tolerance
from .._tracing import refuses_derivatives

Scalar = Float[Array, ""]


def settings_for_ratios(
    dtype: np.dtype, rtol: Any, atol: Any, method: Method | None, throw: bool, tighten: float = 1
) -> Settings:
    """Settings with a tiny default `atol`, for probabilities that are divided by each other.

    An iteration amplifies the errors of its sweeps, so it scales their `rtol` by `tighten`.
    """
    rtol = make_settings(dtype, rtol, atol, method, throw).rtol
    with jax.ensure_compile_time_eval():
        atol = 1e-9 * rtol if atol is None else atol
        rtol = jnp.maximum(tighten * rtol, jnp.minimum(rtol, tightest_tolerance(dtype)))
    return make_settings(dtype, rtol, atol, method, throw)


def ratio(numerator: Array, denominator: Array, floor: ArrayLike = 0) -> Array:
    """The quotient, or 0 where the denominator is not above `floor`; so is the gradient."""
    resolved = denominator > floor
    return jnp.where(resolved, numerator / jnp.where(resolved, denominator, 1), 0)


def total_stats(first: Stats, *others: Stats) -> Stats:
    counts = zip(*map(jax.tree.leaves, (first, *others)), strict=True)
    return jax.tree.unflatten(jax.tree.structure(first), [sum(count) for count in counts])


# Marks the inputs of an iteration, which must not be differentiated step by step.
constant_for_gradient = refuses_derivatives(
    "Periodic states and coherent sets have first derivatives in reverse mode only, with "
    "any method. Use jax.grad or jax.jacrev, and differences of those for a Hessian."
)
