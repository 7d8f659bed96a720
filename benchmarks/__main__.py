import argparse
from functools import partial
from pathlib import Path

from .compare import compare
from .measure import isolated
from .scaling import bandwidth, scaling
from .workloads import workloads


def main() -> None:
    extras = {"scaling": scaling, "bandwidth": partial(isolated, bandwidth)}
    everything = [*workloads(quick=True), *extras]
    parser = argparse.ArgumentParser(
        "python -m benchmarks", description="Time ajcjax beside its peers."
    )
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(everything)} (default: all)")
    parser.add_argument("--quick", action="store_true", help="smaller problems, without targets")
    parser.add_argument("--curves", action="store_true", help="add work-precision plots")
    parser.add_argument(
        "--out", type=Path, default=Path("benchmark-results"), help="for runs and plots"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(everything):
        parser.error(f"unknown benchmark {unknown.pop()}; choose from {', '.join(everything)}")
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name in arguments.names or everything:
        if name in extras:
            extras[name](arguments.quick)
        else:
            compare(name, arguments.quick, arguments.out, arguments.curves)


if __name__ == "__main__":
    main()
