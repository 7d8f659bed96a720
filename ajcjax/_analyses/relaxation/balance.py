"""The parts of a chain, and the equilibrium that detailed balance gives each.

The rates may be traced, so the parts are found by joining trees: in each round every tree hooks
onto its lowest neighbour, and then each state jumps to its root.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._graph import Graph
from ..._support.tracing import while_any

_ROUNDING = 30  # in units of eps: what one ratio of rates may be off by


class Balance(NamedTuple):
    parts: Int[Array, " states"]  # the lowest state of each state's part
    log_weights: Float[Array, " states"]  # the largest in each part is 0
    holds: Bool[Array, ""]


class _Forest(NamedTuple):
    parents: Int[Array, " states"]
    logs: Float[Array, " states"]  # of each state's weight over its parent's


def _flattened(forest: _Forest) -> _Forest:
    return while_any(
        lambda f: (f.parents[f.parents] != f.parents).any(),
        lambda f: _Forest(f.parents[f.parents], f.logs + f.logs[f.parents]),
        forest,
    )


def balance(graph: Graph, rates: Float[Array, "rows columns"], rtol: Array) -> Balance:
    size, (sources, targets, _), layout = graph.num_states, graph.pairs, graph.layout
    if not len(sources):
        return Balance(jnp.arange(size), jnp.zeros(size, rates.dtype), jnp.bool(True))
    there, back = (
        x.ravel()[layout.slots(sources, targets)] for x in (rates, layout.reversed(rates))
    )
    is_open = (there > 0) & (back > 0)
    (a, m), (b, n) = (jnp.frexp(jnp.where(is_open, x, 1)) for x in (there, back))
    ratios = jnp.log(a / b) + (m - n).astype(a.dtype) * float(np.log(2))  # in any unit of time

    def leads_down(forest: _Forest) -> Bool[Array, " pairs"]:
        return is_open & (forest.parents[targets] < forest.parents[sources])

    def misfits(forest: _Forest) -> Float[Array, " pairs"]:
        return forest.logs[targets] - forest.logs[sources] - ratios

    def hook(forest: _Forest) -> _Forest:
        roots, is_down = forest.parents[sources], leads_down(forest)
        offers = jnp.where(is_down, forest.parents[targets], size)
        parents = forest.parents.at[roots].min(offers)
        chosen = jnp.where(offers == parents[roots], jnp.arange(len(sources)), -1)
        edges = jnp.full(size, -1).at[roots].max(chosen)
        return _flattened(
            _Forest(parents, jnp.where(edges < 0, forest.logs, misfits(forest)[edges]))
        )

    first = _Forest(jnp.arange(size), jnp.zeros(size, rates.dtype))
    parts, logs = forest = while_any(lambda forest: leads_down(forest).any(), hook, first)
    allowed = rtol + _ROUNDING * jnp.finfo(rates.dtype).eps * (size**0.5 + abs(logs).max())
    holds = jnp.where(is_open, abs(misfits(forest)) <= allowed, there == back).all()
    return Balance(parts, logs - jnp.full_like(logs, -jnp.inf).at[parts].max(logs)[parts], holds)
