"""The choice between the ways to solve a cell."""

import dataclasses
import math
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._graph import Graph
from .._linear import Plan, choose_plan, costs, solver_name
from .._linear.multilevel import coarsen
from .._support.reductions import max_norm
from .._support.tracing import computed_once, largest_member, varying
from .basis import Basis
from .cell import Accuracy, Cell, Scalar, mean_over_nodes
from .direct import DirectCell
from .iterative import IterativeCell
from .multilevel import COARSEST_PASSES, MultilevelCell

Tree = TypeVar("Tree")
_Rung = tuple[str, float]

# Rough counts of the work in a cell, for the choice of solver.
_DIRECT_ITERATIONS, _KERNELS_PER_PIVOT, _KERNELS_PER_PRODUCT = 10, 5, 12
_READS_PER_STATE = 30  # by the vector operations that go with a product or a solve
_FEWEST_PRODUCTS = 8.0
_MULTILEVEL_PRODUCTS = 70.0  # as costly as a whole multilevel solve
_MULTILEVEL_GAIN = 2  # that it must offer, as derivatives can share a factorisation
_MULTILEVEL_WAIT = 6  # it takes long to compile, and gains nothing on mild cells
_PRODUCTS_PER_DIGIT, _PRODUCTS_PER_ROOT = 0.5, 0.7  # the latter times the root of the stiffness
_MOST_ROUNDING = 10  # times the precision; beyond it, only a factorisation keeps the digits


class CellSolver(eqx.Module):
    """The linear solver asked for. Under "auto" it may differ from cell to cell."""

    graph: Graph = eqx.field(static=True)
    choice: str = eqx.field(static=True)
    raises: bool = eqx.field(static=True, default=False)  # when a derivative's iteration fails
    members: int = eqx.field(static=True, default=1)  # of the batch, as far as it is known

    @property
    def plan(self) -> Plan | None:
        return choose_plan(self.graph, self.choice)

    @property
    def name(self) -> str:
        return solver_name(self.graph, self.choice)

    def _ladder(self, nodes: int, vectors: int) -> list[_Rung]:
        """The solvers worth compiling, from mild cells to stiff ones, with costs in products."""
        plan, cost, states = self.plan, costs(), self.graph.num_states
        rungs = [("matrix_free", _FEWEST_PRODUCTS), ("multilevel", _MULTILEVEL_PRODUCTS)]
        if self.choice != "auto" or self.name == "dense":
            return [(self.choice, 0)]
        if plan is None:
            return rungs
        count, overhead = self.members * nodes, _READS_PER_STATE * states
        product = count * vectors * cost.stream * (math.prod(self.graph.layout.shape) + overhead)
        product += cost.kernel * _KERNELS_PER_PRODUCT
        factorise = cost.scatter * plan.num_entries + cost.multiply * plan.num_products
        solves = _DIRECT_ITERATIONS * vectors * cost.stream * (plan.num_factor_entries + overhead)
        direct = count * (factorise + solves) + cost.kernel * _KERNELS_PER_PIVOT * plan.depth
        gains = [
            direct - product * _FEWEST_PRODUCTS,
            (direct - product * _MULTILEVEL_GAIN * _MULTILEVEL_PRODUCTS) / _MULTILEVEL_WAIT,
        ]
        pairs = zip(rungs, gains, strict=True)
        kept = [rung for rung, gain in pairs if gain > cost.worth_compiling]
        return [*kept, ("auto", direct / product)]

    def dispatch(
        self,
        work: Callable[["CellSolver"], Tree],
        rates: Callable[[], Float[Array, "points rows columns"]],
        shape: tuple[int, ...],
        precision: Scalar,
    ) -> Tree:
        """`work(solver)` with the solver that suits a cell whose nodal values have this `shape`.

        `rates()`, times the cell's length, is called only if there is a choice.
        """
        ladder = self._ladder(*shape[:2])
        if len(ladder) == 1:
            return work(self)
        stiffness = max_norm(self.graph.layout.exit_rates(lax.stop_gradient(rates())))
        per_digit = _PRODUCTS_PER_DIGIT + _PRODUCTS_PER_ROOT * jnp.sqrt(stiffness)
        products = -jnp.log10(precision) * per_digit
        rung = jnp.int32(products >= ladder[1][1])
        if self.plan is not None:
            inexact = stiffness * jnp.finfo(precision.dtype).eps > _MOST_ROUNDING * precision
            rung = jnp.where(inexact, len(ladder) - 1, rung)
        solvers = [dataclasses.replace(self, choice=choice) for choice, _ in ladder]
        branches = [lambda solver=solver: varying(work(solver)) for solver in solvers]
        return lax.switch(largest_member(rung), branches)

    def cell(
        self,
        basis: Basis,
        forward: bool,
        rates: Float[Array, "#nodes rows columns"],
        accuracy: Accuracy,
    ) -> Cell:
        """The cell with these rates, which are multiplied by its length already."""
        graph, plan, holding = self.graph, self.plan, None
        # XLA would otherwise form both anew for each of their many readers.
        rates = computed_once(rates[:, None])
        exits = computed_once(graph.layout.exit_rates(rates))
        if basis.is_fitted:
            holding = basis.excess(mean_over_nodes(basis, exits))
        frozen, exits = lax.stop_gradient((rates, exits))
        shared = rates, holding, graph, forward, accuracy, basis, exits
        if self.name == "matrix_free":
            return IterativeCell(*shared, self.raises)
        if plan is None:
            last = (aggregates := coarsen(graph, frozen))[-1]
            coarsest = CellSolver(last.graph, "auto").cell(
                basis, forward, last.rates[:, 0], accuracy
            )
            coarsest = dataclasses.replace(coarsest, passes=COARSEST_PASSES)
            return MultilevelCell(*shared, self.raises, aggregates, coarsest)  # type: ignore
        shift = jnp.full(graph.num_states, basis.shift, rates.dtype)
        if basis.size == 1 and holding is not None:
            shift += lax.stop_gradient(holding[0])
        return DirectCell(*shared, shift, plan.factorise(frozen, shift))
