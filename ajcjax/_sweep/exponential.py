"""`exp(Q) w` by uniformisation, and its reverse-mode derivative.

With virtual jumps added so that every state leaves at one rate `m`, the number of jumps has
Poisson weights `c_n`, and `exp(Q) w = sum c_n P^n w` with the jump chain `P = I + Q / m`. That is
exact up to the tail left out, and takes one sparse product for each term.

For a cotangent `y`, Horner's rule `a_n = c_n y + P^T a_(n+1)` ends in the cotangent of `w`. That
of `Q` is `sum outer(a_(n+1), P^n w) / m`, which wants the powers in descending order.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._cell.cell import Scalar, Vectors
from .._graph.layout import Layout
from .._kernels import interruptible
from .._support.tracing import largest_member, select, varying, while_any

Rates = Float[Array, "rows columns"]
Count = Int[Array, ""]

MAX_MEAN = 3000
_LEAST_MEAN = 0.01  # each derivative divides the tail by the mean
# The gradient takes the terms in blocks, and keeps so many blocks' first powers at each level of
# recomputation. The product of all three covers MAX_MEAN and the longest tail a float can hold.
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


def _jump_chain(layout: Layout, rates: Rates, forward: bool) -> tuple[Callable, Scalar]:
    exits = layout.exit_rates(rates)
    mean = jnp.maximum(lax.stop_gradient(exits).max(), _LEAST_MEAN)
    jump, stay = layout.product(rates[None], forward), (mean - exits)[None]

    def chain(values: Vectors, extra: Vectors | float = 0.0) -> Vectors:
        # XLA does not repeat a division, so with it last each power is computed once.
        return (jump(values) + stay * values + extra) / mean

    return chain, mean


def _horner_step(
    chain: Callable, mean: Scalar, term: Vectors, jumps: Count, weight: _Weight, total: Vectors
) -> tuple[_Weight, Vectors]:
    """Terms beyond `weight`, which other members of a batch may need, count as zero."""
    live = jumps == weight.jumps
    total = chain(total, jnp.where(live, mean * jnp.exp(weight.logarithm), 0) * term)
    return select(live, weight.down(mean), weight), total


def _repeat(count: Count | int, body: Callable, state: Any) -> Any:
    return lax.fori_loop(jnp.int32(0), count, lambda i, s: varying(body(i, s)), varying(state))


def exponential(
    layout: Layout, forward: bool, rates: Rates, start: Vectors, tails: Float[Array, " 2"]
) -> tuple[Vectors, Count]:
    """The result and its number of products. `tails` are for the value and for the gradient.

    JAX can take its tangents. For a gradient, call `reversible_exponential`.
    """
    chain, mean = _jump_chain(layout, rates, forward)
    last = _last_weight(mean, tails[0])
    pairs, step = largest_member(last.jumps) // 2 + 1, partial(_horner_step, chain, mean, start)

    # With two products in a pass, XLA alternates between two buffers and copies neither.
    def two_steps(index: Count, state: tuple) -> tuple:
        even = 2 * (pairs - 1 - interruptible(index, start.size))
        return step(even, *step(even + 1, *state))

    weight, total = _repeat(pairs, two_steps, (last, jnp.zeros_like(start)))
    return total / weight.used, last.jumps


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


def _forward(layout: Layout, forward: bool, *arguments: Array) -> tuple[tuple, tuple]:
    return exponential(layout, forward, *arguments), arguments


def _backward(layout: Layout, forward: bool, arguments: tuple, cotangents: tuple) -> tuple:
    (rates, start, tails), (cotangent, _) = arguments, cotangents
    chain, mean = _jump_chain(layout, rates, forward)
    transposed, _ = _jump_chain(layout, rates, not forward)
    last = _last_weight(mean, tails[1])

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
    return jnp.stack(by_rates) / (mean * weight.used), by_start / weight.used, None


reversible_exponential = jax.custom_vjp(exponential, nondiff_argnums=(0, 1))
reversible_exponential.defvjp(_forward, _backward)
