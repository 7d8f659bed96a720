"""The columns of a table of observations: read, checked, and sorted by subject and time."""

import dataclasses
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int

from ..._support.inputs import COLLAPSED, DISTORTED, as_real, default_float, namespace
from ..._support.status import X64_REMEDY, InvalidInput
from ..._support.tracing import is_traced


def take(column: Any, rows: Any) -> Any:
    """`column[rows]`, which stays concrete inside `jit` if both are."""
    return namespace(column, rows).asarray(column)[rows]


def _is_missing(entry: Any) -> bool:
    """None, NaN, or the NA of pandas, which compares to neither True nor False."""
    same = entry == entry
    return entry is None or not isinstance(same, bool | np.bool_) or not same


def _as_column(values: Any, name: str, rows: int, most_axes: float = 1) -> Any:
    if not is_traced(values):
        values = np.asarray(values)
        if values.dtype.kind in "mM":
            raise ValueError(
                f"`{name}` holds dates or durations. Convert them to numbers in the unit of the "
                "rates, as with (dates - dates.min()) / np.timedelta64(1, 'D')."
            )
        if values.dtype == object:
            entries = [np.nan if _is_missing(entry) else entry for entry in values.flat]
            values = np.reshape(entries, values.shape)
    column = as_real(values, name)
    if not 1 <= column.ndim <= most_axes or len(column) != rows:
        raise ValueError(
            f"`{name}` has shape {column.shape}, but `subjects` has {rows} rows. Give every "
            "column one row for each observation."
        )
    return column


def _number_subjects(subjects: Any) -> tuple[list, Int[np.ndarray, " rows"]]:
    """The subjects' names in order of first appearance, and each row's place in that list."""
    if is_traced(subjects):
        raise ValueError(
            "`subjects` is traced, but it sets the shape of the result. Close over it as a NumPy "
            "array instead of passing it through jit or vmap."
        )
    labels = np.asarray(subjects, object)
    if labels.ndim != 1 or labels.size == 0:
        raise ValueError(
            f"`subjects` must name the subject of each observation, but has shape {labels.shape}."
        )
    places: dict[Any, int] = {}
    numbers = np.array([places.setdefault(label, len(places)) for label in labels])
    for label, place in places.items():
        if _is_missing(label):
            row = np.argmax(numbers == place)
            raise InvalidInput(f"Row {row} has no subject. Fill it in, or drop the row.")
    return list(places), numbers


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """Who was seen when. All but `names` are in sorted order; `rows` leads back to the user's."""

    names: list
    subjects: Int[np.ndarray, " rows"]
    rows: Any
    times: Any
    exact: Any  # or None

    @cached_property
    def is_first(self) -> Bool[np.ndarray, " rows"]:
        return np.diff(self.subjects, prepend=-1) > 0

    @cached_property
    def ends(self) -> Int[np.ndarray, " intervals"]:
        """The observations that end an interval. The one before each begins it."""
        return np.flatnonzero(~self.is_first)

    def describe(self, index: Any) -> str:
        subject = f"subject {self.names[self.subjects[index]]}"
        if is_traced(self.rows, self.times):
            return f"a row of {subject}"
        return f"row {self.rows[index]} ({subject}, time {self.times[index]:.10g})"

    def refuse(self, is_bad: Any, fault: str, shown: Any = None) -> Any:
        """Raise for the first bad row. If that is traced, return whether there is one."""
        if not is_traced(is_bad) and is_bad.any():
            index = np.argmax(is_bad)
            fault = fault if shown is None else fault.format(shown[index])
            raise InvalidInput(f"In {self.describe(index)}, {fault}")
        return is_bad.any()

    def column(self, values: Any, name: str, most_axes: float) -> Any:
        return take(_as_column(values, name, len(self.subjects), most_axes), self.rows)


def read_table(subjects: Any, times: Any, exact: Any) -> tuple[Table, Any]:
    """The table, and whether traced columns have a fault."""
    names, numbers = _number_subjects(subjects)
    times = _as_column(times, "times", len(numbers))
    times = times.astype(default_float() if is_traced(times) else np.float64)
    flags = np.zeros(len(numbers)) if exact is None else _as_column(exact, "exact", len(numbers))
    # At equal times an entry comes first, as the other rows see its outcome.
    rows = namespace(times, flags).lexsort((flags == 0, times, numbers))
    times, flags = take(times, rows), take(flags, rows)
    table = Table(names, np.sort(numbers), rows, times, None if exact is None else flags != 0)
    is_faulty = table.refuse(
        ~namespace(times).isfinite(times),
        "the time is missing or infinite. Fill it in, or drop the row.",
    )
    is_faulty |= table.refuse(
        (flags != 0) & (flags != 1),
        "`exact` is {}. It must be a mask, True in the rows that give a time of entry.",
        flags,
    )
    return table, is_faulty


def read_states(table: Table, states: Any, num_states: int) -> tuple[Any, Any]:
    """State numbers or chances, and whether traced ones have a fault."""
    states = table.column(states, "states", 2)
    xp = namespace(states)
    if states.ndim == 1:
        states = states.astype(np.int32) if states.dtype == bool else states
        is_faulty = table.refuse(
            xp.isnan(states),
            "the state is missing. Drop the row, or give `states` the shape (rows, N), with ones "
            "for all states that it may have been.",
        )
        is_faulty |= table.refuse(
            (states < 0) | (states >= num_states) | (states != xp.round(states)),
            f"the state is {{:g}}, which is out of range. States count from 0, here up to "
            f"{num_states - 1}: if yours count from 1, subtract 1.",
            states,
        )
        return states.astype(np.int32), is_faulty
    if states.shape[1] != num_states:
        raise ValueError(
            f"`states` has shape {states.shape}. Give one state number for each row, or one "
            f"chance for each row and each of the {num_states} states."
        )
    return states, table.refuse(
        ~((states >= 0) & (states < np.inf)).all(axis=1) | (states == 0).all(axis=1),
        "`states` holds {}. Chances must be finite and at least 0, and one must be positive.",
        states,
    )


def read_covariates(table: Table, covariates: Any) -> Any:
    """Those that hold in each interval. A subject's last row has none after it, so it is free."""

    def read(values: Any) -> Any:
        column = table.column(values, "covariates", np.inf)
        if not is_traced(column):
            is_used = ~np.append(table.is_first[1:], True)
            is_missing = np.isnan(column).reshape(len(column), -1).any(axis=1)
            table.refuse(is_missing & is_used, "a covariate is missing. Fill it in.")
        return jnp.asarray(column[table.ends - 1] if len(table.ends) else column[:1])

    if isinstance(covariates, Mapping):
        return {name: read(values) for name, values in covariates.items()}
    return read(covariates)


def require_resolved_times(table: Table) -> None:
    """Refuse intervals that would not survive rounding to JAX's default dtype."""
    if is_traced(table.times):
        return
    rounded = table.times.astype(default_float()).astype(np.float64)
    lengths = np.where(table.is_first, 0, np.diff(table.times, prepend=0))
    errors = np.where(table.is_first, 0, abs(np.diff(rounded, prepend=0) - lengths))
    allowed = DISTORTED if errors.sum() > DISTORTED * lengths.sum() else COLLAPSED
    table.refuse(
        errors > allowed * lengths,
        "float32 cannot keep the time apart from the one before. Count time from a nearer "
        f"origin, or {X64_REMEDY}.",
    )
