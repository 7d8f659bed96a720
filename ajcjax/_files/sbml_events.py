"""SBML's events, and the times at which a kinetic law jumps."""

import math
from collections.abc import Callable, Iterable
from typing import Any

from .._reactions.kinetics import TIME, CountEvent, TimedEvent
from .expression import COMPARISONS, ONE, STEPS, ZERO, Expression, line, number
from .sbml_symbols import Symbols


def _crossing(comparison: Expression, symbols: Symbols) -> tuple[Expression, Expression] | None:
    """When its sides are equal, and how fast the left one gains, if that is known in advance."""
    is_fixed = comparison.names.isdisjoint([*symbols.counted, *symbols.assigned])
    if comparison.operation not in COMPARISONS or not is_fixed:
        return None
    found = line(comparison.operands[0] - comparison.operands[1])
    return found and (-found[0] / Expression("where", found[1], found[1], ONE), found[1])


def find_switches(
    laws: Iterable[Expression], symbols: Symbols
) -> tuple[list[Expression], list[Expression]]:
    """The times at which the laws jump, and the steps in time whose times are not known."""
    parts = dict.fromkeys(part for law in laws for part in law.walk())
    steps = [part for part in parts if part.operation in STEPS and TIME in part.names]
    crossings = {step: _crossing(step, symbols) for step in steps}
    times = [crossing[0] for crossing in crossings.values() if crossing]
    return times, [step for step in steps if not crossings[step]]


def read_event(
    event: Any, name: str, symbols: Symbols, count: Callable[[str, Expression], Expression]
) -> TimedEvent | CountEvent | None:
    """None if it has no trigger. `count` turns the value of a species into molecules."""
    trigger, delay = event.getTrigger(), event.getDelay()
    if trigger is None or not trigger.isSetMath():
        return None
    if delay is not None and delay.isSetMath() and symbols.formula(delay.getMath()).value != 0:
        raise ValueError(
            f"Event {name!r} has a delay, which has no meaning in a Markov jump process. If it "
            "fires at a fixed time, add the delay to that."
        )
    assignments = {}
    for assignment in event.getListOfEventAssignments():
        target = assignment.getVariable()
        if symbols.model.getCompartment(target) or target in symbols.rules:
            raise ValueError(f"Event {name!r} sets {target!r}, a compartment or a rule. Remove it.")
        if assignment.isSetMath():
            symbols.of(target)
            new = symbols.formula(assignment.getMath())
            assignments[target] = count(target, new) if target in symbols.counted else new
    condition, fires_at_start = symbols.formula(trigger.getMath()), not trigger.getInitialValue()
    is_timed = TIME in condition.names
    for target, new in assignments.items():
        if target not in symbols.counted and (not is_timed or new.names & {*symbols.counted}):
            raise ValueError(
                f"Event {name!r} makes the parameter {target!r} depend on the counts. Make it a "
                "species with whole amounts that is no boundary species."
            )
    if not is_timed:
        return CountEvent(name, assignments, condition, fires_at_start)
    crossing, operation = _crossing(condition, symbols), condition.operation
    slope = 0 if crossing is None or crossing[1].names else crossing[1]({})
    rising = ("greater", "greater_equal") if slope > 0 else ("less", "less_equal")
    if crossing is None or slope == 0 or operation not in (*rising, "equal"):
        raise ValueError(
            f"The trigger of event {name!r} is not supported. It must either pass one fixed time, "
            "as `time >= 25` does, or depend on the counts alone."
        )
    time, is_strict = crossing[0], operation == rising[0]
    holds_at_start = Expression("less" if is_strict else "less_equal", time, ZERO)
    time = Expression("where", holds_at_start, ZERO if fires_at_start else number(math.inf), time)
    return TimedEvent(name, assignments, time, is_strict)
