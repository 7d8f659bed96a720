"""Functions of independent *lanes*, which lie along the last axis of every array.

`vmap` puts its batch first, where a loop over tiny matrices cannot vectorise. Here the members
of a batch become further lanes.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .tracing import varying
from .unstable import Primitive, batching, mlir, with_type


def lanewise(function: Callable[..., Any]) -> Callable[..., Array]:
    """`function`, from arrays to an array, without derivatives. If a batch shares the first
    argument, that is not repeated for each member."""
    compiled = jax.jit(function)
    return lambda *arrays: _primitive.bind(*varying(arrays), function=compiled)


def _call(*arrays: Array, function: Callable) -> Array:
    return function(*arrays)


def _result_type(*operands: Any, function: Any) -> Any:
    like = function.eval_shape(*(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in operands))
    return with_type(operands[0], like.shape, like.dtype)


def _batch(arrays: Sequence[Array], axes: Sequence[int | None], *, function: Callable) -> tuple:
    if axes[0] is None:
        return jax.vmap(function, tuple(axes))(*arrays), 0
    size = arrays[0].shape[axes[0]]

    def merged(array: Array, axis: int | None) -> Array:
        array = array[..., None] if axis is None else jnp.moveaxis(array, axis, -1)
        *shape, lanes, _ = array.shape
        return jnp.broadcast_to(array, (*shape, lanes, size)).reshape(*shape, lanes * size)

    result = _primitive.bind(*map(merged, arrays, axes), function=function)
    lanes = arrays[0].shape[-2 if axes[0] == arrays[0].ndim - 1 else -1]
    return result.reshape(*result.shape[:-1], lanes, size), result.ndim


_primitive = Primitive("ajcjax_lanewise")
_primitive.def_impl(_call)
_primitive.def_abstract_eval(_result_type)
mlir.register_lowering(_primitive, mlir.lower_fun(_call, multiple_results=False))
batching.primitive_batchers[_primitive] = _batch
