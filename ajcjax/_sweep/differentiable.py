"""A sweep and all its derivatives, for any scheme.

The derivative of order `n` is linear in `n` directions and in a cotangent of the result. Any one
of these can be left open: the cotangent, for a tangent, or a direction, for a gradient. So a
further derivative adds a direction, and transposing changes which one is open.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._kernels import interruptible
from .._support.operation import Operation, Target, add_tangents
from .._support.reductions import all_finite
from .._support.status import Status, enforce, first_failure, flag
from .probes import Direction, Mask, chosen, jet_of, mask_of
from .problem import Problem, State
from .results import Sweep
from .rows import empty_rows, empty_sweep
from .scheme import Record, Request, Scheme


class _Residuals(NamedTuple):
    record: Record
    status: Int[Array, ""]


@dataclasses.dataclass(frozen=True)
class _Value(Operation):
    """Of `(problem, scheme, status)`."""

    throw: bool
    mask: Mask | None = None  # what will be differentiated; then there are residuals

    def result_like(self, problem: Problem, scheme: Scheme, status: Array) -> tuple:
        residuals = None if self.mask is None else _Residuals(scheme.empty_record(problem), status)
        return empty_sweep(problem, scheme.linear_solver, status), residuals

    def compute(self, target: Target, problem: Problem, scheme: Scheme, status: Array) -> tuple:
        sweep, record = scheme.value(target, problem, interruptible(status), self.mask)
        return sweep, None if self.mask is None else _Residuals(record, sweep.status)

    def jvp(self, arguments: tuple, tangents: tuple) -> tuple[Any, Any]:
        (problem, scheme, _), direction = arguments, tangents[0]
        if not jax.tree.leaves(direction):
            return self(*arguments), None
        mask = mask_of(direction, problem)
        sweep, residuals = _Value(self.throw, tuple(map(max, mask, self.mask or mask)))(*arguments)
        rows = _Derivative(self.throw)(problem, scheme, residuals, (direction,), None)
        tangent = Sweep(rows.values, rows.integral, None, None)  # type: ignore
        return (sweep, None if self.mask is None else residuals), (tangent, None)


@dataclasses.dataclass(frozen=True)
class _Derivative(Operation):
    """Of `(problem, scheme, residuals, directions, cotangent)`."""

    throw: bool
    open: Mask | None = None  # the leaves of the open direction; None if the cotangent is open

    def result_like(self, problem: Problem, *_: Any) -> State | Direction:
        return empty_rows(problem) if self.open is None else chosen(problem, self.open)

    def compute(
        self,
        target: Target,
        problem: Problem,
        scheme: Scheme,
        residuals: _Residuals,
        directions: tuple[Direction, ...],
        cotangent: State | None,
    ) -> tuple[Any, Int[Array, ""]]:
        masks = [mask_of(direction, problem) for direction in directions]
        masks += [] if self.open is None else [self.open]
        record, status = residuals
        if len(masks) > 1:
            failure, record = scheme.refined(problem, Request(target, status == 0, record, masks))
            status = first_failure(status, failure)
        # NaN from the caller is passed on as JAX would, and is no failure of the solve.
        sound = (status == 0) & all_finite((directions, cotangent))
        request = Request(target, sound, record, masks)

        def lowest_order(problem: Problem) -> tuple[Any, Array]:
            if cotangent is None:
                return scheme.rows(problem, request)
            return scheme.adjoint(problem, request, cotangent)

        result, witness = jet_of(lowest_order, directions, problem)[-1]
        result = jax.tree.map(lambda x: jnp.where(sound, x, jnp.nan), result)
        broken = flag(sound & ~all_finite(witness), Status.DERIVATIVE_FAILED)
        # A failure of the value has been reported with the value.
        return result, jnp.where(residuals.status == 0, first_failure(status, broken), 0)

    def report(self, computed: Any) -> Any:
        result, status = computed
        return enforce(result, status, self.throw)

    def jvp(self, arguments: tuple, tangents: tuple) -> tuple[Any, Any]:
        *fixed, directions, cotangent = arguments
        by_problem, _, _, by_directions, by_cotangent = tangents
        terms = []
        if jax.tree.leaves(by_problem):
            terms.append(self(*fixed, (*directions, by_problem), cotangent))
        for index, tangent in enumerate(by_directions):
            if jax.tree.leaves(tangent):
                terms.append(self(*fixed, _replaced(directions, index, tangent), cotangent))
        if jax.tree.leaves(by_cotangent):
            terms.append(self(*fixed, directions, _filled(by_cotangent, cotangent)))
        return self(*arguments), add_tangents(*terms) if terms else None

    def transpose(self, arguments: tuple, wanted: tuple, by_result: Any) -> tuple:
        *fixed, directions, cotangent = arguments
        if self.open is None:
            cotangent = _filled(by_result, empty_rows(fixed[0]))
        else:
            directions = (*directions, by_result)
        if any(jax.tree.leaves(wanted[4])):
            return None, None, None, None, _Derivative(self.throw)(*fixed, directions, None)
        index = next(i for i, tree in enumerate(wanted[3]) if any(jax.tree.leaves(tree)))
        mask = tuple(map(bool, jax.tree.structure(fixed[0]).flatten_up_to(wanted[3][index])))
        gradient = _Derivative(self.throw, mask)(*fixed, _replaced(directions, index), cotangent)
        return None, None, None, _replaced((None,) * len(wanted[3]), index, gradient), None


def _replaced(items: tuple, index: int, *new: Any) -> tuple:
    return (*items[:index], *new, *items[index + 1 :])


def _filled(rows: State, like: State) -> State:
    def filled(part: Any, like: Any) -> Any:
        return jax.tree.map(jnp.zeros_like, like) if part is None else part

    return State._make(map(filled, rows, like))


def differentiable_sweep(
    problem: Problem, scheme: Scheme, status: Int[Array, ""], throw: bool
) -> Sweep:
    """The rows are in the order of the sweep. `throw` applies to a derivative that fails alone."""
    return _Value(throw)(problem, scheme, status)[0]
