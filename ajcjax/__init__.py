"""Markov jump processes with time-dependent rates, through the augmented jump chain."""

import importlib
from types import ModuleType

from . import examples
from ._analyses.coherence import coherence_defect, coherent_function, coherent_sets
from ._analyses.committors.first_passage import first_passage
from ._analyses.committors.horizon import committor
from ._analyses.committors.stationary import (
    mean_first_passage_time,
    stationary_committor,
    stationary_distribution,
)
from ._analyses.costs import (
    entropy_production,
    fluctuations,
    occupation,
    running_cost,
    thermodynamics,
    work_fluctuations,
)
from ._analyses.likelihood import log_likelihood
from ._analyses.paths import periodic_distribution, transition_paths
from ._analyses.relaxation import relaxation
from ._analyses.sampling import sample, sample_spins
from ._batch import load_batch, run_batch
from ._files import read_ising, read_landscape, read_model, read_network, read_reactions
from ._generators import Generator, constant, from_rates, piecewise, sqra, sqra_graph
from ._generators.model import Model
from ._landscapes import Landscape, Network, Spins, ising
from ._optimise import Protocol, fit, knots, read_protocol, schedule, tune
from ._problems.holding import holding_time, jump_kernel
from ._problems.jump_operator import JumpOperator
from ._problems.solution import Solution
from ._problems.transfer import koopman, propagate, transition_matrix
from ._reactions import Reactions, Truncation, reactions
from ._support.status import SolveError, Status
from ._support.version import __version__ as __version__
from ._sweep import Adaptive, FixedGrid

__all__ = [
    "Adaptive",
    "FixedGrid",
    "Generator",
    "JumpOperator",
    "Landscape",
    "Model",
    "Network",
    "Protocol",
    "Reactions",
    "Solution",
    "SolveError",
    "Spins",
    "Status",
    "Truncation",
    "coherence_defect",
    "coherent_function",
    "coherent_sets",
    "committor",
    "constant",
    "entropy_production",
    "examples",
    "first_passage",
    "fit",
    "fluctuations",
    "from_rates",
    "holding_time",
    "ising",
    "jump_kernel",
    "knots",
    "koopman",
    "load_batch",
    "log_likelihood",
    "mean_first_passage_time",
    "occupation",
    "periodic_distribution",
    "piecewise",
    "propagate",
    "reactions",
    "read_ising",
    "read_landscape",
    "read_model",
    "read_network",
    "read_protocol",
    "read_reactions",
    "relaxation",
    "run_batch",
    "running_cost",
    "sample",
    "sample_spins",
    "schedule",
    "sqra",
    "sqra_graph",
    "stationary_committor",
    "stationary_distribution",
    "thermodynamics",
    "transition_matrix",
    "transition_paths",
    "tune",
    "work_fluctuations",
]


def __getattr__(name: str) -> ModuleType:
    """`ajcjax.plot` loads on first use, as it imports Matplotlib."""
    if name == "plot":
        return importlib.import_module(".plot", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
