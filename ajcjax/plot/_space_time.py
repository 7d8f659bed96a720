"""States against time: densities, activities and sampled paths."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from .._landscapes import Landscape
from .._support.inputs import as_count
from ._axes import (
    PLAIN,
    add_colour_bar,
    colour_map,
    get_axes,
    label_axes,
    whole_ticks,
    with_times,
)

MAX_NAMED_STATES = 20
MAX_DECADES = 12


def space_time(
    values: Any,
    times: Any = None,
    *,
    label: str = "probability",
    log: bool = False,
    state_names: Sequence[str] | None = None,
    landscape: Landscape | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A density, an activity or any other function of time and state, in colour.

    Args:
        values: (T, N) at `times`, (T - 1, N) on the cells between them, or a `Solution`.
        times: (T,) times; by default the solution's.
        label: What the colour means.
        log: Colour by the logarithm, over at most 12 decades. Smaller values, and 0, get the
            lowest colour.
        state_names: The name of each state.
        landscape: A 1-d landscape, whose coordinate then replaces the states' numbers.
    """
    values, times = with_times(values, "values", times)
    if values.ndim != 2 or times.ndim != 1 or len(times) - len(values) not in (0, 1):
        raise ValueError(
            f"`values` has shape {values.shape} and `times` {times.shape}. Pass a row of states "
            "for each time, or for each cell between two times."
        )
    if len(times) == len(values):
        times = np.concatenate([times[:1], (times[:-1] + times[1:]) / 2, times[-1:]])
    count, ax = values.shape[1], get_axes(ax)
    first, step, name = _state_axis(ax, count, count, state_names, landscape)
    edges = first + step * (np.arange(count + 1) - 0.5)
    norm = _log_norm(values) if log else None
    shown = values if norm is None else values.clip(norm.vmin)
    mesh = ax.pcolormesh(times, edges, shown.T, cmap=colour_map(), norm=norm, rasterized=True)
    add_colour_bar(ax, mesh, label)
    return label_axes(ax, "time", name)


def paths(
    states: Any,
    times: Any = None,
    *,
    max_paths: int = 10,
    state_names: Sequence[str] | None = None,
    landscape: Landscape | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Sampled paths as steps, each state held until the next time.

    Paths are shifted by a fraction of a state, so that none hides another.

    Args:
        states: (paths, T) or (T,) states, or the result of `sample`. Negative ones are left out.
        times: (T,) times, or a row of them for each path; by default the result's.
        max_paths: Only so many paths are drawn, the first ones.
        state_names: The name of each state.
        landscape: A 1-d landscape, whose coordinate then replaces the states' numbers.
    """
    states, times = with_times(states, "states", times)
    if states.ndim not in (1, 2) or times.shape not in (states.shape, states.shape[-1:]):
        raise ValueError(
            f"`states` has shape {states.shape} and `times` {times.shape}. Pass a row for each "
            "path, with one state for each time."
        )
    shown = slice(as_count(max_paths, "max_paths"))
    times = np.atleast_2d(np.broadcast_to(times, states.shape))[shown]
    states = np.atleast_2d(states.filled(-1))[shown]
    if states.max() < 0:
        raise ValueError("`states` holds no path to draw. See the sample's `.message`.")
    ax = get_axes(ax)
    first, step, name = _state_axis(ax, int(states.max()) + 1, None, state_names, landscape)
    shifts = np.linspace(-0.15, 0.15, len(states) + 2)[1:-1]
    for when, path, shift in zip(times, states, shifts, strict=True):
        position = np.where(path < 0, np.nan, first + step * (path + shift))
        ax.step(when, position, where="post", linewidth=1)
    return label_axes(ax, "time", name)


def _log_norm(values: np.ma.MaskedArray) -> LogNorm:
    positive = values[values > 0].compressed()
    if not positive.size:
        raise ValueError("`values` holds nothing positive to draw with log=True. Leave that out.")
    return LogNorm(max(positive.min(), positive.max() / 10**MAX_DECADES), positive.max())


def _state_axis(
    ax: Axes, least: int, most: int | None, names: Sequence[str] | None, landscape: Landscape | None
) -> tuple[float, float, str]:
    """Set the ticks. Returns the position of state 0, the step to the next, and the axis' name."""
    if landscape is not None and (len(landscape.axes) != 1 or names is not None):
        raise ValueError(
            "Only a 1-d `landscape`, without `state_names`, can label the states here. Leave it "
            "out, or draw a 2-d one with `field` or `animate`."
        )
    labelled = names if landscape is None else landscape.axes[0]
    count = least if labelled is None else len(labelled)
    if not least <= count <= (most or count):
        raise ValueError(f"There are {least} states, but names or coordinates for {count}.")
    if landscape is not None:
        return landscape.axes[0][0], landscape.spacing[0], landscape.names[0]
    named = names is not None and count <= MAX_NAMED_STATES
    ticks = np.arange(count) if named else whole_ticks(count, 8)
    ax.set_yticks(ticks, [str(i if names is None else names[int(i)]) for i in ticks], **PLAIN)
    return 0, 1, "state"
