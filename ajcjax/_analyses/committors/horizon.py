"""Committors on a finite horizon, for sets that may move in time."""

from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._cell.cell import Vectors
from ..._generators.base import Generator, as_generator, working_dtype
from ..._problems.bounds import within_range
from ..._problems.solution import Solution
from ..._support.inputs import as_output_times, as_state_values
from ..._support.status import enforce
from ..._sweep import Options, System, check_horizon, make_settings, run_sweep, solver
from ..._sweep.system import Interval, Time
from .sets import Sets, disjoint_sets, during


class Absorbed(System):
    """A backward sweep with the value held at 1 on `target` and 0 on `avoid`."""

    target: Sets
    avoid: Sets

    @property
    def stops_at_outputs(self) -> bool:
        return max(len(self.target), len(self.avoid)) > 1

    def rates(self, t: Time, interval: Interval) -> Float[Array, "rows columns"]:
        free = ~(during(self.target, interval) | during(self.avoid, interval))
        rates = self.generator._slot_rates(t)
        # Invalid rates stay, to be reported.
        return jnp.where(self.graph.layout.at_sources(free) | ~(rates >= 0), rates, 0)

    def enter(self, interval: Any, values: Vectors) -> Vectors:
        target, avoid = (during(sets, interval)[..., None, :] for sets in (self.target, self.avoid))
        return jnp.where(target, 1, jnp.where(avoid, 0, values))


class Stopped(Absorbed):
    """Paths stop in the sets, whose values are left as they are, so the sweep is linear."""

    enter = System.enter


@solver
def committor(
    generator: Generator,
    target: Any,
    avoid: Any,
    times: Any,
    *,
    terminal: Any = None,
    **options: Unpack[Options],
) -> Solution:
    """`values[k, i] = P(in target before avoid, by times[-1] | X(times[k]) = i)`.

    With `avoid=None` this is a hitting probability. A particle is caught when a set opens on
    the state it sits in. To ask where it is at the last time alone, pass that set as `terminal`.

    Args:
        generator: The rates.
        target, avoid: Disjoint boolean masks, or None for the empty set. Their shape is (N,), or
            (T - 1, N) with row k holding on `[times[k], times[k + 1])` and the last row at
            `times[-1]` too.
        times: (T,) ascending output times.
        terminal: (N,) values for paths that have met neither set by `times[-1]`; by default 0.
        rtol, atol, method, throw: As for `propagate`.
    """
    size, times = as_generator(generator).num_states, as_output_times(times, forward=False)
    dtype = working_dtype(generator, terminal)
    target, avoid, status = disjoint_sets(size, len(times), target=target, avoid=avoid)
    terminal = as_state_values(
        np.zeros(size) if terminal is None else terminal, "terminal", size, dtype
    )
    settings = make_settings(dtype, **options)
    check_horizon(generator, times, terminal.shape, dtype)
    system = Absorbed(generator, False, target, avoid)
    last = system.enter(len(times), terminal.reshape(-1, size))
    sweep = run_sweep(system, last, times, settings, status=status)
    values = within_range(sweep.values, jnp.pad(last, ((0, 0), (1, 1)), constant_values=(0, 1)))
    values = system.enter(np.arange(len(times)), values)  # exactly 0 and 1 on the sets
    values = enforce(values, sweep.status, settings.throw, (generator, terminal, times))
    return Solution(values.reshape(-1, *terminal.shape), times, sweep.status, sweep.stats)
