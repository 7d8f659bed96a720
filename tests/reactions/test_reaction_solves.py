"""Solves of truncated networks and their derivatives, against Poisson laws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import poisson

import ajcjax as ajc

SYSTEM = ajc.reactions([("0 -> M", "k"), ("M -> 0", "g")], {"M": 0}, {"k": 3.0, "g": 1.0})
TIMES = np.array([0, 0.5, 2])


@pytest.fixture(scope="module")
def chain():
    return SYSTEM.truncate(2, [{}, {"k": 8.0}])


def test_moments_marginal_and_leak_of_a_poisson_law(chain):
    solution, mean = chain.solve(TIMES), 3 * (1 - np.exp(-TIMES))
    assert_allclose(solution.mean("M"), mean, rtol=1e-6)
    assert_allclose(solution.variance("M"), mean, rtol=1e-6)
    marginal = solution.marginal("M")
    assert_allclose(marginal, poisson.pmf(np.arange(marginal.shape[1]), mean[:, None]), atol=1e-8)
    assert_allclose(solution.marginal("M", "M").sum(axis=2), marginal)
    leaky = chain.solve(TIMES, {"k": 25.0}, leak=0.5)
    exact = poisson.pmf(np.arange(marginal.shape[1]), 25 * (1 - np.exp(-2)))
    assert 1e-3 < leaky.leak[-1] == pytest.approx(1 - leaky.marginal("M")[-1].sum())
    assert (exact - leaky.marginal("M")[-1]).min() > -1e-8 and "_space" not in repr(leaky)
    with pytest.raises(ajc.SolveError, match="More probability left.*It lost"):
        chain.solve(TIMES, {"k": 25.0})
    with pytest.raises(ValueError, match="'N' is no species"):
        solution.mean("N")


def test_a_batch_in_float32_fails_only_where_it_leaks(float32):
    def mean(k):
        solution = SYSTEM.truncate(2).solve(TIMES, {"k": k}, throw=False)
        return solution.mean("M")[-1], solution

    with jax.numpy_dtype_promotion("strict"):
        assert jax.eval_shape(mean, jnp.float32(2))[0].dtype == np.float32
    with jax.numpy_rank_promotion("raise"):
        gradient, batch = jax.jit(jax.vmap(jax.grad(mean, has_aux=True)))(jnp.array([2.0, 40.0]))
        variance = batch.variance("M")
    assert batch.status.tolist() == [0, ajc.Status.LEAKED] and variance.dtype == np.float32
    assert_allclose(gradient, [1 - np.exp(-2), np.nan], rtol=2e-4)
    assert_allclose(variance[:, -1], [2 * (1 - np.exp(-2)), np.nan], rtol=2e-4)


@pytest.mark.parametrize("place", ["parameter", "propensity"])
def test_a_protocol_brings_its_breakpoints(place):
    pulse = ajc.Protocol([0, 1, 1.001, 2], [0, 2000, 0], kind="constant")
    rate, parameters = ("k", {"k": pulse}) if place == "parameter" else (lambda t: pulse(t), {})
    chain = ajc.reactions([("0 -> M", rate)], {"M": 0}, parameters).truncate(2)
    assert chain.generator().breakpoints.tolist() == [1, 1.001] and chain.num_states > 12


def test_derivatives_with_respect_to_a_protocol_and_its_switching_time(chain):
    def solved(levels, switch, g):
        protocol = ajc.Protocol(jnp.array([0, switch, 2]), levels, kind="constant")
        return chain.solve([0, 2], {"k": protocol, "g": g}).variance("M")[-1]

    def exact(levels, switch, g):
        late = jnp.exp(-g * (2 - switch))
        return (levels[0] * (late - jnp.exp(-2 * g)) + levels[1] * (1 - late)) / g

    arguments = jnp.array([7.0, 0.0]), 1.2, 0.9
    found, wanted = (jax.value_and_grad(f, (0, 1, 2))(*arguments) for f in (solved, exact))
    assert_allclose(np.hstack(jax.tree.leaves(found)), np.hstack(jax.tree.leaves(wanted)), 2e-5)


def test_a_derivative_that_needs_missing_states_is_refused():
    chain = SYSTEM.truncate(2, {"k": 0.0})
    for k in lambda x: x, lambda x: lambda t: x * t:
        with pytest.raises(ValueError, match="`k` needs the states that '0 -> M' leads to"):
            jax.grad(lambda x, k=k: chain.solve(TIMES, {"k": k(x)}).mean("M")[-1])(0.0)


def test_the_generator_serves_the_other_analyses(chain):
    generator, counts = chain.generator(closed=True), chain.counts["M"]
    steady = ajc.stationary_distribution(generator).values
    assert_allclose(steady, poisson.pmf(counts, 3), atol=1e-12)
    passage = ajc.mean_first_passage_time(generator, counts >= 6).values @ chain.initial
    steps = np.arange(6)
    assert_allclose(passage, np.sum(poisson.cdf(steps, 3) / (3 * poisson.pmf(steps, 3))))


def test_snapshots_keep_small_chances_and_their_gradient():
    times, counts, cells = [2, 0.5, 2, 0, 1], np.array([3, 40, 55, 2, 999]), [5, 1, 2, 1, 0]
    chain = SYSTEM.truncate(2, cover={"M": counts[:4]}, steady=True)

    def solved(x):
        parameters = {"k": lambda t: x[0] + x[1] * t}
        values = chain.log_likelihood(times, {"M": counts}, parameters, cells=cells).values
        return values.sum(), values

    def exact(x):
        t = jnp.array(times, float)
        mean = x[0] + x[1] * (t - 1 + jnp.exp(-t))
        values = jnp.array(cells) * jax.scipy.stats.poisson.logpmf(counts, mean)
        return values.sum(), values

    found, wanted = (
        jax.jit(jax.grad(f, has_aux=True))(jnp.array([3, 1.0])) for f in (solved, exact)
    )
    assert wanted[1][2] / 2 < np.log(1e-40)
    assert_allclose(found[1], wanted[1], atol=1e-5)
    assert_allclose(found[0], wanted[0], rtol=1e-5)


def test_snapshots_fail_where_the_chance_would_be_wrong(chain):
    last = chain.counts["M"][~chain.outside].max()
    fine = chain.log_likelihood([2], {"M": [last - 12]})
    assert_allclose(fine.values, poisson.logpmf(last - 12, 3 * (1 - np.exp(-2))), atol=1e-5)
    with pytest.raises(ajc.SolveError, match="where the truncated states end"):
        chain.log_likelihood([2], {"M": [last]})
    with pytest.raises(ajc.SolveError, match="smaller `atol`"):
        chain.log_likelihood([2], {"M": [20]}, atol=1e-12)
    for times, counts, message in [
        ([2], {"M": [last + 1]}, "as row 0 does.*`cover`"),
        ([-1], {"M": [1]}, r"`times\[0\]` is -1"),
        ([1, 2], {"M": [1, 2, 3]}, "each of the 3 rows"),
        ([1], {"M": [np.nan]}, "whole number"),
        ([1], [3], "must map species"),
    ]:
        with pytest.raises(ValueError, match=message):
            chain.log_likelihood(times, counts)


@pytest.mark.study
def test_forward_mode_hessians_and_output_times(chain):
    def solved(x):
        return chain.solve(jnp.array([0, x[2]]), {"k": x[0], "g": x[1]}).mean("M")[-1]

    def exact(x):
        return x[0] / x[1] * (1 - jnp.exp(-x[1] * x[2]))

    x = jnp.array([3, 0.8, 1.5])
    for derivative in jax.jacfwd, jax.hessian:
        assert_allclose(derivative(solved)(x), derivative(exact)(x), atol=2e-5)


def test_a_steady_tail_that_comes_from_beyond_the_states_is_refused():
    """Bursts of 30 mostly reach a rare count from above, by decay. No time passes, so only the
    start can tell."""
    system = ajc.reactions([("0 -> 30 M", 0.1), ("M -> 0", 1.0)], {"M": 0})
    weights = [1.0]  # what flows down across a count flows up across it
    for count in range(1, 600):
        weights.append(0.1 * sum(weights[-30:]) / count)
    exact = np.log(weights[150] / sum(weights))
    narrow, wide = (system.truncate(1, steady=True, leak=0.1, cover={"M": m}) for m in (125, 300))
    assert_allclose(wide.log_likelihood([0], {"M": [150]}).values, exact, atol=1e-6)
    with pytest.raises(ajc.SolveError, match="where the truncated states end"):
        narrow.log_likelihood([0], {"M": [150]})


@pytest.mark.parametrize("name", ["auto", "matrix_free"])
def test_the_leak_of_a_steady_start_is_the_mass_that_the_boundary_turned_back(name):
    chain = SYSTEM.truncate(2, steady=True)
    counts = np.arange(chain.counts["M"][~chain.outside].max() + 1)

    def leak(k):
        method = ajc.Adaptive(linear_solver=name)
        return chain.solve([0], {"k": k}, leak=0.1, method=method).leak[0]

    def exact(k):
        """Beyond the bulk, what an absorbing boundary takes from the reflecting one's law."""
        mass = poisson.pmf(counts, k) / poisson.cdf(counts[-1], k)
        tail = counts[counts > counts[mass >= 0.01 * mass.max()].max()]
        matrix = np.diag(k + tail) - k * np.eye(len(tail), k=-1) - np.diag(tail[1:], 1)
        inflow = k * mass[tail[0] - 1] * (tail == tail[0])
        return mass[tail].sum() - np.linalg.solve(matrix, inflow).sum()

    wanted = exact(7.0), (exact(7.001) - exact(6.999)) / 0.002
    assert_allclose(jax.jit(jax.value_and_grad(leak))(7.0), wanted, rtol=1e-4)
