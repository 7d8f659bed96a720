"""An Ising model with too many states to list, which `anneal` samples."""

from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
from jaxtyping import Float, Int

from ..._landscapes.biases import MAX_EXACT_SPINS
from ..._landscapes.couplings import above_diagonal
from ..names import csv_cell
from .base import Bounds, InitialState, Mask, Vector, rounded
from .spins import SAMPLER, SpinsAdapter, bias_sizes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HOT = 0.1  # beta times the strongest spin's typical local field
_WEAK = 0.1  # the share of the biases that need not freeze, as a few may be next to nothing


class SampledSpinsAdapter(SpinsAdapter):
    energy_origin = "the lowest found"
    default_pieces, default_steps = 8, 300

    @property
    def is_flat(self) -> bool:
        return bias_sizes(self.spins).nnz == 0

    def start(self, text: str | None, beta: float) -> InitialState:
        if text not in (None, "uniform"):
            self._refuse("--start", "Paths start from random spins")
        return InitialState(np.zeros(0), "random spins", "uniform")

    def target(self, text: str) -> Mask:
        self._refuse("--target", "Sampling tunes for the mean energy")

    def _refuse(self, flag: str, instead: str) -> NoReturn:
        raise ValueError(
            f"{flag} needs the exact chain, of at most {MAX_EXACT_SPINS} spins, but this model has "
            f"{self.size}. {instead}, so leave it out."
        )

    def default_bounds(self) -> Bounds:
        """From nearly random spins, to where none flips against a weak bias in a hundred sweeps."""
        biases = bias_sizes(self.spins)
        strongest = biases.max() * np.sqrt(((biases / biases.max()) ** 2).sum(axis=1).max())
        cold = np.log(100 * len(self.spins.variables)) / np.quantile(biases.data, _WEAK)
        return rounded(_HOT / strongest), rounded(cold)

    def energies(self, spins: Int[np.ndarray, "paths spins"]) -> Float[np.ndarray, " paths"]:
        fields = spins @ above_diagonal(self.spins.couplings).to_scipy() + self.spins.fields
        return (spins * fields).sum(axis=1) + self.spins.offset

    def _describe_states(self) -> str:
        return "too many states to list, so paths are sampled"

    def settings(self) -> dict[str, Any]:
        return {"kind": "spins", "rule": self.spins.rule, "ground_energy": None}

    def draw(
        self, ax: "Axes", start: InitialState, target: Mask | None, finals: dict[str, Vector]
    ) -> None:
        names = dict.fromkeys([*list(finals)[:2], SAMPLER])
        for name, style in zip(names, ("-", "--", ":"), strict=False):
            energies, counts = np.unique(finals[name], return_counts=True)
            shares, label = np.cumsum(counts) / counts.sum(), name.replace("_", " ")
            ax.step(energies, shares, style, where="post", color="black", label=label)
        ax.set(
            xlabel=f"final energy above {self.energy_origin}",
            ylabel="share of paths at or below it",
            yscale="log",
            title="How often a run ends low",
        )
        ax.legend(loc="lower right")

    def configuration_table(self, spins: Int[np.ndarray, " spins"]) -> bytes:
        """With the file's own variables and values."""
        values = (spins + 1) // 2 if self.terms.vartype == "BINARY" else spins
        rows = zip(map(csv_cell, map(str, self.spins.variables)), values.tolist(), strict=True)
        text = "variable,value\n" + "".join(f"{name},{value}\n" for name, value in rows)
        return text.encode("ascii" if text.isascii() else "utf-8-sig")
