"""Results, with their status and a short printed summary."""

import dataclasses
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._support.status import Status
from .._support.tracing import is_traced
from .._sweep import Stats


class Result(eqx.Module):
    """What all results share. Without success, every value and gradient is NaN."""

    if TYPE_CHECKING:  # each subclass places this field after its values

        @property
        def status(self) -> Int[Array, ""]: ...

    @property
    def success(self) -> Bool[Array, ""]:
        return self.status == Status.SUCCESS.value

    @property
    def message(self) -> str:
        """The outcome in words; for a batch, the count and the first failure."""
        status = np.asarray(self.status)
        failures = status[status != 0]
        if failures.size == 0:
            return "success" if status.ndim == 0 else f"all {status.size} succeeded"
        count = "failed" if status.ndim == 0 else f"{failures.size} of {status.size} failed"
        return f"{count}: {Status(int(failures[0])).message}"

    def __repr__(self) -> str:
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        fields = {name: value for name, value in fields.items() if not name.startswith("_")}
        concrete = eqx.is_array(fields.pop("status")) and not is_traced(self.status)
        lines = [f"{type(self).__name__}: {self.message if concrete else 'traced'}"]
        lines += [
            f"  {name}: {_describe(value)}" for name, value in fields.items() if value is not None
        ]
        return "\n".join(lines)


def _describe(value: Any) -> str:
    if not eqx.is_array(value):
        return str(value)
    if value.shape == () and not is_traced(value):
        return f"{value.item():.6g}"
    return f"{value.dtype}{list(value.shape)}"


class Solution(Result):
    """The answer of a solver.

    Attributes:
        values: One row for each output time; no time axis for stationary problems.
        times: The output times, or None for stationary problems.
        status: A `Status` code. See also `success` and `message`.
        stats: Cells, iterations and the linear solver.
    """

    values: Float[Array, "..."]
    times: Float[Array, " times"] | None
    status: Int[Array, ""]
    stats: Stats
