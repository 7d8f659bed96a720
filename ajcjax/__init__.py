"""Markov jump processes with time-dependent rates, through the augmented jump chain."""

from ._generators import Generator, constant, from_rates, piecewise, sqra, sqra_graph
from ._problems.solution import Solution
from ._problems.transfer import koopman, propagate, transition_matrix
from ._status import SolveError, Status
from ._sweep import Adaptive, FixedGrid

__version__ = "0.1.0"

__all__ = [
    "Adaptive",
    "FixedGrid",
    "Generator",
    "Solution",
    "SolveError",
    "Status",
    "constant",
    "from_rates",
    "koopman",
    "piecewise",
    "propagate",
    "sqra",
    "sqra_graph",
    "transition_matrix",
]
