"""`exp(Q) w` by uniformisation, and its reverse-mode derivative.

With virtual jumps added so that every state leaves at one rate `m`, the number of jumps has
Poisson weights `c_n`, and `exp(Q) w = sum c_n P^n w` with the jump chain `P = I + Q / m`. That is
exact up to the tail left out, and takes one sparse product for each term.

For a cotangent `y`, Horner's rule `a_n = c_n y + P^T a_(n+1)` ends in the cotangent of `w`. That
of `Q` is `sum outer(a_(n+1), P^n w) / m`, which wants the powers in descending order.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._cell.cell import Scalar, Vectors
from .._graph import Graph
from .._graph.layout import Layout
from .._kernels import interruptible, runs_kernels, slice_table, sum_series
from .._support.operation import Operation, Target
from .._support.tracing import largest_member, select, varying, while_any

Rates = Float[Array, "rows columns"]
Count = Int[Array, ""]

_LARGEST_MEAN = 3000
_KEPT_NUMBERS = 2**27  # by the kernel's gradient, which may take longer series
_LEAST_MEAN = 0.01  # each derivative divides the tail by the mean
# The gradient takes the terms in blocks, and keeps so many blocks' first powers at each level of
# recomputation. The product of all three covers the largest mean and a float's longest tail.
_BLOCK, _KEPT = 4, (30, 48)


class _Weight(NamedTuple):
    """A Poisson weight. Dividing by the sum of those used keeps the mass, despite rounding."""

    jumps: Count
    logarithm: Scalar
    used: Scalar

    def up(self, mean: Scalar) -> "_Weight":
        jumps = self.jumps + 1
        return _Weight(jumps, self.logarithm + jnp.log(mean / jumps), self.used)

    def down(self, mean: Scalar) -> "_Weight":
        used = self.used + jnp.exp(self.logarithm)
        return _Weight(self.jumps - 1, self.logarithm - jnp.log(mean / self.jumps), used)


def _last_weight(mean: Scalar, tail: Scalar) -> _Weight:
    def active(weight: _Weight) -> Bool[Array, ""]:
        # Past the mean, the weights fall at least geometrically.
        rest = jnp.exp(weight.logarithm) * mean
        return (weight.jumps < mean) | (rest > tail * (weight.jumps + 1 - mean))

    first = _Weight(jnp.int32(0), -mean, 0 * mean)
    last = while_any(active, lambda weight: select(active(weight), weight.up(mean), weight), first)
    return last._replace(jumps=interruptible(last.jumps))


def _mean_jumps(layout: Layout, rates: Rates) -> Scalar:
    return jnp.maximum(layout.exit_rates(lax.stop_gradient(rates)).max(), _LEAST_MEAN)


def _jump_chain(layout: Layout, rates: Rates, mean: Scalar, forward: bool) -> Callable:
    jump, stay = layout.product(rates[None], forward), (mean - layout.exit_rates(rates))[None]

    def chain(values: Vectors, extra: Vectors | float = 0.0) -> Vectors:
        # XLA does not repeat a division, so with it last each power is computed once.
        return (jump(values) + stay * values + extra) / mean

    return chain


def _horner_step(
    chain: Callable, mean: Scalar, term: Vectors, jumps: Count, weight: _Weight, total: Vectors
) -> tuple[_Weight, Vectors]:
    """Terms beyond `weight`, which other members of a batch may need, count as zero."""
    live = jumps == weight.jumps
    total = chain(total, jnp.where(live, mean * jnp.exp(weight.logarithm), 0) * term)
    return select(live, weight.down(mean), weight), total


def _repeat(count: Count | int, body: Callable, state: Any) -> Any:
    return lax.fori_loop(jnp.int32(0), count, lambda i, s: varying(body(i, s)), varying(state))


def _plain_sum(
    layout: Layout, forward: bool, mean: Scalar, last: _Weight, rates: Rates, start: Vectors
) -> Vectors:
    chain = _jump_chain(layout, rates, mean, forward)
    pairs, step = largest_member(last.jumps) // 2 + 1, partial(_horner_step, chain, mean, start)

    # With two products in a pass, XLA alternates between two buffers and copies neither.
    def two_steps(index: Count, state: tuple) -> tuple:
        even = 2 * (pairs - 1 - interruptible(index, start.size))
        return step(even, *step(even + 1, *state))

    weight, total = _repeat(pairs, two_steps, (last, jnp.zeros_like(start)))
    return total / weight.used


def _fold_descending(
    chain: Callable,
    visit: Callable,
    kept: tuple[int, ...],
    blocks: tuple,
    power: Vectors,
    state: Any,
) -> Any:
    """`state = visit(n, P^n w, state)` where each block in `range(*blocks)` starts, last first.

    `power` starts the first block. Only `sum(kept)` powers are held; others are computed again.
    """
    if not kept:
        return visit(blocks[0] * _BLOCK, power, state)
    (first, end), stride = blocks, math.prod(kept[1:])
    count = (end - first + stride - 1) // stride

    def keep(index: Count, powers: Array) -> Array:
        index = interruptible(index, powers[0].size)
        power = _repeat(stride * _BLOCK // 2, lambda _, x: chain(chain(x)), powers[index])
        return lax.dynamic_update_index_in_dim(powers, power, index + 1, 0)

    powers = _repeat(count - 1, keep, jnp.broadcast_to(power, (kept[0], *power.shape)))

    def descend(index: Count, state: Any) -> Any:
        place = count - 1 - index
        inner = first + place * stride, jnp.minimum(first + (place + 1) * stride, end)
        return _fold_descending(chain, visit, kept[1:], inner, powers[place], state)

    return _repeat(count, descend, state)


def _plain_gradient(
    layout: Layout,
    forward: bool,
    mean: Scalar,
    last: _Weight,
    rates: Rates,
    start: Vectors,
    cotangent: Vectors,
) -> tuple[Vectors, Rates]:
    chain, transposed = (_jump_chain(layout, rates, mean, way) for way in (forward, not forward))

    def visit(first: Count, power: Vectors, state: tuple) -> tuple:
        (by_rates, weight, adjoint), powers = state, [power]
        while len(powers) < _BLOCK:
            powers.append(chain(powers[-1]))
        for jumps, power in reversed(list(enumerate(powers))):
            rows = layout.sensitivity(*((power, adjoint) if forward else (adjoint, power)))
            by_rates = [total + row.sum(axis=0) for total, row in zip(by_rates, rows, strict=True)]
            weight, adjoint = _horner_step(
                transposed, mean, cotangent, first + jumps, weight, adjoint
            )
        return by_rates, weight, adjoint

    state = list(jnp.zeros_like(rates)), last, jnp.zeros_like(start)
    blocks = jnp.int32(0), largest_member(last.jumps) // _BLOCK + 1
    by_rates, weight, by_start = _fold_descending(chain, visit, _KEPT, blocks, start, state)
    return by_start / weight.used, jnp.stack(by_rates) / (mean * weight.used)


@dataclasses.dataclass(frozen=True)
class _CompiledSeries(Operation):
    """Of `(mean, jumps, rates, start, cotangent)`. The last three are jets, as in `series.h`, so a
    tangent is the same operation with twice the parts."""

    graph: Graph
    forward: bool

    def result_like(self, mean: Scalar, jumps: Count, *jets: Any) -> list[Array]:
        rates, start, cotangent = jets
        return [start] if cotangent is None else [start, rates]

    def compute(self, target: Target, *arguments: Any) -> list[Array]:
        table = slice_table(self.graph)
        assert table is not None
        return sum_series(table, self.forward, *arguments)

    def jvp(self, arguments: tuple, tangents: tuple) -> tuple[Any, Any]:
        def doubled(jet: Array, tangent: Array | None) -> Array:
            return jnp.concatenate([jet, jnp.zeros_like(jet) if tangent is None else tangent])

        results = self(*arguments[:2], *jax.tree.map(doubled, arguments[2:], tangents[2:]))
        halves = [jnp.split(result, 2) for result in results]
        return [half[0] for half in halves], [half[1] for half in halves]


class Exponential(NamedTuple):
    """`tails` are the Poisson weights that the value and the gradient may leave out."""

    graph: Graph
    forward: bool
    target: Target

    @property
    def is_compiled(self) -> bool:
        return runs_kernels(self.target) and slice_table(self.graph) is not None

    @property
    def largest_mean(self) -> float:
        """The kernel keeps twice the root of the number of its terms in powers."""
        affordable = (_KEPT_NUMBERS / self.graph.num_states / 2) ** 2
        return max(_LARGEST_MEAN, affordable * self.is_compiled)

    def value(
        self, rates: Rates, start: Vectors, tails: Float[Array, " 2"]
    ) -> tuple[Vectors, Count]:
        """The result and its number of products. JAX can take its tangents."""
        (result,), products = self._series(tails[0], rates, start, None)
        return result, products

    def reversible(
        self, rates: Rates, start: Vectors, tails: Float[Array, " 2"]
    ) -> tuple[Vectors, Count]:
        """The same, for a gradient."""

        def backward(arguments: tuple, cotangents: tuple) -> tuple:
            rates, start, tails = arguments
            (by_start, by_rates), _ = self._series(tails[1], rates, start, cotangents[0])
            return by_rates, by_start, None

        function = jax.custom_vjp(self.value)
        function.defvjp(lambda *arguments: (self.value(*arguments), arguments), backward)
        return function(rates, start, tails)

    def _series(
        self, tail: Scalar, rates: Rates, start: Vectors, cotangent: Vectors | None
    ) -> tuple[Sequence[Array], Count]:
        mean = _mean_jumps(self.graph.layout, rates)
        last = _last_weight(mean, tail)
        shared = self.graph.layout, self.forward, mean, last, rates, start
        if self.is_compiled:
            jets = jax.tree.map(lambda array: array[None], (rates, start, cotangent))
            results = _CompiledSeries(self.graph, self.forward)(mean, last.jumps, *jets)
            return [result[0] for result in results], last.jumps
        results = (
            [_plain_sum(*shared)] if cotangent is None else _plain_gradient(*shared, cotangent)
        )
        return results, last.jumps
