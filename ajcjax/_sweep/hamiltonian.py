"""`H = adjoint . (L w + f) + weight . integrand`, from which all gradients of a sweep follow.

The adjoint solves the transposed problem with source `dH/dw`. The gradient by a parameter is the
integral of `dH/dparameter`, and the gradient by a stop is the jump of `H` there.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._cell import mix
from .._cell.cell import Nodal, Vectors
from .system import Interval, System, Time

Points = Float[Array, " points"]
Rates = Float[Array, "#points rows columns"]


class Hamiltonian(eqx.Module):
    system: System
    parameters: Any  # the system, with None for all that is not differentiated
    weights: Array | None  # for each interval, the cotangent of its integral

    def rates(self, times: Points, interval: Interval, dtype: np.dtype) -> tuple[Rates, Callable]:
        """The rates, and their pullback to one gradient for each point."""
        times = times[:1] if self.system.generator._is_stepwise else times

        def at(parameters: Any, t: Time) -> Array:
            return eqx.combine(parameters, self.system).rates(t, interval).astype(dtype)

        copies = jax.tree.map(
            lambda p: jnp.broadcast_to(p, (len(times), *p.shape)), self.parameters
        )
        rates, pull = jax.vjp(lambda copies: jax.vmap(at)(copies, times), copies)
        return rates, lambda cotangents: pull(cotangents)[0]

    def sources(self, times: Points, interval: Interval, primal: Nodal) -> Nodal | None:
        if self.weights is None:
            return None
        weight = self.weights[interval][None]

        def weighted(values: Nodal) -> Array:
            return jnp.sum(jnp.asarray(self.system.integrands_at(times, interval, values)) * weight)

        return jax.grad(weighted)(primal)

    def _extras(
        self, parameters: Any, t: Time, interval: Interval, primal: Vectors, adjoint: Vectors
    ) -> Array:
        system, total = eqx.combine(parameters, self.system), jnp.zeros((), primal.dtype)
        if (source := system.source(t, interval)) is not None:
            total += jnp.sum(adjoint * source.astype(primal.dtype))
        if self.weights is not None:
            integrand = jnp.asarray(system.integrand(t, interval, primal), primal.dtype)
            total += jnp.sum(self.weights[interval] * integrand)
        return total

    def evaluate(
        self,
        times: Points,
        interval: Interval,
        rates: tuple[Rates, Callable],
        primal: Nodal,
        adjoint: Nodal,
        quadrature: np.ndarray,
    ) -> tuple[Points, Any]:
        """`H` and `dH/dparameters` at the points. For constant rates, their part of the latter
        is replaced by its mean under `quadrature`."""
        system, layout = self.system, self.system.graph.layout
        mass, function = (primal, adjoint) if system.forward else (adjoint, primal)
        by_rates = jnp.stack([row.sum(axis=1) for row in layout.sensitivity(mass, function)], 1)
        energies = (by_rates * rates[0]).sum(axis=(1, 2))
        gradients = rates[1](by_rates if len(rates[0]) > 1 else mix(quadrature[None], by_rates))
        gradients = jax.tree.map(
            lambda g: jnp.broadcast_to(g, (len(times), *g.shape[1:])), gradients
        )
        if not system.has_integrals:
            return energies, gradients
        extras = jax.vmap(jax.value_and_grad(self._extras), (None, 0, None, 0, 0))
        more = extras(self.parameters, times, interval, primal, adjoint)
        return jax.tree.map(jnp.add, (energies, gradients), more)
