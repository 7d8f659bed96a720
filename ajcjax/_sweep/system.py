"""The linear problem that a sweep solves. Each problem of the library is a subclass."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._cell.cell import Column, Nodal, Vectors
from .._generators import Generator
from .._graph import Graph
from .._linear import Outcome, RightSide
from .._support.reductions import max_norm, reduce_together
from .timeline import Timeline

Time = Float[Array, ""]
Interval = Int[Array, ""]  # k, for the time between times[k] and times[k + 1]

_LOUDEST_NOISE = 1e-3


class SolvedCell(NamedTuple):
    """For a system that solves a cell's equation once more, with the same factors.

    Arrays have a row for each point: the cell's start if it is checked, and then the nodes.
    """

    length: Time
    values: Nodal
    slopes: Nodal  # times the length, at the nodes; 0 at the start
    cancels: Bool[Array, ""]  # whether fluxes are too large to be subtracted
    read: Callable[[Callable[[Time], Any]], Any]  # a function of time, at the points
    solve: Callable[[RightSide], Outcome]  # for as many vectors as `values` has


class System(eqx.Module):
    """`dp/dt = p Q + f` forward from `times[0]`, or `-du/dt = Q u + f` back from `times[-1]`.

    Array fields of a subclass are differentiated along with the generator.
    """

    generator: Generator
    forward: bool = eqx.field(static=True)

    def rates(self, t: Time, interval: Interval) -> Float[Array, "rows columns"]:
        """The rates in the graph's layout. An override may depend on `t` only through these."""
        return self.generator._slot_rates(t)

    def source(self, t: Time, interval: Interval) -> Vectors | None:
        """`f`, if any. Its leading axis may be 1."""
        return None

    def integrand(self, t: Time, interval: Interval, values: Vectors) -> Array | None:
        """An array to integrate over a forward sweep."""
        return None

    def observe(self, cell: SolvedCell) -> Nodal:
        """What `integrand` gets in place of the values."""
        return cell.values

    def follow(self, cell: SolvedCell, start: Vectors) -> Outcome:
        """If overridden, this solves for the later half of the vectors, given the first half."""
        raise NotImplementedError

    def cross(
        self, timeline: Timeline, segment: Array, values: Vectors
    ) -> tuple[Vectors, Array | float]:
        """What the stop before a segment makes of the values, and adds to the integral. Only for
        forward sweeps that have an `integrand` and stop at their outputs."""
        return values, 0.0

    def enter(self, interval: Interval, values: Vectors) -> Vectors:
        """A projection at the start of each cell, which keeps the mass of a forward sweep. It acts
        after the output before that interval."""
        return values

    def controlled(self, errors: Array) -> Array:
        """The errors of the integral, with zeros for entries that need no error control."""
        return errors

    @property
    def stops_at_outputs(self) -> bool:
        """Whether anything depends on `interval`. If not, cells may cross the output times."""
        return False

    @property
    def graph(self) -> Graph:
        return self.generator._graph

    @property
    def has_integrals(self) -> bool:
        return self.overrides("source") or self.overrides("integrand")

    @property
    def is_stepwise(self) -> bool:
        """Whether nothing at all varies between stops."""
        return self.generator._is_stepwise and not self.has_integrals

    def overrides(self, method: str) -> bool:
        return getattr(type(self), method) is not getattr(System, method)

    def rates_at(
        self, times: Float[Array, " points"], interval: Interval, dtype: np.dtype
    ) -> Float[Array, "#points rows columns"]:
        """Rates at times within one cell; evaluated once if they are constant there."""
        times = times[:1] if self.generator._is_stepwise else times
        return jax.vmap(lambda t: self.rates(t, interval))(times).astype(dtype)

    def sources_at(
        self, times: Float[Array, " points"], interval: Interval, like: Vectors
    ) -> Nodal | None:
        sources = jax.vmap(lambda t: self.source(t, interval))(times)
        if sources is None:
            return None
        return jnp.broadcast_to(sources.astype(like.dtype), (len(times), *like.shape))

    def integrands_at(
        self, times: Float[Array, " points"], interval: Interval, values: Nodal
    ) -> Array | None:
        integrands = jax.vmap(lambda t, u: self.integrand(t, interval, u))(times, values)
        return None if integrands is None else integrands.astype(values.dtype)

    def cell_length(self, length: Time, is_empty: Array, rates: Array, horizon: Time) -> Time:
        """`length`, without the derivative of an empty cell if that would be rounding noise.

        It is `Q` times the solution, which no solve damps. Stops that coincide and move together
        do not need it.
        """
        noise = jnp.finfo(rates.dtype).eps * max_norm(lax.stop_gradient(rates)) * horizon
        return jnp.where(is_empty & (noise > _LOUDEST_NOISE), lax.stop_gradient(length), length)

    def size_of(self, values: Vectors) -> Column:
        return (jnp.sum if self.forward else jnp.max)(jnp.abs(values), axis=1, keepdims=True)

    def start_scale(self, initial: Vectors, size: Column) -> Vectors:
        """How far each entry of the initial data may move, for the derivatives to be resolved."""
        return jnp.broadcast_to(size / (initial.shape[1] if self.forward else 1), initial.shape)

    def constant_part(self, values: Vectors) -> Column | float:
        """Of a function. `Q` has no effect on it, and the rest would drown in its rounding."""
        if self.forward:
            return 0.0
        values = lax.stop_gradient(values)
        below, above = reduce_together(maxima=[-values, values], axis=1)
        return jnp.clip(0, -below, above)[:, None]

    def zero_integral(self, values: Vectors) -> Array | None:
        shape = jax.eval_shape(lambda: self.integrand(jnp.zeros(()), jnp.int32(0), values))
        return None if shape is None else jnp.zeros(shape.shape, values.dtype)
