"""The `.tra` files of the model checkers PRISM and Storm."""

import re

import numpy as np

from .numbers import parse_count, parse_numbers, parse_states, require_count
from .rates import Rates
from .source import Lines, Source, quote

_TYPE_COMMENT = re.compile(r"\s*#\s*transitions\s*\((\w+)\)", re.IGNORECASE)
_OTHER_TYPES = {
    "dtmc": "a discrete-time model, with probabilities instead of rates",
    **dict.fromkeys(("mdp", "ctmdp", "pomdp", "imdp", "smg", "ma"), "a decision process"),
}


def require_ctmc(source: Source, kind: str, line: int) -> None:
    if kind.lower() != "ctmc":
        what = _OTHER_TYPES.get(kind.lower(), "not supported")
        raise source.error(
            f"The model type {quote(kind)} is {what}. Only continuous-time Markov chains (CTMC) "
            "can be read; export the model as one.",
            line,
        )


def read_transitions(source: Source) -> Rates:
    lines = source.lines(("#", "//"))
    lines = lines.after(_title_length(lines))
    head, line, body = lines.texts[0].split(), lines.numbers[0], lines.after(1)
    declared = False
    for number, text in enumerate(source.raw_lines[: line - 1], 1):
        if match := _TYPE_COMMENT.match(text):
            require_ctmc(source, match[1], number)
            declared = True
    if len(head) == 1 and head[0].isalpha():  # Storm
        require_ctmc(source, head[0], line)
        if not body.texts:
            raise source.error("The file is cut short: it has no transitions.", line)
        return _read_body(source, body, None, declared=True)
    if len(head) > 2 and all(word.isdigit() for word in head):
        raise source.error(
            "More than two numbers in the header mean a decision process (MDP), which has no "
            "rates until its choices are fixed. Export a continuous-time chain (CTMC).",
            line,
        )
    if len(head) != 2:
        raise source.error(
            "Expected the numbers of states and transitions (PRISM) or `ctmc` (Storm), not "
            f"{quote(lines.texts[0])}.",
            line,
        )
    size = parse_count(source, head[0], "states", line)
    count = parse_count(source, head[1], "transitions", line)
    if size == 0:
        raise source.error("The model has no states.", line)
    rates = _read_body(source, body, size, declared)
    require_count(source, "transitions", count, len(rates.values), lines.numbers[-1])
    return rates


def _title_length(lines: Lines) -> int:
    for k, text in enumerate(lines.texts[:20]):
        if text[0].isdigit() or text.lower() in ("ctmc", *_OTHER_TYPES):
            return k
    return 0


def _read_body(source: Source, body: Lines, size: int | None, declared: bool) -> Rates:
    sources, targets, values, lines = [], [], [], []
    for text, line in zip(*body, strict=True):
        state, *rest = text.split()
        has_action = len(rest) == 3 and rest[2][0] not in "+-.0123456789"
        is_list_form = (len(rest) == 2 or has_action) and ":" not in rest[0]
        for move in [(rest[1], rest[0])] if is_list_form else [word.split(":") for word in rest]:
            if len(move) not in (2, 3):
                raise source.error(
                    f"Expected `source target rate` or `source rate:target ...`, not {quote(text)}."
                    + " Is the file cut short?" * (line == body.numbers[-1]),
                    line,
                )
            sources.append(state)
            values.append(move[0])
            targets.append(move[1])
            lines.append(line)
        # The row form of PRISM lists a state without transitions on its own.
        if not rest and (size is None or not state.isdigit()):
            raise source.error(f"Expected `source target rate`, not {quote(text)}.", line)
    ends = [parse_states(source, cells, lines, size) for cells in (sources, targets)]
    return Rates(
        int(max(map(np.max, ends))) + 1 if size is None else size,
        ends[0],
        ends[1],
        parse_numbers(source, values, lines),
        np.array(lines, int),
        declared=declared,
        has_loops=True,
    )
