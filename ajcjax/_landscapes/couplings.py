"""The couplings of an Ising model as a list, which a large sparse one needs."""

import warnings
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, Int

from .._support.inputs import as_real, namespace
from .._support.tracing import is_traced
from .._support.unstable import BCOO, BCSR


class SparseCouplings(eqx.Module):
    """The entries of an (n, n) matrix, which add where they repeat. `np.asarray` makes it dense."""

    rows: Int[np.ndarray | Array, " entries"]
    columns: Int[np.ndarray | Array, " entries"]
    values: Float[np.ndarray | Array, " entries"]
    shape: tuple[int, int] = eqx.field(static=True)

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def toarray(self) -> Float[np.ndarray | Array, "spins spins"]:
        if is_traced(self):
            return jnp.zeros(self.shape, self.dtype).at[self.rows, self.columns].add(self.values)
        return self.to_scipy().toarray()

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.toarray(), dtype)

    def to_scipy(self) -> Any:
        return scipy.sparse.coo_array((self.values, (self.rows, self.columns)), self.shape)

    def _where(self, is_kept: Any) -> "SparseCouplings":
        """A traced pattern cannot shrink, so there the other entries become zeros."""
        arrays = self.rows, self.columns, self.values
        rows, columns, values = (
            jnp.where(is_kept, array, 0) if is_traced(is_kept) else array[is_kept]
            for array in arrays
        )
        return SparseCouplings(rows, columns, values, self.shape)


Matrix = Float[np.ndarray | Array, "spins spins"] | SparseCouplings


def as_matrix(matrix: Any, name: str) -> Matrix:
    """From a dense array, or a sparse one of SciPy or JAX."""
    if isinstance(matrix, BCSR):
        matrix = matrix.to_bcoo()
    if isinstance(matrix, BCOO) and matrix.n_sparse == matrix.ndim == 2:
        rows, columns = as_real(matrix.indices, name).T
        shape: Any = matrix.shape
        padded = SparseCouplings(rows, columns, as_real(matrix.data, name), shape)
        return padded._where((rows < shape[0]) & (columns < shape[1]))
    if scipy.sparse.issparse(matrix):
        listed: Any = scipy.sparse.coo_array(matrix)
        return SparseCouplings(listed.row, listed.col, as_real(listed.data, name), listed.shape)
    return matrix if isinstance(matrix, SparseCouplings) else as_real(matrix, name)


def entries(matrix: Matrix) -> SparseCouplings:
    """All of a traced dense matrix, and those of a concrete one that are not zero."""
    if isinstance(matrix, SparseCouplings):
        return matrix
    dense = as_real(matrix, "couplings")
    rows, columns = np.nonzero(np.ones(dense.shape, bool) if is_traced(dense) else dense)
    return SparseCouplings(rows, columns, dense[rows, columns], dense.shape)


def above_diagonal(matrix: Matrix) -> SparseCouplings:
    """The entries that count."""
    listed = entries(matrix)
    return listed._where(listed.rows < listed.columns)


def sums_by_spin(spins: Any, values: Any, count: int) -> Any:
    if namespace(spins, values) is np:
        return np.bincount(spins, values, count).astype(values.dtype)
    return jnp.zeros(count, values.dtype).at[spins].add(values)


def warn_if_entries_are_ignored(matrix: Matrix) -> None:
    if is_traced(matrix):
        return
    listed = entries(matrix).to_scipy().astype(float)
    below, mirrored = scipy.sparse.tril(listed), scipy.sparse.triu(listed, 1).T
    if below.count_nonzero() and (abs(below - mirrored) - 1e-5 * abs(mirrored)).max() > 0:
        warnings.warn(
            "Only the couplings above the diagonal count, and this matrix is neither zero on and "
            "below it nor symmetric with a zero diagonal. Pass np.triu(couplings, 1) to confirm, "
            "or np.triu(couplings + couplings.T, 1) to add the two triangles.",
            stacklevel=4,
        )
