"""Sampled spins beside the simulated annealer of dwave-samplers: speed, and tuned schedules."""

import itertools
import json
import resource
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import ajcjax as ajc

from . import network
from .measure import race, timed
from .report import Options, print_run
from .solvers import Call, Mode, jitted

DATA = network.folder().parents[1]
SWEEPS, PATHS, ENDS = 100, 1024, (0.7, 5.0)
# Each file, and its lowest known energy.
INSTANCES = {
    "G11": ("gset/G11.txt", -564),
    "G14": ("gset/G14.txt", -3064),
    "G18": ("gset/G18.txt", -992),
    "gka1d": ("biqmac/gka1d.sparse", -6333),
}


def _is_missing(name: str) -> bool:
    if is_missing := not (path := DATA / INSTANCES[name][0]).is_file():
        print(f"  skipped: {path} not found; set AJCJAX_TEST_DATA")
    return is_missing


def _read(name: str) -> ajc.Spins:
    vartype = "BINARY" if name.startswith("gka") else None
    return ajc.read_ising(DATA / INSTANCES[name][0], rule="metropolis", vartype=vartype)


def _annealer(spins: ajc.Spins) -> Any:
    """`(betas, reads, seed) -> final energies`. Without betas it takes its default schedule."""
    import dimod
    from dwave.samplers import SimulatedAnnealingSampler

    model = dimod.BQM(spins.fields, np.asarray(spins.couplings), float(spins.offset), "SPIN")
    run = partial(SimulatedAnnealingSampler().sample, model, randomize_order=True)

    def energies(betas: np.ndarray | None, reads: int, seed: int) -> np.ndarray:
        custom = {} if betas is None else {"beta_schedule_type": "custom", "beta_schedule": betas}
        return run(num_sweeps=SWEEPS, num_reads=reads, seed=seed, **custom).record.energy

    return energies


def _geometric(first: float, last: float) -> np.ndarray:
    return first * (last / first) ** ((np.arange(SWEEPS) + 0.5) / SWEEPS)


def _ajcjax(paths: int, spins: ajc.Spins, tolerance: None, mode: Mode) -> Call:
    def objective(logs: Any, key: Any) -> Any:
        beta = ajc.Protocol(ajc.knots(SWEEPS, len(logs) - 1), logs).map(jax.numpy.exp)
        run = ajc.sample_spins(spins, beta, [0, SWEEPS], key=key, num_paths=paths)
        return (run.mean_energy[-1],) * 2

    return jitted(objective, mode, np.linspace(*np.log(ENDS), 9), jax.random.PRNGKey(0))


def _dwave(paths: int, spins: ajc.Spins, tolerance: None, mode: Mode) -> Call:
    energies = _annealer(spins)
    return lambda: (energies(_geometric(*ENDS), paths, 0).mean(),)


def speed(options: Options) -> None:
    if _is_missing("G14"):
        return
    paths, build = PATHS // (8 if options.quick else 1), partial(_read, "G14")
    sides = {"ajcjax, value": (_ajcjax, "value"), "ajcjax, gradient": (_ajcjax, "gradient")}
    sides |= {"dwave-samplers": (_dwave, "value")} if options.peers else {}
    timings = [
        timed(options.time_out, partial(side, paths), build, None, mode)
        for side, mode in sides.values()
    ]
    race(*timings)
    attempts = len(build().variables) * SWEEPS * paths
    for name, timing in zip(sides, timings, strict=True):
        energy, each = jax.tree.leaves(timing.result)[0], 1e9 * timing.seconds / attempts
        print_run(name, timing, f"{each:.1f} ns for each spin and sweep, mean energy {energy:.1f}")
    options.at_most("gradient, in values", timings[1].seconds / timings[0].seconds, 2)
    if options.peers:
        options.at_least("times faster", timings[2].seconds / timings[0].seconds, 1)


def _cpu_of_children() -> float:
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def _anneal(name: str, out: Path, more: list[str]) -> dict:
    command = [sys.executable, "-m", "ajcjax", "anneal", DATA / INSTANCES[name][0], "--no-cache"]
    began, used = time.perf_counter(), _cpu_of_children()
    subprocess.run(
        [*command, "--rule=metropolis", f"--out={out}", *more], check=True, capture_output=True
    )
    seconds, cpu = time.perf_counter() - began, _cpu_of_children() - used
    print(f"  ajcjax anneal took {seconds:.0f} s, and {cpu:.0f} s of CPU time")
    return json.loads((out / "summary.json").read_text())


def schedules(name: str, options: Options) -> None:
    """Tune with the command line, and run the result and its rivals in dwave-samplers."""
    if _is_missing(name):
        return
    out, lowest = options.path(f"schedules-{name}", ""), INSTANCES[name][1]
    summary = _anneal(name, out, ["--max-steps=40"] * options.quick)
    energies, seeds = _annealer(spins := _read(name)), itertools.count()
    reads = 6_400_000 // len(spins.variables) // (8 if options.quick else 1)
    # The sampler gets its own choice too, among the ends that tuning found and their neighbours.
    ends = np.array(summary["best_geometric_betas"])
    nearby = [ends * factors for factors in itertools.product((0.7, 1, 1.4), repeat=2)]
    chosen = min(nearby, key=lambda e: energies(_geometric(*e), reads // 8, next(seeds)).mean())
    rivals = {
        "tuned": np.loadtxt(out / "sweeps.csv", delimiter=",", skiprows=1)[:, 1],
        "default of dwave-samplers": None,
        **{f"geometric, {e[0]:.3g} to {e[1]:.3g}": _geometric(*e) for e in (ends, chosen)},
    }
    print(f"  mean energy above the lowest known, {lowest}, in {reads:,} reads:")
    results = []
    for label, betas in rivals.items():
        excess = energies(betas, reads, next(seeds)) - lowest
        results.append((excess.mean(), excess.std(ddof=1) / np.sqrt(reads)))
        print(f"  {label:<36}{results[-1][0]:9.2f} ± {results[-1][1]:.2f}")
    predicted = summary["objective"] + summary["lowest_energy"] - lowest
    print(f"  {'tuned, as ajcjax predicts':<36}{predicted:9.2f} ± {summary['standard_error']:.2f}")
    gains = [(mean - results[0][0]) / np.hypot(error, results[0][1]) for mean, error in results[1:]]
    options.at_least("gain on the default, in standard errors", gains[0], 3)
    options.at_least("gain on the best geometric, in standard errors", min(gains[1:]), -2)
