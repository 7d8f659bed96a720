"""What a generator must provide. The solvers read nothing else of it."""

import abc
import math
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._graph import Graph
from .._graph.layout import add_up
from .._support.compiling import Jittable
from .._support.inputs import namespace
from .._support.status import Status, first_failure, flag, raise_if_known
from .._support.tracing import is_traced
from .time_function import TimeFunction, common_dtype, join_breakpoints

Time = Float[ArrayLike, ""]

TIME_ROUNDING = 8  # in units of eps: what a few operations leave in a time


class RateSource(Jittable):
    """The contract between a generator and the rest of the package.

    An underscore here hides a member from users, to whom nothing of this is promised. Any package
    may read it.

    A subclass must give:
        _graph: the edges, which are concrete and never change.
        _functions: every input that may depend on time. Breakpoints, dtype and span follow.
        _edge_rates: a pure JAX function of one time. It checks nothing, but bad input must show as
            a rate that is negative or not finite, or else in `_input_status`.

    It may override, for speed alone:
        _slot_rates: if it can skip the order of the edges.
        _is_stepwise: which allows uniformisation, and one set of rates for a cell.
        _is_reversible, with _log_weights: which allows long first cells.
    """

    if TYPE_CHECKING:  # a field of some subclasses and a property of others

        @property
        def _graph(self) -> Graph: ...

    @property
    def breakpoints(self) -> Float[Array, " breakpoints"]:
        """The times at which the rates may jump or kink, in no particular order."""
        return join_breakpoints(*(function.breakpoints for function in self._functions))

    @property
    @abc.abstractmethod
    def _functions(self) -> tuple[TimeFunction, ...]:
        """The inputs that the rates are made from."""

    @abc.abstractmethod
    def _edge_rates(self, t: Time) -> Float[Array, " edges"]:
        """`rates`, unchecked."""

    def _slot_rates(self, t: Time) -> Float[Array, "rows columns"]:
        """The rates in the graph's layout, unchecked."""
        return pack(self._graph, self._edge_rates(t))

    @property
    def _dtype(self) -> np.dtype | None:
        """The dtype that the inputs ask for, if any."""
        return common_dtype(*(function.dtype for function in self._functions))

    @property
    def _is_constant(self) -> bool:
        return all(function.is_constant for function in self._functions)

    @property
    def _is_stepwise(self) -> bool:
        """Whether the rates are known to be constant between breakpoints."""
        return self._is_constant

    @property
    def _is_reversible(self) -> bool:
        """Whether the rates are known to be in detailed balance at every time."""
        return False

    def _log_weights(self, t: Time) -> Float[Array, " states"]:
        """Of the equilibrium of a reversible generator, up to terms that are constant in time."""
        raise NotImplementedError

    @property
    def _spans(self) -> list[Float[Array, " 2"]]:
        return [function.span for function in self._functions if function.span is not None]

    def _input_status(self) -> Int[Array, ""]:
        """Faults of traced inputs that the rates themselves would not show."""
        return jnp.int32(Status.SUCCESS)

    def _status(self, start: Time, end: Time) -> Int[Array, ""]:
        """Whether the generator is valid and defined on `[start, end]`."""
        return first_failure(
            self._input_status(),
            flag(jnp.isnan(self.breakpoints).any(), Status.INVALID_BREAKPOINTS),
            *(flag(is_outside(span, start, end), Status.OUTSIDE_SCHEDULE) for span in self._spans),
        )

    def _require_defined(self, times: Any) -> None:
        """Raise if concrete times are outside a concrete schedule."""
        for span in self._spans:
            if not is_traced(span, times):
                span, times = np.asarray(span), np.asarray(times)
                start, end = times.min(), times.max()
                if is_outside(span, start, end):
                    detail = f"It covers [{span[0]:g}, {span[1]:g}], not [{start:g}, {end:g}]."
                    raise_if_known(Status.OUTSIDE_SCHEDULE, detail)


def pack(graph: Graph, values: Float[Array, " edges"]) -> Float[Array, "rows columns"]:
    """Move values from edge order to the graph's layout. Repeated edges add."""
    shape, slots = graph.layout.shape, graph.slot_of_edge
    if graph.num_edges == 0 or len(graph.pairs[0]) < graph.num_edges:
        # A negative rate must not hide in a sum with a parallel edge.
        values = jnp.where(values < 0, jnp.nan, values)
        return add_up(values, slots, math.prod(shape)).reshape(shape)
    edge_of_slot = np.full(math.prod(shape), graph.num_edges, np.int32)
    edge_of_slot[slots] = np.arange(graph.num_edges)
    return values.at[edge_of_slot.reshape(shape)].get(mode="fill", fill_value=0)


def is_outside(span: Any, start: Any, end: Any) -> Bool[Array, ""]:
    """Rounding, as in `0.1 * 3` against `0.3`, does not count."""
    xp = namespace(span, start, end)
    slack = TIME_ROUNDING * jnp.finfo(span.dtype).eps * xp.maximum(abs(start), abs(end))
    return (start < span[0] - slack) | (end > span[1] + slack)
