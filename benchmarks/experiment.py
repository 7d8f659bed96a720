"""10,000 protocols on the 9 x 7 triple well, with gradients, in under 2 GiB of memory.

python -m benchmarks.experiment [--protocols 10000] [--duration 2] [--chunk-size N]
"""

import argparse
import sys
import time

import jax
import numpy as np
from scipy.integrate import solve_ivp

import ajcjax as ajc

from .measure import peak_memory_gib
from .problems import sine_series

TARGET_GIB = 2
WELL = ajc.examples.triple_well_landscape()
START, RIGHT = WELL.point_mass((-1, 0)), WELL.coordinates[0] > 0.25


def chance(a, duration):
    generator = WELL.generator(lambda t: sine_series(a, t / duration))
    return ajc.propagate(generator, START, [0, duration], throw=False).values[-1] @ RIGHT


def reference(a, duration):
    """The same chance from SciPy, with the rates written out."""
    points, energy = WELL.coordinates.T, WELL.energy.ravel()
    neighbours = np.isclose(np.linalg.norm(points[:, None] - points, axis=2), 0.5)

    def jacobian(t, _):
        b = sine_series(a, t / duration, np)
        rates = neighbours * np.exp(-b * (energy - energy[:, None]) / 2) / (b * 0.5**2)
        return (rates - np.diag(rates.sum(axis=1))).T

    options = {"method": "Radau", "jac": jacobian, "rtol": 1e-10, "atol": 1e-13}
    final = solve_ivp(lambda t, p: jacobian(t, p) @ p, (0, duration), START, **options).y[:, -1]
    return final @ RIGHT


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--protocols", type=int, default=10_000)
    parser.add_argument("--duration", type=float, default=2.0)
    parser.add_argument("--chunk-size", type=int)
    args = parser.parse_args()
    protocols = np.random.default_rng(0).random((args.protocols, 8)) + 9 * np.eye(8)[0]

    began = time.perf_counter()
    member = jax.value_and_grad(lambda a: chance(a, args.duration))
    batch = ajc.run_batch(member, protocols, chunk_size=args.chunk_size)
    seconds, peak = time.perf_counter() - began, peak_memory_gib()

    (values, gradients), last, step = batch.values, protocols[-1], np.full(8, 1e-3)
    here, above, below = (reference(last + k * step, args.duration) for k in (0, 1, -1))
    value_error = abs(values[-1] - here)
    slope_error = abs(gradients[-1] @ step / ((above - below) / 2) - 1)
    print(f"{args.protocols:,} protocols with gradients, T = {args.duration:g}: {batch.message}")
    print(f"time, compilation included: {seconds:.1f} s")
    print(f"last protocol against SciPy: value {value_error:.1e}, slope {slope_error:.1e} relative")
    print(f"peak memory: {peak:.2f} GiB (target: under {TARGET_GIB})")
    right = batch.success.all() and value_error < 1e-5 and slope_error < 1e-3
    return 0 if right and peak < TARGET_GIB else 1


if __name__ == "__main__":
    sys.exit(main())
