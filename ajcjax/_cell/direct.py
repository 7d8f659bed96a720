"""Solving a cell with a factorisation of `shift - h L` at each node. Stiffness costs no digits.

The iteration is `U = (shift - h L)^-1 (shift U - D (U - w) + h f)`, which forms no product with
`L`. A mode of `L` with the *response* `r = shift / (shift - h lambda)` is solved in one step by a
correction for that `r`, and cycling through a few gains a factor of about 4 a step. Only changes
pass through the factors again, so rounding cannot stall it.
"""

import dataclasses
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._linear import Factors, Outcome, Plan, RightSide
from .._linear.implicit import Edges
from .._support.fusion import computed_once
from .._support.status import Status, flag
from .._support.tracing import varying, while_any
from .basis import Basis
from .cell import Cell, CellSolver, Column, Nodal, Scalar, at_nodes, largest_at_nodes, mix

# The adjoint of a chance of 1e-200 spans as many decades, and cannot ask for a shorter cell.
MAX_ITERATIONS = 500
# Spread over [0, 1] like Chebyshev points, in every leading part of the list. Slow modes come
# first, as their errors add up over the cells.
_RESPONSES = np.array([1, 0.4, 0.8, 0.1, 0.6, 0.93, 0.25, 0.02])
# A mild cell has no modes with small responses, so it gains more from a narrower range of them.
_RANGES = 2.0 ** -np.arange(0, 4, 0.5)


class Corrections(NamedTuple):
    """With `E = D / shift - 1`, the change `E (1 + r E)^-1 residual` for each response `r`.

    It is `matrix` times the residual. A state's `holding` adds, by Sherman and Morrison,
    `outer(left, right)` times `holding / (1 + gain holding)`.
    """

    response: Float[np.ndarray, "ranges steps"]
    matrix: Float[np.ndarray, "ranges steps nodes nodes"]
    left: Float[np.ndarray, "ranges steps nodes"]
    right: Float[np.ndarray, "ranges steps nodes"]
    gain: Float[np.ndarray, "ranges steps"]


@cache
def corrections(basis: Basis) -> Corrections:
    response, identity = 1 - _RANGES[:, None] * (1 - _RESPONSES), np.eye(basis.size)
    each = response[..., None, None]
    inverse = np.linalg.inv(identity + each * (basis.derivative / basis.shift - identity))
    left, right = inverse @ basis.left / basis.shift, basis.right @ inverse
    gain = response * (left @ basis.right)
    return Corrections(response, (identity - inverse) / each, left, right, gain)


class _Iteration(NamedTuple):
    values: Nodal
    residual: Nodal  # what is left of it after the last correction
    right: Nodal  # what that correction adds to the right side
    size: Column
    error: Scalar
    count: Int[Array, ""]


def _shifts(cell: Cell) -> Float[Array, " states"]:
    """With one node, all of `D` is diagonal and goes into the factors."""
    shifts = jnp.full(cell.graph.num_states, cell.basis.shift, cell.rates.dtype)
    return shifts if cell.basis.size > 1 or cell.holding is None else shifts + cell.holding[0]


def _shifted_right(cell: Cell, right: RightSide, values: Nodal) -> Nodal:
    """`(shift - h L) U`, if `values` were the solution `U`."""
    change = values if right.start is None else values - right.start[None]
    total = _shifts(cell)[None, None] * values - cell.slope(change)
    return total if right.source is None else total + right.source


@dataclasses.dataclass(frozen=True)
class Direct(CellSolver):
    plan: Plan
    passes: int | None = None  # if fixed, whatever the error

    def setup(self, cell: Cell) -> Factors:
        return self.plan.factorise(cell.rates, _shifts(cell))

    def invert(self, cell: Cell, shared: Factors, right: RightSide, guess: Nodal) -> Outcome:
        shifted, flowed = _shifted_right(cell, right, guess), jnp.zeros_like(guess)
        if (flows := right.flows) is not None:
            shifted, flowed = lax.cond(
                cell.cancels,
                lambda: varying((shifted, shared.solve_for_flows(flows))),
                lambda: varying((shifted + cell.graph.layout.net_inflow(flows), flowed)),
            )
        if cell.basis.size > 1:
            return _iterate(self.passes, cell, shared, shifted, flowed, guess)
        values = flowed + shared.solve(shifted, cell.forward)
        status = flag(~jnp.isfinite(values).all(), Status.NOT_CONVERGED)
        return Outcome.of(values, status, iterations=1, factorisations=1)

    def differences(self, cell: Cell, shared: Factors, right: RightSide, values: Nodal) -> Edges:
        return lax.cond(
            cell.cancels,
            lambda: shared.differences(_shifted_right(cell, right, values)),
            lambda: cell.graph.layout.differences(values),
        )


@partial(jax.jit, static_argnums=0)  # a value and its tangents share one trace
def _iterate(
    passes: int | None, cell: Cell, factors: Factors, shifted: Nodal, flowed: Nodal, guess: Nodal
) -> Outcome:
    # The narrowest range that holds the responses, as `|h lambda|` is at most `2 h q`.
    needed = 2 * cell.stiffness / (cell.basis.shift + 2 * cell.stiffness)
    narrowest = jnp.sum(_RANGES[1:].astype(needed.dtype) >= needed)

    def active(state: _Iteration) -> Bool[Array, ""]:
        if passes is not None:
            return state.count < passes
        return (state.error > 1) & (state.count < MAX_ITERATIONS)

    def step(state: _Iteration) -> _Iteration:
        live, turn = active(state), state.count % len(_RESPONSES)
        # Or each node would reorder it again.
        update = computed_once(factors.solve(state.right, cell.forward))
        values, residual = (
            jnp.where(live, state.values + update, state.values),
            state.residual + update,
        )
        error, size = cell.iteration_error(
            largest_at_nodes(residual), largest_at_nodes(values), state.size
        )
        response, matrix, left, right, gain = (
            jnp.asarray(table, guess.dtype)[narrowest, turn] for table in corrections(cell.basis)
        )
        change = mix(matrix, residual)
        if cell.holding is not None:
            rank_one = cell.holding / (1 + gain * cell.holding) * mix(right, residual)
            change += at_nodes(left, residual) * rank_one[None]
        return _Iteration(
            values=values,
            residual=response * change,
            right=-cell.basis.shift * change,
            size=size,
            error=jnp.where(live, error, state.error),
            count=state.count + 1,
        )

    first = _Iteration(
        values=flowed,
        residual=flowed - guess,
        right=shifted,
        size=jnp.zeros_like(guess[0, :, :1]),
        error=jnp.asarray(jnp.inf, guess.dtype),
        count=jnp.int32(0),
    )
    last = while_any(active, step, first)
    status = flag(~(last.error <= 1), Status.NOT_CONVERGED)
    return Outcome.of(last.values, status, iterations=last.count, factorisations=1)
