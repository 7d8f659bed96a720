"""Output times do not set the cells, and yet no less is seen than at each of them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from precise import assert_close
from references import central_differences, dense_generator
from scipy.integrate import solve_ivp

import ajcjax as ajc

# A ring with a drive of amplitude x[0]. Without it, and at x[1] = 1, the start is stationary.
SOURCES, TARGETS = np.array([0, 1, 2, 1]), np.array([1, 2, 0, 0])
RATES, FREQUENCIES = np.array([2, 1, 1, 3.0]), np.array([3, 5, 2, 7.0])
INITIAL, OBSERVABLE = np.array([0.5, 0.25, 0.25]), np.array([1, -0.5, 2])
TARGET = np.arange(3) == 2
DRIVEN, AT_REST = np.array([0.9, 1.4]), np.array([0, 1.0])

RNG = np.random.default_rng(0)
TIMES = np.r_[0, np.sort(RNG.uniform(0, 3, 3998)), 3]
COTANGENT = RNG.normal(size=(len(TIMES), 3))


def rates(x, t, xp):
    return RATES * xp.exp(x[0] * xp.sin(FREQUENCIES * t)) * xp.where(SOURCES == 0, x[1], 1)


def matrix(x, t):
    return dense_generator(SOURCES, TARGETS, rates(x, t, np), 3)


def solved(name, x, times):
    generator = ajc.from_rates(SOURCES, TARGETS, lambda t: rates(x, t, jnp), num_states=3)
    if name == "occupation":
        result = ajc.occupation(generator, INITIAL, times)
        return result.time, result.stats.cells
    if name == "holding_time":
        # It does not count its cells, but fails if it needs more than it may try.
        method = ajc.Adaptive(max_cells=len(TIMES) // 20)
        return ajc.holding_time(generator, times, method=method).survival, None
    if name == "running_cost":
        result = ajc.running_cost(generator, times, state_cost=OBSERVABLE)
    else:
        data = {"propagate": (INITIAL,), "koopman": (OBSERVABLE,), "committor": (TARGET, None)}
        result = getattr(ajc, name)(generator, *data[name], times)
    return result.values, result.stats.cells


def velocity(name, x, t, y):
    q = matrix(x, t)
    if name == "propagate":
        return y @ q
    if name == "occupation":  # the time spent, whose slope is the distribution, and that
        return np.r_[y[3:], y[3:] @ q]
    if name == "holding_time":
        return np.diag(q) * y
    if name == "committor":
        return -(q @ y) * ~TARGET
    return -q @ y - (OBSERVABLE if name == "running_cost" else 0)


def reference(name, x):
    start, order = {
        "propagate": (INITIAL, 1),
        "occupation": (np.r_[np.zeros(3), INITIAL], 1),
        "holding_time": (np.ones(3), 1),
        "koopman": (OBSERVABLE, -1),
        "committor": (1.0 * TARGET, -1),
        "running_cost": (np.zeros(3), -1),
    }[name]
    times, field = TIMES[::order], functools.partial(velocity, name, x)
    # Short steps keep SciPy's interpolant as accurate as its steps.
    options = {"rtol": 1e-12, "atol": 1e-14, "max_step": 0.02}
    return solve_ivp(field, times[[0, -1]], start, "DOP853", times, **options).y.T[::order]


def assert_dense_and_cheap(name, tolerance):
    solve = jax.jit(functools.partial(solved, name))
    values, cells = solve(DRIVEN, TIMES)
    assert_allclose(values, reference(name, DRIVEN)[:, :3], rtol=tolerance, atol=tolerance / 10)
    if cells is None:
        return
    # Repeating the end asks for [0, T] alone, without compiling again.
    bare = solve(DRIVEN, np.where(TIMES > 0, TIMES[-1], 0))[1]
    assert cells <= 1.5 * bare + 4 and cells < len(TIMES) / 20


@pytest.mark.parametrize(
    "name", ["propagate", "koopman", "committor", "running_cost", "occupation", "holding_time"]
)
def test_many_outputs_are_accurate_and_cost_no_cells(name):
    assert_dense_and_cheap(name, 1e-5)


@pytest.fixture
def float32(float32):
    """While a program is cached, JAX remembers the dtype that it gave to its NumPy constants."""
    jax.clear_caches()
    yield
    jax.clear_caches()


def test_many_outputs_in_float32(float32):
    assert_dense_and_cheap("propagate", 1e-3)


@functools.partial(jax.jit, static_argnums=0)
def gradients(name, x, cotangent):
    def loss(x, times):
        return jnp.sum(cotangent * solved(name, x, times)[0])

    return jax.grad(loss, argnums=(0, 1))(x, TIMES)


@pytest.mark.parametrize("x", [DRIVEN, AT_REST], ids=["driven", "at rest"])
@pytest.mark.parametrize(
    "name", ["propagate", "koopman", pytest.param("occupation", marks=pytest.mark.study)]
)
def test_gradients_with_a_cotangent_on_every_row(name, x):
    expected = central_differences(lambda x: np.sum(COTANGENT * reference(name, x)[:, :3]), x)
    assert_allclose(gradients(name, x, COTANGENT)[0], expected, rtol=1e-4)


@pytest.mark.parametrize("name", ["propagate", "koopman", "occupation"])
def test_gradients_by_inner_output_times(name):
    rows = zip(TIMES, reference(name, DRIVEN), strict=True)
    expected = (COTANGENT * [velocity(name, DRIVEN, t, y)[:3] for t, y in rows]).sum(axis=1)
    assert_close(gradients(name, DRIVEN, COTANGENT)[1][1:-1], expected[1:-1], 1e-4)


def test_tangents_of_every_row():
    tangent = jax.jit(jax.jacfwd(lambda x: solved("propagate", x, TIMES)[0]))
    for x in (DRIVEN, AT_REST):
        up, down = (reference("propagate", x + [step, 0]) for step in (1e-4, -1e-4))
        assert_close(tangent(x)[..., 0], (up - down) / 2e-4, 1e-4)


# A decay at rate 1, and a pulse of unit area that no breakpoint announces.


def pulsed(amplitude, centre, width, smooth):
    def rate(t):
        u = (t - centre) / width
        shape = jnp.where(smooth, 2 * jnp.cos(np.pi * u) ** 2, 1)
        return (1 + amplitude * jnp.where(jnp.abs(u) < 0.5, shape, 0) / width)[None]

    return ajc.from_rates([0], [1], rate, num_states=2)


@functools.partial(jax.jit, static_argnums=(0, 1))
def survival_and_slope(solver, max_cell_length, times, amplitude, *pulse):
    method = max_cell_length and ajc.Adaptive(max_cell_length=max_cell_length)

    def survival(amplitude):
        solution = getattr(ajc, solver)(pulsed(amplitude, *pulse), [1, 0], times, method=method)
        return solution.values[-1 if solver == "propagate" else 0, 0], solution.stats.cells

    return jax.value_and_grad(survival, has_aux=True)(amplitude)


@pytest.mark.parametrize("amplitude", [0.7, 0.0])
@pytest.mark.parametrize("smooth", [True, False], ids=["smooth", "square"])
@pytest.mark.parametrize("solver", ["propagate", "koopman"])
def test_a_very_short_pulse_that_covers_an_output_time(solver, smooth, amplitude):
    times, width = np.linspace(0, 1, 101), 1e-5
    for centre in times[[1, 37, 82]] + width * np.array([0, 0.3, -0.2]):
        (value, _), slope = survival_and_slope(
            solver, None, times, amplitude, centre, width, smooth
        )
        assert_allclose([value, -slope], np.exp(-1 - amplitude), rtol=1e-4)


@pytest.mark.parametrize("amplitude", [0.7, 0.0])
@pytest.mark.parametrize("solver", ["propagate", "koopman"])
def test_a_bound_on_the_cells_finds_a_pulse_that_covers_no_output_time(solver, amplitude):
    times, width = np.array([0, 1.0]), 2e-3
    for centre in (0.0137, 0.4242, 0.871):
        (value, cells), slope = survival_and_slope(
            solver, width, times, amplitude, centre, width, True
        )
        assert_allclose([value, -slope], np.exp(-1 - amplitude), rtol=1e-4)
        assert 1 / width <= cells < 2 / width


@pytest.mark.parametrize("length", [0, -1.0, np.nan])
def test_a_bound_on_the_cells_must_be_positive(length):
    with pytest.raises(ValueError, match="max_cell_length"):
        ajc.Adaptive(max_cell_length=length)
