import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import ajcjax as ajc

WANTED = np.array([0.5, -1.0, 0.9, 0.3, 3.0, 0.8])


def distance(x):
    return jnp.sum((x - WANTED) ** 2)


def protocol(values, **options):
    return ajc.Protocol(np.arange(len(values)), np.array(values, float), **options)


def tune(objective, constraints, start, **options):
    """With functions of the values."""
    first, *others = (lambda p, f=f: f(p.values) for f in (objective, *constraints))
    return ajc.tune(first, start, constraints=others, progress=False, **options)


def hock_schittkowski_43(x):
    squares = jnp.array([[1.0, 1, 1, 1], [1, 2, 1, 2], [2, 1, 1, 0]]) @ x**2
    lines = jnp.array([[1.0, -1, 1, -1], [-1, 0, 0, -1], [2, -1, 0, -1]]) @ x
    return squares + lines - jnp.array([8.0, 10, 5])


def rosen_suzuki(x):
    return jnp.array([1.0, 1, 2, 1]) @ x**2 + jnp.array([-5.0, -5, -21, 7]) @ x


RADIUS = np.linalg.norm(WANTED)
PROBLEMS = {
    "ball": (distance, [lambda x: x @ x - 1], [0] * 6, (RADIUS - 1) ** 2),
    "from far outside": (distance, [lambda x: x @ x - 1], [30] * 6, (RADIUS - 1) ** 2),
    "from the free minimum": (distance, [lambda x: x @ x - 1], WANTED, (RADIUS - 1) ** 2),
    "not binding": (lambda x: distance(x) + 1, [lambda x: x @ x - 50], [9] * 6, 1),
    "linear": (jnp.sum, [lambda x: x @ x - 1], [0.1, 0.5, 0, 0], -2),
    "three at once": (rosen_suzuki, [hock_schittkowski_43], [0] * 4, -44),
    "tiny limit": (lambda x: x @ x, [lambda x: jnp.exp(-x.sum()) - 1e-9], [1, 0], 214.726873),
    "falls faster": (lambda x: -jnp.sum(x**5), [lambda x: x - 2], [0.1, 0.1], -64),
    "beside a pole": (
        lambda x: jnp.sum(1 / x**2),
        [lambda x: x @ (x * np.r_[1, 4]) - 3],
        [1e-3, 1],
        3,
    ),
    "twice the same": (distance, [lambda x: x[4] - 1, lambda x: 3 * x[4] - 3], [0] * 6, 4),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_known_minima(name, tolerance):
    objective, constraints, start, least = PROBLEMS[name]
    result = tune(objective, constraints, protocol(start))
    assert result.converged and result.feasible and result.failures == 0
    assert result.value == pytest.approx(least, rel=tolerance)
    values = np.hstack([g(result.protocol.values) for g in constraints])
    assert (values <= 0).all()
    np.testing.assert_allclose(result.constraints, values, atol=tolerance)
    assert result.value == pytest.approx(float(objective(result.protocol.values)), rel=1e-6)


@pytest.mark.parametrize(("unit", "other"), [(1e-12, 1e9), (1e12, 1e-9)])
def test_units_do_not_matter(unit, other):
    result = tune(lambda x: unit * distance(x), [lambda x: other * (x @ x - 1)], protocol([1] * 6))
    assert result.converged
    np.testing.assert_allclose(result.protocol.values, WANTED / RADIUS, atol=2e-3)


def test_with_bounds_and_order_against_slsqp():
    result = tune(
        distance, [lambda x: x @ x - 2], protocol([0] * 6, bounds=(0, 0.8), monotone="increasing")
    )
    limits = {"type": "ineq", "fun": lambda x: np.r_[2 - x @ x, np.diff(x)]}
    options = {"bounds": [(0, 0.8)] * 6, "constraints": limits, "tol": 1e-12}
    expected = scipy.optimize.minimize(lambda x: np.sum((x - WANTED) ** 2), WANTED, **options)
    assert result.converged and result.value == pytest.approx(expected.fun, rel=2e-6)


def test_an_equation_as_two_constraints(tolerance):
    result = tune(distance, [lambda x: x.sum() - 1, lambda x: 1 - x.sum()], protocol([0] * 6))
    assert result.converged and result.value == pytest.approx(3.5**2 / 6, rel=tolerance)
    assert result.protocol.values.sum() == pytest.approx(1, rel=tolerance / 10)


@pytest.mark.parametrize(
    ("constraints", "least"),
    [
        ([lambda x: x @ x + 1], 1),
        ([lambda x: 3.001 - x[0]], 0.001),
        ([lambda x: x[0] - 1, lambda x: 2 - x[0]], None),
        ([lambda x: 1.0], 1),
    ],
)
def test_constraints_that_cannot_be_met(constraints, least, tolerance):
    result = tune(distance, constraints, protocol([0.5] * 6, bounds=(-3, 3)))
    assert result.reason == "infeasible" and not result.converged and not result.feasible
    assert "exceeded by" in repr(result)
    assert least is None or result.constraints[0] == pytest.approx(least, rel=1e-3)


def test_a_start_that_meets_them_beats_a_lower_one_that_does_not():
    def outside_the_right_well(x):
        return (x[0] ** 2 - 1) ** 2 - 0.3 * x[0]

    starts = [protocol([x, 0], bounds=bounds) for x, bounds in ((-1, (-2, 0)), (1.2, (0, 2)))]
    result = tune(lambda x: (x[0] + 1) ** 2, [outside_the_right_well], starts)
    assert [start.reason for start in result.starts] == ["infeasible", "converged"]
    assert result.converged and result.value > result.starts[0].value


def test_few_steps_and_optax():
    ball = [lambda x: x @ x - 1]
    result = tune(distance, ball, protocol([0] * 6), max_steps=2)
    assert result.reason == "max_steps" and result.feasible and result.value < result.history[0]
    result = tune(distance, ball, protocol([0] * 6), optimizer=optax.adam(0.02), max_steps=2000)
    assert result.converged and result.value == pytest.approx((RADIUS - 1) ** 2, rel=1e-5)


def test_least_effort_for_a_survival_of_one_per_cent(float32):
    """The effort is the integral of the squared rate, so the best rate is constant."""

    def excess(rate):
        decay = ajc.from_rates([0], [1], rate.map(lambda k: k[None]), num_states=2)
        return ajc.propagate(decay, [1, 0], [0, 3]).values[-1, 0] - 0.01

    start = ajc.Protocol([0, 1, 3], [0.1, 0.5], kind="constant", bounds=(0, 10))
    result = ajc.tune(
        lambda p: p.values**2 @ jnp.diff(p.times), start, constraints=[excess], progress=False
    )
    assert result.converged and result.constraints[0] <= 0
    assert result.value == pytest.approx(np.log(100) ** 2 / 3, rel=3e-4)


def test_bad_constraints():
    start = protocol([0] * 6)
    with pytest.raises(ValueError, match="list of functions"):
        ajc.tune(lambda p: p.values[0], start, constraints=lambda p: p.values[0], progress=False)
    with pytest.raises(ValueError, match=r"`constraints\[0\]` must return .* bool"):
        tune(distance, [lambda x: x[0] < 1], start)
    with pytest.raises(ajc.SolveError, match=r"`constraints\[1\]` fails at the starting"):
        tune(distance, [jnp.sum, lambda x: jnp.log(x[0])], start)
