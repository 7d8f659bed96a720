"""Solving a cell with a factorisation of `shift - h L` at each node. Stiffness costs no digits."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._linear import Effort, Factors, Outcome, Right
from .._linear.implicit import Edges
from .._support.reductions import max_norm
from .._support.status import Status, flag
from .._support.tracing import any_member, computed_once, varying, while_any
from .cell import Cell, Column, Nodal, Scalar, at_nodes, largest_at_nodes, mix

MAX_ITERATIONS = 80
# Spread over [0, 1] like Chebyshev points, in every leading part of the list. Slow modes come
# first, as their errors add up over the cells.
_RESPONSES = np.array([1, 0.4, 0.8, 0.1, 0.6, 0.93, 0.25, 0.02])
# A mild cell has no modes with small responses, so it gains more from a narrower range of them.
_WIDTHS = 2.0 ** -np.arange(0, 4, 0.5)
# Entries are simply subtracted while that loses less than this share of rtol.
_PLAIN_LOSS = 0.01


class _Iteration(NamedTuple):
    values: Nodal
    residual: Nodal  # what is left of it after the last correction
    right: Nodal  # what that correction adds to the right side
    size: Column
    error: Scalar
    count: Int[Array, ""]


class DirectCell(Cell):
    shift: Float[Array, " states"]
    factors: Factors
    passes: int | None = eqx.field(static=True, default=None)  # if fixed, whatever the error

    @property
    def raises(self) -> bool:
        return False

    def _shifted_right(self, right: Right, values: Nodal) -> Nodal:
        """`(shift - h L) U`, if `values` were the solution `U`."""
        change = values if right.start is None else values - right.start[None]
        total = self.shift[None, None] * values - self.slope(change)
        return total if right.source is None else total + right.source

    def _cancels(self) -> Bool[Array, ""]:
        loss = jnp.finfo(self.rates.dtype).eps * max_norm(self.exits)
        return any_member(loss > _PLAIN_LOSS * self.accuracy.rtol)

    def differences(self, right: Right, values: Nodal) -> Edges:
        def by_recurrence() -> Edges:
            return self.factors.differences(self._shifted_right(right, values))

        return lax.cond(
            self._cancels(), by_recurrence, lambda: self.graph.layout.differences(values)
        )

    def drowns_derivatives(self, values: Nodal) -> Bool[Array, ""]:
        return jnp.bool(False)

    def _width(self) -> Int[Array, ""]:
        """The narrowest range that holds the responses, as `|h lambda|` is at most `2 h q`."""
        fastest = 2 * max_norm(self.exits)
        reach = fastest / (self.basis.shift + fastest)
        return jnp.sum(_WIDTHS[1:].astype(reach.dtype) >= reach)

    def _correction(self, residual: Nodal, width: Array, index: Array) -> tuple[Nodal, Nodal]:
        """For `E = D / shift - 1` and the correction `c = (1 + r E)^-1 residual`, the rest of
        the residual, `r E c`, and the change of the right side, `-shift E c`."""
        basis, identity = self.basis, np.eye(self.basis.size)
        responses = 1 - _WIDTHS[:, None] * (1 - _RESPONSES)
        scaled = responses[..., None, None] * (basis.derivative / basis.shift - identity)
        inverses = np.linalg.inv(identity + scaled)

        def current(table: np.ndarray) -> Array:
            return jnp.asarray(table, residual.dtype)[width, index % len(_RESPONSES)]

        bent = mix(current((identity - inverses) / responses[..., None, None]), residual)
        if self.holding is not None:  # Sherman-Morrison
            lefts = inverses @ basis.left / basis.shift
            weight = self.holding / (1 + current(responses * (lefts @ basis.right)) * self.holding)
            rank_one = weight * mix(current(basis.right @ inverses), residual)
            bent += at_nodes(current(lefts), residual) * rank_one[None]
        return current(responses) * bent, -basis.shift * bent

    def invert(self, right: Right, guess: Nodal) -> Outcome:
        """Iterate on `U = (shift - h L)^-1 (shift U - D (U - w) + h f)`.

        No product with `L` is formed. A mode of `L` with response `r = shift / (shift - h lambda)`
        is solved in one step by the correction for that `r`; cycling through a few gains a factor
        of about 4 a step. Only changes pass through the factors again, so rounding cannot stall it.
        """
        shifted, flowed = self._shifted_right(right, guess), jnp.zeros_like(guess)
        if (flows := right.flows) is not None:
            shifted, flowed = lax.cond(
                self._cancels(),
                lambda: varying((shifted, self.factors.solve_for_flows(flows))),
                lambda: varying((shifted + self.graph.layout.net_inflow(flows), flowed)),
            )
        if self.basis.size == 1:  # the shift is D itself
            values = flowed + self.factors.solve(shifted, self.forward)
            status = flag(~jnp.isfinite(values).all(), Status.NOT_CONVERGED)
            return Outcome(values, status, Effort(jnp.int32(1), jnp.int32(1)))

        return _iterate(self, shifted, flowed, guess)

    def _iterate(self, shifted: Nodal, flowed: Nodal, guess: Nodal) -> Outcome:
        width, solve = self._width(), self.factors.solver(self.forward)

        def active(state: _Iteration) -> Bool[Array, ""]:
            if self.passes is not None:
                return state.count < self.passes
            return (state.error > 1) & (state.count < MAX_ITERATIONS)

        def step(state: _Iteration) -> _Iteration:
            live = active(state)
            update = computed_once(solve(state.right))  # or each node would reorder it again
            values = jnp.where(live, state.values + update, state.values)
            residual = state.residual + update
            error, size = self.iteration_error(
                largest_at_nodes(residual), largest_at_nodes(values), state.size
            )
            rest = self._correction(residual, width, state.count)
            return _Iteration(
                values, *rest, size, jnp.where(live, error, state.error), state.count + 1
            )

        size, error = jnp.zeros_like(guess[0, :, :1]), jnp.asarray(jnp.inf, guess.dtype)
        state = _Iteration(flowed, flowed - guess, shifted, size, error, jnp.int32(0))
        state = while_any(active, step, state)
        status = flag(~(state.error <= 1), Status.NOT_CONVERGED)
        return Outcome(state.values, status, Effort(state.count, jnp.int32(1)))


_iterate = jax.jit(DirectCell._iterate)  # a value and its tangents share one trace
