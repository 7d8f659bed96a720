"""Expected costs along paths, and what is built on them."""

from .entropy import entropy_production
from .fluctuations import fluctuations, work_fluctuations
from .occupation import occupation
from .running import running_cost
from .thermodynamics import thermodynamics

__all__ = [
    "entropy_production",
    "fluctuations",
    "occupation",
    "running_cost",
    "thermodynamics",
    "work_fluctuations",
]
