"""Timing one call, and finding the loosest tolerance at which a solver is accurate enough."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from .solvers import Call
from .workloads import Side, Workload

Run = dict[str, Any]

GRADIENT_ERROR = 1e-4
_LOOSEST_DIGITS, _TIGHTEST_DIGITS = 1, 12
_SECONDS_PER_TURN = 1
_SECONDS_OF_ROUNDS = 45  # after which no new round begins
_TIME_OUT = 1800


class Timing(NamedTuple):
    result: Any
    seconds: float
    compile_seconds: float
    work_mib: float  # as XLA plans it


def _compile(call: Call) -> tuple[Call, float, float]:
    start, work_mib = time.perf_counter(), np.nan
    if isinstance(call, partial):
        compiled = call.func.lower(*call.args).compile()
        call = partial(compiled, *call.args)
        work_mib = compiled.memory_analysis().temp_size_in_bytes / 2**20
    return call, time.perf_counter() - start, work_mib


def _take_turn(call: Call) -> tuple[Any, list[float]]:
    times = []
    while True:
        start = time.perf_counter()
        result = jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
        if sum(times) > _SECONDS_PER_TURN:
            return jax.tree.map(np.asarray, result), times


def timed_in_turn(*calls: Call, rounds: int = 5) -> list[Timing]:
    """Medians over several rounds. Taking turns keeps a slow spell of the machine out of a ratio.

    Tracing, planning and compiling are timed apart.
    """
    compiled = [_compile(call) for call in calls]
    results, times = {}, [[] for _ in calls]
    for _ in range(rounds):
        for index, (call, *_) in enumerate(compiled):
            results[index], more = _take_turn(call)
            times[index] += more
        if sum(map(sum, times)) > _SECONDS_OF_ROUNDS:
            break
    return [
        Timing(results[index], float(np.median(own)), *compiled[index][1:])
        for index, own in enumerate(times)
    ]


def timed(call: Call) -> Timing:
    return timed_in_turn(call, rounds=1)[0]


def errors(result: Any, reference: Any) -> tuple[float, float]:
    """The largest error of the value, and of the gradient relative to its largest component."""
    expected = reference[0] if isinstance(reference, tuple) else reference
    if not isinstance(result, tuple):
        return float(np.abs(result - expected).max()), 0.0
    misfit = np.abs(result[1] - reference[1]).max(axis=-1) / np.abs(reference[1]).max(axis=-1)
    return float(np.abs(result[0] - expected).max()), float(misfit.max())


def peak_memory_gib() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**30 if sys.platform == "darwin" else 2**20
    )


def measure_at(workload: Workload, side: Side, reference: Any, digits: int | None) -> Run:
    tolerance = None if digits is None else 10.0**-digits
    timing = timed(side.solver(workload.problem(), tolerance, side.gradient))
    value_error, gradient_error = errors(timing.result, reference)
    return {
        "side": side.name,
        "tolerance": tolerance,
        "seconds": timing.seconds,
        "compile_seconds": timing.compile_seconds,
        "peak_gib": peak_memory_gib(),
        "value_error": value_error,
        "gradient_error": gradient_error,
        "accurate": value_error <= workload.value_error and gradient_error <= GRADIENT_ERROR,
    }


def search(measure: Callable[[int | None], Run], digits: int | None) -> list[Run]:
    """Walk from `digits` by factors of ten until accuracy is gained or lost. All runs, in order."""
    runs = [measure(digits)]
    step = -1 if runs[0]["accurate"] else 1
    while digits is not None and runs[-1]["accurate"] == runs[0]["accurate"]:
        digits += step
        if not _LOOSEST_DIGITS <= digits <= _TIGHTEST_DIGITS:
            break
        runs.append(measure(digits))
    return runs


def isolated(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call in a fresh process, which has its own caches and peak memory, and a time-out."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply_async(function, arguments).get(_TIME_OUT)
