"""Matrix Market files. SciPy reads them, once their sizes and lines have been checked."""

import dataclasses
import io
import re
from typing import Any

import numpy as np
import scipy.io

from .numbers import parse_count, parse_numbers, parse_states, require_count
from .rates import Rates, from_matrix, numbered_from_one
from .source import Lines, Source, quote

_BANNER = re.compile(
    r"%+matrixmarket\s+matrix\s+(coordinate|array)\s+(real|double|integer|pattern)\s+"
    r"(general|symmetric)\b"
)


def find_banner(source: Source) -> tuple[str, int] | None:
    for line, text in enumerate(source.raw_lines[:20], 1):
        if re.match(r"\s*%+matrixmarket", text, re.IGNORECASE):
            return text.strip().lower(), line
    return None


def read_matrix_market(source: Source) -> Rates:
    banner, line = find_banner(source) or ("", 1)
    match = _BANNER.match(banner)
    if match is None or match.group(1, 2) == ("array", "pattern"):
        raise source.error(
            "Expected `%%MatrixMarket matrix coordinate real general`, or array, integer, pattern "
            "or symmetric in their places. Complex and skew matrices hold no rates.",
            line,
        )
    storage, field, symmetry = match.groups()
    lines = source.lines("%")
    lines = lines.after(min(int(np.searchsorted(lines.numbers, line)), len(lines.texts) - 1))
    size, body = _size(source, lines, storage, symmetry), lines.after(1)
    width = 1 if storage == "array" else 2 if field == "pattern" else 3
    columns = _columns(source, body, width)
    if field == "pattern":
        source.warn("A pattern file holds no values, so every transition gets the rate 1.")
        values = np.ones(len(body.texts))
    else:
        values = parse_numbers(source, columns[-1], body.numbers)
    states = [parse_states(source, cells, body.numbers) for cells in columns[: 2 * (width > 1)]]
    _check_positions(source, body, states, size, symmetry)
    rates = from_matrix(source, _place(storage, symmetry, size, states, len(values)))
    entry = rates.values.astype(int) - 1
    return dataclasses.replace(
        rates,
        values=values[entry],
        lines=np.array(body.numbers, int)[entry],
        names=numbered_from_one(size),
        has_loops=field == "pattern",
    ).select(np.flatnonzero(values[entry] != 0))


def _size(source: Source, lines: Lines, storage: str, symmetry: str) -> int:
    words, line = lines.texts[0].split(), lines.numbers[0]
    if len(words) != (2 if storage == "array" else 3):
        raise source.error(f"Expected the matrix's size, not {quote(lines.texts[0])}.", line)
    size, columns = (parse_count(source, word, "states", line) for word in words[:2])
    if size != columns or size == 0:
        raise source.error(f"The matrix is {size} x {columns}, but a rate matrix is square.", line)
    if storage == "array":
        count = size * (size + 1) // 2 if symmetry == "symmetric" else size**2
        source.limit("transitions", count, line)
    else:
        count = parse_count(source, words[2], "transitions", line)
    require_count(source, "entries", count, len(lines.texts) - 1, lines.numbers[-1])
    return size


def _columns(source: Source, body: Lines, width: int) -> list[list[str]]:
    for text, line in zip(*body, strict=True):
        if len(text.split()) != width:
            raise source.error(f"Expected {width} numbers, not {quote(text)}.", line)
    words = " ".join(body.texts).split()
    return [words[k::width] for k in range(width)]


def _check_positions(
    source: Source, body: Lines, states: list[np.ndarray], size: int, symmetry: str
) -> None:
    for indices in states:
        if (outside := (indices < 1) | (indices > size)).any():
            k = int(np.argmax(outside))
            raise source.error(f"{indices[k]} is no index from 1 to {size}.", body.numbers[k])
    if states and symmetry == "symmetric":
        above = states[0] < states[1]
        if above.any() and (states[0] > states[1]).any():
            raise source.error(
                "Symmetric storage lists one triangle, but this file has entries in both. Remove "
                "those above the diagonal, or write `general` in the first line.",
                body.numbers[int(np.argmax(above))],
            )


def _place(storage: str, symmetry: str, size: int, states: list[np.ndarray], count: int) -> Any:
    """The matrix of each entry's number, from 1, so that values keep their lines."""
    head = f"%%MatrixMarket matrix {storage} integer {symmetry}\n{size} {size}"
    entries = zip(*(indices.tolist() for indices in states), range(1, count + 1), strict=True)
    row = "%d %d %d\n" if states else "%d\n"
    text = f"{head} {count if states else ''}\n{''.join(row % entry for entry in entries)}"
    return scipy.io.mmread(io.BytesIO(text.encode()), spmatrix=False)
