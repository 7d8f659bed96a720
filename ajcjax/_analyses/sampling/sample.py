"""Sampled paths: the checks of the input, and the result."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..._generators.base import Generator, as_generator, working_dtype
from ..._problems.distribution import as_distribution
from ..._problems.solution import Result
from ..._support.compiling import compiled
from ..._support.inputs import as_count, as_key, as_output_times, refuse_if_huge, times_status
from ..._support.status import Status, enforce, first_failure, flag
from ..._support.tracing import refuses_derivatives, varying
from ..._sweep import make_settings
from ..._sweep.settings import is_unreachable
from ..._sweep.timeline import make_timeline
from .gillespie import Gillespie, Paths
from .windows import RateWindows

_DEFAULT_MAX_JUMPS = 1_000_000
# A kept chain has room for this many jumps in all by default, within these bounds for one path.
_DEFAULT_KEPT_JUMPS, _KEPT_PER_PATH = 10_000_000, (100, 100_000)


class Samples(Result):
    """Sampled paths. Without success, states and counts are -1 and jump times NaN.

    Attributes:
        states: (paths, T) the state at each output time.
        num_jumps: (paths,) the number of jumps up to `times[-1]`.
        jump_states, jump_times: (paths, max_jumps + 1) the augmented jump chain, or None unless
            kept. A path enters `jump_states[:, n]` at `jump_times[:, n]`; column 0 is its start.
            After its last jump, the state repeats and the time is `inf`.
    """

    states: Int[Array, "paths times"]
    num_jumps: Int[Array, " paths"]
    jump_states: Int[Array, "paths jumps+1"] | None
    jump_times: Float[Array, "paths jumps+1"] | None
    times: Float[Array, " times"]
    status: Int[Array, ""]


_without_derivative = refuses_derivatives(
    "Sampled paths have no derivative. Differentiate propagate or running_cost instead, or "
    "pass the arguments of sample through jax.lax.stop_gradient."
)


@compiled
def _simulate(
    problem: tuple[Generator, Array, Array, Array],
    key: PRNGKeyArray,
    status: Int[Array, ""],
    num_paths: int,
    max_jumps: int,
    keep_jumps: bool,
) -> tuple[Paths, Int[Array, ""]]:
    generator, initial, times, rtol = varying(_without_derivative(problem))
    status = first_failure(
        status,
        times_status(times),
        generator._status(times[0], times[-1]),
        flag(is_unreachable(rtol, None, rtol.dtype), Status.INVALID_TOLERANCE),
    )
    timeline = make_timeline(times[np.array([0, -1])], generator.breakpoints, True)
    windows = RateWindows(generator, timeline, rtol.astype(times.dtype), float(jnp.finfo(rtol).eps))
    gillespie = Gillespie(windows, times, jax.random.split(key, num_paths), max_jumps)
    return gillespie.run(initial, keep_jumps, status)


def _jump_limit(max_jumps: Any, num_paths: int, keep_jumps: bool) -> int:
    if max_jumps is not None:
        return min(as_count(max_jumps, "max_jumps", 0), np.iinfo(np.int32).max - 1)
    if keep_jumps:
        return int(np.clip(_DEFAULT_KEPT_JUMPS // num_paths, *_KEPT_PER_PATH))
    return _DEFAULT_MAX_JUMPS


def sample(
    generator: Generator,
    initial: Any,
    times: Any,
    *,
    key: PRNGKeyArray,
    num_paths: int,
    max_jumps: int | None = None,
    keep_jumps: bool = False,
    rtol: float | None = None,
    throw: bool = True,
) -> Samples:
    """Independent paths by the temporal Gillespie algorithm, with no time step.

    Args:
        generator: The rates.
        initial: (N,) the distribution at `times[0]`.
        times: (T,) ascending output times. Only the first and last affect the paths.
        key: A JAX random key.
        num_paths: The number of paths.
        max_jumps: A path that needs more jumps fails the call with `Status.TOO_MANY_JUMPS`. By
            default a million, which costs no memory. With `keep_jumps` it is ten million divided
            by `num_paths`, but from 100 to 100,000.
        keep_jumps: Also return the state and time of every jump.
        rtol: The relative error allowed in each edge's integrated rate, if it is a function of
            time. By default 1e-6 in float64 and 1e-4 in float32. Piecewise constant rates are
            sampled exactly.
        throw: Raise on failure. Otherwise `success` is False and the states are -1.
    """
    size, times = as_generator(generator).num_states, as_output_times(times, forward=True)
    initial, status = as_distribution(initial, size, working_dtype(generator, initial))
    tolerance = make_settings(working_dtype(generator), rtol).rtol
    num_paths, keep_jumps = as_count(num_paths, "num_paths"), bool(keep_jumps)
    max_jumps = _jump_limit(max_jumps, num_paths, keep_jumps)
    generator._require_defined(times)
    refuse_if_huge(
        f"{num_paths:,} paths",
        num_paths * (4 * len(times) + keep_jumps * (max_jumps + 1) * (4 + times.dtype.itemsize)),
        "Sample fewer paths at a time, ask for fewer output times, or with keep_jumps lower "
        "`max_jumps`.",
    )
    problem = generator, initial, times, tolerance
    paths, status = _simulate(problem, as_key(key), status, num_paths, max_jumps, keep_jumps)
    # Integers cannot be NaN, so they depend on a number that carries the check.
    failed = jnp.isnan(enforce(jnp.ones(()), status, throw))
    states, num_jumps, chain = jax.tree.map(
        lambda leaf: jnp.where(failed, np.nan if eqx.is_inexact_array(leaf) else -1, leaf),
        (paths.outputs, paths.num_jumps, paths.chain or (None, None)),
    )
    return Samples(states, num_jumps, chain[0], chain[1], times, status)
