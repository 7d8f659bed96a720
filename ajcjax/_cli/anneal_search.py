"""The search for the best protocol, which can be interrupted without losing what it found."""

import dataclasses
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._optimise import Protocol, Tuning, knots
from .._optimise.tune import tune_and_keep
from .._support.status import SolveError
from .anneal_baselines import SPEED, evaluate_baselines
from .anneal_job import REPORT_RTOL, SEARCH_RTOL, AnnealingJob, ProtocolRun

CROWDING = 10
REPORT_STEPS = 40
# With a smaller gain on the best baseline, tuning tries other starts too.
LEAST_GAIN = 0.05
SPREAD = 1e-3  # of the usual knots, mixed into others to keep those apart


class LowestState(NamedTuple):
    """Of those in which sampled paths ended."""

    energy: float
    spins: np.ndarray


@dataclasses.dataclass(frozen=True)
class AnnealingResult:
    tuned: ProtocolRun  # the best baseline itself, if tuning did not beat it
    baselines: dict[str, ProtocolRun]
    tuning: Tuning
    lowest: LowestState | None = None


@dataclasses.dataclass
class BestSoFar:
    protocol: Protocol | None = None
    loss: float = np.inf

    def offer(self, protocol: Protocol, loss: float) -> None:
        if loss < self.loss:
            self.protocol, self.loss = protocol, loss


def find_protocol(
    job: AnnealingJob, pieces: int, max_steps: int, so_far: BestSoFar
) -> AnnealingResult:
    times, baselines = np.linspace(0, job.duration, max(REPORT_STEPS, pieces) + 1), {}
    for name, run in evaluate_baselines(job, times):
        baselines[name] = run
        if job.allows(run):
            so_far.offer(run.protocol, job.loss(run))
    best = min(filter(job.allows, baselines.values()), key=job.loss)
    knot_times = knots(job.duration, pieces, crowding=CROWDING)
    tune_from = partial(_tune, job, max_steps, so_far)
    tuning = tune_from(best, knot_times)
    is_stuck = tuning.value > job.loss(best) - LEAST_GAIN * abs(best.value)
    for start, rows in _other_starts(best, baselines, knot_times) if is_stuck else ():
        tuning = min(tuning, tune_from(start, rows), key=lambda t: t.value)
    # On a few knots the tuner cannot draw a curved baseline exactly, and that may decide.
    tuned = min(job.evaluate(tuning.protocol, times, REPORT_RTOL), best, key=job.loss)
    return AnnealingResult(tuned, baselines, tuning)


def _other_starts(
    best: ProtocolRun, baselines: dict[str, ProtocolRun], knot_times: np.ndarray
) -> Iterator[tuple[ProtocolRun, np.ndarray]]:
    """Baselines to tune from, each with its knots."""
    if best is baselines.get(SPEED):  # it may rise at first faster than the usual knots can draw
        own = np.quantile(best.protocol.times, np.linspace(0, 1, len(knot_times)))
        yield best, own + SPREAD * (knot_times - own)
    if best is not baselines["geometric"]:  # the best may be a quench, where gradients vanish
        yield baselines["geometric"], knot_times


def _tune(
    job: AnnealingJob, max_steps: int, so_far: BestSoFar, start: ProtocolRun, knot_times: np.ndarray
) -> Tuning:
    atol = job.atol(SEARCH_RTOL, start.value)

    def objective(protocol: Protocol, throw: bool = False) -> jnp.ndarray:
        generator = job.adapter.generator(protocol)
        final = job.solve(generator, [0, job.duration], SEARCH_RTOL, atol, throw)[-1]
        return job.sign * final @ job.observable

    # In NumPy, as each length of table would compile a program of its own.
    betas = np.interp(knot_times, start.protocol.times, start.protocol.values)
    protocol = Protocol(knot_times, betas, bounds=job.bounds)
    options = {"optimizer": None, "max_steps": max_steps, "tolerance": 1e-4, "progress": True}
    try:
        return tune_and_keep(so_far.offer, objective, protocol, **options)
    except SolveError:  # NaN names no cause; the program that does cannot be cached
        return tune_and_keep(so_far.offer, partial(objective, throw=True), protocol, **options)
