"""How time, memory and compilation grow, and how near the sparse product comes to the hardware."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

import ajcjax as ajc

from . import solvers
from .measure import Timing, isolated, timed, timed_in_turn
from .problems import Annealing, well


def _case(axis: str, size: int) -> tuple[Annealing, Any]:
    if axis == "cells":
        return well((17, 13), 2.0), ajc.FixedGrid(size, linear_solver="sparse")
    if axis == "parameters":
        return well((33, 25), 200.0, num_parameters=size), None
    if axis == "batch":
        return well((9, 7), 200.0, size), None
    # Rates grow with the number of states, so the horizon shrinks to keep the stiffness.
    n = round((size / 12) ** 0.5)
    shape = 4 * n + 1, 3 * n + 1
    if axis == "states (stiff)":
        return well(shape, 5e4 / n**2), None
    # In so short a time the usual observable is out of reach, the more so the finer the grid.
    problem = well(shape, 10 / n**2)
    return problem._replace(observable=problem.potential.ravel()), None


def _measure(axis: str, *runs: tuple[int, bool]) -> list[Timing]:
    """For each run, a size and whether to take the gradient. The result is the true size."""
    calls, sizes = [], []
    for size, gradient in runs:
        problem, method = _case(axis, size)
        calls.append(solvers.product(problem, 1e-2, gradient, method))
        sizes.append(problem.potential.size if axis.startswith("states") else size)
    return [t._replace(result=n) for t, n in zip(timed_in_turn(*calls), sizes, strict=True)]


def scaling(quick: bool) -> None:
    sizes = {
        "states (mild)": 3000,
        "states (stiff)": 3000,
        "cells": 100,
        "parameters": 8,
        "batch": 32,
    }
    print("scaling of value and gradient, at tolerance 1e-2")
    for axis, size in sizes.items():
        size = max(size // 4, 8) if quick else size
        small, large = isolated(_measure, axis, (size, True), (10 * size, True))
        for run in (small, large):
            print(
                f"  {axis:<15}{run.result:>8}  {run.seconds:8.3f} s   "
                f"compile {run.compile_seconds:4.1f} s   work memory {run.work_mib:7.1f} MiB"
            )
        growth = large.seconds / small.seconds, large.work_mib / small.work_mib
        print(f"  -> time x{growth[0]:.1f}, memory x{growth[1]:.1f}", flush=True)
        if axis == "parameters":
            value, both = isolated(_measure, axis, (10 * size, False), (10 * size, True))
            print(f"  -> value and gradient cost {both.seconds / value.seconds:.2f} values")


def _seconds_per_pass(step: Any, start: Any, *arguments: Any, passes: int = 20) -> float:
    def repeat(start: Any, *arguments: Any) -> Any:
        return jax.lax.fori_loop(0, passes, lambda _, x: step(x, *arguments), start)

    return timed(partial(jax.jit(repeat), start, *arguments)).seconds / passes


def bandwidth(quick: bool) -> None:
    """Bytes that must move, over the time taken, beside an in-place update far beyond cache."""
    side = 1000 if quick else 3000
    large = jnp.ones(4 * side**2)
    stream = 3 * large.nbytes / _seconds_per_pass(lambda x, y: 0.5 * x + y, large, large)
    generator = ajc.sqra(jnp.zeros((side, side)), 4.0, spacing=1.0)
    layout, rates, vector = generator._graph.layout, generator._slot_rates(0.0), jnp.ones(side**2)
    seconds = _seconds_per_pass(lambda x, rates: layout.product(rates, False)(x), vector, rates)
    reached = (rates.nbytes + 2 * vector.nbytes) / seconds
    print(
        f"sparse product on {side} x {side}: {1e9 * seconds / rates.size:.2f} ns for each edge, "
        f"{reached / 1e9:.1f} GB/s, {reached / stream:.0%} of the {stream / 1e9:.1f} GB/s "
        "of a vector update",
        flush=True,
    )
