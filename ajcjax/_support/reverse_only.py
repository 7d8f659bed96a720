"""Both modes of differentiation for a function with a `custom_vjp` rule, which has only one.

Step control needs the tangents of the rates even for a gradient. They are found by transposing the
user's rule, and a gradient gets the rule itself.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from .operation import Operation, Target, add_tangents
from .tracing import varying


@dataclasses.dataclass(frozen=True)
class ReverseOnly(Operation):
    function: Callable  # hashable

    def result_like(self, *arguments: Any) -> Any:
        return self.function(*arguments)

    def compute(self, target: Target, *arguments: Any) -> Any:
        return self.function(*arguments)

    def jvp(self, arguments: tuple, tangents: tuple) -> tuple[Any, Any]:
        return self(*arguments), _tangent(self.function, arguments, tangents)


def _tangent(function: Callable, arguments: tuple, tangents: tuple) -> Any:
    if not jax.tree.leaves(tangents):
        return None
    return _Tangent(_Pushforward(function))(arguments, tangents)


def _pullback(function: Callable, arguments: tuple, like: tuple) -> tuple[Any, Callable]:
    """With respect to the arguments that are not None in `like`."""
    moving = jax.tree.map(lambda x, t: None if t is None else x, arguments, like)
    result, pull = jax.vjp(lambda moving: function(*eqx.combine(moving, arguments)), moving)
    return result, lambda cotangent: pull(cotangent)[0]


@dataclasses.dataclass(frozen=True)
class _Pullback:
    function: Callable

    def __call__(self, arguments: tuple, like: tuple, cotangent: Any) -> tuple:
        return _pullback(self.function, arguments, like)[1](cotangent)


@dataclasses.dataclass(frozen=True)
class _Pushforward:
    function: Callable

    def __call__(self, arguments: tuple, tangents: tuple) -> Any:
        result, pull = _pullback(self.function, arguments, tangents)
        zero = varying(jax.tree.map(jnp.zeros_like, result))
        try:
            return jax.vjp(pull, zero)[1](tangents)[0]
        except (ValueError, TypeError, NotImplementedError):  # it calls back, or loops
            return _row_by_row(pull, zero, tangents)


def _row_by_row(pull: Callable, zero: Any, tangents: tuple) -> Any:
    flat, unravel = ravel_pytree(zero)

    def entry(index: Array) -> Array:
        row = pull(unravel(flat.at[index].set(1)))
        terms = jax.tree.map(lambda a, b: jnp.sum(a * b).astype(flat.dtype), row, tangents)
        return sum(jax.tree.leaves(terms), jnp.zeros((), flat.dtype))

    return unravel(lax.map(entry, jnp.arange(len(flat))))


@dataclasses.dataclass(frozen=True)
class _Tangent(ReverseOnly):
    """Of `(arguments, tangents)`, and linear in the latter."""

    function: _Pushforward  # type: ignore

    def result_like(self, arguments: tuple, tangents: tuple) -> Any:
        return self.function.function(*arguments)

    def jvp(self, arguments: tuple, tangents: tuple) -> tuple[Any, Any]:
        by_arguments = _tangent(self.function, arguments, (tangents[0], _nothing(tangents[1])))
        by_tangents = _tangent(self.function.function, arguments[0], tangents[1])
        terms = [term for term in (by_arguments, by_tangents) if term is not None]
        return self(*arguments), add_tangents(*terms) if terms else None

    def transpose(self, arguments: tuple, wanted: tuple, cotangent: Any) -> tuple:
        like = jax.eval_shape(self.result_like, *arguments)
        cotangent = add_tangents(jax.tree.map(jnp.zeros_like, like), cotangent)
        return None, ReverseOnly(_Pullback(self.function.function))(*arguments, cotangent)


def _nothing(tree: Any) -> Any:
    return jax.tree.map(lambda _: None, tree)
