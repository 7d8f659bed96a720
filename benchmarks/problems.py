"""The inputs of the workloads, in plain NumPy so that every side solves the same problem."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import ajcjax as ajc


class Annealing(NamedTuple):
    """The mean of `observable` at `duration`, as a function of the protocol's parameters."""

    potential: np.ndarray
    spacing: float
    initial: np.ndarray
    observable: np.ndarray
    duration: float
    beta: Callable[..., Any]  # (parameters, t / duration, array module) -> beta
    parameters: np.ndarray  # (P,), or (batch, P)

    @property
    def is_batch(self) -> bool:
        return self.parameters.ndim == 2


def sine_series(parameters: Any, x: Any, xp: Any = jnp) -> Any:
    k = np.arange(1, parameters.shape[-1])
    return 1 + parameters[0] * x + xp.sum(parameters[1:] * xp.sin(k * np.pi * x) / k**2)


def well(
    shape: tuple[int, int],
    duration: float,
    batch: int = 0,
    num_parameters: int = 8,
    tilt: float = 0,
) -> Annealing:
    landscape = ajc.examples.triple_well_landscape(shape)
    x = landscape.coordinates[0]
    parameters = np.random.default_rng(0).random((max(batch, 1), num_parameters))
    parameters[:, 0] += 9
    return Annealing(
        landscape.energy + tilt * x.reshape(shape),
        landscape.spacing[0],
        landscape.point_mass([-1, 0]),
        (x > 0.25).astype(float),
        duration,
        sine_series,
        parameters if batch else parameters[0],
    )


def hypercube(points: int) -> Annealing:
    """Six coupled double wells, with beta rising linearly between its two parameters."""
    axes = np.meshgrid(*[np.linspace(-1.5, 1.5, points)] * 6, indexing="ij", sparse=True)
    potential = sum((x**2 - 1) ** 2 for x in axes)
    potential = potential + 0.3 * sum(x * y for x, y in zip(axes[:-1], axes[1:], strict=True))
    return Annealing(
        potential,
        3 / (points - 1),
        np.full(potential.size, 1 / potential.size),
        potential.ravel(),
        1.0,
        lambda ends, x, xp=jnp: ends[0] + (ends[1] - ends[0]) * x,
        np.array([1.0, 3.0]),
    )
