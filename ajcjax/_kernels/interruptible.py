"""A place at which Ctrl-C can end a loop that calls no other kernel. See `interrupts.h`."""

import dataclasses
import math
from typing import Any

import jax
from jaxtyping import Array, Int

from .._support.operation import Operation, Target
from .library import POLL_NAME, runs_kernels

_LEAST_WORK = 10_000


def interruptible(count: Int[Array, "..."], work: float = math.inf) -> Int[Array, "..."]:
    """`count`, which the loop must go on to use. A pass over few numbers, its `work`, is spared
    the call."""
    return _Poll()(count) if work >= _LEAST_WORK else count


@dataclasses.dataclass(frozen=True)
class _Poll(Operation):
    def result_like(self, count: Array) -> Array:
        return count

    def compute(self, target: Target, count: Array) -> Any:
        if not runs_kernels(target):
            return count
        options = {"vmap_method": "expand_dims", "input_output_aliases": {0: 0}}
        like = jax.ShapeDtypeStruct(count.shape, count.dtype)
        return jax.ffi.ffi_call(POLL_NAME, like, **options)(count)

    def jvp(self, arguments: tuple, tangents: tuple) -> tuple[Any, Any]:
        return self(*arguments), None
