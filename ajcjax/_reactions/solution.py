"""The distribution of a network's counts, and what is read from it."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._graph.layout import add_up
from .._problems.solution import Result
from .._support.inputs import refuse_if_huge
from .._support.tracing import is_traced
from .._sweep import Stats
from .kinetics import Kinetics, as_counts, unknown_name
from .space import Space


class ReactionSolution(Result):
    """The answer of `Truncation.solve`. Amounts are numbers of molecules.

    Attributes:
        values: (T, N) probabilities of the chain's states.
        leak: (T,) probability of having left the states. It bounds what any probability lacks.
        times, status, stats: As in a `Solution`.
    """

    values: Float[Array, "times states"]
    leak: Float[Array, " times"]
    times: Float[Array, " times"]
    status: Int[Array, ""]
    stats: Stats
    _parameters: dict[str, Float[Array, " times"]]  # that rules read
    _kinetics: Kinetics = eqx.field(static=True)
    _space: Space = eqx.field(static=True)

    def _amounts(self, name: str) -> Any:
        """In the shape of `values`. Outside, where a rule may fail, the first state stands in."""
        kinetics, space, shape = self._kinetics, self._space, self.values.shape
        counts = np.where(space.outside[:, None], space.counts[space.first], space.counts)
        known: dict[str, Any] = kinetics.columns(counts, self.values.dtype)
        if name in known:
            return jnp.broadcast_to(known[name], shape)
        if name not in kinetics.rules:
            raise unknown_name(name, "species", [*kinetics.initial, *kinetics.rules])
        rule = kinetics.rules[name]
        known |= {key: value[..., None] for key, value in self._parameters.items()}
        amounts = rule({key: jnp.broadcast_to(known[key], shape) for key in rule.names})
        return jnp.broadcast_to(jnp.asarray(amounts, self.values.dtype), shape)

    def _average(self, amounts: Array) -> Float[Array, " times"]:
        weights = jnp.where(np.broadcast_to(self._space.outside, amounts.shape), 0, self.values)
        return jnp.sum(weights * amounts, axis=-1) / jnp.sum(weights, axis=-1)

    def mean(self, name: str) -> Float[Array, " times"]:
        """The mean amount of a species, over the paths that have not leaked."""
        return self._average(self._amounts(name))

    def variance(self, name: str) -> Float[Array, " times"]:
        """The variance of that amount."""
        amounts = self._amounts(name)
        return self._average((amounts - self._average(amounts)[..., None]) ** 2)

    def _counts(self, name: str) -> Int[np.ndarray, " states"]:
        if name in self._kinetics.initial:
            return self._space.counts[:, self._kinetics.species.index(name)]
        amounts = self._amounts(name).reshape(-1, len(self._space.counts))
        if is_traced(amounts) or (amounts != amounts[:1]).any():
            raise ValueError(
                f"{name!r} is not counted, and its rule is traced or varies in time, so it has no "
                "marginal. Use its mean and variance, or the marginals of counted species."
            )
        return as_counts(amounts[0], f"For a marginal, {name!r}")

    def marginal(self, name: str, *others: str) -> Float[Array, "times ..."]:
        """`[k, m] = P(name = m at times[k])`, with a further axis for each further species."""
        outside, leading = self._space.outside, self.values.shape[:-1]
        counts = np.stack([np.where(outside, 0, self._counts(own)) for own in (name, *others)])
        shape = tuple((counts.max(axis=1) + 1).tolist())
        refuse_if_huge(
            f"A marginal of shape {(*leading, *shape)}",
            math.prod((*leading, *shape)) * self.values.dtype.itemsize,
            "Ask for fewer species or times, or use `values` and the chain's `counts`.",
        )
        bins = np.where(outside, math.prod(shape), np.ravel_multi_index(tuple(counts), shape))
        return add_up(self.values, bins, math.prod(shape)).reshape(*leading, *shape)
