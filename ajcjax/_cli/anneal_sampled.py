"""The search on sampled spins: a scan, the best geometric schedule, and from there all knots.

What is reported comes from paths that had no part in any choice.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._analyses.sampling.spins import SpinSamples, sample_in_groups
from .._optimise import Protocol, Tuning, knots, schedule
from .._optimise.noisy import NO_GAIN
from .._optimise.tune import tune_and_keep
from .._support.progress import progress_report
from .._support.status import raise_if_known
from .adapters import SampledSpinsAdapter
from .anneal_job import CURVED, AnnealingJob, ProtocolRun
from .anneal_search import CROWDING, REPORT_STEPS, AnnealingResult, BestSoFar, LowestState

BEST_GEOMETRIC = "best_geometric"

_ATTEMPTS = 1e7  # in one evaluation of the search, as far as `_PATHS` allows
_PATHS = 64, 512
_SEARCH_GROUPS = 2  # the search needs no standard error
_REPORT_BATCHES = 32  # evaluations of that size, for each reported value
_SCAN_POINTS = 10  # for each end of a geometric schedule; a constant gets three times as many
_GEOMETRIC_SHARE = 4  # the two ends get the steps of all knots, divided by this
_ROWS = 128  # at least, in the table that stands for a curve


class _Sampler:
    """Runs tables of beta on one set of rows, with a fresh key each time, and keeps the lowest."""

    def __init__(self, job: AnnealingJob, pieces: int):
        assert isinstance(job.adapter, SampledSpinsAdapter)
        self.job, self.adapter = job, job.adapter
        self.knots = knots(job.duration, pieces, crowding=CROWDING)
        between = np.linspace(0, pieces, pieces * -(-_ROWS // pieces) + 1)
        self.rows = np.interp(between, np.arange(pieces + 1), self.knots)
        affordable = _ATTEMPTS / (len(self.adapter.spins.variables) * job.duration)
        self.num_paths = 2 ** round(np.log2(np.clip(affordable, *_PATHS)))
        self.keys = (jax.random.key(seed) for seed in itertools.count())
        self.lowest = LowestState(np.inf, np.zeros(0))
        self._run = jax.jit(
            lambda betas, times, key: self.sample(
                lambda t: jnp.interp(t, self.rows, betas), times, key
            )
        )

    def sample(self, beta: Callable, times: Any, key: Array) -> SpinSamples:
        options = self.num_paths, _SEARCH_GROUPS
        return sample_in_groups(self.adapter.spins, beta, times, key, *options, throw=False)

    def table(self, knot_times: Any, betas: Any) -> Protocol:
        """Geometric between the knots."""
        betas = np.asarray(betas)
        between = np.exp(np.interp(self.rows, knot_times, np.log(betas)))
        return Protocol(self.rows, np.clip(between, betas.min(), betas.max()))

    def geometric(self, ends: Any) -> Protocol:
        return self.table([0, self.job.duration], ends)

    def run(self, protocol: Protocol, steps: int = 1, batches: int = 1) -> ProtocolRun:
        """With the model's own energies. Batches are independent, so they give the error."""
        times, means, finals = np.linspace(0, self.job.duration, steps + 1), [], []
        for key in itertools.islice(self.keys, batches):
            paths = jax.device_get(self._run(protocol.values, times, key))
            raise_if_known(paths.status)
            energies = self.adapter.energies(paths.configurations)
            if energies.min() < self.lowest.energy:
                best = paths.configurations[energies.argmin()]
                self.lowest = LowestState(float(energies.min()), best)
            means.append(paths.mean_energy)
            finals.append(energies)
        error = np.std(np.mean(finals, axis=1), ddof=batches > 1) / np.sqrt(batches)
        return ProtocolRun(protocol, times, np.mean(means, axis=0), np.ravel(finals), float(error))

    def best_ends(self, label: str, pairs: list[tuple[float, float]]) -> tuple[float, float]:
        values = []
        with progress_report(label, "schedules", total=len(pairs)) as advance:
            for ends in pairs:
                values.append(self.run(self.geometric(ends)).value)
                advance(1, "")
        return pairs[np.argmin(values)]


def find_by_sampling(
    job: AnnealingJob, pieces: int, max_steps: int, so_far: BestSoFar
) -> AnnealingResult:
    sampler, span = _Sampler(job, pieces), [0, job.duration]
    scan = np.geomspace(*job.bounds, 3 * _SCAN_POINTS - 2).tolist()
    constant = sampler.best_ends("constant", [(beta, beta) for beta in scan])
    ends = sampler.best_ends("geometric", [constant, *itertools.combinations(scan[::3], 2)])
    origin = sampler.lowest.energy

    def tune(knot_times: Any, betas: Any, steps: int) -> Tuning:
        def objective(protocol: Protocol, key: Array) -> Array:
            logs = Protocol(protocol.times, jnp.log(protocol.values))
            return sampler.sample(logs.map(jnp.exp), span, key).mean_energy[-1]

        def keep(protocol: Protocol, energy: float) -> None:
            so_far.offer(sampler.table(protocol.times, protocol.values), energy - origin)

        start = Protocol(knot_times, betas, bounds=job.bounds)
        options = {"optimizer": None, "max_steps": steps, "tolerance": None, "progress": True}
        tuning = tune_and_keep(keep, objective, start, key=next(sampler.keys), **options)
        keep(tuning.protocol, tuning.value)
        return tuning

    geometric = sampler.geometric(tune(span, ends, max_steps // _GEOMETRIC_SHARE).protocol.values)
    tuning = tune(
        sampler.knots, np.interp(sampler.knots, sampler.rows, geometric.values), max_steps
    )

    protocols = {
        **{shape: _usual(job, shape, sampler.rows) for shape in ("linear", *CURVED)},
        "constant": sampler.geometric(constant),
        BEST_GEOMETRIC: geometric,
        **{name: sampler.geometric(ends) for name, ends in job.adapter.sampler_schedules().items()},
    }
    if tuning.reason != NO_GAIN:
        protocols["tuned"] = sampler.table(sampler.knots, tuning.protocol.values)
    runs = {}
    with progress_report("fresh paths", "schedules", total=len(protocols)) as advance:
        for name, protocol in protocols.items():
            runs[name] = sampler.run(protocol, REPORT_STEPS, _REPORT_BATCHES)
            advance(1, "")
    return _result(job, runs, tuning, sampler.lowest)


def _usual(job: AnnealingJob, shape: str, rows: np.ndarray) -> Protocol:
    betas = schedule(shape, *job.bounds, duration=job.duration)(rows)
    return Protocol(rows, np.clip(betas, *job.bounds))


def _result(
    job: AnnealingJob, runs: dict[str, ProtocolRun], tuning: Tuning, lowest: LowestState
) -> AnnealingResult:
    """With energies from the lowest. A baseline that is clearly better becomes the result."""
    zero = lowest.energy
    runs = {
        name: run._replace(values=run.values - zero, final=run.final - zero)
        for name, run in runs.items()
    }
    tuning = dataclasses.replace(tuning, value=tuning.value - zero, history=tuning.history - zero)
    tuned = runs.pop("tuned", runs[BEST_GEOMETRIC])
    rivals = [run for run in runs.values() if job.allows(run) and job.beats(run, tuned)]
    return AnnealingResult(min(rivals, key=job.loss, default=tuned), runs, tuning, lowest)
