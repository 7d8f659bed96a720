"""A run of attempts to flip spins, in the kernels or in plain JAX.

The paths of a group, its lanes, try the same spins at the same times, so they read one list of
neighbours. Each decides with a random number of its own.

The score of an attempt is the derivative of the logarithm of its outcome's chance.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from ...._generators.flips import flip_rates
from ...._kernels import attempt_flips
from ...._support.tracing import while_any
from .neighbours import Neighbours

# How often each spin is tried in a sweep; a flip's chance is its rate divided by this. At 1,
# Metropolis's rule would hardly ever refuse a cheap flip, yet the score rests on those refusals.
CLOCK_RATES = {"glauber": 1.0, "metropolis": 1.25}


class Attempts(NamedTuple):
    counts: Int[Array, " groups"]  # the rest of each row is padding
    sites: Int[Array, "groups length"]
    betas: Float[Array, "groups length"]
    bits: UInt32[Array, "groups length"]  # random
    basis: Float[Array, "groups length moments"]


class Lanes(NamedTuple):
    """The last two are empty unless a derivative needs them."""

    spins: Float[Array, "groups spins+1 lanes"]
    energy: Float[Array, "groups 2 lanes"]
    moments: Float[Array, "groups moments lanes"]  # scores with respect to beta, times the basis
    bias_scores: Float[Array, "groups slots lanes"]


def attempt(
    model: Neighbours, rule: str, attempts: Attempts, lanes: Lanes, in_kernels: bool
) -> Lanes:
    if in_kernels:
        given = model.starts, model.others, model.weights, *attempts
        return Lanes(*attempt_flips(given, lanes, (rule == "metropolis") / CLOCK_RATES[rule]))
    run = jax.vmap(lambda attempts, lanes: _run_group(model, rule, attempts, lanes))
    return run(attempts, lanes)


def _uniform(bits: UInt32[Array, ""], width: int, dtype: np.dtype) -> Float[Array, " lanes"]:
    """MurmurHash3's mixing. It is one to one, so each lane's numbers are as random as `bits`."""
    x = bits + np.arange(width, dtype=np.uint32) * np.uint32(0x9E3779B9)
    x = (x ^ (x >> 16)) * np.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * np.uint32(0xC2B2AE35)
    return ((x >> 1).astype(dtype) + 0.5) * 2.0**-31


def _run_group(model: Neighbours, rule: str, attempts: Attempts, lanes: Lanes) -> Lanes:
    width, dtype = lanes.spins.shape[1], lanes.spins.dtype
    # Neighbours are read in blocks of the mean degree, so that a hub does not pad all the others.
    block = np.arange(-(-len(model.others) // model.num_spins), dtype=np.int32)

    def step(state: tuple[Array, Lanes]) -> tuple[Array, Lanes]:
        k, (spins, energy, moments, bias_scores) = state
        site, beta, is_real = attempts.sites[k], attempts.betas[k], k < attempts.counts
        first, last = model.starts[site], model.starts[site + 1]

        def over_neighbours(update: Callable, start: Array) -> Array:
            def read(state: tuple[Array, Array]) -> tuple[Array, Array]:
                slots = first + state[0] + block
                others = jnp.where((slots < last)[:, None], spins[model.others[slots]], 0)
                return state[0] + len(block), update(state[1], slots, others)

            return while_any(lambda state: first + state[0] < last, read, (jnp.int32(0), start))[1]

        def add_field(field: Array, slots: Array, others: Array) -> Array:
            return field + (model.weights[:, slots, None] * others[None]).sum(axis=1)

        change = -2 * spins[site]
        parts = change[None] * over_neighbours(add_field, jnp.zeros_like(energy))
        rise = parts.sum(axis=0)
        chance = jnp.where(is_real, flip_rates(rule, rise, beta) / CLOCK_RATES[rule], 0)
        flipped = (_uniform(attempts.bits[k], width, dtype) < chance).astype(dtype)
        score = chance - flipped  # with respect to beta times the rise
        if rule == "metropolis":
            score *= (1 + jnp.sign(rise)) / 2 / (1 - chance)
        if bias_scores.size:
            factor = (score * change * beta)[None]
            bias_scores = over_neighbours(
                lambda sums, slots, others: sums.at[slots].add(factor * others), bias_scores
            )
        return k + 1, Lanes(
            spins.at[site].add(flipped * change),
            energy + flipped[None] * parts,
            moments + attempts.basis[k][:, None] * (score * rise)[None],
            bias_scores,
        )

    return while_any(lambda state: state[0] < attempts.counts, step, (jnp.int32(0), lanes))[1]
