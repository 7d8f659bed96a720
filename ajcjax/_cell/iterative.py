"""Solving a cell without a factorisation: the paper's system `(I - J) U = ...`, by BiCGStab."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._linear import Effort, Outcome, Right, bicgstab
from .._linear.implicit import Edges
from .._linear.krylov import Result
from .._support.reductions import max_norm, reduce_together
from .._support.status import Status, flag
from .._support.tracing import stored
from .cell import Cell, Nodal, Scalar, largest_at_nodes, mean_over_nodes, mix

MAX_PRODUCTS = 2000
# A derivative may lose this many times rtol in a cell, by a bound that takes no credit for
# rounding errors that average out.
_DERIVATIVE_SLACK = 3


class IterativeCell(Cell):
    raises: bool = eqx.field(static=True)  # type: ignore

    def differences(self, right: Right, values: Nodal) -> Edges:
        return self.graph.layout.differences(values)

    def drowns_derivatives(self, values: Nodal) -> Bool[Array, ""]:
        """Each jump adds a rounding error."""
        exits = mean_over_nodes(self.basis, self.exits)
        jumps = max_norm(exits)
        if self.forward:
            mass = jnp.abs(values[-1])
            moving, held = reduce_together(sums=[mass * exits, mass], axis=1)
            jumps = (moving / jnp.where(held > 0, held, 1)).max()
        return jnp.finfo(values.dtype).eps * jumps > _DERIVATIVE_SLACK * self.accuracy.rtol

    def _holding_resolvent(self, z: Array) -> Float[Array, "nodes nodes 1 states"]:
        """`(shift + z) (D + z)^-1` for each state: waiting for the next jump, on polynomials."""
        basis = self.basis
        slow, fast = basis.shift / (basis.shift + z), z / (basis.shift + z)
        monomials = [fast**k * slow ** (basis.size - k) for k in range(basis.size + 1)]

        def polynomial(coefficients: np.ndarray) -> Array:
            plain = mix(coefficients[0].T, monomials)
            if self.holding is None:
                return plain
            corrected = mix(coefficients[1].T, monomials)
            return plain + jnp.broadcast_to(self.holding, corrected.shape) * corrected

        adjugate, determinant = map(polynomial, basis.resolvent)
        return adjugate / determinant[None, None]

    def invert(self, right: Right, guess: Nodal) -> Outcome:
        layout = self.graph.layout
        change = guess if right.start is None else guess - right.start[None]
        residual = layout.generator(self.rates, self.forward, self.exits)(guess) - self.slope(
            change
        )
        if right.source is not None:
            residual += right.source
        if right.flows is not None:
            residual += layout.net_inflow(stored(right.flows))
        change, converged, products = _iterate(self, stored(residual), guess)
        status = flag(~converged, Status.NOT_CONVERGED)
        return Outcome(guess + change, status, Effort(products, jnp.int32(0)))

    def _iterate(self, residual: Nodal, guess: Nodal) -> Result:
        basis, layout, exits = self.basis, self.graph.layout, self.exits
        mean_exits = mean_over_nodes(basis, exits)
        resolvent, variation = self._holding_resolvent(mean_exits), mean_exits[None] - exits
        jump = layout.product(self.rates, self.forward)

        def hold(values: Nodal) -> Nodal:
            # XLA does not repeat a division, so this keeps it from fusing the sparse product into
            # the sum below, where it would run once for every node.
            values = values / (basis.shift + mean_exits[None] + 0 * exits)
            terms = [resolvent[node] * values[node][None] for node in range(basis.size)]
            return sum(terms[1:], terms[0])

        def operator(values: Nodal) -> Nodal:
            return values - hold(jump(values) + variation * values)

        # A residual can stand for an error larger by the number of jumps in the cell.
        gain = 1 + mean_exits / basis.shift

        def error_of(residual: Nodal, change: Nodal, size: Array) -> tuple[Scalar, Array]:
            values = jnp.maximum(jnp.abs(guess[-1]), largest_at_nodes(guess + change))
            return self.iteration_error(gain * largest_at_nodes(residual), values, size)

        size = jnp.zeros_like(guess[0, :, :1])
        return bicgstab(operator, hold(residual), error_of, MAX_PRODUCTS, size)


@jax.jit  # a value and its tangents share one trace
def _iterate(cell: IterativeCell, residual: Nodal, guess: Nodal) -> Result:
    return cell._iterate(residual, guess)
