"""What the optimisers share.

An optimiser is a Python generator: it yields the next point to try, is sent that point with its
value and gradient, and returns why it stopped. So the objective is compiled only once, whatever
the line search does, and one batch serves several starts that are at different stages.
"""

import dataclasses
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from .space import Space, Vector

CONVERGED, MAX_STEPS, STALLED, FAILED = "converged", "max_steps", "stalled", "failed"


class Point(NamedTuple):
    x: Vector
    value: float
    gradient: Vector

    @property
    def is_valid(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.gradient).all())


Optimiser = Generator[Vector, Point, str]


@dataclasses.dataclass
class Search:
    """The books of one start."""

    space: Space
    tolerance: float
    max_steps: int
    best: Point | None = None
    history: list[float] = dataclasses.field(default_factory=list)
    evaluations: int = 0
    failures: int = 0

    def record(self, point: Point) -> Point:
        self.evaluations += 1
        if not point.is_valid:
            self.failures += 1
        elif self.best is None or point.value < self.best.value:
            self.best = point
        return point

    @property
    def negligible(self) -> float:
        """A change too small to matter: `tolerance` times the value or, if less, the gain so far.

        The gain keeps an offset in the objective from ending the search early, and the floor lets
        a search end whose value tends to zero.
        """
        value, gain = abs(self.history[-1]), self.history[0] - min(self.history)
        return self.tolerance * max(min(value, gain), self.tolerance * gain)

    def has_settled(self, steps: int) -> bool:
        return len(self.history) > steps and np.ptp(self.history[-steps - 1 :]) <= self.negligible

    def feasible_gradient(self, point: Point) -> Vector:
        """The gradient without the part that pushes against the limits."""
        step = 1e-7 / (abs(point.gradient).max(initial=0) or 1)
        wanted = point.x - step * point.gradient
        allowed = self.space.project(wanted)
        return np.where(allowed == wanted, point.gradient, (point.x - allowed) / step)
