"""Block back-substitution: cell after cell through time, with step control and gradients."""

from .methods import Adaptive, FixedGrid, Method
from .results import Stats, Sweep
from .run import Settings, check_horizon, make_settings, run_sweep
from .system import System

__all__ = [
    "Adaptive",
    "FixedGrid",
    "Method",
    "Settings",
    "Stats",
    "Sweep",
    "System",
    "check_horizon",
    "make_settings",
    "run_sweep",
]
