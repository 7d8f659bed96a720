"""Generators given as matrices: one for all time, or one for each piece of a schedule."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, Int

from .._graph import Graph
from .._support.inputs import (
    as_real,
    default_float,
    float_dtype,
    namespace,
    require_distinct,
    to_device,
)
from .._support.meshes import automatically_sharded, stack
from .._support.reductions import count_up_to
from .._support.status import Status, first_failure, flag, raise_if_known
from .._support.tracing import is_traced
from .._support.unstable import BCOO, BCSR
from .base import Generator, invalid
from .contract import Time
from .time_function import TimeFunction

# Allowance for matrices printed to six significant digits, or to six decimals.
_RELATIVE_ROUNDING = 2e-5
_ABSOLUTE_ROUNDING = 5.1e-7
_LEAST_PRINTED = 1e-3  # a matrix of smaller rates was not printed to fixed decimals
_FAR_BETTER = 1e3  # a fit of the columns, against that of the rows
_STOCHASTIC_ROUNDING = 1e-3  # transition matrices are often printed to few digits


class Entries(NamedTuple):
    rows: np.ndarray
    columns: np.ndarray
    values: Any
    size: int


def matrix_entries(matrix: Any, name: str) -> Entries:
    """The stored entries of a square NumPy, JAX, SciPy sparse or BCOO matrix."""
    if isinstance(matrix, BCSR):
        matrix = matrix.to_bcoo()
    sparse: Any = matrix
    is_sparse = isinstance(matrix, BCOO) or scipy.sparse.issparse(matrix)
    dense = None if is_sparse else as_real(matrix, name)
    shape = sparse.shape if dense is None else dense.shape
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        raise ValueError(f"`{name}` must be a square (N, N) matrix, but has shape {shape}.")
    if dense is not None:
        rows, columns = np.nonzero(np.ones(shape, bool) if is_traced(dense) else dense)
        return Entries(rows, columns, dense[rows, columns], shape[0])
    if not isinstance(sparse, BCOO):
        coo = sparse.tocoo()
        return Entries(coo.row, coo.col, as_real(coo.data, name), shape[0])
    if is_traced(sparse.indices) or sparse.n_sparse != 2:
        raise ValueError(
            f"`{name}` must have concrete indices and no batch or dense axes. Build the generator "
            "outside jit and pass that in, or build BCOO((data, indices)) from NumPy indices."
        )
    rows, columns = np.asarray(sparse.indices).T
    stored = np.flatnonzero((rows < shape[0]) & (columns < shape[0]))  # BCOO pads past the end
    return Entries(rows[stored], columns[stored], as_real(sparse.data, name)[stored], shape[0])


def _add_up(values: Any, bins: np.ndarray, size: int) -> Any:
    if is_traced(values):
        return jnp.zeros(size, values.dtype).at[bins].add(values)
    return np.bincount(bins, values, size)


@automatically_sharded
def _matrix_status(graph: Graph, rates: Any, diagonal: Any, eps: float) -> Any:
    """Tell a generator from its transpose, a transition matrix and a wrong diagonal."""
    xp, size = namespace(rates, diagonal), graph.num_states
    rows, columns = (_add_up(rates, ends, size) for ends in (graph.sources, graph.targets))

    def misfit(sums: Any) -> Any:
        scale = sums + abs(diagonal)
        return abs(sums + diagonal) / xp.where(scale > 0, scale, 1)

    row_misfit, column_misfit = misfit(rows).max(), misfit(columns).max()
    decimals = _ABSOLUTE_ROUNDING * (1 + np.bincount(graph.sources, minlength=size))
    decimals = xp.where(abs(diagonal).max() > _LEAST_PRINTED, decimals, 0)
    rounded = (misfit(rows) <= _RELATIVE_ROUNDING) | (abs(rows + diagonal) <= decimals)
    columns_fit = abs(columns + diagonal) <= _RELATIVE_ROUNDING * abs(diagonal) + decimals
    # Fast symmetric rates make a transpose look like rounding, unless its columns fit far better.
    transposed = (columns_fit.all() & ~rounded.all()) | (
        row_misfit > _FAR_BETTER * xp.maximum(column_misfit, eps)
    )
    off_one = xp.minimum(*(abs(sums + diagonal - 1).max() for sums in (rows, columns)))
    stochastic = off_one < _STOCHASTIC_ROUNDING
    verdicts = [
        (invalid(rates) | ~xp.isfinite(diagonal).all(), Status.INVALID_RATES),
        ((diagonal == 0).all(), Status.SUCCESS),
        (stochastic & (diagonal >= 0).all(), Status.TRANSITION_MATRIX),
        (transposed, Status.TRANSPOSED_GENERATOR),
        (~rounded.all(), Status.INVALID_DIAGONAL),
    ]
    return xp.select([holds for holds, _ in verdicts], [int(code) for _, code in verdicts], 0)


class Tabulated(Generator):
    table: TimeFunction  # a constant of shape (pieces, edges), with the schedule's breakpoints
    # Kept only if traced, as they could not be checked on construction.
    diagonals: Float[Array, "pieces states"] | None
    _graph: Graph = eqx.field(static=True)

    @property
    def _functions(self) -> tuple[TimeFunction, ...]:
        return (self.table,)

    @property
    def _is_constant(self) -> bool:
        return self.table.span is None

    @property
    def _is_stepwise(self) -> bool:
        return True

    def _edge_rates(self, t: Time) -> Float[Array, " edges"]:
        if self.table.shape[0] == 1:
            return self.table(t)[0]
        return self.table(t)[count_up_to(self.table.breakpoints, t)]

    def _input_status(self) -> Int[Array, ""]:
        statuses = []
        if (span := self.table.span) is not None:
            times = jnp.concatenate([span[:1], self.table.breakpoints, span[1:]])
            statuses.append(flag(~(times[1:] >= times[:-1]).all(), Status.INVALID_BREAKPOINTS))
        if self.diagonals is not None:
            eps = float(jnp.finfo(self.diagonals.dtype).eps)
            check = jax.vmap(functools.partial(_matrix_status, self._graph, eps=eps))
            statuses.append(check(self.table(0.0), self.diagonals).max())
        return first_failure(*statuses)


def _tabulate(matrices: Sequence[Any], names: Sequence[str]) -> Tabulated:
    pieces = [matrix_entries(matrix, name) for matrix, name in zip(matrices, names, strict=True)]
    size = pieces[0].size
    if any(piece.size != size for piece in pieces):
        sizes = sorted({piece.size for piece in pieces})
        raise ValueError(f"The matrices have sizes {sizes}. Give all of them the same shape.")
    keys = [piece.rows.astype(np.int64) * size + piece.columns for piece in pieces]
    edges = np.unique(np.concatenate(keys))
    edges = edges[edges // size != edges % size]
    graph = Graph(edges // size, edges % size, size)
    dtype = float_dtype(*matrices)
    eps = float(jnp.finfo(dtype).eps)

    rates, diagonals = [], []
    for piece, key, name in zip(pieces, keys, names, strict=True):
        on_diagonal = piece.rows == piece.columns
        bins = np.where(on_diagonal, len(edges) + piece.rows, np.searchsorted(edges, key))
        values = piece.values.astype(dtype) if is_traced(piece.values) else piece.values
        sums = _add_up(values, bins, len(edges) + size)
        rates.append(sums[: len(edges)])
        diagonals.append(sums[len(edges) :])
        if not is_traced(sums):
            with np.errstate(invalid="ignore"):
                status = _matrix_status(graph, rates[-1], diagonals[-1], eps)
            raise_if_known(status, _locate_fault(status, graph, rates[-1], diagonals[-1], name))

    if not is_traced(rates):
        return Tabulated(TimeFunction(to_device(np.stack(rates), dtype), "matrix"), None, graph)
    table = TimeFunction(stack(rates).astype(dtype), "matrix")
    return Tabulated(table, stack(diagonals).astype(dtype), graph)


def _locate_fault(status: int, graph: Graph, rates: Any, diagonal: Any, name: str) -> str:
    if status == Status.INVALID_RATES and invalid(rates):
        edge = np.argmin((rates >= 0) & (rates < np.inf))
        return f"`{name}` holds {rates[edge]:g} at [{graph.sources[edge]}, {graph.targets[edge]}]."
    if status == Status.SUCCESS:
        return ""
    sums = _add_up(rates, graph.sources, graph.num_states) + diagonal
    row = np.argmax(abs(sums))
    return f"Row {row} of `{name}` sums to {sums[row]:g}."


def constant(matrix: Any) -> Generator:
    """The generator `Q(t) = matrix`.

    Args:
        matrix: (N, N), NumPy, JAX, SciPy sparse or BCOO, with the rate from i to j at `[i, j]`.
            The diagonal is minus the sum of the rest of the row, or zero throughout. The graph
            is the stored or nonzero entries; a traced dense matrix has every edge.
    """
    return _tabulate([matrix], ["matrix"])


def piecewise(matrices: Any, breakpoints: Any) -> Generator:
    """The generator `Q(t) = matrices[k]` for `breakpoints[k] <= t < breakpoints[k + 1]`.

    Args:
        matrices: P matrices as for `constant`, whose patterns may differ, or a (P, N, N) array.
        breakpoints: (P + 1,) ascending times. The last matrix holds at the last one too; times
            outside them are an error. The first and last may be infinite.
    """
    times = as_real(breakpoints, "breakpoints")
    if scipy.sparse.issparse(matrices) or not hasattr(matrices, "__len__") or len(matrices) == 0:
        raise ValueError("`matrices` must be a list of matrices. For one, use ajcjax.constant.")
    if times.shape != (len(matrices) + 1,):
        raise ValueError(
            f"{len(matrices)} matrices need {len(matrices) + 1} breakpoints, the start and the "
            f"end included, but `breakpoints` has shape {times.shape}."
        )
    if not is_traced(times) and not (times[1:] >= times[:-1]).all():
        raise_if_known(Status.INVALID_BREAKPOINTS)
    if not is_traced(times):
        require_distinct(times, "breakpoints")
    generator = _tabulate(list(matrices), [f"matrices[{k}]" for k in range(len(matrices))])
    schedule = [to_device(part, default_float()) for part in (times[1:-1], times[np.r_[0, -1]])]
    return eqx.tree_at(
        lambda generator: [generator.table.breakpoints, generator.table.span],
        generator,
        schedule,
        is_leaf=lambda node: node is None,
    )
