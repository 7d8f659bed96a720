"""What a sweep is asked, and where in time its cells lie.

Times here are *signed*: multiplied by the sweep's direction, so that they always ascend.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._cell.cell import Column, Scalar, Vectors
from .._support.fusion import computed_once
from .._support.reductions import count_up_to
from .._support.tracing import select
from .system import Interval, System
from .timeline import Clock, Timeline, clock_at, margins

Index = Int[Array, ""]
Points = Float[Array, " points"]


class State(NamedTuple):
    values: Vectors
    integral: Array | None
    # The sum that a mass must have. Holding it apart keeps rounding from changing it, and keeps
    # the constant part of an adjoint, on which `Q` has no effect, from drowning the rest.
    mass: Column | None = None


class Place(NamedTuple):
    """An edge between two cells."""

    segment: Index
    clock: Clock
    row: Index  # the first output that lies ahead


class Span(NamedTuple):
    """A cell."""

    place: Place
    length: Scalar
    arrives: Bool[Array, ""]  # at the end of its segment


class Problem(eqx.Module):
    system: System
    timeline: Timeline
    initial: Vectors
    times: Float[Array, " rows"]  # of the outputs, in the order of the sweep
    rows_passed: Int[Array, " segments"]  # by the end of each segment

    @property
    def has_inner_rows(self) -> bool:
        return len(self.times) > 2

    def first_state(self) -> State:
        mass = self.initial.sum(axis=1, keepdims=True) if self.system.forward else None
        return State(self.initial, self.system.zero_integral(self.initial), mass)

    def first_place(self) -> Place:
        start, segment = lax.stop_gradient(self.times[0]), jnp.int32(0)
        if not self.system.stops_at_outputs:  # past the breakpoints before the horizon
            inner = self.timeline.direction * lax.stop_gradient(self.timeline.stops[1:-1])
            segment = count_up_to(inner, start)
        return Place(segment, clock_at(start), jnp.int32(1))

    def ends(self, place: Place) -> Float[Array, " 2"]:
        """Of the segment. A place past the last one stays in it, for members that are done."""
        stops, count = self.timeline.stops, self.timeline.num_segments
        if count > 1:
            stops = stops[jnp.minimum(place.segment, count - 1) + jnp.arange(2)]
        return self.timeline.direction * stops

    def remaining(self, place: Place) -> Scalar:
        return jnp.maximum(place.clock.until(clock_at(lax.stop_gradient(self.ends(place)[1]))), 0)

    def interval(self, place: Place) -> Interval:
        return self.timeline.intervals.at[place.segment].get(mode="clip")

    def after(self, span: Span) -> Place:
        (segment, clock, row), fixed = span.place, lax.stop_gradient(self)
        clock = select(span.arrives, clock_at(fixed.ends(span.place)[1]), clock.plus(span.length))
        if self.has_inner_rows:
            last = self.rows_passed.at[segment].get(mode="clip")
            passed = count_up_to(fixed.times, clock.high)
            row = jnp.where(span.arrives, last, jnp.clip(passed, row, last))
        return Place(segment + span.arrives, clock, row)


class MovingCell:
    """A cell as a function of the stops. When they move, all cells between them stretch alike:
    in that frame a tangent stays bounded, however fast the chain relaxes after a stop."""

    def __init__(self, problem: Problem, span: Span, needs_slopes: bool = False):
        ends, stops = problem.ends(span.place), problem.timeline.stops
        self.span, self.direction = span, problem.timeline.direction
        self._needs_slopes = needs_slopes  # of the rates in time
        self.ends = lax.stop_gradient(ends)
        self._horizon = lax.stop_gradient((stops[0], stops[-1])[:: self.direction])
        self._moves = ends - self.ends  # zero, but for its derivative
        self.is_empty = self.ends[1] <= self.ends[0]
        self._whole = jnp.where(self.is_empty, 1, self.ends[1] - self.ends[0])
        share = jnp.where(self.is_empty, span.arrives, span.length / self._whole)
        self.length = span.length + (self._moves[1] - self._moves[0]) * share

    @property
    def is_first(self) -> Bool[Array, ""]:
        """Whether it begins its segment. Of several cells in an empty one, the last does."""
        clock = self.span.place.clock
        return jnp.where(
            self.is_empty, self.span.arrives, (clock.high == self.ends[0]) & (clock.low == 0)
        )

    def signed(self, fractions: Points) -> Points:
        clock = self.span.place.clock
        return clock.high + (clock.low + self.span.length * fractions.astype(clock.high.dtype))

    def shift(self, signed: Points) -> Points:
        """How these times move with the stops."""
        behind, ahead = (signed - self.ends[0]) / self._whole, (self.ends[1] - signed) / self._whole
        return self._moves[0] * jnp.where(self.is_empty, 1, ahead) + self._moves[1] * behind

    def margins(self, length: Scalar) -> list[Scalar]:
        """The slope of a pole at time 0 overflows long before its rate does."""
        gaps, info = margins(self.ends[0], self.ends[1], length), jnp.finfo(length.dtype)
        least = jnp.minimum(info.tiny**0.5, info.eps**2 * (self.ends[1] - self.ends[0]))
        return [jnp.maximum(gap, least) for gap in gaps] if self._needs_slopes else gaps

    def real(self, signed: Points) -> Points:
        """The times at which to read the rates: off the stops, where they may jump."""
        first, last = self.margins(self.span.length)
        inside = jnp.clip(signed, self.ends[0] + first, self.ends[1] - last)
        times = self.direction * (inside + self.shift(inside))
        # An empty segment takes the rates just after it, or just before the end of the horizon.
        (start, end), here = self._horizon, self.direction * self.ends[0]
        gap = margins(here, here + end - start, end - start)[0]
        return computed_once(times + jnp.where(self.is_empty, jnp.where(here < end, gap, -gap), 0))

    def times(self, fractions: np.ndarray) -> Points:
        return self.real(self.signed(jnp.asarray(fractions)))

    def fractions(self, signed: Points) -> Points:
        """The inverse of `signed`, with its derivative."""
        fixed, has_length = lax.stop_gradient(signed), self.span.length > 0
        distance = self.span.place.clock.until(clock_at(fixed))
        inside = jnp.clip(distance / jnp.where(has_length, self.span.length, 1), 0, 1)
        moved = (signed - fixed - self.shift(fixed)) / jnp.where(has_length, self.length, 1)
        return jnp.where(has_length, inside + moved, 1)
