"""L-BFGS within limits: each step minimises the quadratic model over the feasible set.

This is the projected quasi-Newton method. The model is cheap beside a solve, so it is minimised
on the host, by projected gradient steps with Barzilai-Borwein lengths.
"""

import collections
from collections.abc import Generator

import numpy as np

from .search import CONVERGED, MAX_STEPS, STALLED, Optimiser, Point, Search
from .space import Space, Vector

_MEMORY = 40
_FIRST_MOVE = 0.2  # of the range of a value
_MAX_MODEL_STEPS = 300
_MAX_TRIALS = 20
_SETTLED_STEPS = 3
# A gain of up to this many tolerances may drown in the noise of the solver.
_NOISE = 100


class Model:
    """The BFGS matrix `scale I + added' added - removed' removed`."""

    def __init__(self, scale: float, pairs: collections.deque, size: int):
        self.scale = scale
        self._added, self._removed = np.zeros((2, len(pairs), size))
        for row, (move, change) in enumerate(pairs):
            product = self.times(move)
            if move @ product > 0:  # always, but for rounding
                self._removed[row] = product / np.sqrt(move @ product)
                self._added[row] = change / np.sqrt(move @ change)

    def times(self, v: Vector) -> Vector:
        return self.scale * v + self._added @ v @ self._added - self._removed @ v @ self._removed

    def best_move(self, space: Space, here: Point) -> Vector:
        x, slope, length = here.x, here.gradient, 1 / self.scale
        best, values = x, [0.0]
        for _ in range(_MAX_MODEL_STEPS):
            move = space.project(x - length * slope) - x
            change = self.times(move)
            fall, curvature = -slope @ move, move @ change
            if curvature <= 0 or fall <= 1e-8 * -min(values):
                break
            # These steps are fast because they may go uphill for a while, but not for long.
            is_safe = values[-1] - fall + curvature / 2 < max(values[-10:])
            share = 1 if is_safe else fall / curvature
            x, slope, length = x + share * move, slope + share * change, move @ move / curvature
            values.append(float(values[-1] - share * fall + share**2 * curvature / 2))
            best = x if values[-1] <= min(values) else best
        return best - here.x


def _line_search(
    search: Search, here: Point, move: Vector
) -> Generator[Vector, Point, tuple[Point | None, float]]:
    """A lower point along `move`, if one is found, and the gain that the line seems to offer."""
    length, found, offered = 1.0, None, np.inf
    for _ in range(_MAX_TRIALS):
        x = search.space.project(here.x + length * move)
        if found is not None and np.allclose(x, found.x, rtol=0, atol=1e-12):
            break
        trial, fall = (yield x), here.gradient @ (here.x - x)
        if trial.is_valid and trial.value < min((found or here).value, here.value - 1e-4 * fall):
            found = trial
            if length < 1 or trial.gradient @ (here.x - x) < 0.9 * fall:
                break
            length *= 4  # as steep as before, so there is more to gain
        elif found is not None:
            break
        elif not trial.is_valid:
            length /= 4
        else:
            vertex = fall / (2 * (trial.value - here.value + fall)) if fall > 0 else 0
            offered = offered if offered < np.inf else vertex * fall / 2
            if vertex * fall <= max(search.negligible / 100, 1e-15 * abs(here.value)):
                break
            length *= np.clip(vertex, 0.1, 0.5)
    return found, float(offered)


def lbfgs(search: Search, here: Point) -> Optimiser:
    pairs, scale = collections.deque(maxlen=_MEMORY), 0.0
    while len(search.history) <= search.max_steps:
        steepest = abs(search.feasible_gradient(here)).max(initial=0)
        if steepest == 0:
            return CONVERGED
        scale = scale if pairs else steepest / _FIRST_MOVE
        move = Model(scale, pairs, len(here.x)).best_move(search.space, here)
        if search.has_settled(_SETTLED_STEPS) and -here.gradient @ move <= search.negligible:
            return CONVERGED
        failures = search.failures
        found, offered = yield from _line_search(search, here, move)
        if found is None:
            noise = _NOISE * max(search.tolerance * abs(here.value), search.negligible)
            if offered <= noise and search.failures == failures:
                return CONVERGED
            if not pairs:
                return STALLED
            pairs.clear()  # the model may be to blame, so try the plain gradient
            continue
        move, change = found.x - here.x, found.gradient - here.gradient
        if move @ change > 1e-8 * np.linalg.norm(move) * np.linalg.norm(change[move != 0]):
            pairs.append((move, change))
            # The curvature along the move: the usual, larger choice makes flat directions crawl.
            scale = float(move @ change / (move @ move))
        here = found
        search.history.append(here.value)
    return MAX_STEPS
