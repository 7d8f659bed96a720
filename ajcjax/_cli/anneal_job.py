"""The problem that `anneal` solves, with defaults for what is left out."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._generators import Generator
from .._optimise import Protocol, schedule
from .._optimise.noisy import SIGNIFICANT
from .._problems.transfer import propagate
from .._support.status import raise_if_known
from .._sweep import Adaptive
from .adapters import InitialState, LandscapeAdapter
from .names import printable

CURVED = ("geometric", "logarithmic")
# The solver is far more accurate than these say: 1e-2 gives the objective to about six digits.
SEARCH_RTOL, REPORT_RTOL = 1e-2, 1e-4


class ProtocolRun(NamedTuple):
    """A protocol, and the objective that it would reach if it ended at each of `times`."""

    protocol: Protocol
    times: Float[np.ndarray, " times"]
    values: Float[np.ndarray, " times"]
    final: Float[np.ndarray, " states"]  # the distribution or, if sampled, each path's objective
    error: float | None = None  # the standard error of a sampled value

    @property
    def value(self) -> float:
        return float(self.values[-1])


@dataclasses.dataclass(frozen=True, eq=False)
class AnnealingJob:
    adapter: LandscapeAdapter
    start: InitialState
    target: Bool[np.ndarray, " states"] | None
    duration: float
    bounds: tuple[float, float]
    energy_unit: str | None
    default_bounds: tuple[bool, bool]  # whether each was left out

    @property
    def quantity(self) -> str:
        if self.target is not None:
            return "probability in the target"
        unit = f" ({self.energy_unit})" if self.energy_unit else ""
        return f"energy above {self.adapter.energy_origin}{unit}"

    @property
    def sign(self) -> int:
        return 1 if self.target is None else -1

    @property
    def goal(self) -> str:
        return "minimise" if self.sign > 0 else "maximise"

    @property
    def observable(self) -> Float[np.ndarray, " states"]:
        return self.adapter.excess_energy if self.target is None else self.target.astype(float)

    def loss(self, run: ProtocolRun) -> float:
        return self.sign * run.value

    def beats(self, run: ProtocolRun, other: ProtocolRun) -> bool:
        """By more than the noise of sampling, if there is any."""
        noise = SIGNIFICANT * np.hypot(run.error or 0, other.error or 0)
        return self.loss(run) + noise < self.loss(other)

    def allows(self, run: ProtocolRun) -> bool:
        """Another program's schedule keeps its own ends, which may lie beyond the bounds."""
        betas = np.asarray(run.protocol.values)
        return bool(self.bounds[0] <= betas.min() and betas.max() <= self.bounds[1])

    def solve(
        self, generator: Generator, times: Any, rtol: float, atol: float, throw: bool = False
    ) -> Float[Array, "times states"]:
        """A failure raises, except under `jit` without `throw`, where it gives NaN."""
        initial = self.start.distribution
        method = Adaptive(degree=3)  # fixed, so that a new tolerance does not compile again
        solution = propagate(
            generator, initial, times, rtol=rtol, atol=atol, method=method, throw=throw
        )
        raise_if_known(solution.status)
        return solution.values

    def atol(self, rtol: float, value: float) -> float:
        """Small enough for an objective of this size, which may rest on rare states."""
        return rtol * float(np.clip(abs(value) / self.observable.max(), 1e-14, 1e-3))

    def evaluate(
        self, protocol: Protocol, times: np.ndarray, rtol: float, shape: str = ""
    ) -> ProtocolRun:
        """The objective at `times`, for a continuous protocol with no more knots than those, or
        for the exact curve between its ends that `shape` names."""
        kinks = np.zeros(0) if shape in CURVED else np.asarray(protocol.times)[1:-1]
        return self._run(protocol, self._generator(protocol, times, shape, kinks), times, rtol)

    def rough_loss(self, protocol: Protocol, times: np.ndarray) -> float:
        """For a nearly smooth protocol. With no stop and no early output, cells can be long."""
        generator, late = self._generator(protocol, times, "", np.zeros(0)), times[-1] * (times > 0)
        return self.loss(self._run(protocol, generator, late, SEARCH_RTOL))

    def _generator(
        self, protocol: Protocol, times: np.ndarray, shape: str, kinks: np.ndarray
    ) -> Generator:
        """Every choice is made by numbers alone, so that one compiled solve serves all."""
        knot_times, betas = np.asarray(protocol.times), np.asarray(protocol.values)
        curves = [schedule(name, *betas[[0, -1]], duration=self.duration) for name in CURVED]
        rows = times if shape in CURVED else _subdivided(knot_times, len(times))
        functions = [Protocol(rows, np.interp(rows, knot_times, betas)), *curves]
        choice = np.array([shape not in CURVED, *(name == shape for name in CURVED)], float)

        def beta(t: Array) -> Array:
            return jnp.stack([function(t) for function in functions]) @ choice

        return self.adapter.generator(beta, np.pad(kinks, (len(times) - 2 - len(kinks), 0)))

    def _run(
        self, protocol: Protocol, generator: Generator, times: np.ndarray, rtol: float
    ) -> ProtocolRun:
        atol = self.atol(rtol, np.inf)
        while True:  # atol falls tenfold with each pass, and has a floor
            distributions = np.asarray(self.solve(generator, times, rtol, atol))
            values = distributions @ self.observable
            if (needed := self.atol(rtol, values[-1])) > atol / 10:
                return ProtocolRun(protocol, times, values, distributions[-1].copy())
            atol = needed

    def describe(self) -> str:
        head = (
            f"{self.adapter.source}: {self.adapter.size}, start at {self.start.name}, duration "
            f"{self.duration:g}, beta from {self.bounds[0]:.4g} to {self.bounds[1]:.4g}"
        )
        return "\n  ".join([head, *map(printable, self.adapter.describe())])


def make_job(
    adapter: LandscapeAdapter,
    *,
    start: str | None = None,
    target: str | None = None,
    duration: float | None = None,
    beta_min: float | None = None,
    beta_max: float | None = None,
    energy_unit: str | None = None,
) -> AnnealingJob:
    """What is None takes a default that suits the landscape."""
    if adapter.is_flat:
        raise ValueError(f"{adapter.source}: the landscape is flat, so there is nothing to anneal.")
    bounds = _bounds(beta_min, beta_max, *adapter.default_bounds())
    return AnnealingJob(
        adapter=adapter,
        start=adapter.start(start, bounds[0]),
        target=None if target is None else adapter.target(target),
        duration=duration or adapter.default_duration(bounds),
        bounds=bounds,
        energy_unit=energy_unit,
        default_bounds=(beta_min is None, beta_max is None),
    )


def _subdivided(knot_times: np.ndarray, count: int) -> np.ndarray:
    """`knot_times`, with the longest piece halved until there are `count` of them."""
    while len(knot_times) < count:
        longest = np.argmax(np.diff(knot_times))
        knot_times = np.insert(knot_times, longest + 1, knot_times[longest : longest + 2].mean())
    return knot_times


def _bounds(
    lowest: float | None, highest: float | None, hot: float, cold: float
) -> tuple[float, float]:
    """A bound that is left out takes its default, unless that is too near the other one."""
    lowest = lowest or min(hot, (highest or cold) / 4)
    highest = highest or max(cold, 4 * lowest)
    if lowest >= highest:
        raise ValueError(
            f"The bounds leave no room: beta would run from {lowest:g} to {highest:g}. Choose "
            "--beta-min below --beta-max, or --kelvin-min below --kelvin-max."
        )
    return lowest, highest
