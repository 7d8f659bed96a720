"""What every factorisation offers, and the part that those in plain JAX share."""

import abc
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._graph import Graph
from .._graph.layout import take

Vectors = Float[Array, "*batch states"]
Edges = Float[Array, "*batch rows columns"]
Columns = Float[Array, "matrices states columns"]

_ENTRIES_AT_ONCE = 2**22  # more vectors than fit take turns


def entries_of(values: Float[Array, "matrices values"], table: np.ndarray) -> Array:
    """Zero where the table points past the values."""
    return take(jnp.pad(values, [(0, 0), (0, 1)]), np.minimum(table, values.shape[1]))


class Plan(abc.ABC):
    """The order in which a graph's states are eliminated, with its index tables."""

    graph: Graph

    @abc.abstractmethod
    def factorise(self, rates: Edges, leaks: Float[Array, " states"]) -> "Factors":
        """Factorise `M = diag(leaks + R 1) - R`, for rates in the graph's layout."""


class Factors(eqx.Module):
    @abc.abstractmethod
    def solve(self, right: Vectors, transposed: bool) -> Vectors:
        """The product with `M^-1`, or with `M^-T`."""

    @abc.abstractmethod
    def differences(self, right: Vectors) -> Edges:
        """`u_j - u_i` in each slot for `u = M^-1 right`, even below the rounding of `u`."""

    @abc.abstractmethod
    def solve_for_flows(self, flows: Edges) -> Vectors:
        """`M^-T` times the net inflow of `flows`, which is never summed, as it would cancel."""


class PlainPlan(Plan):
    """It takes several sets of rates at once."""

    num_entries: int  # that a factorisation writes
    num_factor_entries: int  # that a solve reads
    num_products: int
    depth: int  # pivots that must wait for each other

    @abc.abstractmethod
    def _factorise(self, values: Float[Array, "matrices slots+states"]) -> "PlainFactors": ...

    def factorise(self, rates: Edges, leaks: Float[Array, " states"]) -> "PlainFactors":
        matrices = math.prod(rates.shape[:-2])
        leaks = jnp.broadcast_to(leaks, (matrices, len(leaks)))
        return self._factorise(lax.concatenate([rates.reshape(matrices, -1), leaks], 1))


class PlainFactors(Factors):
    """A batch of vectors leads with the matrices, unless there is only one."""

    plan: PlainPlan = eqx.field(static=True)
    matrices: int = eqx.field(static=True)

    @abc.abstractmethod
    def _solve(self, right: Columns, transposed: bool) -> Columns: ...

    @abc.abstractmethod
    def _differences(
        self, right: Float[Array, "matrices states"]
    ) -> Float[Array, "matrices slots"]: ...

    @abc.abstractmethod
    def _flows(self, flows: Float[Array, "matrices slots"]) -> Float[Array, "matrices states"]:
        """The transpose of `_differences`."""

    def solve(self, right: Vectors, transposed: bool) -> Vectors:
        columns = right.reshape(self.matrices, -1, right.shape[-1]).mT
        return self._solve(columns, transposed).mT.reshape(right.shape)

    def differences(self, right: Vectors) -> Edges:
        differences = self._each_vector(self._differences, right, right.shape[-1])
        return differences.reshape(*right.shape[:-1], *self.plan.graph.layout.shape)

    def solve_for_flows(self, flows: Edges) -> Vectors:
        values = self._each_vector(self._flows, flows, math.prod(flows.shape[-2:]))
        return values.reshape(*flows.shape[:-2], -1)

    def _each_vector(self, function: Callable, values: Array, size: int) -> Array:
        values = values.reshape(self.matrices, -1, size)
        if values.shape[1] == 1:
            return function(values[:, 0])
        if math.prod(values.shape[:2]) * self.plan.num_entries <= _ENTRIES_AT_ONCE:
            return jax.vmap(function, 1, 1)(values)
        return lax.map(function, values.swapaxes(0, 1)).swapaxes(0, 1)
