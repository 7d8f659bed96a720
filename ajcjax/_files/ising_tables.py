"""Plain tables that hold spins: telling them from grids, and reading the matrix of a QUBO."""

import contextlib
import dataclasses
import itertools
import re

import numpy as np

from .._landscapes.biases import MAX_EXACT_SPINS
from .formats import find_format
from .ising_lists import COUNTS, IsingTerms, read_list
from .layout import lists_pairs
from .source import Source, option
from .table import TextTable, parse_table

_ROW = re.compile(r"(\d{1,15})\s+(\d{1,15})\s+\S+")
_SAMPLE = 1000  # rows
_SEPARATORS = re.compile(r"[\s,;]+")
_MOST_OTHER_LINES = 44  # of titles and headers round a table


def holds_spins(source: Source, may_be_matrix: bool = True) -> bool:
    """Whether a file that could hold a grid or spins holds spins."""
    name, content = find_format(source, "grid", "spins")
    if name != "table" or _looks_like_biases(source):
        return name == "table" or content == "spins"
    square = _square_table(source) if may_be_matrix else None
    if square is None or any(square.names[:1]):
        return False
    matrix = square.numbers(range(square.width))
    if _is_triangular(matrix):
        return True
    if len(matrix) <= MAX_EXACT_SPINS or (matrix == matrix.T).all():
        source.warn(
            "The square table is taken for a grid, not for the matrix of a QUBO. Pass "
            f"{option('vartype', 'BINARY')} for a QUBO, or {option('layout', 'matrix')} for a grid."
        )
    return False


def read_matrix_or_list(source: Source, vartype: str | None, layout: str | None) -> IsingTerms:
    """A text that does not name its format."""
    square = None if layout == "edges" else _square_table(source)
    if square is None and layout == "matrix":
        raise source.error("This is no square table of numbers.")
    if square is None or (layout is None and _is_list(square)):
        return read_list(source, vartype)
    if vartype == "SPIN":
        raise source.error(
            "A square table is read as a QUBO, whose variables are BINARY. For spins, pass the "
            "fields and couplings to ajcjax.ising, or list them as `i j bias`."
        )
    if vartype is None:
        source.warn(
            "The square table was read as a QUBO, with the energy x'Qx for bits x. Pass "
            f"{option('vartype', 'BINARY')} to confirm that."
        )
    matrix = square.numbers(range(square.width))
    rows, columns = np.nonzero(matrix)
    terms = list(zip(rows.tolist(), columns.tolist(), matrix[rows, columns].tolist(), strict=True))
    return IsingTerms("the matrix of a QUBO", range(square.width), terms, "BINARY")


def _is_list(square: TextTable) -> bool:
    if not lists_pairs(square, lambda q: _is_triangular(q) or (q == q.T).all(), "`i j bias`"):
        return False
    square.source.warn(
        "The three rows were read as `i j bias`, not as the matrix of a QUBO. Pass "
        f'{option("layout", "edges")} or "matrix" to settle it.'
    )
    return True


def _looks_like_biases(source: Source) -> bool:
    """Whether a plain table holds a graph or rows `i j bias`, and not the points of a grid."""
    texts = [text for text, _ in itertools.islice(source.lines("#"), _SAMPLE)]
    if COUNTS.fullmatch(texts[0]):
        return len(texts) > 1 and all(map(_ROW.fullmatch, texts[1 : max(len(texts) - 1, 2)]))
    if not all(map(_ROW.fullmatch, texts)):
        return False
    first, second = np.array([text.split()[:2] for text in texts], np.int64).T
    fills_a_grid = (len(set(first)) - (len(texts) == _SAMPLE)) * len(set(second)) <= len(texts)
    return bool((first <= second).all() and np.isin(second, first).any() and not fills_a_grid)


def _square_table(source: Source) -> TextTable | None:
    """The file's numbers, if they form a square. A long narrow table is not parsed."""
    width = 0
    for count, (text, _) in enumerate(source.lines("#")):
        if count < _MOST_OTHER_LINES:
            width = max(width, len(_SEPARATORS.split(text)))
        elif count >= width + _MOST_OTHER_LINES:
            return None
    with contextlib.suppress(ValueError):
        table = parse_table(source)
        if table.header is not None and not table.header[0]:  # an index of rows
            table = dataclasses.replace(table, cells=table.cells[:, 1:])
        return table if len(table) == table.width > 1 and table.is_numeric(0) else None
    return None


def _is_triangular(matrix: np.ndarray) -> bool:
    return not (np.tril(matrix, -1).any() and np.triu(matrix, 1).any())
