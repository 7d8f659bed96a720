"""What solving a cell costs on each back end. Every choice between solvers rests on this file.

The figures give each iteration its *budget*: the number of its products that cost as much as the
next solver. Whether it gets by with those is then left to experience; see `_cell/cascade.py`.
"""

import math
from typing import NamedTuple

from .._support.operation import Target
from .choice import LinearSolver


class Budgets(NamedTuple):
    """0 for an iteration that is not to be used."""

    matrix_free: float
    multilevel: float
    direct: bool


_MOST_PRODUCTS, _MOST_CYCLES = 2000, 400  # where there is no next solver
_FEWEST_PRODUCTS, _USUAL_CYCLES = 12, 16
_CYCLE = 2.0  # products
_DIRECT_ITERATIONS = 10
_CACHED_FRONT = 128
_BANDWIDTHS = (1e6, 70), (2e7, 35), (math.inf, 25)  # bytes in a nanosecond, up to each size
_SOLVES_PER_FACTORISATION = 1.5  # the value and a probe share one


def _budgets(solver: LinearSolver, direct: float | None, worth: tuple[float, float]) -> Budgets:
    """`direct` is the cost of that solver in products. Each iteration must be able to save its
    `worth` in products."""
    multilevel = _USUAL_CYCLES * _CYCLE
    if direct is None:
        products = multilevel if solver.multilevel else _MOST_PRODUCTS
        return Budgets(products * solver.matrix_free, _MOST_CYCLES * solver.multilevel, False)
    if solver.multilevel and direct > multilevel + worth[1]:
        return Budgets(multilevel, min(direct / _CYCLE, _MOST_CYCLES), True)
    iterates = solver.matrix_free and direct > _FEWEST_PRODUCTS + worth[0]
    return Budgets(min(direct, _MOST_PRODUCTS) * iterates, 0, True)


def kernel_budgets(solver: LinearSolver, nodes: int, vectors: int) -> Budgets:
    """From nanoseconds measured on one core of an AMD EPYC."""
    if not solver.direct:
        return _budgets(solver, None, (0, 0))
    tree, states = solver.tree, solver.graph.num_states
    slots = math.prod(solver.graph.layout.shape)
    product, setup = vectors * (25 * states + 3 * slots), 40 * states + 20 * slots
    is_wide = tree.sizes.max() > _CACHED_FRONT
    factorise = (0.8 if is_wide else 0.3) * tree.num_products + 2 * tree.num_table_entries
    size = 16 * nodes * tree.num_entries
    solve = size / next(speed for most, speed in _BANDWIDTHS if size < most) + 8 * states
    solves = (nodes + 6) * vectors if nodes > 1 else math.ceil(vectors / 8)
    direct = factorise / _SOLVES_PER_FACTORISATION + solves * solve
    return _budgets(solver, (direct - setup) / product, (0, 0))


class _Platform(NamedTuple):
    """Times in nanoseconds. Only their ratios matter."""

    kernel: float  # to launch one
    stream: float  # for each number that a sparse product or a solve reads
    scatter: float  # for each entry that a factorisation writes
    multiply: float  # for each multiplication in a product of dense blocks


_CPU = _Platform(150, 0.4, 6, 0.05)  # measured on two cores of an AMD EPYC
# Not measured: from the launch latency, bandwidth and arithmetic of a data-centre GPU.
_ACCELERATOR = _Platform(4000, 0.01, 0.1, 0.0005)
_WORTH_COMPILING = 5e6, 3e7  # the least saving in a cell that pays for each iteration's program
_KERNELS_PER_PIVOT, _KERNELS_PER_PRODUCT = 3, 12
_READS_PER_STATE = 30  # by the vector operations that go with a product or a solve
_MOST_PADDED_ENTRIES = 7.5e7  # about 4 GiB at the default tolerance


def plain_budgets(solver: LinearSolver, nodes: int, vectors: int, target: Target) -> Budgets:
    plan = solver.plain_plan if solver.direct else None
    if plan is None or (solver.multilevel and plan.num_entries > _MOST_PADDED_ENTRIES):
        return _budgets(solver, None, (0, 0))
    cost, graph = _CPU if target.platform == "cpu" else _ACCELERATOR, solver.graph
    count, overhead = target.members * nodes, _READS_PER_STATE * graph.num_states
    product = count * vectors * cost.stream * (math.prod(graph.layout.shape) + overhead)
    product += cost.kernel * _KERNELS_PER_PRODUCT
    factorise = cost.scatter * plan.num_entries + cost.multiply * plan.num_products
    solves = _DIRECT_ITERATIONS * vectors * cost.stream * (plan.num_factor_entries + overhead)
    direct = count * (factorise + solves) + cost.kernel * _KERNELS_PER_PIVOT * plan.depth
    # Among other solvers, the direct one cannot share its factors between solves.
    unshared = count * factorise * (1 - 1 / _SOLVES_PER_FACTORISATION)
    first, second = ((saving + unshared) / product for saving in _WORTH_COMPILING)
    return _budgets(solver, direct / product, (first, second + _USUAL_CYCLES * _CYCLE))
