"""How the package's own programs are traced, and for how long they are kept."""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar, cast

import equinox as eqx
import jax

from .meshes import automatically_sharded
from .tracing import is_traced

Function = TypeVar("Function", bound=Callable)

# Of each function. A program holds some 300 memory maps, and Linux grants a process 65,530.
MOST_PROGRAMS = 24


@contextlib.contextmanager
def usual_rules() -> Iterator[None]:
    """JAX's defaults, for our own code. It adds flags to counts, and holds NaN and infinity where
    nothing reads them. The stricter rules that a user has chosen still apply to all results."""
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield


class Jittable(eqx.Module):
    """A module whose methods `jax.jit` accepts. It must hash them, and arrays have no hash."""

    __hash__ = object.__hash__


def compiled(function: Function) -> Function:
    """`jax.jit` for pytrees whose other leaves are static. Results must be arrays."""
    return cast(Function, forgetful_jit(automatically_sharded(function)))


def forgetful_jit(function: Function) -> Function:
    """It keeps the latest programs only: JAX would keep one for each graph until the process
    crashes."""

    programs: dict[Hashable, Callable] = {}  # the one that was used last comes last

    def new_program(structure: Any, static: tuple) -> Callable:
        def of_arrays(arrays: list) -> Any:
            leaves = [other if x is None else x for x, other in zip(arrays, static, strict=True)]
            arguments, keywords = jax.tree.unflatten(structure, leaves)
            return function(*arguments, **keywords)

        of_arrays.__name__ = function.__name__
        return jax.jit(of_arrays)  # JAX forgets it when we do

    @functools.wraps(function)
    @usual_rules()
    def call(*arguments: Any, **keywords: Any) -> Any:
        leaves, structure = jax.tree.flatten((arguments, keywords))
        arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        static = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        types = tuple((x.shape, x.dtype) if eqx.is_array(x) else type(x) for x in leaves)
        key = structure, static, types
        program = programs.pop(key, None) or new_program(structure, static)
        programs[key] = program
        for old in list(programs)[:-MOST_PROGRAMS]:
            programs.pop(old, None)
        results = program(arrays)
        # Waiting here lets Ctrl-C and errors surface in the call that they belong to.
        return results if is_traced(results) else jax.block_until_ready(results)

    return cast(Function, call)
