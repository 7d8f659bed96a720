"""The temporal Gillespie algorithm for all paths at once.

Each path draws a budget from the unit exponential distribution and spends it at its state's exit
rate. When the budget runs out it jumps, along an edge chosen by the rates at that moment.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..._kernels import interruptible
from ..._support.status import Status, first_failure, flag
from ..._support.tracing import select, while_any
from ..._sweep.timeline import Clock, clock_at
from . import polynomials
from .forest import Forest, make_forest
from .polynomials import Numbers, Polynomial
from .windows import RateWindow, RateWindows

_UNSET = -1
# Shifting and integrating a polynomial enlarges its coefficients by less than this.
_HEADROOM = 2.0**14
_ROOT_SHARE, _ROOT_ROUNDING = 0.01, 8  # the precision of a jump time, in units of rtol and of eps
_FEW_TIMES = 16  # comparing with all of them is quicker than a search


class Paths(NamedTuple):
    state: Int[Array, " paths"]
    budget: Numbers
    num_jumps: Int[Array, " paths"]
    outputs: Int[Array, "paths times"]  # set only where a path has jumped since the output before
    chain: tuple[Int[Array, "paths jumps+1"], Float[Array, "paths jumps+1"]] | None


class _Leg(NamedTuple):
    """From each path's last jump, or the window's start, to the window's end."""

    clock: Clock  # from 0 to 2 over the window; two floats, so that short waits are not lost
    remaining: Numbers
    roots: Int[Array, " paths"]
    rate: Polynomial  # out of the path's state, in the time since `clock`
    jumps: Bool[Array, " paths"]  # whether the budget runs out


class Gillespie:
    def __init__(self, windows: RateWindows, times: Array, keys: PRNGKeyArray, max_jumps: int):
        self.windows, self.times, self.keys, self.max_jumps = windows, times, keys, max_jumps
        generator = windows.generator
        proper = generator.sources != generator.targets
        self.edges = make_forest(np.where(proper, generator.sources, -1), generator.num_states)
        self.targets = np.append(generator.targets, np.int32(0))  # for the forest's empty node

    def run(
        self, initial: Float[Array, " states"], keep_jumps: bool, status: Int[Array, ""]
    ) -> tuple[Paths, Int[Array, ""]]:
        windows = self.windows

        def cross(carry: tuple) -> tuple:
            start, search, paths = carry
            running = windows.is_running(start, search)
            window, search = windows.after(start, search)
            sums = self.edges.add_up((window.end - window.start) / 2 * window.rates)
            overflow = running & ~(jnp.abs(sums) < jnp.finfo(sums.dtype).max / _HEADROOM).all()
            status = first_failure(
                interruptible(search.status), flag(overflow, Status.INVALID_RATES)
            )
            paths = self._cross(paths, window, sums, running & (status == 0))
            status = first_failure(status, flag(self._has_exceeded(paths), Status.TOO_MANY_JUMPS))
            return jnp.where(running, window.end, start), search._replace(status=status), paths

        first = self.times[0], windows.begin(status), self._begin(initial, keep_jumps)
        _, search, paths = while_any(lambda carry: windows.is_running(*carry[:2]), cross, first)
        chain = paths.chain and (_fill_forward(paths.chain[0]), paths.chain[1])
        return paths._replace(outputs=_fill_forward(paths.outputs), chain=chain), search.status

    def _draw(self, num_jumps: Array, forest: Forest) -> tuple[Numbers, Array]:
        """The next budget, and the numbers that choose the state it is spent in.

        They depend on the path and its count of jumps alone, not on how time is cut.
        """
        shape, dtype = (forest.depth + 1,), self.times.dtype
        uniforms = jax.vmap(
            lambda key, count: jax.random.uniform(jax.random.fold_in(key, count), shape, dtype)
        )(self.keys, num_jumps)
        return -jnp.log1p(-uniforms[:, 0]), uniforms[:, 1:]

    def _begin(self, initial: Array, keep_jumps: bool) -> Paths:
        zeros, states = jnp.zeros(len(self.keys), jnp.int32), np.zeros(len(initial), int)
        forest = make_forest(states, 1)
        sums = forest.add_up(jnp.maximum(initial, 0).astype(self.times.dtype)[:, None])[:, 0]
        budget, uniforms = self._draw(zeros, forest)
        state = forest.choose(zeros + forest.roots[0], lambda nodes: sums[nodes], uniforms)

        def rows(first: Array, width: int, rest: float) -> Array:
            return jnp.full((len(zeros), width), rest, first.dtype).at[:, 0].set(first)

        width, chain = self.max_jumps + 1, None
        if keep_jumps:
            chain = rows(state, width, _UNSET), rows(self.times[0], width, np.inf)
        return Paths(state, budget, zeros, rows(state, len(self.times), _UNSET), chain)

    def _cross(self, paths: Paths, window: RateWindow, sums: Array, running: Array) -> Paths:
        """Take all paths to the window's end. `sums` are the rates per unit of a `_Leg.clock`."""
        half, zeros = (window.end - window.start) / 2, jnp.zeros_like(paths.budget)
        rounding = _ROOT_ROUNDING * jnp.finfo(half.dtype).eps
        precision = jnp.maximum(_ROOT_SHARE * self.windows.rtol, rounding)

        def spend(paths: Paths, clock: Clock, active: Array) -> tuple[Paths, _Leg]:
            roots = jnp.asarray(self.edges.roots)[paths.state]
            rate = polynomials.shift(list(sums[roots].T), clock.high - 1)
            remaining = jnp.maximum(clock.until(clock_at(zeros + 2)), 0)
            cost = jnp.where(active, jnp.maximum(polynomials.integrate(rate, remaining), 0), 0)
            jumps = cost > paths.budget
            budget = paths.budget - jnp.where(jumps, 0, cost)
            return paths._replace(budget=budget), _Leg(clock, remaining, roots, rate, jumps)

        def jump(carry: tuple[Paths, _Leg]) -> tuple[Paths, _Leg]:
            paths, leg = carry
            goal = jnp.where(leg.jumps, paths.budget, 0)
            wait = polynomials.invert_integral(leg.rate, goal, leg.remaining, precision)
            clock = leg.clock.plus(wait)
            budget, uniforms = self._draw(paths.num_jumps + 1, self.edges)
            edge = self.edges.choose(
                leg.roots, lambda nodes: _weight(sums[nodes], clock.high - 1), uniforms
            )
            arrival = jnp.asarray(self.targets)[edge], budget, interruptible(paths.num_jumps) + 1
            paths = Paths(*select(leg.jumps, arrival, paths[:3]), *paths[3:])
            paths = self._record(paths, leg.jumps, _time_in(window, half * clock.high))
            return spend(paths, clock, leg.jumps & ~self._has_exceeded(paths))

        first = spend(paths, clock_at(zeros), running)
        return while_any(lambda carry: carry[1].jumps.any(), jump, first)[0]

    def _has_exceeded(self, paths: Paths) -> Bool[Array, ""]:
        return (paths.num_jumps > self.max_jumps).any()

    def _record(self, paths: Paths, jumps: Bool[Array, " paths"], time: Numbers) -> Paths:
        def write(rows: Array, column: Array, values: Array) -> Array:
            index = jnp.arange(len(rows)), jnp.where(jumps, column, rows.shape[1])
            return rows.at[index].set(values, mode="drop", unique_indices=True)

        method = "compare_all" if len(self.times) <= _FEW_TIMES else "scan_unrolled"
        following = jnp.searchsorted(self.times, time, method=method)
        chain = paths.chain and (
            write(paths.chain[0], paths.num_jumps, paths.state),
            write(paths.chain[1], paths.num_jumps, time),
        )
        return paths._replace(outputs=write(paths.outputs, following, paths.state), chain=chain)


def _weight(rates: Float[Array, "paths powers"], x: Numbers) -> Numbers:
    """Positive even where the polynomial dips, unless the rate is zero throughout the window."""
    floor = jnp.finfo(rates.dtype).eps * jnp.abs(rates).max(axis=1)
    return jnp.maximum(polynomials.evaluate(list(rates.T), x), floor)


def _time_in(window: RateWindow, offset: Numbers) -> Numbers:
    """Rounding must not move a jump onto the start, where it would count for that output."""
    start = window.start
    earliest = jnp.maximum(jnp.nextafter(start, np.inf), start + jnp.finfo(start.dtype).tiny)
    return jnp.clip(start + offset, earliest, window.end)


def _fill_forward(states: Int[Array, "paths columns"]) -> Int[Array, "paths columns"]:
    columns = jnp.arange(states.shape[1], dtype=jnp.int32)[None]
    latest = jax.lax.cummax(jnp.where(states == _UNSET, 0, columns), axis=1)
    return jnp.take_along_axis(states, latest, axis=1)
