"""Reactions written as equations, with mass action or a function as the propensity."""

import inspect
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._support.inputs import as_real, default_float
from .._support.tracing import is_traced
from .kinetics import TIME, Formula, Kinetics, Reaction, Values, as_counts, unknown_name
from .parameters import as_parameter, require_concrete
from .system import Reactions

_TERM = re.compile(r"([1-9]\d{0,5})?\s*\*?\s*([^\W\d]\w*)")
_NOTHING = ("", "0", "∅")
_CHUNK = 4096  # states for which a function is compiled, once


class MassAction(Formula):
    """A rate, by name or as a number, times the number of ways to pick the reactants."""

    def __init__(self, rate: Any, reactants: Mapping[str, int]):
        self.rate, self.reactants = rate, reactants
        self.names = frozenset([*reactants, *[rate] * isinstance(rate, str)])

    def __call__(self, values: Values) -> Any:
        ways = 1.0
        for name, number in self.reactants.items():
            for taken in range(number):
                ways = ways * (values[name] - taken) / (taken + 1)
        return ways * (values[self.rate] if isinstance(self.rate, str) else self.rate)


class Function(Formula):
    """A user's function of scalars, whose arguments say by their names what they stand for."""

    def __init__(self, function: Callable, known: Collection[str], equation: str):
        self.function, self.equation, self.arguments = function, equation, {}
        for name, argument in inspect.signature(function).parameters.items():
            if name in known or name == "t":
                self.arguments[name] = name if name in known else TIME
            elif argument.default is argument.empty:
                kind = f"species or parameter, but the propensity of {equation!r} takes it"
                raise unknown_name(name, kind, [*known, "t"])
        self.names = frozenset(self.arguments.values())
        self._compiled = jax.jit(self.__call__)

    def _scalar(self, values: Values) -> Any:
        try:
            result = self.function(**{key: values[name] for key, name in self.arguments.items()})
        except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
            raise ValueError(
                f"The propensity of {self.equation!r} must be traceable by JAX. Write it with "
                "jax.numpy instead of numpy or math, and with jnp.where instead of `if`."
            ) from error
        if as_real(result, f"the propensity of {self.equation}").shape != ():
            raise ValueError(
                f"The propensity of {self.equation!r} has shape {jnp.shape(result)}. It gets the "
                "counts of one state, and must return one number."
            )
        return result

    def __call__(self, values: Values) -> Any:
        vectors = {name: values[name] for name in self.names if jnp.ndim(values[name])}
        if not vectors:
            return self._scalar(values)
        return jax.vmap(lambda own: self._scalar({**values, **own}))(vectors)

    def concrete(self, values: Values, size: int) -> np.ndarray:
        result = np.empty(size)
        for start in range(0, size, _CHUNK):
            rows = np.minimum(np.arange(start, start + _CHUNK), size - 1)
            own = {name: np.broadcast_to(values[name], size)[rows] for name in self.names}
            chunk = self._compiled({name: own[name].astype(default_float()) for name in own})
            require_concrete(chunk, f"What the propensity of {self.equation!r} closes over")
            result[start : start + _CHUNK] = np.broadcast_to(chunk, _CHUNK)[: size - start]
        return result


def _side(text: str, equation: str, species: Collection[str]) -> dict[str, int]:
    side = Counter()
    for term in [] if text.strip() in _NOTHING else text.split("+"):
        match = _TERM.fullmatch(term.strip())
        if match is None:
            raise ValueError(
                f"{term.strip()!r} in {equation!r} is no species with a whole number before it. "
                'Write equations such as "0 -> M" or "2 A + B -> C".'
            )
        if match[2] not in species:
            raise ValueError(f"{match[2]!r} of {equation!r} has no count. Add it to `initial`.")
        side[match[2]] += int(match[1] or 1)
    return dict(side)


def _reaction(entry: Any, species: Collection[str], parameters: Collection[str]) -> Reaction:
    if not isinstance(entry, tuple | list) or len(entry) != 2 or not isinstance(entry[0], str):
        raise ValueError(f'A reaction is a pair such as ("A -> B", "k"), not {entry!r}.')
    equation, rate = entry
    sides = re.split("->|→", equation)
    if len(sides) != 2 or "<" in equation:
        raise ValueError(
            f"{equation!r} must have one arrow, `->`. Write a reversible reaction as two."
        )
    reactants, products = (_side(side, equation, species) for side in sides)
    if hasattr(rate, "breakpoints"):
        raise ValueError(
            f"The rate of {equation!r} is a protocol. Give it a name, and put it in `parameters`."
        )
    if callable(rate):
        propensity = Function(rate, [*species, *parameters], equation)
    elif isinstance(rate, str):
        if rate not in parameters:
            raise unknown_name(rate, f"parameter, but is the rate of {equation!r}", parameters)
        propensity = MassAction(rate, reactants)
    else:
        require_concrete(rate, f"The rate of {equation!r}")
        propensity = MassAction(float(as_parameter(rate, f"the rate of {equation}")), reactants)
    return Reaction(equation, reactants, products, propensity)


def reactions(
    equations: Iterable[tuple[str, Any]],
    initial: Mapping[str, int],
    parameters: Mapping[str, Any] | None = None,
) -> Reactions:
    """A reaction network. `truncate` turns it into a chain that can be solved.

    Args:
        equations: Pairs such as `("2 A -> B", rate)`, with `0` for nothing. A rate that is a
            parameter's name or a number means mass action: it is multiplied by the number of ways
            to pick the reactants, here `A (A - 1) / 2`. A JAX function is the whole propensity.
            Its arguments are named after species, parameters or the time `t`, as in
            `lambda B, k: k / (1 + B**2)`. No reaction fires without its reactants.
        initial: The count of each species at the start.
        parameters: Numbers or functions of time, protocols among them, by name.
    """
    parameters = {} if parameters is None else parameters
    if not isinstance(initial, Mapping) or not isinstance(parameters, Mapping) or not initial:
        raise ValueError('`initial` and `parameters` must map names to values, as in {"M": 0}.')
    if shared := initial.keys() & parameters.keys():
        raise ValueError(f"{min(shared)!r} is both a species and a parameter. Rename one of them.")
    counts = {}
    for name, count in initial.items():
        if is_traced(count) or as_real(count, f"initial[{name!r}]").shape != ():
            raise ValueError(f"`initial[{name!r}]` must be one concrete count.")
        counts[name] = MassAction(float(as_counts(count, f"`initial[{name!r}]`")), {})
    parsed = tuple(_reaction(entry, initial, parameters) for entry in equations)
    if not parsed:
        raise ValueError('There are no reactions. List some, such as [("0 -> M", "k")].')
    values = {name: as_parameter(value, name) for name, value in parameters.items()}
    return Reactions(Kinetics(counts, values, parsed))
