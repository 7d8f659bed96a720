"""The slowest modes, one after the other, each from the resolvent `s (s - Q)^-1`.

Elimination applies it without subtracting. Its eigenvalues are `s / (s + rate)`, so with a shift
`s` near a rate, absolute accuracy in the eigenvalue is relative accuracy in the rate. The slower
modes are projected out, which makes the wanted one the largest, and Arnoldi's method finds it.

Vectors are functions times the root of the equilibrium, in which form the modes are orthogonal.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from ..._graph.layout import add_up
from ..._kernels import runs_kernels
from ..._linear import Effort, LinearSolver
from ..._linear.absorbing import MAX_CYCLES, MAX_PRODUCTS, Chain, Scalar, Vector
from ..._linear.krylov import bicgstab
from ..._support.operation import Operation, Target
from ..._support.reductions import scrambled
from ..._support.status import Status, first_failure, flag
from ..._support.tracing import FULL_PRECISION, select, varying, while_any
from .balance import balance

_DIMENSION, _SQUARINGS = 20, 56
_MAX_PASSES, _MAX_POLISHING = 100, 300
_PATIENT_PASSES = 6  # they aim at rounding, which derivatives need. Later ones aim at rtol.
_ROUNDING, _UNSEEN = 16, 100  # in units of eps
_SHIFT, _LOWEST, _HIGHEST = 1 / 8, 0.02, 0.5  # times the rate; and the eigenvalues that may stay
_FRESH = 1e-3  # of a new random start, which a new shift brings
_GAP_ACCURACY = 0.03  # for the mode after the last, which only tells whether that one is simple
_SLACK = 10  # times rtol


class Mode(NamedTuple):
    rate: Scalar  # inf if there is none left
    right: Vector  # its largest entry has size 1
    left: Vector  # its product with `right` is 1
    shift: Scalar
    blur: Scalar  # the relative distance within which other modes may have mixed in


def time_unit(fastest: Scalar, shift: Scalar) -> Scalar:
    """In which both are as far from the ends of the dtype's range as can be."""
    return lax.rsqrt(fastest) * lax.rsqrt(shift)


def _dot(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=FULL_PRECISION)


def _scaled(values: Array, size: Scalar) -> Array:
    return values / jnp.where(size > 0, size, 1)


def _normalised(values: Array) -> Array:
    values = _scaled(values, abs(values).max())
    return _scaled(values, jnp.linalg.norm(values))


def _leading_vector(matrix: Array) -> Array:
    """By squaring, as batched calls of LAPACK can deadlock."""
    power = lax.fori_loop(0, _SQUARINGS, lambda _, x: _normalised(_dot(x, x)), _normalised(matrix))
    return _normalised(power[:, jnp.argmax((power**2).sum(axis=0))])


def _arnoldi(
    operator: Callable[[Vector], Vector], deflate: Callable[[Vector], Vector], start: Vector
) -> tuple[Scalar, Vector, Scalar]:
    """The largest eigenvalue, its vector, and the relative residual."""
    size = min(_DIMENSION, len(start))

    def extend(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        basis, matrix = carry
        new = operator(basis[j])
        lengths = []
        for _ in range(2):
            new = deflate(new)
            overlaps = _dot(basis, new)
            new, matrix = new - _dot(overlaps, basis), matrix.at[:, j].add(overlaps)
            lengths.append(jnp.linalg.norm(new))
        # What a second pass still shortens much was nothing but rounding.
        length = jnp.where(lengths[1] > lengths[0] / 2, lengths[1], 0)
        new = jnp.where(length > 0, _scaled(new, length), 0)
        return basis.at[j + 1].set(new), matrix.at[j + 1, j].set(length)

    basis = jnp.zeros((size + 1, len(start)), start.dtype)
    first = basis.at[0].set(_normalised(deflate(deflate(start)))), basis[:, :size]
    basis, matrix = lax.fori_loop(0, size, extend, varying(first))
    weights = _leading_vector(matrix[:-1])
    image = _dot(matrix, weights)
    value = _dot(weights, image[:-1])
    residual = jnp.linalg.norm(image - value * jnp.append(weights, 0)) / abs(value)
    return value, _normalised(_dot(image, basis)), residual


class _Pass(NamedTuple):
    shift: Scalar
    rate: Scalar
    vector: Vector
    blur: Scalar
    count: Int[Array, ""]
    is_done: Bool[Array, ""]
    status: Int[Array, ""]


class _Searcher:
    def __init__(self, target: Target, solver: LinearSolver, rates: Array, rtol: Scalar):
        self.target, self.solver, self.rates, self.rtol = target, solver, rates, rtol
        self.info = info = jnp.finfo(rates.dtype)
        self.balance = balance(solver.graph, rates, rtol)
        self.is_faint = self.balance.log_weights < jnp.log(info.tiny / info.eps)
        self.roots = jnp.maximum(
            jnp.exp(self.balance.log_weights / 2), (info.tiny / info.eps) ** 0.5
        )
        self.fastest = solver.graph.layout.exit_rates(rates).max()
        # An iteration loses as many digits as the shift lies below the fastest rate.
        share = info.tiny**0.75 if solver.direct else (info.eps / rtol / _SLACK) ** 0.5
        self.least_shift = jnp.maximum(self.fastest * share * share, _UNSEEN * info.tiny)

    def noise(self, shift: Scalar) -> Scalar:
        """Of a product with the resolvent."""
        lost = 0 * shift if self.solver.direct else self.fastest / shift / _SLACK
        return self.info.eps * (4 + lost)

    def resolvent(self, shift: Scalar, scales: Vector) -> Callable[[Vector], Vector]:
        """For functions times `scales`. It gives NaN if an iteration fails."""
        unit, layout = time_unit(self.fastest, shift), self.solver.graph.layout
        rates, leaks = self.rates * unit, jnp.full_like(scales, shift * unit)
        if self.solver.direct:
            factors = self.solver.plan(self.target).factorise(rates, leaks)
            return lambda y: scales * factors.solve(y / scales * leaks, False)
        precondition = Chain(rates, self.solver).preconditioner(self.target, leaks, False)

        def apply(y: Vector) -> Vector:
            goal = self.noise(shift) * jnp.linalg.norm(y) + self.info.tiny
            found = bicgstab(
                lambda x: x - scales * layout.drift(rates, x / scales) / leaks,
                y,
                lambda residual, *_: (jnp.linalg.norm(residual) / goal, None),
                MAX_CYCLES if self.solver.multilevel else MAX_PRODUCTS,
                precondition=lambda x: scales * precondition(x / scales * leaks),
            )
            return jnp.where(found.converged, found.solution, jnp.nan)

        return apply

    def deflated(self, slower: Array, y: Vector) -> Vector:
        """Without the equilibrium of each part, and without the modes in `slower`."""
        parts, roots = self.balance.parts, self.roots
        overlaps, weights = add_up(jnp.stack([roots * y, roots**2]), parts, len(y))[:, parts]
        y -= roots * (overlaps / weights)
        return y - _dot(_dot(slower, y), slower)

    def converge(self, slower: Array, index: Array, first: _Pass, rival: Scalar) -> _Pass:
        """Passes of Arnoldi's method, which move the shift until it suits the rate. With a
        `rival` that is not NaN, the rate is needed only to tell it from that."""
        eps, dtype = self.info.eps, self.rates.dtype
        fresh = _normalised(
            jnp.sin(scrambled(self.roots.shape, dtype) * (100 + 17 * index.astype(dtype)))
        )

        def is_active(last: _Pass) -> Bool[Array, ""]:
            return ~last.is_done & (last.status == 0)

        def advance(last: _Pass) -> _Pass:
            operator = self.resolvent(last.shift, self.roots)
            value, vector, residual = _arnoldi(
                operator, lambda y: self.deflated(slower, y), last.vector
            )
            rate = last.shift * (1 / jnp.clip(value, _UNSEEN * eps, 1 - _UNSEEN * eps) - 1)
            suits, noise = (value > _LOWEST) & (value <= _HIGHEST), self.noise(last.shift)
            goal = jnp.where(last.count < _PATIENT_PASSES, 4 * noise, self.rtol / _SLACK)
            goal = jnp.maximum(goal, _ROUNDING * eps)
            goal = jnp.fmax(jnp.minimum(goal, self.rtol), _GAP_ACCURACY * (1 - rival / rate))
            is_done = suits & (residual <= goal)
            is_too_slow = (value > _HIGHEST) & (last.shift <= self.least_shift)
            is_stuck = ~is_done & ((last.count >= _MAX_PASSES) | jnp.isnan(value))
            limit = Status.OUT_OF_RANGE if self.solver.direct else Status.PRECISION_LOST
            status = first_failure(flag(is_too_slow, limit), flag(is_stuck, Status.NOT_CONVERGED))
            after = _Pass(
                shift=jnp.where(suits, last.shift, jnp.maximum(_SHIFT * rate, self.least_shift)),
                rate=rate,
                vector=jnp.where(suits, vector, vector + _FRESH * fresh),
                blur=residual + noise,
                count=last.count + 1,
                is_done=is_done,
                status=status,
            )
            return select(is_active(last), after, last)

        return while_any(is_active, advance, first._replace(vector=fresh))

    def polished(
        self, slower: Array, found: _Pass, is_wanted: Array
    ) -> tuple[Vector, Array, Array]:
        """The mode as a function, right also in states of little weight; its last change; and
        the solves that this took."""
        roots, operator = self.roots, self.resolvent(found.shift, jnp.ones_like(self.roots))

        def unit_size(u: Vector) -> Vector:
            return _scaled(u, abs(u).max())

        def is_active(carry: tuple) -> Bool[Array, ""]:
            return is_wanted & (carry[1] > self.rtol / _SLACK) & (carry[2] < _MAX_POLISHING)

        def advance(carry: tuple) -> tuple:
            u = unit_size(self.deflated(slower, roots * operator(carry[0])) / roots)
            return select(is_active(carry), (u, abs(u - carry[0]).max(), carry[2] + 1), carry)

        is_noise = (abs(found.vector) < found.blur) & (roots < found.blur**0.5)
        first = unit_size(jnp.where(is_noise, 0, found.vector) / roots)
        return while_any(
            is_active, advance, (first, jnp.full_like(found.blur, jnp.inf), jnp.int32(0))
        )


@dataclasses.dataclass(frozen=True)
class SlowestModes(Operation):
    """Of `(rates, rtol, status)`: `count + 1` modes, without derivatives; the status; the effort.

    Of the last mode only the rate is known, and roughly. A failing `status` skips the work.
    """

    solver: LinearSolver
    count: int

    def result_like(self, rates: Array, rtol: Scalar, status: Array) -> tuple:
        numbers = jnp.zeros(self.count + 1, rates.dtype)
        vectors = jnp.zeros((self.count + 1, self.solver.graph.num_states), rates.dtype)
        return Mode(numbers, vectors, vectors, numbers, numbers), status, Effort.of()

    def jvp(self, arguments: tuple, tangents: tuple) -> tuple[Any, Any]:
        return self(*arguments), None

    def compute(self, target: Target, rates: Array, rtol: Scalar, status: Array) -> tuple:
        searcher, size = _Searcher(target, self.solver, rates, rtol), self.solver.graph.num_states
        available = (searcher.balance.parts != jnp.arange(size)).sum()
        status = first_failure(
            status,
            flag(~searcher.balance.holds, Status.NO_DETAILED_BALANCE),
            flag(available < self.count, Status.TOO_FEW_MODES),
        )

        def find(carry: tuple[Array, _Pass], index: Array) -> tuple:
            (slower, last), is_wanted = carry, index < self.count
            first = last._replace(count=jnp.int32(0), is_done=index >= available)
            found = searcher.converge(
                slower, index, first, jnp.where(is_wanted, jnp.nan, last.rate)
            )
            right, change, solves = searcher.polished(
                slower, found, is_wanted & (found.status == 0)
            )
            weighted = searcher.roots * right
            vector, length = _normalised(weighted), _dot(_normalised(weighted), weighted)
            is_faint = jnp.where(searcher.is_faint, found.vector**2, 0).sum() > rtol / _SLACK
            status = first_failure(
                flag(is_wanted & (found.count > 0) & is_faint, Status.OUT_OF_RANGE),
                found.status,
                flag(is_wanted & ~(change <= _SLACK * rtol), Status.NOT_CONVERGED),
            )
            rate = jnp.where(index < available, found.rate, jnp.inf)
            mode = Mode(
                rate, right, _scaled(searcher.roots * vector, length), found.shift, found.blur
            )
            after = slower.at[index].set(vector, mode="drop"), found._replace(status=status)
            return varying(after), (mode, found.count, solves)

        shift = jnp.maximum(searcher.fastest * searcher.info.eps**0.5, searcher.least_shift)
        first = _Pass(shift, shift, searcher.roots, shift, jnp.int32(0), jnp.bool(False), status)
        slower = jnp.zeros((self.count, size), rates.dtype)
        (_, last), (modes, passes, solves) = lax.scan(
            find, varying((slower, first)), jnp.arange(self.count + 1)
        )
        passes, is_direct = passes.sum(), self.solver.direct
        effort = Effort.of(
            iterations=passes * min(_DIMENSION, size) + solves.sum(),
            factorisations=int(is_direct) * (passes + self.count + 1),
            multilevel_solves=int(self.solver.multilevel and not is_direct) * passes,
            compiled_solves=int(is_direct and runs_kernels(target)) * passes,
        )
        return modes, last.status, effort
