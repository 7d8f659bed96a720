"""The wait for a first answer, in a fresh process without a cache."""

import importlib
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import ajcjax as ajc

from .accuracy import errors
from .isolation import Failure, isolated
from .problems import Annealing, well
from .report import Options
from .solvers import Mode, Solver, cvodes, diffrax, jitted, product

_TARGETS: dict[Mode, float] = {"value": 2, "gradient": 1}  # over diffrax's time
_COMPOSITE_TARGET = 2
_TUNING_TARGET = 5  # seconds


def _first_call(solver: Solver, package: str, tolerance: Any, mode: Mode) -> tuple[float, Any]:
    """Importing and starting the device are left out, for every side."""
    importlib.import_module(package)
    problem = well((21, 15), 5.0)
    jnp.zeros(()).block_until_ready()
    start = time.perf_counter()
    result = jax.block_until_ready(solver(problem, tolerance, mode)())
    return time.perf_counter() - start, jax.tree.map(np.asarray, result)


def first_answer(options: Options) -> None:
    """ajcjax has its default options, and the peers its default `rtol`."""
    rtol = 1e-4 if options.float32 else 1e-6
    sides = {"ajcjax": (product.final_mean, "ajcjax", None)}
    if options.peers:
        sides["diffrax"] = partial(diffrax.final_mean, "Tsit5", 48), "diffrax", rtol
        sides["CVODES"] = cvodes.final_mean, "casadi", rtol
    for mode, target in _TARGETS.items():
        times, results = {name: [] for name in sides}, {}
        for turn in range(1 if options.quick else 3):
            for name in [name for name in sides if len(times[name]) == turn]:
                label = f"  {f'{name}, first {mode}':<36}"
                try:
                    seconds, results[name] = isolated(
                        options.time_out, _first_call, *sides[name], mode
                    )
                except Failure as failure:
                    print(f"{label} FAILED: {failure}")
                    continue
                times[name].append(seconds)
                gaps = errors(results[name], results.get("ajcjax", results[name]), mode)
                gap = f"   differs by {', '.join(f'{gap:.0e}' for gap in gaps)}" * any(gaps)
                print(f"{label}{seconds:9.4f} s{gap}")
        for peer in [
            name for name in sides if name != "ajcjax" and times[name] and times["ajcjax"]
        ]:
            ratio = float(np.median(times["ajcjax"]) / np.median(times[peer]))
            aim = target if peer == "diffrax" else None
            options.at_most(f"first {mode}, over the time of {peer}", ratio, aim)


def _compile_seconds(name: str) -> float:
    problem: Annealing = well((9, 7), 2.0)
    x, times = ajc.examples.triple_well_landscape().coordinates[0], [0, problem.duration]

    def objective(parameters: Any, potential: Any, initial: Any) -> Any:
        generator = product.generator(problem, parameters, potential)
        if name == "coherent_sets":
            value = ajc.coherent_sets(generator, initial, times, 2).singular_values[1]
        elif name == "transition_paths":
            value = ajc.transition_paths(generator, x < -0.9, x > 0.9, times, initial=initial).rate
        else:
            value = ajc.propagate(generator, initial, times).values[-1] @ problem.observable
        return value, value

    uniform = np.full(len(x), 1 / len(x))
    call: Any = jitted(objective, "gradient", problem.parameters, problem.potential, uniform)
    start = time.perf_counter()
    call.func.lower(*call.args).compile()
    return time.perf_counter() - start


def composite(options: Options) -> None:
    """Tracing and compiling the gradients of the solvers that are made of several sweeps."""
    seconds = {}
    for name in "propagate", "coherent_sets", "transition_paths":
        try:
            seconds[name] = isolated(options.time_out, _compile_seconds, name)
        except Failure as failure:
            print(f"  {name:<36} FAILED: {failure}")
            continue
        print(f"  {name:<36}{seconds[name]:9.4f} s")
        if name != "propagate" and "propagate" in seconds:
            ratio = seconds[name] / seconds["propagate"]
            options.at_most(f"{name}, over propagate", ratio, _COMPOSITE_TARGET)


def _seconds_until_tuning(folder: str) -> float:
    """From the start of the process. It then runs to its end, which fills the cache."""
    command = [sys.executable, "-m", "ajcjax", "anneal", "--max-steps", "1", "--out", folder]
    variables = os.environ | {"JAX_COMPILATION_CACHE_DIR": os.path.join(folder, "cache")}
    start, pipes = time.perf_counter(), {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, env=variables, text=True, **pipes) as run:
        waits = [time.perf_counter() - start for line in run.stdout if line.startswith("tuning")]
    if run.returncode or not waits:
        raise Failure(f"ajcjax anneal ended with code {run.returncode}")
    return waits[0]


def second_anneal(options: Options) -> None:
    with tempfile.TemporaryDirectory() as folder:
        first, *later = (_seconds_until_tuning(folder) for _ in range(2 if options.quick else 4))
    print(f"  {'with an empty cache':<36}{first:9.4f} s")
    options.at_most("seconds until a second run tunes", float(np.median(later)), _TUNING_TARGET)
