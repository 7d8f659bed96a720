"""From singular functions to sets, by k-means weighted with the density.

In orthonormal coordinates k-means seeks the sets whose indicators lie closest to the span of the
functions. Sets and memberships depend on that span alone, so repeated singular values do no harm.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._support.compiling import compiled
from ..._support.tracing import while_any
from ..composite import ratio
from .singular import ROUNDING, product, root

Density = Float[Array, " states"]
Points = Float[Array, "sets states"]  # the coordinates of each state
Centres = Float[Array, "sets sets"]  # one row for each set
Labels = Int[Array, " states"]

_MAX_PASSES = 100


def indicators(
    labels: Int[Array, "*times states"], count: int
) -> Bool[Array, "*times sets states"]:
    return labels[..., None, :] == jnp.arange(count).reshape(*[1] * (labels.ndim - 1), -1, 1)


def _coordinates(functions: Float[Array, "sets-1 states"], density: Density) -> Points:
    """The constant and the functions, orthonormal under `density`.

    Gram-Schmidt changes continuously in time, so the sets keep their places in these coordinates.
    """
    rows = jnp.concatenate([jnp.ones_like(density)[None], functions])
    floor = (ROUNDING * jnp.finfo(density.dtype).eps) ** 2

    def add(known: Points, row: Array) -> tuple[Points, None]:
        function = rows[row]
        for _ in range(2):
            function -= product(product(known, function * density), known)
        size = root(jnp.sum(density * function**2), floor * jnp.sum(density * rows[row] ** 2))
        return known.at[row].set(ratio(function, size)), None

    return lax.scan(add, 0 * rows, jnp.arange(len(rows)))[0]


def _seeds(points: Points, density: Density) -> Centres:
    """Likely states that are far from each other, by pivoted orthogonalisation."""

    def pick(rest: Points, _: None) -> tuple[Points, Array]:
        lengths = jnp.sum(rest**2, axis=0)
        state = jnp.argmax(lengths)
        pivot = ratio(rest[:, state], jnp.sqrt(lengths[state]))
        return rest - jnp.outer(pivot, product(pivot, rest)), points[:, state]

    return lax.scan(pick, points * jnp.sqrt(density)[None], length=len(points))[1]


def _cluster(centres: Centres, frame: tuple[Points, Density]) -> tuple[Centres, Labels]:
    """Lloyd's iteration. Every pass improves a valid partition, so it may stop at its limit."""
    points, density = frame

    def improve(state: tuple) -> tuple:
        centres, before, _, passes = state
        closeness = 2 * product(centres, points) - jnp.sum(centres**2, axis=1, keepdims=True)
        labels = jnp.where(density > 0, jnp.argmax(closeness, axis=0), -1).astype(jnp.int32)
        weights = jnp.where(indicators(labels, len(centres)), density[None], 0)
        masses = weights.sum(axis=1, keepdims=True)
        centres = jnp.where(masses > 0, ratio(product(weights, points.T), masses), centres)
        return centres, labels, (labels != before).any(), passes + 1

    start = centres, jnp.full(len(density), -1, jnp.int32), jnp.bool(True), jnp.int32(0)
    return while_any(lambda state: state[2] & (state[3] < _MAX_PASSES), improve, start)[:2]


def memberships(
    functions: Float[Array, "sets-1 states"], density: Density, labels: Labels
) -> Points:
    """The indicators projected on the span, which sum to 1, and cut off at 0."""
    points = _coordinates(functions, density)
    weights = jnp.where(indicators(labels, len(points)), density[None], 0)
    fitted = jnp.maximum(product(product(weights, points.T), points), 0)
    return jnp.where(labels[None] >= 0, ratio(fitted, fitted.sum(axis=0, keepdims=True)), 0)


@compiled
def partition(
    functions: Float[Array, "times sets-1 states"], density: Float[Array, "times states"]
) -> Int[Array, "times states"]:
    """The labels. States of density 0 belong to no set."""
    functions, density = lax.stop_gradient((functions, density))
    points = jax.vmap(_coordinates)(functions, density)
    _, labels = lax.scan(_cluster, _seeds(points[-1], density[-1]), (points, density), reverse=True)
    # Number the sets by their mean state at the start, which no rounding in the vectors changes.
    weights = jnp.where(indicators(labels[0], points.shape[1]), density[:1], 0)
    means = product(weights, jnp.arange(density.shape[1], dtype=density.dtype)) / weights.sum(1)
    rank = jnp.argsort(jnp.argsort(means)).astype(jnp.int32)
    return jnp.where(labels >= 0, rank[labels], -1)
