"""A rough solver for the search for states: time in slabs, on each of which the rates are frozen.

It runs in SciPy, as its states change all the time and JAX would compile for each set.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import Float
from scipy.special import gammaln

from .kinetics import Counts, Values
from .parameters import Parameters, require_concrete

Mass = Float[np.ndarray, " states"]

_FEWEST_SLABS, _SAMPLES = 16, 2048
# Within a slab a propensity changes by this share of its value, plus a floor times its mean.
_CHANGE, _FLOOR = 0.1, 0.05
# In a slab. Beyond the first, rounding swamps the slow reactions; the second is as good as instant.
MOST_JUMPS, _INSTANT = 1e13, 1e8
_MOST_WORK = 1e12  # in units of about a nanosecond


class Slab(NamedTuple):
    start: float
    length: float
    values: Values  # of the parameters
    steps: int = 64  # of backward Euler, if it is stiff


def _sample_times(stops: np.ndarray, samples: int) -> list[np.ndarray]:
    """For each piece between two stops, the edges of equal parts."""
    parts = np.ceil(samples * np.diff(stops) / (stops[-1] - stops[0])).astype(int)
    return [np.linspace(a, b, n + 1) for a, b, n in zip(stops, stops[1:], parts, strict=False)]


def make_slabs(parameters: Parameters, start: float, end: float, near: Counts) -> list[Slab]:
    """They end at breakpoints and events, and are short where the propensities change."""
    kinetics, formulas = parameters.kinetics, [r.propensity for r in parameters.kinetics.reactions]
    names = set().union(*(formula.names for formula in formulas))
    driven = [formula for formula in formulas if formula.names & parameters.varying]
    breakpoints = parameters.breakpoints()
    require_concrete(breakpoints, "A breakpoint")
    stops = np.r_[start, end, np.asarray(breakpoints), [time for time, _ in parameters.events]]
    pieces = _sample_times(np.unique(stops.clip(start, end)), _SAMPLES if driven else _FEWEST_SLABS)
    starts = np.concatenate([edges[:-1] for edges in pieces])
    lengths = np.concatenate([np.diff(edges) for edges in pieces])
    values = parameters.along(starts + lengths / 2, names)
    require_concrete(values, "A parameter")
    values = {name: np.broadcast_to(value, len(starts)) for name, value in values.items()}
    probes = [kinetics.columns(near + extra) for extra in (0, 3, 30)]
    signals = [f.concrete(values | probe, len(starts)) for f in driven for probe in probes]
    signals = np.nan_to_num(np.reshape(signals, (-1, len(starts))).T, posinf=0, neginf=0)
    allowed = _CHANGE * (abs(signals) + _FLOOR * abs(signals).mean(axis=0))
    slabs, first, longest = [], 0, (end - start) / _FEWEST_SLABS * (1 + 1e-9)
    for last in np.cumsum([len(edges) - 1 for edges in pieces]):
        # A fast species follows its rates to their extremes, so those must not be averaged away.
        slopes = np.sign(np.diff(signals[first:last], axis=0))
        turns = np.r_[True, (slopes[1:] != slopes[:-1]).any(axis=1), True]
        extremes = first + np.flatnonzero(turns[: last - first])
        while first < last:
            fits = (abs(signals[first:last] - signals[first]) <= allowed[first]).all(axis=1)
            fits &= np.cumsum(lengths[first:last]) <= longest
            after = first + max(1, np.argmin(np.append(fits, False)))
            inner = extremes[(first <= extremes) & (extremes < after)]
            sample = inner[-1] if len(inner) else (first + after - 1) // 2
            frozen = {name: float(value[sample]) for name, value in values.items()}
            slabs.append(Slab(starts[first], lengths[first:after].sum(), frozen))
            first = after
    return slabs


def slowed(rates: np.ndarray, length: float) -> np.ndarray:
    """The fastest rates are lowered together, which keeps their equilibrium."""
    factor = MOST_JUMPS / max(rates.max() * length, MOST_JUMPS)
    return np.maximum(factor * rates, np.minimum(rates, _INSTANT / length))


def advance(
    inflow: scipy.sparse.csr_array,
    exits: Mass,
    mass: Mass,
    slab: Slab,
    tail: float,
    width: float,
) -> tuple[Mass, Mass] | None:
    """The mass after a slab, and its integral over time. None if that would take too long.

    Args:
        tail: The mass that may be neglected.
        width: About how many states it takes to cut the set in two.
    """
    length, steps = slab.length, slab.steps
    size, jumps, depth = len(mass), max(exits.max() * length, 1e-3), -math.log(tail)
    terms = jumps + math.sqrt(2 * jumps * depth) + depth
    explicit = terms * (2 * inflow.nnz + 3 * size + 10_000)
    implicit = size * (3000 + 20 * steps * math.log2(2 + width)) + 10 * width**3 + 2e6
    if min(explicit, implicit) > _MOST_WORK:
        return None
    end, occupation = np.zeros(size), np.zeros(size)
    if explicit < implicit:  # uniformisation
        chain = (inflow + scipy.sparse.diags_array(jumps / length - exits)) * (length / jumps)
        numbers = np.arange(math.ceil(terms))
        weights = np.exp(numbers * math.log(jumps) - jumps - gammaln(numbers + 1))
        later = np.append(np.cumsum(weights[:0:-1])[::-1], 0) * length / jumps
        for weight, duration in zip(weights, later, strict=True):
            end += weight * mass
            occupation += duration * mass
            mass = chain @ mass
        return end, occupation
    # Backward Euler stays positive. It runs the exact chain for a random time of the right mean,
    # so it errs towards more states.
    step = length / steps
    matrix = scipy.sparse.csc_array(scipy.sparse.diags_array(1 + step * exits) - step * inflow)
    factors = scipy.sparse.linalg.splu(
        matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
    )
    for _ in range(steps):
        mass = abs(factors.solve(mass))
        occupation += step * mass
    return mass, occupation
