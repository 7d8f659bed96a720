"""The parameters of one solve: defaults, overrides, and what timed events do to them."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._generators.time_function import TimeFunction, common_dtype, join_breakpoints
from .._support.inputs import as_real, default_float, float_dtype, namespace
from .._support.tracing import is_traced
from .kinetics import TIME, Formula, Kinetics, TimedEvent, Values, unknown_name


def as_parameter(value: Any, name: str) -> Any:
    if callable(value):
        return value
    number = as_real(value, name)
    if number.shape != () or (not is_traced(number) and np.isnan(number)):
        found = "NaN" if number.shape == () else f"of shape {number.shape}"
        raise ValueError(
            f"`{name}` must be one number or a function of time, but is {found}. Use jax.vmap for "
            "several values."
        )
    return value


def require_concrete(value: Any, what: str) -> None:
    if is_traced(value):
        raise ValueError(
            f"{what} is traced, but the states are found from concrete numbers. Call `truncate` "
            "once, with typical values of named parameters, and pass the traced ones to `solve`."
        )


def with_overrides(kinetics: Kinetics, overrides: Mapping[str, Any] | None) -> dict[str, Any]:
    overrides = {} if overrides is None else overrides
    if not isinstance(overrides, Mapping):
        raise ValueError('`parameters` must map names to values, as in {"k": 3.0}.')
    for name in overrides.keys() - kinetics.parameters.keys():
        raise unknown_name(name, "parameter", kinetics.parameters)
    return {**kinetics.parameters, **{k: as_parameter(v, k) for k, v in overrides.items()}}


def has_happened(event: TimedEvent, time: float, t: Any) -> Any:
    return t > time if event.is_strict else t >= time


class Parameters:
    """Attributes:
    functions: Those that were given as functions of time.
    initial_values: Before any event.
    varying: Their names, those that events set, and `TIME`.
    stepwise: Those among them that are constant between breakpoints.
    events: The timed events with their times, in order.
    before: What each of them reads, by its name.
    """

    def __init__(self, kinetics: Kinetics, given: Mapping[str, Any], breakpoints: Any = None):
        self.kinetics, self._listed = kinetics, breakpoints
        plain = {name: value for name, value in given.items() if not isinstance(value, Formula)}
        self.functions = {
            name: self._inspect(value, name) for name, value in plain.items() if callable(value)
        }
        for name, function in self.functions.items():
            if function.shape != ():
                raise ValueError(
                    f"`{name}` must give one number at each time, not shape {function.shape}. "
                    "Pick a component, as in protocol.map(lambda value: value[0])."
                )
        typed = [float_dtype(value) for value in plain.values() if _is_typed(value)]
        typed += [function.dtype for function in self.functions.values()]
        self.dtype: np.dtype = common_dtype(*typed) or default_float()
        self.varying = {TIME, *self.functions}
        self.stepwise = {k for k in self.functions if getattr(given[k], "kind", "") == "constant"}
        self.initial_values = {k: v if callable(v) else self._cast(v) for k, v in plain.items()}
        for name in given:
            self._derive(name, given)
        self._values = dict(self.initial_values)
        self._switches = [self.constant(switch) for switch in kinetics.switches]
        timed = [(float(self.constant(event.time)), event) for event in kinetics.timed_events]
        timed = [(time, event) for time, event in timed if time < np.inf]
        self.events = sorted(timed, key=lambda pair: (pair[0], pair[1].is_strict))
        self.before: dict[str, Values] = {}
        for time, event in self.events:
            self._apply(event, time)

    def _inspect(self, function: Callable, name: str) -> TimeFunction:
        return TimeFunction(function, name, None if self._listed is None else ())

    def _cast(self, value: Any) -> Any:
        return jnp.asarray(value).astype(self.dtype) if is_traced(value) else float(value)

    def _derive(self, name: str, given: Mapping[str, Any]) -> None:
        if name not in self.initial_values:
            for other in given[name].names:
                self._derive(other, given)
            self.initial_values[name] = self._cast(self.constant(given[name]))

    def constant(self, formula: Formula) -> Any:
        if varying := formula.names & self.functions.keys():
            raise ValueError(
                f"`{min(varying)}` sets another parameter's value or a time, so it cannot be a "
                "function of time. Give it a number."
            )
        return formula(self.initial_values)

    def _apply(self, event: TimedEvent, time: float) -> None:
        names = set().union(*(formula.names for formula in event.assignments.values()))
        with jax.ensure_compile_time_eval():
            self.before[event.name] = values = self.at(time, names)
        for name in sorted(event.assignments.keys() & self._values.keys()):
            new = self._cast(event.assignments[name](values))

            def stepped(t: Any, old: Any = self._values[name], new: Any = new) -> Any:
                before = self._cast(old(t)) if callable(old) else old
                return namespace(t, new, before).where(has_happened(event, time, t), new, before)

            self._values[name] = stepped
            self.stepwise |= {name} - self.varying
            self.varying.add(name)
            self._switches.append(time)

    def at(self, t: Any, names: Collection[str]) -> dict[str, Any]:
        """The values at one time, of those among `names` that are no species."""
        values = {name: self._values[name] for name in names if name in self._values}
        values = {k: self._cast(v(t)) if callable(v) else v for k, v in values.items()}
        return values | {TIME: self._cast(t)}

    def along(self, times: Any, names: Collection[str]) -> dict[str, Any]:
        """The same, with a vector for each name that varies."""
        varying = (self.varying - {TIME}).intersection(names)
        vectors = jax.vmap(lambda t: self.at(t, varying))(jnp.asarray(times)) if varying else {}
        return self.at(0.0, set(names) - varying) | {TIME: times} | vectors

    def breakpoints(self) -> Float[Array, " breakpoints"]:
        found = [function.breakpoints for function in self.functions.values()]
        for name, _, _, propensity in self.kinetics.reactions:
            if TIME in propensity.names:  # it may call a protocol of its own

                def of_time(t: Any, propensity: Formula = propensity) -> Any:
                    counts = dict.fromkeys(self.kinetics.initial, jnp.ones((), self.dtype))
                    return propensity(counts | self.at(t, propensity.names))

                found.append(self._inspect(of_time, name).breakpoints)
        return join_breakpoints(self._listed, *found, *self._switches)

    def span(self) -> Float[Array, " 2"] | None:
        """The times at which all are defined."""
        spans = [function.span for function in self.functions.values() if function.span is not None]
        if not spans:
            return None
        xp = namespace(spans)
        starts, ends = xp.stack(spans).T
        return xp.stack([starts.max(), ends.min()])


def _is_typed(value: Any) -> bool:
    floating = hasattr(value, "dtype") and jnp.issubdtype(value.dtype, jnp.floating)
    return floating and not getattr(value, "weak_type", False)
