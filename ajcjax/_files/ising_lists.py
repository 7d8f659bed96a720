"""Ising and QUBO models as text: dimod's COO, qbsolv's `.qubo`, and Biq Mac's files."""

import re
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._landscapes.biases import VARTYPES, Term, require_few_spins
from .numbers import LARGEST_WHOLE, parse_count, require_count, require_whole
from .source import Lines, Source, option, quote
from .table import read_words

_VARTYPE = re.compile(r"\s*#.*?vartype\s*[:=]\s*(\w*)", re.IGNORECASE)
COUNTS = re.compile(r"\d{1,18}\s+\d{1,18}")


class IsingTerms(NamedTuple):
    """A model as its file gives it."""

    format: str
    variables: Sequence[Hashable]
    terms: Sequence[Term]
    vartype: str
    offset: float = 0.0


class _BiasRows(NamedTuple):
    ends: Int[np.ndarray, "2 rows"]
    biases: Float[np.ndarray, " rows"]
    lines: Int[np.ndarray, " rows"]

    @property
    def is_field(self) -> np.ndarray:
        return self.ends[0] == self.ends[1]

    @property
    def variables(self) -> list[int]:
        return np.unique(self.ends).tolist()

    def terms(self, factors: np.ndarray | float = 1.0) -> list[Term]:
        first, second = self.ends.tolist()
        return list(zip(first, second, (factors * self.biases).tolist(), strict=True))


def limit_spins(source: Source, count: int) -> None:
    try:
        require_few_spins(count)
    except ValueError as error:
        raise source.error(str(error)) from None


def read_list(source: Source, vartype: str | None) -> IsingTerms:
    if COUNTS.fullmatch(next(source.lines("#"))[0]):
        return _read_biq_mac(source, vartype)
    rows = _read_rows(source, source.lines("#"), 0, LARGEST_WHOLE)
    declared = _declared_vartype(source)
    if (vartype := declared or vartype) is None:
        raise source.error(
            "The file does not say whether its variables are spins (-1, +1) or bits (0, 1). Pass "
            f'{option("vartype", "SPIN")} or "BINARY", or put `# vartype=SPIN` on its first line.'
        )
    return IsingTerms("dimod's COO", rows.variables, rows.terms(), vartype)


def _declared_vartype(source: Source) -> str | None:
    declared = None
    for found, line in source.matches(_VARTYPE):
        allowed = VARTYPES if declared is None else (declared,)
        if (declared := found[1].upper()) not in allowed:
            cause = f"The vartype must be {' or '.join(allowed)}, not {quote(found[1])}."
            raise source.error(cause, line)
    return declared


def read_qbsolv(source: Source) -> IsingTerms:
    lines = source.lines(("#", "c", "C"))
    text, line = next(lines)
    if len(words := text.lower().split()) != 6 or words[:2] != ["p", "qubo"]:
        raise source.unexpected("`p qubo topology maxNodes nNodes nCouplers`", text, line)
    size, nodes, couplers = (parse_count(source, word, "states", line) for word in words[3:])
    limit_spins(source, nodes)
    rows = _read_rows(source, lines, 0, size - 1)
    _refuse_repeats(source, rows)
    require_count(source, "nodes", nodes, int(rows.is_field.sum()))
    require_count(source, "couplers", couplers, int((~rows.is_field).sum()))
    return IsingTerms("qbsolv's QUBO", rows.variables, rows.terms(), "BINARY")


def _read_biq_mac(source: Source, vartype: str | None) -> IsingTerms:
    """A graph to cut, or with the same layout a symmetric matrix Q for the least `x'Qx`."""
    lines = source.lines("#")
    size, count = map(int, next(lines)[0].split())
    limit_spins(source, size)
    rows, variables = _read_rows(source, lines, 1, size), range(1, size + 1)
    require_count(source, "rows", count, len(rows.lines))
    _refuse_repeats(source, rows)
    if vartype is None and 2 * rows.is_field.sum() > size:  # too many for a slip in a graph
        source.warn(
            "Most variables have an entry on the diagonal, so the file was read as Biq Mac's "
            "matrix Q, with the energy x'Qx for bits x. Pass "
            f"{option('vartype', 'BINARY')} to confirm that."
        )
        vartype = "BINARY"
    if vartype == "BINARY":
        return IsingTerms("Biq Mac's matrix", variables, rows.terms(2 - rows.is_field), vartype)
    if rows.is_field.any():
        raise source.error(
            "An edge joins a node to itself, which no graph for max-cut does. If this is Biq Mac's "
            f"matrix of a quadratic 0-1 problem, pass {option('vartype', 'BINARY')}.",
            rows.lines[np.argmax(rows.is_field)],
        )
    # An edge is cut if (1 - s_i s_j) / 2 is 1.
    name = "a graph for max-cut, with minus the cut as the energy"
    return IsingTerms(name, variables, rows.terms(0.5), "SPIN", -float(rows.biases.sum()) / 2)


def _read_rows(source: Source, lines: Lines, first: int, last: int) -> _BiasRows:
    table = read_words(source, lines, "i j bias")
    numbers, (*ends, biases) = table.lines, (table.numbers([k])[:, 0] for k in range(3))
    if not np.isfinite(biases).all():
        raise source.error("A bias must be finite.", numbers[np.argmin(np.isfinite(biases))])
    ends = [require_whole(source, x, numbers, "a variable", first, last) for x in ends]
    return _BiasRows(np.stack(ends), biases, numbers)


def _refuse_repeats(source: Source, rows: _BiasRows) -> None:
    """A pair that is listed both ways could be meant once or twice."""
    seen: dict[frozenset, int] = {}
    for pair, line in zip(rows.ends.T.tolist(), rows.lines, strict=True):
        if (earlier := seen.setdefault(frozenset(pair), line)) != line:
            cause = f"The pair {pair[0]} {pair[1]} is on line {earlier} too. List each pair once."
            raise source.error(cause, line)
