"""Why a solve ended, and how a failure reaches the user."""

import enum
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int

from .compiling import usual_rules
from .tracing import is_traced

Tree = TypeVar("Tree")


class Status(enum.IntEnum):
    """The codes in a result's `.status`. `Status(code).message` gives cause and remedy."""

    # Experiment stores hold these numbers: add new ones, never renumber.
    SUCCESS = 0
    TOO_MANY_CELLS = 1
    NOT_CONVERGED = 2
    PRECISION_LOST = 3
    TOO_MANY_JUMPS = 4
    MEMBER_FAILED = 5
    NOT_RUN = 6
    DERIVATIVE_LOST = 7
    UNRESOLVED_TIME = 8
    OUT_OF_RANGE = 9
    INVALID_RATES = 10
    TRANSPOSED_GENERATOR = 11
    TRANSITION_MATRIX = 12
    INVALID_DIAGONAL = 13
    INVALID_TIMES = 14
    OUTSIDE_SCHEDULE = 15
    INVALID_BREAKPOINTS = 16
    INVALID_VALUES = 17
    INVALID_TOLERANCE = 18
    INVALID_BETA = 19
    INVALID_SPACING = 20
    OVERLAPPING_SETS = 21
    NOT_UNIQUE = 22
    INVALID_DISTRIBUTION = 23
    DERIVATIVE_FAILED = 24
    IMPOSSIBLE_OBSERVATION = 25
    INVALID_OBSERVATIONS = 26
    HIDDEN_STATE_LOST = 27
    EXTREME_RATES = 28
    TOO_MANY_SWEEPS = 29
    INVALID_BIASES = 30
    LEAKED = 31
    UNLIKELY_COUNTS = 32
    COUNTS_AT_BOUNDARY = 33
    UNLISTED_JUMP = 34
    COSTS_CANCEL = 35
    RARE_PATHS_LOST = 36
    NO_DETAILED_BALANCE = 37
    DEGENERATE_RATE = 38
    TOO_FEW_MODES = 39

    @property
    def message(self) -> str:
        return _MESSAGES[self]


X64_REMEDY = (
    'turn on float64 with jax.config.update("jax_enable_x64", True) at the start of the program '
    "(or JAX_ENABLE_X64=1) and pass float64 arrays"
)

_MESSAGES = {
    Status.SUCCESS: "The solve succeeded.",
    Status.TOO_MANY_CELLS: (
        "The solve reached its limit on cells. Loosen rtol and atol, list the jumps and kinks of "
        "the rates in `breakpoints`, or give a solver method=ajcjax.Adaptive(max_cells=...)."
    ),
    Status.NOT_CONVERGED: (
        "An iteration did not converge. Use more cells, loosen the tolerance, or ask for a "
        'factorisation with linear_solver="sparse".'
    ),
    Status.PRECISION_LOST: (
        "Rounding errors exceeded the tolerance, as the chain is too stiff for an iterative "
        f'solve in this dtype. Use linear_solver="sparse", or {X64_REMEDY}.'
    ),
    Status.TOO_MANY_JUMPS: "A path reached the limit on jumps. Raise `max_jumps`.",
    Status.MEMBER_FAILED: (
        "A member of the batch gave NaN or raised an error. Call the function on that member "
        "alone, with throw=True, to see why."
    ),
    Status.NOT_RUN: (
        "The experiment stopped before it reached this member. Call run_batch with the same "
        "store to resume."
    ),
    Status.DERIVATIVE_LOST: (
        "Rounding errors would exceed the tolerance in the derivative, as the chain is too stiff "
        'for an iterative solve in this dtype. Loosen rtol, use linear_solver="sparse", or, in '
        f"float32, {X64_REMEDY}."
    ),
    Status.DERIVATIVE_FAILED: (
        "The derivative is not finite. Either the rates have none, as sqrt(x) has none at 0, or "
        'an iteration for it did not converge; then try linear_solver="sparse".'
    ),
    Status.UNRESOLVED_TIME: (
        "The rates change over times that the dtype cannot tell apart: the horizon lies far from "
        "0, or a rate has a pole at one of its ends or at a breakpoint. Count time from that "
        f"point, or, in float32, {X64_REMEDY}."
    ),
    Status.OUT_OF_RANGE: (
        "The chance of an escape underflows, or a passage time overflows: the barriers are too "
        "high for the range of the dtype, about 700 kT in float64 and 80 kT in single precision. "
        "Lower beta, or solve each well on its own."
    ),
    Status.INVALID_RATES: (
        "A rate is negative or not finite. Rates must be finite and at least 0 at every time; "
        "for sqra, beta must stay positive and exp(beta * potential difference / 2) must not "
        "overflow (set the potential to inf where it is out of reach)."
    ),
    Status.TRANSPOSED_GENERATOR: (
        "The matrix looks transposed: its columns sum to zero but its rows do not. Rows are "
        "sources here, so pass its transpose, matrix.T."
    ),
    Status.TRANSITION_MATRIX: (
        "This looks like a transition matrix (its rows or columns sum to one), not a generator "
        "(rows sum to zero). For a short lag time tau, pass (P - I) / tau."
    ),
    Status.INVALID_DIAGONAL: (
        "The diagonal does not match the rates: rows must sum to zero. Set each diagonal entry "
        "to minus the sum of the rest of its row, or leave the whole diagonal zero."
    ),
    Status.INVALID_TIMES: "`times` must be finite and ascending. Sort them, earliest first.",
    Status.OUTSIDE_SCHEDULE: (
        "`times` reach outside the schedule on which the rates are defined. Keep them between "
        "its first and last breakpoint, or extend the schedule."
    ),
    Status.INVALID_BREAKPOINTS: (
        "`breakpoints` must not be NaN, and those of a piecewise schedule must be ascending. "
        "Sort them, earliest first. Or a derivative moves the jumps of a protocol that is called "
        "at an argument other than a * t + b: then pass their times as `breakpoints`."
    ),
    Status.INVALID_VALUES: (
        "An initial distribution, observable or cost is NaN or infinite. Replace such entries by "
        "finite numbers, for instance by 0 on states that cannot be entered."
    ),
    Status.INVALID_TOLERANCE: (
        "The tolerance is negative or tighter than this dtype can reach (about 1e-6 in float32, "
        f"1e-14 in float64). Loosen it, or {X64_REMEDY}."
    ),
    Status.INVALID_BETA: "beta must be positive and finite: it is 1 / (k_B T). Pass beta > 0.",
    Status.INVALID_SPACING: (
        "Spacings, volumes and the diffusion constant must be positive and finite. Pass lengths, "
        "not signed steps."
    ),
    Status.OVERLAPPING_SETS: "The two sets overlap. Remove the shared states from one of them.",
    Status.NOT_UNIQUE: (
        "The chain has several closed classes, so the answer is not unique. Restrict it to one "
        "class, or propagate a start over a long time."
    ),
    Status.INVALID_DISTRIBUTION: (
        "`initial` is not a distribution. Its entries must be at least 0 and sum to 1."
    ),
    Status.IMPOSSIBLE_OBSERVATION: (
        "An observation is impossible after those before it, or too unlikely for the dtype. Look "
        "for a transition that the rates or `initial` forbid, a row after an absorbing state, two "
        "states at one time, or rates in another unit than the times."
    ),
    Status.INVALID_OBSERVATIONS: (
        "A time is missing, a state is out of range (states count from 0), or a row of chances is "
        "negative, not finite, all zero or so small that it underflows. Call log_likelihood "
        "outside jit to learn which row."
    ),
    Status.EXTREME_RATES: (
        "The rates are so large or so small that a time step, or the derivative with respect to a "
        "rate, leaves the range of the dtype. Change the unit of time or, in float32, "
        f"{X64_REMEDY}."
    ),
    Status.TOO_MANY_SWEEPS: (
        "Spins times sweeps exceed a billion attempts for each path. Shorten the run. For up to "
        "22 spins, `propagate` solves the exact chain at any duration."
    ),
    Status.INVALID_BIASES: (
        "A field, a coupling or the offset is NaN or infinite, or their sum is too large for the "
        "dtype. Pass finite biases, in a unit that makes them smaller."
    ),
    Status.UNLISTED_JUMP: (
        "The potential changes by more than its slope and its known jumps explain. List the times "
        "of its jumps in the generator's `breakpoints` or, with FixedGrid, use more cells."
    ),
    Status.COSTS_CANCEL: (
        "So many jumps cancel each other that rounding would exceed the tolerance. Count a current "
        f"on a slow edge only, loosen rtol or, in float32, {X64_REMEDY}."
    ),
    Status.RARE_PATHS_LOST: (
        "At one of the tilts, the generating function rests on paths that are too rare or too "
        f"costly for the range of the dtype. Use smaller tilts or, in float32, {X64_REMEDY}."
    ),
    Status.NO_DETAILED_BALANCE: (
        "The rates are not in detailed balance, or one of them has underflowed, so the relaxation "
        "may oscillate. Leave out what drives the chain, or follow a start with propagate. For the "
        "time to absorption, use first_passage."
    ),
    Status.DEGENERATE_RATE: (
        "This relaxation rate equals another, as far as the dtype can tell, so neither it nor its "
        "mode has a derivative. Break the symmetry of the chain, or differentiate another rate."
    ),
    Status.TOO_FEW_MODES: (
        "The chain has fewer relaxation rates than `count`: one for each state, less one for each "
        "part that is cut off from the rest. Lower `count`."
    ),
    Status.HIDDEN_STATE_LOST: (
        "An observation favours a hidden state whose chance had fallen below the accuracy of the "
        "solve. Pass a smaller `atol` such as 1e-100, which needs float64, or allow for outliers "
        "in the chances of the readings."
    ),
    Status.LEAKED: (
        "More probability left the truncated states than `leak` allows. Call `truncate` with these "
        "parameters and this horizon, with a list of the extreme parameters, or with larger counts "
        "in `cover`; or pass a larger `leak` to the solve."
    ),
    Status.UNLIKELY_COUNTS: (
        "Some observed counts are impossible at their time, or their chance is too near `atol` to "
        "be resolved. Check `initial` and the parameters, or pass a smaller `atol` such as 1e-200, "
        "which needs float64."
    ),
    Status.COUNTS_AT_BOUNDARY: (
        "The chance of some observed counts depends on where the truncated states end. Call "
        "`truncate` with these counts or larger ones as `cover`, or with a smaller `leak`."
    ),
}


class SolveError(RuntimeError):
    """A solve failed. Under `jit` or `vmap`, JAX raises its own error with the same message."""


class InvalidInput(SolveError, ValueError):
    """Bad input, whether it showed before the solve or midway."""


def flag(bad: Bool[ArrayLike, ""], status: Status) -> Int[Array, ""]:
    """`status` where `bad` holds, else success."""
    return jnp.where(bad, jnp.int32(status), jnp.int32(Status.SUCCESS))


def first_failure(*statuses: Int[ArrayLike, ""]) -> Int[Array, ""]:
    result = jnp.int32(Status.SUCCESS)
    for status in reversed(statuses):
        result = jnp.where(status != 0, jnp.asarray(status, jnp.int32), result)
    return result


def raise_if_known(status: Int[ArrayLike, ""], detail: str = "") -> None:
    """Raise for a concrete failure. A traced status is left for `enforce`."""
    if is_traced(status) or int(np.asarray(status)) == Status.SUCCESS:
        return
    code = Status(int(np.asarray(status)))
    error = (
        InvalidInput if Status.INVALID_RATES <= code <= Status.INVALID_DISTRIBUTION else SolveError
    )
    raise error(f"{code.message} {detail}".strip())


@eqx.filter_custom_jvp
def _depending_on(factor: Array, inputs: Any) -> Array:
    """`factor`. If that is NaN, so is its derivative with respect to each of the inputs."""
    return factor


@_depending_on.def_jvp
def _depending_on_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    factor, moving = primals[0], map(jnp.asarray, jax.tree.leaves(tangents[1]))
    terms = (jnp.sum((factor - 1).astype(leaf.dtype) * leaf) for leaf in moving)
    tangent = sum((term.astype(factor.dtype) for term in terms), jnp.zeros_like(factor))
    return _depending_on(*primals), tangent


@usual_rules()
def enforce(results: Tree, status: Int[Array, ""], throw: bool, inputs: Any = None) -> Tree:
    """Make a failure impossible to miss: raise, or turn values and gradients into NaN.

    The check reaches the results as a factor. Their gradient needs that factor too, so it
    survives `jit(grad)`, which drops a check attached to the value alone. A failed solve often
    ignores some of its `inputs`, whose gradient would then be 0, so the factor depends on them.
    """
    factor = jnp.where(status == 0, jnp.float32(1), jnp.float32(jnp.nan))
    if throw and is_traced(status):
        messages = [_MESSAGES.get(code, "") for code in range(max(Status) + 1)]  # type: ignore
        factor = eqx.branched_error_if(factor, status != 0, status, messages)
    elif throw:
        raise_if_known(status)
    elif is_traced(inputs):
        factor = _depending_on(factor, eqx.filter(inputs, eqx.is_inexact_array))
    return jax.tree.map(
        lambda leaf: leaf * factor.astype(leaf.dtype) if eqx.is_inexact_array(leaf) else leaf,
        results,
    )
