"""The expected cost of the rest of a path."""

import dataclasses
from collections.abc import Callable
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._cell.cell import Vectors
from ..._generators.base import Generator, as_generator, working_dtype
from ..._generators.contract import is_outside
from ..._generators.time_function import TimeFunction, join_breakpoints
from ..._graph.layout import add_up
from ..._problems.early_outputs import early_stops
from ..._problems.solution import Solution
from ..._support.compiling import compiled
from ..._support.inputs import as_output_times, as_state_values
from ..._support.status import Status, enforce, first_failure, flag, raise_if_known
from ..._support.tracing import is_traced
from ..._sweep import Options, System, check_horizon, make_settings, run_sweep, solver
from ..._sweep.settings import DEFAULT_ATOL
from ..._sweep.system import Interval, Time

SAMPLES = np.array([0.07, 0.29, 0.53, 0.71, 0.97])  # of the horizon; uneven, to miss no period


def jump_rates(generator: Generator, t: Time) -> Float[Array, " edges"]:
    """The rate of each edge, with 0 for a self-loop, which is no jump."""
    return jnp.where(generator.sources != generator.targets, generator._edge_rates(t), 0)


class _Charged(System):
    state_cost: TimeFunction
    jump_cost: TimeFunction | None

    def source(self, t: Time, interval: Interval) -> Vectors:
        size = self.generator.num_states
        cost = jnp.broadcast_to(self.state_cost(t), (size,))
        if self.jump_cost is not None:
            charges = jump_rates(self.generator, t) * self.jump_cost(t)
            cost = cost + add_up(charges, self.generator.sources, size)
        return cost[None]


def _as_cost(value: Any, name: str, size: int, each: str, breakpoints: Any) -> TimeFunction:
    cost = TimeFunction(value, name, None if breakpoints is None else ())
    if cost.shape not in ((), (size,)):
        raise ValueError(
            f"`{name}` has shape {cost.shape}. Pass one number, or ({size},) numbers: one for each "
            f"{each}."
        )
    if cost.is_constant and not is_traced(value) and not np.isfinite(value).all():
        raise_if_known(Status.INVALID_VALUES, f"See `{name}`.")
    return cost


def as_costs(
    generator: Generator, state_cost: Any, jump_cost: Any, breakpoints: Any
) -> list[TimeFunction]:
    """The state cost, which is 0 if there is none, and the jump cost if there is one."""
    state_cost, each = (
        0.0 if state_cost is None else state_cost,
        "state (flatten a grid with .ravel())",
    )
    costs = [_as_cost(state_cost, "state_cost", generator.num_states, each, breakpoints)]
    if jump_cost is not None:
        each = "edge, in the order of generator.sources and .targets"
        costs.append(_as_cost(jump_cost, "jump_cost", len(generator.sources), each, breakpoints))
    return costs


def cost_dtype(generator: Generator, costs: list[TimeFunction], data: Any) -> np.dtype:
    typed = [np.zeros((), cost.dtype) for cost in costs if cost.dtype is not None]
    return working_dtype(generator, data, *typed)


def schedule_status(costs: list[TimeFunction], times: Array, throw: bool) -> Int[Array, ""]:
    spans = [cost.span for cost in costs if cost.span is not None]
    status = first_failure(
        *(flag(is_outside(span, times[0], times[-1]), Status.OUTSIDE_SCHEDULE) for span in spans)
    )
    if throw:
        raise_if_known(status, "See the schedules of the costs.")
    return status


@compiled
def _default_atol(system: _Charged, terminal: Array, times: Array, rtol: Array) -> Array:
    """The sweep takes its scale from `terminal` alone, which would leave tiny costs unresolved."""
    system, terminal, times = lax.stop_gradient((system, terminal, times))
    span = times[-1] - times[0]
    probes = times[0] + span * SAMPLES.astype(times.dtype)
    accrued = span * jnp.abs(jax.vmap(lambda t: system.source(t, jnp.int32(0)))(probes)).max()
    size = jnp.where(accrued > 0, jnp.minimum(accrued, 1), jnp.abs(terminal).max())
    size = jnp.where((size > 0) & (size < np.inf), size, 1)
    return (DEFAULT_ATOL * rtol * size).astype(rtol.dtype)


@solver
def running_cost(
    generator: Generator,
    times: Any,
    *,
    state_cost: Callable | Any = None,
    jump_cost: Callable | Any = None,
    terminal: Any = None,
    breakpoints: Any = None,
    **options: Unpack[Options],
) -> Solution:
    """`values[k, i]` is the expected cost from `times[k]` to `times[-1]`, given `X(times[k]) = i`:

        E[integral of state_cost(t)[X(t)] dt + sum over jumps of jump_cost(t)[edge] + terminal[X]].

    Args:
        generator: The rates.
        times: (T,) ascending output times.
        state_cost: Cost per unit time: a number, (N,), or a JAX function of `t` giving either.
        jump_cost: Cost of one jump: a number, (E,) in the order of `generator.sources` and
            `.targets`, or a JAX function of `t` giving either. Repeated edges each have their
            own cost. A self-loop is no jump and costs nothing.
        terminal: (N,) cost of the state at `times[-1]`.
        breakpoints: The times at which the costs jump or kink.
        rtol, atol, method, throw: As for `propagate`.
    """
    size, times = as_generator(generator).num_states, as_output_times(times, forward=False)
    if state_cost is None and jump_cost is None and terminal is None:
        raise ValueError("There is no cost to add up. Pass `state_cost`, `jump_cost` or both.")
    costs = as_costs(generator, state_cost, jump_cost, breakpoints)
    dtype = cost_dtype(generator, costs, terminal)
    terminal = as_state_values(
        np.zeros(size) if terminal is None else terminal, "terminal", size, dtype
    )
    settings = make_settings(dtype, **options)
    check_horizon(generator, times, terminal.shape, dtype)

    system = _Charged(generator, False, costs[0], None if jump_cost is None else costs[1])
    if settings.atol is None:
        default = _default_atol(system, terminal, times, settings.rtol)
        settings = dataclasses.replace(settings, atol=default)
    stops = join_breakpoints(breakpoints, *(cost.breakpoints for cost in costs))
    stops = jnp.append(stops, early_stops(times, False, settings))
    status = first_failure(
        schedule_status(costs, times, settings.throw),
        flag(jnp.isnan(stops).any(), Status.INVALID_BREAKPOINTS),
    )
    sweep = run_sweep(system, terminal.reshape(-1, size), times, settings, stops, status)
    values = enforce(sweep.values, sweep.status, settings.throw, (system, terminal, times, stops))
    return Solution(values.reshape(-1, *terminal.shape), times, sweep.status, sweep.stats)
