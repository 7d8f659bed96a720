"""Rates that are constant between stops: values and gradients without cells."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.sharding import PartitionSpec
from numpy.testing import assert_allclose
from references import central_differences, dense_generator
from scipy.linalg import expm, expm_frechet
from scipy.sparse.linalg import expm_multiply
from scipy.stats import poisson

import ajcjax as ajc

SOURCES, TARGETS = np.nonzero(1 - np.eye(4))


def test_committor_gradient_by_rates_times_and_terminal_values():
    rng = np.random.default_rng(1)
    x, weights = (
        np.r_[rng.uniform(0.5, 3, 24), 0.3, 0.5, 1.2, rng.random(4)],
        rng.normal(size=(3, 4)),
    )
    target = np.array([[0, 0, 0, 1], [0, 0, 1, 0]], bool)

    def solved(x):
        pieces = [jnp.zeros((4, 4)).at[SOURCES, TARGETS].set(r) for r in (x[:12], x[12:24])]
        generator = ajc.piecewise(pieces, [0, x[24], 2])
        solution = ajc.committor(generator, target, None, [0, x[25], x[26]], terminal=x[27:])
        return jnp.sum(weights * solution.values), solution.stats

    def reference(x):
        def back(values, rates, caught, duration):
            matrix = dense_generator(SOURCES, TARGETS, rates * ~caught[SOURCES], 4)
            return expm(duration * matrix) @ np.where(caught, 1, values)

        middle = back(x[27:], x[12:24], target[1], x[26] - x[25])
        first = back(back(middle, x[12:24], target[0], x[25] - x[24]), x[:12], target[0], x[24])
        return np.sum(weights * [first, middle, np.where(target[1], 1, x[27:])])

    (value, stats), gradient = jax.jit(jax.value_and_grad(solved, has_aux=True))(x)
    assert stats.factorisations == 0  # cells on four states would factorise
    assert_allclose(value, reference(x), rtol=1e-8)
    assert_allclose(gradient, central_differences(reference, x), atol=1e-7)


def test_a_batch_from_no_jumps_to_too_many(tolerance):
    """The members keep their powers at different depths, and the last one needs cells."""
    start, observable = np.eye(4)[0], np.array([0.0, 1, -2, 3])
    slow = np.random.default_rng(2).random(12)
    rates = np.array([0 * slow, *(slow + fast * np.eye(12)[0] for fast in (0, 300, 2900, 1e4))])

    def mean(rates):
        generator = ajc.from_rates(SOURCES, TARGETS, rates, num_states=4)
        solution = ajc.propagate(generator, start, [0, 1])
        return solution.values[-1] @ observable, solution.stats.factorisations

    gradients, factorisations = jax.jit(jax.vmap(jax.grad(mean, has_aux=True)))(rates)
    assert (factorisations[:3] == 0).all() and factorisations[-1] > 0
    directions = [dense_generator(SOURCES, TARGETS, edge, 4) for edge in np.eye(12)]
    for member, gradient in zip(rates, gradients, strict=True):
        matrix = dense_generator(SOURCES, TARGETS, member, 4)
        expected = [start @ expm_frechet(matrix, d)[1] @ observable for d in directions]
        assert_allclose(gradient, expected, atol=tolerance * np.abs(expected).max())


def test_rounding_does_not_add_up_over_many_output_times(float32):
    times = np.linspace(0, 1, 2001)
    values = ajc.propagate(ajc.constant([[0, 1], [1, 0]]), [1, 0], times).values
    assert_allclose(values[:, 0], (1 + np.exp(-2 * times)) / 2, rtol=1e-4)


def test_gradient_of_an_event_below_atol_inside_shard_map():
    states = np.arange(16)

    def chance(rate):
        births = ajc.from_rates(states[:-1], states[1:], rate * jnp.ones(15), num_states=16)
        return ajc.propagate(births, states == 0, [0, 1], throw=False).values[-1, 14:15]

    mesh = jax.make_mesh((1,), ("batch",), axis_types=(jax.sharding.AxisType.Auto,))
    each = PartitionSpec("batch")
    sharded = jax.shard_map(chance, mesh=mesh, in_specs=each, out_specs=each)
    gradient = jax.jit(jax.grad(lambda rate: sharded(rate).sum()))(jnp.array([0.5]))
    assert_allclose(gradient, poisson.pmf(13, 0.5) - poisson.pmf(14, 0.5), rtol=1e-5)


def ragged_lattice(rows):
    """A triangle with three kinds of step, each at its own random rates."""
    a, b = np.tril_indices(rows)
    number = np.full((rows + 1, rows + 1), -1)
    number[a, b] = np.arange(len(a))
    targets = np.stack([number[a + 1, b], number[a, b + 1], number[a - 1, b - 1]])
    kinds, sources = np.nonzero(targets >= 0)
    weights = np.random.default_rng(3).uniform(0.5, 1, len(kinds)) * (kinds == np.c_[:3])
    return sources, targets[kinds, sources], weights, len(a)


def block_exponential(blocks, vector):
    """The last block of the result is a derivative, along those off the diagonal."""
    padded = np.r_[vector, np.zeros((len(blocks) - 1) * len(vector))]
    return expm_multiply(scipy.sparse.block_array(blocks).tocsr(), padded)[-len(vector) :]


def lattice_problem(rows, forward):
    """A function of the three rates, with SciPy's value, gradient and curvature along a vector."""
    sources, targets, weights, size = ragged_lattice(rows)
    random = np.random.default_rng(4)
    starts, ends = random.random((2, size)), random.normal(size=(2, size))

    def solved(x):
        generator = ajc.from_rates(sources, targets, x @ weights, num_states=size)
        solve = ajc.propagate if forward else ajc.koopman
        solution = solve(generator, starts, [0, 1], throw=False)
        return jnp.sum(ends * solution.values[-1 if forward else 0]), solution.stats

    def matrix(x):
        rates = scipy.sparse.csr_array((x @ weights, (sources, targets)), (size, size))
        generator = rates - scipy.sparse.diags_array(rates.sum(axis=1))
        return generator.T if forward else generator

    def reference(x, *directions):
        q, steps = matrix(x), list(map(matrix, directions))
        blocks = [[q]]
        if len(steps) == 1:
            blocks = [[q, None], [steps[0], q]]
        if len(steps) == 2:
            (u, v), o = steps, None
            blocks = [[q, o, o, o], [u, q, o, o], [v, o, q, o], [o, v, u, q]]
        return sum(end @ block_exponential(blocks, s) for s, end in zip(starts, ends, strict=True))

    return solved, reference


@pytest.mark.parametrize("backend", ["kernels"], indirect=True)
@pytest.mark.parametrize("forward", [True, False])
def test_a_lattice_has_its_first_two_derivatives(backend, forward):
    """Large enough for the kernel to share its waves between threads."""
    solved, reference = lattice_problem(131, forward)
    x, direction = np.array([9.0, 14, 11]), np.array([1.0, -2, 0.5])
    first = jax.value_and_grad(solved, has_aux=True)
    ((value, stats), gradient), ((slope, _), curvature) = jax.jit(
        lambda x: jax.jvp(first, (x,), (direction,))
    )(x)
    assert stats.backend == backend and stats.cells == 1
    assert_allclose([value, slope], [reference(x), reference(x, direction)], rtol=1e-6)
    assert_allclose(gradient, [reference(x, axis) for axis in np.eye(3)], rtol=1e-7)
    assert_allclose(curvature, [reference(x, axis, direction) for axis in np.eye(3)], rtol=1e-7)


@pytest.mark.parametrize("backend", ["kernels"], indirect=True)
def test_a_batch_of_lattices_from_no_jumps_to_many(backend, tolerance):
    """Each member has its own number of terms, and so its own blocks of powers."""
    solved, reference = lattice_problem(45, True)
    members = np.outer([0, 1e-3, 0.02, 0.3, 1, 2, 7, 40], [1, 1.5, 1.2])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(lambda x: solved(x)[0])))(members)
    for x, value, gradient in zip(members, values, gradients, strict=True):
        assert_allclose(value, reference(x), rtol=tolerance)
        expected = np.array([reference(x, axis) for axis in np.eye(3)])
        assert_allclose(gradient, expected, atol=tolerance * abs(expected).max())


@pytest.mark.parametrize("backend", ["kernels"], indirect=True)
def test_far_tails_need_no_cells_even_after_many_jumps(backend):
    counts = np.arange(400)
    edges = np.r_[counts[:-1], counts[1:]], np.r_[counts[1:], counts[:-1]]

    def logarithm(rate):
        rates = jnp.concatenate([jnp.full(399, rate), counts[1:]])
        generator = ajc.from_rates(*edges, rates, num_states=400)
        solution = ajc.propagate(generator, counts == 0, [0, 60], atol=1e-60)
        return jnp.log(solution.values[-1, 200]), solution.stats.cells

    (value, cells), slope = jax.jit(jax.value_and_grad(logarithm, has_aux=True))(60.0)
    assert cells == 1 and value < -100
    assert_allclose([value, slope], [poisson.logpmf(200, 60), 200 / 60 - 1], rtol=1e-8)
