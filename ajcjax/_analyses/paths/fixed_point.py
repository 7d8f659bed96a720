"""Fixed points `x = P x + right` of the map `P` over one period, with an implicit derivative.

Plain iteration needs as many periods as the slowest mode lives. This is a minimal-residual
Krylov method (GCR) inside iterative refinement. A slow mode leaves almost no residual, so a first
solve with a random right side looks for such modes, and convergence is judged by the size of a
correction and not by the residual alone.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._linear.absorbing import Chain, Mask, Vector
from ..._support.compiling import compiled
from ..._support.status import Status, enforce, first_failure, flag
from ..._support.tracing import FULL_PRECISION, select, while_any
from ..._sweep import Settings, Stats, Sweep, System, run_sweep
from ..composite import Scalar, reverse_only, total_stats

Period = tuple[System, Float[Array, " 2"]]  # a linear sweep, and its first and last time

MAX_PERIODS = 300
_DIRECTIONS = 48
_REDUCTION = 1e-4  # of the residual, in each round of refinement
_STALLED = 0.9  # a direction that leaves more of the residual gives no new seed
_GOAL_SHARE = 0.1  # of rtol, for the error that a round may leave
_ENTRY_ROUNDING = 10  # in units of eps and of the estimate's norm
_LEAST_RESIDUAL = 100  # in units of eps and of the residual with which a round begins
_MOST_AMPLIFIED = 3  # times rtol: the rounding that the slowest mode may pile up
_LEAK = 0.25  # a power of eps


class Unknowns(eqx.Module):
    """The directions in which `x` may change, and an approximation of the map on them."""

    free: Mask
    mean: Chain  # the rates integrated over the period
    keeps_sum: bool = eqx.field(static=True)

    def project(self, values: Vector) -> Vector:
        values = jnp.where(self.free, values, 0)
        if self.keeps_sum:
            values -= jnp.where(self.free, values.sum() / jnp.maximum(self.free.sum(), 1), 0)
        return values

    def preconditioner(self, forward: bool) -> Callable[[Vector], Vector]:
        """`(1 - exp(Q))^-1` is close to `1 - Q^-1` for slow modes and for fast ones.

        The leak limits the harm where the mean rates have slower modes than the driven chain.
        """
        if not self.mean.solver.direct:
            return self.project
        dtype = self.mean.rates.dtype
        leaks = jnp.where(self.free, jnp.finfo(dtype).eps ** _LEAK, 1).astype(dtype)
        return lambda x: self.project(x + self.mean.invert(leaks, x, forward)[0])


class FixedPoint(NamedTuple):
    values: Vector
    status: Int[Array, ""]
    stats: Stats


class _Search(NamedTuple):
    estimate: Vector
    image: Vector  # of the estimate
    correction: Vector
    residual: Vector  # of estimate + correction
    seed: Vector  # of the next direction
    goal: Scalar
    directions: Float[Array, "directions states"]
    responses: Float[Array, "directions states"]  # (1 - P) directions; orthonormal
    gain: Scalar  # the largest amplification by (1 - P)^-1 seen so far
    rounds: Int[Array, ""]
    periods: Int[Array, ""]
    is_near: Bool[Array, ""]  # so near that corrections would add only their rounding
    converged: Bool[Array, ""]
    status: Int[Array, ""]
    stats: Stats


def _norm(values: Array) -> Array:
    return jnp.sqrt(jnp.sum(values**2, axis=-1))


def _unit(values: Vector) -> Vector:
    values = values / jnp.maximum(jnp.abs(values).max(), jnp.finfo(values.dtype).tiny)
    return values / jnp.maximum(_norm(values), 1)


def _deflate(search: _Search, solution: Vector, residual: Vector) -> tuple[Vector, Vector]:
    """Move into `solution` what the known directions explain. Twice, against rounding."""
    for _ in range(2):
        weights = jnp.matmul(search.responses, residual, precision=FULL_PRECISION)
        solution += jnp.matmul(weights, search.directions, precision=FULL_PRECISION)
        residual -= jnp.matmul(weights, search.responses, precision=FULL_PRECISION)
    return solution, residual


def _extend(search: _Search, direction: Vector, response: Vector) -> _Search:
    negated, response = _deflate(search, -direction, response)
    size = jnp.maximum(_norm(response), jnp.finfo(response.dtype).eps ** 2)
    direction, response = -negated / size, response / size
    # When the table is full, the slow modes, which have the long directions, stay in it.
    slot, step = jnp.argmin(_norm(search.directions)), jnp.sum(response * search.residual)
    residual = search.residual - step * response
    stalled = _norm(residual) > _STALLED * _norm(search.residual)
    return search._replace(
        correction=search.correction + step * direction,
        residual=residual,
        seed=jnp.where(stalled, response, residual),
        directions=search.directions.at[slot].set(direction),
        responses=search.responses.at[slot].set(response),
        gain=jnp.maximum(search.gain, _norm(direction)),
    )


def _refine(
    search: _Search, estimate: Vector, image: Vector, residual: Vector, rtol: Scalar, atol: Scalar
) -> _Search:
    """Begin a round from the true residual of `estimate`."""
    eps, size = jnp.finfo(estimate.dtype).eps, _norm(estimate)
    settled = (search.rounds > 0) & (_norm(search.correction) <= rtol * size)
    allowed = atol + rtol * jnp.abs(estimate) + _ENTRY_ROUNDING * eps * size
    correction, rest = _deflate(search, 0 * residual, residual)
    goal = jnp.minimum(_REDUCTION * _norm(residual), _GOAL_SHARE * rtol * size / search.gain)
    return search._replace(
        estimate=estimate,
        image=image,
        correction=correction,
        residual=rest,
        seed=rest,
        goal=jnp.maximum(goal, _LEAST_RESIDUAL * eps * _norm(residual)),
        rounds=search.rounds + 1,
        is_near=search.is_near | (settled & (jnp.abs(residual) <= allowed).all()),
    )


def _begin(unknowns: Unknowns, guess: Vector, status: Array, stats: Stats) -> _Search:
    probe = _unit(unknowns.project(jax.random.normal(jax.random.key(0), guess.shape, guess.dtype)))
    # A random unit vector holds about N^(-1/2) of each mode.
    goal = max(_REDUCTION / len(guess) ** 0.5, _LEAST_RESIDUAL * float(jnp.finfo(guess.dtype).eps))
    table = jnp.zeros((min(_DIRECTIONS, len(guess)), len(guess)), guess.dtype)
    vectors, zero = (guess, guess, 0 * guess, probe, probe), jnp.int32(0)
    goal, gain = jnp.asarray([goal, 1], guess.dtype)
    return _Search(
        *vectors, goal, table, table, gain, zero, zero, zero > 0, zero > 0, status, stats
    )


def _over_period(
    system: System, times: Array, values: Vector, settings: Settings, status: Array
) -> Sweep:
    sweep = run_sweep(system, values[None], times, settings, status=status)
    return sweep._replace(values=sweep.values[-1 if system.forward else 0, 0])


@compiled
def _solve(
    period: Period,
    unknowns: Unknowns,
    guess: Vector,
    right: Vector | None,
    rtol: Scalar,
    settings: Settings,
    status: Array,
) -> FixedPoint:
    system, times = period
    precondition, atol = unknowns.preconditioner(system.forward), settings.atol
    assert atol is not None

    def resolvable(search: _Search) -> Bool[Array, ""]:
        return search.gain * jnp.finfo(guess.dtype).eps <= _MOST_AMPLIFIED * rtol

    def active(search: _Search) -> Bool[Array, ""]:
        hopeful = (search.status == 0) & (search.periods < MAX_PERIODS) & resolvable(search)
        return hopeful & ~search.converged

    # Each pass either extends the basis or takes a true residual, so one sweep is compiled.
    def step(search: _Search) -> _Search:
        refining = search.is_near | (_norm(search.residual) <= search.goal)
        estimate = search.estimate + jnp.where(search.rounds > 0, search.correction, 0)
        # Plain periods subtract nothing, and so settle the entries that are below that rounding.
        estimate = jnp.where(search.is_near, search.image, estimate)
        start = jnp.where(refining, estimate, _unit(precondition(_unit(search.seed))))
        # Only a fixed point itself needs its small entries to relative accuracy.
        entrywise, largest = refining & (right is None), jnp.abs(start).max()
        floor = jnp.where(entrywise, atol, settings.rtol * largest)
        options = eqx.tree_at(lambda s: s.atol, settings, floor)
        skipped = flag(~active(search), Status.NOT_CONVERGED)
        sweep = _over_period(system, times, start, options, skipped)
        change = unknowns.project(sweep.values - start)
        residual, slack = (change, atol) if right is None else (change + right, rtol * largest)
        # Again, as no direction could remove the rounding that the terms leave in its sum.
        residual = unknowns.project(residual)
        refined = _refine(search, estimate, sweep.values, residual, rtol, slack)
        repeats = right is not None or (abs(sweep.values - start) <= atol + rtol * abs(start)).all()
        refined = refined._replace(converged=refined.is_near & repeats)
        moved = select(refining, refined, _extend(search, start, -change))._replace(
            periods=search.periods + 1,
            status=sweep.status,
            stats=total_stats(sweep.stats, search.stats),
        )
        return select(active(search), moved, search)

    shapes = eqx.filter_eval_shape(_over_period, system, times, guess, settings, status)
    no_work = jax.tree.map(lambda _: jnp.int32(0), shapes.stats)
    search = while_any(active, step, _begin(unknowns, guess, status, no_work))
    sound = search.converged & resolvable(search)
    if right is None:  # the states held fixed must be so of their own accord
        drift = jnp.where(unknowns.free, 0, jnp.abs(search.image - search.estimate))
        sound &= (drift <= atol + rtol * jnp.abs(search.estimate)).all()
    status = first_failure(search.status, flag(~sound, Status.NOT_CONVERGED))
    return FixedPoint(search.image if right is None else search.estimate, status, search.stats)


def _fixed_point(
    period: Period,
    unknowns: Unknowns,
    guess: Vector,
    rtol: Scalar,
    settings: Settings,
    status: Array,
) -> FixedPoint:
    """The values that a linear sweep from `times[0]` to `times[1]` leaves unchanged."""
    return _solve(period, unknowns, guess, None, rtol, settings, status)


def _gradient(
    solution: FixedPoint, right: Vector, perturbed: Any, period: Any, unknowns: Any, *options: Any
) -> Any:
    """`dx = (1 - P)^-1 dP x`, so the cotangent passes through the transposed fixed point."""
    (values, status, _), (system, times), (_, rtol, settings, _) = solution, period, options
    # NaN from the caller is passed on as JAX would, and is no failure of the solve.
    scale = jnp.abs(right).max()
    right = unknowns.project(jnp.where(jnp.isfinite(scale) & (scale > 0), right / scale, 0))
    transposed = dataclasses.replace(system, forward=not system.forward)
    adjoint = _solve((transposed, times), unknowns, 0 * right, right, rtol, settings, status)

    def advance(parameters: Any) -> Vector:
        system, times = eqx.combine(parameters, period)
        return _over_period(system, times, values, settings, status).values

    _, pull = jax.vjp(advance, eqx.filter(period, perturbed))
    return enforce(pull(scale * adjoint.values)[0], adjoint.status, settings.throw)


fixed_point = reverse_only(_fixed_point, _gradient)
