"""The jump operator as a picture of its matrix."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.image import AxesImage

from .._problems.jump_operator import JumpOperator
from ._axes import add_colour_bar, as_drawable, colour_map, get_axes, label_axes, whole_ticks

MAX_PIXELS = 512
MAX_RULED_CELLS = 32


def operator(jump: JumpOperator, *, log: bool = False, ax: Axes | None = None) -> Axes:
    """The entries of the jump operator, with one block for each pair of cells.

    Zeros are white. In a large matrix each pixel shows the largest entry that it covers.

    Args:
        jump: The operator.
        log: Colour on a logarithmic scale, over six decades.
    """
    pixels, cells = _pixels(jump)
    ax = get_axes(ax)
    top = pixels.max() or 1
    norm = LogNorm(top / 1e6, top) if log else Normalize(0, top)
    colours = colour_map("white").reversed()  # so that large entries stand out against the zeros
    image = _draw(ax, jump, np.ma.masked_equal(pixels, 0), cells, cmap=colours, norm=norm)
    add_colour_bar(ax, image, "jump probability")
    return ax


def sparsity(jump: JumpOperator, *, ax: Axes | None = None) -> Axes:
    """Where the jump operator is not zero, with one block for each pair of cells."""
    pixels, cells = _pixels(jump)
    ax = get_axes(ax)
    _draw(ax, jump, pixels > 0, cells, cmap=ListedColormap(["white", "black"]), vmin=0, vmax=1)
    return ax


def _pixels(jump: JumpOperator) -> tuple[np.ndarray, float]:
    """The matrix on a bounded number of pixels, and the number of cells that they span."""
    matrix = jump.to_bcoo()
    width = -(-matrix.shape[0] // MAX_PIXELS)
    count = -(-matrix.shape[0] // width)
    pixels = np.zeros((count, count))
    if matrix.nse:
        rows, columns = np.asarray(matrix.indices).T // width
        np.maximum.at(pixels, (rows, columns), as_drawable(matrix.data, "jump").filled(0))
    return pixels, count * width / jump.num_states


def _draw(
    ax: Axes, jump: JumpOperator, pixels: np.ndarray, cells: float, **colours: Any
) -> AxesImage:
    image = ax.imshow(pixels, extent=(0, cells, cells, 0), origin="upper", **colours)
    if jump.num_cells <= MAX_RULED_CELLS:
        for rule in (ax.hlines, ax.vlines):
            rule(np.arange(1, jump.num_cells), 0, jump.num_cells, color="0.7", linewidth=0.5)
    edges = whole_ticks(jump.num_cells + 1, 8)
    labels = _distinct_labels(np.asarray(jump.times)[edges])
    ax.set_xticks(edges, labels)
    ax.set_yticks(edges, labels)
    ax.set(xlim=(0, jump.num_cells), ylim=(jump.num_cells, 0))
    label_axes(ax, "time of the next jump", "time of arrival")
    return image


def _distinct_labels(times: np.ndarray) -> list[str]:
    digits = 3
    while len({f"{t:.{digits}g}" for t in times}) < len(set(times)):
        digits += 1
    return [f"{t:.{digits}g}" for t in times]
