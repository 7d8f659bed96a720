"""Derivatives of a simple mode, of any order, from those of the resolvent `S`.

With `S u = m u`, `l S = m l` and `l.u = 1`, the eigenvalue changes by `dm = l.dS u`, and

    (m - S + u l) du = dS u - dm u

and likewise for `l`. The elimination supplies `dS u` without cancellation.
"""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._linear import LinearSolver, Outcome, RightSide
from ..._linear.absorbing import Chain, Scalar, Vector
from ..._linear.krylov import bicgstab
from ..._support.operation import Operation, Target
from ..._support.status import Status, enforce, first_failure, flag
from .search import Mode, time_unit

_MAX_PRODUCTS = 2000
_RESIDUAL = 1e-2  # times rtol


@dataclasses.dataclass(frozen=True)
class Eigenpair(Operation):
    """Of `(rates, mode, is_simple, rtol)`: the mode's rate and vectors, as functions of `rates`."""

    solver: LinearSolver
    throw: bool

    def result_like(self, rates: Array, mode: Mode, *_: Array) -> tuple[Scalar, Vector, Vector]:
        return mode.rate, mode.right, mode.left

    def compute(self, target: Target, *arguments: Any) -> tuple[Scalar, Vector, Vector]:
        return self.result_like(*arguments)

    def jvp(self, arguments: tuple, tangents: tuple) -> tuple[Any, Any]:
        (rates, mode, is_simple, rtol), solver, throw = arguments, self.solver, self.throw
        rate, right, left = self(*arguments)
        unit = time_unit(lax.stop_gradient(solver.graph.layout.exit_rates(rates).max()), mode.shift)
        leaks, value = jnp.full_like(right, mode.shift * unit), mode.shift / (mode.shift + rate)
        scale = jnp.sqrt(leaks)  # keeps the differences across fast edges from underflowing

        def solved(rates: Array, x: Vector, transposed: bool) -> Outcome:
            equation = Chain(rates * unit, solver, throw).equation(leaks, rtol, transposed)
            return equation.solve(RightSide(source=scale * x), jnp.zeros_like(x))

        def change(x: Vector, transposed: bool) -> Vector:
            return (
                scale
                * jax.jvp(lambda r: solved(r, x, transposed).values, (rates,), tangents[:1])[1]
            )

        def bordered(x: Vector, transposed: bool, is_checked: bool = False) -> Vector:
            outcome, (column, row) = (
                solved(rates, x, transposed),
                (right, left)[:: -1 if transposed else 1],
            )
            image = value * x - scale * outcome.values + column * (row * x).sum()
            return jnp.where(outcome.status == 0, image, jnp.nan) if is_checked else image

        def invert(transposed: bool, _: Any, source: Vector) -> Vector:
            source, size = (
                source * is_simple.astype(source.dtype),
                jnp.sum if transposed else jnp.max,
            )
            goal = _RESIDUAL * rtol * size(abs(source))
            found = bicgstab(
                lambda x: bordered(x, transposed, True) / value,
                source / value,
                lambda residual, *_: (size(abs(residual)) / goal, None),
                _MAX_PRODUCTS,
            )
            is_sound = jnp.isfinite(source).all()  # NaN from the caller is passed on
            status = flag(is_sound & ~found.converged, Status.DERIVATIVE_FAILED)
            return enforce(jnp.where(is_sound, found.solution, jnp.nan), status, throw)

        def moved(x: Vector, pushed: Vector, transposed: bool) -> Vector:
            solves = partial(invert, transposed), partial(invert, not transposed)
            matrix = partial(bordered, transposed=transposed)
            return lax.custom_linear_solve(matrix, pushed - gain * x, *solves)

        pushed = change(right, False)
        gain = (left * pushed).sum()
        vectors = moved(right, pushed, False), moved(left, change(left, True), True)
        return (rate, right, left), (-(mode.shift + rate) * (gain / value), *vectors)


@dataclasses.dataclass(frozen=True)
class Guarded(Operation):
    """Of `(rows, least)`: the rows, whose derivatives are refused where they would be wrong.

    A cotangent below `least` would underflow on its way. That is inf for a row without derivative.
    Forward mode cannot know which rows are wanted, so there such a row's tangent is NaN.
    """

    throw: bool
    role: str = "value"

    def result_like(self, rows: Array, least: Array) -> Array:
        return rows

    def compute(self, target: Target, rows: Float[Array, "rows columns"], least: Array) -> tuple:
        if self.role == "tangent":
            return jnp.where(least[:, None] == jnp.inf, jnp.nan, rows), None
        if self.role == "value":
            return rows, None
        sizes = abs(rows).max(axis=1)
        is_lost = (sizes > 0) & (sizes < least)
        is_degenerate = (is_lost & (least == jnp.inf)).any()
        statuses = (
            flag(is_degenerate, Status.DEGENERATE_RATE),
            flag(is_lost.any(), Status.EXTREME_RATES),
        )
        return rows, first_failure(*statuses)

    def report(self, computed: Any) -> Array:
        rows, status = computed
        return rows if status is None else enforce(rows, status, self.throw)

    def jvp(self, arguments: tuple, tangents: tuple) -> tuple[Any, Any]:
        linear = Guarded(self.throw, "tangent") if self.role == "value" else self
        return self(*arguments), None if tangents[0] is None else linear(tangents[0], arguments[1])

    def transpose(self, arguments: tuple, wanted: tuple, cotangent: Array) -> tuple:
        role = "tangent" if self.role == "cotangent" else "cotangent"
        return Guarded(self.throw, role)(cotangent, arguments[1]), None
