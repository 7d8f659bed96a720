"""Tune an annealing protocol beta(t) on a grid, a network of minima or an Ising model.

It minimises the expected final energy above the landscape's minimum or, with --target, maximises
the probability of ending in a set. The landscape is held fixed while the temperature changes.
Without a file it runs on a tilted triple well, starting in the wrong well.

It prints a comparison with the usual schedules, and writes protocol.csv (linear between rows),
summary.json and anneal.png; for spins also sweeps.csv, with one beta for each sweep. Bounds and
duration that are left out are chosen to suit the landscape.

Beyond 22 spins it samples paths from random spins. Results then have standard errors, energies
count from the lowest found, and best.csv holds that configuration.

examples:
  ajcjax anneal fes.dat --duration 10 --start=1.05,-1.05
  ajcjax anneal pathsample-folder --start B --target A
  ajcjax anneal glass.coo --duration 50 --rule metropolis --start uniform
  ajcjax anneal G14.txt --rule metropolis
"""

import argparse
import math

import scipy.constants

from .._generators.flips import RULES
from .._support.atomic import require_writable, user_path
from .adapters import OPTIONS, SampledSpinsAdapter, load_adapter
from .anneal_job import AnnealingJob, make_job
from .anneal_report import print_table, write_interrupted, write_results
from .anneal_sampled import find_by_sampling
from .anneal_search import BestSoFar, find_protocol
from .interrupts import signals_as_interrupts
from .reading import add_landscape_options

BOLTZMANN = {
    "kJ/mol": scipy.constants.R / 1000,
    "kcal/mol": scipy.constants.R / 1000 / scipy.constants.calorie,
    "eV": scipy.constants.k / scipy.constants.e,
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "landscape",
        nargs="?",
        metavar="LANDSCAPE",
        help="a free energy from PLUMED, Colvars, WHAM or GROMACS, a text table or a .npy file; a "
        "PATHSAMPLE folder; or an Ising model as dimod's COO or JSON, a .qubo, a max-cut graph "
        "or the matrix of a QUBO",
    )
    add("--out", default="anneal", metavar="DIR", help="folder for the results (default: anneal)")
    _add_process_options(parser)

    add = parser.add_argument_group("bounds, as beta or in kelvin").add_argument
    add("--beta-min", type=_positive, metavar="B", help="hottest")
    add("--beta-max", type=_positive, metavar="B", help="coldest")
    add("--kelvin-min", type=_positive, metavar="K", help="coldest, in place of --beta-max")
    add("--kelvin-max", type=_positive, metavar="K", help="hottest, in place of --beta-min")
    add("--energy-unit", choices=list(BOLTZMANN), help="of the landscape; needed for kelvin")

    add = parser.add_argument_group("tuning").add_argument
    add("--pieces", type=_count, metavar="N", help="of the protocol (default: 16; sampled: 8)")
    add("--max-steps", type=_count, metavar="N", help="at most (default: 100; sampled: 300)")
    add_landscape_options(parser)


def _add_process_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the process").add_argument
    add("--duration", type=_positive, metavar="T", help="of the protocol; for spins, in sweeps")
    add(
        "--start",
        metavar="WHERE",
        help="on a grid X,Y; in a network a minimum's number or a label; for spins `uniform` or "
        "their values. Write --start=-1,2 if it begins with a minus (default: in equilibrium at "
        "the highest temperature)",
    )
    add(
        "--target",
        metavar="SET",
        help="maximise the probability of ending here: `ground`; on a grid a box LO:HI,LO:HI, "
        "such as --target=0:2,: (a limit left out is open; on a periodic axis the range may wrap "
        "round); in a network labels or minima's numbers; for spins their values",
    )
    add(
        "--diffusion",
        type=_positive,
        metavar="D",
        help="on a grid, the diffusion constant at beta = 1; elsewhere it is D / beta (default: 1)",
    )
    add(
        "--component",
        metavar="WHICH",
        help="the connected part of a network to keep: lowest, largest or a minimum's number "
        "(default: that of the start, or else of the lowest minimum)",
    )
    add("--rule", choices=RULES, help="how spins flip (default: glauber)")


@signals_as_interrupts()
def run(args: argparse.Namespace) -> None:
    require_writable(folder := user_path(args.out))
    job, so_far = job_from_flags(args), BestSoFar()
    folder.mkdir(parents=True, exist_ok=True)
    print(job.describe(), flush=True)
    search = find_by_sampling if isinstance(job.adapter, SampledSpinsAdapter) else find_protocol
    pieces = args.pieces or job.adapter.default_pieces
    max_steps = args.max_steps or job.adapter.default_steps
    try:
        result = search(job, pieces, max_steps, so_far)
        print_table(job, result)
        names = write_results(folder, job, result)
    except KeyboardInterrupt:
        write_interrupted(folder, job, so_far)
        raise
    print(f"Wrote {', '.join(names)} to {folder}")


def job_from_flags(args: argparse.Namespace) -> AnnealingJob:
    options = {name: getattr(args, name) for name in OPTIONS}
    unit = args.energy_unit
    return make_job(
        load_adapter(args.landscape, args.start, **options),
        start=args.start,
        target=args.target,
        duration=args.duration,
        beta_min=_beta(args.beta_min, args.kelvin_max, unit, "--beta-min or --kelvin-max"),
        beta_max=_beta(args.beta_max, args.kelvin_min, unit, "--beta-max or --kelvin-min"),
        energy_unit=unit,
    )


def _beta(beta: float | None, kelvin: float | None, unit: str | None, flags: str) -> float | None:
    if kelvin is None:
        return beta
    if beta is not None:
        raise ValueError(f"Give {flags}, not both: they set the same bound.")
    if unit is None:
        raise ValueError(f"Bounds in kelvin need --energy-unit: {', '.join(BOLTZMANN)}.")
    return 1 / (BOLTZMANN[unit] * kelvin)


def _positive(text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not 0 < number < math.inf:
        raise argparse.ArgumentTypeError(f"must be a positive number, not {text!r}")
    return number


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number from 1, not {text!r}")
    return int(text)
