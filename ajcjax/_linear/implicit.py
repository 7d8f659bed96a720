"""The one derivative rule for linear solves: `d x = M^-1 (d right - dM x)`, never the iteration."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

Values = Float[Array, "..."]


class Outcome(NamedTuple):
    values: Values
    converged: Bool[Array, ""]
    iterations: Int[Array, ""]
    factorisations: Int[Array, ""]


def implicit_solve(
    product: Callable[[Values], Values], right: Values, solve: Callable[[Values, bool], Outcome]
) -> Outcome:
    """Solve `product(x) = right` with `solve(right, transposed)`. NaN marks failure, in
    derivatives too."""

    # The counts travel as three extra unknowns: with `has_aux`, `jacfwd` would take them for
    # batched, and with them the status and every value that depends on it.
    def reported(right: Values, transposed: bool) -> tuple[Values, Array]:
        values, *report = solve(right, transposed)
        return jnp.where(report[0], values, jnp.nan), jnp.stack(report).astype(right.dtype)

    def extended(values: Values, extra: Array | float = 0.0) -> tuple[Values, Array]:
        # To transpose, JAX wants every part of a tangent to depend on what is differentiated.
        return values, extra + jnp.repeat(0 * values.ravel()[:1], 3)

    values, report = lax.custom_linear_solve(
        lambda pair: extended(product(pair[0]), pair[1]),
        extended(right),
        lambda _, pair: reported(pair[0], False),
        lambda _, pair: reported(pair[0], True),
    )
    converged, iterations, factorisations = lax.stop_gradient(report).astype(jnp.int32)
    return Outcome(values, converged > 0, iterations, factorisations)
