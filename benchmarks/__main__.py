import argparse
import fnmatch
import os
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from . import FLOAT32_VARIABLE, drift, driven, growth, launches, network, startup
from .bandwidth import bandwidth
from .cav import cav
from .compare import compare
from .isolation import LOG_VARIABLE, Failure, isolated, summary
from .report import Options, describe_device
from .stiffness import stiffness
from .workloads import workloads

_SLOW = ["cube-small", "glass-small", "million"]
BENCHMARKS: dict[str, Callable[[Options], None]] = {
    "first-answer": startup.first_answer,
    "compile": startup.composite,
    "second-anneal": startup.second_anneal,
    **{name: partial(compare, name) for name in workloads(quick=True) if name not in _SLOW},
    **{f"drift-{name}": partial(drift.beside_peers, name) for name in driven.DRIFT},
    "blocks": drift.blocks,
    "trace-growth": growth.trace,
    "stiffness": stiffness,
    "cav": cav,
    **{f"scaling-{axis}": partial(growth.scaling, axis) for axis in growth.SCALING},
    "bandwidth": bandwidth,
    **{f"launches-{name}": partial(launches.launches, name) for name in launches.CASES},
    **{name: partial(compare, name) for name in _SLOW},
    **{f"shape-{name}": partial(drift.beside_peers, name) for name in driven.OTHERS},
    **{f"cube-{points}": partial(growth.cube, points) for points in (32, 48, 100)},
    **{f"glass-{spins}": partial(growth.glass, spins) for spins in (14, 16, 20)},
}
_ON_REQUEST = [*_SLOW, "shape", "cube-100", "glass-16", "glass-20", "launches"]
_ON_REQUEST += ["compile", "second-anneal", "trace-growth", "stiffness", "scaling", "bandwidth"]


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "python -m benchmarks",
        description="Time ajcjax beside its peers, on the default device of JAX.",
        epilog=f"benchmarks: {', '.join(BENCHMARKS)}",
    )
    add, flag = parser.add_argument, partial(parser.add_argument, action="store_true")
    add(
        "names",
        nargs="*",
        help="benchmarks, or patterns such as 'anneal*' (default: the main ones)",
    )
    add("--skip", nargs="+", default=[], metavar="NAME", help="benchmarks to leave out")
    flag("--quick", help="smaller problems, to which the targets do not apply")
    flag("--float32", help="ajcjax and diffrax in float32, held to errors of 1e-4 and 1e-2")
    flag("--no-peers", help="run ajcjax alone")
    flag("--curves", help="add work-precision plots")
    flag("--fresh", help="forget the references and tolerances that earlier runs left in DIR")
    add("--time-out", type=float, default=600, metavar="S", help="for each run (default: 600)")
    add("--out", type=Path, default="benchmark-results", metavar="DIR", help="for runs and plots")
    return parser


def _matching(patterns: list[str], parser: argparse.ArgumentParser) -> list[str]:
    """A name that is no benchmark's own, such as `glass`, stands for all that begin with it."""
    names = []
    for pattern in patterns:
        found = fnmatch.filter(BENCHMARKS, pattern) or fnmatch.filter(BENCHMARKS, f"{pattern}-*")
        if not found:
            parser.error(f"unknown benchmark {pattern}; choose from {', '.join(BENCHMARKS)}")
        names += found
    return list(dict.fromkeys(names))


def main() -> None:
    parser = _parser()
    args = parser.parse_args()
    names, skipped = _matching(args.names or ["*"], parser), _matching(args.skip, parser)
    skipped += [] if args.names else _matching(_ON_REQUEST, parser)
    if args.float32:
        os.environ[FLOAT32_VARIABLE] = "1"
    float32 = FLOAT32_VARIABLE in os.environ
    options = Options(
        args.quick, float32, not args.no_peers, args.curves, args.fresh, args.time_out, args.out
    )
    args.out.mkdir(parents=True, exist_ok=True)
    (log := args.out / "messages.log").write_text("")
    os.environ[LOG_VARIABLE] = str(log.resolve())
    sys.stdout.reconfigure(line_buffering=True)
    print(isolated(max(args.time_out, 60), describe_device))
    print(f"Warnings and tracebacks go to {log}.")
    for name in (name for name in names if name not in skipped):
        print(name)
        if name.startswith("network") and not network.folder().is_dir():
            print(f"  skipped: {network.folder()} not found; set AJCJAX_TEST_DATA")
            continue
        start = time.perf_counter()
        try:
            BENCHMARKS[name](options)
        except Failure as failure:
            print(f"  FAILED: {failure}")
        except Exception as error:  # the other benchmarks still deserve their turn
            print(f"  FAILED: {summary(error)}")
        print(f"  ({time.perf_counter() - start:.0f} s in all)")


if __name__ == "__main__":
    main()
