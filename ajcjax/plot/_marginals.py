"""The distribution of a species' count over time."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.ticker import MaxNLocator

from ._axes import add_colour_bar, as_drawable, colour_map, get_axes, label_axes

_FAINT = 1e-3  # of the peak at each time; counts that stay below it are left out
_MOST_ROWS = 500


def marginal(solution: Any, name: str, *, ax: Axes | None = None) -> Axes:
    """The chance of each count of a species over time, with its mean as a line.

    Args:
        solution: From `Truncation.solve`, at two or more times.
        name: The species.
    """
    if not hasattr(solution, "marginal") or solution.values.ndim != 2 or len(solution.times) < 2:
        raise ValueError("`solution` must be one solve of a reaction network, at several times.")
    chances, times = as_drawable(solution.marginal(name), "solution"), np.asarray(solution.times)
    seen = np.flatnonzero((chances > _FAINT * chances.max(axis=1, keepdims=True)).any(axis=0))
    edges = np.unique(np.linspace(seen[0], seen[-1] + 1, _MOST_ROWS).astype(int))
    chances = np.add.reduceat(chances[:, : edges[-1]], edges[:-1], axis=1) / np.diff(edges)
    # A sharp start would leave all later times dark, so the highest peaks saturate.
    norm = PowerNorm(0.5, 0, np.quantile(np.asarray(chances.max(axis=1)), 0.8))
    cells, ax = np.r_[times[0], (times[:-1] + times[1:]) / 2, times[-1]], get_axes(ax)
    mesh = ax.pcolormesh(cells, edges - 0.5, chances.T, cmap=colour_map(), norm=norm)
    mesh.set_rasterized(True)
    ax.plot(times, solution.mean(name), color="white", linewidth=1)
    ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    add_colour_bar(ax, mesh, "probability")
    return label_axes(ax, "time", f"molecules of {name}")
