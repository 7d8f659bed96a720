"""Protocols and their tuning, and the fitting of parameters."""

from .fit import Fit, fit
from .protocol import Protocol
from .reading import read_protocol
from .schedules import knots, schedule
from .tune import tune
from .tuning import Tuning

__all__ = ["Fit", "Protocol", "Tuning", "fit", "knots", "read_protocol", "schedule", "tune"]
