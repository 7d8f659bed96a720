"""The user's function and its derivatives, compiled once, as functions of a vector."""

import abc
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from .._generators.time_function import as_program, trace
from .._support.unstable import own_message, was_raised_under_jit
from .region import Region, Vector
from .state import Point


class Coordinates(abc.ABC):
    """How the vectors of one search stand for the argument of the user's function.

    Attributes:
        free: The positions of the arrays that depend on the vector.
        dtype: The lowest precision among the numbers that the argument holds.
    """

    start: Vector
    region: Region
    free: tuple[int, ...]
    dtype: np.dtype

    @abc.abstractmethod
    def arrays(self, x: Vector) -> list[np.ndarray]:
        """What the compiled program takes."""

    @abc.abstractmethod
    def argument(self, arrays: Sequence[Any]) -> Any:
        """What the user's function takes. It may be traced."""

    @abc.abstractmethod
    def gradient(self, x: Vector, gradients: Sequence[np.ndarray]) -> Vector:
        """The gradient with respect to `x`, from those with respect to the free arrays."""


@eqx.filter_jit
def _evaluate(program: Callable, constants: tuple, free: tuple[int, ...], stacks: list) -> Any:
    function = jax.value_and_grad(lambda *arrays: program(*constants, *arrays), free)
    if len(stacks[0]) > 1:
        return jax.vmap(function)(*stacks)
    # Under vmap the solver masks members, which a single one does not need.
    return jax.tree.map(lambda leaf: leaf[None], function(*(stack[0] for stack in stacks)))


@eqx.filter_jit
def _hessian_times(program: Callable, constants: tuple, x: Array, direction: Array) -> Array:
    return jax.jvp(jax.grad(lambda x: program(*constants, x)), (x,), (direction,))[1]


class Objective:
    """Evaluates a point for each of several starts, as one batch. A failure comes back as NaN.

    The function is traced anew, so it sees the present values of whatever it closes over, but
    the compiled program is reused if only numbers have changed.

    Args:
        name, example: For errors: what the caller calls the function, and what it might return.
    """

    def __init__(self, function: Callable, starts: Sequence[Coordinates], name: str, example: str):
        first = starts[0]

        def scalar(arrays: list[Array]) -> Array:
            value = function(first.argument(arrays))
            if not eqx.is_inexact_array(value) or value.shape != ():
                raise ValueError(
                    f"`{name}` must return one real number that depends on its argument, such as "
                    f"{example}, but returned {_describe(value)}."
                )
            return value

        self._starts, self.name, self.has_failed = starts, name, False
        traced = trace(scalar, name, first.arrays(first.start))
        self._program, self._constants = as_program(traced)
        self.dtype = min(traced.out_avals[0].dtype, first.dtype)
        self.epsilon = float(np.finfo(self.dtype).eps)
        self.last_error = "It is NaN or infinite there, or its gradient is."

    @np.errstate(over="ignore", invalid="ignore")  # a point that overflows counts as a failure
    def __call__(self, trials: dict[int, Vector]) -> dict[int, Point]:
        """The points that these starts ask for."""
        members = [self._starts[start].arrays(x) for start, x in trials.items()]
        members += members[:1] * (len(self._starts) - len(members))  # another size would compile
        stacks = [np.stack(arrays) for arrays in zip(*members, strict=True)]
        results = self._run(_evaluate, self._starts[0].free, stacks)
        if results is None and len(trials) > 1:  # the error does not say whose it is
            return {start: self({start: x})[start] for start, x in trials.items()}
        if results is None:
            self.has_failed = True
            return {start: Point(x, np.nan, np.nan * x) for start, x in trials.items()}
        points, (values, gradients) = {}, results
        for row, (start, x) in enumerate(trials.items()):
            gradient = self._starts[start].gradient(x, [stack[row] for stack in gradients])
            points[start] = Point(x, float(values[row]), gradient)
            self.has_failed |= not points[start].is_valid
        return points

    def hessian_times(self, x: Vector, direction: Vector) -> Vector:
        """Only for coordinates whose one array is the vector itself."""
        arrays = self._starts[0].arrays
        product = self._run(_hessian_times, *arrays(x), *arrays(direction))
        return np.nan * x if product is None else np.asarray(product, float)

    def _run(self, compiled: Callable, *arguments: Any) -> Any:
        """None if a solve failed."""
        try:
            return jax.device_get(compiled(self._program, self._constants, *arguments))
        except (eqx.EquinoxRuntimeError, jax.errors.JaxRuntimeError, ValueError) as error:
            if not was_raised_under_jit(error):
                raise
            self.last_error = own_message(error)
        return None


def _describe(value: Any) -> str:
    if eqx.is_array(value):
        return f"{value.dtype}{list(value.shape)}"
    return f"a {type(value).__name__}"
