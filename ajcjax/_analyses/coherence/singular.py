"""The leading singular functions of the transfer operator, from sweeps alone.

With `p` the density at the start and `q` at the end, the operator is `p^(1/2) P q^(-1/2)`. Its
left singular vectors are the eigenvectors of the symmetric *round trip*, forward and back again.
The first is `p^(1/2)`, with singular value 1; it is known, and taken out of the round trip.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._cell.cell import Vectors
from ..._generators import Generator
from ..._support.compiling import compiled
from ..._support.packing import while_packed
from ..._support.reductions import scrambled
from ..._support.status import Status, enforce, first_failure, flag
from ..._support.tracing import FULL_PRECISION, select, varying
from ..._sweep import Settings, Stats, Sweep, System, run_sweep
from ..composite import ratio, reverse_only, total_stats

MAX_ROUND_TRIPS = 200
_SPARE_VECTORS = 2  # in a block, so that a close next value does not slow the wanted ones
_BLOCKS = 10  # in the basis, half of which is kept at a restart
_LEAST_SHARE = 1e-3  # of rtol, for the residual of a singular value near 0
_SLACK = 10  # residuals are held to this many times the tolerance of the sweeps
ROUNDING = 100  # in units of eps: what is left of a unit vector that others span


def product(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=FULL_PRECISION)


def root(values: Array, floor: Any = 0) -> Array:
    """The square root, or 0 up to `floor`, with a finite gradient."""
    return jnp.where(values > floor, jnp.sqrt(jnp.where(values > floor, values, 1)), 0)


def _norms(vectors: Vectors) -> Float[Array, "vectors 1"]:
    return jnp.sqrt(jnp.sum(vectors**2, axis=-1, keepdims=True))


class Trip(NamedTuple):
    means: Float[Array, "times vectors states"]  # of the functions at the end, from each state
    density: Float[Array, "times states"]
    images: Vectors
    status: Int[Array, ""]
    stats: Stats


class Transfer(eqx.Module):
    """The process from `initial` over `times`. States of density up to `atol` are left out."""

    generator: Generator
    initial: Float[Array, " states"]
    times: Float[Array, " times"]

    def masses(self, vectors: Vectors, settings: Settings) -> Vectors:
        """The density, and then the signed masses that `vectors` stand for."""
        weights = root(self.initial, settings.atol)[None]
        return jnp.concatenate([self.initial[None], weights * vectors])

    def sweep(self, forward: bool, data: Vectors, settings: Settings, status: Array) -> Sweep:
        return run_sweep(System(self.generator, forward), data, self.times, settings, status=status)

    def round_trip(self, vectors: Vectors, settings: Settings, status: Array) -> Trip:
        there = self.sweep(True, self.masses(vectors, settings), settings, status)
        back = self.sweep(
            False, right_functions(there.values[-1], settings), settings, there.status
        )
        first = root(self.initial, settings.atol)[None]
        images, stats = (
            _without(first * back.values[0], first),
            total_stats(there.stats, back.stats),
        )
        return Trip(back.values, there.values[:, 0], images, back.status, stats)


def right_functions(masses: Vectors, settings: Settings) -> Vectors:
    """From the `masses` at the end. Under the density, their lengths are the singular values."""
    assert settings.atol is not None
    return ratio(masses[1:], masses[:1], settings.atol)


def _without(vectors: Vectors, basis: Vectors) -> Vectors:
    return vectors - product(product(vectors, basis.T), basis)


def _orthonormal(vectors: Vectors, basis: Vectors) -> Vectors:
    """Orthonormal rows outside `basis`; zero rows for the vectors that add nothing to it."""
    threshold = ROUNDING * jnp.finfo(vectors.dtype).eps

    def add(row: Array, known: Vectors) -> Vectors:
        vector = ratio(vectors[row][None], _norms(vectors[row][None]))
        # What loses half its length to a second projection was rounding.
        for floor in (threshold, 0.5):
            vector = _without(_without(vector, basis), known)
            vector = ratio(vector, _norms(vector), floor)
        return known.at[row].set(vector[0])

    return jax.lax.fori_loop(0, len(vectors), add, 0 * vectors)


def _skip_unless(active: Bool[Array, ""]) -> Int[Array, ""]:
    return flag(~active, Status.NOT_CONVERGED)


class Singular(NamedTuple):
    """The leading singular functions after the constant one. Only `means` has a derivative."""

    means: Float[Array, "times vectors states"]  # of the right functions, from each state
    vectors: Vectors  # the left ones, times the root of the density
    density: Float[Array, "times states"]
    status: Int[Array, ""]
    stats: Stats


class _Lanczos(NamedTuple):
    basis: Vectors  # Ritz vectors, best first, then zero rows
    images: Vectors
    residuals: Vectors  # of the first block
    converged: Bool[Array, ""]
    is_done: Bool[Array, ""]
    trips: Int[Array, ""]
    last: Trip  # with the work of all trips


def _rayleigh_ritz(basis: Vectors, images: Vectors) -> tuple[Vectors, Vectors, Array]:
    matrix, empty = product(basis, images.T), _norms(basis)[:, 0] < 0.5
    values, rotation = jnp.linalg.eigh(jnp.diag(empty.astype(basis.dtype)) - matrix)
    rotation = jnp.where(values[:, None] < 0.5, rotation.T, 0)
    return product(rotation, basis), product(rotation, images), -values[:, None]


@compiled
def _lanczos(transfer: Transfer, count: int, settings: Settings, status: Array) -> Singular:
    """Block Lanczos with thick restarts. A block finds repeated values; a single vector cannot.

    The vectors found make one more trip in the same loop, so that each sweep is compiled once.
    """
    first = root(transfer.initial, settings.atol)[None]
    first, size = ratio(first, _norms(first)), first.shape[1]
    block = min(count + _SPARE_VECTORS, size - 1)
    capacity = min(_BLOCKS * block, size - 1 + block)

    def active(state: _Lanczos) -> Bool[Array, ""]:
        return ~state.is_done & (state.last.status == 0) & (state.trips <= MAX_ROUND_TRIPS)

    def step(state: _Lanczos) -> _Lanczos:
        full = _norms(state.basis)[capacity - block, 0] > 0.5
        kept = (~full | (jnp.arange(capacity) < capacity // 2))[:-block, None]
        basis, images = (jnp.where(kept, rows[:-block], 0) for rows in state[:2])
        new = jnp.where(first > 0, state.residuals, 0)
        new = _orthonormal(new, jnp.concatenate([first, basis]))
        new = jnp.where(state.converged, state.basis[:block], new)
        trip = transfer.round_trip(new, settings, _skip_unless(active(state)))
        basis, images, values = _rayleigh_ritz(
            jnp.concatenate([basis, new]), jnp.concatenate([images, trip.images])
        )
        # Inside the basis a residual is only the sweeps' error, which no iteration removes.
        residuals = _without(images[:block], jnp.concatenate([first, basis]))
        # The values are squares, so a small singular value needs a smaller residual.
        share = jnp.clip(10 * root(values[:count]), _LEAST_SHARE, 1)
        goal = _SLACK * jnp.maximum(share * settings.rtol, jnp.finfo(share.dtype).eps)
        converged = (_norms(residuals)[:count] <= goal) & (values[:count] > -0.5)
        basis = jnp.where(state.converged, state.basis, basis)
        trip = trip._replace(stats=total_stats(trip.stats, state.last.stats))
        books = converged.all(), state.converged, state.trips + 1, trip
        return select(active(state), _Lanczos(basis, images, residuals, *books), state)

    start = scrambled((block, size), first.dtype) - 0.5
    shapes = eqx.filter_eval_shape(transfer.round_trip, start, settings, status)
    none = jax.tree.map(jnp.zeros_like, shapes)._replace(status=status)
    empty, no = jnp.zeros((capacity, size), first.dtype), jnp.bool(False)
    state = while_packed(active, step, _Lanczos(empty, empty, start, no, no, jnp.int32(0), none))
    means, density, _, status, stats = state.last
    status = first_failure(status, _skip_unless(state.is_done))
    return Singular(means[:, :count], state.basis[:count], density, status, stats)


def _singular_functions(
    transfer: Transfer, count: int, settings: Settings, status: Array
) -> Singular:
    """The derivative is that of the space they span, which exists for repeated values too."""
    return _lanczos(transfer, count, settings, status)


class _Descent(NamedTuple):
    gradient: Transfer
    solution: Vectors
    residual: Vectors
    direction: Vectors
    scale: Float[Array, ""]  # of these three
    is_done: Bool[Array, ""]
    trips: Int[Array, ""]
    status: Int[Array, ""]


@compiled
def _gradient(
    found: Singular, by_means: Array, perturbed: Any, transfer: Transfer, *options: Any
) -> Transfer:
    """Outside the span, `dx = (value - A)^-1 dA x` for the round trip `A`.

    As `A` is symmetric, one trip backwards serves three ends in one loop. The first pass gives
    the cotangent of `x`, the next ones solve for it by conjugate gradients, and the last pulls
    that solution back to the parameters.
    """
    vectors, (_, settings, _) = found.vectors, options

    def round_trip(parameters: Transfer, vectors: Vectors) -> tuple[tuple[Array, Vectors], Array]:
        trip = eqx.combine(parameters, transfer).round_trip(vectors, settings, found.status)
        return (trip.means, trip.images), trip.status

    moving = eqx.filter(transfer, perturbed)
    (_, images), pull, status = jax.vjp(round_trip, moving, vectors, has_aux=True)
    values = jnp.sum(vectors * images, axis=1, keepdims=True)

    def active(state: _Descent) -> Bool[Array, ""]:
        return ~state.is_done & (state.status == 0) & (state.trips <= MAX_ROUND_TRIPS)

    def step(state: _Descent) -> _Descent:
        length, before = _norms(state.direction), _norms(state.residual) ** 2
        is_first, unfinished = state.trips == 0, before > (_SLACK * settings.rtol) ** 2
        is_last = ~is_first & ~unfinished.any()
        unit = jnp.where(unfinished, ratio(state.direction, length), 0)
        by_images = jnp.where(is_last, state.scale * state.solution, unit)
        more, pulled = pull(varying((jnp.where(is_first, by_means, 0), by_images)))
        gradient = select(
            is_first | is_last, jax.tree.map(jnp.add, state.gradient, more), state.gradient
        )

        image = _without(values * unit - pulled, vectors)
        gap = jnp.sum(unit * image, axis=1, keepdims=True)
        stride, peak = ratio(before, length * gap), jnp.abs(pulled).max()
        # Squares of a tiny cotangent would underflow.
        scale = jnp.where(is_first, peak * _norms(ratio(pulled, peak)).max(), state.scale)
        residual = jnp.where(is_first, -ratio(image, scale), state.residual - stride * image)
        direction = residual + ratio(_norms(residual) ** 2, before) * state.direction
        # With no gap to the next singular value, the subspace has no derivative.
        closed = (unfinished & ~(gap > settings.rtol * values)).any()
        books = scale, is_last, state.trips + 1, flag(closed, Status.NOT_CONVERGED)
        moved = _Descent(gradient, state.solution + stride * unit, residual, direction, *books)
        return select(active(state), moved, state)

    zero = jnp.zeros_like(vectors)
    books = jnp.zeros((), vectors.dtype), jnp.bool(False), jnp.int32(0), status
    state = while_packed(
        active, step, _Descent(jax.tree.map(jnp.zeros_like, moving), zero, zero, zero, *books)
    )
    status = first_failure(state.status, _skip_unless(state.is_done))
    return enforce(state.gradient, status, settings.throw)


singular_functions = reverse_only(_singular_functions, _gradient)
