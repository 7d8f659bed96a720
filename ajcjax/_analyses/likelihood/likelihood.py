"""`log_likelihood`: its arguments, its accuracy and its failures."""

import dataclasses
from collections.abc import Callable
from typing import Any, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._generators.base import Generator, working_dtype
from ..._problems.distribution import as_distribution
from ..._problems.solution import Result
from ..._support.compiling import compiled
from ..._support.inputs import as_real, as_state_values, default_float, namespace, to_device
from ..._support.status import InvalidInput, Status, enforce, first_failure, flag, raise_if_known
from ..._support.tracing import is_traced
from ..._sweep import FixedGrid, Options, Settings, Stats, make_settings, solver
from ..._sweep.settings import is_unreachable, tightest_tolerance
from .contradictions import refuse_contradictions
from .family import Family, as_family
from .forward import Data, forward_algorithm
from .hidden import as_chances, support_of
from .propagation import most_tracks
from .table import VisitTable, read_states, read_table, require_resolved_times
from .tracks import pack

# Chances above a floor have relative accuracy. Each costs about three times the cells of the one
# before, and the last stands for the least that the dtype allows.
_FLOORS = 1e-6, 1e-18, 1e-54, 1e-162, 0.0


class Likelihood(Result):
    """The answer of `log_likelihood`.

    Attributes:
        values: The log-likelihood of each subject, in order of first appearance.
        failed_row: The row at which the solve failed, counted from 0, or else -1.
        status: A `Status` code. See also `success` and `message`.
        stats: The work of all sweeps together.
    """

    values: Float[Array, " subjects"]
    failed_row: Int[Array, ""]
    status: Int[Array, ""]
    stats: Stats


@solver
def log_likelihood(
    generator: Generator | Callable[[Any], Generator],
    subjects: Any,
    times: Any,
    states: Any,
    *,
    exact: Any = None,
    initial: Any = None,
    covariates: Any = None,
    **options: Unpack[Options],
) -> Likelihood:
    """The log-likelihood of each subject `s`, observed at its own times.

        values[s] = log(initial E_0 P(t_0, t_1) E_1 ... P(t_(n-1), t_n) E_n 1)

    `P` is the propagator, and the diagonal matrix `E_k` holds the chance of observation `k` from
    each state. For an exact time of entry, the off-diagonal rates just before it precede `E_k`.
    Columns may be arrays, lists or those of a data frame, with rows in any order.

    Args:
        generator: The rates. With `covariates`, a JAX function from one row of them to a generator.
        subjects: (rows,) numbers or text. They must be concrete.
        times: (rows,) on the generator's clock.
        states: (rows,) state numbers, counted from 0. Or (rows, N): the chance or density of each
            observation from each state, which covers censored and hidden states.
        exact: (rows,) mask, true where the state was entered at exactly that time, from any other.
            It has no effect in a subject's first row.
        initial: (N,) or (subjects, N): the distribution at each subject's first time. Without it,
            the result is conditional on the first observation, and if that leaves the state open,
            all states were equally likely before it.
        covariates: (rows, ...), a dict of such columns, or a data frame, whose rows may be read by
            name or as arrays. Each row holds until the subject's next.
        rtol: The relative error of each observation's chance, however small that is.
        atol: Of the first try. It is lowered where a chance is too small for it.
        method, throw: As for `propagate`.

    Returns:
        A `Likelihood` with one of its `values` for each subject, in order of first appearance.
    """
    table, has_bad_times = read_table(subjects, times, exact)
    family = as_family(generator, table, covariates)
    form = family.form
    states, has_bad_states = read_states(table, states, form.num_states)
    refuse_contradictions(table, states, form._graph)
    if covariates is None:
        form._require_defined(table.times)
    is_hidden = states.ndim == 2
    dtype = working_dtype(form, states, initial)
    masses, status = _as_initial(initial, len(table.names), form.num_states, dtype)
    settings = make_settings(dtype, **options)
    tolerances = settings.rtol, settings.atol
    status = first_failure(
        flag(has_bad_times | has_bad_states, Status.INVALID_OBSERVATIONS),
        flag(
            is_traced(tolerances) and is_unreachable(*tolerances, dtype), Status.INVALID_TOLERANCE
        ),
        status,
    )
    begins_run = table.is_first[table.ends - 1] | (not is_hidden)
    tracks = pack(begins_run, most_tracks(form)) if len(table.ends) else None
    data = _as_data(table, _as_seen(table, states, initial, dtype), family)
    values, statuses, stats = forward_algorithm(
        family, data, masses, tracks, *_with_floors(settings, is_hidden)
    )
    status, row = _first_fault(table, status, statuses, settings.throw)
    values = enforce(values, status, settings.throw, (family, data, masses))
    return Likelihood(values, row, status, stats)


def _as_initial(initial: Any, subjects: int, size: int, dtype: np.dtype) -> tuple[Any, Array]:
    """A row for each subject or one for all, and whether traced ones are distributions."""
    if initial is None:
        return None, jnp.int32(Status.SUCCESS)
    masses = as_state_values(initial, "initial", size, dtype)
    if masses.shape[:-1] not in ((), (subjects,)):
        raise ValueError(
            f"`initial` has shape {masses.shape}. Give one distribution of shape ({size},), or "
            f"one for each subject, ({subjects}, {size})."
        )
    if masses.ndim == 1:
        return masses[None], as_distribution(masses, size, dtype)[1]
    return masses, jax.vmap(lambda mass: as_distribution(mass, size, dtype)[1])(masses).max()


def _as_seen(table: VisitTable, states: Any, initial: Any, dtype: np.dtype) -> tuple[Any, Array]:
    """State numbers or chances, and the logarithm of the factor taken from each row."""
    if states.ndim == 1:
        return states, jnp.zeros(len(states), dtype)
    support = support_of(states)
    if initial is not None:
        support[table.is_first] &= support_of(as_real(initial, "initial"))
    return as_chances(states, support, dtype)


def _as_data(table: VisitTable, seen: tuple[Any, Array], family: Family) -> Data:
    start, end, rounding = table.times[table.ends - 1], table.times[table.ends], None
    if (
        family.form._is_constant
    ):  # only the lag matters, and it is taken before the times are rounded
        start, end = 0 * start, end - start
    elif table.times.dtype != default_float():
        require_resolved_times(table, family.shared.breakpoints)
        given = np.stack([start, end], axis=1)
        rounding = to_device(given - given.astype(default_float()), default_float())
    times = to_device(namespace(end).stack([start, end], axis=1), default_float())
    # A row that repeats a time sees the same entry, not a second one.
    exact = None if table.exact is None else table.exact[table.ends] & (end > start)
    firsts = np.flatnonzero(table.is_first)
    return Data(table.subjects, *seen, firsts, table.ends, times, rounding, exact)


def _with_floors(settings: Settings, is_hidden: bool) -> tuple[Settings, Float[Array, " levels"]]:
    """Hidden states start a floor lower, as later rows may favour a state that is unlikely now."""
    dtype = settings.rtol.dtype
    info, rtol = jnp.finfo(dtype), jnp.maximum(settings.rtol, tightest_tolerance(dtype))
    floors = [floor for floor in _FLOORS[int(is_hidden) :] if not 0 < floor < float(info.tiny)]
    # A fixed grid takes no notice of `atol`, so a second try would give the same.
    floors = jnp.array(floors[-1:] if isinstance(settings.method, FixedGrid) else floors, dtype)
    if settings.atol is not None and len(floors) > 1:
        first = jnp.minimum(settings.atol / rtol, floors[0] if is_hidden else jnp.inf)
        floors = jnp.minimum(jnp.append(first, floors), first)
    least = float(info.tiny / info.eps) / rtol
    return dataclasses.replace(settings, rtol=rtol, atol=None), jnp.maximum(floors, least)


@dataclasses.dataclass(frozen=True)
class _ImpossibleRows:
    """A message for each row, written only when a compiled program raises it."""

    rows: int

    def __len__(self) -> int:
        return self.rows

    def __getitem__(self, row: int) -> str:
        return f"{Status.IMPOSSIBLE_OBSERVATION.message} See row {row}."


@compiled
def _first_row(statuses: Array, rows: Array) -> tuple[Array, Array, Array]:
    index = jnp.argmax(statuses != 0)
    return index, statuses[index], rows[index]


def _first_fault(
    table: VisitTable, of_input: Array, of_rows: Array, throw: bool
) -> tuple[Array, Array]:
    """The status and its row."""
    index, at_row, row = _first_row(of_rows, table.rows)
    status = first_failure(of_input, at_row)
    is_at_row = (of_input == 0) & (status != 0)
    row = jnp.where(is_at_row, row, -1).astype(jnp.int32)
    is_impossible = status == Status.IMPOSSIBLE_OBSERVATION
    if throw and is_traced(status):
        messages: Any = _ImpossibleRows(len(table.subjects))
        status = eqx.branched_error_if(status, is_impossible, row, messages)
    elif throw and status != 0:
        detail = f"See {table.describe(int(index))}." if is_at_row else ""
        if is_impossible:
            raise InvalidInput(f"{Status.IMPOSSIBLE_OBSERVATION.message} {detail}")
        raise_if_known(status, detail)
    return status, row
