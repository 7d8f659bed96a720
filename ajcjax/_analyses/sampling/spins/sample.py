"""Sampled spins: the checks of the input, and the result."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ...._generators.base import invalid
from ...._generators.contract import is_outside
from ...._generators.thermal import as_beta
from ...._generators.time_function import TimeFunction, common_dtype
from ...._landscapes import Spins
from ...._problems.solution import Result
from ...._support.compiling import compiled
from ...._support.inputs import as_count, as_key, as_output_times, float_dtype, times_status
from ...._support.status import Status, enforce, first_failure, flag
from .energy import Estimate, MeanEnergy
from .groups import Groups
from .neighbours import Neighbours, neighbours_of

_LEAST_GROUPS = 32  # which give the standard error to about an eighth
_MOST_ATTEMPTS = 1e9  # of a path; they are counted in 32 bits


class SpinSamples(Result):
    """Sampled paths of spins. Without success the energies are NaN and the spins 0.

    Attributes:
        mean_energy: (T,) over the paths, at each output time. Its derivative is unbiased.
        standard_error: (T,) of that mean. It allows for paths that are not independent.
        configurations: (paths, n) the spins, -1 or +1, at `times[-1]`. They are integers, so no
            derivative flows through them.
    """

    mean_energy: Float[Array, " times"]
    standard_error: Float[Array, " times"]
    configurations: Int[Array, "paths spins"]
    times: Float[Array, " times"]
    status: Int[Array, ""]


def sample_spins(
    spins: Spins,
    beta: Callable | Any,
    times: Any,
    *,
    key: PRNGKeyArray,
    num_paths: int,
    breakpoints: Any = None,
    throw: bool = True,
) -> SpinSamples:
    """Paths with the law of `spins.generator(beta)`, from uniform spins at `times[0]`.

    There is no time step and no list of states. The first derivative of `mean_energy` is an
    unbiased estimate, with respect to whatever `beta`, `times` and the biases depend on.

    Args:
        spins: From `ising` or `read_ising`, of any size.
        beta: A number from 0, or a JAX function of time.
        times: (T,) ascending output times, in sweeps.
        key: A JAX random key.
        num_paths: The number of paths. Up to 32 at a time share the times and places of their
            attempts, and so are not independent.
        breakpoints: The jumps of `beta`. Only a derivative with respect to their times needs them.
        throw: Raise on failure. Otherwise `success` is False.
    """
    return sample_in_groups(spins, beta, times, key, num_paths, _LEAST_GROUPS, breakpoints, throw)


def sample_in_groups(
    spins: Spins,
    beta: Callable | Any,
    times: Any,
    key: PRNGKeyArray,
    num_paths: int,
    least_groups: int,
    breakpoints: Any = None,
    throw: bool = True,
) -> SpinSamples:
    """Fewer groups are quicker for few paths, but give a poorer standard error."""
    if not isinstance(spins, Spins):
        raise ValueError(
            f"Expected Spins, not {type(spins).__name__}. Make them with ajcjax.ising or "
            "ajcjax.read_ising; for a generator, use ajcjax.sample."
        )
    times, function = as_output_times(times, True), as_beta(beta, breakpoints, may_be_zero=True)
    dtype: Any = common_dtype(float_dtype(spins.fields), function.dtype)
    model = neighbours_of(spins, dtype)
    groups = Groups.plan(as_count(num_paths, "num_paths"), model.num_spins, least_groups)
    operation = MeanEnergy(spins.rule, groups)
    operation.require_room(model, function, times)
    estimate, status = _run(operation, model, function, times, as_key(key))
    # Integers cannot be NaN, so they depend on a number that carries the check.
    mean, error, one = enforce(
        (*estimate[:2], jnp.ones(())), status, throw, (model, function, times)
    )
    return SpinSamples(mean, error, jnp.where(one == 1, estimate.spins, 0), times, status)


@compiled
def _run(
    operation: MeanEnergy, model: Neighbours, beta: TimeFunction, times: Array, key: PRNGKeyArray
) -> tuple[Estimate, Int[Array, ""]]:
    first, last = times[0], times[-1]
    size = 2 * abs(model.weights).sum() + abs(model.offset).sum()
    status = first_failure(
        times_status(times),
        flag(jnp.isnan(beta.breakpoints).any(), Status.INVALID_BREAKPOINTS),
        flag(beta.span is not None and is_outside(beta.span, first, last), Status.OUTSIDE_SCHEDULE),
        flag(beta.is_constant and invalid(beta(first)), Status.INVALID_BETA),
        flag(~jnp.isfinite(size), Status.INVALID_BIASES),
        flag(model.num_spins * (last - first) > _MOST_ATTEMPTS, Status.TOO_MANY_SWEEPS),
    )
    key_data = jax.random.bits(key, (2,), np.uint32)
    estimate = operation(model, beta, jnp.where(status == 0, times, 0), key_data)
    return estimate, first_failure(status, flag(estimate.is_invalid, Status.INVALID_BETA))
