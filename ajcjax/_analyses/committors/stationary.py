"""Problems with constant rates and no horizon."""

import dataclasses
from collections.abc import Callable
from typing import Any, Unpack

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..._generators.base import Generator, as_generator, invalid, working_dtype
from ..._linear import linear_solver
from ..._linear.absorbing import Chain, Mask
from ..._linear.implicit import Outcome
from ..._problems.bounds import clip_values
from ..._problems.solution import Solution
from ..._support.compiling import compiled
from ..._support.fusion import unfoldable
from ..._support.operation import Operation, Target
from ..._support.status import Status, enforce, first_failure, flag
from ..._support.tracing import varying
from ..._sweep import Options, Settings, make_settings, solver
from ..._sweep.results import stats_of
from .sets import as_sets, disjoint_sets

Scalar = Float[Array, ""]
Answer = tuple[Outcome, Int[Array, ""]]

_LEAST_RTOL = 32  # in units of eps, as the checks of a solve have their own rounding


def committor_problem(
    chain: Chain, unit: Scalar, rtol: Scalar, target: Mask, avoid: Mask
) -> Answer:
    trapped = ~chain.can_reach(target | avoid)
    boundary = target | avoid | trapped
    return chain.solve(boundary, target.astype(rtol.dtype), rtol), jnp.int32(0)


def passage_time_problem(chain: Chain, unit: Scalar, rtol: Scalar, target: Mask) -> Answer:
    chain = chain.stopped_at(target)
    endless = chain.can_reach(~chain.can_reach(target))
    solution = chain.solve(target | endless, jnp.where(target | endless, 0, unit), rtol)
    return solution._replace(values=jnp.where(endless, jnp.inf, solution.values)), jnp.int32(0)


def distribution_problem(chain: Chain, unit: Scalar, rtol: Scalar) -> Answer:
    """Proportional to the time spent in each state between two visits of the likeliest one."""
    layout, ones = chain.graph.layout, jnp.ones(chain.graph.num_states, rtol.dtype)
    connected = layout.exit_rates(chain.rates) + layout.product(chain.rates, True)(ones) > 0
    home, returns = chain.home(connected / len(ones) * ones)
    astray = ~returns
    several = astray & (connected | ~connected.any())
    departures = layout.product(chain.rates, True)(home.astype(rtol.dtype))
    solution = chain.solve(home | astray, departures, rtol, transposed=True)
    weights = jnp.where(home, 1, solution.values)
    return solution._replace(values=weights / weights.sum()), flag(several.any(), Status.NOT_UNIQUE)


@dataclasses.dataclass(frozen=True)
class _InUnit(Operation):
    """`rates * unit`. A gradient passes through the rates, and must not leave the range there."""

    throw: bool
    is_transposed: bool = False

    def result_like(self, rates: Array, unit: Scalar) -> Array:
        return rates

    def compute(self, target: Target, rates: Array, unit: Scalar) -> tuple[Array, Array | None]:
        if not self.is_transposed:
            return rates * unit, None
        before, after = (jnp.abs(x).max() for x in (rates, rates * unit))
        is_lost = (after == jnp.inf) | ((after == 0) & (unit < jnp.finfo(unit.dtype).eps ** 2))
        return rates * unit, flag(is_lost & (before > 0) & (before < jnp.inf), Status.EXTREME_RATES)

    def report(self, computed: Any) -> Array:
        result, status = computed
        return result if status is None else enforce(result, status, self.throw)

    def jvp(self, arguments: tuple, tangents: tuple) -> tuple[Any, Any]:
        return self(*arguments), None if tangents[0] is None else self(tangents[0], arguments[1])

    def transpose(self, arguments: tuple, wanted: tuple, cotangent: Array) -> tuple:
        return _InUnit(self.throw, not self.is_transposed)(cotangent, arguments[1]), None


@compiled
def solve_stationary(
    problem: Callable[..., Answer],
    generator: Generator,
    settings: Settings,
    *masks: Mask,
    atol: Scalar | None = None,
) -> Solution:
    generator, masks = varying(unfoldable((generator, masks)))
    graph, rates = generator._graph, generator._slot_rates(0.0).astype(settings.rtol.dtype)
    fastest = lax.stop_gradient(graph.layout.exit_rates(rates).max())
    unit = jnp.maximum(1 / jnp.where(fastest > 0, fastest, 1), jnp.finfo(rates.dtype).tiny)
    solver = linear_solver(graph, settings.method.linear_solver)
    chain = Chain(_InUnit(settings.throw)(rates, unit), solver, settings.throw, atol)
    rtol = jnp.maximum(settings.rtol, _LEAST_RTOL * jnp.finfo(rates.dtype).eps)
    solution, status = problem(chain, unit, rtol, *masks)
    status = first_failure(
        generator._input_status(),
        flag(invalid(rates), Status.INVALID_RATES),
        status,
        solution.status,
    )
    stats = stats_of(chain.solver.name, solution.effort)
    return Solution(solution.values, None, status, stats)


def _stationary(
    problem: Callable[..., Answer],
    generator: Generator,
    masks: tuple,
    status: Any,
    options: Options,
) -> Solution:
    if not generator._is_constant:
        raise ValueError(
            "A stationary problem needs constant rates. Freeze them at a time t with "
            "ajcjax.constant(generator.matrix(t)), or use a solver that takes `times`."
        )
    settings = make_settings(working_dtype(generator), **options)
    rows = (mask[0] for mask in masks)
    solution = solve_stationary(problem, generator, settings, *rows, atol=settings.atol)
    status, most = (
        first_failure(status, solution.status),
        jnp.inf if problem is passage_time_problem else 1,
    )
    values = enforce(clip_values(solution.values, 0, most), status, settings.throw, generator)
    return Solution(values, None, status, solution.stats)


@solver
def stationary_committor(
    generator: Generator,
    target: Any,
    avoid: Any,
    **options: Unpack[Options],
) -> Solution:
    """`values[i] = P(in target before avoid | X(0) = i)` for constant rates, with no horizon.

    It is 0 in traps that lead to neither set. A factorisation gives every entry to rounding;
    an iterative solve holds the error to `rtol` times the largest entry, or to an `atol`
    that is given.

    Args:
        generator: Constant rates.
        target, avoid: Disjoint (N,) boolean masks. `avoid` may be None.
        rtol, atol, throw: As for `propagate`.
        method: Only its `linear_solver` matters here.
    """
    *masks, status = disjoint_sets(as_generator(generator).num_states, target=target, avoid=avoid)
    return _stationary(committor_problem, generator, tuple(masks), status, options)


@solver
def mean_first_passage_time(
    generator: Generator,
    target: Any,
    **options: Unpack[Options],
) -> Solution:
    """`values[i]`: the mean time from state i to `target`; `inf` if it may never get there.

    The arguments are those of `stationary_committor`.
    """
    mask = as_sets(target, "target", as_generator(generator).num_states)
    return _stationary(passage_time_problem, generator, (mask,), 0, options)


@solver
def stationary_distribution(
    generator: Generator,
    **options: Unpack[Options],
) -> Solution:
    """The distribution `values` with `values @ Q = 0`, for constant rates.

    States with no rate in or out, such as those of infinite potential, get probability 0.
    Otherwise the solve fails if the chain has several closed classes. The arguments are those
    of `stationary_committor`.
    """
    return _stationary(distribution_problem, as_generator(generator), (), 0, options)
