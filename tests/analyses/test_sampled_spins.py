"""Sampled spins, against the master equation in SciPy and against closed forms."""

import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.sparse
import scipy.special
import scipy.stats
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import ajcjax as ajc
from ajcjax._kernels import library

KEY = jax.random.key(0)
RANDOM = np.random.default_rng(0)
FIELDS, COUPLINGS = RANDOM.normal(size=4) / 2, np.triu(RANDOM.normal(size=(4, 4)), 1)
SMALL = ajc.ising(FIELDS, COUPLINGS)


def master_equation(fields, couplings, rule, beta, times, jumps=()):
    """The mean energy at `times` and the last distribution. `beta` may jump at `jumps`."""
    signs = np.array(list(itertools.product((-1, 1), repeat=len(fields))))
    energy = signs @ fields + np.einsum("si,ij,sj->s", signs, np.triu(couplings, 1), signs)
    is_flip, rise = (signs[:, None] != signs).sum(axis=2) == 1, energy - energy[:, None]

    def change(t, mass, inside):
        x = beta(np.clip(t, *inside)) * rise
        rates = scipy.special.expit(-x) if rule == "glauber" else np.exp(-np.maximum(x, 0))
        return mass @ (is_flip * rates) - mass * (is_flip * rates).sum(axis=1)

    masses = {times[0]: np.full(len(energy), 1 / len(energy))}
    for start, end in itertools.pairwise(np.union1d(times, jumps)):
        options = {"args": [(start + 1e-12, end - 1e-12)], "rtol": 1e-8, "atol": 1e-10}
        masses[end] = scipy.integrate.solve_ivp(
            change, (start, end), masses[start], "DOP853", **options
        ).y[:, -1]
    return np.array([masses[t] @ energy for t in times]), masses[times[-1]]


def assert_unbiased(estimates, expected, largest_error):
    """Rows are independent estimates, precise enough together that a wrong term would show."""
    estimates = np.asarray(estimates)
    error = estimates.std(axis=0, ddof=1) / np.sqrt(len(estimates))
    assert error.max() < largest_error
    np.testing.assert_array_less(abs(estimates.mean(axis=0) - expected), 4.2 * error + 2e-3)


@pytest.mark.parametrize("rule", ["glauber", "metropolis"])
def test_the_law_is_that_of_the_exact_chain(rule):
    spins, times = ajc.ising(FIELDS[:3], COUPLINGS[:3, :3], rule=rule, offset=7), [1, 1.1, 1.1, 3]
    run = ajc.sample_spins(spins, lambda t: 1 + jnp.sin(5 * t), times, key=KEY, num_paths=20_001)
    mean, last = master_equation(*spins._biases, rule, lambda t: 1 + np.sin(5 * t), times)
    assert (abs(run.mean_energy - 7 - mean) < 4 * run.standard_error).all()
    states = (np.asarray(run.configurations) > 0) @ [4, 2, 1]
    assert scipy.stats.chisquare(np.bincount(states), 20_001 * last).pvalue > 1e-3
    assert_allclose(run.mean_energy[-1], spins.energy[states].mean())
    assert_allclose(run.standard_error[-1], scipy.stats.sem(spins.energy[states]))


@pytest.mark.parametrize("rule", ["glauber", pytest.param("metropolis", marks=pytest.mark.slow)])
def test_the_derivative_with_respect_to_everything(rule):
    """Beta starts flat at 0, has a kink and a jump, and wiggles within the sampler's windows."""
    point, unravel = ravel_pytree(
        {
            "values": np.array([0.0, 0.0, 0.5, 1.6, 0.8]),
            "knots": np.array([0.6, 1.3]),
            "wiggle": 0.3,
            "times": np.array([0.1, 0.9, 1.8]),
            "fields": FIELDS,
            "couplings": COUPLINGS[np.triu_indices(4, 1)],
            "offset": 1.0,
        }
    )

    def parts(x, xp):
        p = jax.tree.map(xp.asarray, unravel(x))
        couplings = xp.asarray(jnp.zeros((4, 4)).at[np.triu_indices(4, 1)].set(p["couplings"]))
        knots = xp.concatenate([np.zeros(1), p["knots"], p["knots"][1:], np.full(1, 2.0)])
        return p, couplings, knots, lambda t: 1 + p["wiggle"] * xp.sin(12 * t) ** 2

    def sampled(x, key):
        p, couplings, knots, factor = parts(x, jnp)
        spins = ajc.ising(p["fields"], couplings, rule=rule, offset=p["offset"])
        protocol = ajc.Protocol(knots, p["values"])
        run = ajc.sample_spins(
            spins, lambda t: protocol(t) * factor(t), p["times"], key=key, num_paths=2047
        )
        return run.mean_energy

    def exact(x):
        p, couplings, knots, factor = parts(x, np)

        def beta(t):
            return np.interp(t, knots, p["values"]) * factor(t)

        return (
            p["offset"]
            + master_equation(p["fields"], couplings, rule, beta, p["times"], p["knots"])[0]
        )

    point = np.asarray(point)
    steps = 1e-3 * np.eye(len(point))
    expected = np.transpose([exact(point + step) - exact(point - step) for step in steps]) / 2e-3
    jacobian = jax.jit(jax.jacrev(sampled))
    assert_unbiased([jacobian(point, key) for key in jax.random.split(KEY, 40)], expected, 0.06)


@pytest.mark.usefixtures("float32")
def test_free_spins_in_groups():
    """Each relaxes as 1 - exp(-t) towards -tanh(beta h). A shared clock ties the paths together."""
    fields, times = np.linspace(1, 2, 64, dtype=np.float32), np.array([0, 0.3, 2], np.float32)
    spins = ajc.ising(fields, scipy.sparse.coo_array((64, 64), dtype=np.float32))

    def sampled(beta, key):
        run = ajc.sample_spins(spins, beta, times, key=key, num_paths=1030)
        return run.mean_energy, (run.mean_energy, run.standard_error)

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        batch = jax.jit(jax.vmap(jax.jacfwd(sampled, has_aux=True), (None, 0)))
        slopes, (means, errors) = batch(0.7, jax.random.split(KEY, 60))
    relaxed = np.expm1(-times)
    assert means.dtype == np.float32
    assert_unbiased(means, relaxed * (fields * np.tanh(0.7 * fields)).sum(), 0.2)
    assert_unbiased(slopes, relaxed * ((fields / np.cosh(0.7 * fields)) ** 2).sum(), 0.7)
    assert_allclose(errors.mean(axis=0), means.std(axis=0), rtol=0.25)
    assert errors[:, 1].mean() > 1.5 * np.linalg.norm(fields) / np.sqrt(1030)


@pytest.mark.slow
def test_the_kernels_and_plain_jax_draw_the_same_paths(monkeypatch):
    if library.instruction_set() is None:
        pytest.skip("installed without the kernels")
    couplings = np.triu(RANDOM.choice([-1.0, 0, 1], (70, 70), p=[0.03, 0.94, 0.03]), 1)
    couplings[0, 1:] = 1  # a hub

    def sampled(beta, fields):
        spins = ajc.ising(fields, couplings, rule="metropolis")
        run = ajc.sample_spins(spins, beta, [0, 2], key=KEY, num_paths=1024)
        return run.mean_energy[-1], run.configurations

    def results():
        jax.clear_caches()
        return jax.tree.leaves(jax.value_and_grad(sampled, (0, 1), has_aux=True)(0.5, np.zeros(70)))

    compiled = results()
    monkeypatch.setattr(library, "instruction_set", lambda: None)
    for plain, kernels in zip(results(), compiled, strict=True):
        assert_allclose(plain, kernels, rtol=1e-6, atol=1e-7)
    jax.clear_caches()


@pytest.mark.usefixtures("float32")
def test_penalties_that_cancel_leave_the_small_biases():
    """Spin 2 feels 1e9 from each of two pinned spins, with opposite signs, and a field of 0.3."""
    spins = ajc.ising([-4e9, -4e9, 0.3], {(0, 2): 1e9, (1, 2): -1e9}, offset=8e9)
    run = ajc.sample_spins(spins, 2.0, [0, 40], key=KEY, num_paths=2000)
    assert run.standard_error[-1] < 0.01
    assert abs(run.mean_energy[-1] + 0.3 * np.tanh(0.6)) < 4 * run.standard_error[-1]


def test_a_batch_of_instances_and_its_failures():
    def member(inputs):
        fields, slope, duration = inputs
        spins, times = ajc.ising(fields, COUPLINGS), jnp.array([0, duration])
        return ajc.sample_spins(
            spins, lambda t: 1 + slope * t, times, key=KEY, num_paths=8, throw=False
        )

    fields = np.array([FIELDS, -FIELDS, FIELDS, FIELDS * np.nan, FIELDS, FIELDS])
    inputs = fields, np.array([1.0, 1, -1, 1, 1, 1]), np.array([1.0, 50, 50, 1, -1, 1e9])
    batch = ajc.run_batch(member, inputs, progress=False).values
    names = [ajc.Status(code).name for code in batch.status[2:]]
    assert names == ["INVALID_BETA", "INVALID_BIASES", "INVALID_TIMES", "TOO_MANY_SWEEPS"]
    assert np.isnan(batch.mean_energy[2:]).all() and not batch.configurations[2:].any()
    for k in range(2):
        alone = member(jax.tree.map(lambda leaf, k=k: leaf[k], inputs))
        assert_allclose(batch.mean_energy[k], alone.mean_energy)
        assert (batch.configurations[k] == alone.configurations).all()


def small_run(beta, **options):
    return ajc.sample_spins(SMALL, beta, [0, 1], key=KEY, num_paths=8, **options)


def test_derivatives_that_cannot_be_given_raise():
    for transformed in jax.hessian, lambda f: jax.grad(jax.grad(f)):
        with pytest.raises(ValueError, match="no second derivative"):
            jax.eval_shape(transformed(lambda beta: small_run(beta).mean_energy[-1]), 1.0)
    with pytest.raises(ValueError, match="`standard_error` has no derivative"):
        jax.eval_shape(jax.grad(lambda beta: small_run(beta).standard_error[-1]), 1.0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"spins": SMALL.generator(1.0)}, "Expected Spins"),
        ({"beta": -1.0}, "beta must be"),
        ({"times": [1, 0]}, "ascending"),
        ({"key": 0}, "JAX random key"),
        ({"num_paths": 0}, "at least 1"),
        ({"num_paths": 10**9}, "GiB of memory"),
        ({"beta": ajc.Protocol([0, 0.5], 1.0)}, "outside the schedule"),
    ],
)
def test_bad_input(change, message):
    arguments = {"spins": SMALL, "beta": 1.0, "times": [0, 1], "key": KEY, "num_paths": 8}
    with pytest.raises(ValueError, match=message):
        ajc.sample_spins(**arguments | change)


@pytest.mark.usefixtures("tolerance")
def test_the_gradient_lowers_for_cuda():
    def energy(protocol, spins):
        run = ajc.sample_spins(spins, protocol, protocol.span, key=KEY, num_paths=64, throw=False)
        return run.mean_energy[-1]

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        function = jax.jit(jax.grad(energy, (0, 1)))
        traced = function.trace(ajc.Protocol([0, 1, 2], [1, 2, 4]), SMALL)
        program = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in program
    assert not re.findall(r"custom_call @\w*(?:callback|ajcjax)", program)
