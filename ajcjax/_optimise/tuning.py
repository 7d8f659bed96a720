"""The outcome of tuning."""

import dataclasses

import numpy as np
from jaxtyping import Float

from .protocol import Protocol
from .state import CONVERGED, FAILED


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
            evaluated. Its `value` is then NaN. With a key it is never "converged", but "noise", if
            the steps came to wander without a direction; "max_steps"; or "no_gain", if fresh keys
            did not show a gain, and then `protocol` is the start.
        evaluations: How many protocols were tried.
        failures: At how many of them a solve failed, or the value or gradient was not finite.
        starts: A `Tuning` for each start, in the order given.
        constraints: The numbers that the constraints return for `protocol`, in one row.
        feasible: Whether they hold.
        standard_error: With a key, that of `value`, which is a mean over fresh keys. Else None.
        gain, gain_error: With a key, by how much the search's answer was below the start on other
            fresh keys, and the standard error of that. It counts only above three such errors.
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
    standard_error: float | None = None
    gain: float | None = None
    gain_error: float | None = None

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
        outcome = f"{self.history[0]:.7g} -> {self.value:.7g}"
        if self.standard_error is not None:
            outcome = (
                f"{self.value:.7g} ± {self.standard_error:.2g}, gain {self.gain:.3g} ± "
                f"{self.gain_error:.2g}"
            )
        return (
            f"{self.reason}, {outcome} in {len(self.history) - 1} steps "
            f"({self.evaluations} evaluations, {self.failures} failed){excess}"
        )
