"""Protocols and their tuning."""

from .protocol import Protocol
from .schedules import knots, schedule
from .tune import Tuning, tune

__all__ = ["Protocol", "Tuning", "knots", "schedule", "tune"]
