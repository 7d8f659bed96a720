"""`ajcjax solve` for a reaction network."""

import argparse
import json
import math
from typing import Any, BinaryIO

import numpy as np

from .._files import read_reactions
from .._files.formats import find_format
from .._files.source import Source
from .._support.atomic import atomic_writes, user_path
from .._support.inputs import refuse_if_huge
from .._support.status import raise_if_known
from .names import csv_cell, printable

VERSION = 1  # of moments.csv and moments.json
OPTIONS = ("set", "leak", "max_states", "molecules_per_unit")
_COLUMNS, _MOST_DRAWN = 3, 12


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reaction networks").add_argument
    add("--set", action="append", type=_assignment, metavar="NAME=VALUE", help="set a parameter")
    add("--leak", type=float, metavar="P", help="the mass that may be lost (default: 1e-6)")
    add("--max-states", type=int, metavar="N", help="the limit on states (default: 1000000)")
    add(
        "--molecules-per-unit",
        type=float,
        metavar="N",
        help="in an amount of 1 (default: by units)",
    )


def _assignment(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected NAME=NUMBER, not {text!r}") from None


def holds_reactions(args: argparse.Namespace) -> bool:
    if not user_path(args.model).is_file():  # a pipe can be read only once
        return False
    return find_format(Source(args.model, args.encoding), "model", "reactions")[1] == "reactions"


def _given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def run(args: argparse.Namespace) -> None:
    system = read_reactions(args.model, **_given(args, "molecules_per_unit", "encoding"))
    overrides = dict(args.set or ())
    chain = system.truncate(args.duration, overrides, **_given(args, "leak", "max_states"))
    print(*map(printable, f"{system}\n{chain}".splitlines()), sep="\n", flush=True)
    refuse_if_huge("The result", 32 * args.points * chain.num_states, "Pass fewer --points.")
    times = np.linspace(0, args.duration, args.points)
    solution = chain.solve(times, overrides, throw=False, **_given(args, "rtol", "atol"))
    raise_if_known(solution.status)
    means = {name: np.asarray(solution.mean(name)) for name in system.species}
    deviations = {name: np.sqrt(solution.variance(name)) for name in system.species}
    columns = {f"{name}-mean": values for name, values in means.items()}
    columns |= {f"{name}-sd": values for name, values in deviations.items()}
    rows = np.column_stack([*columns.values(), solution.leak])
    summary = {"version": VERSION, "model": args.model, "set": overrides}
    summary |= {"species": system.species, "states": chain.num_states, "leak": rows[-1, -1]}

    args.out.mkdir(parents=True, exist_ok=True)
    paths = [args.out / name for name in ("moments.csv", "moments.json", "marginals.png")]
    with atomic_writes(*paths) as (table, record, picture):
        table.write(",".join(["time", *map(csv_cell, columns), "leak"]).encode() + b"\n")
        for time, row in zip(times, rows, strict=True):
            table.write(f"{time:.15g},{','.join(map(repr, row.tolist()))}\n".encode())
        record.write(json.dumps(summary, indent=2).encode() + b"\n")
        _draw(picture, solution, list(chain.counts)[:_MOST_DRAWN])
    print(f"Molecules at time {args.duration:g}, with {rows[-1, -1]:.1e} of the probability lost:")
    width = max(map(len, means))
    for name in means:
        print(f"  {name:{width}}  mean {means[name][-1]:<12.6g}  sd {deviations[name][-1]:.6g}")
    print(f"Wrote {paths[0]}, {paths[1]} and {paths[2]}.")


def _draw(file: BinaryIO, solution: Any, names: list[str]) -> None:
    # Imported here, so that --help and mistakes do not wait for matplotlib.
    from matplotlib.figure import Figure

    from ..plot import marginal

    rows, columns = math.ceil(len(names) / _COLUMNS), min(len(names), _COLUMNS)
    figure = Figure(figsize=(5 * columns, 3.6 * rows), layout="constrained")
    for index, name in enumerate(names, 1):
        marginal(solution, name, ax=figure.add_subplot(rows, columns, index))
    figure.savefig(file, format="png", dpi=150)
