"""Tangents that show step control what a derivative will need.

A derivative is that of the sweep on its chosen cells, so it is right if those cells resolve the
tangents too. A *probe* moves everything that is differentiated at once, by amounts without a
pattern. Its tangent is then rough wherever any tangent is, whichever mode asks for it later.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._support.reductions import max_norm, scrambled
from .problem import Problem

Mask = tuple[bool, ...]  # for each leaf of a problem, whether it is differentiated
Direction = Problem  # with None for the leaves that stay

_SAMPLES = np.array([0.07, 0.53, 0.97])  # of the horizon, for the effect of each parameter
_MOST_GAIN = 1e12


def mask_of(direction: Direction, like: Problem) -> Mask:
    return tuple(leaf is not None for leaf in jax.tree.structure(like).flatten_up_to(direction))


def chosen(problem: Problem, mask: Mask) -> Direction:
    return eqx.filter(problem, jax.tree.unflatten(jax.tree.structure(problem), mask))


def jet(
    function: Callable[[Problem, Any], tuple[Any, Any]],
    directions: Sequence[Direction],
    problem: Problem,
    states: list,
) -> tuple[list, Any]:
    """`result, extra = function(problem, state)`, with the result's derivatives along each subset
    of the directions: the value first, and the derivative along all of them last. `states` is
    such a list too."""
    if not directions:
        result, extra = function(problem, states[0])
        return [result], extra
    direction, half = directions[0], len(states) // 2

    def inner(moving: Direction, states: list) -> tuple[list, Any]:
        return jet(function, directions[1:], eqx.combine(moving, problem), states)

    primals = chosen(problem, mask_of(direction, problem)), states[:half]
    results, tangents, extra = jax.jvp(inner, primals, (direction, states[half:]), has_aux=True)
    return results + tangents, extra


def jet_of(
    function: Callable[[Problem], Any], directions: Sequence[Direction], problem: Problem
) -> list:
    states = [None] * 2 ** len(directions)
    return jet(lambda problem, _: (function(problem), None), directions, problem, states)[0]


def _noise(like: Array, seed: int) -> Array:
    """Of either sign, and neither small nor large."""
    uniform = scrambled(like.shape, like.dtype, seed)
    return 2 * uniform - jnp.where(uniform < 0.5, 1.5, 0.5).astype(like.dtype)


def _scales(problem: Problem, moving: Any) -> Any:
    """For each parameter, a change that alters rates and sources by about their own size.

    Otherwise the parameter that happens to have the smallest unit would hide all others.
    """
    timeline, like = problem.timeline, problem.initial
    times = timeline.stops[0] + timeline.direction * timeline.span * _SAMPLES.astype(
        timeline.span.dtype
    )

    def relative_changes(moving: Any) -> Array:
        system, interval = eqx.combine(moving, problem.system), jnp.int32(0)
        rates = system.rates_at(times, interval, like.dtype)
        slowest = 1 / timeline.span.astype(like.dtype)
        total = jnp.sum(_noise(rates, 0) * rates / jax.lax.stop_gradient(rates + slowest))
        if (sources := system.sources_at(times, interval, like[:1])) is not None:
            largest = jax.lax.stop_gradient(max_norm(sources))
            total += jnp.sum(_noise(sources, 0) * sources / jnp.where(largest > 0, largest, 1))
        return total

    # A parameter that many edges share collects a random sum over them.
    edges = len(_SAMPLES) * math.prod(problem.system.graph.layout.shape)
    effects = jax.tree.map(
        lambda slope: jnp.nan_to_num(jnp.abs(slope)) * min(slope.size / edges, 1) ** 0.5,
        jax.grad(relative_changes)(moving),
    )
    scales = jax.tree.map(
        lambda x, effect: jnp.minimum(
            1 / effect, jnp.where(jnp.isfinite(x), jnp.maximum(abs(x), 1), 0)
        ),
        moving,
        effects,
    )
    reached = jax.tree.map(lambda a, b: (a * b).max(initial=0).astype(like.dtype), scales, effects)
    most = jnp.stack(jax.tree.leaves(reached)).max()
    gain = jnp.where(most > 0, jnp.minimum(1 / most, _MOST_GAIN), 1)
    return jax.tree.map(lambda scale: gain.astype(scale.dtype) * scale, scales)


def probe(problem: Problem, mask: Mask, size: Array, seed: int) -> Direction:
    """A direction in which all leaves of `mask` move. `size` is that of the initial data."""
    direction = chosen(problem, mask)
    system, timeline, initial = direction.system, direction.timeline, direction.initial
    if jax.tree.leaves(system):
        system = _scales(problem, system)
    if initial is not None:
        initial = problem.system.start_scale(initial, size)
    leaves, structure = jax.tree.flatten((system, initial))
    system, initial = jax.tree.unflatten(
        structure, [x * _noise(x, 1 + index + seed * len(leaves)) for index, x in enumerate(leaves)]
    )
    if (stops := timeline.stops) is not None:  # each segment stretches by about its length
        stretches = jnp.diff(stops, prepend=stops[:1]) * _noise(stops, seed)
        timeline = eqx.tree_at(lambda timeline: timeline.stops, timeline, jnp.cumsum(stretches))
    # An output time only says where a cell's polynomial is read.
    return Problem(system, timeline, initial, None, None)  # type: ignore
