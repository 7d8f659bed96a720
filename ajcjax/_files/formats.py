"""The one place that tells a file's format: by its content, and failing that by its ending."""

import itertools
import re
from typing import Literal

from .source import Source

Content = Literal["model", "grid", "spins", "reactions"]

_HEAD_LINES = 200
_MAGIC = {b"\x93NUMPY": "npy", b"DIMODBQM": "dimod binary"}
_MAGIC |= dict.fromkeys((b"PK\x03\x04", b"MATLAB 5", b"MATLAB 7", b"\x89HDF"), "arrays")
_COLVARS = r'"?#[ ,;]*[1-9][ ,;"]*\n([^#\n]*\n)*"?#[ ,;]*([-+−\d.,eE]+[ ,;]+){3}[01][ ,;"]*$'
# What each format holds, how one of its first lines begins, and its endings. The first match wins.
_FORMATS: dict[str, tuple[Content, str | None, tuple[str, ...]]] = {
    "arrays": ("model", None, (".npy", ".npz", ".mat")),
    "sbml": ("reactions", r"(<\?xml[^>]*> ?|<!--.*--> ?)*<(\w+:)?sbml\b", (".xml", ".sbml")),
    "antimony": ("reactions", None, (".ant",)),
    "matrix market": ("model", r"%+matrixmarket", (".mtx",)),
    "drn": ("model", r"@type:|@nr_states", (".drn",)),
    "transitions": ("model", r"# ?transitions ?\(\w+\)\n\d+( \d+)+$", (".tra", ".pexp")),
    "labels": ("model", None, (".lab", ".sta")),
    "xpm": ("grid", r"/\* ?XPM ?\*/", ()),
    "plumed": ("grid", r'[ "]*#![ ,;]*(FIELDS|SET)\b', ()),
    "colvars": ("grid", _COLVARS, ()),
    "xvg": ("grid", r"@ ?(title|[xy]axis label|s\d+ legend|type) ", ()),
    "dimod binary": ("spins", None, ()),
    "dimod json": ("spins", r"\A((#|//).*\n)*\{", ()),
    "qbsolv": ("spins", r"p qubo\b|\A(c\b.*\n){99}", ()),
    "coo": ("spins", r"#.*vartype ?[:=]", ()),
    "biases": ("spins", None, (".coo", ".qubo", ".mc", ".rudy")),
}
_READERS = {
    "model": "a model of rates. Use read_model, or `ajcjax solve`",
    "grid": "a landscape. Use read_landscape, or `ajcjax anneal`",
    "spins": "an Ising or QUBO model. Use read_ising, or `ajcjax anneal`",
    "reactions": "a reaction network. Use read_reactions, or `ajcjax solve`",
}


def find_format(source: Source, *wanted: Content) -> tuple[str, Content | None]:
    """The format's name and what it holds. A plain "table" or "npy" may hold anything."""
    name = _marked_format(source)
    if name in _FORMATS and (content := _FORMATS[name][0]) not in wanted:
        raise source.error(f"This is {_READERS[content]}.")
    for other, (content, _, endings) in _FORMATS.items():
        if name == other or (name is None and content in wanted and source.suffix in endings):
            return other, content
    return name or "table", None


def binary_format(source: Source) -> str | None:
    return next((name for magic, name in _MAGIC.items() if source.data.startswith(magic)), None)


def _marked_format(source: Source) -> str | None:
    if name := binary_format(source):
        return name
    if source.suffix in _FORMATS["arrays"][2] and b"\0" in source.data[:_HEAD_LINES]:
        return None  # MATLAB v4 has no mark, and is no text
    lines = itertools.islice(source.lines(), _HEAD_LINES)
    head = "\n".join(" ".join(text[:200].split()) for text, _ in lines)
    marks = ((name, mark) for name, (_, mark, _) in _FORMATS.items() if mark)
    return next((name for name, mark in marks if re.search(f"(?im)^(?:{mark})", head)), None)
