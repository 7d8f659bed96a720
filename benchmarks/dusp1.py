"""Fit a gene to the nuclear and cytoplasmic mRNA of DUSP1, on states that cover every cell.

    python -m benchmarks.dusp1 DUSP1_Dex_100nM_Rep1_Rep2.csv

The file is in `ExampleData` of MunskyGroup/SSIT. Keeping each molecule with some chance is the
same as scaling the transcription, so a fit to thinned counts gives the next its start and its
curvature. It uses BFGS, as the Hessians of `fit` cost too much on 400,000 states.
"""

import argparse
import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import ajcjax as ajc

_EQUATIONS = [
    ("Off -> On", "on"),
    ("On -> Off", 0.05),  # the counts tell the size of a burst far better than its length
    ("Off -> Off + N", "basal"),
    ("On -> On + N", "make"),
    ("N -> C", "export"),
    ("C -> 0", "decay"),
]
_NAMES = "basal", "make", "export", "decay"
_STEPS = [0, 10, 30, 90, 150, 180]  # minutes, between which the gene turns on at one rate
_START = np.log([0.3, 5, 0.03, 0.015, 0.005, 0.02, 0.04, 0.01, 0.02])


def _rates(logarithms: Any, share: float) -> dict[str, Any]:
    rates = dict(zip(_NAMES, jnp.exp(logarithms), strict=False))
    on = ajc.Protocol(_STEPS, jnp.exp(logarithms[len(_NAMES) :]), kind="constant")
    return rates | {"on": on, "basal": share * rates["basal"], "make": share * rates["make"]}


def _say(*things: Any) -> None:
    print(f"[{time.process_time():.0f} s of CPU time]", *things, flush=True)


def _fit(table: np.ndarray, share: float, start: np.ndarray, covariance: np.ndarray) -> Any:
    random = np.random.default_rng(0)
    columns = {"N": "RNA_nuc", "C": "RNA_cyto"}
    counts = {name: random.binomial(table[column], share) for name, column in columns.items()}
    system = ajc.reactions(_EQUATIONS, {"Off": 1, "On": 0, "N": 0, "C": 0}, _rates(start, share))
    cover = {name: column.max() for name, column in counts.items()}
    chain = system.truncate(180, steady=True, cover=cover, leak=1e-2)
    _say(f"With a share {share:g} of the molecules:", chain)

    @jax.jit
    @functools.partial(jax.value_and_grad, has_aux=True)
    def loss(logarithms: Any) -> Any:
        rates = _rates(logarithms, share)
        result = chain.log_likelihood(table["time"], counts, rates, rtol=1e-2, throw=False)
        return -result.values.sum(), result.status

    def objective(logarithms: np.ndarray) -> tuple[float, np.ndarray]:
        (value, status), gradient = loss(logarithms)
        _say(f"{value:.2f}", ajc.Status(int(status)).name, np.exp(logarithms).round(4).tolist())
        return (np.inf, 0 * start) if status else (float(value), np.asarray(gradient))

    options = {"gtol": 2.0, "hess_inv0": (covariance + covariance.T) / 2}
    return scipy.optimize.minimize(objective, start, jac=True, method="BFGS", options=options)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    parser.add_argument("--shares", type=float, nargs="+", default=[0.05, 0.25, 1])
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    table = np.genfromtxt(args.file, int, delimiter=",", names=True)
    start, covariance = _START, np.eye(len(_START)) / len(table)
    for share in args.shares:
        result = _fit(table, share, start, covariance)
        _say(result.message, f"Minus the log-likelihood is {result.fun:.2f}.")
        start, covariance = result.x, result.hess_inv


if __name__ == "__main__":
    main()
