"""An energy on a regular grid, with its coordinates."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from .._generators import Generator, sqra
from .base import BaseLandscape


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Landscape(BaseLandscape):
    """An energy on a regular grid. Its states are the grid points in C order.

    Attributes:
        energy: An n-d array; `inf` where the landscape cannot be entered.
        axes: The evenly spaced, ascending coordinates along each axis.
        periodic: For each axis, whether it wraps round. Such an axis leaves out its upper end.
        names: The name of each coordinate.
        origin: Where in its file the energy was found, if it was read from one.
    """

    energy: Float[np.ndarray, "..."]
    axes: tuple[Float[np.ndarray, " _"], ...]
    periodic: tuple[bool, ...]
    names: tuple[str, ...]
    origin: str = ""

    @property
    def spacing(self) -> tuple[float, ...]:
        return tuple(float(np.ptp(x) / (len(x) - 1)) if len(x) > 1 else 1.0 for x in self.axes)

    @property
    def coordinates(self) -> Float[np.ndarray, "axes states"]:
        """The coordinates of every state: `x, y = landscape.coordinates`."""
        return np.stack(np.meshgrid(*self.axes, indexing="ij")).reshape(len(self.axes), -1)

    def generator(
        self,
        beta: Callable | Any,
        *,
        diffusion: Callable | Any = 1.0,
        force: Callable | Any = None,
        breakpoints: Any = None,
    ) -> Generator:
        """`sqra` on this landscape."""
        grid = {"spacing": self.spacing, "periodic": self.periodic, "breakpoints": breakpoints}
        return sqra(self.energy, beta, diffusion=diffusion, force=force, **grid)

    def point_mass(self, point: Sequence[float]) -> Float[np.ndarray, " states"]:
        """The distribution that sits on the grid point nearest to `point`."""
        if np.shape(point) != (len(self.axes),) or not np.isfinite(point).all():
            raise ValueError(
                f"A point needs one finite number for each of {', '.join(self.names)}."
            )
        index = []
        for x, axis, step, wraps, name in zip(
            point, self.axes, self.spacing, self.periodic, self.names, strict=True
        ):
            nearest = round(float(x - axis[0]) / step)
            if not wraps and not 0 <= nearest < len(axis):
                raise ValueError(
                    f"{name} = {x:g} is outside the landscape. "
                    f"Choose it from {axis[0]:g} to {axis[-1]:g}."
                )
            index.append(nearest % len(axis))
        if np.isinf(self.energy[tuple(index)]):
            raise ValueError(
                f"The energy at {tuple(point)} is infinite. Choose a point that can be entered."
            )
        mass = np.zeros(self.energy.shape)
        mass[tuple(index)] = 1
        return mass.ravel()

    def __repr__(self) -> str:
        axes = (
            f"{name}: {len(x)} points from {x[0]:g} to {x[-1]:g}{', periodic' * wraps}"
            for name, x, wraps in zip(self.names, self.axes, self.periodic, strict=True)
        )
        return f"Landscape({'; '.join(axes)})"
