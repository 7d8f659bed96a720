"""The forward algorithm over a whole table, as one compiled loop."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._graph import Graph
from ..._problems.bounds import clip_values
from ..._support.compiling import compiled
from ..._support.status import Status, first_failure, flag
from ..._support.tracing import select, varying
from ..._sweep import Settings, Stats
from ..._sweep.results import no_work
from .family import Family
from .hidden import Chances, Filtered, count_tiers, from_distributions, observe, within_reach
from .tracks import Tracks
from .update import Arrive, Intervals

Distributions = Float[Array, "subjects states"]

# Terms are added in groups of at most this many, so that a long sum keeps its digits in float32.
_GROUP = 128


class Data(NamedTuple):
    """Sorted by subject and time."""

    subjects: Int[np.ndarray, " rows"]
    states: Int[Array, " rows"] | Chances
    log_factors: Float[Array, " rows"]  # taken out of the chances, as densities have any size
    firsts: Int[np.ndarray, " subjects"]  # the row that begins each subject
    ends: Int[np.ndarray, " intervals"]  # the row that ends each interval
    times: Float[Array, "intervals 2"]
    rounding: Float[Array, "intervals 2"] | None
    exact: Bool[Array, " intervals"] | None


class _Terms(NamedTuple):
    log_chances: Float[Array, " tracks"]
    status: Int[Array, " tracks"]


def _rows(tree: Any, rows: Any) -> Any:
    return jax.tree.map(lambda column: column[rows], tree)


def _choose(condition: Bool[Array, " tracks"], chosen: Any, otherwise: Any) -> Any:
    return jax.vmap(select)(condition, chosen, otherwise)


def _weigh(
    reached: Any, errors: Any, seen: Any, status: Array, rtol: Array
) -> tuple[_Terms, Filtered | None]:
    """A track that failed goes on from what was seen, so that no later row is blamed."""
    if not isinstance(seen, Chances):
        chance = jnp.where(status == 0, reached, 1)
        # Dividing by a constant first keeps second derivatives from squaring a tiny chance.
        fixed = lax.stop_gradient(chance)
        return _Terms(jnp.log(fixed) + jnp.log(chance / fixed), status), None
    ones = jnp.ones_like(seen.mantissas)
    afresh = from_distributions(ones, errors.shape[1] - 1), jnp.zeros_like(errors)
    reached, errors = _choose(status == 0, (reached, errors), afresh)
    log_chances, after, is_lost = observe(reached, errors, seen, rtol)
    return _Terms(
        log_chances, first_failure(status, flag(is_lost, Status.HIDDEN_STATE_LOST))
    ), after


def _first_observations(
    graph: Graph, seen: Any, initial: Distributions | None, rtol: Array
) -> tuple[_Terms, Filtered | None]:
    """Their chances and, if the states are hidden, the distributions given them."""
    if isinstance(seen, Chances):
        masses = jnp.ones_like(seen.mantissas)
        masses = masses if initial is None else masses * clip_values(initial, 0, jnp.inf)
        is_possible = ((masses > 0) & (seen.mantissas > 0)).any(axis=1)
        reached = from_distributions(masses, count_tiers(graph))
        errors = jnp.zeros_like(reached.vectors)
    else:
        reached, errors = jnp.ones(len(seen), rtol.dtype), None
        if initial is not None:
            reached = initial[jnp.arange(len(seen)) % len(initial), seen]
        is_possible = reached > 0
    return _weigh(reached, errors, seen, flag(~is_possible, Status.IMPOSSIBLE_OBSERVATION), rtol)


def _all_intervals(
    intervals: Intervals, tracks: Tracks, settings: Settings, floors: Array
) -> tuple[_Terms, Stats]:
    """`intervals.before` counts only where a run begins."""
    shared, own = intervals.family

    def step(carried: Filtered | None, inputs: tuple) -> tuple[Any, tuple[_Terms, Stats]]:
        current, begins_run = inputs
        before = current.before if carried is None else _choose(begins_run, current.before, carried)
        current = current._replace(family=Family(shared, current.family), before=before)
        reached, errors, status, stats, _ = Arrive()(current, settings, floors)
        if carried is not None:
            support = within_reach(current.family.form._graph, before.support)
            reached = Filtered(reached, before.exponents, support)
        terms, after = _weigh(reached, errors, current.seen, status, settings.rtol)
        return varying(after), (terms, stats)

    # Gathered outside the loop: inside, each step would add to a gradient as long as the table.
    packed = _rows(intervals._replace(family=own), tracks.intervals)
    first = varying(_rows(packed.before, 0)) if isinstance(packed.before, Filtered) else None
    terms, stats = lax.scan(step, first, (packed, tracks.begins_run))[1]
    return (
        _rows(jax.tree.map(jnp.ravel, terms), tracks.slots),
        jax.tree.map(lambda count: count.sum(dtype=count.dtype), stats),
    )


def _sum_by_subject(terms: Float[Array, " rows"], data: Data) -> Float[Array, " subjects"]:
    groups = data.subjects + jnp.arange(len(terms), dtype=data.subjects.dtype) // _GROUP
    size = len(data.firsts) + len(terms) // _GROUP
    owners = jnp.zeros(size, groups.dtype).at[groups].set(data.subjects)
    return jax.ops.segment_sum(jax.ops.segment_sum(terms, groups, size), owners, len(data.firsts))


@compiled
def forward_algorithm(
    family: Family,
    data: Data,
    initial: Distributions | None,
    tracks: Tracks | None,
    settings: Settings,
    floors: Float[Array, " levels"],
) -> tuple[Float[Array, " subjects"], Int[Array, " rows"], Stats]:
    """The log-likelihoods, and a status for each row. Without intervals `tracks` is None."""
    seen, stats = data.states, no_work("none")
    first, after = _first_observations(
        family.form._graph, _rows(seen, data.firsts), initial, settings.rtol
    )
    terms = data.log_factors.at[data.firsts].add(first.log_chances)
    if initial is None:  # the result is conditional on the first observation
        terms = terms.at[data.firsts].set(0)
    status = jnp.zeros(len(terms), jnp.int32).at[data.firsts].set(first.status)
    if tracks is not None:
        before = seen[data.ends - 1] if after is None else _rows(after, data.subjects[data.ends])
        ends = data.times, data.rounding, before, _rows(seen, data.ends), data.exact
        later, stats = _all_intervals(Intervals(family, *ends), tracks, settings, floors)
        terms = terms.at[data.ends].add(later.log_chances)
        status = status.at[data.ends].set(later.status)
    return _sum_by_subject(terms, data), status, stats
