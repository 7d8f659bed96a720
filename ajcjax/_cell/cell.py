"""The equation of one cell, `D (U - w) - h L U = h f`, where `L` is `Q` or its transpose."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._graph import Graph
from .basis import Basis

Nodal = Float[Array, "nodes vectors states"]
Vectors = Float[Array, "vectors states"]


def mix(
    weights: np.ndarray | Array, values: Float[Array, "nodes ..."] | list[Array]
) -> Float[Array, "..."]:
    """Contract the last axis of `weights` with the nodes. Unrolled, it fuses into one loop."""
    dtype = values[0].dtype if isinstance(values, list) else values.dtype
    return _mix(weights.astype(dtype), values)


@jax.jit  # called dozens of times for each cell, and traced once for each shape
def _mix(weights: Array, values: Array | list[Array]) -> Array:
    expand = (..., *[None] * values[0].ndim)
    lead = (None,) * (weights.ndim - 1)
    terms = [weights[..., node][expand] * values[node][lead] for node in range(len(values))]
    return sum(terms[1:], terms[0])


def at_nodes(values: np.ndarray | Array, like: Array) -> Float[Array, "nodes 1 1"]:
    return jnp.asarray(values.astype(like.dtype))[:, None, None]


class Cell(eqx.Module):
    """Rates are multiplied by the cell's length. Constant rates are held for one node only."""

    rates: Float[Array, "#nodes 1 rows columns"]
    exits: Float[Array, "#nodes 1 states"]
    mean_exits: Float[Array, "1 states"]
    excess: Float[Array, "1 states"]
    basis: Basis = eqx.field(static=True)
    graph: Graph = eqx.field(static=True)
    forward: bool = eqx.field(static=True)

    def slope(self, change: Nodal) -> Nodal:
        """`D change`."""
        correction = self.excess * mix(self.basis.right, change)
        return (
            mix(self.basis.derivative, change)
            + at_nodes(self.basis.left, change) * correction[None]
        )

    def functional(self, weights: np.ndarray, change: Nodal) -> Vectors:
        """`weights @ D change`."""
        basis = self.basis
        correction = float(weights @ basis.left) * self.excess * mix(basis.right, change)
        return mix(weights @ basis.derivative, change) + correction

    def generate(self, values: Nodal) -> Nodal:
        """`h L values`."""
        return self.graph.layout.generate(self.rates, values, self.forward)

    def transpose(self) -> "Cell":
        arrays = (self.rates, self.exits, self.mean_exits, self.excess)
        return Cell(*arrays, self.basis.transposed, self.graph, not self.forward)


def make_cell(
    basis: Basis,
    graph: Graph,
    forward: bool,
    rates: Float[Array, "#nodes rows columns"],
    length: Float[Array, ""],
) -> Cell:
    rates = length.astype(rates.dtype) * rates[:, None]
    exits = graph.layout.exit_rates(rates)
    mean_exits = exits[0] if len(exits) == 1 else mix(basis.weights, exits)
    return Cell(rates, exits, mean_exits, basis.excess(mean_exits), basis, graph, forward)
