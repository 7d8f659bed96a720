"""First passage and relaxation."""

import functools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from numpy.testing import assert_allclose
from precisions import quick_in_one_precision
from references import central_differences, dense_generator, sqra_matrix

import ajcjax as ajc

LAST = np.arange(5) == 4


def steps(rates):
    return ajc.from_rates(np.arange(5), (np.arange(5) + 1) % 5, rates, num_states=5)


@quick_in_one_precision
def test_passage_through_four_steps_on_a_clock_that_speeds_up(tolerance):
    times, law = np.array([0, 0.2, 1, 2, 4.5]), scipy.stats.gamma(4)
    result = ajc.first_passage(steps(lambda t: jnp.full(5, 2 * t)), np.eye(5)[0], LAST, times)
    assert_allclose(result.values, law.cdf(times**2), 5 * tolerance)
    assert_allclose(result.survival, law.sf(times**2), 5 * tolerance)
    assert_allclose(result.density, 2 * times * law.pdf(times**2), 5 * tolerance)


@pytest.mark.study
def test_the_density_behind_a_fast_state_and_its_gradient(tolerance):
    def density(k):
        generator = steps(jnp.array([k, 1e9, 1e9, 1e9, 1]))
        return ajc.first_passage(generator, [0.8, 0, 0, 0, 0.2], LAST, [0, 1, 2]).density[1]

    expected = 0.8 * np.exp(-3) * np.array([3, -2])
    assert_allclose(jax.value_and_grad(density)(3.0), expected, 5 * tolerance)


@pytest.mark.study
def test_a_moving_target_keeps_what_it_has_caught():
    generator = ajc.sqra(
        lambda t: jnp.arange(5.0) * jnp.sin(t), 1.0, spacing=1.0, breakpoints=[1, 1.5]
    )
    targets, initial = np.eye(5, dtype=bool)[[2, 4, 0]], np.array([0.1, 0.2, 0.3, 0.2, 0.2])
    result = ajc.first_passage(generator, initial, targets, [0, 1, 2, 3])
    backwards = ajc.committor(generator, targets, None, [0, 1, 2, 3]).values[0] @ initial
    assert_allclose(result.values[np.array([0, -1])], [0.3, backwards], 1e-5)
    assert_allclose(result.values + result.survival, 1, 1e-9)


X = np.linspace(0, 1, 41)
WELLS = np.sin(3 * np.pi * X) ** 2 * (1 - X / 2)


def wells(beta, **options):
    return ajc.relaxation(ajc.sqra(WELLS, beta, spacing=0.025), 0, 4, **options)


@functools.cache
def precise_rates(beta):
    """From the symmetric form of the generator."""
    with mpmath.workdps(60):
        matrix = mpmath.zeros(41)
        for i, rise in enumerate(np.diff(WELLS).tolist()):
            matrix[i, i + 1] = matrix[i + 1, i] = -1
            matrix[i, i] += mpmath.exp(-beta * rise / 2)
            matrix[i + 1, i + 1] += 1 / mpmath.exp(-beta * rise / 2)
        return np.array(list(mpmath.eigsy(matrix, eigvals_only=True))[1:5], float) * 1600 / beta


@quick_in_one_precision
def test_rates_thirty_decades_apart(tolerance):
    expected = [9.43329955e-31, 6.56915765e-25, 3.29581806e-19, 44.8639509]
    assert_allclose(wells(80.0).rates, expected, 1e-8 if tolerance < 1e-4 else 1e-5)


@quick_in_one_precision
def test_their_gradients(tolerance):
    expected = np.log(precise_rates(80.001) / precise_rates(79.999)) / 0.002
    slopes = jax.jit(jax.jacrev(lambda beta: jnp.log(wells(beta).rates)))(80.0)
    assert_allclose(slopes, expected, tolerance)


@pytest.mark.study
def test_their_second_derivatives():
    def log_rate(beta):
        return jnp.log(wells(beta).rates[0])

    expected = np.log([precise_rates(beta)[0] for beta in (79.9, 80.0, 80.1)]) @ [100, -200, 100]
    assert_allclose(jax.jit(jax.hessian(log_rate))(80.0), expected, 1e-4)


@pytest.mark.study
def test_modes_are_right_where_the_equilibrium_underflows(tolerance):
    """Births at 10 and deaths at 1 each: the rates are 1, 2, 3, and the first mode is linear."""
    i = np.arange(399)
    generator = ajc.from_rates(
        np.r_[i, i + 1], np.r_[i + 1, i], np.r_[10 + 0 * i, 1 + i], num_states=400
    )
    result = ajc.relaxation(generator, 0, 3)
    assert_allclose(result.rates, [1, 2, 3], tolerance)
    assert_allclose(
        result.modes[0, :380] / result.modes[0, 11],
        np.arange(380) - 10,
        5 * tolerance,
        5 * tolerance,
    )
    assert_allclose(np.linalg.norm(result.modes, axis=1), 1, tolerance)


@pytest.mark.parametrize("mode", [jax.jacrev, jax.jacfwd])
@pytest.mark.study
def test_derivatives_of_modes_in_directions_that_break_detailed_balance(mode):
    matrix = sqra_matrix(np.array([0, 1, -0.5, 0.3, 2]), 1.0, 1.0, periodic=True)
    sources, targets = np.nonzero(matrix > 0)
    weights = np.random.default_rng(0).normal(size=(2, 6))

    def found(rates):
        result = ajc.relaxation(ajc.from_rates(sources, targets, rates, num_states=5), 0, 2)
        return jnp.sum(weights * jnp.column_stack([result.rates, result.modes]))

    def dense(rates):
        values, vectors = scipy.linalg.eig(-dense_generator(sources, targets, rates, 5))
        kept = np.argsort(values.real)[1:3]
        modes = vectors.real.T[kept]
        clear = np.argmax(abs(modes) > 0.1 * abs(modes).max(axis=1, keepdims=True), axis=1)
        modes *= np.sign(modes[[0, 1], clear])[:, None]
        return np.sum(weights * np.column_stack([values.real[kept], modes]))

    rates = matrix[sources, targets]
    assert_allclose(jax.jit(mode(found))(rates), central_differences(dense, rates), 1e-5, 1e-8)


@pytest.mark.study
def test_equal_rates_are_all_found_and_have_no_derivative():
    def rates(beta):
        torus = ajc.sqra(np.zeros((3, 7)), beta, spacing=[9.0, 1.0], periodic=[False, True])
        return ajc.relaxation(torus, 0, 4).rates

    found, pull = jax.vjp(rates, 1.0)
    assert_allclose(found, [1 / 81, 3 / 81] + [2 - 2 * np.cos(2 * np.pi / 7)] * 2, 1e-12)
    assert_allclose(pull(np.array([1.0, 1, 0, 0]))[0], -4 / 81)
    for row in 2, 3:
        with pytest.raises(Exception, match="equals another"):
            pull(np.eye(4)[row])
    assert_allclose(jax.jacfwd(rates)(1.0), [-1 / 81, -3 / 81, np.nan, np.nan])


@pytest.mark.study
def test_each_part_of_a_chain_has_its_own_equilibrium_at_each_time():
    def potential(t):
        return jnp.array([0, t, jnp.inf, 0, 0, jnp.where(t < 1, 0, jnp.inf)])

    generator = ajc.sqra(potential, 1.0, spacing=1.0)
    result = jax.vmap(lambda t: ajc.relaxation(generator, t, 3, throw=False))(np.array([0.5, 2]))
    assert_allclose(result.rates[0], [1, 2 * np.cosh(0.25), 3])
    assert result.status[1] == ajc.Status.TOO_FEW_MODES and np.isnan(result.rates[1]).all()


@pytest.mark.study
@pytest.mark.parametrize("shape", [(100_000,), (330, 300), (48, 46, 45)])
def test_a_hundred_thousand_states(shape, tolerance):
    each = [4 * np.sin(np.arange(3) * np.pi / size / 2) ** 2 for size in shape]
    result = ajc.relaxation(ajc.sqra(np.zeros(shape), 1.0, spacing=1.0), 0, 2)
    assert_allclose(result.rates, np.sort(sum(np.ix_(*each)).ravel())[1:3], tolerance)


@pytest.mark.parametrize("name", ["multilevel", "matrix_free"])
@pytest.mark.study
def test_without_a_factorisation(name):
    potential = np.random.default_rng(0).normal(size=(5, 4, 3))

    def solve(beta):
        method = ajc.Adaptive(linear_solver=name)
        return ajc.relaxation(
            ajc.sqra(potential, beta, spacing=1.0), 0, 2, method=method, throw=False
        )

    expected = np.sort(-scipy.linalg.eigvals(sqra_matrix(potential, 1.0, 1.0)).real)[1:3]
    assert_allclose(solve(1.0).rates, expected, 1e-8)
    assert not solve(60.0).success


def test_refusals():
    for backwards in 0.0, 0.9999:
        with pytest.raises(ajc.SolveError, match="detailed balance"):
            ring = ajc.from_rates(
                [0, 1, 2, 1, 2, 0], [1, 2, 0, 0, 1, 2], np.repeat([1, backwards], 3), num_states=3
            )
            ajc.relaxation(ring, 0, 1)
    with jax.enable_x64(False), pytest.raises(ajc.SolveError, match="barriers are too high"):
        wells(120.0)
    with pytest.raises(ValueError, match="at most 4 rates"):
        ajc.relaxation(steps(np.ones(5)), 0, 5)
    with pytest.raises(ValueError, match="single time"):
        ajc.relaxation(steps(np.ones(5)), [0, 1], 1)
