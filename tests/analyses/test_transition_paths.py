"""Transition path theory against pytpt, dense references and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
from references import central_differences, dense_generator

import ajcjax as ajc

# An irreversible chain with a repeated edge, a loop, and a direct jump from source to target.
STARTS = np.array([0, 1, 1, 2, 2, 3, 3, 4, 4, 0, 1, 2, 3])
ENDS = np.array([1, 0, 2, 1, 3, 4, 1, 3, 0, 4, 2, 2, 2])
RATES = np.array([1.0, 2.0, 0.7, 1.5, 1.2, 0.9, 0.4, 0.8, 0.5, 0.1, 0.6, 3.0, 0.3])
SOURCE, TARGET = np.arange(5) == 0, np.arange(5) == 4
INITIAL = np.array([0.5, 0.2, 0.1, 0.1, 0.1])
TIMES = np.array([0.0, 0.5, 2.0])
# The quickest method to compile, for tests of what is built on top of the sweeps.
PLAIN = ajc.FixedGrid(1000, degree=0)


def driven_rates(t, rates=RATES, xp=np):
    return rates * (1 + 0.8 * xp.sin(np.pi * t + np.arange(len(STARTS))))


def driven(rates=RATES):
    rates = jnp.asarray(rates)
    return ajc.from_rates(STARTS, ENDS, lambda t: driven_rates(t, rates, jnp), num_states=5)


def matrix_at(t, rates=RATES):
    return dense_generator(STARTS, ENDS, driven_rates(t, rates), 5)


def dense(flux):
    matrix = np.zeros((5, 5))
    np.add.at(matrix, (STARTS, ENDS), flux)
    return matrix


def reference(rates=RATES, end=2.0, initial=None):
    """Rate and mean time from their definitions. With no `initial`, from periodic ends."""
    between, options = ~(SOURCE | TARGET), {"rtol": 1e-11, "atol": 1e-13, "dense_output": True}

    def mass_slope(t, y):
        density, labelled = y[:5], np.where(SOURCE, y[:5], y[5:])
        return np.r_[density @ matrix_at(t, rates), between * (labelled @ matrix_at(t, rates))]

    def committor_slope(t, q):
        return -(between * (matrix_at(t, rates) @ q))

    start = np.r_[INITIAL if initial is None else initial, np.zeros(5)]
    terminal, change = TARGET * 1.0, 1.0
    while change > 1e-11:
        mass = scipy.integrate.solve_ivp(mass_slope, (0, end), start, "DOP853", **options)
        forward = scipy.integrate.solve_ivp(
            committor_slope, (end, 0), terminal, "DOP853", **options
        )
        change = (initial is None) * np.abs(
            np.r_[mass.y[:, -1] - start, forward.y[:, -1] - terminal]
        ).max()
        start, terminal = mass.y[:, -1], forward.y[:, -1]

    def integrand(t):
        y, q = mass.sol(t), forward.sol(t)
        return np.array([y[0] * matrix_at(t, rates)[0] @ q, y[5:] @ q])

    count, time = scipy.integrate.quad_vec(integrand, 0, end, epsrel=1e-10)[0]
    return np.array([count / end, time / count])


@pytest.fixture(scope="module")
def finite():
    return ajc.transition_paths(driven(), SOURCE, TARGET, TIMES, initial=INITIAL)


@pytest.fixture(scope="module")
def periodic():
    return ajc.transition_paths(driven(), SOURCE, TARGET, TIMES, periodic=True)


def discrete_errors(paths, case, steps):
    """How far pytpt, on expm(dt Q), is from each of our statistics."""
    module, dt = pytest.importorskip(f"pytpt.{case}"), 2 / steps
    matrices = [scipy.linalg.expm(dt * matrix_at((k + 0.5) * dt)) for k in range(steps)]
    sets = [np.flatnonzero(mask) for mask in (SOURCE, TARGET, ~(SOURCE | TARGET))]
    arguments = (steps + 1, *sets, INITIAL) if case == "finite" else (steps, *sets)
    theirs = module.tpt(lambda k: matrices[k % steps], *arguments)
    theirs.compute_statistics()
    k, off_diagonal = steps // 4, 1 - np.eye(5)
    pairs = [
        (paths.forward_committor[1], theirs.q_f[k]),
        (paths.backward_committor[1], theirs.q_b[k]),
        (paths.reactive_density[1], theirs.reac_dens[k]),
        (dense(paths.flux[1]), theirs.current[k] * off_diagonal / dt),
        (dense(paths.net_flux[1]), theirs.eff_current[k] / dt),
        (paths.departure_rate[1], theirs.rate[k, 0] / dt),
        (paths.arrival_rate[1], theirs.rate[k, 1] / dt),
        (paths.rate, theirs.time_av_rate[0] / dt),
        (paths.mean_transition_time, theirs.av_length * dt),
    ]
    return np.array([np.abs(ours - other).max() / np.abs(ours).max() for ours, other in pairs])


@pytest.mark.parametrize("case", ["finite", "periodic"])
def test_discrete_time_converges_to_every_statistic(case, request):
    paths = request.getfixturevalue(case)
    coarse, fine = (discrete_errors(paths, case, steps) for steps in (100, 400))
    assert fine.max() < 0.02
    assert (coarse / fine > 3.5).all()


def test_averages_are_accurate_with_few_output_times(finite, periodic):
    for paths, initial in ((finite, INITIAL), (periodic, None)):
        averages = [paths.rate, paths.mean_transition_time]
        np.testing.assert_allclose(averages, reference(initial=initial), rtol=1e-6)


def test_periodic_statistics_repeat(periodic):
    for name in ("density", "forward_committor", "backward_committor", "flux"):
        first, _, last = getattr(periodic, name)
        np.testing.assert_allclose(first, last, rtol=1e-6, atol=1e-12)


def test_unreached_states_and_no_transitions():
    start = np.eye(5)[0]
    paths = ajc.transition_paths(driven(RATES * (ENDS != 4)), SOURCE, TARGET, TIMES, initial=start)
    assert paths.success and paths.rate == 0 and np.isnan(paths.mean_transition_time)
    np.testing.assert_array_equal(paths.backward_committor[0], start)
    np.testing.assert_allclose(paths.backward_committor[1], ~TARGET, atol=1e-9)


def test_rare_transitions_have_relative_accuracy():
    rates = RATES * np.where(STARTS == 0, 1e-10, 1)
    rare, rarer = (
        ajc.transition_paths(driven(rates / f), SOURCE, TARGET, TIMES, initial=np.eye(5)[0])
        for f in (np.where(STARTS == 0, 1e-3, 1), 1)
    )
    np.testing.assert_allclose(rarer.rate, rare.rate / 1e3, rtol=1e-5)
    np.testing.assert_allclose(rarer.mean_transition_time, rare.mean_transition_time, rtol=1e-4)


def test_gradient_on_a_finite_horizon():
    def averages(x):
        generator, times = driven(RATES * x[0] ** (STARTS == 1)), TIMES / 2 * x[1]
        initial = INITIAL + x[2] * np.array([1, -1, 0, 0, 0])
        paths = ajc.transition_paths(
            generator, SOURCE, TARGET, times, initial=initial, method=PLAIN
        )
        return paths.rate + paths.mean_transition_time

    def expected(x):
        initial = INITIAL + x[2] * np.array([1, -1, 0, 0, 0])
        return reference(RATES * x[0] ** (STARTS == 1), x[1], initial).sum()

    x = np.array([1.2, 1.7, 0.05])
    gradient = jax.jit(jax.grad(averages))(x)
    np.testing.assert_allclose(gradient, central_differences(expected, x, 1e-4), rtol=1e-4)


def test_stationary_case_under_jit_and_vmap(float32):
    def solve(source, target):
        generator = ajc.from_rates(STARTS, ENDS, RATES, num_states=5)
        return ajc.transition_paths(generator, source, target, throw=False)

    paths = jax.jit(jax.vmap(solve))(np.stack([SOURCE, TARGET]), np.stack([TARGET, TARGET]))
    assert paths.status.tolist() == [0, ajc.Status.OVERLAPPING_SETS] and np.isnan(paths.rate[1])

    matrix, ends = dense_generator(STARTS, ENDS, RATES, 5), (SOURCE | TARGET)[:, None]
    density = scipy.linalg.null_space(matrix.T)[:, 0]
    density /= density.sum()
    forward = np.linalg.solve(np.where(ends, np.eye(5), matrix), TARGET)
    reverse = matrix.T * density / density[:, None]
    backward = np.linalg.solve(np.where(ends, np.eye(5), reverse), SOURCE)
    flux = (backward * density)[:, None] * matrix * forward * (1 - np.eye(5))
    for ours, expected in [
        (paths.backward_committor[0], backward),
        (dense(paths.flux[0]), flux),
        (dense(paths.net_flux[0]), np.maximum(flux - flux.T, 0)),
        (paths.rate[0], flux[0].sum()),
        (paths.mean_transition_time[0], (backward * density) @ forward / flux[0].sum()),
    ]:
        np.testing.assert_allclose(ours, expected, rtol=1e-5, atol=1e-12)


def leaky_wells(leak):
    """Two fast pairs joined by rates of size `leak`, and a state that is never entered."""
    weights = (
        np.array([[1, 2, 1, 3, 3, 1], [4, 1, 5, 1, 1, 2]])
        * jnp.array([1, 1, leak, leak, 1, 1])[None]
    )
    edges = [0, 1, 1, 2, 2, 3], [1, 0, 2, 1, 3, 2]
    return ajc.from_rates(
        *edges,
        lambda t: jnp.where(t < 0.4, weights[0], weights[1]),
        num_states=5,
        breakpoints=[0.4],
    )


def leaky_reference(leak, period=1.0):
    """The null vector by elimination without subtraction, which keeps tiny leaks."""
    first, second = (np.asarray(leaky_wells(leak).matrix(t).todense())[:4, :4] for t in (0, 1))
    step = scipy.linalg.expm(0.4 * first) @ scipy.linalg.expm((period - 0.4) * second)
    for k in (3, 2, 1):
        step[:k, k] /= step[k, :k].sum()
        step[:k, :k] += np.outer(step[:k, k], step[k, :k])
    mass = np.eye(5)[0]
    for k in (1, 2, 3):
        mass[k] = mass[:k] @ step[:k, k]
    return mass / mass.sum()


def test_periodic_distribution_and_its_gradient_are_right_or_fail_on_metastable_chains():
    def share(x):
        times = jnp.array([0, x[1]])
        solution = ajc.periodic_distribution(leaky_wells(x[0]), times, method=PLAIN, throw=False)
        return solution.values[0, 3], solution

    points = np.c_[[1e-2, 1e-7, 1e-14, 0.0, -1.0], np.full(5, 1.3)]
    gradients, solutions = jax.jit(jax.vmap(jax.grad(share, has_aux=True)))(points)
    failures = [ajc.Status.NOT_CONVERGED, ajc.Status.NOT_UNIQUE, ajc.Status.INVALID_RATES]
    assert solutions.status.tolist() == [0, 0, *failures]
    assert np.isnan(solutions.values[2:]).all() and np.isnan(gradients[2:]).all()
    for x, values in zip(points[:2], solutions.values, strict=False):
        np.testing.assert_allclose(values, [leaky_reference(*x)] * 2, rtol=1e-5)
    expected = central_differences(lambda x: leaky_reference(*x)[3], points[0])
    np.testing.assert_allclose(gradients[0], expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"target": SOURCE}, "overlap"),
        ({"target": np.zeros(5, bool)}, "`target` is empty"),
        ({"source": [0, 1, 2]}, "boolean mask"),
        ({"initial": None}, "needs both"),
        ({"periodic": True}, "take no `initial`"),
        ({"times": None, "initial": None}, "needs constant rates"),
        ({"times": [1.0, 1.0]}, "of some length"),
        ({"initial": np.ones(5)}, "not a distribution"),
    ],
)
def test_bad_input(changes, message):
    arguments = {"source": SOURCE, "target": TARGET, "times": TIMES, "initial": INITIAL}
    with pytest.raises(ValueError, match=message):
        ajc.transition_paths(driven(), **arguments | changes)


def test_the_net_flux_along_a_fast_edge(float32):
    ends = np.eye(4, dtype=bool)[[0, 3]]

    def line(slow, fast):
        rates = jnp.stack([slow, fast, 1, slow, fast, 1])
        return ajc.from_rates([0, 1, 2, 1, 2, 3], [1, 2, 3, 0, 1, 2], rates, num_states=4)

    def net_flux(slow):
        return ajc.transition_paths(line(slow, 1e9), *ends).net_flux

    # Conductances of `slow / 4` and `1 / 4` in series.
    found = jax.jit(lambda slow: jax.jvp(net_flux, (slow,), (1.0,)))(1.0)
    np.testing.assert_allclose(found, np.outer([1 / 8, 1 / 16], [1, 1, 1, 0, 0, 0]), rtol=1e-4)


def test_a_periodic_gradient_in_float32_does_not_chase_its_rounding(float32):
    def mean(peak):
        beta = ajc.Protocol([0, 0.5, 1], [1, peak, 2])
        generator = ajc.sqra([0, 1, 0.2, 0.7], beta, spacing=1.0)
        return ajc.periodic_distribution(generator, [0, 1]).values[0] @ np.arange(4.0)

    peaks = np.linspace(1.2, 3, 19)
    values, slopes = np.transpose(list(map(jax.jit(jax.value_and_grad(mean)), peaks)))
    np.testing.assert_allclose(slopes[1:-1], (values[2:] - values[:-2]) / 0.2, rtol=0.01)
