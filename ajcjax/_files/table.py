"""Text tables: finding the separator, the header and the data among titles and comments."""

import collections
import csv
import dataclasses
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .numbers import is_number, parse_numbers
from .source import Source, quote

Row = tuple[str, ...]

_SEPARATORS = ("\t", ";", ",", " ")  # in order of preference
_SAMPLE = 30
# A cell that the wrong separator has cut: several numbers, or another separator left inside.
_MISCUT = re.compile(r"[-+.,\deE ]*[, ][-+.,\deE ]*|.*[;\t].*|.*,|,.*")
_UNIT = re.compile(r"(\(.*\)|\[.*\]|-|)")
# Between spaces, a title can have as many words as the table has columns.
_TITLE_WORDS = {"of", "for", "the", "landscape", "surface", "profile", "table", "matrix", "data"}


@dataclasses.dataclass(frozen=True)
class Table:
    """Trimmed cells, in rows of equal width."""

    source: Source
    separator: str
    header: Row | None
    rows: list[Row]
    lines: list[int]

    @property
    def width(self) -> int:
        return len(self.rows[0])

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(map(column_name, self.header or ()))

    def column(self, index: int) -> list[str]:
        return [row[index] for row in self.rows]

    def numbers(self, columns: Sequence[int]) -> Float[np.ndarray, "rows columns"]:
        cells = [row[column] for row in self.rows for column in columns]
        values = parse_numbers(self.source, cells, self.lines, semicolons=self.separator == ";")
        return values.reshape(len(self.rows), len(columns))

    def is_numeric(self, column: int) -> bool:
        return _mostly_numbers(row[column] for row in self.rows[:_SAMPLE])


class NumericTable(NamedTuple):
    names: tuple[str, ...]  # lower case and without units; empty if there is no header
    values: Float[np.ndarray, "rows columns"]
    lines: Int[np.ndarray, " rows"]


def read_table(
    path: str | os.PathLike, *, encoding: str | None = None, decimal: str | None = None
) -> NumericTable:
    """A table of numbers, which may be NaN or infinite.

    Under a header, columns of text and a column without a name (a row index) are left out.
    """
    table = parse_table(Source(path, encoding, decimal))
    columns, names = list(range(table.width)), table.names
    if names:
        columns = [k for k in columns if names[k] and any(map(is_number, table.column(k)))]
        names = tuple(names[k] for k in columns)
    return NumericTable(names, table.numbers(columns), np.array(table.lines))


def column_name(cell: str) -> str:
    """A header cell in lower case and without its unit: "Rate (1/s)" is "rate"."""
    return (re.split(r"[(\[]", cell, maxsplit=1)[0].strip() or cell).lower()


def parse_table(source: Source, is_header: Callable[[Row], bool] = lambda row: False) -> Table:
    """Split a text file into cells. `is_header` knows the caller's own headers for certain."""
    texts = [_without_comment(line) if "#" in line else line for line in source.raw_lines]
    sample = _last_lines(texts)
    separator = max(_SEPARATORS, key=lambda separator: _fitness(sample, separator))
    rows, lines = [], []
    for row, line in _split_rows(source, texts, separator):
        if any(row):
            rows.append(row)
            lines.append(line)
    numeric = [row for row in rows[-_SAMPLE:] if any(map(is_number, row))]
    if not numeric:
        raise source.error("The file has no rows of numbers.", lines[-1] if lines else None)
    # On a tie the later width wins, as titles come first.
    width = collections.Counter(_width(row) for row in numeric[::-1]).most_common(1)[0][0]
    header, start = _find_header(rows, width, separator, is_header)
    if start == len(rows):
        raise source.error("The table has a header but no rows.", lines[-1])
    header = header or _commented_header(source, lines[start], width, separator)
    if header is not None:
        width = max(width, _width(header))
        header = _fit(header, width)
    rows, lines = rows[start:], lines[start:]
    return Table(source, separator, header, _make_even(source, rows, lines, width), lines)


def split_line(line: str, separator: str) -> Row:
    if separator == " " and '"' not in line:
        return tuple(line.split())
    try:
        return tuple(cell.strip() for cell in next(_reader([line], separator), ()))
    except csv.Error:
        return (line,)


def _reader(texts: Iterable[str], separator: str) -> Any:
    if separator == " ":
        texts = (text.replace("\t", " ").strip() for text in texts)
    return csv.reader((text + "\n" for text in texts), delimiter=separator, skipinitialspace=True)


def _split_rows(source: Source, texts: list[str], separator: str) -> Iterator[tuple[Row, int]]:
    if separator == " " and not any('"' in text for text in texts):
        yield from ((tuple(text.split()), line) for line, text in enumerate(texts, 1))
        return
    reader, line = _reader([*texts, ""], separator), 1
    try:
        for row in reader:
            if line <= len(texts) < reader.line_num:
                raise source.error("A quotation mark opens here and never closes.", line)
            yield tuple(map(str.strip, row)), line
            line = reader.line_num + 1
    except csv.Error as error:
        raise source.error(f"This is not a table ({error}). Is a quote left open?", line) from None


def is_comment(line: str) -> bool:
    """Spreadsheets write failed formulas as `#N/A` or `#REF!`, which must not pass unseen."""
    return bool(re.match(r'\s*(#(?!N/A|[A-Z/0]+[!?])|"#[ !][^"]*"[\s,;]*$)', line))


def _without_comment(line: str) -> str:
    if is_comment(line):
        return ""
    head, _, tail = line.partition(" # ")
    return line if '"' in head or re.search(r"[,;\t] *[-+.\d]", tail) else head


def _last_lines(texts: list[str]) -> list[str]:
    """The end of a file shows its data, however long the title."""
    sample = []
    for text in reversed(texts):
        if text.strip(' \t,;"'):
            sample.append(text)
        if len(sample) == _SAMPLE:
            break
    return sample[::-1]


def _fitness(sample: list[str], separator: str) -> tuple[bool, int, int]:
    rows = [split_line(line, separator)[:200] for line in sample]
    splits = [len(row) > 1 and any(map(is_number, row)) for row in rows[-3:]]
    clean = [
        split and not any(_MISCUT.fullmatch(cell[:80]) and not is_number(cell) for cell in row)
        for split, row in zip(splits, rows[-3:], strict=True)
    ]
    widths = collections.Counter(len(row) for row in rows if len(row) > 1)
    return any(splits[-2:]), sum(clean), max(widths.values(), default=0)


def _width(row: Row) -> int:
    """Without the empty cells at the end."""
    return next((k for k in range(len(row), 0, -1) if row[k - 1]), 0)


def _fit(row: Row, width: int) -> Row:
    return row[:width] + ("",) * (width - len(row))


def _mostly_numbers(cells: Iterable[str]) -> bool:
    verdicts = [is_number(cell) for cell in cells]
    return 2 * sum(verdicts) > len(verdicts)


def _find_header(
    rows: list[Row], width: int, separator: str, is_header: Callable[[Row], bool]
) -> tuple[Row | None, int]:
    """The header and the index of the first row of data.

    A broken first row must not pass for a title, so whatever resembles the data counts as data.
    """
    sample = [row for row in rows[-_SAMPLE:] if _width(row) == width and any(map(is_number, row))]
    numeric = [k for k in range(width) if _mostly_numbers(row[k] for row in sample)]
    first = next(
        (
            index
            for index, row in enumerate(rows)
            if _width(row) >= width and all(is_number(row[k]) for k in numeric)
        ),
        len(rows) - 1,
    )
    names = {cell for row in rows[first:] for cell in row[:2]} - {""} if first else set()
    above = [(k, row) for k, row in enumerate(rows[:first]) if not all(map(_UNIT.fullmatch, row))]
    for index, row in reversed(above):
        if is_header(row):
            return row, next((k for k, _ in above if k > index), first)
    start = first
    for index, row in reversed(above):
        if len(rows) - start == width - 1 and _is_matrix_header(row, rows[start:], width):
            return ("", *row)[-width:] if len(row) < width else row, start
        cells = row[: _width(row)]
        has_number = any(map(is_number, cells))
        if (
            (has_number and len(cells) == width and (separator != " " or width < 4))
            or _mostly_numbers(cells)
            or (len(cells) > 1 and cells[0] in names)
        ):
            start = index
        else:
            return row if _could_be_header(row, width, separator) else None, start
    return None, start


def _is_matrix_header(row: Row, below: list[Row], width: int) -> bool:
    """Whether a row lists the states that begin the rows below, with or without a corner."""
    if _width(row) not in (width - 1, width):
        return False
    return set(row[: _width(row)][1 - width :]) == {other[0] for other in below}


def _could_be_header(row: Row, width: int, separator: str) -> bool:
    if separator == " ":
        return len(row) == width and not _TITLE_WORDS & {cell.lower() for cell in row}
    return _width(row) >= width and sum(map(bool, row)) >= min(2, width)


def _commented_header(source: Source, first_line: int, width: int, separator: str) -> Row | None:
    """A header in the comment just above the data, as `numpy.savetxt` writes it."""
    above = (line.strip() for line in reversed(source.raw_lines[: first_line - 1]))
    line = next(filter(None, above), "")
    if not line.startswith("#"):
        return None
    for between in separator, ",", " ":
        row = split_line(line.lstrip("# \t"), between)
        if len(row) == width and _could_be_header(row, width, between):
            return None if any(map(is_number, row)) else row
    return None


def _make_even(source: Source, rows: list[Row], lines: list[int], width: int) -> list[Row]:
    for k, row in enumerate(rows):
        if len(row) == width:
            continue
        if len(row) < width or any(row[width:]):
            cut = k == len(rows) - 1 and len(row) < width
            raise source.error(
                f"The row {quote(' '.join(row))} has {_width(row)} cells, but the table has "
                f"{width} columns. {'Is the file cut short?' if cut else 'Correct or remove it.'}",
                lines[k],
            )
        rows[k] = row[:width]
    return rows
