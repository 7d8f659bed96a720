"""Solving a cell: matrix-free while that is cheaper, by factorisation when the cell is stiff."""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._graph import Graph
from .._linear import Plan, bicgstab, choose_plan, factorise
from .._reductions import max_norm
from .._tracing import any_member, if_any, while_any
from .cell import Cell, Nodal, Vectors, at_nodes, mix

# (an error, the current values) -> its size in units of the tolerance
ErrorNorm = Callable[[Vectors, Vectors], Float[Array, ""]]

MAX_DIRECT_ITERATIONS = 80
MAX_PRODUCTS = 2000
_DIRECT_OVERHEAD = 4e4  # ns for each factorisation: its many small blocks vectorise badly

# Chebyshev points of [0, 1], ordered so that every leading part of the list is spread out.
_RESPONSES = (1 + np.cos(np.pi * (2 * np.array([1, 6, 3, 0, 7, 4, 2, 5]) + 1) / 16)) / 2


class Effort(NamedTuple):
    iterations: Int[Array, ""]
    factorisations: Int[Array, ""]


class CellSolution(NamedTuple):
    change: Nodal  # U - w
    probe: Vectors | None
    converged: Bool[Array, ""]
    effort: Effort


def _largest(values: Nodal) -> Vectors:
    return reduce(jnp.maximum, list(jnp.abs(values)))


def _holding_resolvent(cell: Cell) -> Float[Array, "nodes nodes 1 states"]:
    """`(shift + z) (D + z)^-1` for each state: waiting for the next jump, on polynomials."""
    basis, z = cell.basis, cell.mean_exits
    slow, fast = basis.shift / (basis.shift + z), z / (basis.shift + z)
    monomials = [fast**k * slow ** (basis.size - k) for k in range(basis.size + 1)]

    def polynomial(coefficients: np.ndarray) -> Array:
        plain, corrected = (mix(part.T, monomials) for part in coefficients)
        return plain + jnp.broadcast_to(cell.excess, corrected.shape) * corrected

    adjugate, determinant = map(polynomial, basis.resolvent)
    return adjugate / determinant[None, None]


def _solve_matrix_free(
    cell: Cell, start: Vectors, source: Nodal, norm: ErrorNorm, max_products: Array
) -> tuple[Nodal, Bool[Array, ""], Int[Array, ""]]:
    """The paper's system `(I - J) U = ...` on one cell, by BiCGStab."""
    size, resolvent = cell.basis.size, _holding_resolvent(cell)
    jump = cell.graph.layout.product(cell.rates, cell.forward)
    variation = cell.mean_exits[None] - cell.exits

    def hold(values: Nodal) -> Nodal:
        # XLA does not repeat a division, so this keeps it from fusing the sparse product into
        # the sum below, where it would run once for every node.
        values = values / (cell.basis.shift + cell.mean_exits[None] + 0 * cell.exits)
        terms = [resolvent[node] * values[node][None] for node in range(size)]
        return sum(terms[1:], terms[0])

    def operator(values: Nodal) -> Nodal:
        return values - hold(jump(values) + variation * values)

    # A residual can stand for an error larger by the number of jumps in the cell.
    gain = 1 + cell.mean_exits / cell.basis.shift

    def error_of(residual: Nodal, change: Nodal) -> Float[Array, ""]:
        return norm(gain * _largest(residual), start + change[-1])

    right = hold(source + cell.generate(start[None]))
    return bicgstab(operator, right, error_of, max_products)


class _Iteration(NamedTuple):
    change: Nodal
    latest: Nodal
    probe: Vectors | None
    error: Float[Array, ""]
    index: Int[Array, ""]
    count: Int[Array, ""]


def _solve_direct(
    plan: Plan,
    cell: Cell,
    start: Vectors,
    source: Nodal,
    probe: Vectors | None,
    norm: ErrorNorm,
    needed: Bool[Array, ""],
) -> CellSolution:
    """Iterate on `U = (shift - h L)^-1 (shift U - D (U - w) + h f)`, factorised at each node.

    No product with `L` is formed, so stiffness costs no digits. A mode of `L` with response
    `r = shift / (shift - h lambda)` is solved in one step by the correction
    `(1 + r (D / shift - 1))^-1`; cycling through a few `r` gains a factor of about 4 a step.
    """
    basis, dtype = cell.basis, start.dtype
    size, num_states = basis.size, start.shape[1]
    shift = jnp.full((1, num_states), basis.shift, dtype)
    if size == 1:  # D is diagonal, so one solve is exact
        shift = cell.slope(jnp.ones((1, 1, num_states), dtype))[0]
    factors = factorise(plan, cell.rates[:, 0], shift[0])

    def resolve(right: Nodal) -> Nodal:
        columns = right.reshape(len(cell.rates), -1, num_states).swapaxes(1, 2)
        return factors.solve(plan, columns, cell.forward).swapaxes(1, 2).reshape(right.shape)

    if size == 1 and probe is None:
        change = resolve((shift * start)[None] + source) - start[None]
        return CellSolution(change, None, jnp.isfinite(change).all(), Effort(*jnp.int32([1, 1])))

    responses = _RESPONSES[:, None, None]
    matrices = np.linalg.inv(
        (1 - responses) * np.eye(size) + responses * basis.derivative / basis.shift
    )
    lefts, rights = matrices @ basis.left * responses[:, 0] / basis.shift, basis.right @ matrices
    tables = [jnp.asarray(table, dtype) for table in (matrices, lefts, rights, lefts @ basis.right)]

    def correction(residual: Nodal, index: Array) -> Nodal:
        matrix, left, right, overlap = (table[index % len(_RESPONSES)] for table in tables)
        rank_one = cell.excess / (1 + overlap * cell.excess) * mix(right, residual)
        return mix(matrix, residual) - at_nodes(left, residual) * rank_one[None]

    def active(state: _Iteration) -> Bool[Array, ""]:
        return (state.error > 1) & (state.count < MAX_DIRECT_ITERATIONS)

    def step(state: _Iteration) -> _Iteration:
        right = shift[None] * (start[None] + state.change) - cell.slope(state.change) + source
        # Pass -1 sends the probe through the factors, which saves compiling a second solve.
        probing, live = state.index < 0, active(state) & (state.index >= 0)
        solved = resolve(
            right if probe is None else jnp.where(probing, (shift * probe)[None], right)
        )
        filtered = (
            None
            if probe is None
            else jnp.where(probing & unclear, solved[0], cast(Vectors, state.probe))
        )
        latest = solved - start[None]
        residual = latest - state.change
        error = jnp.where(live, norm(_largest(residual), solved[-1]), state.error)
        moving = live & (error > 1)
        change = jnp.where(moving, state.change + correction(residual, state.index), state.change)
        return _Iteration(change, latest, filtered, error, state.index + 1, state.count + live)

    unclear = jnp.bool(False) if probe is None else needed & (norm(probe, start) > 10)
    zero = jnp.zeros((size, *start.shape), dtype)
    error = jnp.where(needed, jnp.inf, 0).astype(dtype)
    first = -any_member(unclear).astype(jnp.int32)
    state = while_any(active, step, _Iteration(zero, zero, probe, error, first, jnp.int32(0)))
    return CellSolution(
        state.latest, state.probe, state.error <= 1, Effort(state.count, jnp.int32(1))
    )


class CellSolver(eqx.Module):
    """The linear solver asked for, and under "auto" the choice between two for each cell."""

    graph: Graph = eqx.field(static=True)
    choice: str = eqx.field(static=True)

    @property
    def plan(self) -> Plan | None:
        return choose_plan(self.graph, self.choice)

    @property
    def name(self) -> str:
        return "matrix_free" if self.plan is None else self.plan.name

    def _break_even(self, plan: Plan, cell: Cell, num_vectors: int) -> float:
        """How many products take as long as a direct solve, from costs in ns on one CPU."""
        size, slots = cell.basis.size, np.prod(self.graph.layout.shape)
        factorisation = len(cell.rates) * (3.5 * plan.num_entries + 0.05 * plan.num_products)
        solves = (
            min(size**2, 8)
            * size
            * num_vectors
            * (0.3 * plan.offsets[-1] + 15 * self.graph.num_states)
        )
        product = size * num_vectors * (0.5 * slots + (5 + size / 2) * self.graph.num_states)
        return float((factorisation + solves + _DIRECT_OVERHEAD * len(cell.rates)) / product)

    def solve(
        self,
        cell: Cell,
        start: Vectors,
        source: Nodal,
        norm: ErrorNorm,
        precision: Float[Array, ""],
        probe: Vectors | None = None,
    ) -> CellSolution:
        """Solve `D (U - start) - h L U = source` until `norm` of the error is below 1.

        `precision` is the relative accuracy that `norm` stands for. `probe` comes back with its
        fast components damped as the cell would damp them, where that is known.
        """
        plan, stiffness = self.plan, max_norm(cell.mean_exits)
        budget = MAX_PRODUCTS if plan is None else self._break_even(plan, cell, len(start))
        if plan is not None and (self.choice != "auto" or plan.name == "dense" or budget < 8):
            return _solve_direct(plan, cell, start, source, probe, norm, jnp.isfinite(stiffness))

        expected = -jnp.log10(precision) * (0.5 + 0.55 * jnp.sqrt(stiffness))
        # On a small graph, a Krylov method runs out of modes before that.
        expected = jnp.where(
            stiffness < 1e4, jnp.minimum(expected, 1.5 * self.graph.num_states), expected
        )
        exact_enough = stiffness * jnp.finfo(start.dtype).eps < 10 * precision
        attempt = jnp.isfinite(stiffness) & ((plan is None) | ((expected < budget) & exact_enough))
        max_products = jnp.where(attempt, int(min(2 * budget, MAX_PRODUCTS)), 0)
        change, converged, products = _solve_matrix_free(cell, start, source, norm, max_products)
        solution = CellSolution(change, probe, converged & attempt, Effort(products, jnp.int32(0)))
        if plan is None:
            return solution
        needed = ~solution.converged & jnp.isfinite(stiffness)
        return if_any(
            needed, lambda: _solve_direct(plan, cell, start, source, probe, norm, needed), solution
        )
