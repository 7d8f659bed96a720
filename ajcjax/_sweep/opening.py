"""Stepping over the fast relaxation at the start, where no output asks for it.

Resolving it takes several cells for each decade of the rates. A reversible chain need not: its
modes decay without oscillating, so a long cell errs only in modes that the next cells of that
length damp, and those cells' estimates show what is left. So the sweep opens with equal cells *on
trust*. The first one that passes vouches for those before. If none does, the sweep starts again
with short cells.

Errors in fast modes leak into slow ones if the chain changes within a cell, so it must change
gently: each rate, and the equilibrium weights, which set the rates over whole barriers.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._cell import mix
from .._cell.cell import Scalar
from .._support.reductions import everywhere, max_norm, reduce_together
from .control import Control
from .crossing import Crossing, read_inputs
from .problem import Index, Problem, Span, Window

TRUSTED_CELLS = 9
_LEAST_JUMPS = 2  # in a trusted cell; with fewer, short cells get there as soon
_LEAST_FLOOR = 1e-4  # of atol / rtol. Tails that are wanted below it come out too fat.
_RATE_DEFECT = 20  # times rtol
_LOOSEST_TILT = 3e-4  # as rtol. What leaks from a trusted cell into a gradient is never estimated.
_TILT_MARGIN = 1.25  # as the later cells may tilt more than the first


def is_possible(problem: Problem) -> bool:
    system = problem.system
    own_graph = system.graph is system.generator._graph
    return own_graph and not system.has_integrals and system.generator._is_reversible


def tilt(problem: Problem, control: Control, span: Span) -> Scalar:
    """How much the log equilibrium weights change against each other, in units of the limit."""
    times, size = Window(problem, span).times(control.basis), control.basis.size
    logs = jax.vmap(problem.system.generator._log_weights)(times)
    change = jnp.nan_to_num(logs[1:] - logs[:1])
    spread = sum(reduce_together(maxima=[change, -change]))
    # An exponential with half this exponent has a last Legendre term of about rtol.
    limit = 2 * (jnp.minimum(control.rtol, _LOOSEST_TILT) * math.perm(2 * size, size)) ** (1 / size)
    return (spread / limit).astype(span.length.dtype)


def first_length(problem: Problem, control: Control) -> tuple[Scalar, Scalar, Index]:
    """Of a cell that resolves the fastest state; of the first cell; and the cells on trust."""
    place, horizon = problem.first_place(), problem.timeline.span
    span = Span(place, horizon, jnp.bool(False))
    rates = read_inputs(problem, span, Window(problem, span).real(place.clock.high[None])).rates
    fastest = max_norm(problem.system.graph.layout.exit_rates(rates)).astype(horizon.dtype)
    jumps = horizon * jnp.nan_to_num(fastest, nan=0, posinf=0)
    # About as many jumps as a cell resolves when all mass sets out from one state.
    resolved = (control.rtol ** (1 / (control.basis.size + 2))).astype(horizon.dtype)
    short = horizon / (1 + jumps / resolved)
    if not is_possible(problem):
        return short, short, jnp.int32(0)
    room = jnp.minimum(problem.remaining(place), problem.times[1] - problem.times[0])
    longest = control.longest_cell(horizon, problem.system.is_stepwise)
    length = jnp.minimum(room / (TRUSTED_CELLS + 2), longest)
    length /= jnp.maximum(_TILT_MARGIN * tilt(problem, control, span._replace(length=length)), 1)
    wanted = (length * (1 + jumps) > _LEAST_JUMPS * horizon) & (
        control.accuracy(place.row).floor.min() > _LEAST_FLOOR
    )
    return short, jnp.where(wanted, length, short), jnp.where(wanted, jnp.int32(TRUSTED_CELLS), 0)


def is_smooth(control: Control, crossings: list[Crossing]) -> Bool[Array, ""]:
    smooth, size = True, crossings[0].inputs.rates[0]
    for rates in (crossing.inputs.rates for crossing in crossings):
        if len(rates) > 1:
            allowed = _RATE_DEFECT * control.rtol * (size + jnp.abs(rates[-1]))
            smooth &= jnp.abs(mix(control.basis.defect, rates)) <= allowed
    return everywhere(jnp.asarray(smooth))
