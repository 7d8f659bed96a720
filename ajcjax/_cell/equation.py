"""A cell with its solver, which is chosen once the program's target is known."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._kernels import runs_kernels
from .._linear import LinearSolver, Outcome, RightSide
from .._linear.budgets import kernel_budgets, plain_budgets
from .._linear.implicit import Edges, unlimited_reach
from .._support.fusion import computed_once
from .._support.operation import Target
from .basis import Basis
from .cascade import Cascade
from .cell import Accuracy, Cell, CellSolver, Nodal, mean_over_nodes
from .compiled import Compiled
from .direct import Direct
from .iterative import MatrixFree
from .multilevel import Multilevel

_MOST_ROUNDING = 10  # times the precision; beyond it, only a factorisation keeps the digits


def choose_solver(allowed: LinearSolver, nodes: int, vectors: int, target: Target) -> CellSolver:
    if runs_kernels(target):
        budgets = kernel_budgets(allowed, nodes, vectors)
        return Compiled(allowed.tree if budgets.direct else None, budgets, target.members)
    budgets = plain_budgets(allowed, nodes, vectors, target)
    solvers = (
        MatrixFree(budgets.matrix_free) if budgets.matrix_free else None,
        Multilevel(budgets.multilevel) if budgets.multilevel else None,
        Direct(allowed.plain_plan) if budgets.direct else None,
    )
    first, *others = filter(None, solvers)
    return Cascade(solvers) if others else first


class CellEquation(Cell):
    allowed: LinearSolver = eqx.field(static=True)
    solver: CellSolver = eqx.field(static=True, default=None)
    shared: Any = None  # see `CellSolver.setup`

    def prepared(self, target: Target) -> Self:
        if self.solver is not None:
            return self
        solver = choose_solver(self.allowed, self.basis.size, len(self.accuracy.floor), target)
        shared = solver.setup(lax.stop_gradient(self))
        return dataclasses.replace(self, solver=solver, shared=shared)

    def invert(self, right: RightSide, guess: Nodal) -> Outcome:
        return self.solver.invert(self, self.shared, right, guess)

    def differences(self, right: RightSide, values: Nodal) -> Edges:
        return self.solver.differences(self, self.shared, right, values)

    def invert_with_differences(self, right: RightSide, guess: Nodal) -> tuple[Outcome, Edges]:
        return self.solver.invert_with_differences(self, self.shared, right, guess)


def cell_equation(
    allowed: LinearSolver,
    basis: Basis,
    forward: bool,
    rates: Float[Array, "#nodes rows columns"],
    accuracy: Accuracy,
    reach: Float[Array, " 2"] | None = None,
) -> CellEquation:
    """The cell with these rates, which are multiplied by its length already.

    `reach` comes from earlier cells of the same chain; see `Outcome.next_reach`.
    """
    # XLA would otherwise form both anew for each of their many readers.
    rates = computed_once(rates[:, None])
    exits = computed_once(allowed.graph.layout.exit_rates(rates))
    rounding = _MOST_ROUNDING * accuracy.precision / jnp.finfo(rates.dtype).eps
    return CellEquation(
        rates=rates,
        holding=basis.excess(mean_over_nodes(basis, exits)) if basis.is_fitted else None,
        graph=allowed.graph,
        forward=forward,
        accuracy=accuracy,
        basis=basis,
        exits=lax.stop_gradient(exits),
        reach=jnp.minimum(unlimited_reach(rates.dtype) if reach is None else reach, rounding),
        allowed=allowed,
    )
