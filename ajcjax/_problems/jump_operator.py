"""The paper's Galerkin projection of the jump operator on one indicator function for each cell."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._cell import cell_equation, gauss_basis
from .._cell.cell import to_rounding
from .._generators.base import Generator, as_generator, invalid, sorted_bcoo, working_dtype
from .._linear import LinearSolver, RightSide, linear_solver
from .._support.compiling import Jittable, compiled
from .._support.inputs import as_state_values, as_times, finite_status, refuse_if_huge, times_status
from .._support.status import Status, enforce, first_failure, flag
from .._support.tracing import varying
from .._support.unstable import BCOO
from .._sweep import make_settings

Vector = Float[Array, " states"]
SpaceTime = Float[Array, "cells states"]

_BYTES_PER_ENTRY = 64  # of the explicit operator, with its indices while they are sorted


class _Block(NamedTuple):
    """A cell: `z = h q`, `stay = exp(-z)`, `phi1 = (1 - stay) / z`, `phi2 = (1 - phi1) / z`."""

    solver: LinearSolver
    forward: bool
    rates: Float[Array, "rows columns"]  # times the length
    stay: Vector
    phi1: Vector
    phi2: Vector

    def jump(self, values: Vector) -> Vector:
        """`h R values`, or `values h R` in a forward sweep."""
        return self.solver.graph.layout.product(self.rates, self.forward)(values)

    def resolve(self, right: Vector) -> Vector:
        """Solve with `phi1 / phi2 - h Q`, which is the diagonal block of `I - J` over `phi2`."""
        rates, right = self.rates[None], right[None, None]
        accuracy = to_rounding(right[0], make_settings(right.dtype).rtol)
        cell = cell_equation(self.solver, gauss_basis(0), self.forward, rates, accuracy)
        outcome = cell.solve(RightSide(source=right), jnp.zeros_like(right))
        return outcome.values[0, 0] * jnp.where(outcome.status == 0, 1, jnp.nan).astype(right.dtype)


# Each step maps (the cell, what sits at its edge, the cell's input) to (the next edge, output).
Step = Callable[[_Block, Vector, Any], tuple[Vector, Any]]


def _apply(block: _Block, waiting: Vector, mass: Vector) -> tuple[Vector, Vector]:
    arrivals = block.jump(block.phi1 * waiting + block.phi2 * mass)
    return block.stay * waiting + block.phi1 * mass, arrivals


def _adjoint(block: _Block, sitting: Vector, function: Vector) -> tuple[Vector, Vector]:
    gain = block.jump(function)
    return block.stay * sitting + block.phi1 * gain, block.phi1 * sitting + block.phi2 * gain


def _activity(block: _Block, waiting: Vector, mass: Vector) -> tuple[Vector, Vector]:
    activity = block.resolve(mass + block.jump(block.phi1 * waiting)) / block.phi2
    return block.stay * waiting + block.phi1 * activity, activity


def _synchronize(block: _Block, waiting: Vector, activity: Vector) -> tuple[Vector, Vector]:
    waiting = block.stay * waiting + block.phi1 * activity
    return waiting, waiting


def _survival(block: _Block, sitting: Vector, _: None) -> tuple[Vector, Vector]:
    return block.stay * sitting, block.phi1 * sitting


def _koopman(block: _Block, sitting: Vector, _: None) -> tuple[Vector, Vector]:
    values = block.resolve(block.phi1 / block.phi2 * sitting)
    return block.stay * sitting + block.phi1 * block.jump(values), values


def _factors(block: _Block, unused: Vector, _: None) -> tuple[Vector, tuple]:
    graph = block.solver.graph
    rates = block.rates.ravel()[graph.layout.slots(*graph.pairs[:2])]
    return unused, (rates, block.stay, block.phi1, block.phi2)


@compiled
def _scan(
    generator: Generator, times: Array, step: Step, forward: bool, edge: Vector, rows: Any
) -> tuple[Any, Int[Array, ""]]:
    basis, graph = gauss_basis(0), generator._graph

    def cross(edge: Vector, item: tuple) -> tuple[Vector, tuple]:
        start, end, row = item
        rates = generator._slot_rates((start + end) / 2).astype(edge.dtype)
        scaled = (end - start).astype(edge.dtype) * rates
        z = graph.layout.exit_rates(scaled)
        ratio = 1 + basis.excess(z)
        phi2 = 1 / (ratio + z)
        block = _Block(
            linear_solver(graph, "auto"), forward, scaled, jnp.exp(-z), ratio * phi2, phi2
        )
        edge, output = step(block, edge, row)
        return varying(edge), (output, invalid(rates))

    items = times[:-1], times[1:], rows
    last, (outputs, bad) = lax.scan(
        eqx.filter_checkpoint(cross), varying(edge), items, reverse=not forward
    )
    return outputs, first_failure(
        times_status(times),
        generator._status(times[0], times[-1]),
        flag(bad.any(), Status.INVALID_RATES),
        finite_status(edge, *([] if rows is None else [rows])),
        flag(~jnp.isfinite(last).all(), Status.NOT_CONVERGED),
    )


class JumpOperator(Jittable):
    """`J[(k, i), (l, j)]`: the chance that the next jump goes to state j in cell l, after an
    arrival in state i at a uniformly random time in cell k.

    Cell k is `[times[k], times[k + 1]]`. Cells may be unequal or empty. As in the paper, rates
    are constant on a cell; they are read at its middle, so put their jumps on cell edges. Only
    `to_bcoo` builds the matrix; all else takes O(cells x edges) work.

    Args:
        generator: The rates on N states.
        times: (M + 1,) ascending cell edges.
        throw: Whether a failure raises. Otherwise the results are NaN.
    """

    generator: Generator
    times: Float[Array, " cells+1"]
    throw: bool = eqx.field(static=True)

    def __init__(self, generator: Generator, times: Any, *, throw: bool = True):
        self.generator, self.times, self.throw = as_generator(generator), as_times(times), throw
        if len(self.times) < 2:
            raise ValueError("`times` holds the cell edges, so it needs at least two entries.")
        generator._require_defined(self.times)

    @property
    def num_cells(self) -> int:
        return len(self.times) - 1

    @property
    def num_states(self) -> int:
        return self.generator.num_states

    def apply(self, mass: Any) -> SpaceTime:
        """`mass.ravel() @ J`: where the next jump lands. (M, N) -> (M, N)."""
        return self._map(_apply, True, mass, "mass")

    def adjoint(self, function: Any) -> SpaceTime:
        """`J @ function.ravel()`: its mean after the next jump, 0 if none. (M, N) -> (M, N)."""
        return self._map(_adjoint, False, function, "function")

    def activity(self, mass: Any) -> SpaceTime:
        """`mass (I + J + J^2 + ...)`: all arrivals, the start included. (M, N) -> (M, N)."""
        return self._map(_activity, True, mass, "mass")

    def synchronize(self, activity: Any) -> SpaceTime:
        """The distribution at the end of each cell, given the arrivals. (M, N) -> (M, N)."""
        return self._map(_synchronize, True, activity, "activity")

    def survival(self) -> SpaceTime:
        """The chance of no further jump by `times[-1]`: one less the row sums of `J`. (M, N)."""
        return self._run(_survival, False, jnp.ones(self.num_states, working_dtype(self.generator)))

    def koopman(self, observable: Any) -> SpaceTime:
        """The solution of `K = J K + survival * observable`. (N,) -> (M, N).

        It is the observable's mean at `times[-1]` after an arrival in each cell, to order 1.
        `ajcjax.koopman` gives it at exact times, to any accuracy.
        """
        return self._run(_koopman, False, self._read(observable, "observable", (self.num_states,)))

    def to_bcoo(self) -> BCOO:
        """`J` as an (M N, M N) block upper triangular matrix with index `k * N + i`."""
        cells, size, dtype = self.num_cells, self.num_states, working_dtype(self.generator)
        sources, targets, _ = self.generator._graph.pairs
        count = cells * (cells + 1) // 2 * len(sources)
        refuse_if_huge(
            f"The explicit operator, with {count:,} entries,",
            _BYTES_PER_ENTRY * count + 2 * dtype.itemsize * cells**2 * size,
            "Use apply, adjoint or activity, which need no matrix.",
        )
        rates, stay, phi1, phi2 = self._run(_factors, True, jnp.zeros(size, dtype))

        def column(waiting: SpaceTime, cell: Array) -> tuple[SpaceTime, SpaceTime]:
            here = (jnp.arange(cells) == cell)[:, None]
            weights = jnp.where(here, phi2, waiting * phi1[cell][None])
            return jnp.where(here, phi1, waiting * stay[cell][None]), weights

        _, weights = lax.scan(column, jnp.zeros_like(stay), jnp.arange(cells))
        first, second = (np.repeat(ends, len(sources)) for ends in np.triu_indices(cells))
        edge = np.resize(np.arange(len(sources)), count)
        rows, columns = first * size + sources[edge], second * size + targets[edge]
        order = np.lexsort((columns, rows))
        first, second, edge = first[order], second[order], edge[order]
        data = weights[second, first, sources[edge]] * rates[second, edge]
        return sorted_bcoo(data, rows[order], columns[order], cells * size)

    def _read(self, values: Any, name: str, shape: tuple[int, ...]) -> Array:
        array = as_state_values(
            values, name, self.num_states, working_dtype(self.generator, values)
        )
        if array.shape != shape:
            raise ValueError(
                f"`{name}` has shape {array.shape}, but needs {shape} for {self.num_cells} cells "
                f"and {self.num_states} states. Use jax.vmap for several."
            )
        return array

    def _map(self, step: Step, forward: bool, values: Any, name: str) -> SpaceTime:
        rows = self._read(values, name, (self.num_cells, self.num_states))
        return self._run(step, forward, jnp.zeros_like(rows[0]), rows)

    def _run(self, step: Step, forward: bool, edge: Vector, rows: Array | None = None) -> Any:
        return enforce(*_scan(self.generator, self.times, step, forward, edge, rows), self.throw)
