"""`fit` on losses whose minima and errors are known in closed form."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import ajcjax as ajc

COUNTS, EXPOSURES = np.array([40.0, 7, 300]), np.array([2e6, 10, 3e-3])


def fit(loss, start, **options):
    return ajc.fit(loss, start, progress=False, **options)


def poisson(rates):
    return jnp.sum(rates * EXPOSURES - COUNTS * jnp.log(rates))


def test_regression_over_a_pytree_matches_least_squares(tolerance):
    random = np.random.default_rng(0)
    design = np.c_[np.ones(50), random.normal(size=(50, 2)) * [1e4, 1e-4]]
    seen = design @ [3, 2e-4, 5e4] + random.normal(size=50)

    def loss(p):
        return jnp.sum((p["level"] + design[:, 1:] @ p["slopes"] - seen) ** 2) / 2

    result = fit(loss, {"level": 0, "slopes": np.zeros(2), "note": "kept"})
    covariance = np.linalg.inv(design.T @ design)
    assert result.converged and result.names == ("level", "slopes[0]", "slopes[1]")
    assert result.parameters["note"] == "kept"
    found, errors = (
        np.r_[p["level"], p["slopes"]] for p in (result.parameters, result.standard_errors)
    )
    np.testing.assert_allclose(found, covariance @ design.T @ seen, rtol=tolerance)
    np.testing.assert_allclose(errors, np.sqrt(np.diag(covariance)), rtol=tolerance)
    np.testing.assert_allclose(result.covariance, covariance, rtol=10 * tolerance)
    assert str(result).count("\n") == 4 and f"{found[0]:.6g}" in str(result)


@pytest.mark.parametrize("factors", [1e-3, 1e3, [1e4, 1e-4, 30]])
def test_rates_ten_decades_apart_from_far_away(factors, tolerance):
    result = fit(poisson, COUNTS / EXPOSURES * factors)
    assert result.converged and not result.undetermined and result.evaluations < 250
    np.testing.assert_allclose(result.parameters, COUNTS / EXPOSURES, rtol=tolerance)
    np.testing.assert_allclose(result.standard_errors, COUNTS**0.5 / EXPOSURES, rtol=tolerance)


def raising(x, is_bad):
    def check(x, is_bad):
        if is_bad:
            raise ajc.SolveError("No solution.")
        return 0 * x

    return x + jax.pure_callback(check, jax.typeof(x), jax.lax.stop_gradient(x), is_bad)


@pytest.mark.parametrize(
    "fail",
    [
        lambda x, is_bad: x * jnp.where(is_bad, jnp.nan, 1),
        lambda x, is_bad: eqx.error_if(x, is_bad, "No solution."),
        raising,
    ],
)
def test_steps_back_from_failures(fail):
    def loss(x):
        return 50 * jnp.sqrt(0.01 + (fail(x, x > 5.05) - 5) ** 2)

    result = fit(loss, 1.0)
    assert result.converged and result.failures > 0
    np.testing.assert_allclose([result.parameters, result.standard_errors], [5, 500**-0.5], 1e-5)
    with pytest.raises(ajc.SolveError, match="fails at the start"):
        fit(loss, 6.0)


@pytest.mark.parametrize(
    ("term", "names"),
    [
        (lambda a, b: (a - 2) ** 2, ("b",)),
        (lambda a, b: (a + b - 2) ** 2, ("a", "b")),
        (lambda a, b: (a * b - 2) ** 2, ("a", "b")),
        (lambda a, b: (a - 2) ** 2 + jnp.exp(b), ("b",)),
        (lambda a, b: (a + b) ** 2 + jnp.exp(-b), ("a", "b")),
        (lambda a, b: (a + b) ** 2 + 1e-3 * b**2, ()),
    ],
)
def test_names_what_is_undetermined(term, names, tolerance):
    def loss(p):
        return 100 + term(p["a"], p["b"]) + 2 * (p["c"] - 3) ** 2

    result = fit(loss, {"a": 0.3, "b": 0.7, "c": 1.0})
    assert result.converged and result.undetermined == names
    assert [name for name, e in result.standard_errors.items() if np.isnan(e)] == list(names)
    assert str(result).count("undetermined") == len(names)
    np.testing.assert_allclose(result.standard_errors["c"], 0.5, rtol=tolerance)


@pytest.mark.parametrize(
    "loss",
    [
        lambda x: (x[0] * x[1] - 1) ** 2 + (x[0] - x[1]) ** 2 / 10,
        lambda x: jnp.sum((x**2 - 1) ** 2),
    ],
)
def test_leaves_a_saddle_or_a_summit(loss):
    result = fit(loss, np.zeros(2))
    assert result.converged and not result.undetermined
    np.testing.assert_allclose(abs(result.parameters), 1, rtol=1e-6)


@pytest.mark.parametrize(
    ("loss", "max_steps"),
    [
        (lambda x: -x.sum(), 60),
        (lambda x: jnp.sum(x**3), 60),
        (lambda x: jnp.sum((x - 50) ** 4), 2),
    ],
)
def test_no_minimum_is_not_converged(loss, max_steps):
    result = fit(loss, np.ones(2), max_steps=max_steps)
    assert not result.converged and np.isnan(result.standard_errors).all()
    assert "no minimum" in str(result)


def test_a_wall_stops_only_the_parameter_that_meets_it():
    result = fit(lambda x: 9 + x[0] + x[0] ** 1.5 + (x[1] - 30) ** 2, np.ones(2))
    assert result.reason == "stalled"
    np.testing.assert_allclose(result.parameters, [0, 30], atol=0.01)


@pytest.mark.parametrize(
    ("loss", "start", "message"),
    [
        (jnp.square, np.ones(2), "one real number"),
        (jnp.sum, {"a": np.array([1, np.nan])}, r"a\[1\] is not"),
        (jnp.sum, {}, "no real numbers"),
        (lambda x: np.exp(x), 1.0, "traceable"),
    ],
)
def test_bad_arguments(loss, start, message):
    with pytest.raises(ValueError, match=message):
        fit(loss, start)


@pytest.mark.study
def test_fits_simulated_visits_like_the_closed_form():
    """Two states, started ten times too fast. Subjects with the same history share their rows."""
    random, truth = np.random.default_rng(0), np.log([0.5, 1.0])
    lags, before, left = (x.ravel() for x in np.meshgrid([0.2, 0.7, 1.5], [0, 1], [0, 1]))

    def chances(x):
        leaving = jnp.exp(x)[before] / jnp.exp(x).sum() * -jnp.expm1(-jnp.exp(x).sum() * lags)
        return jnp.where(left, leaving, 1 - leaving)

    counts = random.poisson(50 * np.asarray(chances(truth)))
    columns = np.tile(range(12), 2), np.r_[0 * lags, lags], np.r_[before, before ^ left]

    def loss(x):
        generator = ajc.from_rates([0, 1], [1, 0], jnp.exp(x), num_states=2)
        return -ajc.log_likelihood(generator, *columns).values @ counts

    @jax.jit
    def expected(x):
        return -jnp.log(chances(x)) @ counts

    result = fit(loss, truth + np.log(10))
    best = minimize(expected, truth, method="Nelder-Mead", options={"xatol": 1e-8}).x
    assert result.converged
    np.testing.assert_allclose(result.parameters, best, atol=1e-6)
    np.testing.assert_allclose(result.covariance, np.linalg.inv(jax.hessian(expected)(best)), 1e-5)
