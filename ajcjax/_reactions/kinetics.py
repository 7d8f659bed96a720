"""What a reaction network consists of, whether it came from equations or from a file."""

import abc
import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

TIME = "<time>"  # no species or parameter can have this name
MAX_COUNT = 10**9

Counts = Int[np.ndarray, "states species"]
Values = Mapping[str, Any]


class Formula(abc.ABC):
    """An elementwise function of counts, parameters and time. Each is a scalar or a vector."""

    names: frozenset[str]  # those that it reads

    @abc.abstractmethod
    def __call__(self, values: Values) -> Any: ...

    def concrete(self, values: Values, size: int) -> np.ndarray:
        """`size` results in NumPy. The size may change from call to call at no cost."""
        with np.errstate(all="ignore"):
            return np.broadcast_to(np.asarray(self(values), float), size)


class Reaction(NamedTuple):
    """It fires only where its reactants are there, whatever the propensity says."""

    name: str
    reactants: Mapping[str, int]
    products: Mapping[str, int]
    propensity: Formula


class TimedEvent(NamedTuple):
    """It sets counts or parameters."""

    name: str
    assignments: Mapping[str, Formula]
    time: Formula
    is_strict: bool  # for `t > time`: at that very time, it has not yet happened


class CountEvent(NamedTuple):
    """It sets counts whenever its condition turns true."""

    name: str
    assignments: Mapping[str, Formula]
    condition: Formula
    fires_at_start: bool  # if the condition holds there


@dataclasses.dataclass(frozen=True, eq=False)
class Kinetics:
    """Attributes:
    initial: The first count of each species that is counted.
    parameters: Numbers, functions of time, and formulas of other parameters.
    rules: The amounts of the species that are not counted.
    switches: The times at which a propensity jumps.
    hidden_switches: The parameters of jumps whose times are not known.
    """

    initial: Mapping[str, Formula]
    parameters: Mapping[str, Any]
    reactions: tuple[Reaction, ...]
    rules: Mapping[str, Formula] = dataclasses.field(default_factory=dict)
    timed_events: tuple[TimedEvent, ...] = ()
    count_events: tuple[CountEvent, ...] = ()
    switches: tuple[Formula, ...] = ()
    hidden_switches: frozenset[str] = frozenset()

    @property
    def species(self) -> tuple[str, ...]:
        return tuple(self.initial)

    def vector(self, side: Mapping[str, int]) -> Int[np.ndarray, " species"]:
        return np.array([side.get(name, 0) for name in self.initial], np.int64)

    def change(self, reaction: Reaction) -> Int[np.ndarray, " species"]:
        return self.vector(reaction.products) - self.vector(reaction.reactants)

    def columns(self, counts: Counts, dtype: Any = float) -> dict[str, np.ndarray]:
        return dict(zip(self.initial, counts.T.astype(dtype), strict=True))

    def parameters_behind(self, formulas: Iterable[Formula]) -> set[str]:
        """Those that the formulas read, directly or through others."""
        found, formulas = set(), list(formulas)
        for formula in formulas:  # it grows on the way
            for name in (formula.names & self.parameters.keys()) - found:
                found.add(name)
                sources = [self.parameters[name]]
                sources += [event.assignments.get(name) for event in self.timed_events]
                formulas += [source for source in sources if isinstance(source, Formula)]
        return found

    @property
    def structural(self) -> set[str]:
        """The parameters that decide on the states and edges, or on times that are not traced."""
        formulas = [*self.initial.values(), *(event.time for event in self.timed_events)]
        formulas += [event.condition for event in self.count_events]
        for event in (*self.timed_events, *self.count_events):
            formulas += [new for name, new in event.assignments.items() if name in self.initial]
        return self.parameters_behind(formulas) | self.hidden_switches

    def describe(self, counts: Int[np.ndarray, " species"]) -> str:
        return ", ".join(f"{name} = {n}" for name, n in zip(self.initial, counts, strict=True))


def as_counts(values: Any, what: str) -> np.ndarray:
    """Whole numbers, give or take the rounding of a concentration times a volume."""
    values = np.asarray(values, float)
    with np.errstate(invalid="ignore"):
        whole = np.round(values)
        fits = (abs(values - whole) <= 1e-9 + 1e-13 * whole) & (whole >= 0) & (whole <= MAX_COUNT)
    if not fits.all():
        raise ValueError(
            f"{what} must be a whole number of molecules from 0 to {MAX_COUNT:.0e}, but is "
            f"{values[~fits].flat[0]:.12g}. Round it, or change its unit."
        )
    return whole.astype(np.int64)


def unknown_name(name: Any, kind: str, known: Iterable[str]) -> ValueError:
    names = list(known)
    choices = ", ".join(names[:30]) + ", ..." * (len(names) > 30)
    return ValueError(f"{name!r} is no {kind}. Choose from: {choices or 'none'}.")
