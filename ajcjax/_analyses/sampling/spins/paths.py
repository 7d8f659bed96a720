"""Paths by thinning: a Poisson clock offers flips, each taken with its rate's share of the clock's.

Time is cut into windows, which end at output times and breakpoints. The clock has no memory, so the
cuts change nothing of the law.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from ...._generators.base import invalid
from ...._generators.contract import TIME_ROUNDING
from ...._generators.flips import flip_rates
from ...._generators.time_function import TimeFunction
from ...._kernels import interruptible, runs_kernels
from ...._support.operation import Operation, Target
from ...._support.tracing import if_any, varying, while_any
from .attempts import CLOCK_RATES, Attempts, Lanes, attempt
from .groups import Groups
from .neighbours import Neighbours

# Where in a window, from 0 to 1, a change of beta is read. Every `Protocol` is a cubic there.
NODES = (1 + np.polynomial.legendre.leggauss(4)[0]) / 2
_LENGTHS = 8, 512  # the least and the most attempts that are drawn at once
_DRIFT_ENTRIES = 2**22  # in memory at once


class Windows(NamedTuple):
    """The first has no length, so that every output time is the end of one."""

    starts: Float[Array, " windows"]
    ends: Float[Array, " windows"]
    is_output: Bool[Array, " windows"]


class Record(NamedTuple):
    """Of one window, or stacked of all. What no derivative needs is empty or None."""

    energy: Float[Array, "... groups 2 lanes"]  # at its end
    surplus: Float[Array, "... groups"]  # of attempts, over their expected number
    is_invalid: Bool[Array, "..."]  # beta
    # The score of a change of beta is these times that change, at `NODES` and at `probe`.
    moments: Float[Array, "... groups nodes+1 lanes"]
    probe: Float[Array, "... groups"]
    bias_gradient: Float[Array, "... slots"] | None  # of the mean energy, at an output time
    drift: Float[Array, "..."] | None  # the same with respect to time


def time_rounding(windows: Windows) -> Float[Array, ""]:
    size = jnp.maximum(abs(windows.starts[0]), abs(windows.ends[-1]))
    return TIME_ROUNDING * float(jnp.finfo(size.dtype).eps) * size


def _lagrange(x: Array) -> Float[Array, "... nodes"]:
    """The polynomials that are 1 at one of `NODES` and 0 at the others."""
    products = [jnp.ones_like(x)] * len(NODES)
    for j, node in enumerate(NODES.tolist()):
        for other in np.delete(NODES, j).tolist():
            products[j] *= (x - other) / (node - other)
    return jnp.stack(products, axis=-1)


class _Clock(NamedTuple):
    turn: Int[Array, ""]
    elapsed: Float[Array, " groups"]  # in the window, in mean gaps between attempts
    count: Int[Array, " groups"]
    probe: Float[Array, " groups"]
    is_invalid: Bool[Array, ""]
    lanes: Lanes


@dataclasses.dataclass(frozen=True)
class Paths(Operation):
    """`(model, beta, windows, key, needs_drift) -> (Record, last spins)`.

    What is recorded does not change the paths.
    """

    rule: str
    groups: Groups
    scores_beta: bool = False
    scores_biases: bool = False

    def result_like(self, *arguments: Any) -> Any:
        model, _, windows, _, needs_drift = arguments
        rows, (groups, lanes) = len(windows.ends), self.groups.shape

        def zeros(*shape: int) -> Array:
            return jnp.zeros((rows, *shape), model.weights.dtype)

        by_group = jnp.zeros((rows, groups), windows.ends.dtype)
        record = Record(
            energy=zeros(groups, 2, lanes),
            surplus=by_group,
            is_invalid=windows.is_output,
            moments=zeros(groups, self._num_moments, lanes),
            probe=by_group,
            bias_gradient=zeros(len(model.others)) if self.scores_biases else None,
            drift=None if needs_drift is None else zeros(),
        )
        return record, jnp.zeros((groups, model.num_spins, lanes), np.int8)

    def jvp(self, arguments: tuple, tangents: tuple) -> tuple[Any, Any]:
        raise ValueError(
            "sample_spins has no second derivative. Take differences of its gradient or, for up "
            "to 22 spins, differentiate `propagate` on spins.generator(beta)."
        )

    def compute(self, target: Target, *arguments: Any) -> Any:
        model, beta, windows, key_data, needs_drift = arguments
        key, in_kernels = (
            jax.random.wrap_key_data(key_data, impl="threefry2x32"),
            runs_kernels(target),
        )
        first_key, key = jax.random.split(key)
        left_of_ends = jnp.maximum(windows.ends - time_rounding(windows), windows.starts[0])

        def step(lanes: Lanes, row: tuple) -> tuple[Lanes, Record]:
            window, key, left_of_end, needs_drift = row
            lanes, record = self._cross(model, beta, window, key, lanes, in_kernels)
            if self.scores_biases:
                zeros = jnp.zeros_like(model.weights[0])
                gradient = if_any(
                    window.is_output, lambda: self._bias_gradient(model, lanes), zeros
                )
                record = record._replace(bias_gradient=gradient)
            if needs_drift is not None:
                zero = jnp.zeros((), model.weights.dtype)
                last_beta = beta(left_of_end).astype(zero.dtype)
                drift = if_any(needs_drift, lambda: self._drift(model, lanes, last_beta), zero)
                record = record._replace(drift=drift)
            return varying((lanes, record))

        start = varying(self._start(model, first_key, in_kernels))
        rows = windows, jax.random.split(key, len(windows.ends)), left_of_ends, needs_drift
        lanes, records = lax.scan(step, start, rows)
        return records, lanes.spins[:, :-1].astype(np.int8)

    @property
    def _num_moments(self) -> int:
        return len(NODES) + 1 if self.scores_beta else 0

    def _start(self, model: Neighbours, key: PRNGKeyArray, in_kernels: bool) -> Lanes:
        """From all spins down, one pass that flips each with the chance 1/2."""
        (groups, width), count, dtype = self.groups.shape, model.num_spins, model.weights.dtype
        spins = jnp.full((groups, count + 1, width), -1, dtype).at[:, -1].set(1)
        energy = jnp.broadcast_to(model.energy_of_all_down()[None, :, None], (groups, 2, width))
        empty = jnp.zeros((groups, 0, width), dtype)
        attempts = Attempts(
            counts=jnp.full(groups, count, np.int32),
            sites=lax.broadcasted_iota(np.int32, (groups, count), 1),
            betas=jnp.zeros((groups, count), dtype),
            bits=jax.random.bits(key, (groups, count), np.uint32),
            basis=jnp.zeros((groups, count, 0), dtype),
        )
        lanes = attempt(model, "glauber", attempts, Lanes(spins, energy, empty, empty), in_kernels)
        return lanes._replace(
            moments=jnp.zeros((groups, self._num_moments, width), dtype),
            bias_scores=jnp.zeros((groups, self.scores_biases * len(model.others), width), dtype),
        )

    def _cross(
        self,
        model: Neighbours,
        beta: TimeFunction,
        window: Windows,
        key: PRNGKeyArray,
        lanes: Lanes,
        in_kernels: bool,
    ) -> tuple[Lanes, Record]:
        """A change of beta need not be a cubic. What its cubic misses is read at one attempt, the
        probe, and weighted by the inverse of that one's chance to be picked."""
        groups, dtype, duration = len(lanes.spins), lanes.spins.dtype, window.ends - window.starts
        length = int(np.clip(2 ** model.num_spins.bit_length() // 2, *_LENGTHS))
        expected = CLOCK_RATES[self.rule] * model.num_spins * duration
        probe_key, key = jax.random.split(key)
        # Geometric, as the number of attempts is not known yet.
        wait = _exponential(jax.random.bits(probe_key, (groups,), np.uint32), duration.dtype)
        picked = jnp.floor(jnp.minimum(wait * (1 + expected), 2.0**30))
        chance = -jnp.exp(-picked / (1 + expected)) * jnp.expm1(-1 / (1 + expected))

        def turn(clock: _Clock) -> _Clock:
            shape = 3, groups, length
            gaps, sites, bits = jax.random.bits(jax.random.fold_in(key, clock.turn), shape, "u4")
            elapsed = clock.elapsed[:, None] + jnp.cumsum(_exponential(gaps, duration.dtype), 1)
            counts = (elapsed < expected).sum(axis=1, dtype=np.int32)
            index = lax.broadcasted_iota(np.int32, (groups, length), 1)
            is_real = index < counts[:, None]
            shares = jnp.where(is_real, elapsed / expected, 0.5)
            betas = jax.vmap(jax.vmap(beta))(window.starts + shares * duration).astype(dtype)
            betas = jnp.where(is_real, betas, 0)
            is_probe = is_real & (index == (picked.astype(np.int32) - clock.count)[:, None])
            basis = jnp.dstack([_lagrange(shares).astype(dtype), is_probe.astype(dtype)])
            sites = (sites % model.num_spins).astype(np.int32)
            attempts = Attempts(counts, sites, betas, bits, basis[..., : self._num_moments])
            return _Clock(
                turn=interruptible(clock.turn) + 1,
                elapsed=elapsed[:, -1],
                count=clock.count + counts,
                probe=clock.probe + jnp.where(is_probe, shares - 0.5, 0).sum(axis=1),
                is_invalid=clock.is_invalid | invalid(betas),
                lanes=attempt(model, self.rule, attempts, clock.lanes, in_kernels),
            )

        zeros = jnp.zeros(groups, duration.dtype)
        lanes = lanes._replace(moments=jnp.zeros_like(lanes.moments))
        clock = _Clock(
            jnp.int32(0), zeros, zeros.astype(np.int32), zeros + 0.5, jnp.bool(False), lanes
        )
        clock = while_any(lambda clock: clock.elapsed.min() < expected, turn, clock)
        moments = clock.lanes.moments
        if self.scores_beta:
            probed = moments[:, -1:] / chance.astype(dtype)[:, None, None]
            explained = _lagrange(clock.probe).astype(dtype)[:, :, None] * probed
            moments = jnp.concatenate([moments[:, :-1] - explained, probed], axis=1)
        surplus = clock.count.astype(expected.dtype) - expected
        energy = clock.lanes.energy
        return clock.lanes, Record(
            energy, surplus, clock.is_invalid, moments, clock.probe, None, None
        )

    def _bias_gradient(self, model: Neighbours, lanes: Lanes) -> Float[Array, " slots"]:
        """The energy holds the biases, and so does the law of the paths."""
        energy = self.groups.centred(self.groups.relative(lanes.energy)[1])
        products = lanes.spins[:, model.owners] * lanes.spins[:, model.others]
        terms = model.shares[None, :, None] * products + energy[:, None] * lanes.bias_scores
        return self.groups.mean(jnp.moveaxis(terms, 1, 0))

    def _drift(self, model: Neighbours, lanes: Lanes, beta: Array) -> Float[Array, ""]:
        def of_group(spins: Array) -> Array:
            rises = model.rises(spins)
            return (rises * flip_rates(self.rule, rises, beta)).sum(axis=0)

        at_once = max(_DRIFT_ENTRIES // (len(model.others) * self.groups.shape[1]), 1)
        at_once = min(at_once, len(lanes.spins))
        return self.groups.mean(lax.map(of_group, lanes.spins, batch_size=at_once))


def _exponential(bits: UInt32[Array, "..."], dtype: np.dtype) -> Float[Array, "..."]:
    return -jnp.log((bits.astype(dtype) + 0.5) * 2.0**-32)
