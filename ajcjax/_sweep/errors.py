"""Judging a cell: its error in units of the tolerance, and faults that no shorter cell mends.

Each list holds the value and then its tangents, as `jet` returns them.
"""

from functools import reduce

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._cell import mix
from .._cell.cell import Scalar
from .._support.reductions import all_finite, everywhere, reduce_together
from .._support.status import Status, first_failure, flag
from .control import SLACK, SLOPE_SLACK, Control
from .problem import MovingCell, Problem, Span, State
from .step import Step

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
    control: Control, problem: Problem, span: Span, starts: list[State], steps: list[Step]
) -> Scalar:
    """The estimates are linear in a step, so those of its tangents judge the tangents."""
    rtol, eps = control.rtol, jnp.finfo(control.rtol.dtype).eps
    basis, system, forward = control.basis, problem.system, problem.system.forward
    least = jnp.maximum(_LEAST_TANGENT, _TANGENT_ROUNDING * eps / rtol)
    errors, atol = [], control.atol
    for order, (start, step) in enumerate(zip(starts, steps, strict=True)):
        size = jnp.maximum(jnp.abs(start.values), jnp.abs(step.end.values))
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
        top = mix(basis.top_coefficient, step.change[1:])
        error = jnp.maximum(jnp.abs(step.change[0]), jnp.abs(top) / _TOP_GAIN)
        if order == 0 and control.resolves_slopes:
            changed = jnp.abs(step.change[-1]).max(axis=1, keepdims=True)
            changed /= jnp.where(largest > 0, largest, 1)
            error /= jnp.clip(SLOPE_SLACK * changed, control.slope_share(problem, span), 1)
        worst, summed = reduce_together(maxima=[error / allowed], sums=[error], axis=1)
        # On many states, errors within atol would add up to more than atol in a mean.
        errors += [worst, summed / (weight * overall)[:, 0]] if forward else [worst]
        if step.integrands is not None:
            defect = system.controlled(mix(basis.defect, step.integrands))
            value, own = (jnp.abs(jnp.asarray(c.end.integral)) for c in (steps[0], step))
            allowed = weight.max() * (control.atol.min() + rtol * value) + bool(order) * rtol * own
            errors.append((_DEFECT_SHARE * jnp.abs(defect) / allowed).ravel())
    error = jnp.concatenate(errors).max()
    return jnp.where(jnp.isnan(error), jnp.inf, error)


def outruns_the_clock(
    problem: Problem, control: Control, cell: MovingCell, step: Step
) -> Bool[Array, ""]:
    """Whether rates change between neighbouring floats, and that matters."""
    if len(step.exits) == 1:
        return jnp.bool(False)
    exits, span = (step.exits[0], step.exits[-1]), cell.span
    eps = jnp.finfo(span.length.dtype).eps
    first, last = cell.signed(jnp.arange(2.0))
    gaps = cell.margins(0 * span.length)
    near = last - cell.ends[0] < _NEAR * gaps[0], cell.ends[1] - first < _NEAR * gaps[1]
    # What a pole hides in the gap is of the order of its rate there times the gap. One that is
    # too strong to integrate has done all it can before.
    hides = jnp.bool(False)
    for is_near, gap, outer, inner in zip(near, gaps, exits, exits[::-1], strict=True):
        jumps = (gap / span.length).astype(outer.dtype) * outer
        hides |= is_near & (outer > _RISING * inner) & (jumps > 2 * control.rtol) & (jumps < _SPENT)
    share = jnp.maximum(_COARSE_SHARE, _COARSE_RTOLS * control.rtol)
    coarse = eps * jnp.abs(first) > share * problem.timeline.span
    return ~everywhere(~(hides | (coarse & (exits[0] != exits[1]))))


def input_status(step: Step) -> Int[Array, ""]:
    (rates, sources), integral = step.inputs, step.end.integral
    is_valid = everywhere(reduce(jnp.logical_and, [(row >= 0) & (row < jnp.inf) for row in rates]))
    broken = sources is not None and ~all_finite(sources)
    if integral is not None:
        broken |= all_finite(step.path.values) & ~all_finite(integral)
    return first_failure(flag(~is_valid, Status.INVALID_RATES), flag(broken, Status.INVALID_VALUES))
