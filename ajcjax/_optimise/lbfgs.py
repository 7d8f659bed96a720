"""L-BFGS within limits: each step minimises a quadratic model over the region.

SciPy's L-BFGS-B cannot keep values in order. Its SLSQP is as fast on annealing problems, but stops
short on poles and walls. Neither can pause, which a batch of starts needs.
"""

import numpy as np

from .line_search import line_search
from .quadratic_model import QuadraticModel
from .region import Vector
from .search import Optimiser
from .state import Point, Trials

_FIRST_MOVE = 0.2  # of a coordinate's size
_SETTLED_STEPS = 3
# A step that gains this many times more than the model predicted, or less than the slope did, has
# left the place that the model describes.
_SURPRISE = 1e3


class LBFGS(Optimiser):
    _model: QuadraticModel | None = None
    _predicted_gain: float

    def step(self) -> Trials[Point | None]:
        state, here = self.state, self.state.here
        last = state.path[-2:]  # one point only where a search, or a later stage of it, begins
        if self._model is None:
            self._model = self._new_model(np.ones_like(here.x))
        elif len(last) == 2 and (self._is_surprise(*last) or not self._model.update(*last)):
            self._model = self._new_model(state.region.sizes(here.x))
        move = self._model.best_move(state.region, here)
        self._predicted_gain = float(-here.gradient @ move)
        is_done = self._predicted_gain <= state.negligible or state.has_vanished
        if is_done and state.has_settled(_SETTLED_STEPS):
            return None
        return (yield from line_search(state, here, move, self._model.weights))

    def _is_surprise(self, before: Point, after: Point) -> bool:
        least = before.gradient @ (before.x - after.x) / _SURPRISE
        most = max(_SURPRISE * self._predicted_gain, self.state.noise)
        return not least <= before.value - after.value <= most

    def _new_model(self, sizes: Vector) -> QuadraticModel:
        """With no curvature known, move the steepest coordinate by a share of its size."""
        steepest = abs(self.state.feasible_gradient(self.state.here) * sizes).max(initial=0) or 1
        return QuadraticModel(steepest / _FIRST_MOVE / sizes**2)
