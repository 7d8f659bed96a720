"""`tune` with a key."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import ajcjax as ajc

KEY = jax.random.key(0)
GOAL, WEIGHTS = np.geomspace(0.3, 12, 6), np.geomspace(0.3, 3, 6)
START = ajc.Protocol(np.arange(6), 1.0, bounds=(0.1, 30))


def bowl(protocol):
    return jnp.sum(WEIGHTS * jnp.log(protocol.values / GOAL) ** 2)


def noisy(function, of_value, of_gradient):
    """The noise differs between protocols, also with one key."""

    def objective(protocol, key):
        fixed = jax.lax.stop_gradient(protocol.values)
        noise = jax.random.normal(jax.random.fold_in(key, (1e6 * fixed.sum()).astype(int)), (7,))
        tilt = noise[1:] @ (protocol.values - fixed)
        return function(protocol) + of_value * noise[0] + of_gradient * tilt

    return objective


def tune(objective, start=START, **options):
    return ajc.tune(objective, start, **{"key": KEY, "progress": False} | options)


@pytest.mark.parametrize(
    ("function", "of_value", "of_gradient", "left"),
    [
        (bowl, 0, 0, 1e-6),
        (bowl, 3, 0.1, 0.05),
        (bowl, 0.1, 1000, 0.15),
        (lambda protocol: jax.lax.stop_gradient(bowl(protocol)), 0.1, 0, 0.15),
    ],
    ids=["no noise", "noisy values", "noisy gradient", "no gradient"],
)
def test_it_uses_whichever_is_less_noisy(function, of_value, of_gradient, left):
    result = tune(noisy(function, of_value, of_gradient))
    assert bowl(result.protocol) < left and result.reason == "noise" and not result.converged
    assert result.standard_error == pytest.approx(of_value / 10, rel=0.3, abs=1e-12)
    assert abs(result.value - bowl(result.protocol)) <= 4 * result.standard_error + 1e-12
    assert abs(result.gain - bowl(START) + bowl(result.protocol)) <= 4 * result.gain_error + 1e-12


def test_noise_is_no_gain():
    results = [
        tune(noisy(lambda _: 0, 1, 1), key=jax.random.PRNGKey(seed), max_steps=40)
        for seed in range(12)
    ]
    assert all(result.reason == "no_gain" for result in results)
    assert all((result.protocol.values == START.values).all() for result in results)
    assert abs(np.mean([result.value for result in results])) < 3 / np.sqrt(12 * 32)


def test_a_search_that_is_cut_short_says_so():
    far = ajc.Protocol(np.arange(6), 1e-12, bounds=(1e-20, None))
    assert tune(noisy(bowl, 0.1, 0), far, max_steps=60).reason == "max_steps"


def test_limits_failures_and_starts():
    def objective(protocol, key):
        return jnp.where(protocol.values[0] < 0.6, jnp.nan, noisy(bowl, 0.01, 0.01)(protocol, key))

    starts = [ajc.Protocol(np.arange(6), value, bounds=(0.1, 5)) for value in (0.2, 4.0)]
    result = tune(objective, starts)
    assert result.starts[0].reason == "failed" and result.failures > 0
    assert result.protocol.values[0] >= 0.6 and result.protocol.values.max() <= 5
    assert bowl(result.protocol) < 1.05 * bowl(ajc.Protocol(np.arange(6), GOAL.clip(0.6, 5)))
    with pytest.raises(ajc.SolveError, match="fails at the starting protocol"):
        tune(objective, starts[0])


def test_options():
    objective = noisy(bowl, 0.1, 0.1)
    assert bowl(tune(objective, optimizer=optax.adam(0.01)).protocol) < 0.05
    with pytest.raises(ValueError, match="line search cannot work"):
        tune(objective, optimizer=optax.lbfgs())
    for option in {"constraints": [bowl]}, {"tolerance": 1e-3}:
        with pytest.raises(ValueError, match="With a `key` there are no"):
            tune(objective, **option)
    with pytest.raises(ValueError, match="JAX random key"):
        tune(objective, key=3)


@pytest.mark.study
def test_sampled_spins_come_close_to_the_optimum_of_the_exact_chain():
    random = np.random.default_rng(0)
    spins = ajc.ising(0.2 * random.normal(size=8), np.triu(random.normal(size=(8, 8)), 1))
    first = ajc.schedule("geometric", 0.1, 1.5, duration=20)
    start = ajc.Protocol(ajc.knots(20, 4, crowding=4), first, bounds=(0.05, 10))

    def exact(protocol):
        solution = ajc.propagate(spins.generator(protocol), spins.equilibrium(0), [0, 20])
        return solution.values[-1] @ spins.energy

    def sampled(protocol, key):
        return ajc.sample_spins(spins, protocol, [0, 20], key=key, num_paths=256).mean_energy[-1]

    result, best = tune(sampled, start), ajc.tune(exact, start, progress=False)
    assert abs(result.value - exact(result.protocol)) < 4 * result.standard_error
    assert exact(result.protocol) - best.value < 0.03 * (exact(start) - best.value)
