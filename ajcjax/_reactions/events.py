"""What events do to counts."""

import itertools
from collections.abc import Sequence

import numpy as np

from .kinetics import CountEvent, Counts, Kinetics, TimedEvent, Values, as_counts
from .parameters import Parameters

_LONGEST_CASCADE = 100


def _assign(
    kinetics: Kinetics, event: TimedEvent | CountEvent, counts: Counts, values: Values
) -> Counts:
    values, result = {**values, **kinetics.columns(counts)}, counts.copy()
    for column, name in enumerate(kinetics.species):
        if name in event.assignments:
            new = event.assignments[name].concrete(values, len(counts))
            result[:, column] = as_counts(new, f"What event {event.name!r} assigns to {name!r}")
    return result


def require_independent(events: Sequence[TimedEvent | CountEvent]) -> None:
    """Events that fire together must give the same result in any order."""
    for first, second in itertools.permutations(events, 2):
        formulas = [*second.assignments.values()]
        formulas += [second.condition] if isinstance(second, CountEvent) else []
        touched = set(second.assignments).union(*(formula.names for formula in formulas))
        if shared := touched & first.assignments.keys():
            raise ValueError(
                f"The events {first.name!r} and {second.name!r} fire together, and their order "
                f"matters for {min(shared)!r}. Priorities are not supported: merge the two."
            )


def settle(parameters: Parameters, before: Counts | None, after: Counts) -> Counts:
    """The states once all events are over that a step from `before`, or the start, sets off."""
    kinetics, events = parameters.kinetics, parameters.kinetics.count_events
    if not events:
        return after
    formulas = [f for event in events for f in (event.condition, *event.assignments.values())]
    names = set().union(*(formula.names for formula in formulas))
    if varying := names & parameters.varying:
        raise ValueError(f"An event on counts reads {min(varying)!r}, which must then be constant.")
    values = parameters.at(0.0, names)

    def holding(counts: Counts) -> np.ndarray:
        known = values | kinetics.columns(counts)
        return np.stack([event.condition.concrete(known, len(counts)) != 0 for event in events], 1)

    held = np.array([not e.fires_at_start for e in events]) if before is None else holding(before)
    after = after.copy()
    for _ in range(_LONGEST_CASCADE):
        holds = holding(after)
        fires, held = holds & ~held, holds
        if not fires.any():
            return after
        for together in np.unique(fires, axis=0):
            require_independent(list(itertools.compress(events, together)))
        for event, rows in zip(events, fires.T, strict=True):
            after[rows] = _assign(kinetics, event, after[rows], values)
    raise ValueError("The events on counts set each other off without end. Check their triggers.")


def initial_counts(parameters: Parameters) -> Counts:
    counts = [
        as_counts(parameters.constant(formula), f"The initial amount of {name!r}")
        for name, formula in parameters.kinetics.initial.items()
    ]
    return settle(parameters, None, np.array([counts]))


def resets(parameters: Parameters) -> list[tuple[float, TimedEvent]]:
    """The timed events that set counts."""
    for _, together in itertools.groupby(parameters.events, lambda e: (e[0], e[1].is_strict)):
        require_independent([event for _, event in together])
    counted = parameters.kinetics.initial.keys()
    return [(time, event) for time, event in parameters.events if counted & event.assignments]


def reset(parameters: Parameters, event: TimedEvent, counts: Counts) -> Counts:
    after = _assign(parameters.kinetics, event, counts, parameters.before[event.name])
    return settle(parameters, counts, after)
