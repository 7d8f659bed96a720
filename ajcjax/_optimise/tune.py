"""Tuning a protocol in one call."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from .._support.inputs import as_count
from .._support.progress import progress_report
from .._support.status import SolveError
from .._support.tracing import is_traced
from .._sweep.settings import DEFAULT_RTOL
from .constraints import ConstrainedState, as_constraints
from .lbfgs import LBFGS
from .objective import Objective
from .optax_optimiser import OptaxOptimiser
from .protocol import Protocol, unstack
from .protocol_coordinates import ProtocolCoordinates
from .region import Vector
from .search import Optimiser, minimise, run_searches
from .state import CONVERGED, FAILED, Point, SearchState


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Tuning:
    """The outcome of `tune`. With several starts it describes the best one.

    Attributes:
        protocol: The best protocol that a step reached, among those that meet the constraints. If
            none did, the one that came nearest.
        value: Its objective.
        history: The objective at the start and after each step.
        reason: Why it stopped: "converged", if a check found that no free number can lower the
            objective by more than the tolerance; "max_steps"; "stalled", if no lower point was
            found although the gradient predicts one; "infeasible", if no protocol nearby meets the
            constraints; or, within `starts` only, "failed", if the start itself could not be
            evaluated. Its `value` is then NaN.
        evaluations: How many protocols were tried.
        failures: At how many of them a solve failed, or the value or gradient was not finite.
        starts: A `Tuning` for each start, in the order given.
        constraints: The numbers that the constraints return for `protocol`, in one row.
        feasible: Whether they hold.
    """

    protocol: Protocol
    value: float
    history: Float[np.ndarray, " steps"]
    reason: str
    evaluations: int
    failures: int
    starts: tuple["Tuning", ...] = ()
    constraints: tuple[float, ...] = ()
    feasible: bool = True

    @property
    def converged(self) -> bool:
        return self.reason == CONVERGED

    def __repr__(self) -> str:
        lines = [f"Tuning: {self._summary()}"]
        if len(self.starts) > 1:
            lines += [f"  start {k}: {start._summary()}" for k, start in enumerate(self.starts)]
        return "\n".join(lines)

    def _summary(self) -> str:
        if self.reason == FAILED:
            return "failed at the start"
        excess = (
            "" if self.feasible else f"; a constraint is exceeded by {max(self.constraints):.3g}"
        )
        return (
            f"{self.reason}, {self.history[0]:.7g} -> {self.value:.7g} in {len(self.history) - 1} "
            f"steps ({self.evaluations} evaluations, {self.failures} failed){excess}"
        )


def tune(
    objective: Callable[[Protocol], Float[Array, ""]],
    protocol: Protocol | Sequence[Protocol],
    *,
    constraints: Sequence[Callable[[Protocol], Float[Array, "..."]]] = (),
    optimizer: Any = None,
    max_steps: int = 300,
    tolerance: float | None = None,
    progress: bool = True,
) -> Tuning:
    """Minimise `objective(protocol)` within the protocol's limits, and subject to `constraints`.

    The objective and its gradient are compiled once and driven from Python, so `tune` itself
    cannot be traced. A trial protocol at which a solve fails, with `throw` on or off, is counted
    and stepped back from. If no start can be evaluated, `SolveError` is raised.

    Args:
        objective: A JAX function from a protocol to a scalar. Negate it to maximise.
        protocol: Where to start. A list or a stack of protocols with equal shapes and options
            gives several starts, which are evaluated as one batch.
        constraints: JAX functions `g` of the protocol, each met where `g(protocol) <= 0`. The start
            need not meet them. Each number that they return costs a gradient at every trial.
        optimizer: Any Optax optimiser, such as `optax.adam(0.02)`. It sees each value in units of
            about its range, on a log scale between positive bounds. By default L-BFGS within the
            limits, which has no learning rate.
        max_steps: The limit on steps for each start.
        tolerance: The share of the objective that is not worth gaining. By default 1e-6 in
            float64 and 1e-4 in float32.
        progress: Report on standard error, with a bar in a terminal and a few lines in a log.
    """
    return tune_and_keep(
        lambda *_: None, objective, protocol, optimizer, max_steps, tolerance, progress, constraints
    )


def tune_and_keep(
    keep: Callable[[Protocol, float], None],
    objective: Callable[[Protocol], Float[Array, ""]],
    protocol: Protocol | Sequence[Protocol],
    optimizer: Any,
    max_steps: int,
    tolerance: float | None,
    progress: bool,
    constraints: Sequence[Callable] = (),
) -> Tuning:
    """`tune`, which hands each start's best protocol and value to `keep` even if interrupted."""
    starts, max_steps = _as_starts(protocol), as_count(max_steps, "max_steps", 0)
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise ValueError("`optimizer` must be an Optax optimiser, such as optax.adam(0.02).")
    with progress_report("tuning", "evaluations", visible=progress) as advance:
        function = Objective(objective, starts, "objective", "solution.values[-1] @ energy")
        functions = [function, *as_constraints(constraints, starts)]
        precision = np.finfo(min(function.dtype for function in functions))
        if tolerance is None:
            # A gain below the solvers' tolerance may be noise.
            tolerance = DEFAULT_RTOL["float64" if precision.dtype == np.float64 else "float32"]
        limits = tolerance, float(precision.eps), max_steps
        kind = ConstrainedState if functions[1:] else SearchState
        states = [kind(start.region, start.start, *limits) for start in starts]

        def evaluate(trials: dict[int, Vector]) -> dict[int, Point]:
            points = [function(trials) for function in functions]
            return {k: states[k].combine(*(found[k] for found in points)) for k in trials}

        def optimiser(k: int) -> Optimiser:
            if optimizer is None:
                return LBFGS(states[k])
            return OptaxOptimiser(states[k], optimizer, lambda x: evaluate({k: x})[k])

        searches = [
            state.search(functools.partial(optimiser, k))
            if isinstance(state, ConstrainedState)
            else minimise(optimiser(k))
            for k, state in enumerate(states)
        ]
        try:
            reasons = run_searches(searches, states, evaluate, advance)
        finally:
            for start, state in zip(starts, states, strict=True):
                keep(*_best(start, state))
    results = list(map(_result, starts, states, reasons))
    if all(result.reason == FAILED for result in results):
        failing = next((f for f in functions if f.has_failed), function)
        culprit = "The objective" if failing is function else f"`{failing.name}`"
        raise SolveError(f"{culprit} fails at the starting protocol. {failing.last_error}")
    best = min(
        (result for result in results if result.reason != FAILED),
        key=lambda result: (0 if result.feasible else max(result.constraints), result.value),
    )
    return dataclasses.replace(best, starts=tuple(results))


def _as_starts(protocol: Any) -> list[ProtocolCoordinates]:
    given = list(protocol) if isinstance(protocol, Sequence) else [protocol]
    if not given or not all(isinstance(member, Protocol) for member in given):
        raise ValueError(
            "`protocol` must be a Protocol or a list of them. Turn values or a schedule into one "
            "with ajcjax.Protocol(times, values)."
        )
    if is_traced(given):
        raise ValueError("`tune` cannot run under jit, vmap or grad. Pass it a list of starts.")
    starts = [start for member in given for start in unstack(member)]
    if len({(jax.tree.structure(s), s.values.shape, s.values.dtype) for s in starts}) > 1:
        raise ValueError(
            "Starts run as one batch, so they need the same kind, options, shape and dtype. "
            "Call `tune` once for each form."
        )
    return list(map(ProtocolCoordinates, starts))


def _best(start: ProtocolCoordinates, state: SearchState) -> tuple[Protocol, float]:
    x, value = state.answer[:2] if len(state.history) else (state.start, np.nan)
    return start.argument(start.arrays(x)), value


def _result(start: ProtocolCoordinates, state: SearchState, reason: str) -> Tuning:
    protocol, value = _best(start, state)
    result = Tuning(protocol, value, state.history, reason, state.evaluations, state.failures)
    if not isinstance(state, ConstrainedState) or reason == FAILED:
        return result
    values, feasible = tuple(state.constraints.tolist()), not state.shortfall(state.answer)
    return dataclasses.replace(result, constraints=values, feasible=feasible)
