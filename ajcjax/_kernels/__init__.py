"""The CPU's inner loops, in C++. They have no derivative rules, and plain JAX can do without."""

from .calls import Operands, attempt_flips, differences, factorise, lanes_for, solve, sum_series
from .interruptible import interruptible
from .library import describe_backend, runs_kernels
from .slices import slice_table

__all__ = [
    "Operands",
    "attempt_flips",
    "describe_backend",
    "differences",
    "factorise",
    "interruptible",
    "lanes_for",
    "runs_kernels",
    "slice_table",
    "solve",
    "sum_series",
]
