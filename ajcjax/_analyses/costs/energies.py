"""A landscape's energies in time, with their slopes and their limits at the stops."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._generators.base import as_generator
from ..._generators.sqra import DrivenSqra
from ..._generators.thermal import Thermal
from ..._sweep.system import Time
from ..._sweep.timeline import Timeline, margins

Levels = Float[Array, "2 states"]

_STRAY_MASS = 0.01  # times rtol: no more than the sweep's error may sit on a closed state


def as_thermal(generator: Any) -> Thermal:
    if not isinstance(as_generator(generator), Thermal):
        raise ValueError(
            "Work and heat need a potential, so `generator` must come straight from sqra, "
            "sqra_graph or a landscape. For other rates, sums and multiples, use "
            "entropy_production, or running_cost and fluctuations with a `jump_cost`."
        )
    return generator


def force_work(generator: Any, t: Time) -> Float[Array, "rows columns"] | None:
    """What a driving force does in each jump, if there is one."""
    is_forced = isinstance(generator, DrivenSqra) and generator.force is not None
    return generator._force_work(t) if is_forced else None


class Energies(eqx.Module):
    generator: Thermal
    unit: Float[Array, ""]  # a typical beta, so that tolerances do not depend on the energy unit
    origin: Float[Array, ""]  # of the potential; work and heat would drown in a far one

    def levels(self, t: Time) -> Levels:
        """`unit V` and `beta V`, with 0 on closed states."""
        functions = self.generator.potential, self.generator.beta
        energy, beta = (f(t).astype(self.unit.dtype) for f in functions)
        energy = jnp.where(energy == jnp.inf, 0, energy - self.origin).ravel()
        return jnp.stack([self.unit * energy, beta * energy])

    def levels_and_slopes(self, t: Time) -> tuple[Levels, Levels]:
        levels, slopes = jax.jvp(self.levels, (t,), (jnp.ones_like(t),))
        return levels, jnp.where(jnp.isfinite(slopes), slopes, 0)

    def limit(self, timeline: Timeline, segment: Array, side: ArrayLike) -> Levels:
        """The levels as time approaches the start (0) or the end (1) of a segment from inside.

        An empty segment lies just after its stop, or just before the last, as it does for the
        rates. A jump then moves with its breakpoint, even if an output lies on that.
        """
        stop, fixed = timeline.stops[segment + side], lax.stop_gradient(timeline)
        here, length = fixed.stops[segment + side], fixed.length(segment)
        gap = margins(here, here + fixed.span, fixed.span)[0]
        beside = here + jnp.where(here < fixed.stops[-1], gap, -gap)
        inside = jnp.where(
            length > 0, fixed.times_in(segment, jnp.where(side, length, 0)[None])[0], beside
        )
        slopes = lax.stop_gradient(self).levels_and_slopes(inside)[1]
        return self.levels(stop + (inside - here)) - (inside - here).astype(slopes.dtype) * slopes


def common_part(energy: Float[Array, " states"]) -> Float[Array, ""]:
    """Of the range of the open states' energies, the point nearest to 0."""
    highest = jnp.where(energy < jnp.inf, energy, -jnp.inf).max()
    return jnp.nan_to_num(jnp.clip(0, energy.min(), highest), neginf=0)


def is_shut_in(generator: Thermal, times: Array, mass: Array, rtol: Array) -> Bool[Array, ""]:
    """Whether the mean energy is infinite or undefined at one of the times."""
    energy = jax.vmap(generator._energy)(times)
    held = jnp.where(energy == jnp.inf, mass, 0).sum(axis=1)
    return (held > _STRAY_MASS * rtol).any() | ~(energy > -jnp.inf).all()
