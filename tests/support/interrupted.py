"""Endless solves, each of which gets Ctrl-C once it runs. `test_interrupts.py` starts this."""

import contextlib
import io
import os
import signal
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import ajcjax as ajc
from ajcjax import _cli

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
SIZE = 20_000
RING = np.arange(SIZE), np.roll(np.arange(SIZE), 1)


def driven(horizon, **options):
    generator = ajc.sqra(lambda t: jnp.sin(t) * jnp.arange(2), 1.0, spacing=1.0)
    method = ajc.Adaptive(max_cells=10**8)
    return ajc.propagate(generator, [1, 0], [0, horizon], method=method, **options).values[-1, 0]


def uniformised(horizon):
    stops = jnp.linspace(0, horizon, 2000)
    generator = ajc.from_rates(*RING, np.full(SIZE, 2e-4), num_states=SIZE, breakpoints=stops)
    return ajc.propagate(generator, RING[0] == 0, [0, horizon], throw=False).values[-1, 0]


SOLVES = {
    "value": driven,
    "quiet": lambda horizon: driven(horizon, throw=False),
    "gradient": jax.grad(driven),
    "jit": jax.jit(driven),
    "uniformised": jax.jit(uniformised),
}


def press_soon(seconds=0.5):
    threading.Timer(seconds, os.kill, (os.getpid(), signal.SIGINT)).start()


for name, solve in SOLVES.items():
    before = float(solve(1.0))  # compiles
    signal.signal(signal.SIGINT, signal.default_int_handler)  # as a notebook does for each cell
    try:
        press_soon()
        # Under a user's jit, JAX's report of the aborted program comes first.
        is_jitted = name in ("jit", "uniformised")
        with contextlib.suppress(*[ValueError, RuntimeError] * is_jitted):
            np.asarray(result := solve(1e9))
    except KeyboardInterrupt:
        if name == "uniformised":  # which would end by itself, in a minute
            with pytest.raises(RuntimeError, match="was interrupted"):
                result.block_until_ready()
        print(name, "stopped, and", "works" if solve(1.0) == before else "is broken", flush=True)

presses, expected = [], driven(1e3 * np.pi)
signal.signal(signal.SIGINT, lambda *_: presses.append(1))
press_soon()
while not presses:
    assert driven(1e3 * np.pi) == expected
print("own handler called", flush=True)

signal.signal(signal.SIGINT, signal.default_int_handler)
scipy.sparse.save_npz("ring.npz", scipy.sparse.csr_array((np.ones(SIZE), RING)))
command = ["solve", "ring.npz", "--start=0", "--points=2", "--no-cache", "--duration"]
with contextlib.redirect_stdout(io.StringIO()):
    short = _cli.main([*command, "1"])
press_soon(2)
print(f"command gave {short}, then {_cli.main([*command, '1e9'])}")
