"""Functions with their own rules for tangents and for transposition.

`jax.custom_jvp` cannot say how to transpose a loop of unknown length, and `jax.custom_vjp` has no
forward mode. An `Operation` has both rules, and they may apply operations in turn, which gives
every order in every mode. It is traced only when it is compiled, so a gradient never traces the
plain value.
"""

import abc
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .compiling import forgetful_jit, usual_rules
from .meshes import automatically_sharded, leading_axis
from .tracing import varying
from .unstable import Primitive, ad, batching, lowering_platform, mlir, with_type


class Target(NamedTuple):
    """What a program is compiled for. It is known only after all tracing and differentiating."""

    platform: str
    members: int = 1  # of all enclosing batches together
    is_exported: bool = False


@dataclasses.dataclass(frozen=True)
class Operation(abc.ABC):
    """Fields are static. Arguments and results are pytrees of arrays, and in a tangent or a
    cotangent None stands for zero."""

    @usual_rules()
    def __call__(self, *arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        leaves = varying([jnp.asarray(leaf) for leaf in leaves])
        like = jax.eval_shape(self.result_like, *jax.tree.unflatten(structure, leaves))
        results, result_structure = jax.tree.flatten(like)
        types = tuple((result.shape, result.dtype) for result in results)
        call = _Call(self, structure, result_structure, types, ())
        return jax.tree.unflatten(result_structure, _primitive.bind(*leaves, call=call))

    @abc.abstractmethod
    def result_like(self, *arguments: Any) -> Any:
        """Anything with the shapes and dtypes of the result."""

    @abc.abstractmethod
    def compute(self, target: Target, *arguments: Any) -> Any: ...

    def report(self, computed: Any) -> Any:
        """The result, from what `compute` returned. Outside `jit` it sees concrete numbers."""
        return computed

    @abc.abstractmethod
    def jvp(self, arguments: tuple, tangents: tuple) -> tuple[Any, Any]:
        """The result and its tangent."""

    def transpose(self, arguments: tuple, wanted: tuple, cotangent: Any) -> tuple:
        """The cotangents of the arguments. `wanted` is True on the leaves that are linear."""
        raise NotImplementedError(f"{type(self).__name__} is not linear.")


def add_tangents(*trees: Any) -> Any:
    def add(*terms: Array | None) -> Array | None:
        present = [term for term in terms if term is not None]
        return sum(present[1:], present[0]) if present else None

    return jax.tree.map(add, *trees, is_leaf=lambda leaf: leaf is None)


class _Batch(NamedTuple):
    size: int
    operands: tuple[bool, ...]  # which ones have this axis. All results have it.
    mesh_axes: Any  # over which it is sharded


class _Call(NamedTuple):
    operation: Operation
    structure: Any
    result_structure: Any
    result_types: tuple
    batches: tuple[_Batch, ...]  # from enclosing `vmap`s, as leading axes, outermost first

    def arguments(self, leaves: Sequence) -> tuple:
        return jax.tree.unflatten(self.structure, leaves)

    def mapped(self, function: Callable) -> Callable:
        """`function(like the operands, like them again, like the results)` over the batches."""
        for batch in reversed(self.batches):
            axes = [0 if batched else None for batched in batch.operands]
            function = jax.vmap(function, (axes, axes, 0))
        return function

    @property
    def sharding(self) -> jax.P:
        """Of the results."""
        return jax.P(*(batch.mesh_axes for batch in self.batches))


def _leaves_at(structure: Any, tree: Any) -> list[Array | None]:
    """The leaves of a tree in which None may stand for a whole branch."""
    template = jax.tree.unflatten(structure, [0] * structure.num_leaves)
    filled = jax.tree.map(
        lambda leaf, branch: jax.tree.map(lambda _: leaf, branch),
        tree,
        template,
        is_leaf=lambda leaf: leaf is None,
    )
    return structure.flatten_up_to(filled)


def _compute(*operands: Array, call: _Call, target: Target) -> Any:
    target = target._replace(members=math.prod(batch.size for batch in call.batches))

    def compute(leaves: list, *_: Any) -> Any:
        return varying(call.operation.compute(target, *call.arguments(leaves)))

    mapped = automatically_sharded(call.mapped(compute), call.sharding)
    return mapped(list(operands), [None] * len(operands), None)


_compiled = forgetful_jit(_compute)


def _reported(call: _Call, computed: Any) -> list[Array]:
    report = call.operation.report
    for _ in call.batches:
        report = jax.vmap(report)
    return jax.tree.leaves(report(computed))


@usual_rules()
def _run(*operands: Array, call: _Call) -> list[Array]:
    """Outside `jit`. JAX runs a program where its committed operands are."""
    placed = (x for x in operands if getattr(x, "committed", False))
    platform = next(iter(next(placed, jnp.asarray(np.int32(0))).devices())).platform
    return _reported(call, _compiled(*operands, call=call, target=Target(platform)))


@usual_rules()
def _lower(context: Any, *operands: Any, call: _Call) -> Any:
    platform, is_exported = lowering_platform(context)
    target = Target(platform, is_exported=is_exported)

    def run(*operands: Array) -> list[Array]:
        return _reported(call, _compute(*operands, call=call, target=target))

    return mlir.lower_fun(run, multiple_results=True)(context, *operands)


def _result_types(*operands: Any, call: _Call) -> list:
    sizes = tuple(batch.size for batch in call.batches)
    # Inside `shard_map`, all operands and results differ between the devices.
    like = min(operands, key=lambda operand: operand.sharding.mesh.empty)
    return [
        with_type(like, (*sizes, *shape), dtype, call.sharding)
        for shape, dtype in call.result_types
    ]


def _batch(operands: Sequence[Array], axes: Sequence[int | None], *, call: _Call) -> tuple:
    pairs = list(zip(operands, axes, strict=True))
    moved = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
    example = next(x for x, axis in zip(moved, axes, strict=True) if axis is not None)
    batch = _Batch(len(example), tuple(axis is not None for axis in axes), leading_axis(example))
    results = _primitive.bind(*moved, call=call._replace(batches=(batch, *call.batches)))
    return results, [0] * len(results)


def _nonzero(tangents: Sequence) -> list[Array | None]:
    return [None if type(t) is ad.Zero or t.dtype == jax.dtypes.float0 else t for t in tangents]


@usual_rules()
def _jvp(operands: Sequence[Array], tangents: Sequence, *, call: _Call) -> tuple:
    def rule(leaves: list, tangents: list, _: None) -> tuple[list, list]:
        result, tangent = call.operation.jvp(call.arguments(leaves), call.arguments(tangents))
        return jax.tree.leaves(result), _leaves_at(call.result_structure, tangent)

    results, tangents = call.mapped(rule)(list(operands), _nonzero(tangents), None)
    return results, [
        ad.Zero(jax.typeof(result).to_tangent_aval()) if tangent is None else tangent
        for result, tangent in zip(results, tangents, strict=True)
    ]


@usual_rules()
def _transpose(cotangents: Sequence, *operands: Any, call: _Call) -> list:
    wanted = [ad.is_undefined_primal(operand) for operand in operands]
    known = [
        ad.zeros_like_aval(operand.aval) if linear else operand
        for operand, linear in zip(operands, wanted, strict=True)
    ]

    def rule(leaves: list, _: list, cotangents: list) -> list:
        cotangent = jax.tree.unflatten(call.result_structure, cotangents)
        tree = call.operation.transpose(call.arguments(leaves), call.arguments(wanted), cotangent)
        pairs = zip(_leaves_at(call.structure, tree), wanted, strict=True)
        return [leaf if linear else None for leaf, linear in pairs]

    cotangents = _nonzero(cotangents)
    if all(cotangent is None for cotangent in cotangents):
        return [None] * len(operands)
    results = call.mapped(rule)(known, [None] * len(known), cotangents)
    shared = [
        tuple(axis for axis, batch in enumerate(call.batches) if not batch.operands[index])
        for index in range(len(operands))
    ]
    return [
        x if x is None or not axes else x.sum(axes) for x, axes in zip(results, shared, strict=True)
    ]


_primitive = Primitive("ajcjax_operation")
_primitive.multiple_results = True
_primitive.def_impl(_run)
_primitive.def_abstract_eval(_result_types)
mlir.register_lowering(_primitive, _lower)
batching.primitive_batchers[_primitive] = _batch
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
