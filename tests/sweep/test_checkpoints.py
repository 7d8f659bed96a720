"""Gradients whose cells do not fit on the tape."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ajcjax as ajc
from ajcjax._sweep import tape


@pytest.fixture
def tiny_tape(monkeypatch):
    monkeypatch.setattr(tape, "_LEAST_BYTES", 0)
    monkeypatch.setattr(tape, "_MOST_BYTES", 0)
    jax.clear_caches()
    yield
    jax.clear_caches()


def test_members_that_replay_different_numbers_of_cells(tiny_tape):
    times = np.array([0, 0.3, 0.7, 1])

    def survival(rate, frequency):
        def rates(t):
            return rate * (1 + jnp.cos(frequency * t))[None]

        decay = ajc.from_rates([0], [1], rates, num_states=2)
        solution = ajc.propagate(decay, [1, 0], times, rtol=1e-7)
        return solution.values[:, 0].sum(), solution.stats.cells

    frequencies = np.array([1.0, 40, 150, 700])
    gradient = jax.vmap(jax.grad(survival, has_aux=True), (None, 0))
    slopes, cells = gradient(1.5, frequencies)
    exposures = times + np.sin(frequencies[:, None] * times) / frequencies[:, None]
    assert_allclose(slopes, -(exposures * np.exp(-1.5 * exposures)).sum(axis=1), rtol=1e-6)
    assert len(set(cells.tolist())) == 4 and cells.max() > 200
