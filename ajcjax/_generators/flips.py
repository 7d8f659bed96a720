"""Single flips of spins, at Glauber's or Metropolis's rates."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._graph import Hypercube
from .._support.inputs import float_dtype, to_device
from .contract import Time
from .spin_energy import energy_above_ground, local_fields
from .thermal import Thermal, as_beta
from .time_function import TimeFunction

RULES = ("glauber", "metropolis")


def flip_rates(
    rule: str, rises: Float[Array, "..."], beta: Float[Array, ""]
) -> Float[Array, "..."]:
    if rule == "metropolis":
        return jnp.exp(-beta * jnp.maximum(rises, 0))
    return jax.nn.sigmoid(-beta * rises)


class SpinFlips(Thermal):
    """A flip costs `-2 s` times the spin's local field, so far biases do not round its rate."""

    from_first_half: Float[Array, "2 spins configurations"]  # see `local_fields`
    from_second_half: Float[Array, "2 spins configurations"]
    rule: str = eqx.field(static=True)
    _graph: Hypercube = eqx.field(static=True)

    _beta_may_be_zero = True

    def __init__(
        self, fields: Any, couplings: Any, offset: Any, beta: Any, rule: str, breakpoints: Any
    ):
        dtype, (energy, ground) = float_dtype(fields), energy_above_ground(fields, couplings)
        self.potential = TimeFunction(to_device(energy, dtype), "energy")
        self.energy_origin = to_device(ground + offset, dtype)
        self.from_first_half, self.from_second_half = (
            to_device(table, dtype) for table in local_fields(fields, couplings, dtype)
        )
        self.beta = as_beta(beta, breakpoints, may_be_zero=True)
        self.rule, self._graph = rule, Hypercube(len(fields))

    @property
    def _is_reversible(self) -> bool:
        return True

    def _slot_rates(self, t: Time) -> Float[Array, "spins states"]:
        first, second, layout = self.from_first_half, self.from_second_half, self._graph.layout
        coarse, fine = (first[part, :, :, None] + second[part, :, None, :] for part in range(2))
        field = (coarse + fine).reshape(layout.shape).astype(self._dtype)
        states, bits = jnp.arange(self.num_states, dtype=jnp.int32), np.array(layout.bits, np.int32)
        rise = jnp.where(states[None] & bits[:, None] == 0, 2 * field, -2 * field)
        beta = self.beta(t).astype(rise.dtype)
        return flip_rates(self.rule, rise, jnp.where(beta >= 0, beta, jnp.nan))

    def _edge_rates(self, t: Time) -> Float[Array, " edges"]:
        return self._slot_rates(t).ravel()
