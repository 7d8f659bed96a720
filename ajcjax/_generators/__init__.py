"""Rates in time on a fixed graph."""

from .base import Generator
from .edges import from_rates
from .matrices import constant, piecewise
from .sqra import sqra, sqra_graph

__all__ = ["Generator", "constant", "from_rates", "piecewise", "sqra", "sqra_graph"]
