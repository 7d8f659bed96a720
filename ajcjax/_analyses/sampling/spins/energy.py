"""The mean energy of sampled paths, and an unbiased estimate of its derivative.

The chance of a path is a product over its attempts, so the derivative of `E f` is `E f z`, where
the score `z` is the derivative of that product's logarithm. The score of a window has the mean 0
whatever came before, so `f` may lose any part that was known by then. Here it loses its mean, and
its regression on the energy at the last of some evenly spaced times.

A moving jump of beta has no score of its own. Time is therefore stretched, at a velocity that is
linear between the jumps and carries each along. That moves the attempts within smooth pieces of
beta, and changes their expected number, and both have scores. An output time that moves against
this flow adds the rate at which the mean energy changes.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...._generators.time_function import TimeFunction
from ...._support.inputs import refuse_if_huge
from ...._support.operation import Operation, Target
from ...._support.reductions import count_up_to
from .groups import Groups
from .neighbours import Neighbours
from .paths import NODES, Paths, Record, Windows, time_rounding

# The run has an even block for each spin, but within these bounds. Their starts have the energies
# to regress on. Each costs as much as some attempts, of which few spins make few.
_BLOCKS = 4, 32


class Estimate(NamedTuple):
    mean: Float[Array, " times"]
    standard_error: Float[Array, " times"]
    spins: Int[Array, "paths spins"]
    is_invalid: Bool[Array, ""]  # beta, at some attempt


class _Plan(NamedTuple):
    windows: Windows
    outputs: Int[Array, " times"]  # the window that ends at each
    blocks: Int[Array, " blocks"]  # the window that ends at the start of each


def _plan(model: Neighbours, beta: TimeFunction, times: Float[Array, " times"]) -> _Plan:
    first, last, count = times[0], times[-1], np.clip(model.num_spins, *_BLOCKS)
    even = first + (last - first) * (np.arange(count) / count).astype(times.dtype)
    ends = jnp.sort(jnp.clip(jnp.concatenate([even, times, beta.breakpoints]), first, last))
    outputs, blocks = jnp.searchsorted(ends, times), jnp.searchsorted(ends, even)
    is_output = jnp.zeros(len(ends), bool).at[outputs].set(True)
    return _Plan(Windows(jnp.append(first, ends[:-1]), ends, is_output), outputs, blocks)


@dataclasses.dataclass(frozen=True)
class MeanEnergy(Operation):
    """`(model, beta, times, key) -> Estimate`."""

    rule: str
    groups: Groups

    def result_like(self, *arguments: Any) -> Estimate:
        model, _, times, _ = arguments
        by_time = jnp.zeros(len(times), model.weights.dtype)
        spins = jnp.zeros((self.groups.num_paths, model.num_spins), np.int32)
        return Estimate(by_time, by_time, spins, jnp.bool(False))

    def compute(self, target: Target, *arguments: Any) -> Estimate:
        model, beta, times, key = arguments
        plan, paths = _plan(model, beta, times), Paths(self.rule, self.groups)
        return self._estimate(
            model, plan, *paths.compute(target, model, beta, plan.windows, key, None)
        )

    def _estimate(self, model: Neighbours, plan: _Plan, record: Record, spins: Array) -> Estimate:
        origin, energy = self.groups.relative(record.energy[plan.outputs])
        return Estimate(
            mean=(origin + model.offset[0]) + (self.groups.mean(energy) + model.offset[1]),
            standard_error=self.groups.standard_error(energy),
            spins=self.groups.listed(spins).astype(np.int32),
            is_invalid=record.is_invalid.any(),
        )

    def jvp(self, arguments: tuple, tangents: tuple) -> tuple[Estimate, Estimate]:
        (model, beta, times, key), (d_model, d_beta, d_times, _) = arguments, tangents
        plan = _plan(model, beta, times)
        moves_knots = d_beta.breakpoints is not None and beta.breakpoints.size > 0
        moves_time = moves_knots or d_times is not None
        velocity, needs_drift = None, None
        if moves_time:
            velocity, has_jumps = _flow(beta, d_beta, plan.windows, d_times)
            needs_drift = plan.windows.is_output & (has_jumps | (d_times is not None))
        scores_beta = bool(moves_time or jax.tree.leaves(d_beta.constants))
        paths = Paths(self.rule, self.groups, scores_beta, d_model.weights is not None)
        self.require_room(model, beta, times, paths)
        record, spins = paths(model, beta, plan.windows, key, needs_drift)
        estimate = self._estimate(model, plan, record, spins)

        dtype, tangent = estimate.mean.dtype, jnp.zeros_like(estimate.mean)
        if scores_beta:
            scores = _scores(beta, d_beta, plan.windows, record, velocity)
            tangent += self._covariance(plan, record, scores)
        if velocity is not None and record.drift is not None:
            against = (0 if d_times is None else d_times) - velocity(times)[0]
            tangent += record.drift[plan.outputs] * against.astype(dtype)
        if record.bias_gradient is not None:
            terms = record.bias_gradient * d_model.weights.sum(axis=0)[None]
            tangent += terms.sum(axis=1)[plan.outputs]
        of_error = _NoDerivative()(tangent) if scores_beta or paths.scores_biases else None
        if d_model.offset is not None:
            tangent += d_model.offset.sum()
        return estimate, Estimate(tangent, of_error, None, None)  # pyright: ignore

    def require_room(
        self, model: Neighbours, beta: TimeFunction, times: Array, paths: Paths | None = None
    ) -> None:
        windows = min(model.num_spins, _BLOCKS[1]) + len(times) + len(beta.breakpoints)
        numbers = model.num_spins + windows * (2 + (paths is not None) * (len(NODES) + 1))
        numbers += len(model.others) if paths and paths.scores_biases else 0
        refuse_if_huge(
            f"{'The derivative of ' * (paths is not None)}{self.groups.num_paths:,} paths",
            self.groups.num_paths * numbers * model.weights.dtype.itemsize,
            "Sample fewer paths at a time, and average over several keys.",
        )

    def _covariance(
        self, plan: _Plan, record: Record, scores: Float[Array, "windows groups lanes"]
    ) -> Float[Array, " times"]:
        """Of each output's energy with the scores of the windows up to it."""
        groups, energy = self.groups, self.groups.relative(record.energy)[1]
        final, earlier = energy[plan.outputs], energy[plan.blocks]
        whole = groups.mean(groups.centred(final) * jnp.cumsum(scores, axis=0)[plan.outputs])

        windows = jnp.arange(len(energy), dtype=plan.blocks.dtype)
        block = jnp.maximum(jnp.searchsorted(plan.blocks, windows) - 1, 0)
        products = groups.centred(earlier)[block] * scores
        so_far = jnp.cumsum(groups.mean(jnp.where(groups.halves[:, None], products[None], 0)), 1)
        edges = jnp.minimum(jnp.append(plan.blocks, plan.outputs[-1])[None], plan.outputs[:, None])
        return whole - (groups.slopes(final, earlier) * jnp.diff(so_far[:, edges])).sum(axis=(0, 2))


Velocity = Callable[[Array], tuple[Array, Array]]  # and its slope, just after these times


def _flow(
    beta: TimeFunction, d_beta: TimeFunction, windows: Windows, d_times: Array | None
) -> tuple[Velocity, Bool[Array, ""]]:
    """The velocity that carries the start and the jumps along, and whether there are jumps."""
    first, last, knots = windows.starts[0], windows.ends[-1], beta.breakpoints
    nearby = knots[:, None] + time_rounding(windows) * np.array([[-3, -1, 1, 3]], knots.dtype)
    values = jax.vmap(jax.vmap(beta))(jnp.clip(nearby, first, last))
    before, across, after = abs(jnp.diff(values)).T
    rounding = 8 * float(jnp.finfo(values.dtype).eps) * abs(values[:, 1])
    is_jump = (across > 2 * (before + after) + rounding) & (first < knots) & (knots < last)

    nodes = jnp.concatenate(
        [first[None], jnp.where(is_jump, knots, np.inf), np.full(1, np.inf, knots.dtype)]
    )
    moves = jnp.zeros_like(nodes)
    moves = moves if d_times is None else moves.at[0].set(d_times[0])
    moves = moves if d_beta.breakpoints is None else moves.at[1:-1].set(d_beta.breakpoints)
    order = jnp.argsort(nodes)
    nodes, leaders = nodes[order], jnp.searchsorted(nodes[order], nodes[order])
    # Knots at one time are one jump, and share its derivative.
    totals = jnp.zeros_like(nodes).at[leaders].add(moves[order])
    moves = totals[leaders] / jnp.zeros_like(nodes).at[leaders].add(1)[leaders]

    def velocity(t: Array) -> tuple[Array, Array]:
        right = count_up_to(nodes, t)
        slope = (moves[right] - moves[right - 1]) * (1 / (nodes[right] - nodes[right - 1]))
        return moves[right - 1] + slope * (t - nodes[right - 1]), slope

    return velocity, is_jump.any()


def _scores(
    beta: TimeFunction,
    d_beta: TimeFunction,
    windows: Windows,
    record: Record,
    velocity: Velocity | None,
) -> Float[Array, "windows groups lanes"]:
    starts, lengths = windows.starts[:, None], (windows.ends - windows.starts)[:, None]
    nodes = jnp.broadcast_to(NODES.astype(starts.dtype)[None], (len(starts), len(NODES)))
    times = starts + lengths * jnp.concatenate([nodes, record.probe], axis=1)
    # An empty window has no score, but may lie where beta has no derivative, as sqrt(t) at 0.
    times = jnp.where(lengths > 0, times, times[jnp.argmax(lengths), 0])
    d_times = None
    if velocity is not None:
        at_start, slope = velocity(starts)
        d_times = at_start + slope * (times - starts)
    changes = eqx.filter_jvp(
        lambda beta, times: jax.vmap(jax.vmap(beta))(times), (beta, times), (d_beta, d_times)
    )[1]
    scores = jnp.zeros_like(record.moments[:, :, 0])
    if changes is not None:
        at_nodes, at_probes = jnp.split(changes.astype(scores.dtype), [len(NODES)], axis=1)
        scores += (record.moments[:, :, :-1] * at_nodes[:, None, :, None]).sum(axis=2)
        scores += record.moments[:, :, -1] * at_probes[:, :, None]
    if velocity is not None:
        scores += (record.surplus * velocity(starts)[1]).astype(scores.dtype)[:, :, None]
    return scores


@dataclasses.dataclass(frozen=True)
class _NoDerivative(Operation):
    """A tangent that is NaN in forward mode, and raises in reverse mode if anything uses it."""

    def result_like(self, *arguments: Any) -> Any:
        return arguments[0]

    def compute(self, target: Target, *arguments: Any) -> Any:
        return jnp.full_like(arguments[0], np.nan)

    def jvp(self, arguments: tuple, tangents: tuple) -> tuple[Any, Any]:
        return self(*arguments), self(*tangents)

    def transpose(self, arguments: tuple, wanted: tuple, cotangent: Any) -> tuple:
        raise ValueError(
            "`standard_error` has no derivative. Pass it through jax.lax.stop_gradient."
        )
