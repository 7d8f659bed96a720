"""PLUMED grids, such as the `fes.dat` of `sum_hills`."""

import math
import re

from .._landscape import Landscape
from .grid import Axis, arrange_on_grid
from .numbers import parse_count, parse_numbers
from .source import Source, quote
from .table import parse_table

_DIRECTIVE = re.compile(r'[\s"]*#![\s,;]*(FIELDS|SET)\b(.*)', re.IGNORECASE)
_MULTIPLE_OF_PI = re.compile(r"([-+]?)(?:(\d+(?:\.\d*)?)\*?)?pi(?:/([1-9]\d*))?")

Settings = dict[str, tuple[str, int]]  # name -> value and line


def is_plumed(source: Source) -> bool:
    return any(map(_DIRECTIVE.match, source.raw_lines[:100]))


def read_plumed(source: Source) -> Landscape:
    fields, line, settings = _header(source)
    names = _coordinate_names(fields, settings)
    if not 0 < len(names) < len(fields):
        raise source.error("`#! FIELDS` must name the coordinates and then the energy.", line)
    claims = [settings[key] for name in names if (key := f"nbins_{name.lower()}") in settings]
    bins = math.prod(parse_count(source, cell, "states", at) for cell, at in claims)
    source.limit("states", bins, claims[-1][1] if claims else None)
    table = parse_table(source)
    if table.width != len(fields):
        raise source.error(
            f"The rows have {table.width} columns, but `#! FIELDS` names {len(fields)}.",
            table.lines[0],
        )
    energy, axes = arrange_on_grid(source, table.numbers(range(len(names) + 1)), table.lines, names)
    periodic = tuple(_is_periodic(source, settings, name) for name in names)
    for name, axis, wraps in zip(names, axes, periodic, strict=True):
        _require_whole_axis(source, settings, name, axis, wraps, table.lines[-1])
    return Landscape(energy, axes, periodic, tuple(names))


def _header(source: Source) -> tuple[list[str], int | None, Settings]:
    fields, fields_line, settings = [], None, {}
    for line, text in enumerate(source.raw_lines, 1):
        if "#" in text and (match := _DIRECTIVE.match(text)):
            words = re.findall(r'(?:[^\s;,"]|(?<=[-\s;\d]\d),(?=\d))+', match[2])
            if match[1].upper() == "FIELDS":
                fields, fields_line = words, line
            elif len(words) > 1:
                settings[words[0].lower()] = words[1].lower(), line
    return fields, fields_line, settings


def _coordinate_names(fields: list[str], settings: Settings) -> list[str]:
    """Those with a lower bound, or else all before the last field that is no derivative."""
    plain = [field for field in fields if not field.lower().startswith("der_")]
    bounded = [field for field in fields if f"min_{field.lower()}" in settings]
    return bounded if bounded and bounded == fields[: len(bounded)] else plain[:-1]


def _is_periodic(source: Source, settings: Settings, name: str) -> bool:
    value, line = settings.get(f"periodic_{name.lower()}", ("false", None))
    if value not in ("true", "false"):
        raise source.error(f"periodic_{name} must be true or false, not {quote(value)}.", line)
    return value == "true"


def _bound(source: Source, cell: str, line: int) -> float:
    if match := _MULTIPLE_OF_PI.fullmatch(cell):
        return float(match[1] + (match[2] or "1")) * math.pi / float(match[3] or 1)
    return parse_numbers(source, [cell], [line], semicolons=True)[0]


def _require_whole_axis(
    source: Source, settings: Settings, name: str, axis: Axis, wraps: bool, last_line: int
) -> None:
    """A file cut between two blocks is still a grid; only the bounds show the loss."""
    keys = [f"{end}_{name.lower()}" for end in ("min", "max")]
    if not all(key in settings for key in keys):
        return
    low, high = (_bound(source, *settings[key]) for key in keys)
    step = axis[1] - axis[0] if len(axis) > 1 else (high - low) * wraps
    excess = (axis[-1] - axis[0] + step) - (high - low) if wraps else axis[-1] - high
    span = f"{name} runs from {axis[0]:g} to {axis[-1]:g}, the header from {low:g} to {high:g}"
    if min(excess, low - axis[0]) < -0.75 * step or (len(axis) == 1 and high > low):
        raise source.error(
            f"The file is cut short or has points missing: {span}. Export it again, or correct "
            f"min_{name} and max_{name}.",
            last_line,
        )
    if wraps and excess > 0.75 * step:
        raise source.error(
            f"A periodic axis must leave out its upper end, but {span}. Remove those rows.",
            last_line,
        )
