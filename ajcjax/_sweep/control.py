"""The tolerances of an adaptive sweep, and the choice of the next cell's length."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from .._cell import Accuracy, Basis, radau_basis
from .._cell.cell import Column, Scalar
from .._linear import LinearSolver
from .problem import Problem, Span, State
from .settings import LOW_DEGREE, LOW_DEGREE_RTOL

# Iteration errors add up over the cells. And further digits cost less by iterating than by
# more cells, so they are not given away at loose tolerances.
_ITERATION_SHARE = 0.05
_CELLS_AT_FULL_SHARE = 20  # then it falls, so that the sum grows only like a logarithm
_LOOSEST_ITERATION, _LOOSEST_DERIVATIVE = 3e-6, 1e-5
_PROBE_SHARE = 0.25  # a probe serves only its own error estimate
SLACK = 4  # a derivative is held to this many times rtol
SLOPE_SLACK = 100  # a cell within this factor of the horizon, or of a whole change, needs no care
_DAMPING_CELLS, _SLOPE_ROUNDING = 30, 100  # the latter in units of eps

_SAFETY = 0.85  # of the length at which the error is expected to equal the tolerance
_MOST_GROWTH, _MOST_SHRINKING, _LEAST_SHRINKING = 8, 0.1, 0.9
_MOST_TREND = 1.25
_SHORTEST_CELL = 1e3  # in units of the smallest float
_STRETCH = 1.1  # a cell may be this much longer if it then reaches a stop
# Enough cells to read the rates at some 20, 40 or 100 points, as the tolerance gets tighter.
_FEWEST_CELLS, _ROUGH_RTOL = (5, 8, 16), 3e-3


def shortest_cell(like: Scalar) -> float:
    return _SHORTEST_CELL * float(jnp.finfo(like.dtype).tiny)


class Control(eqx.Module):
    rtol: Scalar
    atol: Column
    size: Column  # of the data
    solver: LinearSolver = eqx.field(static=True)
    degree: int = eqx.field(static=True)
    max_cells: int = eqx.field(static=True)
    max_cell_length: float | None = eqx.field(static=True)
    is_rough: bool = eqx.field(static=True)  # then few cells are to be expected
    # For a derivative with respect to an output time within a cell, which is the slope there.
    resolves_slopes: bool = eqx.field(static=True, default=False)

    @property
    def basis(self) -> Basis:
        return radau_basis(self.degree)

    def longest_cell(self, span: Scalar, is_stepwise: bool) -> Scalar:
        """For functions of time, so that short events are unlikely to fall between the points."""
        rough, low, high = _FEWEST_CELLS
        cells = jnp.where(
            self.rtol > _ROUGH_RTOL,
            rough,
            jnp.where((self.degree <= LOW_DEGREE) | (self.rtol > LOW_DEGREE_RTOL), low, high),
        )
        longest = span if is_stepwise else _STRETCH * span / cells
        return (
            longest if self.max_cell_length is None else jnp.minimum(longest, self.max_cell_length)
        )

    @property
    def floor(self) -> Column:
        """The share of the data's size below which entries need no relative accuracy."""
        return jnp.minimum(self.atol / self.size / self.rtol, 1)

    def slope_share(self, problem: Problem, span: Span) -> Scalar:
        """Of the tolerance. A slope errs by the error over the length, so a short cell must be
        more accurate, unless later cells will damp its error before the next output."""
        fixed, row = lax.stop_gradient(problem), span.place.row
        distance = fixed.times.at[row].get(mode="clip") - span.place.clock.high
        is_near = (row < len(fixed.times) - 1) & (distance < _DAMPING_CELLS * span.length)
        share = jnp.where(is_near, SLOPE_SLACK * span.length / fixed.timeline.span, 1)
        rounding = _SLOPE_ROUNDING * jnp.finfo(self.rtol.dtype).eps / self.rtol
        return jnp.clip(share.astype(self.rtol.dtype), rounding, 1)

    def accuracy(
        self,
        cells: Int[Array, ""],
        problem: Problem,
        span: Span,
        state: State,
        is_probing: bool = False,
    ) -> Accuracy:
        """For a cell that has so many before it, and starts from `state`."""
        share = _ITERATION_SHARE / (1 + cells.astype(self.rtol.dtype) / _CELLS_AT_FULL_SHARE)
        precision = jnp.clip(share * self.rtol, jnp.finfo(self.rtol.dtype).eps, _LOOSEST_ITERATION)
        derivative = jnp.minimum(SLACK * precision, _LOOSEST_DERIVATIVE)
        if is_probing:
            derivative = SLACK * _PROBE_SHARE * self.rtol
        if self.resolves_slopes:
            tighter = precision * self.slope_share(problem, span)
            precision = jnp.maximum(tighter, jnp.finfo(self.rtol.dtype).eps)
        floor, system = self.floor, problem.system
        if system.overrides("source"):  # the solution may outgrow the data
            floor *= self.size / jnp.maximum(
                system.size_of(lax.stop_gradient(state.values)), self.size
            )
        return Accuracy(self.rtol, precision, derivative, floor)


class StepSize(NamedTuple):
    length: Scalar  # proposed for the next cell
    rejections: Int[Array, ""]  # in a row
    ideal: Scalar  # at which the last accepted cell would have met its aim; 0 if unknown

    @staticmethod
    def first(length: Scalar) -> "StepSize":
        return StepSize(length=length, rejections=jnp.int32(0), ideal=jnp.zeros_like(length))

    def fit(self, remaining: Scalar, limit: Scalar) -> tuple[Scalar, Bool[Array, ""]]:
        """The next length, and whether it reaches the end. No sliver is left over."""
        arrives = remaining <= jnp.minimum(_STRETCH * self.length, limit)
        shorter = jnp.minimum(jnp.minimum(self.length, limit), remaining / 2)
        return jnp.where(arrives, remaining, shorter), arrives

    def after(self, order: int, length: Scalar, error: Scalar) -> "StepSize":
        accepted = error <= 1
        factor = (_SAFETY * error ** (-1 / order)).astype(length.dtype)
        # After a jump of the rates the error hardly falls until the cell fits the fastest mode.
        shrink = jnp.clip(factor, _MOST_SHRINKING, _LEAST_SHRINKING)
        shrink = jnp.where(self.rejections > 0, shrink * shrink, shrink)
        # Gustafsson's prediction: while a chain relaxes, the ideal length keeps growing.
        ideal = length * jnp.minimum(factor, _MOST_GROWTH)
        trend = jnp.clip(ideal / jnp.where(self.ideal > 0, self.ideal, jnp.inf), 1, _MOST_TREND)
        grow = jnp.minimum(factor * trend, jnp.where(self.rejections > 0, 1, _MOST_GROWTH))
        proposal = length * jnp.where(accepted, grow, shrink)
        # A cell cut short by a stop says nothing against the length proposed before.
        proposal = jnp.where(accepted & (factor > 1), jnp.maximum(proposal, self.length), proposal)
        return StepSize(
            length=proposal,
            rejections=jnp.where(accepted, 0, self.rejections + 1),
            ideal=jnp.where(accepted, ideal, 0),
        )
