import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose
from references import sqra_matrix

import ajcjax as ajc

Q = np.array([[-3.0, 1, 2], [0, 0, 0], [4, 0, -4]])


def dense(generator, t=0.0):
    return generator.matrix(t).todense()


@pytest.mark.parametrize(
    "convert",
    [
        np.asarray,
        jnp.asarray,
        scipy.sparse.csr_array,
        scipy.sparse.coo_matrix,
        lambda q: BCOO.fromdense(q, nse=8),
        lambda q: q.astype(int).tolist(),
        lambda q: q - np.diag(np.diag(q)),
    ],
)
def test_matrix_formats(convert):
    generator = ajc.constant(convert(Q))
    assert_allclose(dense(generator), Q)
    assert_allclose(generator.exit_rates(), [3, 0, 4])
    assert_allclose(generator.jump_chain().todense(), [[0, 1 / 3, 2 / 3], [0, 1, 0], [1, 0, 0]])


def test_traced_matrices():
    sparse = BCOO.fromdense(Q)
    assert_allclose(jax.jit(lambda q: dense(ajc.constant(q)))(Q), Q)
    assert_allclose(jax.jit(lambda k: dense(ajc.constant(k * sparse)))(2.0), 2 * Q)


@pytest.mark.parametrize("style", ["%.6g", "%.6f"])
def test_a_printed_matrix_is_accepted(style):
    rates = np.random.default_rng(0).random((9, 9)) / 100 * (1 - np.eye(9))
    printed = np.char.mod(style, rates - np.diag(rates.sum(axis=1))).astype(float)
    assert_allclose(dense(ajc.constant(printed)).sum(axis=1), 0, atol=1e-16)


def test_piecewise_with_differing_patterns():
    other = np.array([[0, 0, 0], [5, -5, 0], [0, 0, 0]])
    generator = ajc.piecewise([scipy.sparse.csr_array(Q), other], [0, 1, 2])
    assert_allclose([dense(generator, t) for t in (0, 0.99, 1, 2)], [Q, Q, other, other])


def test_repeated_edges_add_and_loops_vanish():
    generator = ajc.from_rates([2, 0, 0, 1, 0], [0, 2, 1, 1, 2], [4, 1, 1, 9, 1], num_states=3)
    assert_allclose(dense(generator), Q)
    assert_allclose(generator.rates(), [4, 1, 1, 9, 1])
    assert not dense(ajc.from_rates([], [], [], num_states=2)).any()


@pytest.mark.parametrize(
    ("shape", "spacing", "periodic"),
    [
        ((5,), 0.5, True),
        ((4, 3), (0.5, 2.0), (False, True)),
        ((2, 1, 3), 1.5, True),
        ((2, 3, 2, 2), 1, False),
    ],
)
def test_sqra_matches_its_formula(shape, spacing, periodic):
    potential = 1e4 + np.random.default_rng(0).normal(size=shape)
    potential.flat[1] = np.inf
    generator = ajc.sqra(
        lambda t: t * potential, lambda t: 1 + t, spacing=spacing, periodic=periodic
    )
    expected = sqra_matrix(2 * potential, 3, spacing, periodic)
    assert_allclose(dense(generator, 2.0), expected, rtol=1e-10)
    assert_allclose(
        generator.rates(2.0), expected[generator.sources, generator.targets], rtol=1e-10
    )


def test_closed_states_leave_gradients_finite():
    def total(potential, beta):
        return ajc.sqra(potential, beta, spacing=1).exit_rates().sum()

    by_potential, by_beta = jax.grad(total, (0, 1))(jnp.array([0, 0, jnp.inf, jnp.inf]), 1.0)
    assert_allclose([*by_potential, by_beta], [0, 0, 0, 0, -2])


def test_sqra_on_cells_is_in_detailed_balance():
    rng = np.random.default_rng(0)
    faces, volumes, potential = np.triu(rng.random((5, 5)), 1), rng.random(5), rng.random(5)
    generator = ajc.sqra_graph(
        potential, 2.0, scipy.sparse.csr_array(faces + faces.T), volumes=volumes
    )
    flux = (volumes * np.exp(-2 * potential))[:, None] * dense(generator)
    assert_allclose(flux, flux.T, rtol=1e-12)
    assert_allclose(flux[0, 1], faces[0, 1] * np.exp(-potential[0] - potential[1]) / 2)


def test_sums_and_multiples():
    first, second = ajc.constant(Q), ajc.piecewise([Q[::-1, ::-1], Q], [0, 1, 3])
    total = sum(
        [np.float64(2) * first, second.scale(lambda t: t, breakpoints=[2]), first * jnp.cos]
    )
    assert_allclose(dense(total, 0.5), (2 + np.cos(0.5)) * Q + 0.5 * Q[::-1, ::-1])
    assert sorted(total.breakpoints.tolist()) == [1, 2]
    assert_allclose(dense(first + first), 2 * Q)
    with pytest.raises(ValueError, match="schedule"):
        total.matrix(4)


def test_dtype_follows_the_inputs():
    single = Q.astype(np.float32)
    assert ajc.propagate(ajc.constant(single), [1, 0, 0], [0, 1]).values.dtype == np.float32
    assert ajc.propagate(ajc.constant(single), np.eye(3)[0], [0, 1]).values.dtype == np.float64
    generator = ajc.sqra(single, lambda t: 1 + t, spacing=1.0)
    gradient = jax.grad(lambda p: ajc.propagate(generator, p, [0, 1]).values[-1].sum())(
        np.ones(9, np.float32)
    )
    assert gradient.dtype == np.float32
    assert_allclose(gradient, 1, rtol=1e-5)


def test_sqra_with_a_force_and_a_diffusion_that_vary(tolerance):
    random, shape, steps = np.random.default_rng(0), (3, 4), np.array([0.5, 2.0])
    potential, force = random.normal(size=shape), random.normal(size=(2, *shape))
    potential[1, 1], diffusion = np.inf, random.uniform(1, 2, shape)
    expected = sqra_matrix(potential, 0.7, steps, [False, True]).clip(0)
    for i, j in zip(*np.nonzero(expected), strict=True):
        move = (np.subtract(np.unravel_index(j, shape), np.unravel_index(i, shape)) + 1) % 4 - 1
        work = (move * steps) @ force.reshape(2, -1)[:, [i, j]].mean(axis=1)
        expected[i, j] *= 3 * diffusion.flat[[i, j]].mean() * np.exp(0.7 * 2 * work / 2)
    grid = ajc.Landscape(potential, (np.arange(3) / 2, np.arange(4) * 2), (False, True), ("x", "y"))

    def matrix(beta):
        functions = {"diffusion": lambda t: (1 + t) * diffusion, "force": lambda t: t * force}
        return dense(grid.generator(beta, **functions), 2.0)

    with jax.numpy_rank_promotion("raise"):
        assert_allclose(matrix(0.7).clip(0), expected, tolerance)
        assert np.isfinite(jax.grad(lambda beta: matrix(beta)[0, 1])(0.7))


def test_a_force_between_walls_is_a_tilt_and_a_diffusion_keeps_the_equilibrium():
    x = np.linspace(0, 1, 6)
    pushed = ajc.sqra(x**2, 2.0, spacing=0.2, force=3.0)
    assert_allclose(dense(pushed), sqra_matrix(x**2 - 3 * x, 2.0, 0.2))
    uneven = ajc.sqra(x**2, 2.0, spacing=0.2, diffusion=10**x)
    assert_allclose(np.exp(-2 * x**2) @ dense(uneven), 0, atol=1e-12)


def test_a_force_or_a_diffusion_brings_its_breakpoints_and_span():
    pulse = ajc.Protocol([0, 1, 2], [1, 3], kind="constant")
    for name in "force", "diffusion":
        generator = ajc.sqra(np.zeros(3), 1.0, spacing=1.0, **{name: pulse})
        assert generator.breakpoints == 1
        with pytest.raises(ValueError, match="outside the schedule"):
            generator.rates(3.0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"force": np.ones(3)}, "one entry for each axis"),
        ({"force": np.nan}, "finite"),
        ({"force": lambda t: -np.inf * t}, "not finite"),
        ({"force": 1.0, "periodic": True}, "at least 3 points"),
        ({"diffusion": np.ones(2)}, "potential's shape"),
        ({"diffusion": np.zeros((3, 2))}, "positive"),
        ({"diffusion": lambda t: t - 2 * np.eye(3, 2)}, "negative"),
    ],
)
def test_bad_forces_and_diffusions(options, message):
    with pytest.raises(ValueError, match=message):
        ajc.sqra(np.zeros((3, 2)), 1.0, spacing=1.0, **options).rates(1.0)
