"""`log_likelihood` at the ends of the range, far from the origin, and where times coincide."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp

import ajcjax as ajc

DECAY = np.array([[0, 1.0], [0, 0]])
QUICK = ajc.FixedGrid(2)  # compiles sooner than step control


def test_a_hidden_state_comes_back():
    readings = np.repeat([0, 1, 0], [10, 25, 165])
    logs = -40.0 * (readings[:, None] - np.arange(2)) ** 2

    def value(rate):
        options = {"initial": [1, 0]}
        generator = ajc.constant(DECAY) * rate
        return ajc.log_likelihood(generator, [0] * 200, range(200), np.exp(logs), **options).values[
            0
        ]

    assert_allclose(jax.value_and_grad(value)(0.01), [-1001.99, -199], rtol=1e-6)


def test_a_hidden_state_below_the_accuracy_of_the_solve_is_reported():
    """Survival is e^-100 in the first interval, and then explains the readings best."""
    logs, times = np.array([[0, 0], [0, 0], [0, -60], [0, -60.0]]), [0, 1e4, 1e4 + 1, 1e4 + 2]
    arguments = ajc.constant(0.01 * DECAY), [0] * 4, times, np.exp(logs)
    with pytest.raises(ajc.SolveError, match="smaller `atol`.*row 2"):
        ajc.log_likelihood(*arguments, initial=[1, 0])
    found = ajc.log_likelihood(*arguments, initial=[1, 0], atol=1e-60).values
    assert_allclose(found, logsumexp([-100.02, -120]), rtol=1e-6)


def test_a_row_of_tiny_chances(float32):
    def solve(row):
        generator = ajc.constant(DECAY + DECAY.T)
        return ajc.log_likelihood(generator, [0], [0], row[None], initial=[0.5, 0.5], throw=False)

    for size in 1e-38, 1e-300, 1e300:
        assert_allclose(solve(size * np.array([2, 1])).values, np.log(1.5 * size), rtol=1e-6)
    assert jax.jit(solve)(np.array([2e-38, 1e-38])).status == ajc.Status.INVALID_OBSERVATIONS


def test_calendar_times(float32):
    def solve(change):
        generator = ajc.piecewise([DECAY, 2 * DECAY], [2000, change, 2030])
        times = [2020.3, 2020.3 + 1 / 365, 2010, 2025, 2020.999, 2021.002]
        return ajc.log_likelihood(generator, [0, 0, 1, 1, 2, 2], times, [0, 1] * 3)

    assert_allclose(np.exp(solve(2021).values[::2]), [2.7360e-3, -np.expm1(-0.005)], rtol=1e-4)
    with pytest.raises(ValueError, match="row 1 .* cannot place a breakpoint"):
        solve(2020.301)
    with pytest.raises(ValueError, match="nearer origin"):
        ajc.propagate(ajc.constant(DECAY), [1, 0], [2020.3, 2020.3 + 1 / 365, 2025])
    with pytest.raises(ValueError, match="nearer origin"):
        ajc.koopman(ajc.constant(DECAY), [1, 0], [2010, 2020.3, 2020.3 + 1 / 365])


def test_covariates_neither_wrap_nor_collapse(float32):
    def solve(rate, column):
        def generator(v):
            return ajc.constant(DECAY) * rate(v)

        options = {"covariates": column, "method": QUICK}
        return ajc.log_likelihood(generator, [0, 0, 1, 1], [0, 1] * 2, [0] * 4, **options).values

    assert_allclose(solve(lambda v: v / 5e9, np.full(4, 5 * 10**9)), -1, rtol=1e-5)
    assert_allclose(solve(lambda v: v * v / 1e4, np.full(4, 100, np.int8)), -1, rtol=1e-5)
    with pytest.raises(ValueError, match="Subtract its mean"):
        solve(lambda v: v - 1.6e9, 1.6e9 + np.arange(4))


@pytest.mark.parametrize("column", ["subjects", "times", "states"])
def test_a_masked_entry_is_missing(column):
    columns = {"subjects": [0, 0, 0], "times": [0, 1, 2], "states": [0, 0, 1]}
    columns[column] = np.ma.array(columns[column], mask=[0, 1, 0])
    with pytest.raises(ValueError, match="[Rr]ow 1 .*(missing|no subject)"):
        ajc.log_likelihood(ajc.constant(DECAY), **columns)


def test_a_failed_solve_has_no_gradient(float32):
    def value(rate):
        options = {"method": QUICK, "throw": False}
        generator = ajc.constant(DECAY) * rate
        return ajc.log_likelihood(generator, [0, 0], [0, 1], [0, 1], **options).values[0]

    gradients = jax.jit(jax.vmap(jax.grad(value)))(jnp.array([0.0, -1, 1]))
    assert_allclose(gradients, [np.nan, np.nan, 1 / np.expm1(1)], rtol=1e-4)


@pytest.mark.parametrize(
    ("tolerance", "method"),
    [
        ("float32", None),
        pytest.param("float64", None, marks=pytest.mark.study),
        pytest.param("float64", QUICK, marks=pytest.mark.study),
    ],
    indirect=["tolerance"],
)
def test_a_change_point_on_a_visit(tolerance, method):
    def value(change):
        generator = ajc.piecewise([0.2 * DECAY, 0.7 * DECAY], [0, change, 4])
        return ajc.log_likelihood(generator, [0] * 3, [0, 2, 4], [0] * 3, method=method).values[0]

    changes = jnp.array([2.0, 1.5])
    found = jax.jit(jax.vmap(jax.value_and_grad(value)))(changes)
    assert_allclose(found, [0.5 * changes - 2.8, [0.5, 0.5]], rtol=tolerance)


@pytest.mark.parametrize("mode", ["reverse", "forward"])
def test_a_change_point_beside_a_pole(float32, mode):
    def value(change):
        def rates(t):
            return jnp.where(t < change, 0.5, 1)[None] / jnp.sqrt(t)

        generator = ajc.from_rates([0], [1], rates, num_states=2, breakpoints=[change])
        return ajc.log_likelihood(generator, [0, 0], [0, 3], [0, 0], throw=False).values[0]

    pair = jax.value_and_grad(value)(1.0) if mode == "reverse" else jax.jvp(value, (1.0,), (1.0,))
    assert_allclose(pair, [1 - 2 * np.sqrt(3), 0.5], rtol=1e-3)
