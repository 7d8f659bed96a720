"""Any Optax optimiser, kept within the limits by projection."""

import functools
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from .region import Vector
from .search import Optimiser
from .state import STALLED, Point, SearchState, Trials

_SETTLED_STEPS = 10
_MAX_RETREATS = 10


def _value_function(state: SearchState, evaluate: Callable[[Vector], Point]) -> Callable:
    """The objective for Optax's line searches. It calls the compiled one and cannot be traced."""

    def at(x: Array) -> tuple[Array, Array]:
        with jax.disable_jit(False):
            point = state.count(evaluate(state.region.project(np.asarray(x, float))))
        if not point.is_valid:
            return jnp.asarray(jnp.inf, x.dtype), jnp.zeros_like(x)
        gradient = state.feasible_gradient(point)
        return jnp.asarray(point.value, x.dtype), jnp.asarray(gradient, x.dtype)

    def with_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value, gradient = at(*primals)
        return value, jnp.sum(gradient * tangents[0])

    function = jax.custom_jvp(lambda x: at(x)[0])
    function.defjvp(with_tangent)
    return function


class _NeedsValues(Exception):
    """The optimiser evaluates the objective itself, as a line search does."""


def update_function(optimizer: Any, value_fn: Callable) -> Callable:
    """`optimizer.update`, compiled unless it calls `value_fn`. Its loops then run in Python."""
    optimizer = optax.with_extra_args_support(optimizer)

    def refuse(*_: Any, **__: Any) -> NoReturn:
        raise _NeedsValues

    def update(x: Array, value: Array, gradient: Array, memory: Any, function: Callable) -> Any:
        return optimizer.update(gradient, memory, x, value=value, grad=gradient, value_fn=function)

    def either(*arguments: Any) -> Any:
        try:
            return compiled(*arguments)
        except _NeedsValues:
            with jax.disable_jit():
                return update(*arguments, function=value_fn)

    compiled = jax.jit(functools.partial(update, function=refuse))
    return either


class OptaxOptimiser(Optimiser):
    """Where its steps come to rest short of a minimum, the check moves them on."""

    def __init__(self, state: SearchState, optimizer: Any, evaluate: Callable[[Vector], Point]):
        super().__init__(state)
        self._update = update_function(optimizer, _value_function(state, evaluate))
        self._memory = optimizer.init(jnp.asarray(state.start))

    def step(self) -> Trials[Point | str | None]:
        state, here = self.state, self.state.here
        gradient = state.feasible_gradient(here)
        if not gradient.any() or state.has_settled(_SETTLED_STEPS):
            # Too long a step can come to rest, on a bound or a plateau, above where it has been.
            return STALLED if here.value - state.best.value > state.noise else None
        arrays = map(jnp.asarray, (here.x, here.value, gradient))
        move, self._memory = self._update(*arrays, self._memory)
        move = np.asarray(move, float)
        # A move that ends on a failure is halved until it does not.
        for retreats in range(_MAX_RETREATS if np.isfinite(move).all() else 0):
            trial = yield state.region.project(here.x + move / 2**retreats)
            if trial.is_valid:
                return trial
        return STALLED
