"""How a path's cost, or the work done on it, varies from path to path."""

from collections.abc import Callable
from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._generators.base import Generator, as_generator, working_dtype
from ..._generators.time_function import join_breakpoints
from ..._problems.distribution import as_distribution
from ..._problems.early_outputs import early_stops
from ..._problems.solution import Result
from ..._support.inputs import as_float, as_output_times, finite_status
from ..._support.status import Status, enforce, first_failure, flag
from ..._support.tracing import is_traced
from ..._sweep import Options, Stats, check_horizon, make_settings, solver
from ..composite import total_stats
from .energies import as_thermal, common_part
from .moments import moments
from .path_costs import GivenCost, PathCost, Work
from .running import as_costs, cost_dtype, schedule_status
from .tilting import log_generating

_WORK_ARRAYS = 4  # with an entry for each output time and state


class Fluctuations(Result):
    """Of `A`, what a path has collected from `times[0]` to `times[k]`.

    Attributes:
        mean, variance: (T,).
        log_generating: (T, J), with `log E exp(tilts[j] A)` in column j.
    """

    mean: Float[Array, " times"]
    variance: Float[Array, " times"]
    log_generating: Float[Array, "times tilts"]
    times: Float[Array, " times"]
    status: Int[Array, ""]
    stats: Stats


def _fluctuations(
    generator: Generator,
    cost: PathCost,
    initial: Any,
    times: Any,
    tilts: Any,
    breakpoints: Any,
    dtype: np.dtype,
    options: Options,
) -> Fluctuations:
    times, tilts = as_output_times(times, forward=True), as_float(tilts, "tilts", dtype)
    if tilts.ndim != 1 or not (is_traced(tilts) or np.isfinite(tilts).all()):
        raise ValueError("`tilts` must be a list of finite numbers, such as [-beta].")
    initial, status = as_distribution(initial, generator.num_states, dtype)
    settings = make_settings(dtype, **options)
    check_horizon(generator, times, (_WORK_ARRAYS, generator.num_states), dtype)
    stops = join_breakpoints(breakpoints, *(function.breakpoints for function in cost.functions))
    if not isinstance(cost, Work):  # which stops at every output
        stops = jnp.append(stops, early_stops(times, True, settings))
    status = first_failure(
        status,
        finite_status(tilts),
        schedule_status(list(cost.functions), times, settings.throw),
        flag(jnp.isnan(stops).any(), Status.INVALID_BREAKPOINTS),
    )
    shared = initial / initial.sum(), times, settings, stops
    mean, variance, status, stats = moments(generator, cost, *shared, status)
    logs = jnp.zeros((len(times), 0), dtype)
    if len(tilts):
        logs, later, more = log_generating(generator, cost, tilts, *shared, status)
        status, stats = first_failure(status, later), total_stats(stats, more)
    inputs = generator, cost, initial, times, tilts, stops
    results = enforce((mean, variance, logs), status, settings.throw, inputs)
    return Fluctuations(*results, times, status, stats)


@solver
def fluctuations(
    generator: Generator,
    initial: Any,
    times: Any,
    *,
    state_cost: Callable | Any = None,
    jump_cost: Callable | Any = None,
    tilts: Any = (),
    breakpoints: Any = None,
    **options: Unpack[Options],
) -> Fluctuations:
    """The mean, the variance and `log E exp(s A)` of a path's cost up to each time,

        A = integral of state_cost(t)[X(t)] dt + sum over jumps of jump_cost(t)[edge].

    Args:
        generator: The rates.
        initial: (N,) distribution at `times[0]`.
        times: (T,) ascending output times.
        state_cost, jump_cost, breakpoints: As for `running_cost`.
        tilts: (J,) values of `s`. Each takes a solve of its own.
        rtol, atol, method, throw: As for `propagate`.
    """
    if state_cost is None and jump_cost is None:
        raise ValueError("There is no cost to add up. Pass `state_cost`, `jump_cost` or both.")
    costs = as_costs(as_generator(generator), state_cost, jump_cost, breakpoints)
    cost, dtype = GivenCost(tuple(costs)), cost_dtype(generator, costs, initial)
    return _fluctuations(generator, cost, initial, times, tilts, breakpoints, dtype, options)


@solver
def work_fluctuations(
    generator: Generator,
    initial: Any,
    times: Any,
    *,
    tilts: Any = (),
    **options: Unpack[Options],
) -> Fluctuations:
    """`fluctuations` of the work, as `thermodynamics` defines it, jumps of the protocol included.

    From equilibrium at constant beta, `tilts=[-beta]` gives `log(Z_end / Z_start)` (Jarzynski).

    Args:
        generator: From `sqra`, `sqra_graph` or a landscape's `.generator`. The jumps of the
            potential must be among its `breakpoints`; those of a `Protocol` are.
        initial: (N,) distribution at `times[0]`, with no mass where the potential is infinite.
        times: (T,) ascending output times.
        tilts: (J,) values of `s` in `log E exp(s W)`.
        rtol, atol, method, throw: As for `propagate`.
    """
    thermal, start = as_thermal(generator), as_output_times(times, forward=True)[0]
    dtype = working_dtype(thermal, initial)
    work = Work(lax.stop_gradient(common_part(thermal._energy(start))).astype(dtype))
    return _fluctuations(thermal, work, initial, times, tilts, None, dtype, options)
