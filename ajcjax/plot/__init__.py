"""Pictures of operators, landscapes, protocols and paths.

Each function draws on `ax`, or on a new pyplot figure, and returns the axes. `animate` returns
the animation instead.
"""

from ._curves import history, protocols
from ._disconnectivity import disconnectivity
from ._fields import animate, field, flux, memberships
from ._levels import levels
from ._marginals import marginal
from ._operator import operator, sparsity
from ._space_time import paths, space_time

__all__ = [
    "animate",
    "disconnectivity",
    "field",
    "flux",
    "history",
    "levels",
    "marginal",
    "memberships",
    "operator",
    "paths",
    "protocols",
    "space_time",
    "sparsity",
]
