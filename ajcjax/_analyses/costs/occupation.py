"""Where paths spend their time, and which edges they take."""

from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._cell.cell import Vectors
from ..._generators.base import Generator, as_generator, invalid, working_dtype
from ..._graph import Graph
from ..._graph.layout import add_up
from ..._problems.bounds import keep_sign, within_mass
from ..._problems.early_outputs import early_stops
from ..._problems.solution import Result
from ..._support.compiling import compiled
from ..._support.inputs import as_output_times, as_state_values
from ..._support.status import Status, enforce, first_failure, flag
from ..._sweep import (
    Options,
    Settings,
    Stats,
    check_horizon,
    make_settings,
    run_sweep,
    solver,
)
from ..._sweep.system import Interval, Time
from ..composite import ratio
from .currents import SLACK, WithCurrents
from .running import jump_rates

_FEW = 0.3  # net jumps: below so many, their noise need not shrink with them


class _Counted(WithCurrents):
    def flux(self, t: Time, values: Vectors) -> Float[Array, "vectors edges"]:
        rates = jump_rates(self.generator, t).astype(values.dtype)
        return values[:, self.generator.sources] * rates[None]

    def integrand(self, t: Time, interval: Interval, values: Vectors) -> Array:
        """Time, jumps, and the net jumps between each edge's states with their noise."""
        mass, [(flows, cycles, floor)] = self.unpack(values)
        net, noise = (x - self.graph.layout.reversed(x) for x in (flows, cycles))
        slots = jnp.stack([net, abs(noise) + floor], axis=1).reshape(len(mass), 2, -1)
        edges = slots.at[..., self.graph.slot_of_edge].get(mode="fill", fill_value=0)
        return jnp.concatenate([mass, self.flux(t, mass), edges.reshape(len(mass), -1)], axis=1)

    def controlled(self, errors: Array) -> Array:
        return errors.at[:, self.graph.num_states + self.graph.num_edges :].set(0)


def _shared_out(graph: Graph, net: Array, jumps: Array) -> Array:
    """Repeated edges share the net jumps between their states as they share the jumps."""
    pairs = graph.pairs[2] + 1
    copies = np.bincount(pairs, minlength=1)[pairs]
    if (copies[pairs > 0] == 1).all():
        return net
    total = add_up(jumps, pairs, pairs.max() + 1)[..., pairs]
    even = np.broadcast_to(1 / copies, net.shape).astype(net.dtype)
    return net * jnp.where(total > 0, ratio(jumps, total), even)


class Occupation(Result):
    """Edges are in the order of `generator.sources` and `.targets`; self-loops count nothing.

    Attributes:
        time: (T, N) expected time spent in each state from `times[0]` to `times[k]`.
        jumps: (T, E) expected number of jumps along each edge in that time.
        flux: (T, E) expected jumps per unit time at `times[k]`.
        distribution: (T, N), as from `propagate`.
        net_jumps: (T, E) `jumps` less those in the opposite direction, with digits that
            subtracting would lose. NaN where rounding has swallowed them all the same.
    """

    time: Float[Array, "times ... states"]
    jumps: Float[Array, "times ... edges"]
    flux: Float[Array, "times ... edges"]
    distribution: Float[Array, "times ... states"]
    times: Float[Array, " times"]
    status: Int[Array, ""]
    stats: Stats
    net_jumps: Float[Array, "times ... edges"]


@compiled
def _count(
    generator: Generator, initial: Vectors, times: Array, settings: Settings, stops: Array
) -> tuple[tuple[Array, ...], Int[Array, ""], Stats]:
    system = _Counted(generator, True)
    sweep = run_sweep(system, initial, times, settings, stops)
    assert sweep.integrals is not None
    # The sweep never reads the rates exactly at an output time.
    broken = invalid(jax.vmap(lambda t: jump_rates(generator, t))(times))
    status = first_failure(sweep.status, flag(broken, Status.INVALID_RATES))
    ends = generator.num_states + len(generator.sources) * np.arange(3)
    time, jumps, net, noise = jnp.split(sweep.integrals, ends, axis=-1)
    time, jumps = keep_sign(time, initial), keep_sign(jumps, initial)
    size = abs(net).max(axis=-1, keepdims=True, initial=0) + _FEW * system.size_of(initial)[None]
    is_lost = noise > SLACK * jnp.maximum(settings.rtol, jnp.finfo(net.dtype).eps) * size
    net = jnp.where(is_lost, jnp.nan, _shared_out(generator._graph, net, jumps))
    distribution = within_mass(sweep.values, initial)
    flux = jax.vmap(system.flux)(times, distribution)
    return (time, jumps, flux, distribution, net), status, sweep.stats


@solver
def occupation(
    generator: Generator,
    initial: Any,
    times: Any,
    **options: Unpack[Options],
) -> Occupation:
    """The integrals of `p_i(t)` for each state and of the flux `p_i(t) Q_ij(t)` for each edge.

    The arguments are those of `propagate`. Several initial distributions, (..., N), give
    results of shape (T, ..., N) and (T, ..., E).
    """
    size, times = as_generator(generator).num_states, as_output_times(times, forward=True)
    dtype = working_dtype(generator, initial)
    initial = as_state_values(initial, "initial", size, dtype)
    settings, stack = make_settings(dtype, **options), initial.shape[:-1]
    check_horizon(generator, times, (*stack, 2 * size + 4 * len(generator.sources)), dtype)
    stops = early_stops(times, True, settings)
    results, status, stats = _count(generator, initial.reshape(-1, size), times, settings, stops)
    time, jumps, flux, distribution, net = (
        array.reshape(len(times), *stack, array.shape[-1])
        for array in enforce(results, status, settings.throw, (generator, initial, times))
    )
    return Occupation(time, jumps, flux, distribution, times, status, stats, net)
