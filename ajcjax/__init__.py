"""Markov jump processes with time-dependent rates, through the augmented jump chain."""

from . import examples
from ._batch import *  # noqa: F403
from ._coherence import *  # noqa: F403
from ._costs import *  # noqa: F403
from ._files import *  # noqa: F403
from ._generators import Generator, constant, from_rates, piecewise, sqra, sqra_graph
from ._landscape import Landscape
from ._model import Model
from ._paths import *  # noqa: F403
from ._problems.committor import committor
from ._problems.holding import holding_time, jump_kernel
from ._problems.jump_operator import JumpOperator
from ._problems.solution import Solution
from ._problems.stationary import (
    mean_first_passage_time,
    stationary_committor,
    stationary_distribution,
)
from ._problems.transfer import koopman, propagate, transition_matrix
from ._sampling import *  # noqa: F403
from ._status import SolveError, Status
from ._sweep import Adaptive, FixedGrid
from ._tuning import *  # noqa: F403

__version__ = "0.1.0"

__all__ = [
    "Adaptive",
    "FixedGrid",
    "Generator",
    "JumpOperator",
    "Landscape",
    "Model",
    "Solution",
    "SolveError",
    "Status",
    "committor",
    "constant",
    "examples",
    "from_rates",
    "holding_time",
    "jump_kernel",
    "koopman",
    "mean_first_passage_time",
    "piecewise",
    "propagate",
    "sqra",
    "sqra_graph",
    "stationary_committor",
    "stationary_distribution",
    "transition_matrix",
]
