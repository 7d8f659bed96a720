"""Tuning on a noisy objective: a search, a test of its gain, and its value, each on fresh keys."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .._support.progress import Advance
from .._support.status import SolveError
from .noisy_search import NoisySearch
from .objective import Coordinates, Objective
from .protocol import Protocol
from .protocol_coordinates import ProtocolCoordinates
from .region import Vector
from .state import FAILED, MAX_STEPS, Point
from .tuning import Tuning

NOISE, NO_GAIN = "noise", "no_gain"

SIGNIFICANT = 3  # standard errors, which noise exceeds a few times in a thousand
_LEAST_REPEATS = 32  # keys for a mean; a long search gets a third as many as it has steps


class _Keyed(Coordinates):
    """A protocol's coordinates, and last the number of a key."""

    def __init__(self, inner: ProtocolCoordinates, key: PRNGKeyArray):
        self._inner, self._key = inner, key
        self.start, self.free, self.dtype = np.append(inner.start, 0), inner.free, inner.dtype

    def arrays(self, x: Vector) -> list[np.ndarray]:
        return [*self._inner.arrays(x[:-1]), np.asarray(x[-1], np.uint32)]

    def argument(self, arrays: Sequence[Any]) -> tuple[Protocol, PRNGKeyArray]:
        return self._inner.argument(arrays[:-1]), jax.random.fold_in(self._key, arrays[-1])

    def gradient(self, x: Vector, gradients: Sequence[np.ndarray]) -> Vector:
        return self._inner.gradient(x[:-1], gradients)


class _Trials:
    """Evaluates and counts the protocols of one start."""

    def __init__(self, objective: Callable, start: ProtocolCoordinates, key: PRNGKeyArray):
        example = "sample_spins(...).mean_energy[-1]"
        self.function = Objective(
            lambda pair: objective(*pair), [_Keyed(start, key)], "objective", example
        )
        self.evaluations = self.failures = 0

    def __call__(self, x: Vector, key: int) -> Point:
        point = self.function({0: np.append(x, key)})[0]
        self.evaluations += 1
        self.failures += not point.is_valid
        return Point(x, point.value, point.gradient[: len(x)])


def tune_with_noise(
    keep: Callable[[Protocol, float], None],
    objective: Callable,
    starts: Sequence[ProtocolCoordinates],
    key: PRNGKeyArray,
    optimizer: Any,
    max_steps: int,
    advance: Advance,
) -> Tuning:
    results, tested = [], []
    for start, own_key in zip(starts, jax.random.split(key, len(starts)), strict=True):
        search_key, own_key = jax.random.split(own_key)
        random = np.random.default_rng(np.asarray(jax.random.bits(search_key, (4,), np.uint32)))
        trials = _Trials(objective, start, own_key)
        search = NoisySearch(start.region, start.start, optimizer, random)
        try:
            result, value = _tune(start, search, trials, max_steps, advance)
        except KeyboardInterrupt:
            late = search.history[len(search.history) // 2 :]
            keep(start.argument(start.arrays(search.answer)), float(np.mean(late or [np.nan])))
            raise
        results.append(result)
        tested.append(value)
    if np.isnan(tested).all():
        cause = trials.function.last_error  # pyright: ignore[reportPossiblyUnboundVariable]
        raise SolveError(f"The objective fails at the starting protocol. {cause}")
    # Chosen by other keys than those of its value, which would otherwise seem too low.
    return dataclasses.replace(results[np.nanargmin(tested)], starts=tuple(results))


def _tune(
    start: ProtocolCoordinates,
    search: NoisySearch,
    trials: _Trials,
    max_steps: int,
    advance: Advance,
) -> tuple[Tuning, float]:
    """The result, and a second estimate of its value."""
    keys, repeats = itertools.count(), max(_LEAST_REPEATS, max_steps // 3)

    def values(*points: Vector) -> np.ndarray:
        """A row for each point. They share keys, so that some noise may cancel between them."""
        rows = []
        for key in itertools.islice(keys, repeats):
            rows.append([trials(x, key).value for x in points])
            advance(len(points), "checking")
        return np.transpose(rows)

    def result(x: Vector, values: np.ndarray, reason: str, gain: tuple[float, float]) -> Tuning:
        (value, error), counts = _mean(values), (trials.evaluations, trials.failures)
        protocol, history = start.argument(start.arrays(x)), np.array(search.history)
        noise: dict[str, Any] = {"standard_error": error, "gain": gain[0], "gain_error": gain[1]}
        return Tuning(protocol, value, history, reason, *counts, **noise)

    if not (first := trials(start.start, next(keys))).is_valid:
        return result(start.start, np.full(2, np.nan), FAILED, (0.0, 0.0)), np.nan
    search.history.append(first.value)
    for _ in range(max_steps):
        done = trials.evaluations
        search.step(trials, next(keys))
        advance(trials.evaluations - done, f"about {np.mean(search.history[-20:]):.5g}")

    before, after = values(start.start, search.answer)
    gain = _mean(before - after)
    # An answer that fails for some keys is none.
    if np.isfinite(after).all() and gain[0] > SIGNIFICANT * gain[1]:
        reason = MAX_STEPS if search.is_drifting else NOISE
        return result(search.answer, values(search.answer)[0], reason, gain), _mean(after)[0]
    return result(start.start, values(start.start)[0], NO_GAIN, gain), _mean(before)[0]


def _mean(values: np.ndarray) -> tuple[float, float]:
    """And its standard error. Failures are left out; they are counted elsewhere."""
    values = values[np.isfinite(values)]
    if len(values) < 2:
        return np.nan, np.nan
    return float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values)))
