"""What every generator offers, and sums and multiples of generators."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._graph import Graph
from .._support.inputs import default_float, float_dtype, to_device
from .._support.meshes import concatenate
from .._support.status import Status, enforce, first_failure, flag, raise_if_known
from .._support.tracing import is_traced
from .._support.unstable import BCOO
from .contract import RateSource, Time
from .time_function import TimeFunction, join_breakpoints


class Generator(RateSource):
    """The rates `Q(t)` of a jump process on a fixed graph. Rows are sources.

    Build one with `constant`, `piecewise`, `from_rates`, `sqra` or `sqra_graph`. Generators on
    the same states add (`a + b`) and scale by a number or a function of time (`a * f`).
    """

    # Makes `numpy_scalar * generator` call __rmul__.
    __array_ufunc__ = None

    @property
    def num_states(self) -> int:
        return self._graph.num_states

    @property
    def sources(self) -> Int[np.ndarray, " edges"]:
        """The state that each edge leaves."""
        return self._graph.sources

    @property
    def targets(self) -> Int[np.ndarray, " edges"]:
        """The state that each edge enters."""
        return self._graph.targets

    def rates(self, t: Time = 0.0) -> Float[Array, " edges"]:
        """The rate of each edge at time `t`, in the order of `sources` and `targets`."""
        return self._checked(t, self._edge_rates(t))

    def exit_rates(self, t: Time = 0.0) -> Float[Array, " states"]:
        """The total rate `q_i(t)` out of each state."""
        return self._graph.layout.exit_rates(self._checked(t, self._slot_rates(t)))

    def matrix(self, t: Time = 0.0) -> BCOO:
        """`Q(t)` as a sparse (N, N) matrix whose rows sum to zero."""
        rates, exit_rates = self._pair_rates(t)
        return self._to_bcoo(rates, -exit_rates)

    def jump_chain(self, t: Time = 0.0) -> BCOO:
        """The embedded chain `Q_ij(t) / q_i(t)`, (N, N). An absorbing state jumps to itself."""
        rates, exit_rates = self._pair_rates(t)
        absorbing = exit_rates == 0
        totals = jnp.where(absorbing, 1, exit_rates)[self._graph.pairs[0]]
        return self._to_bcoo(rates / totals, absorbing.astype(rates.dtype))

    def scale(self, factor: Callable | ArrayLike, *, breakpoints: Any = None) -> "Generator":
        """Every rate times a number or `factor(t)`. `breakpoints` are its jumps and kinks."""
        function = TimeFunction(factor, "factor", breakpoints)
        if function.shape != ():
            raise ValueError(
                f"A generator scales by a scalar, not by shape {function.shape}. To scale edges "
                "one by one, use from_rates with generator.sources, .targets and .rates(t)."
            )
        require_valid_rates(function)
        return Scaled(self, function)

    def __mul__(self, factor: Callable | ArrayLike) -> "Generator":
        return self.scale(factor)

    __rmul__ = __mul__

    def __add__(self, other: "Generator") -> "Generator":
        return Sum(self, other) if isinstance(other, Generator) else NotImplemented

    def __radd__(self, other: int) -> "Generator":
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for sum()

    def __repr__(self) -> str:
        kind = "piecewise constant" if self._is_stepwise else "time-dependent"
        kind = "constant" if self._is_constant else kind
        return f"Generator({self.num_states} states, {self._graph.num_edges} edges, {kind})"

    def _checked(self, t: Time, rates: Float[Array, "..."]) -> Float[Array, "..."]:
        if jnp.ndim(t) != 0:
            raise ValueError("`t` must be a single time. Use jax.vmap for several.")
        self._require_defined(t)
        status = first_failure(self._status(t, t), flag(invalid(rates), Status.INVALID_RATES))
        return enforce(rates, status, throw=not is_traced(status))

    def _pair_rates(self, t: Time) -> tuple[Float[Array, " pairs"], Float[Array, " states"]]:
        layout, slots = self._graph.layout, self._checked(t, self._slot_rates(t))
        return slots.ravel()[layout.slots(*self._graph.pairs[:2])], layout.exit_rates(slots)

    def _to_bcoo(self, off_diagonal: Array, diagonal: Array) -> BCOO:
        states = np.arange(self.num_states, dtype=np.int32)
        rows, columns = (np.concatenate([ends, states]) for ends in self._graph.pairs[:2])
        order = np.lexsort((columns, rows))
        data = concatenate([off_diagonal, diagonal])[order]
        return sorted_bcoo(data, rows[order], columns[order], self.num_states)


def sorted_bcoo(data: Array, rows: np.ndarray, columns: np.ndarray, size: int) -> BCOO:
    indices = to_device(np.stack([rows, columns], axis=1), np.dtype(np.int32))
    return BCOO((data, indices), shape=(size, size), indices_sorted=True, unique_indices=True)


def invalid(rates: Any) -> Bool[Array, ""]:
    return ~((rates >= 0) & (rates < np.inf)).all()


def require_valid_rates(rates: TimeFunction) -> None:
    if rates.is_constant and not is_traced(rates.constants):
        values = np.asarray(rates.constants[0]).ravel()
        if invalid(values):
            index = np.argmin((values >= 0) & (values < np.inf))
            raise_if_known(Status.INVALID_RATES, f"Entry {index} is {values[index]:g}.")


def as_generator(generator: Any) -> Generator:
    if not isinstance(generator, Generator):
        raise ValueError(
            f"Expected a generator, not {type(generator).__name__}. Wrap a matrix in "
            "ajcjax.constant(matrix); for a model read from a file, pass model.generator."
        )
    return generator


def working_dtype(generator: Generator, *values: Any) -> np.dtype:
    """The dtype of a solve: the widest that the generator and these arrays ask for."""
    dtype = generator._dtype
    return float_dtype(*values, *([] if dtype is None else [np.zeros((), dtype)]))


class Scaled(Generator):
    inner: Generator
    factor: TimeFunction

    @property
    def _graph(self) -> Graph:
        return self.inner._graph

    @property
    def breakpoints(self) -> Float[Array, " breakpoints"]:
        return join_breakpoints(self.inner.breakpoints, self.factor.breakpoints)

    @property
    def _functions(self) -> tuple[TimeFunction, ...]:
        return (*self.inner._functions, self.factor)

    @property
    def _is_constant(self) -> bool:
        return self.inner._is_constant and self.factor.is_constant

    @property
    def _is_stepwise(self) -> bool:
        return self.inner._is_stepwise and self.factor.is_constant

    def _input_status(self) -> Int[Array, ""]:
        return self.inner._input_status()

    def _times_factor(self, t: Time, rates: Array) -> Array:
        dtype, factor = self._dtype or default_float(), self.factor(t)
        return jnp.where(factor < 0, jnp.nan, factor).astype(dtype) * rates.astype(dtype)

    def _edge_rates(self, t: Time) -> Float[Array, " edges"]:
        return self._times_factor(t, self.inner._edge_rates(t))

    def _slot_rates(self, t: Time) -> Float[Array, "rows columns"]:
        return self._times_factor(t, self.inner._slot_rates(t))


class Sum(Generator):
    """Terms on the same graph share its edges; otherwise the edge lists are joined."""

    terms: tuple[Generator, Generator]
    _graph: Graph = eqx.field(static=True)

    def __init__(self, first: Generator, second: Generator):
        if first.num_states != second.num_states:
            raise ValueError(
                f"Generators with {first.num_states} and {second.num_states} states cannot be "
                "added. Build both on the same states."
            )
        self.terms = (first, second)
        if first._graph == second._graph:
            self._graph = first._graph
        else:
            sources = np.concatenate([first.sources, second.sources])
            targets = np.concatenate([first.targets, second.targets])
            self._graph = Graph(sources, targets, first.num_states)

    @property
    def breakpoints(self) -> Float[Array, " breakpoints"]:
        return join_breakpoints(*(term.breakpoints for term in self.terms))

    @property
    def _functions(self) -> tuple[TimeFunction, ...]:
        return self.terms[0]._functions + self.terms[1]._functions

    @property
    def _is_constant(self) -> bool:
        return all(term._is_constant for term in self.terms)

    @property
    def _is_stepwise(self) -> bool:
        return all(term._is_stepwise for term in self.terms)

    def _input_status(self) -> Int[Array, ""]:
        return first_failure(*(term._input_status() for term in self.terms))

    def _edge_rates(self, t: Time) -> Float[Array, " edges"]:
        rates = [term._edge_rates(t).astype(self._dtype or default_float()) for term in self.terms]
        if self.terms[0]._graph == self.terms[1]._graph:
            return jnp.where(jnp.minimum(*rates) < 0, jnp.nan, rates[0] + rates[1])
        return jnp.concatenate(rates)
