"""Random chains with exact answers, and the loop that holds a function to them.

Every chain has the same shapes, so each test compiles once. AJCJAX_TEST_EXAMPLES sets the number
of examples for each test and precision, and AJCJAX_TEST_SEED the first seed. `pytest -s` shows the
worst errors and the refusals.
"""

import collections
import itertools
import os
from fractions import Fraction
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import ajcjax as ajc

FIRST_SEED = int(os.environ.get("AJCJAX_TEST_SEED", 0))
SEEDS = range(FIRST_SEED, FIRST_SEED + int(os.environ.get("AJCJAX_TEST_EXAMPLES", 20)))

SIZE = 5
SOURCES, TARGETS = np.int32(np.nonzero(1 - np.eye(SIZE)))  # the same in both precisions
FIRST, LAST = np.arange(SIZE) == 0, np.arange(SIZE) == SIZE - 1


def rounded(values):
    """To the working precision, so that the reference sees the same numbers."""
    return np.asarray(values, jnp.result_type(float)).astype(float)


def random_rates(random, connected=False, fastest=9):
    """A matrix with slow, fast and missing edges. Some have a state that nothing leads to."""
    rates = 10 ** random.uniform(-1, 1, (SIZE, SIZE)) * (random.random((SIZE, SIZE)) < 0.5)
    order = random.permutation(SIZE)
    if connected:
        rates[order, np.roll(order, 1)] = 10 ** random.uniform(-1, 1, SIZE)
    factor = 10 ** random.uniform(2, fastest)
    match random.choice(["mild", "fast state", "fast pair", "slow state", "unreachable"]):
        case "fast state":
            rates[order[0]] *= factor
        case "fast pair":
            rates[order[:2], order[1::-1]] = factor * random.uniform(0.5, 2, 2)
        case "slow state":
            rates[order[0]] /= factor
        case "unreachable" if not connected:
            rates[:, order[0]] = 0
    return rounded(rates * (1 - np.eye(SIZE)))


def chain(rates, **options):
    return ajc.from_rates(SOURCES, TARGETS, rates, num_states=SIZE, **options)


def flow(rates, duration):
    """`exp(Q t)` and its integral, by squaring without subtraction: small entries are right too."""
    rates, identity = np.array(rates, np.longdouble), np.eye(len(rates), dtype=np.longdouble)
    exits = rates.sum(axis=1)
    fastest = 2 * exits.max() + 1e-300
    halvings = int(np.log2(max(fastest * duration, 1))) + 2
    step, jump = (
        np.longdouble(duration) / 2**halvings,
        rates / fastest + np.diag(1 - exits / fastest),
    )
    counts = np.arange(1, 20)
    weights = np.exp(-fastest * step) * np.cumprod(np.append(1, fastest * step / counts))
    powers = np.array(list(itertools.accumulate([jump] * 19, np.matmul, initial=identity)))
    later = np.append(np.cumsum(weights[:0:-1])[::-1], 0)
    matrix, integral = (np.einsum("k,kij->ij", w, powers) for w in (weights, later / fastest))
    for _ in range(halvings):
        matrix, integral = matrix @ matrix, integral + matrix @ integral
        matrix /= matrix.sum(axis=1, keepdims=True)
    return matrix, integral


class Driven(NamedTuple):
    """The rates `pieces[0]` until `switch` and `pieces[1]` after it, on a clock that may speed up.

    The origin and the unit of time vary, the horizon may be generous, and the switch may lie on an
    output.
    """

    pieces: np.ndarray
    switch: np.ndarray
    power: np.ndarray
    unit: np.ndarray
    times: np.ndarray
    initial: np.ndarray
    observable: np.ndarray

    def speed(self, t):
        return (self.power + 1) * ((t - self.times[0]) / self.unit) ** self.power / self.unit

    def clock(self, t):
        return ((t - self.times[0]) / self.unit) ** (self.power + 1)

    def generator(self):
        before, after = self.pieces[:, SOURCES, TARGETS]
        return chain(
            lambda t: self.speed(t) * jnp.where(t < self.switch, before, after),
            breakpoints=self.switch[None],
        )

    def rates(self, t):
        return self.speed(t) * self.pieces[int(t >= self.switch)]

    def stretches(self, start, end):
        """The rates, and how long they act."""
        ends = start, np.clip(self.switch, start, end), end
        return zip(self.pieces, np.diff(self.clock(np.array(ends))), strict=True)

    def transition(self, start, end, change=lambda rates: rates):
        first, second = (flow(change(rates), lag)[0] for rates, lag in self.stretches(start, end))
        return first @ second

    def accrued(self, start, end, cost, change=lambda rates: rates):
        """From each state, the integral over the clock of the matrix `cost(rates)`."""
        (a, b), ((first, early), (_, late)) = (
            self.pieces,
            (flow(change(rates), lag) for rates, lag in self.stretches(start, end)),
        )
        return early @ cost(a) + first @ late @ cost(b)


def driven(random, connected=False, fastest=9, longest=3):
    unit, power = 10 ** random.uniform(-6, 6), random.choice([0, 0, 1, 4.5])
    horizon = random.choice([2, 10 ** random.uniform(0.5, longest)])
    steps = np.r_[0, np.sort(random.uniform(0.05, 1.5, 2)), horizon]
    times = unit * (random.choice([0, 0, -1, 7]) + steps)
    switch = random.choice([times[1], times[2], times[0] + unit * random.uniform(0.05, 2)])
    pieces = [random_rates(random, connected, fastest) for _ in range(2)]
    initial = random.dirichlet(np.ones(SIZE)) if random.random() < 0.5 else FIRST
    parts = pieces, switch, power, unit, times, initial, random.normal(size=SIZE)
    return Driven(*map(rounded, parts))


def solve_exactly(matrix, right):
    rows = np.column_stack([matrix, right])
    for k in range(len(rows)):
        pivot = k + np.flatnonzero(rows[k:, k])[0]
        rows[[k, pivot]] = rows[[pivot, k]]
        rows[k] /= rows[k, k]
        others = np.arange(len(rows)) != k
        rows[others] -= np.outer(rows[others, k], rows[k])
    return rows[:, -1]


def fractions(values):
    return np.vectorize(lambda x: Fraction(float(x)), [object])(values)


def exact_generator(rates):
    rates = fractions(rates)
    return rates - np.diag(rates.sum(axis=1))


def exact_distribution(matrix):
    return solve_exactly(np.vstack([matrix.T[:-1], fractions(np.ones(SIZE))]), fractions(LAST))


def exact_until(matrix, fixed, right):
    """`-Q u = right`, with `u = right` on `fixed`."""
    return solve_exactly(
        np.where(fixed[:, None], fractions(np.eye(SIZE)), -matrix), fractions(right)
    )


class Expected(NamedTuple):
    """The error is measured against `|value| + floor`."""

    value: np.ndarray
    floor: float | np.ndarray = 1e-2
    least: float = -np.inf
    most: float = np.inf
    may_be_unknown: bool = False


def chances(value, floor=1e-2):
    return Expected(value, floor, 0, 1 + 1e-6)


def check(draw, solve, reference, tolerance, most_refused=0.1, hard_seeds=()):
    """Each result is within `tolerance` of the reference and its bounds, or reports a failure."""
    solve, worst = jax.jit(solve), collections.defaultdict(float)
    refusals, faults = collections.defaultdict(list), []
    for seed in sorted({*SEEDS, *hard_seeds}):
        problem = draw(np.random.default_rng(seed))
        result = jax.device_get(solve(problem))
        fields = result if isinstance(result, dict) else vars(result)
        if status := int(fields.get("status", 0)):
            refusals[ajc.Status(status).name].append(seed)
            continue
        for name, expected in reference(problem).items():
            found, value = fields[name], np.asarray(expected.value, float)
            if expected.may_be_unknown and np.isnan(found).any():
                refusals[f"NaN in {name}"].append(seed)
                found = np.where(np.isnan(found), value, found)
            error = np.max(abs(found - value) / (abs(value) + expected.floor + 1e-300))
            worst[name] = max(worst[name], float(f"{error:.1g}"))
            if not error <= tolerance:
                faults.append(f"seed {seed}: {name} is off by {error:.1g}")
            elif (found < expected.least).any() or (found > expected.most).any():
                faults.append(f"seed {seed}: {name} spans {found.min()} to {found.max()}")
    counts = {name: (len(seeds), seeds[:3]) for name, seeds in refusals.items()}
    print(f"\nworst errors {dict(worst)}; refusals and their first seeds {counts}")
    assert not faults, f"{len(faults)} faults: {faults[:8]}"
    assert sum(map(len, refusals.values())) <= most_refused * len(SEEDS) + 2
