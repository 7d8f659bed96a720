"""The CPU's inner loops, in C++. They have no derivative rules, and plain JAX can do without."""

from .calls import Operands, differences, factorise, lanes_for, solve
from .interruptible import interruptible
from .library import describe_backend, runs_kernels

__all__ = [
    "Operands",
    "describe_backend",
    "differences",
    "factorise",
    "interruptible",
    "lanes_for",
    "runs_kernels",
    "solve",
]
