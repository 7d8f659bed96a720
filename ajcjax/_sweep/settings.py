"""The keywords that all solvers share: their defaults and their checks."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, TypedDict, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._support.compiling import usual_rules
from .._support.inputs import as_real, namespace, to_device
from .._support.status import Status, raise_if_known
from .._support.tracing import is_traced
from .methods import Adaptive, FixedGrid, Method

Function = TypeVar("Function", bound=Callable)

DEFAULT_ATOL = 1e-3  # times rtol and the size of the data
DEFAULT_RTOL = {"float32": 1e-4, "float64": 1e-6}
_TIGHTEST = {"float32": 1e-6, "float64": 1e-14}  # some tens of eps
_ROUNDED_DOWN = 0.99  # the tightest tolerance must still pass once it is a float32
# The number of cells grows like `rtol^(-1 / (degree + 1))`, and their cost like the degree. So
# each degree is the fastest down to some tolerance. The highest has 8 points, which fill a
# vector register.
LOW_DEGREE, _MIDDLE_DEGREE, _HIGH_DEGREE = 3, 5, 6
LOW_DEGREE_RTOL, _MIDDLE_DEGREE_RTOL = 3e-6, 3e-9
_RELAXING_RTOL = 3e-4  # below it, the many cells of a first relaxation favour the middle degree


class Options(TypedDict, total=False):
    """As the user passed them."""

    rtol: float | None
    atol: float | None
    method: Method | None
    throw: bool


class Settings(eqx.Module):
    """Checked, and with the defaults filled in."""

    rtol: Float[Array, ""]
    atol: Float[Array, ""] | None  # None: `DEFAULT_ATOL`
    method: Method
    throw: bool = eqx.field(static=True)
    # In place of the method's degree, for a chain whose first relaxation must be resolved.
    relaxing_degree: int | None = eqx.field(static=True, default=None)
    is_rough: bool = eqx.field(static=True, default=False)  # the tolerance, if it is concrete


def make_settings(
    dtype: np.dtype,
    rtol: float | None = None,
    atol: float | None = None,
    method: Method | None = None,
    throw: bool = True,
    **unknown: Any,
) -> Settings:
    if unknown:
        raise TypeError(
            f"Got an unexpected keyword argument {next(iter(unknown))!r}. Beside its own, a solver "
            "takes `rtol`, `atol`, `method` and `throw`."
        )
    method = Adaptive() if method is None else method
    if not isinstance(method, Adaptive | FixedGrid):
        raise ValueError(
            f"`method` must be ajcjax.Adaptive(...) or ajcjax.FixedGrid(cells), not {method!r}."
        )
    relative = as_real(DEFAULT_RTOL[np.dtype(dtype).name] if rtol is None else rtol, "rtol")
    absolute = None if atol is None else as_real(atol, "atol")
    if relative.shape != () or (absolute is not None and absolute.shape != ()):
        raise ValueError("`rtol` and `atol` must be scalars.")
    if not is_traced(relative, absolute) and is_unreachable(relative, absolute, dtype):
        raise_if_known(Status.INVALID_TOLERANCE, f"Got rtol={relative} and atol={atol} in {dtype}.")
    relaxing = None
    if isinstance(method, Adaptive) and method.degree is None:
        tolerance = absolute if not is_traced(relative) and relative == 0 else relative
        degree, relaxing = _degrees_for(tolerance, dtype)
        method = dataclasses.replace(method, degree=degree)
    absolute = None if absolute is None else to_device(absolute, dtype)
    is_rough = not is_traced(relative) and bool(relative >= _RELAXING_RTOL)
    return Settings(to_device(relative, dtype), absolute, method, bool(throw), relaxing, is_rough)


def solver(function: Function) -> Function:
    """Mark a public function. Its `**options` are spelt out for `help` and the manual."""
    signature, shared = inspect.signature(function), inspect.signature(make_settings).parameters
    own = [p for p in signature.parameters.values() if p.kind != p.VAR_KEYWORD]
    keyword_only = inspect.Parameter.KEYWORD_ONLY
    added = [shared[name].replace(kind=keyword_only) for name in Options.__annotations__]
    function = usual_rules()(function)
    vars(function)["__signature__"] = signature.replace(parameters=[*own, *added])
    return function


def is_unreachable(rtol: Any, atol: Any, dtype: np.dtype) -> Any:
    xp = namespace(rtol, atol)
    atol = 0.0 if atol is None else atol
    valid = (xp.minimum(rtol, atol) >= 0) & xp.isfinite(rtol + atol)
    return ~(valid & (xp.maximum(rtol, atol) >= _ROUNDED_DOWN * tightest_tolerance(dtype)))


def tightest_tolerance(dtype: np.dtype) -> float:
    return _TIGHTEST[np.dtype(dtype).name]


def _degrees_for(rtol: Any, dtype: np.dtype) -> tuple[int, int | None]:
    """The usual one, and `Settings.relaxing_degree`."""
    if dtype == np.float32:
        return LOW_DEGREE, None
    if is_traced(rtol):
        return _MIDDLE_DEGREE, None
    if rtol > LOW_DEGREE_RTOL:
        return LOW_DEGREE, _MIDDLE_DEGREE if rtol < _RELAXING_RTOL else None
    return _MIDDLE_DEGREE if rtol > _MIDDLE_DEGREE_RTOL else _HIGH_DEGREE, None
