"""Checks on the limits that users give a protocol."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float

from .._support.inputs import as_real, namespace
from .._support.tracing import is_traced

SIGNS = {"increasing": 1, "decreasing": -1, None: 0}
_ROUNDING = 16  # in units of eps: how far a formula for a schedule may overshoot its end


def as_value(value: Any, name: str, shape: tuple[int, ...]) -> Any:
    """One number for each component."""
    array = as_real(value, name)
    if array.shape not in ((), shape):
        raise ValueError(
            f"An entry of `{name}` has shape {array.shape}, but the protocol's value has shape "
            f"{shape}. Give one number, or one for each component."
        )
    return namespace(array).broadcast_to(array, shape)


def as_bounds(bounds: Any, shape: tuple[int, ...]) -> Any:
    bounds = (None, None) if bounds is None else bounds
    if not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError("`bounds` must be a pair (lowest, highest). None leaves a side open.")
    lowest, highest = (
        as_value(default if bound is None else bound, "bounds", shape)
        for bound, default in zip(bounds, (-np.inf, np.inf), strict=True)
    )
    if not is_traced(lowest, highest) and not (lowest <= highest).all():
        raise ValueError(f"`bounds` must be (lowest, highest), but is ({lowest}, {highest}).")
    return namespace(lowest, highest).stack([lowest, highest])


def as_directions(monotone: Any, shape: tuple[int, ...]) -> tuple[str | None, ...]:
    given = np.asarray(monotone, object)
    if given.shape not in ((), shape) or any(word not in SIGNS for word in given.flat):
        raise ValueError(
            '`monotone` must be "increasing", "decreasing" or None, for all components or for '
            f"each, but is {monotone!r}."
        )
    return tuple(given.flat) * (math.prod(shape) // given.size)


def without_closing_row(values: Any, dtype: np.dtype) -> Any:
    """The values of a periodic protocol. If traced, they turn NaN unless they end as they began."""
    xp = namespace(values)
    values = values.astype(dtype)
    slack = _ROUNDING * np.finfo(dtype).eps * abs(values).max(axis=0)
    is_open = (abs(values[-1] - values[0]) > slack).any()
    if xp is np and is_open:
        raise ValueError(
            f"A periodic protocol ends as it began, at {values[0]}, not at {values[-1]}. Leave the "
            "last row out or, for a jump back, repeat the last time."
        )
    return values[:-1] * xp.where(is_open, np.nan, 1).astype(dtype)


def require_feasible(
    values: Float[np.ndarray, "values ..."],
    bounds: Float[np.ndarray, "2 ..."],
    monotone: tuple[str | None, ...],
    dtype: np.dtype,
) -> Float[np.ndarray, "values ..."]:
    """Raise unless the values keep their limits. What rounding put past a bound is moved back."""
    values = values.astype(float)
    if not np.isfinite(values).all():
        raise ValueError("A protocol's `values` and `ends` must be finite.")
    inside = np.clip(values, *bounds)
    slack = _ROUNDING * np.finfo(dtype).eps * abs(values).max(axis=0)
    if (beyond := abs(inside - values) > slack).any():
        raise ValueError(
            f"The value {values[beyond][0]:g} is outside `bounds`. Start within them, for "
            "instance with np.clip(values, lowest, highest)."
        )
    signs = np.reshape([SIGNS[word] for word in monotone], values.shape[1:])
    if (signs * np.diff(values, axis=0) < -slack).any():
        raise ValueError(
            "The values, fixed ends included, are not in the order that `monotone` asks for. "
            "Start from sorted values."
        )
    return inside
