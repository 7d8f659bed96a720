"""Where the search from one start has been, and which changes of the objective matter to it."""

import dataclasses
from collections.abc import Generator
from typing import NamedTuple, TypeVar

import numpy as np

from .region import Region, Vector

CONVERGED, MAX_STEPS, STALLED, FAILED = "converged", "max_steps", "stalled", "failed"

# Numbers that differ by fewer roundings than this cannot be told apart.
_ROUNDINGS = 4
# A gain of up to this many tolerances may drown in the noise of a solver.
_NOISE = 100


class Point(NamedTuple):
    x: Vector
    value: float
    gradient: Vector

    @property
    def is_valid(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.gradient).all())


T = TypeVar("T")
# A part of a search: it yields each position to try, is sent its `Point`, and returns a T.
Trials = Generator[Vector, Point, T]


@dataclasses.dataclass
class SearchState:
    """`epsilon` is the precision in which the objective is computed."""

    region: Region
    start: Vector
    tolerance: float
    epsilon: float
    max_steps: int
    path: list[Point] = dataclasses.field(default_factory=list)  # the start, and each step's end
    last_check: int = 0  # the length of the path when it was last checked for a minimum
    evaluations: int = 0
    failures: int = 0

    def __post_init__(self) -> None:
        if not 0 <= self.tolerance < 1:
            raise ValueError(
                f"`tolerance` must be at least 0 and below 1, but is {self.tolerance}."
            )

    def combine(self, objective: Point, *constraints: Point) -> Point:
        """What the search sees at a point where the user's functions have been evaluated."""
        return objective

    def count(self, point: Point) -> Point:
        self.evaluations += 1
        self.failures += not point.is_valid
        return point

    @property
    def here(self) -> Point:
        return self.path[-1]

    @property
    def best(self) -> Point:
        return min(self.path, key=lambda point: point.value)

    @property
    def answer(self) -> Point:
        """What the search has to show. It needs a `history`."""
        return self.best

    @property
    def history(self) -> np.ndarray:
        return np.array([point.value for point in self.path])

    @property
    def _gain(self) -> float:
        return max(self.path[0].value - self.here.value, 0)

    @property
    def _tolerated(self) -> float:
        """`tolerance` times the size of the value. The gain gives a size to a value near 0."""
        return self.tolerance * max(abs(self.here.value), self.tolerance * self._gain)

    @property
    def negligible(self) -> float:
        """A change too small to matter: `tolerance` times the value or, if less, the gain so far.

        The gain keeps an offset in the objective from ending the search early. It must never
        raise the result, as a start on a pole or a wall makes it as large as one likes.
        """
        return max(self.tolerance * min(abs(self.here.value), self._gain), self.rounding_error)

    @property
    def rounding_error(self) -> float:
        """What rounding the value and the position does to the value."""
        value, slopes = abs(self.here.value), abs(self.feasible_gradient(self.here))
        return float(_ROUNDINGS * self.epsilon * value + slopes @ self.least_move(self.here.x))

    @property
    def significant(self) -> float:
        """A change that counts even if no gradient predicted it."""
        return max(self._tolerated, self.negligible)

    @property
    def noise(self) -> float:
        """By how much the values may disagree with the gradient."""
        return _NOISE * max(self._tolerated, self.negligible)

    @property
    def has_vanished(self) -> bool:
        """The value may be tending to 0. No share of it is then reached, so position counts."""
        return abs(self.here.value) <= self.tolerance**2 * self._gain

    def least_move(self, x: Vector) -> Vector:
        """The least move of each coordinate that the objective is sure to see."""
        return _ROUNDINGS * self.epsilon * np.maximum(abs(x), self.region.is_log)

    def has_settled(self, steps: int) -> bool:
        """Whether the last steps changed so little that a check for a minimum is worth its cost."""
        if len(self.path) <= self.last_check + steps:
            return False
        positions, values, _ = zip(*self.path[-steps - 1 :], strict=True)
        is_still = np.ptp(positions, axis=0) <= self.tolerance * np.maximum(abs(self.here.x), 1)
        return bool(np.ptp(values) <= self.negligible or (self.has_vanished and is_still.all()))

    def feasible_gradient(self, point: Point) -> Vector:
        return self.region.feasible_gradient(point.x, point.gradient)


class LikelihoodState(SearchState):
    """Minus a log-likelihood has a scale of its own, and a fit often starts from an earlier one."""

    _MOST_NEGLIGIBLE = 0.01  # a seventh of a standard error

    @property
    def negligible(self) -> float:
        return max(min(self._tolerated, self._MOST_NEGLIGIBLE), self.rounding_error)

    significant = negligible
