"""The solvers of a cell in turn, from the cheapest on, until one has converged.

How fast an iteration converges depends on drift, fast clusters and much else that no formula
knows. So it is simply tried, for about as long as the next solver would take, which bounds what a
cell can waste. Where it gives up, it reports a quarter of the cell's stiffness as its *reach*, and
later cells that are stiffer start with the next solver. The reach then slowly recovers.
"""

import dataclasses
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._linear import Outcome, RightSide
from .._linear.implicit import Edges
from .._support.status import Status
from .._support.tracing import any_member, if_any, varying
from .cell import Cell, CellSolver, Nodal


@dataclasses.dataclass(frozen=True)
class Cascade(CellSolver):
    solvers: tuple[CellSolver | None, ...]  # matrix-free, multilevel and direct, where in use

    def _turns(self, cell: Cell) -> list[tuple[int, CellSolver, Bool[Array, ""]]]:
        """Each solver, and whether it is worth a try. A batch goes by its stiffest member."""
        *first, last = [pair for pair in enumerate(self.solvers) if pair[1] is not None]
        turns = [(k, solver, ~any_member(cell.stiffness >= cell.reach[k])) for k, solver in first]
        return [*turns, (*last, jnp.bool(True))]  # type: ignore

    def invert(self, cell: Cell, shared: None, right: RightSide, guess: Nodal) -> Outcome:
        return self._in_turn(cell, right, guess, None)[0]

    def invert_with_differences(
        self, cell: Cell, shared: None, right: RightSide, guess: Nodal
    ) -> tuple[Outcome, Edges]:
        """From the solver that succeeds, while it has its factors."""
        return self._in_turn(cell, right, guess, cell.graph.layout.differences(guess))

    def _in_turn(self, cell: Cell, right: RightSide, guess: Nodal, differences: Any) -> tuple:
        def attempt(index: int, solver: CellSolver, before: Outcome) -> tuple:
            arguments = cell, solver.setup(cell), right, guess
            if differences is None:
                outcome, across = solver.invert(*arguments), None
            else:
                outcome, across = solver.invert_with_differences(*arguments)
            gave_up = (outcome.status != 0) & (jnp.arange(2) == index)
            reach = jnp.where(gave_up, cell.stiffness / 4, before.reach)
            return outcome._replace(effort=outcome.effort.plus(before.effort), reach=reach), across

        result = Outcome.of(guess, Status.NOT_CONVERGED), differences
        for index, solver, is_worth_a_try in self._turns(cell):
            wanted = is_worth_a_try & (result[0].status != 0)
            result = if_any(wanted, partial(attempt, index, solver, result[0]), result)
        return result

    def differences(self, cell: Cell, shared: None, right: RightSide, values: Nodal) -> Edges:
        subtract = partial(cell.graph.layout.differences, values)
        if (direct := self.solvers[-1]) is None:
            return subtract()
        iterates = jnp.stack([turn[2] for turn in self._turns(cell)[:-1]]).any()
        return lax.cond(
            iterates | ~cell.cancels,
            lambda: varying(subtract()),
            lambda: varying(direct.differences(cell, direct.setup(cell), right, values)),
        )
