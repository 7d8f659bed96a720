"""From libSBML's parsed MathML to an `Expression`."""

import math
from collections.abc import Callable
from typing import Any

import libsbml

from .._reactions.kinetics import TIME
from .expression import ONE, ZERO, Expression, fold, number

SBML_AVOGADRO = 6.02214179e23  # as the specification fixes it

_KINDS = {getattr(libsbml, name): name[4:] for name in dir(libsbml) if name.startswith("AST_")}
_CONSTANTS = {"CONSTANT_E": math.e, "CONSTANT_PI": math.pi, "CONSTANT_TRUE": 1, "CONSTANT_FALSE": 0}
_CONSTANTS["NAME_AVOGADRO"] = SBML_AVOGADRO
_TRIGONOMETRIC = [name + h for name in ("sin", "cos", "tan") for h in ("", "h")]
_UNARY = {f"FUNCTION_{n.upper()}": n for n in ("abs", "exp", "floor", "factorial", *_TRIGONOMETRIC)}
_UNARY |= {f"FUNCTION_ARC{name.upper()}": f"arc{name}" for name in _TRIGONOMETRIC}
_UNARY |= {"FUNCTION_CEILING": "ceil", "FUNCTION_LN": "log", "LOGICAL_NOT": "logical_not"}
_UNARY["MINUS"] = "negative"
_RECIPROCALS: dict[str, str] = dict(
    zip(("CSC", "CSCH", "SEC", "SECH", "COT", "COTH"), _TRIGONOMETRIC, strict=True)
)
_BINARY = {"MINUS": "subtract", "DIVIDE": "divide", "POWER": "power", "FUNCTION_POWER": "power"}
_BINARY |= {"FUNCTION_REM": "fmod", "RELATIONAL_NEQ": "not_equal"}
_FOLDS = {
    "PLUS": ("add", ZERO),
    "TIMES": ("multiply", ONE),
    "LOGICAL_AND": ("logical_and", ONE),
    "LOGICAL_OR": ("logical_or", ZERO),
    "LOGICAL_XOR": ("logical_xor", ZERO),
    "FUNCTION_MAX": ("maximum", number(math.nan)),
    "FUNCTION_MIN": ("minimum", number(math.nan)),
}
_CHAINS = {
    "GT": "greater",
    "GEQ": "greater_equal",
    "LT": "less",
    "LEQ": "less_equal",
    "EQ": "equal",
}
_REFUSED = {"FUNCTION_DELAY": "a delay", "FUNCTION_RATE_OF": "rateOf"}


def _operation(kind: str, operands: list[Expression]) -> Expression | None:
    short, count = kind.rpartition("_")[2], len(operands)
    if kind in _FOLDS:
        return fold(_FOLDS[kind][0], operands, _FOLDS[kind][1])
    if short in _CHAINS and count >= 2:
        pairs = zip(operands, operands[1:], strict=False)
        return fold("logical_and", [Expression(_CHAINS[short], *pair) for pair in pairs])
    if short == "PIECEWISE":
        result = operands[-1] if count % 2 else number(math.nan)
        for value, condition in reversed(list(zip(operands[::2], operands[1::2], strict=False))):
            result = Expression("where", condition, value, result)
        return result
    if count == 1 and short in _RECIPROCALS:
        return ONE / Expression(_RECIPROCALS[short], *operands)
    if count == 1 and short.removeprefix("ARC") in _RECIPROCALS:
        return Expression(f"arc{_RECIPROCALS[short[3:]]}", ONE / operands[0])
    if (count == 1 and kind in _UNARY) or (count == 2 and kind in _BINARY):
        return Expression((_UNARY if count == 1 else _BINARY)[kind], *operands)
    if short == "ROOT" and count in (1, 2):
        return Expression("power", operands[-1], ONE / (operands[0] if count == 2 else number(2)))
    if short == "LOG" and count in (1, 2):
        base = operands[0] if count == 2 else number(10)
        return Expression("log10", operands[-1]) / Expression("log10", base)
    if short == "QUOTIENT" and count == 2:
        return Expression("trunc", operands[0] / operands[1])
    if short == "IMPLIES" and count == 2:
        return Expression("logical_or", Expression("logical_not", operands[0]), operands[1])
    return None


def translate(node: Any, model: Any, meaning: Callable[[str], Expression]) -> Expression:
    """`meaning` says what a name stands for. The model's functions are put in place."""
    kind = _KINDS.get(node.getType(), "UNKNOWN")
    if kind in _REFUSED:
        raise ValueError(
            f"A formula uses {_REFUSED[kind]}, which has no meaning in a Markov jump process. "
            "Write it in terms of the present counts, with further species if need be."
        )
    if node.isNumber():
        return number(
            float(f"{node.getMantissa()}e{node.getExponent()}")
            if kind == "REAL_E"
            else node.getValue()
        )
    if kind in _CONSTANTS:
        return number(_CONSTANTS[kind])
    if kind in ("NAME", "NAME_TIME"):
        return meaning(node.getName() if kind == "NAME" else TIME)
    operands = [translate(node.getChild(k), model, meaning) for k in range(node.getNumChildren())]
    function = model.getFunctionDefinition(node.getName()) if kind == "FUNCTION" else None
    if function and function.getBody() and function.getNumArguments() == len(operands):
        if "sbml.org/annotations/distribution" in function.getAnnotationString():
            raise ValueError(f"{node.getName()!r} draws random numbers, which is not supported.")
        own = {function.getArgument(k).getName(): operand for k, operand in enumerate(operands)}
        return translate(function.getBody(), model, lambda name: own.get(name) or meaning(name))
    result = _operation(kind, operands)
    if result is None:
        raise ValueError(
            f"The function {node.getName() or kind.lower()!r} with {len(operands)} arguments is "
            "neither defined nor supported. Define it, or write it out."
        )
    return result
