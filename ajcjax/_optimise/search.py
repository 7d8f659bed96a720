"""The search loop of `tune` and `fit`. It sees vectors in a `Region`, and nothing of their meaning.

A search is a Python generator that yields the positions it wants evaluated. So the objective is
compiled only once, whatever the optimiser does, and one batch serves several starts that are at
different stages.
"""

import abc
from collections.abc import Callable, Sequence

import numpy as np

from .._support.progress import Advance
from .minimum_check import check_minimum
from .region import Vector
from .state import FAILED, MAX_STEPS, Point, SearchState, T, Trials


class Optimiser(abc.ABC):
    """Proposes steps. It never decides that the search has converged."""

    def __init__(self, state: SearchState):
        self.state = state

    @abc.abstractmethod
    def step(self) -> Trials[Point | str | None]:
        """The point after `state.here`; None to ask for the check; or a reason to give up.

        The check may take a step too, so `state.here` need not be the point last returned.
        """

    def flat_directions(self) -> list[Vector]:
        """Directions from `state.here` along which the objective is not known to curve upwards."""
        return []


def minimise(optimiser: Optimiser) -> Trials[str]:
    """Step until the check for a minimum passes. Returns why the search stopped."""
    state = optimiser.state
    found = yield state.start
    if not found.is_valid:
        return FAILED
    while isinstance(found, Point):
        state.path.append(found)
        if len(state.path) > state.max_steps:
            return MAX_STEPS
        found = yield from optimiser.step()
        if found is None:
            found = yield from check_minimum(state, optimiser.flat_directions())
    return found


def run_searches(
    searches: Sequence[Trials[T]],
    states: Sequence[SearchState],
    evaluate: Callable[[dict[int, Vector]], dict[int, Point]],
    advance: Advance,
) -> list[T]:
    """What each search returns. `evaluate` answers one trial of every running search at a time."""
    trials, results = dict(enumerate(map(next, searches))), {}
    while trials:
        for index, point in evaluate(trials).items():
            try:
                with np.errstate(all="ignore"):  # on a wall numbers overflow, which is checked for
                    trials[index] = searches[index].send(states[index].count(point))
            except StopIteration as stop:
                results[index] = stop.value
                del trials[index]
        best = min((state.answer.value for state in states if len(state.history)), default=np.nan)
        failures = sum(state.failures for state in states)
        advance(1, f"best {best:.7g}" + (f", {failures} failed" if failures else ""))
    return [results[index] for index in range(len(searches))]
