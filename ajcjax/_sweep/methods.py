"""How time is cut into cells: the `method` argument of every solver."""

import equinox as eqx

from .._cell.basis import MAX_DEGREE
from .._inputs import as_count
from .._linear.plan import LINEAR_SOLVERS


def _check_degree(degree: int, minimum: int) -> None:
    if as_count(degree, "degree", minimum) > MAX_DEGREE:
        raise ValueError(f"`degree` must be at most {MAX_DEGREE}, but is {degree}.")


def _check_linear_solver(name: str) -> None:
    if name not in LINEAR_SOLVERS:
        raise ValueError(f"`linear_solver` must be one of {LINEAR_SOLVERS}, but is {name!r}.")


class Adaptive(eqx.Module):
    """Cells chosen to meet `rtol` and `atol`, for the value and again for its gradient.

    This is the default. It supports reverse-mode first derivatives (`jax.grad`, `jax.jacrev`).

    Args:
        degree: Of the polynomials in time, 1 to 7. By default it rises as `rtol` falls.
        linear_solver: "auto", "dense", "sparse" or "matrix_free".
        max_cells: The limit on cells tried in one sweep. By default 20,000, and 200 more for
            each output time and breakpoint. It costs no memory.
        progress: Show a progress bar on standard error. This adds a host callback.
    """

    degree: int | None = eqx.field(default=None, static=True, kw_only=True)
    linear_solver: str = eqx.field(default="auto", static=True, kw_only=True)
    max_cells: int | None = eqx.field(default=None, static=True, kw_only=True)
    progress: bool = eqx.field(default=False, static=True, kw_only=True)

    def __check_init__(self) -> None:
        _check_linear_solver(self.linear_solver)
        if self.degree is not None:
            _check_degree(self.degree, 1)
        if self.max_cells is not None:
            as_count(self.max_cells, "max_cells")


class FixedGrid(eqx.Module):
    """Equal cells and no error control. It supports forward mode and higher derivatives.

    Args:
        cells: The number of cells between neighbouring output times and breakpoints.
        degree: Of the polynomials in time, 0 to 7. Degree 0 is the paper's scheme and keeps
            probabilities positive. The order is `2 degree + 2`, and lower on stiff chains.
        linear_solver: "auto", "dense", "sparse" or "matrix_free".
    """

    cells: int = eqx.field(static=True)
    degree: int = eqx.field(default=2, static=True, kw_only=True)
    linear_solver: str = eqx.field(default="auto", static=True, kw_only=True)

    def __check_init__(self) -> None:
        as_count(self.cells, "cells")
        _check_degree(self.degree, 0)
        _check_linear_solver(self.linear_solver)


Method = Adaptive | FixedGrid
