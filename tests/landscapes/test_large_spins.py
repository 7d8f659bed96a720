"""Ising models with too many states to list."""

import tracemalloc

import dimod
import jax
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import ajcjax as ajc

RANDOM = np.random.default_rng(0)
FIELDS = RANDOM.normal(size=40)
UPPER = np.triu(RANDOM.normal(size=(40, 40)) * (RANDOM.random((40, 40)) < 0.2), 1)


@pytest.mark.filterwarnings("error")
def test_every_form_gives_the_same_couplings():
    pairs = {(j, i): UPPER[i, j] for i, j in np.argwhere(UPPER).tolist()}
    padded = BCOO.fromdense(UPPER, nse=len(pairs) + 5)
    listed = ajc.ising(FIELDS, pairs).couplings
    for couplings in UPPER, scipy.sparse.csr_array(UPPER + UPPER.T), padded, pairs, listed:
        np.testing.assert_array_equal(ajc.ising(FIELDS, couplings).couplings, UPPER)
    np.testing.assert_array_equal(ajc.ising(dimod.BQM(FIELDS, UPPER, 0, "SPIN")).couplings, UPPER)
    traced = jax.jit(lambda matrix: ajc.ising(FIELDS, matrix).couplings.toarray())(padded)
    np.testing.assert_array_equal(traced, UPPER)
    with pytest.warns(UserWarning, match="Only the couplings above the diagonal"):
        ajc.ising(FIELDS, scipy.sparse.csr_array(UPPER.T))


def test_memory_is_linear_in_the_couplings():
    ring = scipy.sparse.eye_array(count := 100_000, k=1)
    tracemalloc.start()
    try:
        ajc.ising(np.zeros(count), ring)
        assert tracemalloc.get_traced_memory()[1] < 300 * count
    finally:
        tracemalloc.stop()


def test_what_needs_all_states_is_refused():
    spins = ajc.ising(FIELDS, UPPER)
    for use in (
        lambda: spins.energy,
        lambda: spins.labels,
        lambda: spins.generator(1.0),
        lambda: spins.equilibrium(1.0),
        lambda: spins.configuration(0),
        lambda: spins.point_mass(np.ones(40)),
    ):
        with pytest.raises(ValueError, match=r"limit of 22 .* 2\^40 states.*sample_spins"):
            use()


def test_a_qubo_as_a_square_matrix():
    matrix = RANDOM.integers(-9, 9, (4, 4))
    bits = np.indices((2,) * 4).reshape(4, -1).T
    expected = ((bits @ matrix) * bits).sum(axis=1)
    with pytest.warns(UserWarning, match="taken for a QUBO"):
        np.testing.assert_allclose(ajc.ising(matrix).energy, expected)

    def energy(matrix):
        return ajc.ising(matrix, vartype="BINARY").energy

    np.testing.assert_allclose(energy(scipy.sparse.csr_array(matrix)), expected)
    np.testing.assert_allclose(jax.jit(energy)(matrix), expected)
