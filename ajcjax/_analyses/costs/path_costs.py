"""What a path collects: for each unit of time, for each jump, and when a protocol jumps."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._generators.base import Generator
from ..._generators.time_function import TimeFunction
from ..._graph.layout import take
from ..._sweep.system import Time
from ..._sweep.timeline import Timeline, make_timeline
from .energies import Energies, as_thermal, force_work

PerState = Float[Array, " states"]
PerEdge = Float[Array, " edges"]


class PathCost(eqx.Module):
    """The generator is passed in, so that a sweep holds its arrays only once."""

    @property
    def functions(self) -> tuple[TimeFunction, ...]:
        """Its own inputs."""
        return ()

    @abc.abstractmethod
    def at(self, generator: Generator, t: Time) -> tuple[PerState, PerEdge | None]:
        """The cost of a unit of time in each state, and of a jump along each edge."""


class GivenCost(PathCost):
    costs: tuple[TimeFunction, ...]  # see `as_costs`

    @property
    def functions(self) -> tuple[TimeFunction, ...]:
        return self.costs

    def at(self, generator: Generator, t: Time) -> tuple[PerState, PerEdge | None]:
        state, *jump = (cost(t) for cost in self.costs)
        edges = jnp.broadcast_to(jump[0], generator.sources.shape) if jump else None
        return jnp.broadcast_to(state, (generator.num_states,)), edges


class Work(PathCost):
    """Sweeps for it stop at their outputs, and charge the protocol's jumps as they cross a stop."""

    origin: Float[Array, ""]

    def energies(self, generator: Generator) -> Energies:
        return Energies(as_thermal(generator), jnp.ones_like(self.origin), self.origin)

    def at(self, generator: Generator, t: Time) -> tuple[PerState, PerEdge | None]:
        slots = force_work(generator, t)
        edges = None if slots is None else take(slots.ravel(), generator._graph.slot_of_edge)
        return self.energies(generator).levels_and_slopes(t)[1][0], edges

    def _arriving(self, energies: Energies, timeline: Timeline, stop: Array) -> PerState:
        before = energies.limit(timeline, jnp.maximum(stop - 1, 0), 1)
        return jnp.where(stop > 0, before, energies.levels(timeline.stops[0]))[0]

    def jump_into(self, generator: Generator, timeline: Timeline, segment: Array) -> PerState:
        energies = self.energies(generator)
        return energies.limit(timeline, segment, 0)[0] - self._arriving(energies, timeline, segment)

    def jumps_at_outputs(self, generator: Generator, times: Array) -> Float[Array, "times states"]:
        """From just before each output, where a sweep reports, to the potential's value there."""
        energies = self.energies(generator)
        if len(times) == 1:
            return jnp.zeros((1, generator.num_states), self.origin.dtype)
        timeline = make_timeline(times, generator.breakpoints, True)
        stops = jnp.argsort(timeline.outputs)[: len(times)]
        arriving = jax.vmap(lambda stop: self._arriving(energies, timeline, stop))(stops)
        jumps = jax.vmap(energies.levels)(times)[:, 0] - arriving
        return jumps.at[0].set(0)


def controlled_size(values: Array, gross: Array) -> Array:
    """The integrand against which the error of a signed one is held, as its own integral may
    pass through 0. A share of `gross` covers its rounding. The derivative is that of `values`."""
    fixed = lax.stop_gradient(values)
    return abs(fixed) + 0.01 * lax.stop_gradient(gross) + (values - fixed)
