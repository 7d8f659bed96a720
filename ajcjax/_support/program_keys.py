"""Keys that are equal if two traced programs do the same, derivatives included.

JAX compares the programs inside a branch or a custom rule by identity, and each trace makes new
ones. What cannot be looked into is still compared by identity: at worst that compiles again.
"""

import weakref
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .compiling import usual_rules
from .fingerprint import arrays_digest
from .tracing import is_traced
from .unstable import RULE_PARAMETERS, ClosedJaxpr, Jaxpr, Literal, apply_equation

_ORDERS = 3  # of the derivatives that are looked at; a rule usually calls its own function
# JAX reuses the programs of its own functions, which make up most of a user's.
_known: weakref.WeakKeyDictionary[Any, dict[int, Hashable]] = weakref.WeakKeyDictionary()


def all_equations(value: Any) -> Iterator[Any]:
    """Those of a program, and of the programs inside it."""
    if isinstance(value, tuple | list):
        for item in value:
            yield from all_equations(item)
    elif isinstance(value, ClosedJaxpr | Jaxpr):
        for equation in value.eqns:
            yield equation
            yield from all_equations(list(equation.params.values()))


def equation_key(equation: Any, orders: int = _ORDERS) -> Hashable:
    """It leaves out the operands."""
    parameters = dict(equation.params)
    if rules := RULE_PARAMETERS & parameters.keys():
        try:
            parameters["rule"] = _gradient(equation) if orders else None
            parameters = {name: value for name, value in parameters.items() if name not in rules}
        except Exception:  # a rule may refuse to be used
            pass
    return equation.primitive, tuple(
        (name, _key(value, orders - (name == "rule"))) for name, value in parameters.items()
    )


@usual_rules()
def _gradient(equation: Any) -> ClosedJaxpr:
    types = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in equation.invars]
    count = equation.params["num_consts"]

    def gradient(constants: list, operands: list) -> list:
        def function(*operands: Any) -> list:
            results = apply_equation(equation, [*constants, *operands])
            return [x for x in results if jnp.issubdtype(x.dtype, jnp.inexact)]

        results, pull = jax.vjp(function, *operands)
        return [x for x in pull(results) if x.dtype != jax.dtypes.float0]

    return jax.make_jaxpr(gradient)(types[:count], types[count:])


def _key(value: Any, orders: int) -> Hashable:
    if isinstance(value, ClosedJaxpr | Jaxpr):
        keys = _known.setdefault(value, {})
        return keys.get(orders) or keys.setdefault(orders, _program_key(value, orders))
    if type(value) in (tuple, list):
        return tuple(_key(item, orders) for item in value)
    if isinstance(value, np.ndarray | jax.Array):
        return object() if is_traced(value) else arrays_digest([value])
    try:
        hash(value)
    except TypeError:
        return id(value)
    return value


def _program_key(program: Any, orders: int) -> Hashable:
    jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", ())
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    defined = inputs + [var for equation in jaxpr.eqns for var in equation.outvars]
    places = {var: place for place, var in enumerate(defined)}

    def read(atoms: list) -> tuple:
        return tuple(
            (x.aval, np.asarray(x.val).tobytes()) if isinstance(x, Literal) else places[x]
            for x in atoms
        )

    return (
        tuple(var.aval for var in inputs),
        tuple(_key(x if isinstance(x, jax.Array) else np.asarray(x), orders) for x in constants),
        tuple((equation_key(equation, orders), read(equation.invars)) for equation in jaxpr.eqns),
        read(jaxpr.outvars),
    )
