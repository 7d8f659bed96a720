"""Minimising `f` subject to `g <= 0`, by the method of multipliers.

Each stage is a plain search for the minimum of the augmented Lagrangian

    f + sum(max(0, multiplier + penalty g)^2 - multiplier^2) / (2 penalty)

This is at most `f` wherever the constraints hold, so its minimum bounds the wanted one from below.
Newton steps then lead to a point at which they do hold. If its `f` is close to that bound, the
search has converged.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._generators.time_function import trace
from .objective import Coordinates, Objective
from .region import Vector
from .search import Optimiser, minimise
from .state import CONVERGED, FAILED, MAX_STEPS, STALLED, Point, SearchState, Trials

INFEASIBLE = "infeasible"

PerConstraint = Float[np.ndarray, " constraints"]

_MAX_STAGES, _NEWTON_STEPS = 60, 6
# A penalty's curvature, in units of the objective's gradient. Above the second figure, the valley
# along the constraint is so narrow that the check for a minimum might pass anywhere in it.
_STIFFNESS, _TOO_STIFF = 30, 1e4
# A penalty grows tenfold for each of these factors by which a stage fails to cut the violation.
_WANTED_CUTS = np.array([[2], [10]])
# The objective may fall faster than a penalty rises, so no violation may exceed so many scales.
_FARTHEST = 100


def as_constraints(constraints: Any, starts: Sequence[Coordinates]) -> list[Objective]:
    """One for each number that the user's functions return."""
    if not isinstance(constraints, Sequence) or not all(map(callable, constraints)):
        raise ValueError(
            "`constraints` must be a list of functions g, each met where g(protocol) <= 0, such "
            "as [lambda protocol: error(protocol) - 0.01]."
        )

    def parts(g: Callable, name: str) -> list[Objective]:
        first = starts[0]
        traced = trace(lambda arrays: g(first.argument(arrays)), name, first.arrays(first.start))
        return [
            Objective(lambda p, k=k: jnp.asarray(g(p)).ravel()[k], starts, name, "error - 0.01")
            for k in jax.device_put(list(np.arange(traced.out_avals[0].size)))  # one program
        ]

    return [part for k, g in enumerate(constraints) for part in parts(g, f"constraints[{k}]")]


@dataclasses.dataclass(frozen=True, eq=False)
class _Evaluation:
    objective: Point
    values: PerConstraint
    gradients: Float[np.ndarray, "constraints parameters"]

    @property
    def norms(self) -> PerConstraint:
        return np.linalg.norm(self.gradients, axis=1)


class ConstrainedState(SearchState):
    """Its `path` is that of the present stage, and holds values of the augmented Lagrangian."""

    def __init__(self, *arguments: Any):
        super().__init__(*arguments)
        self._evaluations: dict[bytes, _Evaluation] = {}
        self._earlier: list[Point] = []  # the steps before this stage

    def combine(self, objective: Point, *constraints: Point) -> Point:
        if not all(point.is_valid for point in (objective, *constraints)):
            return objective._replace(value=np.nan)
        _, values, gradients = map(np.array, zip(*constraints, strict=True))
        found = _Evaluation(objective, values, gradients)
        if not self._evaluations:
            self._scales = _or_one(np.maximum(abs(values), found.norms))
            self._size = np.linalg.norm(objective.gradient) or abs(objective.value) or 1.0
            self._multipliers = np.zeros_like(values)
            self._penalties = _STIFFNESS * self._size / self._scales**2
            self._violations = np.full_like(values, np.inf)
        self._evaluations[objective.x.tobytes()] = found
        return self._lagrangian(found)

    def _at(self, point: Point) -> _Evaluation:
        return self._evaluations[point.x.tobytes()]

    def _lagrangian(self, found: _Evaluation) -> Point:
        x, value, gradient = found.objective
        if (found.values > _FARTHEST * self._scales).any():
            return Point(x, np.finfo(float).max, gradient)
        counted = self._counted(found)
        value += float(counted @ (self._multipliers + self._penalties * counted / 2))
        return Point(x, value, gradient + self._forces(found) @ found.gradients)

    def _counted(self, found: _Evaluation) -> PerConstraint:
        """`g`, down to where the penalty levels off. It is 0 at the solution."""
        return np.maximum(found.values, -self._multipliers / self._penalties)

    def _forces(self, found: _Evaluation) -> PerConstraint:
        """The next multipliers."""
        return np.maximum(self._multipliers + self._penalties * found.values, 0)

    def _rounding(self, found: _Evaluation) -> PerConstraint:
        return abs(found.gradients) @ self.least_move(found.objective.x)

    def shortfall(self, point: Point) -> float:
        """The largest violation. One within the rounding of the position does not count."""
        found = self._at(point)
        return max(((found.values - self._rounding(found)) / self._scales).max(), 0)

    @property
    def _steps(self) -> list[Point]:
        return self._earlier + self.path[bool(self._earlier) :]

    @property
    def history(self) -> np.ndarray:
        return np.array([self._at(point).objective.value for point in self._steps])

    @property
    def _gain(self) -> float:
        return self._stake(self._at(self.here))

    def _stake(self, found: _Evaluation) -> float:
        """The objective's change since the start, and what the constraints cost it per distance."""
        first = self._at((self._earlier or self.path)[0])
        change = abs(found.objective.value - first.objective.value)
        return change + float(self._multipliers @ found.norms)

    @property
    def answer(self) -> Point:
        """The lowest point that meets the constraints, or else the nearest to meeting them."""
        points = [self._at(point).objective for point in self._steps]
        best = min(points, key=lambda point: (self.shortfall(point), point.value))
        strict = (point for point in points if (self._at(point).values <= 0).all())
        inside = min(strict, key=lambda point: point.value, default=best)
        return inside if inside.value <= best.value + self._allowed_gap(best) else best

    @property
    def constraints(self) -> PerConstraint:
        return self._at(self.answer).values

    def _allowed_gap(self, point: Point) -> float:
        found = self._at(point)
        size = max(abs(found.objective.value), self.tolerance * self._multipliers @ found.norms)
        rounding = 4 * self.epsilon * abs(point.value) + self._multipliers @ self._rounding(found)
        return float(self.tolerance * min(size, self._stake(found)) + 4 * rounding)

    def search(self, make_optimiser: Callable[[], Optimiser]) -> Trials[str]:
        """Stage after stage. Returns why the search stopped."""
        optimiser, limit, was_softened = make_optimiser(), self.max_steps, False
        for _ in range(_MAX_STAGES):
            reason = yield from minimise(optimiser)
            if not self.path:
                return STALLED if self._earlier else FAILED
            end, steps = self.best, self._steps
            found, penalties = self._at(end), self._penalties
            is_settled = self._next_weights(found)
            self._earlier, self.path = steps, []
            if restored := (yield from self._restore(end)):
                self._earlier.append(restored)
            answer = self.answer
            is_met = not self.shortfall(answer)
            is_close = is_met and abs(answer.value - end.value) <= self._allowed_gap(answer)
            if (
                is_close
                and reason != MAX_STEPS
                and not was_softened
                and self._soften(found, penalties)
            ):
                optimiser, was_softened = make_optimiser(), True
            elif reason == MAX_STEPS or is_close:
                return reason
            elif is_settled and not is_met:
                return INFEASIBLE if reason == CONVERGED else reason
            # A weak penalty may have let the stage stray, so the next may start further back.
            candidates = (self._lagrangian(self._at(point)) for point in self._earlier)
            self.start, self.last_check = min(candidates, key=lambda point: point.value).x, 0
            self.max_steps = limit - (len(self._earlier) - 1)
        return STALLED

    def _next_weights(self, found: _Evaluation) -> bool:
        """Returns whether the penalties drown the objective, and yet cut no violation."""
        violations = abs(self._counted(found))
        failed_cuts = (violations * _WANTED_CUTS > self._violations).sum(axis=0)
        failed_cuts *= violations > self._rounding(found)
        stuck = np.where(failed_cuts == len(_WANTED_CUTS), np.maximum(found.values, 0), 0)
        size = max(self._size, np.linalg.norm(found.objective.gradient))
        has_drowned = max(self.tolerance, self.epsilon) * (self._penalties @ stuck**2) > size
        self._multipliers, self._violations = self._forces(found), violations
        self._penalties = self._penalties * 10.0**failed_cuts
        return bool(has_drowned)

    def _soften(self, found: _Evaluation, used: PerConstraint) -> bool:
        """Lower the penalties that made the last stage too stiff to trust, if there are any."""
        natural = np.linalg.norm(found.objective.gradient) / found.norms**2
        is_near = found.values > -found.norms / _STIFFNESS
        is_stiff = is_near & (natural > 0) & (used > _TOO_STIFF * natural)
        self._penalties = np.where(is_stiff, _STIFFNESS * natural, self._penalties)
        self._multipliers = np.where(is_stiff, 0, self._multipliers)
        self._violations = np.where(is_stiff, np.inf, self._violations)
        return bool(is_stiff.any())

    def _restore(self, point: Point) -> Trials[Point | None]:
        """Newton steps to just inside the constraints that bind. None if no step was valid."""
        found, reached = self._at(point), None
        binds = (self._multipliers > 0) | (found.values > 0)
        # Room for the solvers' noise, as a distance. It costs a share of what may be lost.
        room = min(self._allowed_gap(point) / (self._multipliers @ found.norms) / 4, self.tolerance)
        for step in range(_NEWTON_STEPS if binds.any() else 0):
            x, norms = found.objective.x, _or_one(found.norms)
            binds |= found.values > 0
            margin = max(room, (self._rounding(found) / norms)[binds].max()) * 2 ** max(step - 2, 0)
            rows = self._along_limits(x, found.gradients / norms[:, None])[binds]
            move = np.linalg.lstsq(rows, -(found.values / norms)[binds] - margin)[0]
            if not 0 < abs(move).max(initial=0) < self.region.sizes(x).max(initial=1):
                break
            trial = yield self.region.project(x + move)
            if not trial.is_valid:
                break
            reached, found = trial, self._at(trial)
            if (found.values <= 0).all() and (found.values > -2 * margin * norms)[binds].all():
                break
        return reached

    def _along_limits(self, x: Vector, rows: np.ndarray) -> np.ndarray:
        """Gradients for moves that leave coordinates on their bounds, and tied ones tied."""
        labels = self.region.blocks(x)
        means = [np.bincount(labels, row)[labels] / np.bincount(labels)[labels] for row in rows]
        return np.array(means) * ((self.region.lowest < x) & (x < self.region.highest))


def _or_one(sizes: np.ndarray) -> np.ndarray:
    return np.where(sizes > 0, sizes, 1)
