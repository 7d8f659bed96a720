"""A driven toggle switch, written as reactions. The peers get the states that `truncate` finds."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np

import ajcjax as ajc

from .driven import _chain
from .problems import Chain
from .solvers import Call, Mode, jitted

_DURATION = 12.0


def _parameters(vector: Any) -> dict[str, Any]:
    return {"speed": vector[0], "drive": lambda t: 1 + vector[1] * jnp.sin(t)}


@functools.cache
def _truncation(size: float) -> ajc.Truncation:
    equations = [
        ("0 -> U", lambda V, drive: drive * size * (2 + 80 / (1 + (V / (25 * size)) ** 3))),
        ("0 -> V", lambda U, speed: speed * size * (2 + 85 / (1 + (U / (25 * size)) ** 3))),
        ("U -> 0", "speed"),
        ("V -> 0", "speed"),
    ]
    return ajc.reactions(equations, {"U": 0, "V": 0}, _parameters([1.0, 0.5])).truncate(_DURATION)


def switch(size: float) -> Chain:
    """The mean of V at the end. `size` scales the numbers of molecules."""
    chain = _truncation(size)
    parts = (chain.generator({"speed": 1.0 - on, "drive": 1.0 * on}) for on in (1, 0))
    edges = [(part.sources, part.targets, np.asarray(part.rates(), float)) for part in parts]
    return _chain(edges, int(chain.initial.argmax()), chain.counts["V"], _DURATION)


def final_mean(size: float, problem: Chain, tolerance: float | None, mode: Mode) -> Call:
    """Through `solve`, with its check of the leak."""
    chain = _truncation(size)

    def objective(vector: Any) -> Any:
        solution = chain.solve([0, _DURATION], _parameters(vector), rtol=tolerance)
        return (solution.mean("V")[-1],) * 2

    return jitted(objective, mode, problem.parameters)
