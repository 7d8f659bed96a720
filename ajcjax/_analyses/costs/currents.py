"""Net fluxes along a forward sweep, even where they are far below the rounding of the fluxes.

Rounding leaves noise in the difference of two large fluxes. The sweep knows how fast each state's
mass truly changes, so the noise shows as a surplus in each state. One more solve of the cell's
equation finds the tiny masses whose fluxes lead that surplus away.

Noise that runs round a cycle leaves no surplus. In detailed balance it is avoided, by writing the
net flux as a difference of `log(p / equilibrium)`. Otherwise a test noise shows how much remains.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._cell.cell import Nodal, Vectors
from ..._generators.base import Generator, Scaled, Sum
from ..._generators.sqra import GraphSqra
from ..._generators.thermal import Thermal
from ..._graph import Graph
from ..._graph.layout import Layout, add_up
from ..._linear import RightSide
from ..._support.reductions import scrambled
from ..._support.tracing import if_any
from ..._sweep import System
from ..._sweep.system import SolvedCell, Time
from ..composite import ratio
from .affinity import affinity

Slots = Float[Array, "*batch rows columns"]

SLACK = 30  # times rtol: more noise than this is reported
# The share of a current's derivative that rounding takes, in units of eps^2 and for each jump.
_DERIVATIVE_LOSS = 0.03
_AGREEMENT = 4000  # in units of eps: how well rates and energies tell the same ratio


class Bath(eqx.Module):
    """Rates that obey one detailed balance, if any."""

    generator: Generator

    @property
    def layout(self) -> Layout:
        return self.generator._graph.layout

    def log_weights(self, t: Time, dtype: np.dtype) -> Float[Array, " states"] | None:
        """Of its equilibrium, if it is known to have one. Closed states get any number."""
        core = self.generator
        while isinstance(core, Scaled):
            core = core.inner
        if not (isinstance(core, Thermal) and core._is_reversible):
            return None
        energy = core._energy(t).astype(dtype)
        energy = jnp.where(energy < jnp.inf, energy - energy.min(), 0)
        volumes = core._log_volumes
        volumes = affinity(core, dtype).log_volumes if isinstance(core, GraphSqra) else volumes
        logs = -core.beta(t).astype(dtype) * energy
        return logs if volumes is None else logs + volumes.astype(dtype)

    def one_way(self, net: Slots) -> Slots:
        """Flows along the edges. If two states have an edge each way, each takes half."""
        graph, shares = self.generator._graph, np.zeros(self.layout.shape, net.dtype)
        sources, targets, _ = graph.pairs
        has_reverse = graph.find_pairs(targets, sources) < len(sources)
        shares.flat[self.layout.slots(sources, targets)] = np.where(has_reverse, 0.5, 1)
        return net * shares[None, None]

    def moved_to(self, whole: Graph, flows: Slots) -> Slots:
        """Into the layout of a graph that has all its edges."""
        if whole == self.generator._graph:
            return flows
        pairs, batch = self.generator._graph.pairs[:2], flows.shape[:-2]
        slots = whole.layout.slots(*whole.pairs[:2])[whole.find_pairs(*pairs)]
        values = flows.reshape(*batch, -1)[..., self.layout.slots(*pairs)]
        return add_up(values, slots, math.prod(whole.layout.shape)).reshape(
            *batch, *whole.layout.shape
        )

    def flows(self, rates: Slots, mass: Nodal) -> Slots:
        """The net flux, as flows."""
        there = self.layout.at_sources(mass) * rates
        return self.one_way(there - self.layout.reversed(there))

    def rough_flows(self, rates: Slots, logs: Array | None, mass: Nodal) -> tuple[Slots, Slots]:
        """`flows` with little noise round cycles, and the size of that noise."""
        layout, info = self.layout, jnp.finfo(mass.dtype)
        there = layout.at_sources(mass) * rates
        back = layout.reversed(there)
        net, lesser = there - back, jnp.minimum(abs(there), abs(back))
        noise = info.eps * lesser
        if logs is not None:
            rise = layout.differences(jnp.log(jnp.where(mass > info.tiny, mass, 1)) - logs[:, None])
            balanced = -there * jnp.expm1(jnp.clip(rise, -1, 1))
            misfit = abs(balanced - net) / jnp.where(lesser > 0, lesser, 1)
            is_balanced = (abs(net) < lesser / 2) & (there > 0) & (misfit < _AGREEMENT * info.eps)
            net = jnp.where(is_balanced, balanced, net)
            noise = jnp.where(is_balanced, misfit * abs(net), noise)
        # XLA repeats no division, so all readers see the same rounding.
        return self.one_way(net) / jnp.where(jnp.isnan(net), 2, 1), lax.stop_gradient(noise)


def baths_of(generator: Generator) -> list[Bath]:
    """The terms of a sum."""
    if isinstance(generator, Sum):
        return [bath for term in generator.terms for bath in baths_of(term)]
    if isinstance(generator, Scaled):
        return [
            Bath(Scaled(bath.generator, generator.factor)) for bath in baths_of(generator.inner)
        ]
    return [Bath(generator)]


class Current(NamedTuple):
    """Of one bath. `flows` less their reverse are the net flux."""

    flows: Slots
    cycles: Slots  # flows like the noise that remains round cycles
    floor: Slots  # the size of all other noise


class WithCurrents(System):
    """Its `integrand` gets the masses together with the currents, which `unpack` separates."""

    @property
    def baths(self) -> list[Bath]:
        return [Bath(self.generator)]

    def observe(self, cell: SolvedCell) -> Nodal:
        mass, baths, dtype = cell.values, self.baths, cell.values.dtype
        rates = cell.read(lambda t: [b.generator._slot_rates(t).astype(dtype)[None] for b in baths])
        plain = [bath.flows(r, mass) for bath, r in zip(baths, rates, strict=True)]
        currents = [Current(flows, jnp.zeros_like(flows), jnp.zeros_like(flows)) for flows in plain]
        currents = if_any(cell.cancels, lambda: self._refined(cell, rates), currents)
        columns = (part.reshape(*mass.shape[:2], -1) for part in jax.tree.leaves(currents))
        return jnp.concatenate([mass, *columns], axis=2)

    def _refined(self, cell: SolvedCell, rates: list[Slots]) -> list[Current]:
        mass, baths, dtype = cell.values, self.baths, cell.values.dtype
        logs = cell.read(lambda t: [bath.log_weights(t, dtype) for bath in baths])
        inputs = zip(baths, rates, logs, strict=True)
        rough, noises = zip(*(bath.rough_flows(r, x, mass) for bath, r, x in inputs), strict=True)

        def mended(flows: Sequence[Slots], slopes: Nodal) -> tuple[list[Slots], Array]:
            """And the largest flux that entered them, times its relative error."""
            # As flows, since the rounding of their sums would create mass.
            total = sum(bath.moved_to(self.graph, f) for bath, f in zip(baths, flows, strict=True))
            outcome = cell.solve(RightSide(source=-slopes, flows=cell.length * total))
            outcome = lax.stop_gradient(outcome)
            extra, results, largest = jnp.where(outcome.status == 0, outcome.values, 0), [], 0
            for bath, f, r in zip(baths, flows, rates, strict=True):
                results.append(f + bath.flows(r, extra))
                sizes = abs(f) + abs(bath.layout.at_sources(extra)) * r
                largest = jnp.maximum(largest, sizes.max(axis=(2, 3), keepdims=True))
            return results, largest * jnp.where(outcome.status == 0, jnp.finfo(dtype).eps, 1)

        flows, floor = mended(rough, cell.slopes)
        tests = [
            noise * (2 * scrambled(noise.shape[-2:], dtype)[None, None] - 1) for noise in noises
        ]
        cycles, floor = lax.stop_gradient((mended(tests, jnp.zeros_like(mass))[0], floor))

        # A second pass, through sums, mends the derivative. The adjoint of a fast flux is mostly
        # rounding, which cancels only if slopes and flows meet the very same numbers.
        inflow = sum(bath.layout.net_inflow(f) for bath, f in zip(baths, flows, strict=True))
        surplus = cell.length * inflow - cell.slopes
        extra = cell.solve(RightSide(source=surplus)).values
        sizes = lax.stop_gradient(abs(mass))
        extra -= extra.sum(axis=2, keepdims=True) * ratio(sizes, sizes.sum(axis=2, keepdims=True))
        parts = zip(baths, rates, flows, cycles, strict=True)
        jumps = cell.length * jnp.stack([r.max(initial=0) for r in rates]).max()
        lost = _DERIVATIVE_LOSS * jnp.finfo(dtype).eps ** 2 * jumps
        return [
            Current(f + bath.flows(r, extra), c, floor + lax.stop_gradient(lost * abs(f)))
            for bath, r, f, c in parts
        ]

    def unpack(self, seen: Vectors) -> tuple[Vectors, list[Current]]:
        start, currents = self.graph.num_states, []
        for bath in self.baths:
            end = start + len(Current._fields) * math.prod(bath.layout.shape)
            parts = seen[:, start:end].reshape(len(seen), len(Current._fields), *bath.layout.shape)
            start, currents = end, [*currents, Current._make(parts.swapaxes(0, 1))]
        return seen[:, : self.graph.num_states], currents

    def zero_integral(self, values: Vectors) -> Array | None:
        slots = sum(math.prod(bath.layout.shape) for bath in self.baths)
        return super().zero_integral(jnp.pad(values, ((0, 0), (0, len(Current._fields) * slots))))
