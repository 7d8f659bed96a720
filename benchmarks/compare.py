"""Product and peers side by side, and work-precision plots."""

import json
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .measure import Run, isolated, measure_at, search, timed_in_turn
from .workloads import Side, workloads


def _reference(name: str, quick: bool) -> Any:
    workload = workloads(quick)[name]
    return jax.tree.map(np.asarray, workload.reference(workload.problem()))


def _measure(name: str, quick: bool, index: int, reference: Any, digits: int | None) -> Run:
    workload = workloads(quick)[name]
    return measure_at(workload, [workload.product, *workload.peers][index], reference, digits)


def _race(name: str, quick: bool, entrants: list[Run]) -> list[float]:
    """The seconds of these runs' sides, and last of the product with or without its gradient."""
    workload = workloads(quick)[name]
    sides = {side.name: side for side in [workload.product, *workload.peers]}
    problem, product = workload.problem(), workload.product
    calls = [
        sides[run["side"]].solver(problem, run["tolerance"], sides[run["side"]].gradient)
        for run in entrants
    ]
    calls.append(product.solver(problem, entrants[0]["tolerance"], not product.gradient))
    return [timing.seconds for timing in timed_in_turn(*calls)]


def _loosest_accurate(runs: list[Run], side: Side) -> Run:
    accurate = [run for run in runs if run["accurate"]]
    if not accurate:
        raise RuntimeError(f"{side.name} never reached the reference: {runs}")
    return max(accurate, key=lambda run: run["tolerance"] or 0)


def _print_run(run: Run) -> None:
    print(
        f"  {run['side']:<20} tolerance {run['tolerance'] or '-':<6} {run['seconds']:9.4f} s   "
        f"compile {run['compile_seconds']:4.1f} s   peak {run['peak_gib']:4.2f} GiB   "
        f"errors {run['value_error']:.0e}, {run['gradient_error']:.0e}",
        flush=True,
    )


def compare(name: str, quick: bool, out: Path, curves: bool) -> None:
    """Print the ratios of one workload, and save every run and a work-precision plot."""
    print(name, flush=True)
    workload, reference = workloads(quick)[name], isolated(_reference, name, quick)
    runs, chosen = [], []
    for index, side in enumerate([workload.product, *workload.peers]):
        measure = partial(isolated, _measure, name, quick, index, reference)
        found = search(measure, side.digits)
        chosen.append(_loosest_accurate(found, side))
        _print_run(chosen[-1])
        if curves and side.digits is not None:
            tried = {run["tolerance"] for run in found}
            found += [measure(digits) for digits in (3, 5, 7) if 10.0**-digits not in tried]
        runs += found

    targets = {side.family: side.target for side in workload.peers}
    by_speed = sorted(chosen[1:], key=lambda run: run["seconds"])
    best = [next(run for run in by_speed if run["side"].startswith(family)) for family in targets]
    own, *peers, other = isolated(_race, name, quick, [chosen[0], *best])
    for run, seconds, target in zip(best, peers, targets.values(), strict=True):
        ratio = seconds / own
        verdict = "" if quick else f" (target {target}: {'met' if ratio >= target else 'MISSED'})"
        print(f"  -> {own:.3g} s against {run['side']} {seconds:.3g} s: ratio {ratio:.2f}{verdict}")
    cost = own / other if workload.product.gradient else other / own
    print(f"  -> value and gradient cost {cost:.2f} values (target: at most 3)", flush=True)
    (out / f"{name}.json").write_text(json.dumps(runs, indent=1))
    if curves:
        _plot(name, runs, out / f"{name}.png")


def _plot(name: str, runs: list[Run], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    kinds = ["value", "gradient"] if any(run["gradient_error"] for run in runs) else ["value"]
    axes = figure.subplots(1, len(kinds), sharey=True, squeeze=False)[0]
    for ax, kind in zip(axes, kinds, strict=True):
        for color, side in enumerate(dict.fromkeys(run["side"] for run in runs)):
            own = [run for run in runs if run["side"] == side and run[f"{kind}_error"] > 0]
            if not own and kind == "value":  # this side is the reference
                seconds = next(run["seconds"] for run in runs if run["side"] == side)
                ax.axhline(seconds, color=f"C{color}", linestyle="--", label=side)
                continue
            own.sort(key=lambda run: run["tolerance"] or 0)
            points = [run[f"{kind}_error"] for run in own], [run["seconds"] for run in own]
            ax.plot(*points, "o-", color=f"C{color}", label=side)
        ax.set(xscale="log", yscale="log", xlabel=f"error of the {kind}", title=name)
        ax.tick_params(which="minor", labelbottom=False)
    figure.axes[0].set_ylabel("seconds")
    figure.axes[0].legend()
    figure.savefig(path, dpi=100)
