"""The slowest relaxation rates of a chain in detailed balance, and their modes."""

from .rates import relaxation

__all__ = ["relaxation"]
