"""Solve a model from a file: its distribution over time, or a hitting probability.

MODEL is a PRISM or Storm .tra, .pexp or .drn, a Matrix Market, .npy, .npz or .mat matrix, or
a CSV edge list or matrix. A SET is a label or a state (its name, or its number in the file).
`not:` before either gives all other states; commas or a repeated flag join several.

For a reaction network in SBML or Antimony, it gives each species' mean, standard deviation
and distribution over time.

examples:
  ajcjax solve rates.csv --duration 5 --start A
  ajcjax solve cluster.tra --duration 100 --target not:minimum
  ajcjax solve gene.xml --duration 50 --set k=2
"""

import argparse
import math
import warnings
from pathlib import Path
from typing import BinaryIO

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float

from .._generators import Generator, constant, piecewise
from .._generators.model import Model
from .._problems.transfer import propagate
from .._support.atomic import atomic_writes, require_writable, user_path
from .._support.status import raise_if_known
from . import solve_reactions
from .interrupts import signals_as_interrupts
from .names import csv_cell, find_states, printable
from .reading import MODEL_OPTIONS, add_model_options, load_model

MAX_VALUES = 200_000_000
RTOL, ATOL = 1e-10, 1e-18
SHOWN = 8  # states or labels in the summary and the picture

Mask = Bool[np.ndarray, " states"]
Times = Float[np.ndarray, " times"]
Curves = dict[str, Times]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="the file with the rates")
    add("--duration", type=float, required=True, metavar="T", help="how long to run")
    sets = {
        "--start": "start uniformly on this set (default: the label init)",
        "--target": "give the probability of having reached this set, not the distribution",
        "--avoid": "with --target, count only paths that have not entered this set before",
    }
    for flag, text in sets.items():
        add(flag, action="append", default=[], metavar="SET", help=text)
    add("--points", type=int, default=101, metavar="N", help="output times (default: 101)")
    add("--rtol", type=float, help="relative tolerance (default: 1e-10; reactions: 1e-6)")
    add("--atol", type=float, help="absolute tolerance (default: 1e-18; reactions: 1e-9)")
    add("--out", type=user_path, default="solve", metavar="DIR", help="the folder (default: solve)")
    solve_reactions.add_options(parser)
    add_model_options(parser)


@signals_as_interrupts()
def run(args: argparse.Namespace) -> None:
    if not 0 < args.duration < math.inf:
        raise ValueError(f"--duration must be positive and finite, not {args.duration:g}.")
    if args.points < 2:
        raise ValueError("--points must be at least 2, for the start and the end.")
    if args.avoid and not args.target:
        raise ValueError("--avoid needs a --target to reach first.")
    if args.out.exists() and not args.out.is_dir():
        raise ValueError(f"--out must be a folder, but {args.out} is a file.")
    require_writable(args.out)
    if solve_reactions.holds_reactions(args):
        _refuse(args, ("start", "target", *MODEL_OPTIONS), "is not for a reaction network")
        return solve_reactions.run(args)
    _refuse(args, solve_reactions.OPTIONS, "is only for a reaction network")
    model = load_model(args.model, args)
    size = model.generator.num_states
    if args.points * size > MAX_VALUES:
        raise ValueError(
            f"{args.points:,} times of {size:,} states are above the limit of {MAX_VALUES:,} "
            f"values. Pass --points {MAX_VALUES // size} or fewer."
        )
    times = _start_time(model.generator) + np.linspace(0, args.duration, args.points)
    (_hitting if args.target else _distribution)(model, _initial(model, args.start), times, args)


def _refuse(args: argparse.Namespace, names: tuple[str, ...], reason: str) -> None:
    for name in names:
        value = getattr(args, name)
        if value is not None and value is not False and value != []:
            raise ValueError(f"--{name.replace('_', '-')} {reason}. Leave it out.")


def _start_time(generator: Generator) -> float:
    starts = [float(span[0]) for span in generator._spans]
    return max(filter(math.isfinite, starts), default=0.0)


def _initial(model: Model, start: list[str]) -> Float[np.ndarray, " states"]:
    if not start:
        if model.initial is None:
            raise ValueError("The model has no initial state. Choose one with --start.")
        return model.initial
    mask = find_states(model, start, "--start")
    if not mask.any():
        raise ValueError("--start holds no state. Choose another set.")
    return mask / mask.sum()


def _solve(
    generator: Generator, initial: np.ndarray, times: Times, args: argparse.Namespace
) -> Float[np.ndarray, "times states"]:
    rtol, atol = RTOL if args.rtol is None else args.rtol, ATOL if args.atol is None else args.atol
    solution = propagate(generator, initial, times, rtol=rtol, atol=atol, throw=False)
    raise_if_known(solution.status)
    # Rounding, within the tolerance, can leave a probability just outside its range.
    return np.clip(np.asarray(solution.values), 0, 1)


def _distribution(
    model: Model, initial: np.ndarray, times: Times, args: argparse.Namespace
) -> None:
    values = _solve(model.generator, initial, times, args)
    names = model.state_names or tuple(map(str, range(len(initial))))
    peaks = np.sort(np.argsort(-values.max(axis=0), kind="stable")[:SHOWN])
    title = "States" if len(names) <= SHOWN else f"The {SHOWN} states with the highest peaks"
    panels = {title: {names[state]: values[:, state] for state in peaks}}
    filled = [name for name, mask in model.labels.items() if mask.any()][:SHOWN]
    labels = {name: values[:, model.labels[name]].sum(axis=1) for name in filled}
    if labels:
        panels["Labels"] = labels
    written = _write(args.out / "distribution", times, list(map(csv_cell, names)), values, panels)
    print(f"Probabilities at time {times[-1]:g}{', the largest first' * (len(names) > SHOWN)}:")
    order = np.argsort(-values[-1], kind="stable")[:SHOWN] if len(names) > SHOWN else peaks
    rows = [(f"state {names[state]}", values[-1, state]) for state in order]
    rows += [(f"label {name}", curve[-1]) for name, curve in labels.items()]
    width = min(max(len(name) for name, _ in rows), 50)
    for name, value in rows:
        print(f"  {printable(name):{width}}  {value:.10e}")
    print(written)


def _hitting(model: Model, initial: np.ndarray, times: Times, args: argparse.Namespace) -> None:
    target = find_states(model, args.target, "--target")
    avoid = find_states(model, args.avoid, "--avoid")
    if (target & avoid).any():
        raise ValueError("--target and --avoid overlap. Remove the shared states from one of them.")
    # One forward solve with both sets absorbing gives the probability for every horizon.
    values = _solve(_stop_on(model.generator, target | avoid), initial, times, args)
    reached = np.minimum(values[:, target].sum(axis=1), 1)
    goal = " or ".join(args.target) + " before " * bool(args.avoid) + " or ".join(args.avoid)
    panels = {"Hitting probability": {goal: reached}}
    written = _write(args.out / "hitting", times, ["probability"], reached[:, None], panels)
    print(f"Probability of reaching {printable(goal)} by time {times[-1]:g}: {reached[-1]:.10e}")
    print(written)


def _stop_on(generator: Generator, states: Mask) -> Generator:
    """A constant or piecewise constant generator, without the edges that leave `states`."""
    kept, shape = ~states[generator.sources], (generator.num_states,) * 2
    edges = generator.sources[kept], generator.targets[kept]

    def matrix(t: float) -> scipy.sparse.coo_array:
        return scipy.sparse.coo_array((np.asarray(generator.rates(t))[kept], edges), shape)

    if generator._is_constant:
        return constant(matrix(0.0))
    (start, end), *_ = np.asarray(generator._spans)
    breakpoints = np.concatenate([[start], np.sort(generator.breakpoints), [end]])
    return piecewise([matrix(t) for t in breakpoints[:-1]], breakpoints)


def _write(
    stem: Path, times: Times, header: list[str], values: np.ndarray, panels: dict[str, Curves]
) -> str:
    """Write the table and the picture, and return a line that says so."""
    stem.parent.mkdir(parents=True, exist_ok=True)
    paths = stem.with_suffix(".csv"), stem.with_suffix(".png")
    with atomic_writes(*paths) as (table, picture):
        head = ",".join(["time", *header]) + "\n"
        # Without the byte-order mark, Excel takes UTF-8 for a code page.
        table.write(head.encode("ascii" if head.isascii() else "utf-8-sig"))
        for time, row in zip(times, values, strict=True):
            table.write(f"{time:.15g},{','.join(map(repr, row.tolist()))}\n".encode())
        _draw(picture, times, panels)
    return f"Wrote {paths[0]} and {paths[1]}."


def _draw(file: BinaryIO, times: Times, panels: dict[str, Curves]) -> None:
    # Imported here, so that --help and mistakes do not wait for matplotlib.
    from matplotlib.figure import Figure

    from ..plot._axes import add_legend, label_axes

    figure = Figure(figsize=(5.5 * len(panels), 4), layout="constrained")
    for index, (title, curves) in enumerate(panels.items(), 1):
        ax = figure.add_subplot(1, len(panels), index, title=title)
        lines = [ax.plot(times, curve)[0] for curve in curves.values()]
        add_legend(ax, lines, [printable(n if len(n) <= 40 else n[:37] + "...") for n in curves])
        label_axes(ax, "time", "probability").margins(x=0)
        peaks = [curve.max() for curve in curves.values() if curve.any()]
        if peaks and np.median(peaks) < 0.02 * max(peaks):
            ax.set(yscale="log", ylim=(max(0.01 * min(peaks), 1e-12), 2))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(file, format="png", dpi=150)
