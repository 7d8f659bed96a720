import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose
from precisions import quick_in_one_precision
from references import central_differences, radau, sqra_matrix

import ajcjax as ajc

SIZE = 7
STEPS = np.repeat([1.0, -1.0], SIZE)


def ring(forwards, backwards):
    i = np.arange(SIZE)
    rates = jnp.repeat(jnp.array([forwards, backwards]), SIZE)
    return ajc.from_rates(np.r_[i, i], np.r_[i + 1, i - 1] % SIZE, rates, num_states=SIZE)


def numbers(result):
    return jnp.append(jnp.stack([result.mean[-1], result.variance[-1]]), result.log_generating[-1])


@pytest.mark.parametrize(
    ("a", "b", "duration"), [(2.0, 1.0, 3.0), (2.0, 1.0, 1e7), (2e9, 1.0, 5.0)]
)
@quick_in_one_precision
def test_net_steps_on_a_ring(a, b, duration, tolerance):
    """The squared mean is up to 1e10 times the variance, and the generating function exp(6e10)."""
    tilts, times = np.array([-1, 1e-6, 0.3, 2]), duration * np.array([0, 1e-3, 1])
    result = ajc.fluctuations(ring(a, b), np.eye(SIZE)[0], times, jump_cost=STEPS, tilts=tilts)
    assert_allclose(result.mean, (a - b) * times, tolerance)
    assert_allclose(result.variance, (a + b) * times, tolerance)
    growth = a * np.expm1(tilts) + b * np.expm1(-tilts)
    assert_allclose(result.log_generating, np.outer(times, growth), tolerance)


def two_states(rate, duration, state_cost, jump_cost, tilt, **options):
    generator = ajc.from_rates([0, 1], [1, 0], rate * jnp.array([1.0, 2.0]), num_states=2)
    costs = {"state_cost": jnp.array(state_cost, float), "jump_cost": jnp.array(jump_cost, float)}
    return ajc.fluctuations(generator, [1, 0], [0, duration], tilts=[tilt], **costs, **options)


def exact_two_states(rate, duration, state_cost, jump_cost, tilt):
    def log_generating(s):
        (a, b), (c, d) = state_cost, jump_cost
        rows = (
            [s * a - rate, rate * mpmath.exp(s * c)],
            [2 * rate * mpmath.exp(s * d), s * b - 2 * rate],
        )
        return mpmath.log(sum(mpmath.expm(mpmath.matrix(rows) * duration)[0, :]))

    with mpmath.workdps(90):
        step = mpmath.mpf(10) ** -30
        up, down, tilted = map(log_generating, (step, -step, mpmath.mpf(tilt)))
        return np.array([up / step, (up + down) / step**2, tilted], float)


@pytest.mark.parametrize(("rate", "duration"), [(1.0, 2.0), (1.0, 1e5), (1e9, 1e3)])
@pytest.mark.parametrize("costs", [([1e3, 1e3 + 1], [0, 0]), ([0, 0], [1, 0]), ([2, -1], [0.5, 1])])
@pytest.mark.study
def test_two_states_against_mpmath(rate, duration, costs, tolerance):
    case = rate, duration, *costs, -0.5
    assert_allclose(numbers(two_states(*case)), exact_two_states(*case), tolerance)


@pytest.mark.study
def test_a_current_that_rounding_would_swallow_is_refused(tolerance):
    case = 1e9, 1e3, [0, 0], [1, -1], 0.5
    result = two_states(*case, throw=False)
    assert result.status == ajc.Status.COSTS_CANCEL and np.isnan(numbers(result)).all()


@pytest.mark.study
def test_costs_and_rates_that_vary_against_scipy():
    sources, targets = np.array([0, 1, 1, 2, 0, 0]), np.array([1, 0, 2, 0, 1, 0])
    times, tilt = [0, 0.4, 1, 2.5], -0.7

    def rates(t, xp=jnp):
        return xp.array([1 + xp.sin(3 * t), 2, 30, t, 0.5, 9])

    def state(t, xp=jnp):
        return xp.array([t, -1, 2]) * xp.where(t < 1, 1, 3)

    def jump(t, xp=jnp):
        return xp.array([1, -1, 0.5 * t, 2, -3, 7])

    def derivative(t, s, order):
        """Of the tilted generator, with respect to `s`."""
        matrix, costs = np.zeros((3, 3)), jump(t, np)[:-1]
        moves = rates(t, np)[:-1] * costs**order * np.exp(s * costs)
        np.add.at(matrix, (sources[:-1], targets[:-1]), moves)
        exits = np.bincount(sources[:-1], rates(t, np)[:-1])
        return matrix + np.diag([s * state(t, np) - exits, state(t, np), 0 * exits][order])

    def blocks(t):
        q, first, second = (derivative(t, 0, order) for order in range(3))
        return np.block([[q, first, second], [0 * q, q, 2 * first], [0 * q, 0 * q, q]])

    _, mean, square = radau(blocks, np.eye(9)[0], times).reshape(-1, 3, 3).sum(axis=2).T
    tilted = radau(lambda t: derivative(t, tilt, 0), np.eye(3)[0], times).sum(axis=1)
    generator = ajc.from_rates(sources, targets, rates, num_states=3)
    costs = {"state_cost": state, "jump_cost": jump, "breakpoints": [1], "tilts": [tilt]}
    result = ajc.fluctuations(generator, [1, 0, 0], times, **costs)
    assert_allclose([result.mean, result.variance], [mean, square - mean**2], 1e-5, 1e-12)
    assert_allclose(result.log_generating[:, 0], np.log(tilted), 1e-5, 1e-12)


CASE = np.array([0.7, 3.0, 2.0, 0.5, -0.6])


def of_five(x, solve=lambda *case: numbers(two_states(*case))):
    return solve(x[0], x[1], [x[2], -1], [x[3], 1], x[4])


def test_gradients_with_respect_to_rate_time_costs_and_tilt():
    expected = [
        central_differences(lambda x, k=k: of_five(x, exact_two_states)[k], CASE) for k in range(3)
    ]
    assert_allclose(jax.jit(jax.jacrev(of_five))(CASE), expected, 1e-5)


@pytest.mark.study
def test_second_derivatives_and_batches():
    def exact(x):
        return of_five(x, exact_two_states).sum()

    slopes = [lambda x, k=k: central_differences(exact, x, 1e-4)[k] for k in range(5)]
    expected = [central_differences(slope, CASE, 1e-4) for slope in slopes]
    assert_allclose(jax.jit(jax.hessian(lambda x: of_five(x).sum()))(CASE), expected, 1e-4, 1e-5)
    cases = CASE * np.array([[1], [30]]) ** np.array([1, 1, 0, 0, 0])
    assert_allclose(jax.vmap(of_five)(cases), [of_five(x, exact_two_states) for x in cases], 1e-5)


@quick_in_one_precision
def test_work_on_a_dragged_trap_is_gaussian(tolerance):
    x, times, speed = np.linspace(-8, 12, 401), np.array([0, 0.5, 2]), 1.5
    trap = ajc.sqra(lambda t: (x - speed * t) ** 2 / 2, 1.0, spacing=0.05)
    equilibrium, tilts = scipy.special.softmax(-(x**2) / 2), np.array([-1, 0.5])
    result = ajc.work_fluctuations(trap, equilibrium, times, tilts=tilts)
    mean = speed**2 * (times - 1 + np.exp(-times))
    assert_allclose([result.mean, result.variance], [mean, 2 * mean], 5e-4)  # the grid's error
    assert_allclose(result.log_generating, np.outer(mean, tilts + tilts**2), 5e-4, tolerance)
    plain, variance = (
        ajc.propagate(trap, equilibrium, times),
        ajc.work_fluctuations(trap, equilibrium, times),
    )
    assert variance.stats.iterations < 3 * plain.stats.iterations


X = np.linspace(-1.5, 1.5, 13)


def landscape(tilt):
    return 3 * (X**2 - 1) ** 2 + tilt * X


@pytest.mark.parametrize(("strength", "duration"), [(1, 1.0), (1, 1e8), (6, 1e-3)])
@quick_in_one_precision
def test_jarzynski_with_jumps(strength, duration, tolerance):
    """Under the strong, fast protocol, states with a chance of exp(-40) carry the whole mean."""
    beta, knots = 2.0, duration * np.array([0, 0.5, 0.5, 1])
    values, ends = strength * np.array([1, 0.5, -1, -0.5]), (1.5 * strength, -2 * strength)
    tilt = ajc.Protocol(knots, values, ends=ends, jumps=True)
    generator = ajc.sqra(tilt.map(landscape), beta, spacing=0.25)
    times = duration * np.array([0, 0.25, 0.5, 1])
    weights = np.array([-beta * landscape(value) for value in np.asarray(tilt(times))])
    equilibrium, logs = scipy.special.softmax(weights[0]), scipy.special.logsumexp(weights, axis=1)
    result = ajc.work_fluctuations(generator, equilibrium, times, tilts=[-beta])
    assert_allclose(result.log_generating[:, 0], logs - logs[0], tolerance, 5 * tolerance)
    if tolerance < 1e-4:
        assert_allclose(result.mean, ajc.thermodynamics(generator, equilibrium, times).work, 1e-5)


def quench(switch, is_late, solve):
    def potential(t):
        return landscape(jnp.where(t > switch if is_late else t >= switch, -1.0, 1.0))

    generator = ajc.sqra(potential, 0.5, spacing=0.25, breakpoints=jnp.array([switch]))
    return solve(generator, np.eye(13)[10], [0, 0.3, 1])


def exact_quench(switch):
    mass, work = scipy.linalg.expm(switch * sqra_matrix(landscape(1), 0.5, 0.25))[10], -2 * X
    return np.array([mass @ work, mass @ (work - mass @ work) ** 2, np.log(mass @ np.exp(work))])


@pytest.mark.parametrize("is_late", [True, False])
@pytest.mark.study
def test_the_derivative_with_respect_to_a_jump_that_lies_on_an_output(is_late):
    def solve(*problem):
        work = ajc.thermodynamics(*problem).work[-1]
        return jnp.append(numbers(ajc.work_fluctuations(*problem, tilts=[1.0])), work)

    slopes = jax.jit(jax.jacrev(lambda switch: quench(switch, is_late, solve)))
    for switch in 0.3, 0.4:
        expected = (exact_quench(switch + 1e-5) - exact_quench(switch - 1e-5)) / 2e-5
        assert_allclose(slopes(switch), expected[[0, 1, 2, 0]], 1e-4)


@pytest.mark.study
def test_work_on_a_fixed_grid_counts_each_jump_once():
    def solve(*problem):
        return ajc.work_fluctuations(*problem, tilts=[1.0], method=ajc.FixedGrid(40))

    for is_late in True, False:
        assert_allclose(numbers(quench(0.3, is_late, solve)), exact_quench(0.3), 1e-4)


@pytest.mark.study
def test_a_jump_that_is_not_listed_is_refused():
    generator = ajc.sqra(
        lambda t: landscape(jnp.where(abs(t - 0.5) < 0.2, -1, 1)), 1.0, spacing=1.0
    )
    with pytest.raises(ajc.SolveError, match="breakpoints"):
        ajc.work_fluctuations(generator, np.eye(13)[3], [0, 1])


@pytest.mark.study
def test_rare_paths_are_found_within_the_range_of_the_dtype(tolerance):
    """State 0 falls to a chance of exp(-200), and then earns exp(400)."""
    decay = ajc.piecewise([[[0, 200], [0, 0]], np.zeros((2, 2))], [0, 1, 2])
    cost = ajc.Protocol([0, 1, 2], [[0, 0], [400, 0]], kind="constant")
    rare, absent = (
        ajc.fluctuations(decay, start, [0, 2], state_cost=cost, tilts=[1], throw=False)
        for start in np.eye(2)
    )
    assert absent.log_generating[-1, 0] == 0
    if tolerance < 1e-4:
        assert_allclose(rare.log_generating[-1, 0], 200, tolerance)
    else:
        assert rare.status == ajc.Status.RARE_PATHS_LOST


@pytest.mark.study
def test_a_short_pulse_of_cost(float32):
    def pulse(t):
        return jnp.array([0, 1]) * jnp.exp(-(((t - 0.4) / 0.012) ** 2))

    frozen = ajc.from_rates([0], [1], [0.0], num_states=2)
    result, area = (
        ajc.fluctuations(frozen, [0.5, 0.5], [0, 1], state_cost=pulse),
        0.012 * np.pi**0.5,
    )
    assert_allclose(numbers(result), [area / 2, area**2 / 4], 2e-4)


def test_bad_input():
    generator, start = ring(1.0, 2.0), np.eye(SIZE)[0]
    with pytest.raises(ValueError, match="no cost"):
        ajc.fluctuations(generator, start, [0, 1])
    with pytest.raises(ValueError, match="`tilts` must be a list"):
        ajc.fluctuations(generator, start, [0, 1], jump_cost=1.0, tilts=0.5)
    with pytest.raises(ValueError, match="not a distribution"):
        ajc.fluctuations(generator, 2 * start, [0, 1], jump_cost=1.0)
    with pytest.raises(ValueError, match="need a potential"):
        ajc.work_fluctuations(generator, start, [0, 1])
