"""One time cell of the augmented jump chain: its coefficients and its linear solve."""

from .basis import Basis, gauss_basis, radau_basis
from .cell import Cell, make_cell, mix
from .implicit import solve_implicitly
from .solve import CellSolver, Effort

__all__ = [
    "Basis",
    "Cell",
    "CellSolver",
    "Effort",
    "gauss_basis",
    "make_cell",
    "mix",
    "radau_basis",
    "solve_implicitly",
]
