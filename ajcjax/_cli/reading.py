"""The flags that say how to read a file, and the account of what was read."""

import argparse
from typing import Any

from .._files import read_model
from .._files.landscape import CHOICES as LANDSCAPE_CHOICES
from .._files.model import CHOICES
from .._generators.model import Model
from .._landscapes.biases import VARTYPES

MODEL_OPTIONS = ("labels", "transpose", "assume_rates", "variable", "decimal", *CHOICES)


def add_model_options(parser: argparse.ArgumentParser) -> None:
    group = _text_options(parser)
    group.add_argument("--labels", metavar="FILE", help="a .lab file (default: that of a .tra)")
    group.add_argument("--transpose", action="store_true", help="read columns as sources")
    group.add_argument(
        "--assume-rates", action="store_true", help="accept rates that look like probabilities"
    )
    group.add_argument("--variable", metavar="NAME", help="the array to read from a .mat or .npz")
    helps = {
        "layout": "what a table holds",
        "numbering": "how an edge list gives its states",
        "unlisted": "the rate of a transition that a later time of an edge list leaves out",
    }
    for name, choices in CHOICES.items():
        group.add_argument(f"--{name}", choices=choices, help=helps[name])


def load_model(path: str, args: argparse.Namespace) -> Model:
    return read_model(path, **{name: getattr(args, name) for name in ("encoding", *MODEL_OPTIONS)})


def add_landscape_options(parser: argparse.ArgumentParser) -> None:
    group = _text_options(parser)
    group.add_argument(
        "--periodic",
        type=_switches,
        metavar="yes,no",
        help="whether the axes wrap round, for all or for each (default: as the header says)",
    )
    group.add_argument(
        "--spacing", type=_numbers, metavar="DX,DY", help="grid steps of a bare array (default: 1)"
    )
    group.add_argument(
        "--columns", metavar="X,Y,ENERGY", help="a table's columns, by name or by position from 0"
    )
    group.add_argument(
        "--quantity",
        choices=LANDSCAPE_CHOICES["quantity"],
        help="what the values are; the energy is -bias, or -log(probability) in kT",
    )
    group.add_argument(
        "--layout",
        choices=(*LANDSCAPE_CHOICES["layout"], "edges"),
        help="whether a table lists points, is a matrix, or lists the edges of an Ising model",
    )
    group.add_argument(
        "--vartype",
        type=str.upper,
        choices=VARTYPES,
        help="whether an Ising file without a header holds spins or bits",
    )


def _text_options(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("reading the file (seldom needed)")
    group.add_argument("--encoding", metavar="NAME", help="a code page, such as cp1251")
    group.add_argument(
        "--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,"
    )
    return group


def _switches(text: str) -> list[bool]:
    words = {"yes": True, "true": True, "1": True, "no": False, "false": False, "0": False}
    try:
        return [words[word.strip().lower()] for word in text.split(",")]
    except KeyError:
        raise argparse.ArgumentTypeError(f"expected yes or no, not {text!r}") from None


def _numbers(text: str) -> list[float]:
    try:
        return [float(word) for word in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected numbers and commas, not {text!r}") from None
