"""The breakpoints of the protocols that a function of time calls, read from its traced program.

A protocol marks the distance from its argument to each of its knots. Where such a distance is
`offset + slope * t`, as for `P(t)`, `P(t - delay)` or `P(t / duration)`, its zero is a breakpoint.
"""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float

from .._support.tracing import is_traced, manual_axes, varying
from .._support.unstable import VARYING_MARK, ClosedJaxpr, Jaxpr, Literal, apply_equation

_JUMPS, _KINKS = "ajcjax_distance_to_jumps", "ajcjax_distance_to_kinks"
# Names of JAX's primitives.
_REARRANGING = {"broadcast_in_dim", "concatenate", "reshape", "slice", "squeeze", "transpose"}
_LINEAR = {"add", "sub", "neg", "convert_element_type", "copy", VARYING_MARK, *_REARRANGING}
_PLAIN_CALLS = {"jit", "closed_call", "remat2", "checkpoint"}


def mark_knots(t: Any, knots: Float[Array, " knots"], has_jumps: bool) -> None:
    """Leave the knots in the program that is being traced, if any. Its result ignores them."""
    if is_traced(t) and knots.size:
        checkpoint_name(t[..., None] - knots, _JUMPS if has_jumps else _KINKS)


def switching_times(traced: ClosedJaxpr, name: str, are_listed: bool) -> list[Float[Array, "..."]]:
    """When the marked distances in a function of time are zero.

    Args:
        are_listed: Whether the caller has seen to the breakpoints. If not, a derivative that needs
            the time of a jump that cannot be found raises.
    """
    time = _Term(follows_time=True, value=np.zeros((), traced.in_avals[0].dtype))
    found, marks = [], []
    _read_terms(traced, [time], marks)
    # Concrete knots give concrete times, except inside shard_map, where all must vary.
    with contextlib.nullcontext() if manual_axes() else jax.ensure_compile_time_eval():
        for distance, has_jumps in marks:
            if distance.line is not None:
                offset, slope = distance.line
                found.append(jnp.where(slope == 0, 0, -offset / jnp.where(slope == 0, 1, slope)))
            elif not are_listed:
                found += _guard(distance, has_jumps, name)
    return found


def _guard(distance: "_Term", has_jumps: bool, name: str) -> list[Float[Array, ""]]:
    """Against a derivative that moves jumps whose times are unknown. Traced knots show only at run
    time whether they repeat, so they give a breakpoint that never comes, or else is NaN."""
    inputs, knots = [x for x in distance.inputs() if is_traced(x)], distance.operands[-1]
    if has_jumps:
        _refuse_derivative(name, *inputs)
    elif knots.line is not None and is_traced(values := knots.line.offset) and values.shape[-1] > 1:
        return [_never((jnp.diff(values) == 0).any(), *inputs)]
    return []


class _Line(NamedTuple):
    offset: Array
    slope: Array


class _Term:
    """A variable of the program: an input, or a result of an equation. It is computed on demand."""

    def __init__(
        self,
        equation: Any = None,
        operands: Sequence["_Term"] = (),
        index: int = 0,
        *,
        follows_time: bool = False,
        value: Any = None,
    ):
        self.equation, self.operands, self.index, self.value = equation, operands, index, value
        self.follows_time = follows_time or any(term.follows_time for term in operands)
        self.is_carried = equation is None and value is None
        self.is_in_a_loop = self.is_carried or any(term.is_in_a_loop for term in operands)

    @functools.cached_property
    def at_zero(self) -> Array:
        return (
            self._apply([term.at_zero for term in self.operands]) if self.equation else self.value
        )

    @functools.cached_property
    def line(self) -> _Line | None:
        """None if it is not known to be a straight line in time, where it varies at all."""
        if self.is_in_a_loop:
            return None
        if not self.follows_time:
            return _Line(self.at_zero, jnp.zeros_like(self.at_zero))
        if self.equation is None:
            return _Line(self.value, jnp.ones_like(self.value))
        operation, result = self.equation.primitive.name, self.equation.outvars[self.index].aval
        varies = [term.follows_time for term in self.operands]
        is_scaling = sum(varies) == 1 and (operation == "mul" or (operation == "div" and varies[0]))
        is_clip = sum(varies) == 1 and operation in ("min", "max")
        if not (operation in _LINEAR or is_scaling or is_clip) or result.dtype.kind != "f":
            return None
        lines = [term.line for term in self.operands if term.line is not None]
        if len(lines) < len(self.operands):
            return None
        if is_clip:
            return _Line(*(jnp.broadcast_to(x, result.shape) for x in lines[varies.index(True)]))
        slopes = [
            line.offset if is_scaling and not follows else line.slope
            for line, follows in zip(lines, varies, strict=True)
        ]
        return _Line(self._apply([line.offset for line in lines]), self._apply(slopes))

    def inputs(self) -> list[Any]:
        """The values that it is computed from."""
        terms: list[_Term] = [self]
        for term in terms:  # it grows on the way
            terms.extend(operand for operand in term.operands if operand not in terms)
        return [term.value for term in terms]

    def _apply(self, values: list[Array]) -> Array:
        values = varying(values)
        if self.equation.primitive.name == VARYING_MARK:  # `varying` has redone that one
            return values[self.index]
        return apply_equation(self.equation, values)[self.index]


def _read_terms(program: Any, inputs: list[_Term], marks: list[tuple[_Term, bool]]) -> list[_Term]:
    """The outputs of a program. The marked distances in it are added to `marks`."""
    jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", ())
    given = [_Term(value=value) for value in constants] + inputs
    terms = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

    def read(atom: Any) -> _Term:
        if isinstance(atom, Literal):
            return _Term(value=np.asarray(atom.val, atom.aval.dtype))  # type: ignore
        return terms[atom]

    for equation in jaxpr.eqns:
        operands, label = list(map(read, equation.invars)), equation.params.get("name")
        if label in (_JUMPS, _KINKS) and operands[0].follows_time:
            marks.append((operands[0], label == _JUMPS))
        results = [_Term(equation, operands, k) for k in range(len(equation.outvars))]
        for inner in _inner_programs(list(equation.params.values())):
            given = _inner_inputs(equation, operands, inner)
            outputs = _read_terms(inner, given, marks)
            if equation.primitive.name in _PLAIN_CALLS:
                results = outputs
            elif equation.primitive.name == "scan" or inner is equation.params.get("body_jaxpr"):
                _close_loop(equation, given, outputs)
        terms.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _inner_programs(value: Any) -> Iterator[Any]:
    if isinstance(value, ClosedJaxpr) or (isinstance(value, Jaxpr) and not value.constvars):
        yield value
    elif isinstance(value, tuple | list):
        for item in value:
            yield from _inner_programs(item)


def _inner_inputs(equation: Any, operands: list[_Term], inner: Any) -> list[_Term]:
    """Calls and branches get the last operands. What changes in a loop is no line."""
    count = len(getattr(inner, "jaxpr", inner).invars)
    if equation.primitive.name in _PLAIN_CALLS | {"cond", "custom_jvp_call", "custom_vjp_call"}:
        return operands[len(operands) - count :]
    params = equation.params
    first = params["cond_nconsts"] if inner is params.get("body_jaxpr") else 0
    own = "body_nconsts" if inner is params.get("body_jaxpr") else "cond_nconsts"
    fixed = operands[first : first + params.get("num_consts", params.get(own, 0))]
    follows_time = any(term.follows_time for term in operands)
    changing = operands[len(operands) - count + len(fixed) :]
    return fixed + [_Term(operands=[term], follows_time=follows_time) for term in changing]


def _close_loop(equation: Any, inputs: list[_Term], outputs: list[_Term]) -> None:
    """What a loop carries is computed from its own results too."""
    carried = [term for term in inputs if term.is_carried][: equation.params.get("num_carry")]
    for term, output in zip(carried, outputs, strict=False):
        term.operands = [*term.operands, output]


@jax.custom_jvp
def _never(has_jumps: Array, *values: Array) -> Float[Array, ""]:
    return jnp.asarray(jnp.inf)


@_never.defjvp
def _(values: tuple, tangents: tuple) -> Any:
    return jnp.where(values[0], jnp.nan, jnp.inf), jnp.zeros(())


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _refuse_derivative(name: str, *values: Array) -> tuple[Array, ...]:
    return values


@_refuse_derivative.defjvp
def _(name: str, values: tuple, tangents: tuple) -> Any:
    raise ValueError(
        f"`{name}` calls a protocol that jumps, at an argument other than a * t + b. The times of "
        "the jumps cannot be found, and this derivative depends on them. Compute them from the "
        "same parameters and pass them as `breakpoints`."
    )
