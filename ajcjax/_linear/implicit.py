"""The derivative rule of every linear solve. It never differentiates an iteration.

An equation reads `D (U - start) - L U = source`, where `L` is `Q` for a function of the state and
its transpose for a mass. The tangent solves the same equation with `dL U` added to the source. On a
stiff chain that term is a sum of huge parts that cancel, so it is never formed from `U`:

    function:  (dL U)_i = sum_j dR_ij (U_j - U_i),  with the differences from the solver itself;
    mass:      dL U is the net inflow of the flows U_i dR_ij, which the solver takes edge by edge.

So a function's solve also returns differences, and a mass's solve also takes flows. Each is the
transpose of the other, and the tangent of either is a solve of its own kind.
"""

import abc
import dataclasses
from functools import reduce
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._graph import Graph
from .._support.operation import Operation, Target, add_tangents
from .._support.reductions import all_finite
from .._support.status import Status, enforce, first_failure, flag
from .._support.tracing import if_any

Values = Float[Array, "*batch states"]
Edges = Float[Array, "*batch rows columns"]

_RECOVERY = 1.2


class Effort(NamedTuple):
    """The counts of `Stats`."""

    iterations: Int[Array, ""]
    factorisations: Int[Array, ""]
    multilevel_solves: Int[Array, ""]
    compiled_solves: Int[Array, ""]

    @staticmethod
    def of(**counts: ArrayLike) -> "Effort":
        return Effort(*(jnp.asarray(counts.get(name, 0), jnp.int32) for name in Effort._fields))

    def plus(self, other: "Effort") -> "Effort":
        return jax.tree.map(jnp.add, self, other)


class Outcome(NamedTuple):
    values: Values
    status: Int[Array, ""]
    effort: Effort
    # Whether rounding would exceed the tolerance in a derivative of this solution.
    drowns_derivatives: Bool[Array, ""]
    # For each of the two iterations, a stiffness beyond which it has proved not to pay.
    reach: Float[Array, " 2"]

    @staticmethod
    def of(
        values: Values, status: ArrayLike = 0, drowns_derivatives: ArrayLike = False, **counts: Any
    ) -> "Outcome":
        flags = jnp.asarray(status, jnp.int32), Effort.of(**counts), jnp.asarray(drowns_derivatives)
        return Outcome(values, *flags, unlimited_reach(values.dtype))

    def next_reach(self, reach: Float[Array, " 2"]) -> Float[Array, " 2"]:
        """It recovers from cell to cell, so that one bad cell does not decide for all."""
        return jnp.minimum(_RECOVERY * reach, self.reach)


def unlimited_reach(dtype: Any) -> Float[Array, " 2"]:
    return jnp.full(2, jnp.inf, dtype)


class RightSide(NamedTuple):
    """All that a solution is linear in. None is zero."""

    start: Values | None = None  # without the solution's first axis
    source: Values | None = None
    flows: Edges | None = None


class Equation(eqx.Module):
    """Only `rates` and `holding`, on which `D` depends, have derivatives."""

    rates: Edges
    holding: Array | None
    graph: Graph = eqx.field(static=True)
    forward: bool = eqx.field(static=True)

    @property
    def raises(self) -> bool:
        """When the solve of a derivative fails. Otherwise that is left to the caller."""
        return False

    @abc.abstractmethod
    def slope(self, change: Values) -> Values:
        """`D change`."""

    @abc.abstractmethod
    def transposed(self) -> Self: ...

    @abc.abstractmethod
    def prepared(self, target: Target) -> Self:
        """With its solver for this target and what all solves can share, such as factors.

        The next two methods need it. `solve` prepares an equation that is not prepared yet.
        """

    @abc.abstractmethod
    def invert(self, right: RightSide, guess: Values) -> Outcome: ...

    @abc.abstractmethod
    def differences(self, right: RightSide, values: Values) -> Edges:
        """`values[j] - values[i]` on each edge, for the `values` that solve `right`."""

    def invert_with_differences(self, right: RightSide, guess: Values) -> tuple[Outcome, Edges]:
        outcome = self.invert(right, guess)
        return outcome, self.differences(right, outcome.values)

    def without_jumps(self, source: Values) -> Values:
        """A guess for an adjoint, which is made of slow modes."""
        return jnp.zeros_like(source)

    def for_derivative(self) -> Self:
        """The same equation, to the accuracy that a derivative needs."""
        return self

    def solve(
        self, right: RightSide, guess: Values, known: Bool[Array, ""] | bool = False
    ) -> Outcome:
        """The differentiable solution. Where `known`, the `guess` is taken for it."""
        if isinstance(known, bool):
            return _Solve(is_solved=known)(self, right, guess)[0]
        return _Solve()(self, right, guess, known)[0]


@dataclasses.dataclass(frozen=True)
class _Solve(Operation):
    is_solved: bool = False  # by the guess
    with_differences: bool = False
    is_derivative: bool = False  # has no status to report through, so failure gives NaN
    is_adjoint: bool = False

    def result_like(
        self, equation: Equation, right: RightSide, guess: Values, known: Any = None
    ) -> tuple:
        shape = (*guess.shape[:-1], *equation.graph.layout.shape)
        differences = jnp.zeros(shape, guess.dtype) if self.with_differences else None
        return Outcome.of(guess), differences

    def compute(
        self, target: Target, equation: Equation, right: RightSide, guess: Values, known: Any = None
    ) -> tuple:
        outcome, equation = Outcome.of(guess), equation.prepared(target)
        equation = equation.for_derivative() if self.is_derivative else equation
        if self.is_derivative and right.start is not None:  # a tangent changes little in a cell
            guess = jnp.broadcast_to(right.start, guess.shape)
        if self.is_adjoint and right.source is not None:
            guess = equation.without_jumps(right.source)
        differences = None
        if known is not None:
            outcome = if_any(~known, lambda: equation.invert(right, guess), outcome)
        elif self.with_differences and self.is_solved:
            differences = equation.differences(right, guess)
        elif self.with_differences:
            outcome, differences = equation.invert_with_differences(right, guess)
        elif not self.is_solved:
            outcome = equation.invert(right, guess)
        results = outcome.values, differences
        if self.is_derivative and equation.raises:
            # NaN from the caller is passed on as JAX would, and is no failure of the solve.
            sound = all_finite(right)
            results = enforce(results, jnp.where(sound, outcome.status, 0), throw=True)
        if self.is_derivative:
            results = jax.tree.map(lambda x: jnp.where(outcome.status == 0, x, jnp.nan), results)
        return outcome._replace(values=results[0]), results[1]

    def jvp(self, arguments: tuple, tangents: tuple) -> tuple[Any, Any]:
        (equation, right), (by_equation, by_right) = arguments[:2], tangents[:2]
        outcome, differences = self(*arguments)
        values, layout, parts = outcome.values, equation.graph.layout, [by_right]
        if by_equation.holding is not None:
            change = values if right.start is None else values - right.start[None]
            _, slope = jax.jvp(
                lambda holding: dataclasses.replace(equation, holding=holding).slope(change),
                (equation.holding,),
                (by_equation.holding,),
            )
            parts.append(RightSide(source=-slope))
        if by_equation.rates is not None:
            if equation.forward:
                parts.append(RightSide(flows=by_equation.rates * layout.at_sources(values)))
            else:
                across = differences
                if across is None:
                    differentiate = _Solve(is_solved=True, with_differences=True)
                    across = differentiate(equation, right, values)[1]
                parts.append(RightSide(source=layout.exit_rates(by_equation.rates * across)))
            lost = flag(outcome.drowns_derivatives, Status.DERIVATIVE_LOST)
            outcome = outcome._replace(status=first_failure(outcome.status, lost))
        total = add_tangents(*parts)
        if not jax.tree.leaves(total):
            return (outcome, differences), None
        solve = _Solve(with_differences=self.with_differences, is_derivative=True)
        tangent, across = solve(equation, total, jnp.zeros_like(values))
        tangent = Outcome(tangent.values, None, None, None, None)  # type: ignore
        return (outcome, differences), (tangent, across)

    def transpose(self, arguments: tuple, wanted: tuple, cotangent: Any) -> tuple:
        equation, guess = arguments[0].transposed(), arguments[2]
        solve = _Solve(with_differences=bool(wanted[1].flows), is_derivative=True, is_adjoint=True)
        right = RightSide(source=cotangent[0].values, flows=cotangent[1])
        adjoint, differences = solve(equation, right, jnp.zeros_like(guess))
        by_start = reduce(jnp.add, equation.slope(adjoint.values)) if wanted[1].start else None
        return (
            None,
            RightSide(by_start, adjoint.values, differences),
            *[None] * (len(arguments) - 2),
        )
