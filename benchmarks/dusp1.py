"""Fit a gene to the nuclear and cytoplasmic mRNA of DUSP1, on states that cover every cell.

    python -m benchmarks.dusp1 DUSP1_Dex_100nM_Rep1_Rep2.csv

The file is in `ExampleData` of MunskyGroup/SSIT. Keeping each molecule with some chance is the
same as scaling the transcription, so a fit to thinned counts gives the next its start and its
curvature. It uses BFGS and differences of the gradient, as one of `fit`'s exact Hessians costs
about thirty gradients.
"""

import argparse
import functools
import time
from collections.abc import Callable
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
_START = np.r_[np.log([0.3, 5, 0.03, 0.015]), np.sqrt([0.5, 2, 4, 1, 2])]
_COLUMNS = {"N": "RNA_nuc", "C": "RNA_cyto"}
_TOLERANCES = {"rtol": 1e-2, "atol": 1e-35}  # uniformisation goes by the second
# The rarest cells owe their chance to paths that had far more molecules before.
_MARGINS = {"N": 1.15, "C": 1.4}
_NUDGE = 1e-4


def _values(vector: Any) -> Any:
    """A rate of turning on may be 0 at the minimum, which its logarithm would never reach."""
    return jnp.concatenate([jnp.exp(vector[: len(_NAMES)]), 0.01 * vector[len(_NAMES) :] ** 2])


def _rates(vector: Any, share: float) -> dict[str, Any]:
    rates = dict(zip(_NAMES, _values(vector), strict=False))
    on = ajc.Protocol(_STEPS, _values(vector)[len(_NAMES) :], kind="constant")
    return rates | {"on": on, "basal": share * rates["basal"], "make": share * rates["make"]}


def _objective(table: np.ndarray, share: float, say: Callable) -> tuple[Callable, ajc.Truncation]:
    """Minus the log-likelihood of the thinned counts, with its gradient."""
    random = np.random.default_rng(0)
    counts = {name: random.binomial(table[column], share) for name, column in _COLUMNS.items()}
    # The cover holds all the states, so the search for more may as well be a short one.
    system = ajc.reactions(_EQUATIONS, {"Off": 1, "On": 0, "N": 0, "C": 0}, _rates(_START, 0.1))
    cover = {name: int(_MARGINS[name] * column.max()) for name, column in counts.items()}
    chain = system.truncate(_STEPS[-1], steady=True, cover=cover, leak=1e-2)
    say(f"With a share {share:g} of the molecules:", chain)

    @jax.jit
    @functools.partial(jax.value_and_grad, has_aux=True)
    def loss(vector: Any) -> Any:
        rates = _rates(vector, share)
        result = chain.log_likelihood(table["time"], counts, rates, **_TOLERANCES, throw=False)
        return -result.values.sum(), result.status

    def objective(vector: np.ndarray) -> tuple[float, np.ndarray]:
        (value, status), gradient = loss(vector)
        say(
            f"{value:.3f}",
            ajc.Status(int(status)).name,
            np.array(_values(vector)).round(5).tolist(),
        )
        return (np.inf, 0 * vector) if status else (float(value), np.asarray(gradient))

    return objective, chain


def _report_errors(objective: Callable, result: Any) -> None:
    slopes = np.array([objective(x)[1] for x in result.x + _NUDGE * np.eye(len(result.x))])
    hessian = (slopes - result.jac) / _NUDGE
    hessian = (hessian + hessian.T) / 2
    if not np.linalg.eigvalsh(hessian).min() > 0:
        raise SystemExit("The Hessian is not positive definite, so this is no minimum.")
    covariance = np.linalg.inv(hessian)
    print(f"A Newton step would gain {result.jac @ covariance @ result.jac / 2:.1g}.")
    names = [*_NAMES, *(f"on from {time}" for time in _STEPS[:-1])]
    errors = np.diag(covariance) ** 0.5
    uppers = np.maximum(*(_values(result.x + sign * errors) for sign in (-1, 1)))
    for name, value, upper in zip(names, _values(result.x), uppers, strict=True):
        print(f"  {name:12} {value:.7g} ± {upper - value:.2g}")


def _report_moments(table: np.ndarray, chain: ajc.Truncation, rates: dict, share: float) -> None:
    times = np.unique(table["time"])
    solution = chain.solve(times, rates, **_TOLERANCES)
    print(f"Mean and deviation at times {times.tolist()}, with {solution.leak[-1]:.1g} lost:")
    for name, column in _COLUMNS.items():
        cells = [table[column][table["time"] == time] for time in times]
        seen = [(counts.mean(), counts.std()) for counts in cells]
        mean = solution.mean(name) / share
        deviation = np.sqrt(solution.variance(name) / share**2 - (1 / share - 1) * mean)
        for label, pairs in ("seen", seen), ("fitted", zip(mean, deviation, strict=True)):
            print(f"  {name} {label:6}", *(f"{mean:4.0f} ±{spread:3.0f}" for mean, spread in pairs))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    parser.add_argument("--shares", type=float, nargs="+", default=[0.25, 0.5, 1])
    args, began = parser.parse_args(), time.monotonic()

    def say(*things: Any) -> None:
        print(f"[{time.monotonic() - began:.0f} s]", *things, flush=True)

    jax.config.update("jax_enable_x64", True)
    table = np.genfromtxt(args.file, int, delimiter=",", names=True)
    start, covariance = _START, np.eye(len(_START)) / len(table)
    for share in args.shares:
        objective, chain = _objective(table, share, say)
        options = {"gtol": 2.0, "hess_inv0": (covariance + covariance.T) / 2}
        result = scipy.optimize.minimize(objective, start, jac=True, method="BFGS", options=options)
        say(
            result.message, f"Minus the log-likelihood is {result.fun:.3f}, in {result.nfev} calls."
        )
        start, covariance = result.x, result.hess_inv
    _report_errors(objective, result)
    _report_moments(table, chain, _rates(start, share), share)
    say("Done.")


if __name__ == "__main__":
    main()
