"""The terms of a quadratic energy, as dimod and the files list them, and their form for spins."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._support.inputs import float_dtype, namespace
from .._support.tracing import is_traced
from .couplings import Matrix, SparseCouplings, sums_by_spin

VARTYPES = ("SPIN", "BINARY")
# The rates at one time then take 0.7 GiB in float64, and a solve holds several such arrays.
MAX_EXACT_SPINS = 22
MAX_SPINS = 1_000_000  # a thousand sampled paths then take 4 GB in float32

Term = tuple[Hashable, Hashable, float]  # the same variable twice for a field


class Biases(NamedTuple):
    fields: Float[np.ndarray, " spins"]
    couplings: Matrix
    offset: Any
    variables: tuple[Hashable, ...]


def require_few_spins(count: int) -> None:
    if count > MAX_SPINS:
        raise ValueError(
            f"{count:,} spins are above the limit of {MAX_SPINS:,}. Tune on a smaller instance of "
            "the same kind."
        )


def collect(
    variables: Sequence[Hashable], terms: Sequence[Term], vartype: str, offset: float = 0.0
) -> Biases:
    require_few_spins(count := len(variables))
    index = {variable: k for k, variable in enumerate(variables)}
    rows, columns = (np.array([index[term[end]] for term in terms], int) for end in range(2))
    values = np.array([term[2] for term in terms], float)
    matrix = SparseCouplings(rows, columns, values, (count, count))
    return from_entries(matrix, vartype, offset)._replace(variables=tuple(variables))


def from_entries(matrix: SparseCouplings, vartype: str, offset: float = 0.0) -> Biases:
    """The diagonal holds the fields, and both triangles count. A BINARY variable `x` becomes the
    spin `2 x - 1`, at the same energy."""
    xp, count = namespace(matrix.rows, matrix.columns), matrix.shape[0]
    rows, columns = xp.minimum(matrix.rows, matrix.columns), xp.maximum(matrix.rows, matrix.columns)
    values = matrix.values.astype(float_dtype(matrix.values) if is_traced(matrix) else np.float64)
    if vartype == "BINARY":  # x y = (1 + s + t + s t) / 4, where s t is 1 on the diagonal
        values = values / 4
        fields = sums_by_spin(rows, values, count) + sums_by_spin(columns, values, count)
        offset += (values * (1 + (rows == columns).astype(values.dtype))).sum()
    else:
        fields = sums_by_spin(rows, namespace(values).where(rows == columns, values, 0), count)
    couplings = SparseCouplings(rows, columns, values, matrix.shape)._where(rows < columns)
    if not is_traced(couplings):
        summed = couplings.to_scipy().tocsr().tocoo()
        couplings = SparseCouplings(summed.row, summed.col, summed.data, matrix.shape)
    return Biases(fields, couplings, offset, tuple(range(count)))


def is_dimod_model(value: Any) -> bool:
    return all(hasattr(value, name) for name in ("linear", "quadratic", "offset", "vartype"))


def from_dimod_model(model: Any) -> Biases:
    vartype = getattr(model.vartype, "name", None)
    if vartype not in VARTYPES:
        raise ValueError(
            f"A {type(model).__name__} may hold other variables than spins or bits. Pass a "
            "dimod.BinaryQuadraticModel."
        )
    return from_mappings(model.linear, model.quadratic, vartype, float(model.offset))


def from_mappings(
    fields: Any, couplings: Mapping, vartype: str = "SPIN", offset: float = 0.0
) -> Biases:
    """dimod's `h` and `J`. As there, variables are sorted if they can be compared."""
    for pair in couplings:
        if not isinstance(pair, tuple) or len(pair) != 2 or pair[0] == pair[1]:
            raise ValueError(
                f"The keys of `couplings` must be pairs of different variables, not {pair!r}."
            )
    linear = fields.items() if isinstance(fields, Mapping) else enumerate(fields)
    terms = [(variable, variable, bias) for variable, bias in linear]
    terms += [(*pair, bias) for pair, bias in couplings.items()]
    variables: list[Any] = list(dict.fromkeys(name for term in terms for name in term[:2]))
    try:
        ordered = sorted(variables)
    except TypeError:
        ordered = variables
    return collect(ordered, terms, vartype, offset)
