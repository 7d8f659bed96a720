"""The net flux along each edge, which on a fast one is far below the rounding of its two fluxes.

In the steady state it follows from a linear solve, whose differences along the edges keep their
digits. Over a horizon nothing of the kind is at hand, so what errors have swallowed is NaN.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._generators.base import Generator
from ..._graph import Graph
from ..._graph.layout import add_up
from ..._linear import linear_solver
from ..._linear.absorbing import Chain
from ..._sweep import Settings
from ..composite import Scalar, ratio
from .history import Mask

Flux = Float[Array, "*times edges"]
Links = Float[Array, "*times links"]
Vector = Float[Array, " states"]

_ROUNDING, _NOISE = 4, 64  # of a flux, in units of eps: the usual error, and the most
_USUAL_ERROR = 0.05  # of a solve, as a share of rtol
_FINEST = 1e-5  # no net flux is given up for an error below that of this rtol
_SETTLED = 200  # jumps, after which nothing is left of a disturbance
_SLACK = 100  # times rtol, as a share of the largest net flux


class _BothWays:
    """The pairs of states that an edge joins, in both directions: the *links*."""

    def __init__(self, graph: Graph):
        self.sources, self.targets = graph.sources, graph.targets
        starts, ends, _ = graph.pairs
        if (graph.find_pairs(ends, starts) == len(starts)).any():
            graph = Graph(np.r_[starts, ends], np.r_[ends, starts], graph.num_states)
        self.graph, (self.starts, self.ends, _) = graph, graph.pairs
        self.of_edge = graph.find_pairs(self.sources, self.targets)  # past the end for a loop
        self.back = graph.find_pairs(self.ends, self.starts)

    def total(self, flux: Flux) -> Links:
        return add_up(flux, self.of_edge, len(self.starts))

    def share_out(self, net: Links, flux: Flux, is_known: Bool[Array, "..."]) -> Flux:
        def on_edges(values: Array) -> Array:
            return values.at[..., self.of_edge].get(mode="fill", fill_value=0)

        net = on_edges(jnp.where(is_known, jnp.where(net < 0, 0, net), jnp.nan))
        is_repeated = np.bincount(self.of_edge, minlength=1)[self.of_edge] > 1
        if not is_repeated.any():
            return net
        return net * jnp.where(is_repeated, ratio(flux, on_edges(self.total(flux))), 1)

    def differences(
        self, rates: Links, fixed: Mask, right: Vector, rtol: Scalar, settings: Settings
    ) -> tuple[Links, Bool[Array, ""]]:
        """`u_j - u_i` for `-Q u = right`, with `u = right` on `fixed` and 0 in traps; and success.

        The derivative of `sum(u)` with respect to a rate is this difference times that with respect
        to `right`, and the solver takes it without subtracting.
        """
        layout, solver = self.graph.layout, linear_solver(self.graph, settings.method.linear_solver)
        slots = layout.slots(self.starts, self.ends)
        exits = lax.stop_gradient(add_up(rates, self.starts, len(right)))
        exits = jnp.where(exits > 0, exits, 1)
        table = add_up(rates / exits[self.starts], slots, math.prod(layout.shape)).reshape(
            layout.shape
        )
        is_trapped = ~Chain(lax.stop_gradient(table), solver).can_reach(fixed)
        right = jnp.where(fixed, right, jnp.where(is_trapped, 0, right / exits))
        fixed |= is_trapped

        def total(table: Array, right: Vector) -> tuple[Scalar, tuple]:
            solution = Chain(table, solver).solve(fixed, right, rtol)
            return solution.values.sum(), (solution.values, solution.status)

        (weighted, visits), (u, status) = jax.grad(total, (0, 1), has_aux=True)(table, right)
        solved = weighted.ravel()[slots] / visits[self.starts]
        from_fixed = jnp.where(fixed[self.ends], u[self.ends] - u[self.starts], -solved[self.back])
        return jnp.where(fixed[self.starts], from_fixed, solved), status == 0


def _is_negligible(error: Links, net: Links, rtol: Scalar) -> Bool[Array, "*times links"]:
    return error <= _SLACK * rtol * abs(net).max(axis=-1, keepdims=True, initial=0)


def _subtract(links: _BothWays, flux: Flux) -> tuple[Links, Links]:
    """The net flux, which is 0 where it is all noise, and the unit of its rounding."""
    along = links.total(flux)
    net, against = along - along[..., links.back], along[..., links.back]
    unit = jnp.finfo(flux.dtype).eps * lax.stop_gradient(jnp.minimum(along, against))
    return net - lax.stop_gradient(jnp.where(abs(net) < _NOISE * unit, net, 0)), unit


def net_flux(graph: Graph, flux: Flux, rtol: Scalar, is_relaxing: Any = False) -> Flux:
    """On an edge that `is_relaxing`, the errors of the solve do not cancel between its ends."""
    links = _BothWays(graph)
    net, unit = _subtract(links, flux)
    error = jnp.where(net == 0, _NOISE, _ROUNDING) * unit
    is_known = _is_negligible(error, net, rtol)
    if is_relaxing is not False:
        unsettled = links.total(is_relaxing.astype(flux.dtype)) > 0
        error = _USUAL_ERROR * rtol * unit / jnp.finfo(flux.dtype).eps
        is_known &= ~unsettled | _is_negligible(error, net, jnp.maximum(rtol, _FINEST))
    return links.share_out(net, flux, is_known)


def relaxing_edges(generator: Generator, times: Float[Array, " times"]) -> Bool[Array, "..."]:
    """Those that have had few jumps since an end of the horizon or a breakpoint, either way."""
    stops = jnp.concatenate([times[np.array([0, -1])], generator.breakpoints])
    distances = abs(times[:, None] - stops[None])
    nearest = jnp.where(distances > 0, distances, jnp.inf).min(axis=1, keepdims=True)
    links, rates = _BothWays(generator._graph), jax.vmap(generator._edge_rates)(times)
    both = links.total(rates) + links.total(rates)[..., links.back]
    return both.at[..., links.of_edge].get(mode="fill", fill_value=0) * nearest < _SETTLED


def steady_net_flux(
    generator: Generator,
    source: Mask,
    target: Mask,
    density: Vector,
    flux: Flux,
    settings: Settings,
) -> Flux:
    links, eps = _BothWays(generator._graph), jnp.finfo(flux.dtype).eps
    solver, rtol = settings.method.linear_solver, jnp.maximum(settings.rtol, _NOISE * eps)
    if not len(links.starts) or not linear_solver(links.graph, solver).direct:
        return net_flux(generator._graph, flux, rtol)  # an iteration would subtract too
    if generator._is_reversible:  # then it is `p_i Q_ij (q_j - q_i)`
        rates = links.total(generator._edge_rates(0.0).astype(flux.dtype))
        ends = source | target, target.astype(flux.dtype)
        differences, success = links.differences(rates, *ends, rtol, settings)
        return links.share_out(density[links.starts] * rates * differences, flux, success)

    # No net flux begins or ends between the sets. What rounding adds to that balance is led away as
    # through resistors, most of it along the links with the largest fluxes, where it arose.
    net, _ = _subtract(links, flux)
    gross = lax.stop_gradient(links.total(flux))
    gross += gross[links.back]
    surplus = jnp.where(source | target, 0, add_up(net, links.starts, len(source)))
    differences, success = links.differences(gross, source | target, surplus, rtol, settings)
    balanced = net + gross * differences
    is_known = success & _is_negligible(_ROUNDING * eps * abs(net).max(), balanced, rtol)
    return links.share_out(balanced, flux, is_known)
