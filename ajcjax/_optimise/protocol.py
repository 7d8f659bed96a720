"""A control that varies in time, together with the limits within which it may be tuned."""

import operator
import os
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._generators.contract import TIME_ROUNDING
from .._generators.switching_times import mark_knots
from .._support.atomic import atomic_write
from .._support.inputs import as_count, as_real, as_times, float_dtype, namespace, to_device
from .._support.status import Status, raise_if_known
from .._support.tracing import is_traced
from .curves import DEGREES, evaluate
from .limits import SIGNS, as_bounds, as_directions, as_value, require_feasible, without_closing_row

# Of saved protocols. Only a periodic one needs version 2, so that older releases open all others.
VERSIONS = {False: 1, True: 2}


class Protocol(eqx.Module):
    """A function of time given by its values at knots: a temperature, a trap position, a tilt.

    Call it at a time or an array of times. It carries `breakpoints` and `span`, so it can be
    passed wherever a function of time is asked for, or be called inside one. `tune` improves it
    within its limits.

    Args:
        times: (K,) ascending knots. A repeated time is a jump.
        values: (K, ...), or (K - 1, ...) for `kind="constant"`. Or one number for all knots, or a
            function of time to sample, such as a `schedule` or another protocol.
        kind: "linear" joins the values by straight lines. "constant" holds `values[k]` on
            `[times[k], times[k + 1])`. "smooth" rounds the corners of the linear one: its slope is
            continuous and it never overshoots, but it only passes near the inner values.
        bounds: `(lowest, highest)`, each a number, one for each component, or None.
        monotone: "increasing", "decreasing" or None, for all components or for each.
        ends: `(first, last)`, fixed values at the two ends. None leaves an end free.
        jumps: Let the protocol jump from and to its fixed ends. Each becomes a knot of its own,
            at a repeated time. Otherwise they replace `values[0]` and `values[-1]`.
        free_times: Tune the inner knots, the switching times, as well as the values.
        periodic: The knots span one period, and the protocol ends as it began. The last knot
            has no value of its own: leave its row out, or repeat the first. See `repeat`.
    """

    times: Float[Array, " knots"]
    values: Float[Array, "values ..."]
    bounds: Float[Array, "2 ..."]
    kind: str = eqx.field(static=True)
    monotone: tuple[str | None, ...] = eqx.field(static=True)  # one for each component
    fixed_ends: tuple[bool, bool] = eqx.field(static=True)
    free_times: bool = eqx.field(static=True)
    periodic: bool = eqx.field(static=True, default=False)

    def __init__(
        self,
        times: Any,
        values: Callable | Any,
        *,
        kind: str = "linear",
        bounds: tuple[Any, Any] | None = None,
        monotone: str | Sequence[str | None] | None = None,
        ends: tuple[Any, Any] | None = None,
        jumps: bool = False,
        free_times: bool = False,
        periodic: bool = False,
    ):
        if kind not in DEGREES:
            raise ValueError(f"`kind` must be one of {tuple(DEGREES)}, but is {kind!r}.")
        knots = _as_knots(times)
        table, dtype = _as_values(values, knots, kind, periodic)
        first, last = _as_ends(ends, jumps, table.shape[1:])
        self.monotone = as_directions(monotone, table.shape[1:])
        if periodic and (last is not None or jumps or any(self.monotone)):
            raise ValueError(
                "A periodic protocol returns to its first value, so it takes no `monotone`, no "
                "`jumps` and no last end. ends=(first, None) fixes that value."
            )
        if first is not None:
            table = _join(first[None], table if jumps else table[1:])
            knots = _join(knots[:1], knots) if jumps else knots
        if last is not None:
            table = _join(table if jumps else table[:-1], last[None])
            knots = _join(knots, knots[-1:]) if jumps else knots
        limits = as_bounds(bounds, table.shape[1:])
        if not is_traced(table, limits):
            table = require_feasible(table, limits, self.monotone, dtype)
        self.times = as_times(knots)
        self.values, self.bounds = to_device(table, dtype), to_device(limits, dtype)
        self.kind, self.free_times, self.periodic = kind, bool(free_times), bool(periodic)
        self.fixed_ends = first is not None, last is not None

    @property
    def breakpoints(self) -> Float[Array, " breakpoints"]:
        """The inner knots."""
        return namespace(self.times).asarray(self.times)[..., 1:-1]

    @property
    def span(self) -> Float[Array, " 2"]:
        """The first and the last time."""
        return namespace(self.times).asarray(self.times)[..., np.array([0, -1])]

    @property
    def _has_jumps(self) -> bool:
        """Whether it is known to jump between its ends."""
        knots = self.breakpoints
        return self.kind == "constant" or (not is_traced(knots) and 0 in np.diff(knots))

    def __call__(self, t: Any) -> Float[Array, "..."]:
        """The value at `t`, with the axes of `t` first.

        At an inner jump it is the value after the jump; at the two ends of `span` it is
        `values[0]` and `values[-1]`, unless it is periodic. Outside `span` it raises, or gives NaN
        if traced.
        """
        if self.times.ndim != 1:
            raise ValueError("This is a stack of protocols. Call its members through jax.vmap.")
        t, (start, end) = as_real(t, "t"), self.span
        slack = TIME_ROUNDING * jnp.finfo(self.times.dtype).eps * (abs(start) + abs(end))
        outside = (t < start - slack) | (t > end + slack)
        if not is_traced(t, self.times) and outside.any():
            remedy = " For further periods use .repeat(count)." * self.periodic
            raise_if_known(Status.OUTSIDE_SCHEDULE, f"It covers [{start:g}, {end:g}].{remedy}")
        mark_knots(t, self.breakpoints, self._has_jumps)
        return evaluate(self.kind, self.periodic, self.times, self.values, t, outside)

    def repeat(self, count: int) -> "Protocol":
        """`count` periods of a periodic protocol, with the breakpoints of them all."""
        if not self.periodic or self.times.ndim != 1:
            raise ValueError("Only a single protocol built with periodic=True can be repeated.")
        count, (start, end) = as_count(count, "count"), self.span
        xp = namespace(self)
        # Through phases, so that a jump at the end of a period stays a repeated time.
        phases = (xp.asarray(self.times)[None, :-1] - start) / (end - start)
        periods = np.arange(count + 1, dtype=phases.dtype)
        times = start + (end - start) * xp.append(periods[:-1, None] + phases, periods[-1])
        values, bounds = _join(*[self.values] * count), tuple(xp.asarray(self.bounds))
        return Protocol(times, values, kind=self.kind, bounds=bounds, periodic=True)

    def map(self, function: Callable) -> "Mapped":
        """`t -> function(self(t))`. Unlike a lambda it has a `span`, and takes arrays of times."""
        return Mapped(self, function)

    def save(self, path: str | os.PathLike) -> None:
        """Write a versioned `.npz` file, atomically. `read_protocol` reads it back."""
        if not os.fspath(path).lower().endswith(".npz"):
            raise ValueError(f"A protocol is saved as a NumPy archive, so end {path} in .npz.")
        signs = np.reshape(
            [SIGNS[word] for word in self.monotone], self.values.shape[self.times.ndim :]
        )
        with atomic_write(path) as file:
            np.savez(
                file,
                protocol_version=VERSIONS[self.periodic],
                times=self.times,
                values=self.values,
                bounds=self.bounds,
                degree=DEGREES[self.kind],
                monotone=signs,
                fixed_ends=self.fixed_ends,
                free_times=self.free_times,
                periodic=self.periodic,
            )

    def __repr__(self) -> str:
        if not eqx.is_array(self.times) or is_traced(self) or self.times.ndim != 1:
            return f"Protocol({self.kind}, values of shape {np.shape(self.values)})"
        start, end = self.span
        values = np.array2string(np.asarray(self.values), precision=4, threshold=24)
        kind = self.kind + ", periodic" * self.periodic
        return f"Protocol({kind}, {len(self.times)} knots on [{start:g}, {end:g}]: {values})"


class Mapped(eqx.Module):
    """A function of a protocol's value, as a function of time."""

    protocol: Protocol
    function: Callable = eqx.field(static=True)

    @property
    def breakpoints(self) -> Float[Array, " breakpoints"]:
        return self.protocol.breakpoints

    @property
    def span(self) -> Float[Array, " 2"]:
        return self.protocol.span

    def __call__(self, t: Any) -> Float[Array, "..."]:
        function, t = self.function, as_real(t, "t")
        for _ in range(t.ndim):
            function = jax.vmap(function)
        return function(self.protocol(t))

    def map(self, function: Callable) -> "Mapped":
        return Mapped(self.protocol, lambda value: function(self.function(value)))


def unstack(protocol: Protocol) -> list[Protocol]:
    """The members of a stack. A single protocol is its only member."""
    if protocol.times.ndim == 1:
        return [protocol]
    rows = (jax.tree.map(operator.itemgetter(k), protocol) for k in range(len(protocol.times)))
    return [member for row in rows for member in unstack(row)]


def _join(*arrays: Any) -> Any:
    return namespace(arrays).concatenate(arrays)


def _as_knots(times: Any) -> Any:
    knots = as_real(times, "times")
    if knots.ndim != 1 or len(knots) < 2 or (not is_traced(knots) and knots[0] == knots[-1]):
        raise ValueError(
            "`times` must list at least two different knots, such as ajcjax.knots(duration, 16)."
        )
    return as_real(as_times(knots), "times")


def _as_values(values: Any, knots: Any, kind: str, periodic: bool) -> tuple[Any, np.dtype]:
    places = knots[:-1] if periodic else knots
    places = (knots[:-1] + knots[1:]) / 2 if kind == "constant" else places
    if callable(values):
        function = values
        values = [as_real(function(t), "values(t)") for t in places]
        dtype = float_dtype(function(places[0]))
    else:
        dtype = float_dtype(values)
    table = as_real(values, "values")
    if table.ndim == 0:
        table = namespace(table).full(len(places), table)
    if periodic and kind != "constant" and len(table) == len(knots):
        table = without_closing_row(table, dtype)
    if len(table) != len(places) or table.size == 0:
        raise ValueError(
            f"`values` has shape {table.shape}, but a {kind} protocol on {len(knots)} knots needs "
            f"{len(places)} rows: one for each {'piece' if kind == 'constant' else 'knot'}"
            f"{' but the last' * (periodic and kind != 'constant')}."
        )
    return table, dtype


def _as_ends(ends: Any, jumps: bool, shape: tuple[int, ...]) -> tuple[Any, Any]:
    ends = (None, None) if ends is None else ends
    if not hasattr(ends, "__len__") or len(ends) != 2:
        raise ValueError("`ends` must be a pair (first, last). None leaves an end free.")
    first, last = (None if end is None else as_value(end, "ends", shape) for end in ends)
    if jumps and first is None and last is None:
        raise ValueError(
            "`jumps` allows jumps from and to fixed ends, so it needs `ends`. For a jump in "
            "between, repeat its time in `times`."
        )
    return first, last
