"""Telling a user why the gradient of a network with ReLU units is slow."""

import functools
import warnings
from typing import Any

import jax
from jaxtyping import Array

from .._support.program_keys import all_equations
from .._support.tracing import is_traced
from .._support.unstable import ClosedJaxpr, Literal

_KINKED = {"relu", "relu6", "leaky_relu", "hard_tanh", "hard_sigmoid", "hard_silu"}
_FEWEST_UNITS = 4  # fewer are cheap, and their kinks may well be listed


def warn_of_kinks(traced: ClosedJaxpr, name: str, constants: tuple[Array, ...]) -> None:
    """The warning comes when the constants of this function of time are differentiated."""
    if not is_traced(constants):
        return
    follows_time = set(traced.jaxpr.invars)
    for outer in traced.eqns:
        if any(not isinstance(x, Literal) and x in follows_time for x in outer.invars):
            follows_time.update(outer.outvars)
            for equation in outer, *all_equations(list(outer.params.values())):
                unit = equation.params.get("name")
                if unit in _KINKED and equation.outvars[0].aval.size >= _FEWEST_UNITS:
                    _warning(name, unit, *constants)
                    return


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _warning(name: str, unit: str, *values: Array) -> tuple[Array, ...]:
    return values


@_warning.defjvp
def _(name: str, unit: str, values: tuple, tangents: tuple) -> Any:
    warnings.warn(
        f"`{name}` holds {unit} units. Wherever one switches, its derivative with respect to the "
        "weights jumps in time, and the solve needs many short cells to find that place. A smooth "
        "activation, such as activation=jax.nn.tanh or jax.nn.softplus, gives gradients several "
        "times sooner.",
        stacklevel=2,
    )
    return values, tangents
