"""Forward-backward coherent sets, and the coarse-grained chain between them."""

from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..._generators.base import Generator, as_generator, working_dtype
from ..._problems.bounds import clip_values
from ..._problems.distribution import as_distribution
from ..._problems.solution import Result
from ..._support.compiling import compiled
from ..._support.inputs import as_count, as_output_times, namespace
from ..._support.status import Status, enforce, first_failure, flag
from ..._support.tracing import is_traced
from ..._sweep import Options, Settings, Stats, check_horizon, solver
from ..composite import ratio, settings_for_ratios, total_stats
from .partition import indicators, memberships, partition
from .singular import Singular, Transfer, product, right_functions, root, singular_functions

_TIGHTER_SWEEPS = 0.01  # a small gap between singular values amplifies their errors


class CoherentSets(Result):
    """K moving sets that exchange little probability, numbered by their mean state at the start.

    A state whose density is not above `atol` belongs to no set at that time: its label is -1
    and its memberships are 0.

    Attributes:
        memberships: (T, K, N) how far each state belongs to each set: at least 0, with sum 1.
        labels: (T, N) the set of each state.
        singular_values: (K,) of the transfer operator from `times[0]` to `times[-1]`, from 1 down.
        coherence: (K,) for each set, the geometric mean of the chance that a path which starts
            in it ends in it, and the chance that a path which ends in it started in it.
        transition_matrix: (T, K, K) the coarse-grained chain: at `[k, a, b]`, the chance of
            being in set b at `times[k]` after starting in set a.
        masses: (T, K) the probability of each set.
        density: (T, N) the distribution of the process.
        times: The output times.
        status: A `Status` code. See also `success` and `message`.
        stats: The work of all sweeps together.
    """

    memberships: Float[Array, "times sets states"]
    labels: Int[Array, "times states"]
    singular_values: Float[Array, " sets"]
    coherence: Float[Array, " sets"]
    transition_matrix: Float[Array, "times sets sets"]
    masses: Float[Array, "times sets"]
    density: Float[Array, "times states"]
    times: Float[Array, " times"]
    status: Int[Array, ""]
    stats: Stats


@compiled
def _fields(found: Singular, labels: Array, values: Array, settings: Settings) -> dict[str, Array]:
    """From a sweep of the density, the left singular functions, and the mass in each set.

    A singular value is stationary in its function, so that sweep alone gives its derivative.
    """
    signed, descendants = jnp.split(values, 2, axis=1)
    lengths = root(jnp.sum(signed[-1, :1] * right_functions(signed[-1], settings) ** 2, axis=1))
    # The density by which states were left out, with the derivative of this one.
    density = found.density + (signed[:, 0] - lax.stop_gradient(signed[:, 0]))
    members = indicators(labels, descendants.shape[1]).astype(descendants.dtype)
    joint = product(descendants, members.swapaxes(1, 2))
    masses, resolved = joint.sum(axis=1), jnp.where(labels >= 0, density, 0)
    fields = {
        "memberships": jax.vmap(memberships)(found.means, resolved, labels),
        "singular_values": jnp.concatenate([jnp.ones(1, lengths.dtype), lengths]),
        "coherence": ratio(jnp.diagonal(joint[-1]), root(masses[0] * masses[-1])),
        "transition_matrix": ratio(joint, joint.sum(axis=2, keepdims=True)),
        "masses": masses,
        "density": density,
    }
    return {name: clip_values(values, 0, 1) for name, values in fields.items()}


def _support_status(initial: Array, num_sets: int, settings: Settings) -> Int[Array, ""]:
    xp = namespace(initial, settings.atol)
    occupied = (xp.asarray(initial) > xp.asarray(settings.atol)).sum()
    if num_sets > len(initial) or (not is_traced(occupied) and occupied < num_sets):
        raise ValueError(
            f"`initial` must cover at least as many states as there are sets ({num_sets}). Ask "
            "for fewer sets, or start from a broad distribution such as the equilibrium."
        )
    return flag(occupied < num_sets, Status.INVALID_DISTRIBUTION)


@solver
def coherent_sets(
    generator: Generator,
    initial: Any,
    times: Any,
    num_sets: int,
    **options: Unpack[Options],
) -> CoherentSets:
    """Split the states at each time into sets that paths seldom enter or leave.

    The sets come from the leading singular functions of the transfer operator, which is never
    formed. They are well defined if there is a gap after singular value number `num_sets`.

    Args:
        generator: The rates.
        initial: (N,) distribution at `times[0]`. It weighs the paths, so it should cover the
            states of interest.
        times: (T,) ascending output times. Coherence is judged from the first to the last.
        num_sets: K, at least 2.
        rtol: For the singular values. Memberships have an error of about `rtol / 10` over the gap.
        atol: States with no more density than this are left out. By default `1e-9 * rtol`.
        method, throw: As for `propagate`.
    """
    size, times = as_generator(generator).num_states, as_output_times(times, forward=True)
    dtype, num_sets = working_dtype(generator, initial), as_count(num_sets, "num_sets", 2)
    initial, status = as_distribution(initial, size, dtype)
    settings = settings_for_ratios(dtype, options, _TIGHTER_SWEEPS)
    status = first_failure(status, _support_status(initial, num_sets, settings))
    check_horizon(generator, times, (4 * num_sets, size), dtype)

    initial = initial / initial.sum()  # the first singular vector must have length 1
    transfer = Transfer(generator, initial, times)
    found = singular_functions(transfer, num_sets - 1, settings, status)
    assert settings.atol is not None
    labels = partition(found.means, jnp.where(found.density > settings.atol, found.density, 0))
    starts = jnp.where(indicators(labels[0], num_sets), initial[None], 0)
    masses = jnp.concatenate([transfer.masses(found.vectors, settings), starts])
    sweep = transfer.sweep(True, masses, settings, found.status)
    fields = _fields(found, labels, sweep.values, settings)
    return CoherentSets(
        **enforce(fields, sweep.status, settings.throw, transfer),
        labels=jnp.where(sweep.status == 0, labels, -1),
        times=times,
        status=sweep.status,
        stats=total_stats(found.stats, sweep.stats),
    )
