"""A sweep without cells, for rates that are constant between stops and not too fast."""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._cell.cell import Scalar, Vectors
from .._linear import Effort
from .._support.operation import Target
from .._support.reductions import max_norm
from .._support.status import first_failure
from .._support.tracing import if_any, varying
from .control import Control
from .exponential import Exponential
from .probes import Direction, Mask, chosen
from .problem import Problem, State
from .results import Sweep, stats_of
from .rows import empty_rows, empty_sweep
from .scheme import Record, Request, Scheme, skipped_unless
from .system import System
from .timeline import Timeline, make_timeline

# Beyond so many jumps, in plain JAX and in the kernel, and some more for each segment, implicit
# cells are faster.
_JUMPS, _COMPILED_JUMPS, _JUMPS_PER_SEGMENT = 3000, 10_000, 100
# That is for an `atol` of this share. A smaller one asks for far tails, which cost cells dearly.
_USUAL_FLOOR, _DEEPEST = 1e-9, 7
# Each output takes a few products. On a small chain their overhead exceeds that of reading a cell.
_FEW_OUTPUTS, _MANY_STATES = 16, 2000
_TAIL_SHARE = 0.01  # of the tolerance; further terms of the series are cheap


def can_uniformise(problem: Problem) -> bool:
    system = problem.system
    affordable = len(problem.times) <= _FEW_OUTPUTS or system.graph.num_states >= _MANY_STATES
    return system.is_stepwise and (affordable or system.stops_at_outputs)


def _every_stop(problem: Problem) -> Timeline:
    timeline = problem.timeline
    if problem.system.stops_at_outputs or not problem.has_inner_rows:
        return timeline
    times = timeline.direction * problem.times[:: timeline.direction]
    return make_timeline(times, timeline.stops[1:-1], problem.system.forward)


def _segment_rates(system: System, timeline: Timeline, segment: Array, like: Vectors) -> Array:
    """The rates times the segment's length."""
    length = timeline.length(segment)
    middle = lax.stop_gradient(timeline.times_in(segment, length[None] / 2)[0])
    rates = system.rates(middle, timeline.intervals[segment])
    return jnp.where(rates >= 0, rates * length, jnp.nan).astype(like.dtype)


def _is_cheap(problem: Problem, control: Control, exponential: Exponential) -> Bool[Array, ""]:
    system, timeline, initial = problem.system, _every_stop(problem), problem.initial

    def count_jumps(segment: Array) -> Scalar:
        rates = _segment_rates(system, timeline, segment, initial)
        return max_norm(system.graph.layout.exit_rates(rates))  # NaN is not cheap

    jumps = lax.map(count_jumps, jnp.arange(timeline.num_segments))
    exact_enough = jumps.sum() * jnp.finfo(initial.dtype).eps < control.rtol / 2
    depth = jnp.log(control.atol / control.size).min() / math.log(_USUAL_FLOOR)
    most = (_COMPILED_JUMPS if exponential.is_compiled else _JUMPS) * depth.clip(1, _DEEPEST) ** 2
    few = jumps.sum() < most + _JUMPS_PER_SEGMENT * timeline.num_segments
    return exact_enough & few & (jumps.max() < exponential.largest_mean)


def _tails(control: Control, segments: int) -> Float[Array, " 2"]:
    """The Poisson weight that the value and a derivative may leave out.

    A derivative is held relative to itself, so for a rare event it needs more terms.
    """
    info = jnp.finfo(control.rtol.dtype)
    tolerance = jnp.minimum((control.atol / jnp.maximum(control.size, 1)).min(), control.rtol)
    value = _TAIL_SHARE * tolerance
    tails = jnp.stack([value, jnp.minimum(value, info.eps * control.rtol)]) / segments
    return jnp.maximum(tails, info.tiny / info.eps)


def _exponential(problem: Problem, target: Target) -> Exponential:
    return Exponential(problem.system.graph, problem.system.forward, target)


def _rows(
    problem: Problem, tails: Array, wanted: Bool[Array, ""], exponential: Callable
) -> tuple[Float[Array, "rows vectors states"], Int[Array, " segments"]]:
    system, timeline, initial = problem.system, _every_stop(problem), problem.initial

    # Checkpointed, so that the backward pass keeps one vector for each segment and no rates.
    @jax.checkpoint
    def cross(values: Vectors, segment: Array) -> tuple[Vectors, Int[Array, ""]]:
        values = system.enter(timeline.intervals[segment], values)
        rates = jnp.where(wanted, _segment_rates(system, timeline, segment, initial), 0)
        return exponential(*varying((rates, values, tails)))

    def record(carry: tuple, segment: Array) -> tuple[tuple, Int[Array, ""]]:
        values, products = cross(carry[0], segment)
        row = timeline.outputs[segment + 1]
        outputs = carry[1].at[row].set(values, mode="drop", unique_indices=True)
        return varying((values, outputs)), products

    outputs = jnp.broadcast_to(initial, (timeline.num_outputs, *initial.shape))
    segments = jnp.arange(timeline.num_segments)
    (_, outputs), products = lax.scan(record, varying((initial, outputs)), segments)
    return outputs[:: timeline.direction], products


class _Choice(NamedTuple):
    is_cheap: Bool[Array, ""]
    fallback: Record


class Uniformisation(Scheme):
    """Whether it is cheap depends on the rates, so each member of a batch decides at run time."""

    control: Control
    fallback: Scheme

    @property
    def linear_solver(self) -> str:
        return self.fallback.linear_solver

    def empty_record(self, problem: Problem) -> _Choice:
        return _Choice(jnp.bool(False), self.fallback.empty_record(problem))

    def _tails(self, problem: Problem) -> Float[Array, " 2"]:
        rows = len(problem.times) - problem.timeline.num_outputs
        return _tails(self.control, problem.timeline.num_segments + rows)

    def value(
        self, target: Target, problem: Problem, status: Int[Array, ""], mask: Mask | None
    ) -> tuple[Sweep, _Choice]:
        exponential = _exponential(problem, target)
        cheap = (status == 0) & _is_cheap(problem, self.control, exponential)

        def uniformised() -> Sweep:
            outputs, products = _rows(problem, self._tails(problem), cheap, exponential.value)
            compiled = len(products) * exponential.is_compiled
            effort = Effort.of(iterations=products.sum(), compiled_solves=compiled)
            stats = stats_of(self.linear_solver, effort, len(products))
            return Sweep(outputs, None, jnp.int32(0), stats)

        rest = first_failure(status, skipped_unless(~cheap))
        blank = None if mask is None else self.fallback.empty_record(problem)
        sweep, record = if_any(
            ~cheap,
            lambda: self.fallback.value(target, problem, rest, mask),
            (empty_sweep(problem, self.linear_solver, status), blank),
        )
        return if_any(cheap, uniformised, sweep), _Choice(cheap, record)

    def refined(self, problem: Problem, request: Request) -> tuple[Int[Array, ""], _Choice]:
        status, record = self.fallback.refined(problem, _passed_on(request))
        return status, request.record._replace(fallback=record)

    def rows(self, problem: Problem, request: Request) -> tuple[State, Vectors]:
        cheap, rest, blank = request.record.is_cheap, _passed_on(request), empty_rows(problem)

        def uniformised() -> tuple[State, Vectors]:
            exponential = _exponential(problem, request.target).value
            values = _rows(problem, self._tails(problem)[::-1], cheap, exponential)[0]
            return State(values, None), problem.initial

        pair = if_any(~cheap, lambda: self.fallback.rows(problem, rest), (blank, problem.initial))
        return if_any(cheap, uniformised, pair)

    def adjoint(
        self, problem: Problem, request: Request, by_rows: State
    ) -> tuple[Direction, Vectors]:
        cheap, rest = request.record.is_cheap, _passed_on(request)
        moving = chosen(problem, request.masks[-1])
        exponential = _exponential(problem, request.target)

        def rows(moving: Direction) -> Array:
            moved = eqx.combine(moving, problem)
            return _rows(moved, self._tails(problem), cheap, exponential.reversible)[0]

        def uniformised() -> tuple[Direction, Vectors]:
            return jax.vjp(rows, moving)[1](by_rows.values)[0], problem.initial

        blank = moving, problem.initial
        pair = if_any(~cheap, lambda: self.fallback.adjoint(problem, rest, by_rows), blank)
        return if_any(cheap, uniformised, pair)


def _passed_on(request: Request) -> Request:
    is_cheap, record = request.record
    return request._replace(wanted=request.wanted & ~is_cheap, record=record)
