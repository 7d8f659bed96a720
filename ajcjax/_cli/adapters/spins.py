"""Annealing an Ising model, and handing the schedule to a sampler."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse

from ..._files.ising_lists import IsingTerms
from ..._files.source import listing
from ..._landscapes import Spins
from ..._landscapes.couplings import above_diagonal
from ..._optimise import Protocol
from .base import Bounds, InitialState, LandscapeAdapter, Mask, Vector, rounded

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The share of the mean energy at beta = 0 that is left in equilibrium. Flips downhill never
# freeze, so a protocol gains from ending as cold as this.
_COLD = 1e-5
# A few huge biases raise that mean, so it counts as at most this many typical low excitations.
_MOST_EXCITATIONS = 30
_SWEEPS = 100.0  # short enough that a small glass is still trapped, so that schedules differ
_MOST_COARSENED = 16  # spins; the multilevel solver lists all edges, here a million
_MAX_ROWS = 1_000_000
SAMPLER = "dwave_samplers"


class SpinsAdapter(LandscapeAdapter):
    noun = "an Ising model"
    options = ("rule", "vartype", "layout")
    time_unit = "sweeps"

    def __init__(self, path: str, spins: Spins, terms: IsingTerms):
        self.source, self.spins, self.landscape, self.terms = path, spins, spins, terms
        if len(self.spins.variables) > _MOST_COARSENED:
            self.friction_solver = "matrix_free"

    def _start(self, text: str, beta: float) -> InitialState:
        if text == "uniform":
            return InitialState(self.equilibrium(0.0), "random spins", text)
        spins = self._configuration(text, "--start must be `uniform`")
        return InitialState(self.spins.point_mass(spins), text, spins)

    def target(self, text: str) -> Mask:
        if text == "ground":
            return self.spins.labels["ground"]
        return self.spins.point_mass(self._configuration(text, "--target must be `ground`")) > 0

    def _configuration(self, text: str, other_choice: str) -> list[int]:
        words, count = [word.strip() for word in text.split(",")], len(self.spins.variables)
        down = "0" if self.terms.vartype == "BINARY" else "-1"
        if len(words) != count or not {"1", "+1", "-1", down}.issuperset(words):
            raise ValueError(
                f"{other_choice}, or give {down} or 1 for each of the {count} variables with "
                f"commas between, not {text!r}."
            )
        return [1 if int(word) > 0 else -1 for word in words]

    def default_bounds(self) -> Bounds:
        energy, count = self.excess_energy, len(self.spins.variables)
        lowest = np.sort(energy[(energy > 0) & ~self.spins.labels["ground"]])[:count]
        typical = lowest[(len(lowest) - 1) // 2] if len(lowest) else np.inf
        share = _COLD * min(1, _MOST_EXCITATIONS * typical / energy.mean())
        return rounded(sampler_range(self.spins)[0]), rounded(self.beta_that_leaves(share))

    def default_duration(self, bounds: Bounds) -> float:
        return _SWEEPS

    @property
    def size(self) -> str:
        return f"{len(self.spins.variables)} spins"

    def describe(self) -> list[str]:
        spins = self.spins
        values = spins.fields, above_diagonal(spins.couplings).values
        counts = list(map(np.count_nonzero, values))
        return [
            f"read as {self.terms.format}",
            f"{self.terms.vartype} variables {listing(map(str, spins.variables))}",
            f"as spins, {counts[0]} fields and {counts[1]} couplings, with {spins.rule} flips",
            self._describe_states(),
        ]

    def _describe_states(self) -> str:
        count, lowest = self.spins.labels["ground"].sum(), self.spins.energy.min()
        return f"ground states: {count}, with energy {lowest:.10g}"

    def settings(self) -> dict[str, Any]:
        lowest = float(self.spins.energy.min())
        return {"kind": "spins", "rule": self.spins.rule, "ground_energy": lowest}

    def draw(
        self, ax: "Axes", start: InitialState, target: Mask | None, finals: dict[str, Vector]
    ) -> None:
        from ... import plot

        names = [*list(finals)[:2], SAMPLER]
        plot.levels(self.spins, {name.replace("_", "\n"): finals[name] for name in names}, ax=ax)
        ax.set_title("Lowest levels, and their final occupation")

    def sampler_schedules(self) -> dict[str, Bounds]:
        return {SAMPLER: sampler_range(self.spins)}

    def exports(self, protocol: Protocol) -> dict[str, str]:
        """Beta at the middle of each sweep, or of each run of sweeps if they are very many."""
        duration = float(protocol.times[-1])
        stride = math.ceil(duration / _MAX_ROWS)
        count = max(round(duration / stride), 1)
        middles = (np.arange(count) + 0.5) * duration / count
        betas = np.interp(middles, protocol.times, protocol.values).tolist()
        rows = (f"{row * stride},{beta!r}\n" for row, beta in enumerate(betas))
        return {"sweeps.csv": "sweep,beta\n" + "".join(rows)}


def bias_sizes(spins: Spins) -> scipy.sparse.csr_array:
    """For each spin a row, with the sizes of its couplings and its field. No zero is stored."""
    upper = above_diagonal(spins.couplings).to_scipy()
    return abs(upper + upper.T + scipy.sparse.diags_array(spins.fields)).tocsr()


def sampler_range(spins: Spins) -> Bounds:
    """The default `beta_range` of simulated annealing in dwave-samplers 1.8.

    At first the costliest flip that the biases allow has the chance 1/2. At the end the spins with
    the weakest bias have the chance 1/100, all together, of flipping against that bias alone.
    """
    biases = bias_sizes(spins)
    weakest = np.minimum.reduceat(biases.data, biases.indptr[:-1][np.diff(biases.indptr) > 0])
    hot = np.log(2) / (2 * biases.sum(axis=1).max())
    cold = np.log(100 * np.count_nonzero(weakest == weakest.min())) / (2 * weakest.min())
    return float(hot), float(cold)
