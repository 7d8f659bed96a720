"""Reading energies on a grid."""

import dataclasses
import os
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._inputs import as_real
from .._landscape import Landscape
from .arrays import is_npy, read_npy
from .grid import arrange_on_grid
from .plumed import is_plumed, read_plumed
from .source import Source, listing, option, quote
from .table import Table, column_name, parse_table

_ENERGY_WORD = re.compile(r"(?!der_).*(energ|potential|(?<![a-z])(free|fes|pmf)(?![a-z]))")
_ENERGY_LETTERS = {"e", "f", "g", "h", "u", "v"}


def read_landscape(
    path: str | os.PathLike,
    *,
    periodic: bool | Sequence[bool] | None = None,
    spacing: float | Sequence[float] | None = None,
    columns: Sequence[str | int] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Landscape:
    """Read a PLUMED grid, an n-d `.npy`, or a text table of coordinates and energy.

    The energy is as in the file, not shifted, and axis 0 is the file's first coordinate. The file
    may be gzipped. A broken or ambiguous one raises a `ValueError` with line and cause.

    Args:
        path: The file. Its format is told from its content.
        periodic: Whether the axes wrap round, for all or for each. Such an axis leaves out its
            upper end. By default a PLUMED header decides, and other axes do not wrap.
        spacing: The grid step of a `.npy`, for all axes or for each; by default 1.
        columns: The coordinates of a plain table and then its energy, by name or by position
            from 0. By default the energy is the column with a name like "energy", or the last.
        encoding: The text's encoding, if it is neither Unicode nor Windows-1252.
        decimal: "." or ",", where a number such as 1,234 could be read both ways.
    """
    source = Source(path, encoding, decimal)
    is_array = is_npy(source.data)
    if spacing is not None and not is_array:
        raise source.error("`spacing` is for .npy files; this one has its own coordinates.")
    if columns is not None and (is_array or is_plumed(source)):
        raise source.error("`columns` is for plain text tables only. Leave it out.")
    if is_array:
        landscape = _from_array(source, 1.0 if spacing is None else spacing)
    else:
        landscape = read_plumed(source) if is_plumed(source) else _from_table(source, columns)
    if not np.isfinite(landscape.energy).any():
        raise source.error("No energy is finite, so no place can be entered.")
    source.warn_if_names_are_guessed(landscape.names)
    if periodic is None:
        return landscape
    wraps = _for_each_axis(source, periodic, "periodic", landscape.energy.ndim)
    if not np.isin(wraps, (0, 1)).all():
        raise source.error("`periodic` must be True or False, for all axes or for each.")
    return dataclasses.replace(landscape, periodic=tuple(map(bool, wraps)))


def _for_each_axis(source: Source, value: Any, name: str, count: int) -> np.ndarray:
    values = as_real(value, name)
    if values.shape not in ((), (1,), (count,)):
        raise source.error(f"`{name}` needs one entry, or one for each of the {count} axes.")
    return np.broadcast_to(values, count)


def _default_names(count: int) -> tuple[str, ...]:
    return tuple("xyz"[:count]) if count <= 3 else tuple(f"x{k}" for k in range(count))


def _from_array(source: Source, spacing: Any) -> Landscape:
    energy = read_npy(source, source.data)
    if energy.ndim == 0 or energy.size == 0:
        raise source.error(f"The array has shape {energy.shape}; a landscape needs a grid.")
    source.limit("states", energy.size)
    energy = np.array(energy, float, order="C")
    if not (energy > -np.inf).all():
        index = tuple(map(int, np.argwhere(~(energy > -np.inf))[0]))
        raise source.error(
            f"The energy at {index} is {energy[index]}. Use inf where a place cannot be entered."
        )
    steps = _for_each_axis(source, spacing, "spacing", energy.ndim)
    if not ((steps > 0) & (steps < np.inf)).all():
        raise source.error("`spacing` must be positive and finite.")
    axes = tuple(np.arange(n) * float(step) for n, step in zip(energy.shape, steps, strict=True))
    return Landscape(energy, axes, (False,) * energy.ndim, _default_names(energy.ndim))


def _from_table(source: Source, columns: Sequence[str | int] | None) -> Landscape:
    table = parse_table(source)
    if isinstance(columns, str):
        columns = columns.split(",")
    chosen = _guess_columns(table) if columns is None else [_find(table, c) for c in columns]
    if len(set(chosen)) < max(len(chosen), 2) or len(chosen) > 33:
        raise source.error(
            "A landscape needs a column for each coordinate and another for the energy. Name "
            f"them with {option('columns', 'x,y,energy')}; save a matrix of energies as .npy.",
            table.lines[0],
        )
    names = _default_names(len(chosen) - 1)
    if table.header is not None:
        names = tuple(table.header[k] for k in chosen[:-1])
    energy, axes = arrange_on_grid(source, table.numbers(chosen), table.lines, names)
    return Landscape(energy, axes, (False,) * len(axes), names)


def _find(table: Table, column: str | int) -> int:
    name = column_name(str(column).strip())
    if name in table.names:
        return table.names.index(name)
    if name.isdecimal() and int(name) < table.width:
        return int(name)
    raise table.source.error(
        f"There is no column {quote(str(column))}. Choose from "
        f"{listing(table.header or map(str, range(table.width)))}."
    )


def _guess_columns(table: Table) -> list[int]:
    """The coordinates, then the energy. Row indices, notes, errors and forces are left out."""
    if table.header is None:
        return list(range(table.width))
    named = [k for k, name in enumerate(table.names) if name]
    words = [k for k in named if _ENERGY_WORD.match(table.names[k])]
    letters = [k for k in named if table.names[k] in _ENERGY_LETTERS]
    if len(words) > 1:
        words = [k for k in words if not re.search("err|std|sigma", table.names[k])] or words
    if len(words) > 1:
        raise table.source.error(
            f"Each of {listing(table.header[k] for k in words)} could be the energy. Name the "
            f"coordinates and one energy with {option('columns', 'x,y,energy')}."
        )
    numeric = [k for k in named if table.is_numeric(k)]
    energy = (words or (letters if len(letters) == 1 else numeric or [0]))[-1]
    coordinates = [k for k in numeric if k < energy]
    for k in [k for k in numeric if k > energy][:32]:
        if len({tuple(row[c] for c in coordinates) for row in table.rows}) > len(table.rows) / 2:
            break
        coordinates.append(k)
    return [*coordinates, energy]
