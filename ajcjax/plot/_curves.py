"""Protocols over time, and the objective over the steps of a tuning run."""

from collections.abc import Callable, Mapping, Sequence
from itertools import zip_longest
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .._support.inputs import default_float
from ._axes import add_legend, as_drawable, get_axes, label_axes

NUM_POINTS = 400
MAX_NAMED_STARTS = 10


def protocols(
    functions: Callable | Mapping[str, Callable],
    *,
    span: Any = None,
    label: str = "protocol",
    components: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Functions of time, with a line for each component. Jumps at `.breakpoints` are vertical.

    Args:
        functions: A protocol or any other function of time, or a dict of them by name.
        span: The first and last time to draw. By default the `.span` of the functions.
        label: What the values mean.
        components: The name of each component, for the legend.
    """
    named = dict(functions) if isinstance(functions, Mapping) else {"": functions}
    if not named or not all(map(callable, named.values())):
        raise ValueError("`functions` must be a function of time, or a dict of them by name.")
    start, end = _common_span(list(named.values())) if span is None else span
    ax, lines, names = get_axes(ax), [], []
    for name, function in named.items():
        times = _sample_times(function, float(start), float(end))
        values = as_drawable(_evaluate(function, times), name or "functions")
        columns = values.reshape(len(times), -1)
        if components is not None and np.shape(components) != columns.shape[1:]:
            raise ValueError(f"`components` must list {columns.shape[1]} names, one for each line.")
        for index, line in enumerate(ax.plot(times, columns)):
            if components is None:
                names.append(str(name) if values.ndim == 1 else f"{name or label}[{index}]")
            else:
                names.append(f"{name}: {components[index]}" if name else str(components[index]))
            line.set_label(names[-1])
            lines.append(line)
    if any(names):
        add_legend(ax, lines, names)
    return label_axes(ax, "time", label)


def history(values: Any, *, label: str = "objective", ax: Axes | None = None) -> Axes:
    """The objective at each step of a tuning run, with a line for each start.

    Args:
        values: (steps,) or (starts, steps) values, or the result of `tune`.
        label: What the values mean.
    """
    if starts := getattr(values, "starts", ()):  # these stop after different numbers of steps
        values = np.transpose(list(zip_longest(*(s.history for s in starts), fillvalue=np.nan)))
    array = as_drawable(getattr(values, "history", values), "values")
    if array.ndim not in (1, 2):
        raise ValueError(
            f"`values` must have shape (steps,) or (starts, steps), not {array.shape}."
        )
    ax = get_axes(ax)
    lines = ax.plot(array.T, marker=".", markersize=4)
    if 1 < len(lines) <= MAX_NAMED_STARTS:
        add_legend(ax, lines, [f"start {index}" for index in range(len(lines))])
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    return label_axes(ax, "step", label)


def _common_span(functions: list[Any]) -> tuple[float, float]:
    spans = [f.span for f in functions if getattr(f, "span", None) is not None]
    if not spans:
        raise ValueError("No function has a `.span`. Pass the times to draw as span=(start, end).")
    return np.min(spans), np.max(spans)


def _sample_times(function: Any, start: float, end: float) -> np.ndarray:
    """Even steps, and a point just before and after each breakpoint and each end."""
    if getattr(function, "span", None) is not None:
        start, end = max(start, float(function.span[0])), min(end, float(function.span[1]))
    if not -np.inf < start < end < np.inf:
        raise ValueError("`span` must be a finite (start, end) that overlaps each function's own.")
    breakpoints = getattr(function, "breakpoints", None)
    marks = np.append([] if breakpoints is None else np.asarray(breakpoints), [start, end])
    gap = max(1e-6 * (end - start), 4 * np.finfo(default_float()).eps * max(abs(start), abs(end)))
    times = np.concatenate([np.linspace(start, end, NUM_POINTS), marks - gap, marks, marks + gap])
    return np.unique(times[(times >= start) & (times <= end)])


def _evaluate(function: Callable, times: np.ndarray) -> np.ndarray:
    try:
        return np.asarray(jax.jit(jax.vmap(lambda t: jax.numpy.asarray(function(t))))(times))
    except (TypeError, ValueError):  # written with NumPy or `if`; a real fault recurs below
        return np.asarray([function(t) for t in times])
