"""Elimination of all states as one front."""

import math
from functools import cached_property

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._graph import Graph
from .._graph.layout import take
from .._support.tracing import varying
from .factors import Columns, PlainFactors, PlainPlan, entries_of
from .fronts import Front, eliminate, matmul, panel_width


class DensePlan(PlainPlan):
    def __init__(self, graph: Graph):
        panel = panel_width(graph.num_states)
        self.graph, self.size = graph, math.ceil(graph.num_states / panel) * panel
        self.num_entries, self.num_factor_entries = self.size * (self.size + 1), self.size**2
        self.depth, self.num_products = self.size, self.size**3

    @cached_property
    def value_of_entry(self) -> Int[np.ndarray, "rows columns"]:
        """Among the slots, the leaks and a final zero. The leaks are the last column."""
        layout, (sources, targets, _) = self.graph.layout, self.graph.pairs
        count, states = math.prod(layout.shape), self.graph.num_states
        table = np.full((self.size, self.size + 1), count + states, np.int32)
        table[sources, targets] = layout.slots(sources, targets)
        table[:states, -1] = count + np.arange(states)
        return table

    @cached_property
    def entry_of_slot(self) -> Int[np.ndarray, " slots"]:
        """A slot without an edge has the first entry, which is on the diagonal."""
        layout, (sources, targets, _) = self.graph.layout, self.graph.pairs
        table = np.zeros(math.prod(layout.shape), np.int32)
        table[layout.slots(sources, targets)] = sources * (self.size + 1) + targets
        return table

    def _factorise(self, values: Array) -> "DenseFactors":
        return DenseFactors(self, len(values), eliminate(entries_of(values, self.value_of_entry)))


class DenseFactors(PlainFactors):
    plan: DensePlan = eqx.field(static=True)  # type: ignore
    front: Front

    def _padded(self, values: Columns) -> Columns:
        return jnp.pad(values, [(0, 0), (0, self.plan.size - values.shape[1]), (0, 0)])

    def _solve(self, right: Columns, transposed: bool) -> Columns:
        return matmul(self.front.inverse, self._padded(right), transposed)[:, : right.shape[1]]

    def _differences(self, right: Array) -> Array:
        nothing = varying(jnp.zeros((self.matrices, 0, 1), right.dtype))
        rows = self.front.differences(self._padded(right[..., None]), nothing)
        return take(rows.reshape(self.matrices, -1), self.plan.entry_of_slot)

    def _flows(self, flows: Array) -> Array:
        own = self.front.flows(entries_of(flows, self.plan.value_of_entry))[0]
        return own[:, : self.plan.graph.num_states, 0]
