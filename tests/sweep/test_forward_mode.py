"""Forward mode and second derivatives with the default method."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import precise
import pytest
from precise import assert_close
from references import central_differences, dense_generator
from scipy.integrate import solve_ivp
from scipy.special import softmax

import ajcjax as ajc

# A landscape that is rocked with amplitude x[0], at the inverse temperature x[1].
POTENTIAL, PLACES = np.array([0, 1, 0.3, 0.8]), np.array([-1, -0.2, 0.5, 1])
SOURCES, TARGETS = np.array([0, 1, 2, 1, 2, 3]), np.array([1, 2, 3, 0, 1, 2])
FREQUENCY, TIMES = 15, np.array([0, 2.0])
INITIAL, OBSERVABLE = softmax(-POTENTIAL), np.array([0.2, -1, 0.7, 2])
TARGET, AVOID = np.arange(4) == 3, np.arange(4) == 0
# The second member starts at equilibrium and stays there, so its value needs no cells.
BATCH = np.array([[0.8, 1.3], [0, 1]])


def potential(x, t, xp):
    return POTENTIAL + PLACES * x[0] * xp.sin(FREQUENCY * t)


def rates(energy, beta, exp):
    return exp((energy[SOURCES] - energy[TARGETS]) * beta / 2) / beta


def rocked(x):
    return ajc.sqra(lambda t: potential(x, t, jnp), x[1], spacing=1.0)


def weigh(array):
    return array.ravel() @ np.cos(1.0 + np.arange(array.size))


def solved(name, x):
    generator = rocked(x)
    if name == "propagate":
        return ajc.propagate(generator, INITIAL, TIMES).values[-1]
    if name == "koopman":
        return ajc.koopman(generator, OBSERVABLE, TIMES).values[0]
    if name == "transition_matrix":
        return ajc.transition_matrix(generator, TIMES).values[-1]
    if name == "committor":
        return ajc.committor(generator, TARGET, AVOID, TIMES).values[0]
    if name == "running_cost":
        costs = {"state_cost": OBSERVABLE * x[1], "jump_cost": 0.5, "terminal": PLACES}
        return ajc.running_cost(generator, TIMES, **costs).values[0]
    if name == "occupation":
        counts = ajc.occupation(generator, INITIAL, TIMES)
        return jnp.append(counts.time[-1], counts.jumps[-1].sum())
    result = ajc.thermodynamics(generator, INITIAL, TIMES)
    return jnp.stack([result.work[-1], result.heat[-1], result.entropy_production[-1]])


@functools.cache
def integrated(*x):
    """All of `solved`, from one ordinary differential equation."""

    def field(t, y):
        free, stopped = y.reshape(5, 4, 4)[:2]
        matrix = dense_generator(SOURCES, TARGETS, rates(potential(x, t, np), x[1], np.exp), 4)
        stopping = matrix * ~(TARGET | AVOID)[:, None]
        power = PLACES * x[0] * FREQUENCY * np.cos(FREQUENCY * t)
        parts = free @ matrix, stopped @ stopping, free, -free * np.diag(matrix), free * power
        return np.ravel(parts)

    start = np.ravel([np.eye(4)] * 2 + [np.zeros((4, 4))] * 3)
    end = solve_ivp(field, TIMES, start, "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]
    free, stopped, time, jumps, work = end.reshape(5, 4, 4)
    final, jumps, work = INITIAL @ free, jumps.sum(axis=1), INITIAL @ work.sum(axis=1)
    heat = final @ potential(x, TIMES[-1], np) - INITIAL @ POTENTIAL - work
    entropy = INITIAL @ np.log(INITIAL) - final @ np.log(final)
    return {
        "propagate": final,
        "koopman": free @ OBSERVABLE,
        "transition_matrix": free,
        "committor": stopped @ TARGET,
        "running_cost": time @ OBSERVABLE * x[1] + 0.5 * jumps + free @ PLACES,
        "occupation": np.append(INITIAL @ time, INITIAL @ jumps),
        "thermodynamics": np.array([work, heat, entropy - x[1] * heat]),
    }


def differences(function, x, step):
    columns = [(function(x + d) - function(x - d)) / (2 * step) for d in step * np.eye(len(x))]
    return np.stack(columns, axis=-1)


def jacobians_and_hessians(function):
    def both(x):
        return jax.jacfwd(function)(x), jax.hessian(lambda x: weigh(function(x)))(x)

    return zip(BATCH, *jax.jit(jax.vmap(both))(BATCH), strict=True)


@pytest.mark.parametrize(
    "name",
    [
        "propagate",
        # Each of these compiles for half a minute.
        pytest.param("occupation", marks=pytest.mark.study),
        pytest.param("koopman", marks=pytest.mark.study),
        pytest.param("transition_matrix", marks=pytest.mark.study),
        pytest.param("committor", marks=pytest.mark.study),
        pytest.param("running_cost", marks=pytest.mark.study),
        pytest.param("thermodynamics", marks=pytest.mark.study),
    ],
)
def test_jacfwd_and_hessian_under_jit_and_vmap(name):
    def reference(x):
        return integrated(*x)[name]

    def gradient(x):
        return central_differences(lambda x: weigh(reference(x)), x, 2.0**-11)

    for x, jacobian, hessian in jacobians_and_hessians(functools.partial(solved, name)):
        expected = differences(reference, x, 2.0**-11)
        for column in range(2):  # the response to rocking is the smaller, and the harder to resolve
            assert_close(jacobian[..., column], expected[..., column], 1e-4)
        assert_close(hessian, differences(gradient, x, 2.0**-11), 1e-4)


@pytest.mark.parametrize(
    ("solver", "arguments", "reference"),
    [
        ("stationary_distribution", (), lambda *chain: precise.stationary_distribution(*chain, 4)),
        ("stationary_committor", (TARGET, AVOID), precise.stationary_committor),
        ("mean_first_passage_time", (TARGET,), precise.passage_time),
    ],
    ids=["distribution", "committor", "passage time"],
)
def test_jacfwd_and_hessian_of_stationary_solvers(solver, arguments, reference):
    def function(x):
        generator = ajc.sqra(POTENTIAL + PLACES * x[0], x[1], spacing=1.0)
        return getattr(ajc, solver)(generator, *arguments).values

    def exact(x):
        chain = (SOURCES, TARGETS), rates(POTENTIAL + PLACES * x[0], x[1], precise.exp)
        return reference(*chain, *arguments)

    for x, jacobian, hessian in jacobians_and_hessians(function):
        assert_close(jacobian, precise.derivative(exact, x), 1e-8)
        assert_close(hessian, precise.derivative(lambda x: weigh(exact(x)), x, order=2), 1e-8)


@pytest.fixture
def float32(float32):
    """While a program is cached, JAX remembers the dtype that it gave to its NumPy constants."""
    jax.clear_caches()
    yield
    jax.clear_caches()


def test_jvp_without_jit_in_float32(float32):
    x, direction = BATCH[1], np.array([1, 0.05])
    value, tangent = jax.jvp(
        functools.partial(solved, "propagate"), (jnp.asarray(x),), (jnp.asarray(direction),)
    )
    jacobian = differences(lambda x: integrated(*x)["propagate"], x, 2.0**-11)
    assert tangent.dtype == np.float32
    assert_close(value, INITIAL, 2e-4)
    assert_close(tangent, jacobian @ direction, 2e-3)


def test_first_and_second_derivatives_at_a_constant_rate_of_zero():
    def jumped(x):
        rate, mass, horizon = x
        generator = ajc.from_rates([0], [1], rate[None], num_states=2)
        return ajc.propagate(generator, jnp.array([mass, 0]), [0, horizon]).values[-1, 1]

    def exact(x):
        return x[1] * (1 - precise.exp(-x[0] * x[2]))

    both = jax.jit(lambda x: (jax.jacfwd(jumped)(x), jax.hessian(jumped)(x)))
    for x in np.array([[0, 1, 2], [0.7, 0.5, 1.5]]):
        for order, result in enumerate(both(x), start=1):
            assert_close(result, precise.derivative(exact, x, order), 1e-5)


@pytest.mark.parametrize(
    ("solver", "outer", "inner"),
    [
        ("koopman", jax.jacfwd, jax.grad),
        ("propagate", jax.jacrev, jax.grad),
        ("propagate", jax.jacfwd, jax.jacfwd),
    ],
    ids=["forward over reverse", "reverse over reverse", "forward over forward"],
)
def test_second_derivatives_have_error_control_of_their_own(solver, outer, inner):
    """At the origin, neither the value nor a first derivative sees the oscillation."""

    def survival(x):
        def rate(t):
            return 1 + x[:1] * x[1] * jnp.sin(60 * t) ** 2

        generator = ajc.from_rates([0], [1], rate, num_states=2)
        values = getattr(ajc, solver)(generator, [1, 0], [0, 1]).values
        return values[-1 if solver == "propagate" else 0, 0]

    def exact(x):
        return precise.exp(-1 - x[0] * x[1] * (0.5 - np.sin(120) / 240))

    second = jax.jit(outer(inner(survival)))
    for x in np.array([[0.5, 0.8], [0, 0]]):
        assert_close(second(x), precise.derivative(exact, x, order=2), 1e-4)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: ajc.periodic_distribution(rocked(x), [0, 2 * np.pi / FREQUENCY]).values,
        lambda x: ajc.coherent_sets(rocked(x), INITIAL, TIMES, 2).singular_values,
    ],
    ids=["periodic_distribution", "coherent_sets"],
)
def test_functions_without_forward_mode_say_so(function):
    with pytest.raises(ValueError, match="reverse mode"):
        jax.jvp(function, (BATCH[0],), (np.ones(2),))
