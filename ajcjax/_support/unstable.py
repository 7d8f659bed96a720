"""All that the package uses of JAX and Equinox without their promise to keep it.

When a new JAX breaks the package, look here first. CI runs the core tests on the newest one.
"""

import contextlib
import logging
import re
from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
from jax.core import Tracer
from jax.custom_batching import custom_vmap
from jax.experimental import multihost_utils
from jax.experimental.compilation_cache.compilation_cache import reset_cache
from jax.experimental.sparse import BCOO, BCSR
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Primitive, find_top_trace, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

__all__ = [
    "BCOO",
    "BCSR",
    "ClosedJaxpr",
    "Jaxpr",
    "Literal",
    "Primitive",
    "Tracer",
    "ad",
    "batching",
    "custom_vmap",
    "jaxpr_as_fun",
    "mlir",
    "multihost_utils",
    "reset_cache",
]

# How the warnings of the persistent cache begin.
CACHE_UNREADABLE = "Error reading persistent compilation cache"
CACHE_UNWRITABLE = "Error writing persistent compilation cache"
CUSTOM_VJP = "custom_vjp_call"  # the name of a primitive
# Where an equation holds the Python functions of a custom rule.
RULE_PARAMETERS = frozenset({"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"})
VARYING_MARK = "pvary"  # the primitive that `shard_map` inserts
# An error raised under `jit` reaches us wrapped in one of JAX's, so only its name is left.
_RAISED = re.compile(r"(?:EquinoxRuntimeError|SolveError)(?::\s*|$)")
_CALLBACK_LOGGER = "jax._src.callback"


def is_tracing() -> bool:
    """Whether any transformation is under way."""
    return type(find_top_trace(())).__name__ != "EvalTrace"


def varying_axes(array: Array) -> frozenset[str]:
    """The mesh axes along which an array inside `shard_map` differs."""
    return jax.typeof(array).mat.varying


def with_type(like: Any, shape: tuple[int, ...], dtype: Any, spec: jax.P) -> Any:
    """An abstract array that differs between the same devices as `like`."""
    return like.update(shape, dtype, weak_type=False, sharding=like.sharding.update(spec=spec))


def lowering_platform(context: Any) -> tuple[str, bool]:
    """The platform that a rule lowers for, and whether `jax.export` asked. Of several platforms it
    is an accelerator."""
    platforms = context.platforms or context.module_context.platforms
    platform = next((name for name in platforms if name != "cpu"), "cpu")
    return platform, context.module_context.lowering_parameters.for_export


def apply_equation(equation: Any, operands: Sequence[Array]) -> list[Array]:
    """One step of a traced program."""
    primitive = equation.primitive
    result = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return result if primitive.multiple_results else [result]


def was_raised_under_jit(error: BaseException) -> bool:
    return isinstance(error, eqx.EquinoxRuntimeError) or bool(_RAISED.search(str(error)))


def own_message(error: BaseException) -> str:
    """Without the stack and the advice that Equinox puts round it."""
    text = _RAISED.split(str(error), maxsplit=1)[-1]
    return text.strip().partition("\n")[0]


@contextlib.contextmanager
def unlogged_errors() -> Iterator[None]:
    """JAX logs an error under `jit` as well as raising it, which misleads when it is caught."""

    def is_news(record: logging.LogRecord) -> bool:
        return not record.exc_info or not _RAISED.search(type(record.exc_info[1]).__name__)

    logger = logging.getLogger(_CALLBACK_LOGGER)
    logger.addFilter(is_news)
    try:
        yield
    finally:
        logger.removeFilter(is_news)
