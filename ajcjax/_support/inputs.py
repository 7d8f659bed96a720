"""Turning what users pass into arrays, with errors that name the cause."""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .meshes import replicated
from .reductions import all_finite
from .status import X64_REMEDY, Status, flag, raise_if_known
from .tracing import is_traced

# Results above this size are refused before anything is allocated.
MAX_RESULT_BYTES = 8 * 2**30
# The share of a distance in time that rounding may change: where it sets how long rates act, and
# where it only says when to look.
DISTORTED, COLLAPSED = 1e-3, 0.5
TWINS = 1e-13  # closer numbers, like 0.1 * 3 and 0.3, are meant to be one


def default_float() -> np.dtype:
    """float64 when JAX's x64 mode is on, else float32. Times always have this dtype."""
    return jnp.result_type(float)


def namespace(*values: Any) -> ModuleType:
    """NumPy for concrete values, so that they can be checked even inside `jit`."""
    return jnp if is_traced(values) else np


def refuse_masked(value: Any, name: str) -> None:
    """Converting a masked array would expose the numbers beneath its mask."""
    rows = value if isinstance(value, list | tuple) else [value]
    if any(isinstance(row, np.ma.MaskedArray) and np.ma.is_masked(row) for row in rows):
        raise ValueError(
            f"`{name}` has masked entries. Say what they stand for with .filled(value), such as "
            "inf for an energy out of reach or 0 for a rate."
        )


def as_real(value: Any, name: str) -> Any:
    """A real NumPy array, or a JAX array if traced. Integers and booleans stay as they are."""
    refuse_masked(value, name)
    try:
        array = namespace(value).asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"`{name}` must be a rectangular array of real numbers.") from error
    array = replicated(array) if is_traced(array) else array
    if array.dtype.kind not in "biuf" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise ValueError(f"`{name}` must be an array of real numbers, not of {array.dtype}.")
    return array


def float_dtype(*values: Any) -> np.dtype:
    """The dtype that these values ask for. Integers, lists and Python numbers have no say."""
    dtypes = [
        jax.dtypes.canonicalize_dtype(value.dtype)
        for value in values
        if hasattr(value, "dtype")
        and jnp.issubdtype(value.dtype, jnp.floating)
        and not getattr(value, "weak_type", False)
    ]
    widest = np.dtype(np.float64 if np.float64 in dtypes else np.float32)
    return widest if dtypes else default_float()


def as_float(value: Any, name: str, dtype: np.dtype | None = None) -> Float[Array, "..."]:
    return to_device(as_real(value, name), dtype or float_dtype(value))


def to_device(array: Any, dtype: np.dtype) -> Array:
    """Cast to a JAX array. Concrete values stay concrete inside `jit`."""
    if is_traced(array):
        return jax.lax.convert_element_type(array, dtype)
    with jax.ensure_compile_time_eval(), np.errstate(over="ignore"):
        return jax.device_put(np.array(array, dtype))  # `jnp.asarray` compiles for each shape


def as_times(times: Any) -> Float[Array, " times"]:
    array = as_real(times, "times")
    if array.ndim != 1 or array.size == 0:
        raise ValueError(
            f"`times` must list the output times, such as [0, T], but has shape {array.shape}."
        )
    if not is_traced(array) and not _is_ascending(array):
        raise_if_known(Status.INVALID_TIMES)
    if not is_traced(array):
        require_distinct(array[np.array([0, -1])], "times")
        require_distinct(array, "times", COLLAPSED)
    return to_device(array, default_float())


def as_output_times(times: Any, forward: bool) -> Float[Array, " times"]:
    """Each must keep its distance from where the solve begins, as that sets how long rates act."""
    rounded, given = as_times(times), as_real(times, "times")
    if not is_traced(given):
        exact, origin = given.astype(np.float64), 0 if forward else -1
        errors = np.asarray(rounded, np.float64) - exact
        # A nearer origin would not mend the rounding of times as large as the horizon.
        unavoidable = 4 * float(np.finfo(rounded.dtype).eps) * (exact[-1] - exact[0])
        allowed = np.maximum(DISTORTED * abs(exact - exact[origin]), unavoidable)
        if (spoilt := abs(errors - errors[origin]) > allowed).any():
            require_distinct(np.append(exact[origin], exact[spoilt][origin]), "times")
    return rounded


def require_distinct(times: np.ndarray, name: str, distortion: float = DISTORTED) -> None:
    """Refuse times whose distances would not survive rounding to JAX's default dtype."""
    dtype, exact = default_float(), np.unique(np.asarray(times, np.float64))
    if dtype == np.float64 or len(exact := exact[np.isfinite(exact)]) < 2:
        return
    with np.errstate(over="ignore", invalid="ignore"):
        gaps, kept = np.diff(exact), np.diff(exact.astype(dtype).astype(np.float64))
    # Many even steps from 0 are all a little off, which does no harm. Nor do twins.
    allowed = max(distortion, 4 * len(exact) * float(np.finfo(dtype).eps))
    spoilt = (np.abs(kept - gaps) > allowed * gaps) & (gaps > TWINS * np.abs(exact[1:]))
    if spoilt.any():
        first, second = exact[np.argmax(spoilt) :][:2]
        raise ValueError(
            f"`{name}` holds {first:.15g} and {second:.15g}, which float32 cannot keep apart: "
            f"their distance becomes {kept[np.argmax(spoilt)]:g}. Count time from a nearer origin, "
            f"or {X64_REMEDY}."
        )


def times_status(times: Float[Array, " times"]) -> Int[Array, ""]:
    return flag(~_is_ascending(times), Status.INVALID_TIMES)


def _is_ascending(times: Any) -> Any:
    return namespace(times).isfinite(times).all() & (times[1:] >= times[:-1]).all()


def as_state_values(
    values: Any, name: str, num_states: int, dtype: np.dtype
) -> Float[Array, "*vectors states"]:
    """One finite number for each state, or a stack of such vectors."""
    array = as_real(values, name)
    if array.ndim == 0 or array.shape[-1] != num_states or array.size == 0:
        raise ValueError(
            f"`{name}` has shape {array.shape}, but its last axis must hold one entry for each of "
            f"the {num_states} states. Flatten a grid with .ravel(); stack several vectors as rows."
        )
    if not is_traced(array) and not np.isfinite(array).all():
        raise_if_known(Status.INVALID_VALUES, f"See `{name}`.")
    return to_device(array, dtype)


def finite_status(*arrays: Array) -> Int[Array, ""]:
    return flag(~all_finite(arrays), Status.INVALID_VALUES)


def as_mask(mask: Any, name: str, *shapes: tuple[int, ...]) -> Bool[Array, "..."]:
    """A boolean mask with one of the given shapes."""
    array = as_real(mask, name)
    if array.dtype != bool and (is_traced(array) or not np.isin(array, (0, 1)).all()):
        raise ValueError(
            f"`{name}` must be a boolean mask over the states, not a list of indices or weights. "
            "Build one with np.isin(np.arange(num_states), indices)."
        )
    if array.shape not in shapes:
        raise ValueError(
            f"`{name}` has shape {array.shape}; it must be a boolean mask of shape "
            f"{' or '.join(map(str, shapes))}. Flatten a grid with .ravel()."
        )
    return to_device(array, np.dtype(bool))


def as_count(value: Any, name: str, minimum: int = 1) -> int:
    if is_traced(value) or np.ndim(value) != 0 or np.asarray(value).dtype.kind not in "iu":
        raise ValueError(f"`{name}` must be a concrete integer, but is {value!r}.")
    if value < minimum:
        raise ValueError(f"`{name}` must be at least {minimum}, but is {value}.")
    return int(value)


def refuse_if_huge(what: str, num_bytes: float, alternative: str) -> None:
    if num_bytes > MAX_RESULT_BYTES:
        raise ValueError(
            f"{what} would take {num_bytes / 2**30:,.1f} GiB of memory, above the limit of "
            f"{MAX_RESULT_BYTES // 2**30} GiB. {alternative}"
        )
