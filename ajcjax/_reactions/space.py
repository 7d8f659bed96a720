"""The states and edges of a truncated network."""

import dataclasses
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
from jaxtyping import Bool, Int

from .._graph import Graph
from .._support.inputs import as_real
from .._support.tracing import is_traced
from .events import initial_counts, reset, resets
from .kinetics import Counts, Kinetics, as_counts, unknown_name
from .lattice import NOWHERE, Lattice, States, too_large
from .parameters import Parameters


@dataclasses.dataclass(frozen=True, eq=False)
class Space:
    """The states just outside the set are kept, and absorb. One common sink would be a hub, which
    makes products slow.

    Attributes:
        successors: `NOWHERE` for the states outside, and where the reactants are lacking.
        resets: For each timed event that sets counts, where it takes each state.
        first, busiest: The initial state, and the one with the most visits.
    """

    counts: Counts
    outside: Bool[np.ndarray, " states"]
    successors: Int[np.ndarray, "states reactions"]
    resets: Mapping[str, States]
    first: int
    busiest: int

    @cached_property
    def graph(self) -> Graph:
        """The edges of the first reaction, then those of the second, and so on."""
        reactions, sources = np.nonzero(self.successors.T != NOWHERE)
        return Graph(sources, self.successors[sources, reactions], len(self.counts))

    @cached_property
    def closed_graph(self) -> Graph:
        """The same, with loops in place of the edges that lead outside.

        A corner of the set may have no other way out, and would gather all mass in the long run.
        Its edges lead to the busiest state.
        """
        sources, targets, size = self.graph.sources, self.graph.targets, len(self.counts)
        leaks = self.outside[targets]
        targets = np.where(leaks, sources, targets)
        links = scipy.sparse.coo_array((np.ones(len(sources)), (sources, targets)), (size, size))
        _, classes = scipy.sparse.csgraph.connected_components(links, connection="strong")
        is_left = classes[sources] != classes[targets]
        harmless = np.append(classes[sources[is_left]], classes[self.busiest])
        trapped = leaks & ~np.isin(classes[sources], harmless)
        return Graph(sources, np.where(trapped, self.busiest, targets), size)


def _order(counts: Counts) -> States:
    """The species with the most counts runs fastest, so that neighbours come in long runs. The
    next runs slowest, which keeps all neighbours close."""
    species = np.argsort([len(np.unique(column)) for column in counts.T], kind="stable")
    return np.lexsort(counts.T[np.roll(species, 1)])


def make_space(
    lattice: Lattice, parameters: Parameters, inside: States, busiest: int
) -> tuple[Space, States]:
    """Also the new number of each state of the lattice."""
    successors, first = lattice.successors(inside), lattice.add(initial_counts(parameters))
    moved = {
        event.name: lattice.add(reset(parameters, event, lattice.counts[inside]))
        for _, event in resets(parameters)
    }
    states = np.unique(np.concatenate([inside, successors[successors != NOWHERE], *moved.values()]))
    if len(states) > lattice.limit:
        raise too_large(lattice.limit)
    states = states[_order(lattice.counts[states])]
    number = np.full(len(lattice.counts) + 1, NOWHERE)  # the last is that of NOWHERE
    number[states] = np.arange(len(states))
    table = np.full((len(states), successors.shape[1]), NOWHERE, np.int32)
    table[number[inside]] = number[successors]
    maps = {name: np.arange(len(states)) for name in moved}
    for name, targets in moved.items():
        maps[name][number[inside]] = number[targets]
    counts, outside = lattice.counts[states], ~np.isin(states, inside)
    counts.flags.writeable = outside.flags.writeable = False
    return Space(counts, outside, table, maps, int(number[first[0]]), int(number[busiest])), number


def as_observed(kinetics: Kinetics, counts: Any, name: str) -> dict[str, np.ndarray]:
    """Vectors of one length, from a mapping or a data frame with a column for each species."""
    if not hasattr(counts, "items") or not (columns := dict(counts.items())):
        raise ValueError(f'`{name}` must map species to counts, as in {{"M": [3, 0, 12]}}.')
    for species, column in columns.items():
        if species not in kinetics.initial:
            raise unknown_name(species, "species that is counted", kinetics.initial)
        if is_traced(column) or as_real(column, name).ndim > 1 or np.size(column) == 0:
            raise ValueError(f"`{name}[{species!r}]` must be a concrete list of counts.")
        columns[species] = np.atleast_1d(as_counts(column, f"Each of `{name}[{species!r}]`"))
    if len(lengths := {len(column) for column in columns.values()} - {1}) > 1:
        raise ValueError(
            f"The columns of `{name}` have lengths {sorted(lengths)}. Make them equal."
        )
    return dict(zip(columns, np.broadcast_arrays(*columns.values()), strict=True))
