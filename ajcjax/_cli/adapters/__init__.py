"""What `anneal` needs from each kind of landscape. Only `load_adapter` tells them apart."""

from typing import Any

from ..._files.ising import read_spins
from ..._files.ising_tables import holds_spins
from ..._files.pathsample import is_database
from ..._files.source import Source
from ..._landscapes.biases import MAX_EXACT_SPINS
from ..._support.atomic import user_path
from .base import InitialState, LandscapeAdapter
from .grid import GridAdapter
from .network import NetworkAdapter
from .sampled_spins import SampledSpinsAdapter
from .spins import SpinsAdapter

__all__ = ["OPTIONS", "InitialState", "LandscapeAdapter", "SampledSpinsAdapter", "load_adapter"]

_KINDS = GridAdapter, NetworkAdapter, SpinsAdapter
OPTIONS = ("encoding", "decimal", *dict.fromkeys(name for kind in _KINDS for name in kind.options))


def load_adapter(path: str | None, start: str | None = None, **options: Any) -> LandscapeAdapter:
    """`options` are among `OPTIONS`, and None where not given. `start` may choose a component."""
    options = {name: value for name, value in options.items() if value is not None}
    kind = _kind(path, options)
    for name in options:
        owner = next((other for other in _KINDS if name in other.options), kind)
        if name not in kind.options and owner is not kind:
            raise ValueError(
                f"--{name} is for {owner.noun}, but the landscape is {kind.noun}. Leave it out."
            )
    if path is None:
        return GridAdapter(path, **options)
    if kind is NetworkAdapter:
        return NetworkAdapter(path, start, **options)
    return _load_spins(path, **options) if kind is SpinsAdapter else GridAdapter(path, **options)


def _load_spins(
    path: str,
    rule: str = "glauber",
    vartype: str | None = None,
    layout: str | None = None,
    **reading: Any,
) -> SpinsAdapter:
    spins, terms = read_spins(Source(path, **reading), rule, vartype, layout)
    kind = SampledSpinsAdapter if len(spins.variables) > MAX_EXACT_SPINS else SpinsAdapter
    return kind(path, spins, terms)


def _kind(
    path: str | None, options: dict[str, Any]
) -> type[GridAdapter | NetworkAdapter | SpinsAdapter]:
    if path is None:
        return GridAdapter
    file = user_path(path)
    if is_database(file):
        return NetworkAdapter
    if "vartype" in options or options.get("layout") == "edges":
        return SpinsAdapter
    file.stat()  # a missing file is the first thing to report
    if not file.is_file():  # a pipe can be read only once
        return GridAdapter
    source = Source(path, options.get("encoding"), options.get("decimal"))
    may_be_matrix = options.keys().isdisjoint(GridAdapter.options)
    return SpinsAdapter if holds_spins(source, may_be_matrix) else GridAdapter
