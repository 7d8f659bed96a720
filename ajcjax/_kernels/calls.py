"""The calls into `bindings.cc`. Under `vmap` the kernel gets the batch, and shares it out."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._graph import Graph
from .._graph.layout import Diagonals, EdgeList, Flips, Layout, Rows
from .._support.tracing import varying
from .library import CELL_TARGET, FLIPS_TARGET, SERIES_TARGET

Nodal = Float[Array, "nodes vectors states"]

_MARGIN = 16  # numbers by which the kernels may read past each half of the factors
_FACTORISE, _SOLVE, _DIFFERENCES = range(3)


class Operands(NamedTuple):
    """`(D + holding H) (U - start) - L U = source + inflow(flows)`, and how to go about it.

    With one node, `D` is `shift` and `H` is 1. With more, `basis` and `corrections` hold them.
    """

    graph: Graph
    rates: Float[Array, "... rows columns"]  # for each node, or for all
    holding: Float[Array, "... states"] | None
    forward: bool
    shift: float
    nodes: int
    vectors: int
    tree: Int[np.ndarray, " table"] | None  # None: never factorise
    basis: np.ndarray | None = None
    corrections: np.ndarray | None = None
    budgets: tuple[float, float] = (0, 0)  # in products, of the smoother and of the cycle
    reach: Float[Array, " 2"] | None = None  # the stiffness up to which to try each


class Factorised(NamedTuple):
    entries: Float[Array, " entries"]
    is_valid: Bool[Array, " 1"]  # not for a cell that is to be iterated


class Solved(NamedTuple):
    values: Nodal
    success: Bool[Array, ""]
    iterations: Int[Array, ""]
    factorisations: Int[Array, ""]
    multilevel_solves: Int[Array, ""]
    jumps: Float[Array, ""]
    reach: Float[Array, " 2"]


def lanes_for(nodes: int, vectors: int) -> int:
    """A lane for each node or, with one node, for each of a few vectors."""
    used = nodes if nodes > 1 else min(vectors, 8)
    return next(lanes for lanes in (4, 8, 16) if used <= lanes)


def _layout_table(layout: Layout) -> tuple[int, ArrayLike]:
    """As `Layout` in `cell.h` reads it."""
    if isinstance(layout, Diagonals):
        return 0, np.array(layout.offsets)
    if isinstance(layout, Flips):
        return 1, np.array(layout.bits)
    if isinstance(layout, Rows):
        return 2, layout.targets
    assert isinstance(layout, EdgeList)
    return 3, np.stack([layout.sources, layout.targets])


def _call(job: int, operands: Operands, more: list, results: list[tuple[Any, Any]]) -> list[Array]:
    layout, dtype = operands.graph.layout, operands.rates.dtype
    kind, table = _layout_table(layout)

    def flat(array: Any, dtype: Any) -> Array:
        if array is None:
            return jnp.asarray(np.zeros(0, dtype))
        if isinstance(array, np.ndarray):
            return jnp.asarray(array.astype(dtype, copy=False).ravel())
        return jnp.ravel(array if jnp.result_type(array) == np.bool else jnp.asarray(array, dtype))

    numbers = operands.basis, operands.corrections, operands.rates, operands.holding, operands.reach
    arguments = [flat(x, np.int32) for x in (table, operands.tree)]
    arguments += [flat(x, dtype) for x in (*numbers, *more)]
    counts = {
        "job": job,
        "layout": kind,
        "states": layout.num_states,
        "slots": math.prod(layout.shape),
        "nodes": operands.nodes,
        "vectors": operands.vectors,
        "lanes": lanes_for(operands.nodes, operands.vectors),
        "is_mass": operands.forward,
    }
    flats = [jax.ShapeDtypeStruct((math.prod(shape),), dtype) for shape, dtype in results]
    outputs = jax.ffi.ffi_call(CELL_TARGET, flats, vmap_method="expand_dims")(
        *varying(arguments),
        **{name: np.int64(count) for name, count in counts.items()},
        shift=np.float64(operands.shift),
        smoother_budget=np.float64(operands.budgets[0]),
        multilevel_budget=np.float64(operands.budgets[1]),
    )
    return [output.reshape(shape) for output, (shape, _) in zip(outputs, results, strict=True)]


def factorise(operands: Operands, entries: int) -> Factorised:
    """`entries` is the number in each half of the factors of one matrix."""
    size = 2 * (entries * math.prod(operands.rates.shape[:-2]) + _MARGIN)
    results = [((size,), operands.rates.dtype), ((1,), bool)]
    return Factorised(*_call(_FACTORISE, operands, [], results))


def solve(
    operands: Operands,
    factors: Factorised | None,
    right: tuple[Array | None, Array | None, Array | None],
    guess: Nodal,
    limits: tuple[ArrayLike, ArrayLike, ArrayLike],
) -> Solved:
    """`right` is the start, the source and the flows. `limits` are the stiffness beyond which
    entries must not be subtracted, the precision, and each vector's floor."""
    more, dtype = [*(factors or (None, None)), *right, guess, *limits], guess.dtype
    results = [(guess.shape, dtype), ((), bool), *[((), np.int32)] * 3, ((), dtype), ((2,), dtype)]
    return Solved(*_call(_SOLVE, operands, more, results))


def differences(
    operands: Operands,
    factors: Factorised | None,
    right: tuple[Array | None, Array | None, Array | None],
    values: Nodal,
    limits: tuple[ArrayLike, ArrayLike, ArrayLike],
) -> Float[Array, "nodes vectors rows columns"]:
    """On each edge, of the `values` that `solve` gave."""
    more = [*(factors or (None, None)), *right[:2], None, values, *limits]
    shape = (*values.shape[:-1], *operands.graph.layout.shape)
    return _call(_DIFFERENCES, operands, more, [(shape, values.dtype)])[0]


def sum_series(
    table: Int[np.ndarray, " numbers"],
    forward: bool,
    mean: Float[Array, ""],
    last: Int[Array, ""],
    rates: Float[Array, "parts rows columns"],
    start: Float[Array, "parts vectors states"],
    cotangent: Float[Array, "parts vectors states"] | None,
) -> list[Array]:
    """The sum up to `last` jumps; or, for its cotangent, those of `start` and of `rates`."""
    likes = [start] if cotangent is None else [start, rates]
    cotangent = jnp.zeros(0, start.dtype) if cotangent is None else cotangent
    arguments = [jnp.ravel(x) for x in (table, mean, last, rates, start, cotangent)]
    flats = [jax.ShapeDtypeStruct((like.size,), like.dtype) for like in likes]
    outputs = jax.ffi.ffi_call(SERIES_TARGET, flats, vmap_method="expand_dims")(
        *varying(arguments), parts=np.int64(len(rates)), is_mass=np.bool(forward)
    )
    return [output.reshape(like.shape) for output, like in zip(outputs, likes, strict=True)]


def attempt_flips(
    given: Sequence[Array], state: Sequence[Array], metropolis_chance: float
) -> Sequence[Array]:
    """The new `state`. `flip_bindings.h` lists the arrays of both."""
    call = jax.ffi.ffi_call(
        FLIPS_TARGET,
        [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in state],
        vmap_method="broadcast_all",
        input_output_aliases={len(given) + index: index for index in range(len(state))},
    )
    return call(*varying([*given, *state]), metropolis_chance=np.float64(metropolis_chance))
