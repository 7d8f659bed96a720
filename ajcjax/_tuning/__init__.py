"""Protocols and their tuning."""

from .protocol import Protocol
from .reading import read_protocol
from .schedules import knots, schedule
from .tune import Tuning, tune

__all__ = ["Protocol", "Tuning", "knots", "read_protocol", "schedule", "tune"]
