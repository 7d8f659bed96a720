"""The named calls on two devices, each beside one without a mesh. It prints those that agree."""

import sys

import jax
import jax.numpy as jnp
from every_function import CALLS, POTENTIAL, SAMPLERS, UNIFORM, weighted
from numpy.testing import assert_allclose

import ajcjax as ajc

jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_disable_most_optimizations", True)
MESH = jax.make_mesh((2,), ("devices",))


def check(name, function, *arguments):
    expected = jax.tree.leaves(function(*arguments))
    with jax.set_mesh(MESH):
        found = function(*jax.device_put(arguments, jax.P("devices")))
    for pair in zip(jax.tree.leaves(found), expected, strict=True):
        assert_allclose(*pair, rtol=1e-3, atol=1e-4)
    print(name, flush=True)
    jax.clear_caches()


def mean_energy(potential, initial):
    generator = ajc.sqra(lambda t: (1 + t) * potential, 1.0, spacing=1.0)
    solution = ajc.propagate(generator, initial, [0, 1], method=ajc.FixedGrid(2))
    return (solution.values * POTENTIAL).sum()


check("states", jax.grad(mean_energy, (0, 1)), jnp.asarray(POTENTIAL), jnp.asarray(UNIFORM))
for name in sys.argv[1:]:
    function = jax.value_and_grad(weighted(name)) if name in CALLS else SAMPLERS[name]
    check(name, jax.jit(jax.vmap(function)), jnp.array([1.5, 2]))
