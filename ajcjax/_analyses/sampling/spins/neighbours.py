"""An Ising model as a list of neighbours for each spin."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...._generators.spin_energy import split
from ...._landscapes import Spins
from ...._landscapes.couplings import above_diagonal
from ...._support.inputs import as_real, namespace, to_device
from ...._support.tracing import is_traced


class Neighbours(NamedTuple):
    """A coupling has a slot at each of its spins. A field couples to a last spin that stays +1.

    Biases and energies have a coarse part, whose sums are exact, and a fine one; see `split`.
    """

    starts: Int[Array, " spins+1"]  # of each spin's slots
    owners: Int[Array, " slots"]
    others: Int[Array, " slots"]
    weights: Float[Array, "2 slots"]
    offset: Float[Array, " 2"]

    @property
    def num_spins(self) -> int:
        return len(self.starts) - 1

    @property
    def shares(self) -> Float[Array, " slots"]:
        """Of its term in the energy, the part that a slot stands for."""
        return jnp.where(self.others == self.num_spins, 1, 0.5).astype(self.weights.dtype)

    def energy_of_all_down(self) -> Float[Array, " 2"]:
        signed = jnp.where(self.others == self.num_spins, -self.weights, self.weights / 2)
        return signed.sum(axis=1)

    def rises(self, spins: Float[Array, "spins+1 lanes"]) -> Float[Array, "spins lanes"]:
        """What the flip of each spin would add to the energy."""
        terms = self.weights.T[:, :, None] * spins[self.others][:, None]
        fields = jax.ops.segment_sum(terms, self.owners, self.num_spins, indices_are_sorted=True)
        return -2 * spins[:-1] * fields.sum(axis=1)


def neighbours_of(spins: Spins, dtype: np.dtype) -> Neighbours:
    spins._require_single()
    fields, listed = as_real(spins.fields, "fields"), above_diagonal(spins.couplings)
    count, xp = len(fields), namespace(listed.rows, listed.columns)
    # The kernels do not check indices.
    rows, columns = xp.clip(xp.stack([listed.rows, listed.columns]), 0, count - 1).astype(np.int32)
    owners = xp.concatenate([rows, columns, np.arange(count, dtype=np.int32)])
    others = xp.concatenate([columns, rows, np.full(count, count, np.int32)])
    order = xp.argsort(owners, stable=True)
    starts = xp.searchsorted(owners[order], np.arange(count + 1, dtype=np.int32))
    xp = namespace(order, fields, listed.values)
    weights = xp.concatenate([listed.values, listed.values, fields])[order]
    starts, owners, others = (
        to_device(x, np.dtype(np.int32)) for x in (starts, owners[order], others[order])
    )
    return Neighbours(
        starts, owners, others, _in_parts(weights, dtype), _in_parts(spins.offset, dtype)
    )


def _in_parts(biases: Any, dtype: np.dtype) -> Array:
    """Concrete biases are split before they are rounded."""
    biases = to_device(biases, dtype) if is_traced(biases) else np.asarray(biases, np.float64)
    return to_device(namespace(biases).stack(split(biases, None, dtype)), dtype)
