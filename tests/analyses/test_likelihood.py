"""`log_likelihood` against closed forms, and against the forward algorithm in SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from scipy.integrate import solve_ivp

import ajcjax as ajc
from ajcjax._analyses.likelihood.tracks import pack

SOURCES, TARGETS = [0, 0, 1, 1], [1, 2, 0, 2]  # well, ill, dead
RATES = np.array([0.4, 0.1, 0.3, 0.5])


def illness(rates=RATES, **options):
    return ajc.from_rates(SOURCES, TARGETS, rates, num_states=3, **options)


def decay(rate, **options):
    return ajc.from_rates([0], [1], rate, num_states=2, **options)


def jumps(rates):
    matrix = np.zeros((3, 3))
    matrix[SOURCES, TARGETS] = rates
    return matrix


def dense(rates):
    return jumps(rates) - np.diag(jumps(rates).sum(axis=1))


@pytest.fixture(scope="module")
def visits():
    """Ragged and shuffled, with one subject that is seen only once."""
    random, rows = np.random.default_rng(0), []
    for name, count in zip("qwertz", [5, 1, 9, 2, 4, 3], strict=True):
        states = random.integers(0, 2, count)
        states[-1] = 2 if count > 3 else states[-1]
        times = np.cumsum(random.uniform(0.1, 1, count))
        rows += zip([name] * count, times, states, random.normal(size=count), strict=True)
    table = pd.DataFrame(rows, columns=["name", "time", "state", "dose"])
    return table.sample(frac=1, random_state=1)


def reference(visits, rates, chances=None, initial=None):
    """`rates(t, dose)`. Death times are exact."""
    chances = np.eye(3)[visits.state] if chances is None else chances
    values = []
    for _, rows in visits.reset_index(drop=True).groupby("name", sort=False):
        rows = list(rows.sort_values("time").itertuples())
        first = chances[rows[0].Index]
        mass = first / first.sum() if initial is None else initial * first
        for before, row in zip(rows, rows[1:], strict=False):

            def slope(t, mass, dose=before.dose):
                return mass @ dense(rates(t, dose))

            span = before.time, row.time
            mass = solve_ivp(slope, span, mass, "DOP853", rtol=1e-11, atol=1e-20).y[:, -1]
            mass = mass @ jumps(rates(row.time, before.dose)) if row.state == 2 else mass
            mass = mass * chances[row.Index]
        values.append(np.log(mass.sum()))
    return np.array(values)


def of_visits(generator, visits, states=None, **options):
    states = visits.state if states is None else states
    return ajc.log_likelihood(
        generator, visits.name, visits.time, states, exact=visits.state == 2, **options
    )


def test_ragged_frame_with_exact_deaths_and_initial(visits):
    initial = np.array([0.7, 0.3, 0])
    result = of_visits(illness(), visits, initial=initial)
    assert result.success and result.failed_row == -1
    expected = reference(visits, lambda t, dose: RATES, initial=initial)
    np.testing.assert_allclose(result.values, expected, atol=1e-8)


def test_hidden_states_and_covariates_with_their_gradient(visits):
    def chances(error, xp):
        misread = xp.array([[1 - error, error, 0], [error, 1 - error, 0], [0, 0, 1]])
        return 1e-3 * misread.T[visits.state.to_numpy()]

    def total(x):
        def generator(row):
            return illness(RATES * jnp.exp(x[0] * row["dose"] * jnp.arange(4)))

        options = {"covariates": {"dose": visits.dose}, "initial": jnp.array([x[2], 1 - x[2], 0])}
        return of_visits(generator, visits, chances(x[1], jnp), **options).values.sum()

    def expected(x):
        def rates(t, dose):
            return RATES * np.exp(x[0] * dose * np.arange(4))

        return reference(visits, rates, chances(x[1], np), np.array([x[2], 1 - x[2], 0])).sum()

    x = np.array([0.2, 0.1, 0.6])
    value, gradient = jax.jit(jax.value_and_grad(total))(x)
    slopes = [(expected(x + step) - expected(x - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
    np.testing.assert_allclose([value, *gradient], [expected(x), *slopes], rtol=1e-6)


def test_time_dependent_rates_with_a_jump_covariates_and_censoring(visits):
    def rates(t, dose, xp=np):
        return RATES * xp.exp(0.3 * dose + 0.2 * t * np.arange(4)) * xp.where(t < 1.5, 1, 0.3)

    def generator(dose):
        return illness(lambda t: rates(t, dose, jnp), breakpoints=[1.5])

    chances = np.eye(3)[visits.state]
    chances[(visits.state < 2) & (visits.dose > 0.3)] = [1, 1, 0]
    values = of_visits(generator, visits, chances, covariates=visits.dose).values
    np.testing.assert_allclose(values, reference(visits, rates, chances), atol=1e-6)


def test_a_data_frame_gives_its_covariates_by_name_or_as_rows(visits):
    expected = reference(visits, lambda t, dose: RATES * np.exp(dose))
    for covariates, dose in (visits, lambda row: row["dose"]), (visits[["dose"]], jnp.sum):

        def generator(row, dose=dose):
            return illness(RATES * jnp.exp(dose(row)))

        found = of_visits(generator, visits, covariates=covariates).values
        np.testing.assert_allclose(found, expected, atol=1e-7)
    with pytest.raises(ValueError, match="no column 'age'.*'dose'"):
        of_visits(lambda row: illness() * row["age"], visits, covariates=visits)


def test_weibull_survival_and_its_tangent():
    ends, died = np.array([0.3, 2.0, 1.1]), np.array([1, 0, 1])
    times, states = np.c_[0 * ends, ends].ravel(), np.c_[0 * died, died].ravel()

    def values(shape):
        hazard = decay(lambda t: shape * t[None] ** (shape - 1))
        subjects = np.repeat(range(3), 2)
        return ajc.log_likelihood(hazard, subjects, times, states, exact=states == 1).values

    def expected(shape):
        return died * jnp.log(shape * ends ** (shape - 1)) - ends**shape

    found, wanted = (jax.jvp(function, (0.5,), (1.0,)) for function in (values, expected))
    np.testing.assert_allclose(found, wanted, atol=2e-5)


def test_an_entry_at_a_breakpoint_has_the_rate_before_it():
    generator = ajc.piecewise([[[0, 2], [0, 0]], [[0, 7], [0, 0]]], [0, 1, 2])
    result = ajc.log_likelihood(generator, [0] * 3, [1, 0, 1], [1, 0, 1], exact=[1, 0, 1])
    np.testing.assert_allclose(result.values, np.log(2) - 2, rtol=1e-8)


def test_tiny_chances_traced_data_and_failures_in_a_batch():
    def solve(rate, times, states):
        return ajc.log_likelihood(decay(rate[None]), [0, 0], times, states, throw=False)

    members = [
        (400, [0, 1], [0, 0]),
        (1e-40, [3, 1], [1, 0]),
        (1, [0, 1], [1, 0]),
        (1, [0, 1], [0, 2]),
        (1, [0, np.nan], [0, 1]),
        (-1, [0, 1], [0, 1]),
        (900, [0, 1], [0, 0]),
    ]
    batch = jax.jit(jax.vmap(solve))(*map(jnp.array, zip(*members, strict=True)))
    np.testing.assert_allclose(batch.values[:2, 0], [-400, np.log(2e-40)], rtol=1e-8)
    assert np.isnan(batch.values[2:]).all()
    assert [ajc.Status(code).name for code in batch.status.tolist()[2:]] == [
        "IMPOSSIBLE_OBSERVATION",
        "INVALID_OBSERVATIONS",
        "INVALID_OBSERVATIONS",
        "INVALID_RATES",
        "IMPOSSIBLE_OBSERVATION",
    ]
    assert batch.failed_row.tolist() == [-1, -1, 1, -1, -1, 1, 1]


def test_ten_thousand_hidden_observations_in_float32(float32):
    chances = np.random.default_rng(0).uniform(0.01, 0.2, (10_000, 2))
    matrix, times = np.array([[-1.0, 1], [2, -2]]), 1.7e9 + 0.5 * np.arange(10_000)
    step, mass, expected = scipy.linalg.expm(0.5 * matrix), np.array([2, 1]) / 3, 0
    for row in chances:
        mass = mass @ step * row
        mass, expected = mass / mass.sum(), expected + np.log(mass.sum())
    generator = ajc.constant(matrix)
    result = ajc.log_likelihood(generator, [7] * 10_000, times, chances, initial=[2 / 3, 1 / 3])
    assert result.values.dtype == np.float32
    np.testing.assert_allclose(result.values, expected, rtol=1e-6)
    with pytest.raises(ValueError, match="row 1 .* float32 cannot keep"):
        ajc.log_likelihood(generator * jnp.cos, [7] * 10_000, times, chances)


def test_many_states_need_no_square():
    size = 30_000
    ring = ajc.from_rates(range(size), np.roll(range(size), -1), np.ones(size), num_states=size)
    method = ajc.Adaptive(linear_solver="matrix_free")
    result = ajc.log_likelihood(ring, [0] * 3, [0, 1, 3], [5, 7, 8], method=method)
    np.testing.assert_allclose(result.values, np.log(0.5 * 2) - 3, rtol=1e-6)


def test_packing_keeps_runs_in_order_and_wastes_little():
    lengths = np.r_[np.random.default_rng(0).integers(1, 30, 200), 500]
    begins = np.concatenate([np.arange(length) == 0 for length in lengths])
    intervals, _, slots = pack(begins, 64)
    assert (intervals.ravel()[slots] == np.arange(len(begins))).all()
    assert (np.diff(slots)[~begins[1:]] == intervals.shape[1]).all()
    assert intervals.size < 1.5 * len(begins)


def test_a_zero_rate_names_the_row_even_under_jit():
    def solve(rate):
        return ajc.log_likelihood(decay(rate), list("abab"), [0, 0, 1, 1], [0, 0, 0, 1]).values

    with pytest.raises(ValueError, match=r"impossible.*row 3 \(subject b, time 1\)"):
        solve(np.zeros(1))
    with pytest.raises(Exception, match="impossible.*See row 3"):
        jax.jit(solve)(np.zeros(1)).block_until_ready()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"states": [0, 0, 2, 1]}, r"State 1 in row 3 \(subject b, time 2\) .* row 2.* absorbing"),
        ({"states": np.eye(3)[[0, 0, 2, 1]]}, "row 3 .* absorbing"),
        ({"states": [0, 0, 2, 2], "exact": [0, 0, 1, 1]}, "row 3 .* enter that state again"),
        ({"times": [0, 0, 1, 1]}, "row 3 .* two states at one time"),
        ({"times": [0, 0, None, 2]}, "row 2 .* time is missing"),
        ({"times": pd.array([0, 0, pd.NA, 2])}, "row 2 .* time is missing"),
        ({"times": pd.date_range("2020", periods=4)}, "Convert them to numbers"),
        ({"states": [1, 1, 2, 3]}, "row 3 .* is 3, .* count from 0"),
        ({"states": [0, 0.5, 1, 2]}, "row 1 .* out of range"),
        ({"states": [0, np.nan, 1, 2]}, "row 1 .* state is missing"),
        ({"states": np.eye(4)[:, :3]}, "row 3 .* one must be positive"),
        ({"states": np.ones((4, 2))}, "each of the 3 states"),
        ({"states": [0, 1]}, "one row for each observation"),
        ({"subjects": ["a", "b", None, "b"]}, "Row 2 has no subject"),
        ({"exact": [0, 0, 0, 2]}, "row 3 .* must be a mask"),
        ({"initial": np.ones((3, 3)) / 3}, "one for each subject"),
        ({"initial": [1, 1, 0]}, "not a distribution"),
        ({"covariates": np.ones(4)}, "must be a function"),
        ({"generator": lambda row: illness()}, "pass the `covariates`"),
        ({"generator": lambda x: illness() * x, "covariates": [1, 1, np.nan, 1]}, "row 2 .* miss"),
        ({"generator": lambda x: illness() * float(x), "covariates": np.ones(4)}, "traceable"),
        ({"generator": ajc.from_rates([0, 1], [2, 2], [1, 1], num_states=3)}, "row 2 .* forbids"),
    ],
)
def test_bad_data_are_named(change, message):
    good = {"subjects": list("abbb"), "times": [0, 0, 1, 2], "states": [0, 0, 1, 2]}
    with pytest.raises(ValueError, match=message):
        ajc.log_likelihood(**{"generator": illness(), **good, **change})
