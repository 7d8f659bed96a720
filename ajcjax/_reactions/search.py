"""The search for the states that hold all but a given mass: a finite state projection.

A window of states follows the distribution from slab to slab. It grows where mass leaves it, until
little does. A set of states is entered with a chance of at most its expected number of visits, so
the states with the fewest visits can go.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Float

from .events import initial_counts, reset, resets
from .kinetics import Counts
from .lattice import NOWHERE, Lattice, States, too_large, width_of
from .parameters import Parameters
from .slabs import MOST_JUMPS, Mass, Slab, advance, make_slabs, slowed

# The search and the final choice each lose this share of the leak. The rest is a margin for the
# frozen rates.
_SHARE = 0.01
_LEAST_GROWTH = 64
# A window of so many states that keeps under half of the mass is a small part of the final set.
_HOPELESS = 100_000
_SETTLING_SLABS, _SETTLED, _SLOWEST_JUMPS = 16, 0.02, 100
_SETTLING_STEPS = 8  # on the way to a steady state, the timing does not matter


class Found(NamedTuple):
    states: States
    visits: Mass
    occupation: Mass  # the share of the horizon that is spent in each
    firings: Float[np.ndarray, " reactions"]


def _beyond(weights: np.ndarray, negligible: float) -> np.ndarray:
    """A mask without the smallest weights, which add up to `negligible`."""
    order, kept = np.argsort(weights), np.empty(len(weights), bool)
    kept[order] = np.cumsum(weights[order]) > negligible
    return kept


class _Search:
    def __init__(self, lattice: Lattice, parameters: Parameters, budget: float):
        self.lattice, self.parameters, self.budget = lattice, parameters, budget
        self.window, self.mass = lattice.add(initial_counts(parameters)), np.ones(1)
        self.totals = np.zeros((2, 0))  # visits and occupation, for each state of the lattice
        self.firings = np.zeros(len(lattice.changes))
        # Of the last slab: the least and greatest rate times its length, and the mass that moved.
        self.jumps, self.change = (np.inf, 0.0), 0.0
        self._record(self.mass, 0 * self.mass)

    def _record(self, visits: Mass, occupation: Mass) -> None:
        more = len(self.lattice.counts) - self.totals.shape[1]
        self.totals = np.pad(self.totals, ((0, 0), (0, more))) if more else self.totals
        self.totals[:, self.window] += visits, occupation
        if np.count_nonzero(self.totals[0] > self.budget) > self.lattice.limit:
            raise too_large(self.lattice.limit)

    def move(self, counts: Counts) -> None:
        self.window, places = np.unique(self.lattice.add(counts), return_inverse=True)
        self.mass = np.bincount(places, self.mass)
        self._record(self.mass, 0 * self.mass)

    def _propensities(self, slab: Slab) -> Float[np.ndarray, "states reactions"]:
        kinetics = self.parameters.kinetics
        values = {**slab.values, **kinetics.columns(self.lattice.counts[self.window])}
        columns = [r.propensity.concrete(values, len(self.window)) for r in kinetics.reactions]
        return np.stack(columns, axis=1)

    def cross(self, slab: Slab, share: float) -> None:
        """`share` is the slab's share of the horizon."""
        lattice = self.lattice
        while True:
            window, size = self.window, len(self.window)
            targets = lattice.successors(window)
            given = np.where(targets == NOWHERE, 0, self._propensities(slab))
            invalid = ~((given >= 0) & (given < np.inf))
            rates = slowed(np.where(invalid | (targets == window[:, None]), 0, given), slab.length)
            place = np.full(len(lattice.counts) + 1, -1)
            place[window] = np.arange(size)
            inner = (rates > 0) & (place[targets] >= 0)
            entries = rates[inner], (place[targets[inner]], np.nonzero(inner)[0])
            inflow = scipy.sparse.csr_array(entries, shape=(size, size))
            width, tail = width_of(lattice.counts[window]), self.budget / 100
            result = advance(inflow, rates.sum(axis=1), self.mass, slab, tail, width)
            if result is None:
                raise ValueError(
                    f"The network is too stiff to be solved on the {size:,} or more states that it "
                    "needs. Replace its fastest reactions by their equilibrium."
                )
            end, occupation = result
            visits, flows = self.mass + inflow @ occupation, occupation[:, None] * rates
            self._require_valid(slab, given, invalid & (visits > self.budget)[:, None])
            outer = (rates > 0) & ~inner
            lost, kept = flows[outer], _beyond(visits, tail)
            if lost.sum() <= self.budget:
                break
            if lost.sum() > 0.5 and size > max(_HOPELESS, lattice.limit / 10):
                raise too_large(lattice.limit)
            frontier = targets[outer][_beyond(lost, tail)]
            # A reaction that could fire and never does would only add states without mass.
            live = (rates > 0).any(axis=0) | (targets == NOWHERE).all(axis=0)
            wanted = max(_LEAST_GROWTH, kept.sum() * (1 if lost.sum() > 0.01 else 0.5))
            self.window = lattice.grow(window[kept], frontier, wanted, live)
            self.mass = np.pad(self.mass[kept], (0, len(self.window) - kept.sum()))
        self._record(
            np.where(invalid.any(axis=1), -np.inf, visits), share * occupation / slab.length
        )
        self.firings += flows.sum(axis=0) if share else 0
        jumps = slab.length * rates[kept][rates[kept] > 0]
        self.jumps, end = (jumps.min(initial=np.inf), jumps.max(initial=0)), end / end.sum()
        self.change = abs(end - self.mass).sum()
        self.window, self.mass = window[kept], end[kept]

    def _require_valid(self, slab: Slab, rates: np.ndarray, invalid: np.ndarray) -> None:
        kinetics = self.parameters.kinetics
        for row, column in np.argwhere(invalid)[:1]:
            raise ValueError(
                f"The propensity of {kinetics.reactions[column].name!r} is {rates[row, column]:g} "
                f"at {kinetics.describe(self.lattice.counts[self.window[row]])}, near time "
                f"{slab.start:g}. It must be finite and at least 0: check the parameters, and "
                "write a net rate as two reactions."
            )

    def settle(self, slab: Slab) -> None:
        """Run on until even the slowest jumps have happened many times, and nothing changes."""
        for _ in range(_SETTLING_SLABS):
            self.cross(slab, 0)
            slowest, fastest = self.jumps
            if self.change < _SETTLED and (slowest > _SLOWEST_JUMPS or fastest > MOST_JUMPS / 2):
                break
            slab = slab._replace(length=10 * slab.length)
        if self.change >= _SETTLED:
            raise ValueError("The network reaches no steady state. Leave out `steady`.")


def find_states(
    lattice: Lattice, parameters: Parameters, start: float, end: float, leak: float, steady: bool
) -> Found:
    slabs = make_slabs(parameters, start, end, initial_counts(parameters))
    search = _Search(lattice, parameters, _SHARE * leak / (len(slabs) + steady * _SETTLING_SLABS))
    if steady:
        names = slabs[0].values.keys()
        search.settle(Slab(start, slabs[0].length, parameters.at(start, names), _SETTLING_STEPS))
    pending = [(time, event) for time, event in resets(parameters) if start <= time <= end]
    for slab in [*slabs, None]:
        while pending and (slab is None or pending[0][0] < slab.start + slab.length / 2):
            search.move(reset(parameters, pending.pop(0)[1], lattice.counts[search.window]))
        if slab is not None:
            search.cross(slab, slab.length / (end - start))
    visits, occupation = search.totals
    states = np.flatnonzero(visits > 0)
    states = states[_beyond(visits[states], _SHARE * leak)]
    return Found(states, visits[states], occupation[states], search.firings)


def covering(lattice: Lattice, states: States, observed: Mapping[str, np.ndarray]) -> States:
    """With all states whose observed counts are, give or take a margin, below those of one cell.

    The other species stay within the counts that they reach in `states`.
    """
    columns = [lattice.parameters.kinetics.species.index(name) for name in observed]
    rows = np.stack(list(observed.values()), axis=1)
    rows = np.unique(np.ceil(rows + 2 * np.sqrt(rows) + 10).astype(np.int64), axis=0)
    corners = []
    while len(rows):  # sorted, so the last is below no other
        corners.append(lattice.counts[states].max(axis=0))
        corners[-1][columns] = rows[-1]
        rows = rows[(rows > rows[-1]).any(axis=1)]

    def admits(counts: Counts) -> np.ndarray:
        return np.any([(counts <= corner).all(axis=1) for corner in corners], axis=0)

    return lattice.grow(states, lattice.successors(states).ravel(), np.inf, admits=admits)
