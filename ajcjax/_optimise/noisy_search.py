"""Stochastic descent that chooses its own step sizes, for an objective that takes a random key.

Each step draws one key, and evaluates a point and two probes on opposite sides of it. That gives
the gradient twice: as JAX computes it, and from the probes' difference (Spall's simultaneous
perturbation). Either may be far the noisier, so each coordinate weighs them by their mean squares.
"""

from collections.abc import Callable
from typing import Any, NoReturn

import jax.numpy as jnp
import numpy as np

from .optax_optimiser import update_function
from .region import Region, Vector
from .state import Point

# The objective at a position, with the key of this number.
Evaluate = Callable[[Vector, int], Point]

_ROUND = 20  # steps, after which the sizes of steps and probes adapt
# As shares of a coordinate's size.
_FIRST_RATE, _RATES = 0.04, (1e-6, 0.25)
_WIDEST_PROBE, _NARROWEST_PROBE = 0.15, 1e-3
# What the probes add to the objective, in units of its noise: they widen below, and narrow above.
_PROBE_COSTS = 0.35, 0.7
_MEMORY = 0.95  # of the mean squares
_MOMENTUM = 0.8
_LARGEST_PUSH = 4  # root mean squares
# A walk this many times longer than a random one is going somewhere.
_DRIFT = 3.5


class NoisySearch:
    """A coordinate's steps grow while it drifts, and shrink while it swings about a minimum."""

    def __init__(self, region: Region, start: Vector, optimizer: Any, random: np.random.Generator):
        self._region, self._random = region, random
        self._rates, self._probe = np.full(len(start), _FIRST_RATE), _WIDEST_PROBE
        self._squares = np.zeros((3, len(start)))  # of JAX's gradient, the probes', and their blend
        self._velocity = np.zeros(len(start))
        self._costs: list[float] = []
        self._kicks: list[Vector] = []  # the moves that were asked for, before the limits
        self._settled_at = 0  # the step at which it last drifted
        self._optax = optimizer and _optax_moves(optimizer, start)
        # A positive number changes by factors. Any other must be able to cross 0.
        typical = abs(start[~region.is_log]).max(initial=0) or 1
        self._least_sizes = np.where(
            region.lowest > 0, abs(start) / 20, np.maximum(abs(start), typical / 5)
        )
        self.path = [start]
        self.history: list[float] = []

    @property
    def answer(self) -> Vector:
        """The mean of the late steps, in which their noise cancels."""
        first = max(len(self.path) // 2, min(self._settled_at, len(self.path) - _ROUND))
        late = np.array(self.path[first:])
        return self._region.project(late[0] + (late - late[0]).mean(axis=0))

    @property
    def is_drifting(self) -> bool:
        half = len(self._kicks) // 2
        return half < _ROUND or bool((self._drift(half) > _DRIFT).any())

    def step(self, evaluate: Evaluate, key: int) -> None:
        x, region = self.path[-1], self._region
        centre = evaluate(x, key)
        if not centre.is_valid:
            self._rates, self._velocity = np.clip(self._rates / 2, *_RATES), 0 * self._velocity
            self.path[-1] = self.path[max(len(self.path) - 2, 0)]
            return
        self.history.append(centre.value)
        sizes = np.where(region.is_log, region.ones, np.maximum(abs(x), self._least_sizes))
        width = region.highest - region.lowest
        sizes = np.where(width > 0, np.minimum(sizes, width), sizes)
        gradient = self._gradient(centre, sizes, lambda x: evaluate(x, key))
        if self._optax:
            move = self._optax(x, centre.value, gradient)
            kick, stiffness = move, None
        else:
            spread = np.sqrt(np.where(self._squares[2] > 0, self._squares[2], gradient**2))
            spread = np.where(spread > 0, spread, spread.max(initial=0) or 1)
            push = np.clip(gradient / spread, -_LARGEST_PUSH, _LARGEST_PUSH)
            kick, stiffness = -self._rates * sizes * push, spread / (self._rates * sizes)
            move = self._velocity = _MOMENTUM * self._velocity + (1 - _MOMENTUM) * kick
        self._remember(2, gradient)
        self._kicks.append(kick)
        self.path.append(region.project(x + move, stiffness))
        if len(self._kicks) % _ROUND == 0:
            self._adapt()

    def _gradient(
        self, centre: Point, sizes: Vector, evaluate: Callable[[Vector], Point]
    ) -> Vector:
        shift = self._probe * sizes * self._random.choice([-1, 1], len(sizes))
        up, down = (evaluate(self._region.project(centre.x + sign * shift)) for sign in (1, -1))
        if not (up.is_valid and down.is_valid):
            self._probe = max(self._probe / 2, _NARROWEST_PROBE)
            return centre.gradient
        self._costs.append(up.value + down.value - 2 * centre.value)
        computed = (centre.gradient + up.gradient + down.gradient) / 3
        estimates = np.stack([computed, (up.value - down.value) / (2 * shift)])
        # Weights from earlier steps alone add no bias. An estimate that is always 0 is none.
        squares = np.where(self._squares[:2] > 0, self._squares[:2], estimates**2)
        weights = np.where(squares.all(axis=0), squares[::-1], squares)
        weights /= np.where(weights.any(axis=0), weights.sum(axis=0), 1)
        self._remember(slice(2), estimates)
        return (weights * estimates).sum(axis=0)

    def _remember(self, rows: Any, estimates: np.ndarray) -> None:
        share = max(1 - _MEMORY, 1 / (len(self._kicks) + 1))
        self._squares[rows] += share * (estimates**2 - self._squares[rows])

    def _drift(self, steps: int) -> Vector:
        """How far each coordinate went, against a random walk with the same kicks."""
        random_walk = np.std(self._kicks[-steps:], axis=0) * np.sqrt(steps)
        return abs(self.path[-1] - self.path[-steps - 1]) / np.where(random_walk, random_walk, 1)

    def _adapt(self) -> None:
        drift = self._drift(_ROUND)
        # A random walk keeps about its rate. Only a minimum holds a coordinate much closer.
        factors = np.select([drift > 2, drift < 0.1, drift < 0.5], [2, 0.5, 0.8], 1.1)
        self._rates = np.clip(self._rates * factors, *_RATES)
        if (drift > _DRIFT).any():
            self._settled_at = len(self.path)
        costs, self._costs = self._costs, []
        if len(costs) > 1:
            cost, noise = abs(np.mean(costs)), np.std(costs)
            factor = np.select(
                [cost > _PROBE_COSTS[1] * noise, cost < _PROBE_COSTS[0] * noise], [0.6, 1.3], 1
            )
            self._probe = float(np.clip(self._probe * factor, _NARROWEST_PROBE, _WIDEST_PROBE))


def _optax_moves(optimizer: Any, start: Vector) -> Callable[[Vector, float, Vector], Vector]:
    def refuse(*_: Any, **__: Any) -> NoReturn:
        raise ValueError(
            "A line search cannot work on a noisy objective. Leave `optimizer` out, or pass one "
            "such as optax.adam(0.01)."
        )

    update, memory = update_function(optimizer, refuse), optimizer.init(jnp.asarray(start))

    def move(*point: Any) -> Vector:
        nonlocal memory
        change, memory = update(*map(jnp.asarray, point), memory)
        return np.asarray(change, float)

    return move
