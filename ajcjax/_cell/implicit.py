"""The cell solved to rounding, for sweeps that JAX differentiates itself."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._linear.implicit import Outcome, implicit_solve
from .cell import Cell, Nodal, Vectors
from .solve import CellSolver


def solve_implicitly(solver: CellSolver, cell: Cell, right: Nodal) -> Outcome:
    """Solve `(D - h L) U = right`."""
    info, frozen = jnp.finfo(right.dtype), lax.stop_gradient(cell)
    precision = jnp.asarray(32 * cell.basis.size * info.eps, right.dtype)

    def solve(right: Nodal, transposed: bool) -> Outcome:
        floor = jnp.abs(right).max(axis=(0, 2))[:, None] / cell.basis.shift + info.tiny / precision

        def norm(error: Vectors, values: Vectors) -> Float[Array, ""]:
            return (jnp.abs(error) / (jnp.abs(values) + floor)).max() / precision

        oriented = frozen.transpose() if transposed else frozen
        solution = solver.solve(oriented, jnp.zeros_like(right[0]), right, norm, precision)
        return Outcome(solution.change, solution.converged, *solution.effort)

    return implicit_solve(lambda values: cell.slope(values) - cell.generate(values), right, solve)
