"""Rates in a text table: telling a dense matrix from an edge list, and reading the former."""

import contextlib
import dataclasses

import numpy as np

from .edge_list import is_edge_header, read_edge_list
from .numbers import is_number
from .rates import Rates, from_matrix
from .source import Source, option, quote
from .table import Table, parse_table


def read_rate_table(
    source: Source, layout: str | None, numbering: str | None, unlisted: str | None
) -> Rates:
    table = parse_table(source, is_edge_header if layout != "matrix" else lambda row: False)
    square = _as_square(_without_notes(table))
    layout = layout or _guess_layout(table, square)
    if layout == "edges":
        return read_edge_list(table, numbering, unlisted)
    if square is None:
        raise source.error(
            f"The table has {len(table.rows)} rows and {table.width} columns, but a rate matrix "
            "is square. Is the file cut short?",
            table.lines[-1],
        )
    return _read_dense(square)


def _without_notes(table: Table) -> Table:
    """The columns of numbers, after the column that names the rows if there is one."""
    if table.header is None or table.is_numeric(table.width - 1) or len(table.rows) > table.width:
        return table
    texts = [k for k in range(table.width) if not any(is_number(row[k]) for row in table.rows)]
    names = [k for k in texts if k == 0 or set(table.column(k)) <= set(table.header)]
    kept = names[:1] + sorted(set(range(table.width)) - set(texts))
    header, *rows = (tuple(row[k] for k in kept) for row in (table.header, *table.rows))
    return dataclasses.replace(table, header=header, rows=rows)


def _as_square(table: Table) -> Table | None:
    """The table with as many rows as it has states, if its shape allows that."""
    count, width, first = len(table.rows), table.width, table.rows[0]
    numbers = [tuple(map(str, range(start, start + width))) for start in (0, 1)]
    if table.header is None and count == width + 1 and first in numbers:
        return dataclasses.replace(table, header=first, rows=table.rows[1:], lines=table.lines[1:])
    if count == width - 1:
        row_names = table.column(0)
        if not any(map(is_number, row_names)) or (
            table.header is not None
            and (not table.header[0] or set(table.header[1:]) == set(row_names))
        ):
            return table
    return table if count == width else None


def _guess_layout(table: Table, square: Table | None) -> str:
    if table.header is not None and is_edge_header(table.header):
        # The states of a matrix may be called i, j and k.
        states_label_rows = set(table.column(0)) == set(table.header[1:])
        if square is None or not (states_label_rows or table.names == ("i", "j", "k")):
            return "edges"
    elif square is None:
        return "edges"
    elif table.header is not None:
        return "matrix"
    if table.width != 3 or not all(map(_could_be_edge, table.rows)):
        return "matrix" if _has_numbers_in_place(square) else "edges"
    if not _could_be_matrix(square):
        return "edges"
    raise table.source.error(
        "These three columns could be a matrix, or source, target and rate. Add that header, or "
        f'pass {option("layout", "matrix")} or "edges".',
        table.lines[0],
    )


def _could_be_edge(row: tuple[str, ...]) -> bool:
    def is_state(cell: str) -> bool:
        with contextlib.suppress(ValueError):
            return float(cell) >= 0 and float(cell).is_integer()
        return not is_number(cell)

    return is_state(row[0]) and is_state(row[1]) and not row[2].startswith("-")


def _has_numbers_in_place(square: Table) -> bool:
    return square.is_numeric(square.width - len(square.rows))


def _could_be_matrix(square: Table) -> bool:
    """Whether entries that are not negative make a rate matrix or a transition matrix."""
    try:
        matrix = _entries(square)
    except ValueError:
        return False
    return not matrix.diagonal().any() or any(np.allclose(matrix.sum(k), 1) for k in (0, 1))


def _entries(square: Table) -> np.ndarray:
    return square.numbers(range(square.width - len(square.rows), square.width))


def _read_dense(square: Table) -> Rates:
    size, source, matrix = len(square.rows), square.source, _entries(square)
    columns = None if square.header is None else square.header[-size:]
    names = tuple(square.column(0)) if square.width > size else columns
    if names is not None:
        seen = set()
        for name, line in zip(names, square.lines, strict=True):
            if not name or name in seen:
                raise source.error(f"This row's state, {quote(name)}, needs its own name.", line)
            seen.add(name)
        if columns is not None and set(columns) == seen:
            position = {name: k for k, name in enumerate(columns)}
            matrix = matrix[:, [position[name] for name in names]]
        elif columns is not None:
            names = _reconcile(square, names, columns)
    if names == tuple(map(str, range(size))):
        names = None
    rates = from_matrix(source, matrix)
    return dataclasses.replace(rates, lines=np.array(square.lines)[rates.sources], names=names)


def _reconcile(square: Table, rows: tuple[str, ...], columns: tuple[str, ...]) -> tuple[str, ...]:
    """The states' names, where rows and columns do not carry the same ones."""
    counts = [[str(k + start) for k in range(len(rows))] for start in (0, 1)]
    if list(rows) in counts and len(set(columns) - {""}) == len(rows):  # a row index
        return columns
    if [name.lstrip("VX") for name in columns] in counts:
        return rows
    for row, column, line in zip(rows, columns, square.lines, strict=True):
        if row.casefold() != column.casefold():
            raise square.source.error(
                f"This row is called {quote(row)}, but its column {quote(column)}. Give rows and "
                "columns the same names.",
                line,
            )
    return rows
