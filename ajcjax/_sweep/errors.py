"""Judging a cell: its error in units of the tolerance, and faults that no shorter cell mends.

Each list holds the value and then its tangents, as `jet` returns them.
"""

from functools import reduce

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._cell.cell import Scalar
from .._support.reductions import all_finite, everywhere, reduce_together
from .._support.status import Status, first_failure, flag
from .control import SLACK, Control
from .crossing import Crossing
from .problem import Problem, Span, State, Window
from .timeline import margins

# The top coefficient is the error of a polynomial one degree lower than the one that is read.
_TOP_GAIN = 4
# A jump or kink spoils a cell's integral by up to about this share of the defect at its start.
_DEFECT_SHARE = 0.4
# A probe changes the rates by about their own size. A tangent counts as at least this share of
# the value, as one that sets out from zero has no size of its own.
_LEAST_TANGENT = 0.01
_TANGENT_ROUNDING = 100  # in units of eps and of the value
_NEAR = 8  # margins from a stop, within which rates that still rise have a pole
_ROUNDING = 1e3  # in units of eps; where values of both signs cancel, relative accuracy ends here
_RISING = 1.01  # the factor by which a rate grows over a cell next to a pole
_SPENT = 0.3  # jumps in the gap, beyond which a pole has emptied its state before
# Floats are too coarse if their gap exceeds this share of the horizon, and this many times rtol.
_COARSE_SHARE, _COARSE_RTOLS = 1e-3, 10


def cell_error(
    control: Control, forward: bool, starts: list[State], crossings: list[Crossing]
) -> Scalar:
    rtol, eps = control.rtol, jnp.finfo(control.rtol.dtype).eps
    least = jnp.maximum(_LEAST_TANGENT, _TANGENT_ROUNDING * eps / rtol)
    errors, atol = [], control.atol
    for order, (start, crossing) in enumerate(zip(starts, crossings, strict=True)):
        estimates = crossing.estimates
        size = jnp.maximum(jnp.abs(start.values), jnp.abs(crossing.end.values))
        below, above, largest, mass = (
            column[:, None]
            for column in reduce_together(
                maxima=[-start.values, start.values, size], sums=[size], axis=1
            )
        )
        norm = mass if forward else largest
        if order == 0:
            atol += _ROUNDING * eps * jnp.maximum(jnp.minimum(below, above), 0)
            entrywise, overall = atol + rtol * size, atol + rtol * norm
            weight, allowed = jnp.ones_like(norm), entrywise
        else:
            weight = SLACK * jnp.maximum(rtol * norm / overall, least)
            allowed = weight * entrywise + SLACK * rtol * size
        error = jnp.maximum(jnp.abs(estimates.start), jnp.abs(estimates.top) / _TOP_GAIN)
        worst, summed = reduce_together(maxima=[error / allowed], sums=[error], axis=1)
        # On many states, errors within atol would add up to more than atol in a mean.
        errors += [worst, summed / (weight * overall)[:, 0]] if forward else [worst]
        if estimates.integral is not None:
            value, own = (jnp.abs(jnp.asarray(c.end.integral)) for c in (crossings[0], crossing))
            allowed = weight.max() * (control.atol.min() + rtol * value) + bool(order) * rtol * own
            errors.append((_DEFECT_SHARE * jnp.abs(estimates.integral) / allowed).ravel())
    error = jnp.concatenate(errors).max()
    return jnp.where(jnp.isnan(error), jnp.inf, error)


def outruns_the_clock(
    problem: Problem, control: Control, span: Span, crossing: Crossing
) -> Bool[Array, ""]:
    """Whether rates change between neighbouring floats, and that matters."""
    if len(crossing.exits) == 1:
        return jnp.bool(False)
    exits = crossing.exits[0], crossing.exits[-1]
    window, eps = Window(problem, span), jnp.finfo(span.length.dtype).eps
    first, last = window.signed(jnp.arange(2.0))
    gaps = margins(window.ends[0], window.ends[1], 0 * span.length)
    near = last - window.ends[0] < _NEAR * gaps[0], window.ends[1] - first < _NEAR * gaps[1]
    # What a pole hides in the gap is of the order of its rate there times the gap. One that is
    # too strong to integrate has done all it can before.
    hides = jnp.bool(False)
    for is_near, gap, outer, inner in zip(near, gaps, exits, exits[::-1], strict=True):
        jumps = (gap / span.length).astype(outer.dtype) * outer
        hides |= is_near & (outer > _RISING * inner) & (jumps > 2 * control.rtol) & (jumps < _SPENT)
    share = jnp.maximum(_COARSE_SHARE, _COARSE_RTOLS * control.rtol)
    coarse = eps * jnp.abs(first) > share * problem.timeline.span
    return ~everywhere(~(hides | (coarse & (exits[0] != exits[1]))))


def input_status(crossing: Crossing) -> Int[Array, ""]:
    (rates, sources), integral = crossing.inputs, crossing.end.integral
    is_valid = everywhere(reduce(jnp.logical_and, [(row >= 0) & (row < jnp.inf) for row in rates]))
    broken = sources is not None and ~all_finite(sources)
    if integral is not None:
        broken |= all_finite(crossing.path.values) & ~all_finite(integral)
    return first_failure(flag(~is_valid, Status.INVALID_RATES), flag(broken, Status.INVALID_VALUES))
