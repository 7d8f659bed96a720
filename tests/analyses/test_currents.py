"""Net jumps, entropy production, and the forces that drive them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.special
from numpy.testing import assert_allclose
from precisions import quick_in_one_precision
from references import dense_generator

import ajcjax as ajc

Y = np.arange(24) * 2 * np.pi / 24
EQUILIBRIUM = scipy.special.softmax(-2 * np.cos(Y))


def pump(period, height=2.0):
    def potential(t):
        return height * jnp.cos(Y - 2 * np.pi * (t / period))

    return ajc.sqra(potential, 1.0, spacing=Y[1], periodic=True)


def slow_pump(height):
    """Net jumps from 0 to 1, and entropy production times the period, as the period grows.

    The net fluxes then carry the change of the equilibrium, and their affinities sum to zero.
    """
    phases = np.arange(240)[:, None] * 2 * np.pi / 240
    mass = scipy.special.softmax(-height * np.cos(Y - phases), axis=1)
    slopes = -2 * np.pi * height * np.sin(Y - phases)
    flux = -np.cumsum(mass * (slopes - (mass * slopes).sum(axis=1, keepdims=True)), axis=1)
    resistance = Y[1] ** 2 / np.sqrt(mass * np.roll(mass, -1, axis=1))
    flux -= np.average(flux, axis=1, weights=resistance, keepdims=True)
    return np.array([flux[:, 0].mean(), (flux**2 * resistance).sum(axis=1).mean()])


@quick_in_one_precision
def test_a_slow_pump(tolerance):
    generator, (net, production) = pump(1e7), slow_pump(2)
    result = ajc.occupation(generator, EQUILIBRIUM, [0, 1e7])
    forwards = (generator.targets - generator.sources) % 24 == 1
    assert net == pytest.approx(0.8063, abs=5e-5)
    assert_allclose(result.net_jumps[-1], np.where(forwards, net, -net), tolerance)
    produced = ajc.entropy_production(generator, EQUILIBRIUM, [0, 1e7]).values
    assert_allclose(produced * 1e7, [0, production], tolerance)


@quick_in_one_precision
def test_net_jumps_are_right_or_nan_at_any_stiffness(tolerance):
    def net(period):
        return ajc.occupation(pump(period), EQUILIBRIUM, [0, period]).net_jumps[-1, 0]

    found = np.array([net(10.0**power) for power in range(7, 30, 2)])
    known = ~np.isnan(found)
    assert known[: 7 if tolerance < 1e-4 else 1].all() and not known[-1]
    assert_allclose(found[known], slow_pump(2)[0], 5 * tolerance)


@pytest.mark.study
@pytest.mark.parametrize("mode", [jax.jacrev, jax.jacfwd])
def test_derivatives_of_a_slow_pump(mode, tolerance):
    def both(height):
        problem = pump(1e7, height), jax.nn.softmax(-height * np.cos(Y)), [0, 1e7]
        net, produced = ajc.occupation(*problem).net_jumps, ajc.entropy_production(*problem).values
        return jnp.stack([net[-1, 0], 1e7 * produced[-1]])

    expected = (slow_pump(2 + 1e-5) - slow_pump(2 - 1e-5)) / 2e-5
    assert_allclose(jax.jit(mode(both))(2.0), expected, 10 * tolerance)


@pytest.mark.study
def test_a_fast_edge_of_any_generator_and_its_gradient(tolerance):
    """0 -> 1 = 2 -> 3: the pair is in balance, and so acts as one state that decays at k / 4."""

    def net(k):
        rates = jnp.array([1, 1e9, 3e9, k])
        generator = ajc.from_rates([0, 1, 2, 2], [1, 2, 1, 3], rates, num_states=4)
        return ajc.occupation(generator, [1, 0, 0, 0], [0, 1]).net_jumps[-1]

    def exact(k):
        pair = (np.exp(-k / 4) - np.exp(-1)) / (1 - k / 4)
        across = 1 - np.exp(-1) - 3 / 4 * pair
        return np.array([1 - np.exp(-1), across, -across, 1 - np.exp(-1) - pair])

    found, pull = jax.vjp(net, 2.0)
    assert_allclose(found, exact(2), tolerance)
    slope = (exact(2 + 1e-6) - exact(2 - 1e-6))[1] / 2e-6
    assert_allclose(pull(jnp.array([0.0, 1, 0, 0]))[0], slope, 5 * tolerance)


@pytest.mark.study
def test_repeated_edges_and_loops_share_the_net_jumps():
    generator = ajc.from_rates([0, 0, 1, 1], [1, 1, 0, 1], [1, 3, 2, 9], num_states=2)
    result = ajc.occupation(generator, np.eye(2), [0, 1])
    moved = np.array([2, -1]) / 3 * (1 - np.exp(-6))
    assert_allclose(
        result.net_jumps, [np.zeros((2, 4)), np.outer(moved, [0.25, 0.75, -1, 0])], 1e-5
    )


def ring(a, b):
    i = np.arange(5)
    rates = jnp.repeat(jnp.array([a, b], float), 5)
    return ajc.from_rates(np.r_[i, i], np.r_[i + 1, i - 1] % 5, rates, num_states=5)


@pytest.mark.parametrize(("a", "b"), [(2, 1), (1, 1e-20), (1e11, 3e11), (1.25, 1), (1, 1)])
@quick_in_one_precision
def test_entropy_production_on_a_ring(a, b, tolerance):
    times = np.array([0, 1e-3, 4])
    result = ajc.entropy_production(ring(a, b), np.ones(5) / 5, times)
    assert_allclose(result.values, (a - b) * times * np.log(a / b), tolerance, 1e-12)


@pytest.mark.study
def test_a_current_too_fast_for_its_derivative_is_refused(tolerance):
    result = ajc.entropy_production(
        ring(1e15, 3e15), np.ones(5) / 5, np.array([0, 1e-3, 4]), throw=False
    )
    if tolerance < 1e-4:
        assert_allclose(result.values[-1], 8e15 * np.log(3), tolerance)
    else:
        assert result.status == ajc.Status.COSTS_CANCEL


def test_an_edge_without_a_way_back_produces_infinite_entropy():
    assert ajc.entropy_production(ring(1, 0), np.ones(5) / 5, [0, 1, 2]).values.tolist() == [
        0,
        np.inf,
        np.inf,
    ]


@pytest.mark.study
def test_two_baths_are_counted_apart():
    sources, targets = np.array([0, 1, 1, 2]), np.array([1, 0, 2, 1])
    hot, cold = np.array([1.0, 2, 3, 1]), np.array([0.2, 5, 0, 0])

    def produced(scale):
        baths = (
            ajc.from_rates(sources, targets, hot, num_states=3),
            ajc.from_rates([0, 1], [1, 0], cold[:2], num_states=3),
        )
        return ajc.entropy_production(scale * sum(baths), [1, 0, 0], [0, 2]).values[-1]

    def rate(t):
        mass = scipy.linalg.expm(t * dense_generator(sources, targets, hot + cold, 3))[0]
        there, back = np.r_[mass[sources] * hot, mass[:2] * cold[:2]].reshape(-1, 2).T
        return (there - back) @ np.log(there / back)

    value, slope = jax.value_and_grad(produced)(1.0)
    assert_allclose([value, slope], [scipy.integrate.quad(rate, 0, 2)[0], 2 * rate(2)], 1e-5)


@pytest.mark.study
def test_entropy_production_where_a_rate_underflows(float32):
    spin = ajc.ising([30.0], {}, rule="metropolis")
    result = ajc.entropy_production(spin.generator(2.0), [0, 1], [0, 30])
    assert_allclose(result.values[-1], 120, 2e-4)


@pytest.mark.study
def test_a_force_does_work_and_produces_entropy():
    beta, force, step, duration = 2.0, 0.8, 0.5, 3.0
    generator = ajc.sqra(np.zeros(6), beta, spacing=step, periodic=True, force=force)
    a, b = np.exp(np.array([1, -1]) * beta * force * step / 2) / (beta * step**2)
    work, problem = force * step * (a - b) * duration, (generator, np.ones(6) / 6, [0, duration])
    balance = ajc.thermodynamics(*problem)
    found = balance.work[-1], -balance.heat[-1], balance.entropy_production[-1] / beta
    assert_allclose(found, work, 1e-5)
    spread = ajc.work_fluctuations(*problem, tilts=[-beta])
    assert_allclose(
        [spread.mean[-1], spread.variance[-1]],
        [work, (force * step) ** 2 * (a + b) * duration],
        1e-5,
    )
    assert_allclose(spread.log_generating, 0, atol=1e-6)  # the fluctuation theorem
