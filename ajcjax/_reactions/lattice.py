"""The states met so far, and where each reaction leads from them.

States are only ever reached by reactions and events, so they obey every conservation law.
"""

import itertools
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Int

from .events import settle
from .kinetics import Counts
from .parameters import Parameters

States = Int[np.ndarray, " states"]

NOWHERE, _UNKNOWN = -1, -2
_THIN = 8  # a frontier of so few states is followed along rays, and not layer by layer


def too_large(limit: int) -> ValueError:
    return ValueError(
        f"The network needs more states than the limit of {limit:,}. Shorten the horizon, allow a "
        "larger `leak`, leave out species that only pile up, or raise `max_states`. With many "
        "molecules of several species, the master equation is out of reach."
    )


def width_of(counts: Counts) -> float:
    """About how many states it takes to cut the set in two."""
    return len(counts) / max(len(np.unique(column)) for column in counts.T)


class Lattice:
    """It numbers the states in the order in which they are met."""

    def __init__(self, parameters: Parameters, limit: int):
        self.parameters, self.limit, kinetics = parameters, limit, parameters.kinetics
        self.needs = np.stack([kinetics.vector(r.reactants) for r in kinetics.reactions])
        self.changes = np.stack([kinetics.change(r) for r in kinetics.reactions])
        self.counts = np.zeros((0, len(kinetics.species)), np.int64)
        self._successors = np.zeros((0, len(kinetics.reactions)), np.int32)
        self._numbers: dict[bytes, int] = {}

    def add(self, counts: Counts) -> States:
        """The numbers of these states. `counts` grows ahead of them, by doubling."""
        numbers, width = self._numbers, 8 * counts.shape[1]
        keys = np.ascontiguousarray(counts, np.int64).view(f"V{width}").ravel().tolist()
        states = np.array([numbers.setdefault(key, len(numbers)) for key in keys], np.int64)
        if len(numbers) > 2 * self.limit + 1000:  # some were only tried
            raise too_large(self.limit)
        if len(numbers) > len(self.counts):
            more = (0, 2 * len(numbers) - len(self.counts)), (0, 0)
            self.counts = np.pad(self.counts, more)
            self._successors = np.pad(self._successors, more, constant_values=_UNKNOWN)
        self.counts[states] = counts
        return states

    def successors(self, states: States) -> Int[np.ndarray, "states reactions"]:
        """`NOWHERE` where the reactants are lacking."""
        new = states[self._successors[states, 0] == _UNKNOWN]
        for start in range(0, len(new), 20_000):
            part = new[start : start + 20_000]
            counts = self.counts[part]
            rows, reactions = np.nonzero((counts[:, None] >= self.needs).all(axis=2))
            after = settle(self.parameters, counts[rows], counts[rows] + self.changes[reactions])
            targets = self.add(after)
            self._successors[part] = NOWHERE
            self._successors[part[rows], reactions] = targets
        return self._successors[states]

    def grow(
        self,
        states: States,
        frontier: States,
        wanted: float,
        reactions: Bool[np.ndarray, " reactions"] | slice = slice(None),
        admits: Callable[[Counts], np.ndarray] | None = None,
    ) -> States:
        """`states`, then `frontier`, then layers of successors until `wanted` states are new."""
        taken, layers = {NOWHERE, *states.tolist()}, [states]
        for depth in itertools.count():
            fresh = set(frontier.tolist()) - taken
            layer = np.array(sorted(fresh), np.int64)
            layer = layer if admits is None else layer[admits(self.counts[layer])]
            taken |= fresh
            layers.append(layer)
            wanted -= len(layer)
            if wanted <= 0 or not len(layer):
                break
            frontier = self.successors(layer)[:, reactions].ravel()
            if len(layer) <= _THIN < depth and admits is None:
                frontier = np.append(frontier, self._rays(layer, reactions, int(wanted)))
        return np.concatenate(layers)

    def _rays(self, states: States, reactions: np.ndarray | slice, wanted: int) -> States:
        changes = self.changes[reactions]
        steps = np.arange(1, 1 + wanted // (len(states) * len(changes)))
        counts = self.counts[states][:, None, None] + changes[:, None] * steps[:, None]
        counts = counts[(counts >= 0).all(axis=-1)]
        return self.add(counts[:0] if self.parameters.kinetics.count_events else counts)
