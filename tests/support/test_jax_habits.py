"""What users of JAX do without thinking twice."""

import copy
import dataclasses
import functools
import gc
import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compilations import counted_compilations
from every_function import CALLS, SAMPLERS, driven, switched, weighted
from numpy.testing import assert_allclose, assert_array_equal

import ajcjax as ajc
from ajcjax._support import compiling

QUICK = ajc.FixedGrid(4)


def log_survival(rate, **options):
    generator = ajc.from_rates([0], [1], lambda t: jnp.reshape(rate(t), 1), num_states=2)
    return jnp.log(ajc.propagate(generator, [1, 0], [0, 1], **options).values[-1, 0])


def with_rule(backward):
    """The exponential, through a function that JAX cannot differentiate by itself."""

    @jax.custom_vjp
    def exp(x):
        return jax.pure_callback(np.exp, x, x, vmap_method="expand_dims")

    exp.defvjp(lambda x: (exp(x),) * 2, lambda y, cotangent: (backward(y, cotangent),))
    return exp


def product_on_the_host(a, b):
    return jax.pure_callback(np.multiply, a, a, b, vmap_method="broadcast_all")


@pytest.mark.parametrize("backward", [jnp.multiply, product_on_the_host])
def test_rates_with_a_custom_vjp(backward):
    exp = jax.jit(with_rule(backward))
    gradient = jax.grad(lambda k: log_survival(lambda t: exp(k * t)))(1.0)
    assert_allclose(gradient, -1, rtol=1e-5)  # the integral of t exp(t)


def test_higher_derivatives_through_a_custom_vjp():
    exp = with_rule(jnp.multiply)
    hessian = jax.jit(jax.hessian(lambda k: log_survival(lambda t: exp(k * t), method=QUICK)))
    assert_allclose(hessian(1.0), 2 - np.e, rtol=1e-4)


@pytest.mark.parametrize("kind", ["custom_jvp", "custom_vjp"])
def test_functions_that_differ_only_in_their_rules_are_not_confused(kind):
    def rate(k):
        same = getattr(jax, kind)(lambda x: x)
        if kind == "custom_jvp":
            same.defjvps(lambda tangent, *_: gain * tangent)
        else:
            same.defvjp(lambda x: (x, None), lambda _, cotangent: (gain * cotangent,))
        return log_survival(lambda t: same(k + t), method=QUICK)

    for gain in 1.0, 3.0:
        assert_allclose(jax.grad(rate)(1.0), -gain, rtol=1e-4)


def test_new_weights_of_a_network_compile_nothing():
    @jax.custom_jvp
    def square(x):
        return x * x

    square.defjvps(lambda tangent, _, x: 2 * x * tangent)

    def loss(network):
        def rate(t):
            output = network(t[None])[0]
            return jax.lax.cond(t < 2, lambda: square(output), lambda: jax.nn.relu(output))

        return log_survival(lambda t: rate(jnp.asarray(t)), method=QUICK)

    results = []
    for seed in range(2):
        network = eqx.nn.MLP(1, 1, 4, 1, jax.nn.softplus, key=jax.random.key(seed))
        with counted_compilations() as compilations:
            results.append((loss(network), eqx.filter_value_and_grad(loss)(network)[0]))
        assert bool(compilations) == (seed == 0)
        nodes, weights = np.polynomial.legendre.leggauss(8)
        hazard = weights @ jax.vmap(network)((nodes[:, None] + 1) / 2)[:, 0] ** 2 / 2
        assert_allclose(results[-1], -hazard, rtol=1e-5)


def test_the_gradient_of_a_relu_network_says_why_it_is_slow():
    def rate(network):
        def rates(t):
            return jnp.exp(network(jnp.reshape(t, 1)))

        return ajc.from_rates([0], [1], rates, num_states=2).rates(0.5)[0]

    kinked, smooth = (
        eqx.nn.MLP(1, 1, 8, 1, unit, key=jax.random.key(0)) for unit in (jax.nn.relu, jax.nn.tanh)
    )
    with pytest.warns(UserWarning, match="relu units.*tanh"):
        eqx.filter_grad(rate)(kinked)
    with warnings.catch_warnings(action="error"):
        eqx.filter_jit(rate)(kinked), eqx.filter_grad(rate)(smooth)


def cooling(slope, t):
    return 1 + slope * jax.nn.softplus(t)


@dataclasses.dataclass
class Ramp:
    is_curved: bool = False

    def __call__(self, t):
        return 1 + (jnp.sin(t) if self.is_curved else t)


def test_generators_can_be_copied_and_pickled():
    cooled = ajc.sqra(np.arange(4.0), functools.partial(cooling, 2.0), spacing=1.0)
    changed = jax.tree.map(lambda leaf: 1.5 * leaf, cooled)
    for generator in cooled, changed, driven(1.5) + switched(1.5):
        for twin in copy.deepcopy(generator), pickle.loads(pickle.dumps(generator)):
            assert_array_equal(twin.rates(0.7), generator.rates(0.7))
            assert jax.tree.structure(twin) == jax.tree.structure(generator)
    anonymous = cooled * (lambda t: 1 + t)
    assert_array_equal(copy.deepcopy(anonymous).rates(1), 2 * cooled.rates(1))


def test_a_pickle_of_a_function_that_has_changed_is_refused():
    ramp = Ramp()
    generator = ajc.sqra(np.arange(4.0), ramp, spacing=1.0)
    ramp.is_curved = True
    with pytest.raises(pickle.UnpicklingError, match="Build the generator again"):
        pickle.loads(pickle.dumps(generator))
    with pytest.raises(pickle.PicklingError, match="inside a JAX transformation"):
        pickle.dumps(jax.jit(driven)(1.5))


def test_methods_can_be_jitted():
    for generator in driven(1.5), driven(2.5):
        assert_allclose(jax.jit(generator.rates)(0.4), generator.rates(0.4))
    jump = ajc.JumpOperator(ajc.examples.two_states(), [0, 1])
    assert_allclose(jax.jit(jump.apply)(np.array([[1.0, 0]]))[0, 1], 1 / np.e)


def test_stats_print_their_numbers():
    stats = ajc.propagate(driven(1.5), [1, 0, 0, 0], [0, 1], method=QUICK).stats
    assert "8 cells" in str(stats) and "Array" not in str(stats)


COMMON, STUDY = ["propagate"], [pytest.mark.study, pytest.mark.timeout(1800)]


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[] if name in COMMON else STUDY) for name in CALLS | SAMPLERS],
)
def test_strict_promotion_and_debug_nans_change_nothing(name, float32):
    function = jax.value_and_grad(weighted(name)) if name in CALLS else SAMPLERS[name]
    with (
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.debug_nans(True),
    ):
        found = function(1.5)
    assert_array_equal(found, function(1.5))


@pytest.mark.parametrize(
    "names",
    [COMMON, pytest.param(CALLS | SAMPLERS, marks=STUDY)],
)
def test_a_default_mesh_with_sharded_inputs(names):
    script = Path(__file__).with_name("on_a_mesh.py")
    run = subprocess.run([sys.executable, script, *names], capture_output=True, text=True)
    assert run.stdout.splitlines() == ["states", *names], run.stderr[-3000:]


def test_programs_for_old_graphs_are_let_go(monkeypatch):
    monkeypatch.setattr(compiling, "MOST_PROGRAMS", 2)
    client, counts = jax.devices()[0].client, []
    for target in range(1, 9):
        generator = ajc.from_rates([0], [target], [2.0], num_states=9)
        value = ajc.propagate(generator, np.arange(9) == 0, [0, 1], method=QUICK).values[-1, target]
        assert_allclose(value, 1 - np.exp(-2), rtol=1e-4)
        gc.collect()
        counts.append(len(client.live_executables()))
    assert counts[-1] <= counts[3]
