"""The adaptive sweep joined to its adjoint by a custom derivative rule."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._cell.cell import Vectors
from .._status import enforce
from .._tracing import if_any, refuses_derivatives, while_any
from . import uniformisation
from .adaptive import Stepper
from .adjoint import Adjoint
from .control import Control
from .hamiltonian import Hamiltonian
from .results import Sweep
from .system import System
from .tape import empty_tape, first_checkpoint
from .timeline import Timeline

Problem = tuple[System, Timeline, Vectors]

_SKIP = -1  # any status but success stops a sweep before its first cell


def _sweep(
    problem: Problem, control: Control, status: Int[Array, ""], taped: bool
) -> tuple[Sweep, Any]:
    system, timeline, initial = problem
    stepper = Stepper(system, timeline, control)
    cursor, memory = stepper.begin(initial, status), None
    if taped:
        tape = empty_tape(cursor, control.basis.size)
        # A little below the capacity, as a repeated sweep may round its way to one more cell.
        memory = tape, first_checkpoint(cursor, tape.capacity - 2)

    def advance(carry: tuple) -> tuple:
        before, outputs, memory = carry
        after, step = stepper.advance(before, stepper.finish)
        if memory is not None:
            tape = memory[0].push(before, step)
            memory = tape, memory[1].offer(after, tape.written, step.accepted)
        return after, stepper.record(outputs, before, after, step), memory

    carry = cursor, stepper.empty_outputs(initial), memory
    cursor, outputs, memory = while_any(
        lambda c: stepper.is_running(c[0], stepper.finish), advance, carry
    )
    return stepper.result(cursor, outputs), memory


_first_order_only = refuses_derivatives(
    "Step control gives first derivatives in reverse mode only. For Hessians and forward "
    "mode, pass method=ajcjax.FixedGrid(cells)."
)


def adaptive_sweep(problem: Problem, control: Control, status: Int[Array, ""]) -> Sweep:
    """By uniformisation where that is possible and cheap, and otherwise in cells."""
    if control.solver.choice != "auto" or not problem[0].is_stepwise:
        return _sweep_in_cells(problem, control, status)
    cheap = (status == 0) & uniformisation.is_cheap(*jax.lax.stop_gradient(problem), control)
    shortcut = uniformisation.uniformised_sweep(*problem, control, cheap)
    return if_any(
        ~cheap, lambda: _sweep_in_cells(problem, control, jnp.where(cheap, _SKIP, status)), shortcut
    )


@eqx.filter_custom_vjp
def _sweep_in_cells(problem: Problem, control: Control, status: Int[Array, ""]) -> Sweep:
    return _sweep(problem, control, status, taped=False)[0]


@_sweep_in_cells.def_fwd
def _forward(
    perturbed: Any, problem: Problem, control: Control, status: Array
) -> tuple[Sweep, Any]:
    sweep, memory = _sweep(_first_order_only(problem), control, status, taped=True)
    return sweep, (sweep.values, sweep.status, *memory)


@_sweep_in_cells.def_bwd
def _backward(
    residuals: Any, cotangent: Sweep, perturbed: Any, problem: Problem, control: Control, _: Array
) -> Any:
    (system, timeline, _), (outputs, status, tape, checkpoints) = problem, residuals
    weights = None
    if cotangent.integrals is not None:
        weights = jnp.cumsum(cotangent.integrals[::-1], axis=0)[::-1][1:]
    cotangents = jnp.zeros_like(outputs) if cotangent.values is None else cotangent.values
    cotangents, weights = _first_order_only((cotangents, weights))
    hamiltonian = Hamiltonian(system, eqx.filter(system, perturbed[0]), weights)
    adjoint = Adjoint(
        Stepper(system, timeline, control), hamiltonian, outputs, cotangents, perturbed[1].stops
    )
    # NaN from the caller is passed on as JAX would, and is no failure of the solve.
    poisoned = ~jnp.isfinite(cotangents).all() | (
        weights is not None and ~jnp.isfinite(weights).all()
    )
    by_system, by_stops, by_initial, status = adjoint.run(
        tape, checkpoints, jnp.where(poisoned, _SKIP, status)
    )
    by_timeline = eqx.tree_at(lambda timeline: timeline.stops, timeline, by_stops)
    gradients = eqx.filter((by_timeline, by_initial), perturbed[1:])
    gradients = jax.tree.map(lambda g: jnp.where(poisoned, jnp.nan, g), (by_system, *gradients))
    return enforce(gradients, jnp.where(status == _SKIP, 0, status), control.throw)
