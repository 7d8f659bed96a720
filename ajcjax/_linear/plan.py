"""Which factorisation, if any, a graph gets."""

from functools import lru_cache

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._graph import Graph
from .._support.inputs import refuse_if_huge
from .band import BandPlan
from .costs import costs
from .dense import DensePlan
from .dissection import dissections
from .elimination import DissectionPlan
from .factors import Plan
from .stages import find_stages, pattern

LINEAR_SOLVERS = ("auto", "dense", "sparse", "matrix_free", "multilevel")

_MAX_DENSE_STATES = 32
_MAX_SPARSE_STATES = 400_000
_MAX_ENTRIES = 7.5e7  # about 4 GiB at the default tolerance
_ENTRIES_PER_CUT = 40  # all fronts together hold about this many times the entries of the first
_NARROWEST_BAND = 6  # narrower ones cost as much, as only the overhead of their loop is left
_BYTES_PER_ENTRY = 32  # at least: a few nodes in float64


def _surely_too_large(graph: Graph) -> bool:
    least_entries = _ENTRIES_PER_CUT * graph.narrowest_cut**2
    return least_entries > _MAX_ENTRIES or graph.num_states > _MAX_SPARSE_STATES


def _band_plan(graph: Graph, adjacency: scipy.sparse.csr_array) -> BandPlan | None:
    limits, (rows, columns) = costs(), adjacency.nonzero()
    if graph.num_states > limits.widest_band * limits.longest_band:
        return None
    plans = []
    for order in np.arange(graph.num_states), reverse_cuthill_mckee(adjacency, symmetric_mode=True):
        position = np.argsort(order)
        width = int(np.abs(position[rows] - position[columns]).max(initial=1))
        plans.append(BandPlan(graph, order, width))
    plan = min(plans, key=lambda plan: plan.width)
    is_short = graph.num_states <= limits.longest_band * max(plan.width, _NARROWEST_BAND)
    return plan if plan.width <= limits.widest_band and is_short else None


def _dissection_plan(graph: Graph, adjacency: scipy.sparse.csr_array) -> DissectionPlan:
    choices = dissections(graph, adjacency)
    plans = [DissectionPlan(graph, find_stages(adjacency, levels)) for levels in choices]
    return min(plans, key=lambda plan: plan.num_entries)


@lru_cache(maxsize=8)
def choose_plan(graph: Graph, linear_solver: str) -> Plan | None:
    """The plan for a direct solve, or None for an iterative one."""
    size, automatic = graph.num_states, linear_solver == "auto"
    if linear_solver in ("matrix_free", "multilevel") or (automatic and _surely_too_large(graph)):
        return None
    if linear_solver == "dense" or (automatic and size <= _MAX_DENSE_STATES):
        plan = DensePlan(graph)
    else:
        sources, targets, _ = graph.pairs
        adjacency = pattern(np.r_[sources, targets], np.r_[targets, sources], size, size)
        plan = _band_plan(graph, adjacency) or _dissection_plan(graph, adjacency)
    if automatic and plan.num_entries > _MAX_ENTRIES:
        return None
    refuse_if_huge(
        f"A {plan.name} factorisation of {size:,} states",
        _BYTES_PER_ENTRY * plan.num_entries,
        'Use linear_solver="auto" or "matrix_free".',
    )
    return plan


def solver_name(graph: Graph, linear_solver: str) -> str:
    """What a stiff problem on this graph is solved with."""
    if (plan := choose_plan(graph, linear_solver)) is not None:
        return plan.name
    return "multilevel" if linear_solver == "auto" else linear_solver
