"""Formulas from a file as trees, which are walked and never run as Python."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax.scipy.special
import numpy as np
import scipy.special

from .._reactions.kinetics import TIME, Formula, Values
from .._support.inputs import namespace
from .._support.tracing import is_traced

# As NumPy calls them. Truth values are 0 and 1.
COMPARISONS = ("greater", "greater_equal", "less", "less_equal", "equal", "not_equal")
STEPS = (*COMPARISONS, "floor", "ceil", "trunc", "fmod")


def _apply(operation: str, operands: list[Any]) -> Any:
    xp, traced = namespace(operands), [operand for operand in operands if is_traced(operand)]
    # What is concrete stays in float64, as moles and litres strain the range of float32.
    dtype = traced[0].dtype if traced else np.float64
    operands = [xp.asarray(operand).astype(dtype) for operand in operands]
    if operation == "factorial":
        return (jax.scipy if traced else scipy).special.gamma(operands[0] + 1)
    if operation == "where":
        operands[0] = operands[0] != 0
    return getattr(xp, operation)(*operands).astype(dtype)


class Expression(Formula):
    """A number, a name, or a NumPy function of other expressions, which may be shared."""

    def __init__(self, operation: str, *operands: "Expression", value: Any = None):
        self.operation, self.operands, self.value = operation, operands, value
        own = frozenset([value] if operation == "name" else [])
        self.names = own.union(*(operand.names for operand in operands))

    def walk(self) -> Iterator["Expression"]:
        """Each part once, after its operands."""
        done, stack = set(), [self]
        while stack:
            if waiting := [operand for operand in stack[-1].operands if operand not in done]:
                stack += waiting
            elif (part := stack.pop()) not in done:
                done.add(part)
                yield part

    def __call__(self, values: Values) -> Any:
        results = {}
        with np.errstate(all="ignore"):
            for part in self.walk():
                if part.operands:
                    results[part] = _apply(part.operation, [results[x] for x in part.operands])
                else:
                    results[part] = values[part.value] if part.names else part.value
        return results[self]

    def __add__(self, other: "Expression") -> "Expression":
        return Expression("add", self, other)

    def __sub__(self, other: "Expression") -> "Expression":
        return Expression("subtract", self, other)

    def __mul__(self, other: "Expression") -> "Expression":
        return self if other.value == 1 else Expression("multiply", self, other)

    def __truediv__(self, other: "Expression") -> "Expression":
        return self if other.value == 1 else Expression("divide", self, other)

    def __neg__(self) -> "Expression":
        return Expression("negative", self)


def number(value: float) -> Expression:
    return Expression("number", value=float(value))


def symbol(name: str) -> Expression:
    return Expression("name", value=name)


ZERO, ONE = number(0), number(1)


def fold(operation: str, operands: list[Expression], empty: Expression = ZERO) -> Expression:
    combine: Callable = functools.partial(Expression, operation)
    return functools.reduce(combine, operands) if operands else empty


def line(expression: Expression) -> tuple[Expression, Expression] | None:
    """Its offset and slope, if it is a straight line in time."""
    lines: dict[Expression, tuple[Expression, Expression]] = {}
    for part in expression.walk():
        operation, varies = part.operation, [TIME in x.names for x in part.operands]
        offsets, slopes = ([lines[x][k] for x in part.operands] for k in (0, 1))
        if TIME not in part.names:
            lines[part] = part, ZERO
        elif operation == "name":
            lines[part] = ZERO, ONE
        elif operation in ("add", "subtract", "negative"):
            lines[part] = Expression(operation, *offsets), Expression(operation, *slopes)
        elif varies == [True, False] and operation in ("multiply", "divide"):
            lines[part] = (
                Expression(operation, *offsets),
                Expression(operation, slopes[0], offsets[1]),
            )
        elif varies == [False, True] and operation == "multiply":
            lines[part] = offsets[0] * offsets[1], offsets[0] * slopes[1]
        else:
            return None
    return lines[expression]
