"""A user's function of time, with everything it closes over turned into pytree leaves.

This lets gradients reach closed-over parameters through a custom derivative rule, and lets a
fresh lambda with the same code and new numbers reuse a compiled solve.
"""

import contextlib
import functools
import pickle
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .._support.fingerprint import value_digest
from .._support.fusion import stored
from .._support.inputs import (
    as_float,
    as_real,
    default_float,
    float_dtype,
    require_distinct,
    to_device,
)
from .._support.meshes import concatenate, explicit_axes, explicitly_sharded
from .._support.program_keys import all_equations, equation_key
from .._support.reverse_only import ReverseOnly
from .._support.tracing import is_traced, manual_axes, varying
from .._support.unstable import (
    CUSTOM_VJP,
    VARYING_MARK,
    ClosedJaxpr,
    Literal,
    apply_equation,
    is_tracing,
)
from .kinks import warn_of_kinks
from .switching_times import switching_times


def _would_be_repeated(equation: Any, follows_time: bool) -> bool:
    """XLA fuses these into whatever spreads them over the edges, and computes them for each."""
    if equation.primitive is lax.exp_p:
        return follows_time and equation.outvars[0].aval.shape == ()
    return equation.primitive in (lax.sin_p, lax.cos_p)


class _Program:
    """A traced function of `(*constants, t)`. Programs with the same operations are equal."""

    def __init__(self, steps: list[tuple[Any, tuple[int, ...]]], output: int, inputs: tuple):
        self.steps, self.output = steps, output
        operations = tuple((equation_key(eqn), reads) for eqn, reads in steps)
        self._mesh_axes = explicit_axes()
        self._key = (inputs, operations, output, self._mesh_axes)
        self._hash = hash(self._key)
        self.source: tuple[Callable, bool] | None = None  # with the x64 setting, for `pickle`

    @functools.cached_property
    def has_reverse_rule(self) -> bool:
        own = [eqn for eqn, _ in self.steps]
        inner = all_equations([list(eqn.params.values()) for eqn in own])
        return any(eqn.primitive.name == CUSTOM_VJP for eqn in (*own, *inner))

    def __call__(self, *inputs: Array) -> Array:
        return explicitly_sharded(self._run, self._mesh_axes)(*inputs)

    def _run(self, *inputs: Array) -> Array:
        values, varies = list(inputs), [False] * (len(inputs) - 1) + [True]
        for eqn, reads in self.steps:
            results = varying([values[i] for i in reads])
            follows_time = any(varies[i] for i in reads)
            if eqn.primitive.name != VARYING_MARK:  # `varying` has redone that one
                results = apply_equation(eqn, results)
            if _would_be_repeated(eqn, follows_time) and is_traced(results):
                results = [stored(results[0])]
            values.extend(results)
            varies.extend([follows_time] * len(results))
        return values[self.output]

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self._key == other._key

    def __repr__(self) -> str:
        """It differs whenever the operations do, as an experiment's digest rests on it."""
        steps = [
            (eqn.primitive.name, reads, sorted(eqn.params.items())) for eqn, reads in self.steps
        ]
        return f"Program({value_digest([steps, self.output])})"

    def __deepcopy__(self, _: dict) -> "_Program":
        return self

    def __reduce__(self) -> tuple:
        if self.source is None:
            raise pickle.PicklingError(
                "This generator was built inside a JAX transformation, so it has no function to "
                "pickle. Pickle its parameters, and build it again."
            )
        return _traced_again, (*self.source, repr(self))


def _traced_again(function: Callable, has_x64: bool, expected: str) -> _Program:
    with jax.enable_x64(has_x64):
        program = TimeFunction(function, "rates").program
    if program is None or repr(program) != expected:
        raise pickle.UnpicklingError(
            f"{function!r} no longer does the operations that it did when this generator was "
            "pickled, or JAX has changed. Build the generator again."
        )
    return program


def trace(function: Callable, name: str, example: Any) -> ClosedJaxpr:
    def checked(t: Array) -> Array:
        return jnp.asarray(as_real(function(t), f"{name}(t)"))

    try:
        # Inside shard_map a nested jit would fix which of its arguments vary between devices.
        with jax.disable_jit() if manual_axes() else contextlib.nullcontext():
            return jax.make_jaxpr(checked)(example)
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise ValueError(
            f"`{name}` must be traceable by JAX. Write it with jax.numpy instead of numpy or "
            "math, and with jnp.where instead of `if`."
        ) from error


def as_program(traced: ClosedJaxpr, *, prune: bool = False) -> tuple[_Program, tuple[Array, ...]]:
    """A program of `(*constants, *leaves of the argument)`, and its constants.

    With `prune`, it leaves out the operations that neither its result nor an effect depends on.
    """
    jaxpr = traced.jaxpr
    equations = _needed_equations(jaxpr) if prune else jaxpr.eqns
    operands = [atom for eqn in equations for atom in eqn.invars] + list(jaxpr.outvars)
    used = set(map(id, operands))
    closed_over = {
        var: value
        for var, value in zip(jaxpr.constvars, traced.consts, strict=True)
        if id(var) in used
    }
    literals = list({id(atom): atom for atom in operands if isinstance(atom, Literal)}.values())
    inputs = [*closed_over, *literals, *jaxpr.invars]
    defined = inputs + [var for eqn in equations for var in eqn.outvars]
    index = {id(atom): position for position, atom in enumerate(defined)}
    steps = [(eqn, tuple(index[id(atom)] for atom in eqn.invars)) for eqn in equations]
    types: list[Any] = [atom.aval for atom in inputs]
    values = [*closed_over.values(), *(literal.val for literal in literals)]
    constants = tuple(
        value if isinstance(value, jax.Array) else to_device(value, aval.dtype)
        for value, aval in zip(values, types, strict=False)
    )
    signature = tuple((aval.shape, aval.dtype) for aval in types)
    return _Program(steps, index[id(jaxpr.outvars[0])], signature), constants


def _needed_equations(jaxpr: Any) -> list[Any]:
    needed, equations = set(map(id, jaxpr.outvars)), []
    for eqn in reversed(jaxpr.eqns):
        if eqn.effects or not needed.isdisjoint(map(id, eqn.outvars)):
            needed.update(map(id, eqn.invars))
            equations.append(eqn)
    return equations[::-1]


class TimeFunction(eqx.Module):
    """A constant or a function of time. A function's own `breakpoints` and `span` are kept.

    A function without them gets the breakpoints of the protocols that it calls. `breakpoints` are
    further ones. None says that the user could have listed some, and has not.
    """

    constants: tuple[Array, ...]
    breakpoints: Float[Array, " breakpoints"]
    span: Float[Array, " 2"] | None
    program: _Program | None = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    # None for integers and Python numbers, which leave the choice to other inputs.
    dtype: np.dtype | None = eqx.field(static=True)

    def __init__(self, value: Any, name: str, breakpoints: Any = ()):
        own, called = getattr(value, "breakpoints", None), []
        if callable(value):
            traced = trace(value, name, 0.0)
            self.program, self.constants = as_program(traced, prune=True)
            if not is_tracing():  # or it could keep tracers alive
                self.program.source = value, default_float() == np.float64
            example = traced.out_avals[0]
            self.shape = example.shape
            warn_of_kinks(traced, name, self.constants)
            if own is None:
                called = switching_times(traced, name, are_listed=breakpoints is not None)
        else:
            self.program, self.constants, example = None, (as_float(value, name),), value
            self.shape = self.constants[0].shape
        typed = hasattr(example, "dtype") and not getattr(example, "weak_type", False)
        floating = typed and jnp.issubdtype(example.dtype, jnp.floating)
        self.dtype = float_dtype(example) if floating else None
        self.breakpoints = join_breakpoints(join_breakpoints(own, breakpoints), *called)
        span = getattr(value, "span", None)
        self.span = None if span is None else as_float(span, "span", default_float())

    @property
    def is_constant(self) -> bool:
        return self.program is None

    def __call__(self, t: Float[ArrayLike, ""]) -> Float[Array, "..."]:
        if self.program is None:
            return self.constants[0]
        program = ReverseOnly(self.program) if self.program.has_reverse_rule else self.program
        value = program(*self.constants, jnp.asarray(t, default_float()))
        return jnp.asarray(value, self.dtype or default_float())


def join_breakpoints(*groups: Any) -> Float[Array, " breakpoints"]:
    arrays = [as_real(group, "breakpoints").ravel() for group in groups if group is not None]
    if all(isinstance(array, np.ndarray) for array in arrays):
        joined = np.concatenate([np.zeros(0), *arrays])
        if np.isnan(joined).any():
            raise ValueError("`breakpoints` holds NaN. List the times at which the rates jump.")
        require_distinct(joined, "breakpoints")
        return to_device(joined, default_float())
    return concatenate([to_device(array, default_float()) for array in arrays])


def common_dtype(*dtypes: np.dtype | None) -> np.dtype | None:
    known = [dtype for dtype in dtypes if dtype is not None]
    return jnp.result_type(*known) if known else None
