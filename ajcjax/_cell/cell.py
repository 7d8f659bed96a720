"""The equation of one cell, `D (U - w) - h L U = h f`, where `L` is `Q` or its transpose."""

import abc
import dataclasses
from functools import reduce
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._linear import Equation, Outcome, RightSide
from .._linear.implicit import Edges
from .._support.reductions import max_norm, reduce_together
from .._support.tracing import any_member
from .basis import Basis

Scalar = Float[Array, ""]
Nodal = Float[Array, "nodes vectors states"]
Vectors = Float[Array, "vectors states"]
Column = Float[Array, "vectors 1"]

_ROUNDING = 32  # in units of eps: an iteration cannot be sure to get further
_PLAIN_LOSS = 0.01  # entries are simply subtracted while that loses less than this share of rtol
# A derivative may lose this many times rtol in a cell, by a bound that takes no credit for
# rounding errors that average out.
_DERIVATIVE_SLACK = 3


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


def largest_at_nodes(values: Nodal) -> Vectors:
    return reduce(jnp.maximum, list(jnp.abs(values)))


class Accuracy(NamedTuple):
    """What the solves of a cell must reach. All is relative, so derivatives can share it."""

    rtol: Scalar  # of the whole sweep
    precision: Scalar  # of an iteration
    derivative_precision: Scalar
    floor: Column  # entries below this share of their vector's size need no relative accuracy


class Cell(Equation):
    """Rates are multiplied by the cell's length, and constant ones are held for one node only.

    `holding` is the excess of each state's `D` over that of the basis; see `Basis.excess`.
    """

    accuracy: Accuracy
    basis: Basis = eqx.field(static=True)
    exits: Float[Array, "#nodes 1 states"]  # without derivatives
    reach: Float[Array, " 2"]  # the stiffness up to which each iteration is worth a try

    @property
    def stiffness(self) -> Scalar:
        return max_norm(self.exits)

    @property
    def cancelling_stiffness(self) -> Scalar:
        return _PLAIN_LOSS * self.accuracy.rtol / jnp.finfo(self.rates.dtype).eps

    @property
    def cancels(self) -> Bool[Array, ""]:
        return any_member(self.stiffness > self.cancelling_stiffness)

    def drowns_derivatives(self, jumps: Scalar) -> Bool[Array, ""]:
        """In an iterative solve, each jump adds a rounding error."""
        return jnp.finfo(jumps.dtype).eps * jumps > _DERIVATIVE_SLACK * self.accuracy.rtol

    def without_jumps(self, source: Nodal) -> Nodal:
        return mix(np.linalg.inv(self.basis.derivative), source)

    def slope(self, change: Nodal) -> Nodal:
        plain = mix(self.basis.derivative, change)
        if self.holding is None:
            return plain
        correction = self.holding * mix(self.basis.right, change)
        return plain + at_nodes(self.basis.left, change) * correction[None]

    def increment(self, change: Nodal) -> Vectors:
        """The integral of `D change` over the cell."""
        return mix(self.basis.weights, self.slope(change))

    def transposed(self) -> Self:
        return dataclasses.replace(self, basis=self.basis.transposed, forward=not self.forward)

    def for_derivative(self) -> Self:
        precision = self.accuracy.derivative_precision
        return dataclasses.replace(self, accuracy=self.accuracy._replace(precision=precision))

    def iteration_error(
        self, error: Vectors, values: Vectors, size: Column
    ) -> tuple[Scalar, Column]:
        """In units of the precision, for magnitudes `values` whose size was last seen to be `size`.

        The size, which is returned anew, is the sum of a mass and the maximum of a function.
        """
        accuracy, info = self.accuracy, jnp.finfo(error.dtype)
        tiny = float(info.tiny / info.eps**2)
        relative = error / (values + accuracy.floor * size + tiny)
        if self.forward:
            worst, total, size = reduce_together(maxima=[relative], sums=[error, values], axis=1)
            worst = jnp.maximum(worst, total / ((1 + accuracy.floor[:, 0]) * size + tiny))
        else:
            worst, size = reduce_together(maxima=[relative, values], axis=1)
        return worst.max() / accuracy.precision, size[:, None]


class CellSolver(abc.ABC):
    """A way to solve cells. It is static, and is never differentiated."""

    def setup(self, cell: Cell) -> Any:
        """The arrays that all solves with this cell, and with its transpose, share."""
        return None

    @abc.abstractmethod
    def invert(self, cell: Cell, shared: Any, right: RightSide, guess: Nodal) -> Outcome: ...

    @abc.abstractmethod
    def differences(self, cell: Cell, shared: Any, right: RightSide, values: Nodal) -> Edges:
        """See `Equation.differences`."""

    def invert_with_differences(
        self, cell: Cell, shared: Any, right: RightSide, guess: Nodal
    ) -> tuple[Outcome, Edges]:
        outcome = self.invert(cell, shared, right, guess)
        return outcome, self.differences(cell, shared, right, outcome.values)


def mean_over_nodes(basis: Basis, values: Float[Array, "#nodes ..."]) -> Array:
    return values[0] if len(values) == 1 else mix(basis.weights, values)


def to_rounding(like: Vectors, rtol: Scalar) -> Accuracy:
    """For cells without error control. The iteration stops a few digits short of rounding."""
    precision = jnp.asarray(_ROUNDING * jnp.finfo(like.dtype).eps, like.dtype)
    return Accuracy(rtol, precision, precision, jnp.full((len(like), 1), 1, like.dtype))
