"""One generator for each interval, without copies of what they have in common."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._generators.base import Generator, as_generator
from ..._support.unstable import custom_vmap
from .table import VisitTable, read_covariates


class Family(NamedTuple):
    """Two halves of a generator, each with None for the arrays of the other."""

    shared: Any
    own: Any  # the arrays that depend on covariates, with a leading axis over the members

    @property
    def form(self) -> Generator:
        """Good for the graph, the dtype and the kind of time dependence, but not for rates."""
        return eqx.combine(self.shared, self.own)

    def map(self, function: Callable, *arrays: Any) -> Any:
        """`function(generator, *rows of the arrays)` for each member."""
        return jax.vmap(lambda own, *rows: function(eqx.combine(self.shared, own), *rows))(
            self.own, *arrays
        )


def _depends_on(row: Any, tree: Any) -> Any:
    """Inside a `vmap` over `row`: for each leaf, whether it is mapped too."""
    answers = []

    @custom_vmap
    def ask(row: Any, tree: Any) -> int:
        return 0

    @ask.def_vmap
    def answer(size: int, is_mapped: list, *_: Any) -> tuple[Any, bool]:
        answers.append(is_mapped[1])
        return jnp.zeros((), int), False

    ask(*jax.lax.stop_gradient((row, tree)))
    return answers[0]


class _Row:
    """Stands in for a row of a data frame, and notes which columns are asked for by name."""

    def __init__(self, frame: Any):
        self.frame, self.names = frame, {}

    def __getitem__(self, name: str) -> Any:
        if not isinstance(name, str):
            raise TypeError
        self.names[name] = None
        return jnp.zeros((), int if np.asarray(self.frame[name]).dtype.kind in "iu" else float)


def _named_columns(generator: Callable, covariates: Any) -> dict[str, Any]:
    """Those of a data frame that `generator` reads by name. Without any, its rows are arrays."""
    if not hasattr(covariates, "columns"):
        return {}
    row = _Row(covariates)
    with contextlib.suppress(Exception):  # a real fault comes again, with the real rows
        jax.eval_shape(lambda: generator(row))
    if missing := [name for name in row.names if name not in covariates.columns]:
        raise ValueError(
            f"`covariates` has no column {missing[0]!r}. Use one of {list(covariates.columns)}."
        )
    return {name: covariates[name] for name in row.names}


def as_family(generator: Any, table: VisitTable, covariates: Any) -> Family:
    if covariates is None:
        if callable(generator):
            raise ValueError(
                "`generator` is a function, so pass the `covariates` that it takes. For rates that "
                "depend on time, pass ajcjax.from_rates(sources, targets, function, ...)."
            )
        return Family(*eqx.partition(as_generator(generator), True))
    if not callable(generator):
        raise ValueError(
            "With `covariates`, `generator` must be a function from one row of them to a "
            "generator, such as lambda row: base * jnp.exp(effects @ row)."
        )

    def member(row: Any) -> Family:
        built = as_generator(generator(row))
        own, shared = eqx.partition(built, _depends_on(row, built))
        return Family(shared, own)

    covariates = _named_columns(generator, covariates) or covariates
    try:
        return jax.vmap(member, out_axes=Family(None, 0))(read_covariates(table, covariates))
    except (
        jax.errors.ConcretizationTypeError,
        jax.errors.TracerArrayConversionError,
        jax.errors.TracerIntegerConversionError,
    ) as error:
        raise ValueError(
            "`generator` must be traceable in the covariates. Write it with jax.numpy, and choose "
            "rates with jnp.where or by indexing a JAX array, not with `if`."
        ) from error
