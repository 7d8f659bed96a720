"""Trying one cell, estimating its error, and choosing the length of the next."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._cell import Basis, CellSolver, Effort, make_cell, mix, radau_basis
from .._cell.cell import Nodal, Vectors
from .._cell.solve import ErrorNorm
from .._reductions import max_norm, reduce_together, total
from .._status import Status, first_failure, flag

Scalar = Float[Array, ""]

# The estimate is of the error inside a cell. At its end the error is smaller by at least this.
_END_GAIN = 4
# A jump or kink spoils a cell's quadrature by up to about this share of the defect at its start.
_DEFECT_SHARE = 0.4
# Iteration errors add up over the cells. And further digits cost less by iterating than by
# more cells, so they are not given away at loose tolerances.
_ITERATION_SHARE = 0.01
_CELLS_AT_FULL_SHARE = 50  # then it falls, so that the sum grows only like a logarithm
_LOOSEST_ITERATION = 1e-6


class Control(eqx.Module):
    rtol: Scalar
    atol: Float[Array, "vectors 1"]
    solver: CellSolver
    degree: int = eqx.field(static=True)
    max_cells: int = eqx.field(static=True)
    progress: bool = eqx.field(static=True)
    throw: bool = eqx.field(static=True)

    @property
    def basis(self) -> Basis:
        return radau_basis(self.degree)

    @property
    def points(self) -> np.ndarray:
        """Where rates are read in a cell: at its start, which no node covers, and at the nodes."""
        return np.r_[0, self.basis.nodes]

    @property
    def min_cells(self) -> Int[Array, ""]:
        """For functions of time, so that short events are unlikely to fall between the points."""
        return jnp.where(self.rtol > 3e-3, 5, 8 if self.degree <= 3 else 16)


class Attempt(NamedTuple):
    nodal: Nodal
    end: Vectors
    error: Scalar  # in units of the tolerance
    drift: Float[Array, "vectors 1"]  # mass gained through rounding, already removed from `end`
    status: Int[Array, ""]
    effort: Effort


def attempt_cell(
    control: Control,
    forward: bool,
    rates: Float[Array, "#points rows columns"],
    sources: Nodal | None,
    start: Vectors,
    length: Scalar,
    norm: ErrorNorm,
    rtol: Scalar,
    cells_before: Int[Array, ""],
    slack: float = 1,
) -> Attempt:
    """Solve one cell from rates and sources at `control.points`.

    The error is the first Legendre term that the polynomial lacks. It bounds the error inside
    the cell, assumes no order of convergence, and overstates the error at the end. A second
    estimate, the probe, sees what happens to the rates before the first node. `slack` loosens the
    limit on iteration errors, as it has loosened `rtol`.
    """
    basis, graph, dtype = control.basis, control.solver.graph, start.dtype
    length, varies = length.astype(dtype), len(rates) > 1
    cell = make_cell(basis, graph, forward, rates[1:] if varies else rates, length)
    source = jnp.zeros((1, 1, 1), dtype) if sources is None else length * sources[1:]
    defects = []
    if varies:
        defects.append(graph.layout.generate(mix(basis.defect, rates)[None], start, forward))
    if sources is not None:
        defects.append(mix(basis.defect, sources))
    probe = length * _DEFECT_SHARE * sum(defects[1:], defects[0]) if defects else None

    share = _ITERATION_SHARE / (1 + cells_before.astype(dtype) / _CELLS_AT_FULL_SHARE)
    precision = jnp.minimum(share * rtol, slack * _LOOSEST_ITERATION)
    share = jnp.maximum(precision, 4 * basis.size * jnp.finfo(dtype).eps) / rtol
    solution = control.solver.solve(
        cell, start, source, lambda error, values: norm(error, values) / share, share * rtol, probe
    )
    end = start + cell.functional(basis.weights, solution.change)
    estimate = jnp.abs(cell.functional(basis.top_coefficient / _END_GAIN, solution.change))
    if solution.probe is not None:
        estimate = jnp.maximum(estimate, jnp.abs(solution.probe))
    error = norm(estimate, end)
    error = jnp.where(solution.converged & ~jnp.isnan(error), error, jnp.inf)

    drift = jnp.zeros((len(start), 1), dtype)
    if forward:
        supplied = 0 if sources is None else mix(basis.weights, source)
        drift = (end - start - supplied).sum(axis=1, keepdims=True)
        mass = total(jnp.abs(end), axis=1)[:, None]
        end -= jnp.abs(end) * (drift / jnp.where(mass > 0, mass, 1))
    exits = graph.layout.exit_rates(jnp.where(rates < 0, jnp.nan, rates))
    fastest = max_norm(mix(np.full(len(exits), 1 / len(exits)), exits))
    status = first_failure(
        flag(~jnp.isfinite(fastest), Status.INVALID_RATES),
        flag(sources is not None and ~jnp.isfinite(sources).all(), Status.INVALID_VALUES),
    )
    return Attempt(start[None] + solution.change, end, error, drift, status, solution.effort)


def quadrature_error(
    control: Control, integrands: Float[Array, "points ..."], length: Scalar
) -> Array:
    """The error of a cell's integral if the integrand kinks or jumps; too large if it is smooth."""
    basis = control.basis
    return length.astype(integrands.dtype) * _DEFECT_SHARE * jnp.abs(mix(basis.defect, integrands))


def recentre(values: Vectors, offset: Float[Array, "vectors 1"]) -> tuple[Vectors, Array]:
    """Move the constant part of a function, on which `Q` has no effect, into `offset`.

    As the chain mixes the function flattens, and its small differences, which gradients
    multiply by large rates, would otherwise drown in rounding.
    """
    below, above = reduce_together(maxima=[-values, values], axis=1)
    constant = jnp.clip(0, -below, above)[:, None]
    return values - constant, offset + constant


class Pace(NamedTuple):
    length: Scalar  # proposed for the next cell
    rejections: Int[Array, ""]  # in a row

    def fit(self, remaining: Scalar) -> tuple[Scalar, Bool[Array, ""]]:
        """The next length, and whether it reaches the end. No sliver is left over."""
        arrives = remaining <= 1.1 * self.length
        return jnp.where(arrives, remaining, jnp.minimum(self.length, remaining / 2)), arrives

    def after(self, control: Control, length: Scalar, error: Scalar) -> "Pace":
        accepted = error <= 1
        factor = (0.85 * error ** (-1 / control.basis.size)).astype(length.dtype)
        # After a jump of the rates the error hardly falls until the cell fits the fastest mode.
        shrink = jnp.clip(factor, 0.1, 0.9) ** jnp.minimum(1 + self.rejections, 2)
        grow = jnp.minimum(factor, jnp.where(self.rejections > 0, 1, 8))
        proposal = length * jnp.where(accepted, grow, shrink)
        # A cell cut short by a stop says nothing against the length proposed before.
        proposal = jnp.where(accepted & (factor > 1), jnp.maximum(proposal, self.length), proposal)
        return Pace(proposal, jnp.where(accepted, 0, self.rejections + 1))


def first_pace(exit_rates: Float[Array, "..."], span: Scalar) -> Pace:
    fastest = jnp.nan_to_num(max_norm(exit_rates).astype(span.dtype), nan=0, posinf=0)
    return Pace(span / (1 + span * fastest), jnp.int32(0))
