"""Fluctuations, currents and time scales of random chains, against mpmath and exact flows."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.special
from random_problems import (
    LAST,
    SIZE,
    SOURCES,
    TARGETS,
    Expected,
    chain,
    chances,
    check,
    driven,
    random_rates,
    rounded,
)

import ajcjax as ajc

pytestmark = [pytest.mark.study, pytest.mark.timeout(1800)]

SLACK = 10  # times the promised accuracy, as errors add up over the cells
TILT = -0.5
JUMP_COSTS = np.random.default_rng(0).integers(0, 3, (SIZE, SIZE)) / 4


def precise_generator(rates):
    matrix = mpmath.matrix(rates)
    return matrix - mpmath.diag(matrix * mpmath.ones(SIZE, 1))


def cumulants(log_generating):
    """What `fluctuations` should give, from a function of the tilt with a row for each time."""
    with mpmath.workdps(100):
        step = mpmath.mpf(10) ** -25
        zero, up, down, tilted = (np.array(log_generating(s)) for s in (0, step, -step, TILT))
        mean, variance = (up - down) / (2 * step), (up + down - 2 * zero) / step**2
    return {
        "mean": Expected(mean.astype(float), 0.1),
        "variance": Expected(variance.astype(float), 0.1, 0),
        "log_generating": Expected((tilted - zero).astype(float)[:, None], 0.1),
    }


@pytest.mark.parametrize(("jump_costs", "fastest"), [(0 * JUMP_COSTS, 9), (JUMP_COSTS, 3)])
def test_fluctuations(jump_costs, fastest, tolerance):
    def draw(random):
        x = driven(random, fastest=fastest, longest=1)
        return x._replace(power=np.minimum(x.power, 1))

    def solve(x):
        costs = {
            "state_cost": lambda t: x.speed(t) * x.observable,
            "jump_cost": jump_costs[SOURCES, TARGETS],
        }
        return ajc.fluctuations(
            x.generator(), x.initial, x.times, **costs, tilts=[TILT], throw=False
        )

    def log_generating(x, s, t):
        weights = mpmath.matrix(x.initial).T
        for rates, lag in x.stretches(x.times[0], t):
            matrix = precise_generator(rates) + mpmath.diag(x.observable) * s
            for i, j in zip(SOURCES.tolist(), TARGETS.tolist(), strict=True):
                matrix[i, j] *= mpmath.exp(s * float(jump_costs[i, j]))
            weights *= mpmath.expm(matrix * float(lag))
        return mpmath.log(sum(weights))

    def reference(x):
        return cumulants(lambda s: [log_generating(x, s, t) for t in x.times])

    check(draw, solve, reference, SLACK * tolerance)


def test_work_of_two_quenches(tolerance):
    """One at a random time, which may be an output, and one at the very end."""

    def draw(random):
        energies = random.normal(size=(3, SIZE)) * random.choice([1e-2, 1, 8])
        x = driven(random)
        return x, rounded(energies), rounded(10 ** random.uniform(-1, 6) / x.unit)

    def solve(problem):
        x, energies, diffusion = problem

        def potential(t):
            return jnp.where(t >= x.times[-1], energies[2], jnp.where(t < x.switch, *energies[:2]))

        options = {"spacing": 1.0, "breakpoints": x.switch[None], "diffusion": diffusion}
        generator = ajc.sqra(potential, 1.0, **options)
        return ajc.work_fluctuations(generator, x.initial, x.times, tilts=[TILT], throw=False)

    def reference(problem):
        x, energies, diffusion = problem
        rates = (
            np.exp((energies[0, :, None] - energies[0]) / 2),
            np.exp((energies[1, :, None] - energies[1]) / 2),
        )
        neighbours = diffusion * (np.eye(SIZE, k=1) + np.eye(SIZE, k=-1))

        def log_generating(s, t):
            weights, ends = mpmath.matrix(x.initial).T, (x.times[0], min(x.switch, t), t)
            for k, has_jumped in enumerate([t >= x.switch, t == x.times[-1]]):
                weights *= mpmath.expm(
                    precise_generator(neighbours * rates[k]) * float(ends[k + 1] - ends[k])
                )
                jumps = has_jumped * (energies[k + 1] - energies[k])
                weights *= mpmath.diag([mpmath.exp(s * jump) for jump in jumps.tolist()])
            return mpmath.log(sum(weights))

        return cumulants(lambda s: [log_generating(s, t) for t in x.times])

    check(draw, solve, reference, SLACK * tolerance)


def precise_net_jumps(x, t):
    """For each stretch up to `t`, its rates and its net jumps; and the distribution at `t`."""
    with mpmath.workdps(60):
        mass, stretches = mpmath.matrix(x.initial).T, []
        for rates, lag in x.stretches(x.times[0], t):
            block = mpmath.zeros(2 * SIZE)
            block[:SIZE, :SIZE], block[:SIZE, SIZE:] = precise_generator(rates), mpmath.eye(SIZE)
            both = mass * mpmath.expm(block * float(lag))[:SIZE, :]
            mass, jumps = both[:, :SIZE], mpmath.diag(both[:, SIZE:]) * mpmath.matrix(rates)
            stretches.append((rates, np.array((jumps - jumps.T).tolist(), float)))
        return stretches, np.array(mass.tolist()[0], float)


def test_net_jumps(tolerance):
    def reference(x):
        nets = np.array([sum(net for _, net in precise_net_jumps(x, t)[0]) for t in x.times])
        floor = 0.3 + abs(nets).max(axis=(1, 2))[:, None]
        return {"net_jumps": Expected(nets[:, SOURCES, TARGETS], floor, may_be_unknown=True)}

    def solve(x):
        return ajc.occupation(x.generator(), x.initial, x.times, throw=False)

    check(driven, solve, reference, SLACK * tolerance)


def test_entropy_production(tolerance):
    def draw(random):
        x = driven(random)
        return x._replace(
            pieces=rounded(np.where(x.pieces > 0, x.pieces, 0.01 * (x.pieces.mT > 0)))
        )

    def produced(x, t):
        stretches, mass = precise_net_jumps(x, t)
        released = sum(scipy.special.xlogy(net * (r > 0), r).sum() for r, net in stretches)
        return released + np.sum(scipy.special.entr(abs(mass)) - scipy.special.entr(x.initial))

    check(
        draw,
        lambda x: ajc.entropy_production(x.generator(), x.initial, x.times, throw=False),
        lambda x: {"values": Expected(np.array([produced(x, t) for t in x.times]), 1, 0)},
        SLACK * tolerance,
    )


def test_first_passage(tolerance):
    def reference(x):
        mass = np.array(
            [x.initial @ x.transition(x.times[0], t, lambda r: r * ~LAST[:, None]) for t in x.times]
        )
        entering = np.array([x.rates(t)[:-1, -1] for t in x.times])
        return {
            "values": chances(mass[:, -1], 1e-8),
            "survival": chances(mass[:, :-1].sum(axis=1), 1e-2),
            "density": Expected((mass[:, :-1] * entering).sum(axis=1), 1e-2 * x.speed(x.times), 0),
        }

    def solve(x):
        return ajc.first_passage(x.generator(), x.initial, LAST, x.times, throw=False)

    check(driven, solve, reference, SLACK * tolerance)


def test_relaxation_and_its_gradient(tolerance):
    """Powers of two keep the rounded rates in detailed balance."""

    def draw(random):
        links = random_rates(random, connected=True, fastest=12)
        weights = 2.0 ** random.integers(0, random.choice([2, 30]), SIZE)
        return rounded(
            rounded((links + links.T) * 10 ** random.uniform(-9, 9)) / weights[:, None]
        ), weights

    def solve(problem):
        def found(scales):
            result = ajc.relaxation(chain(scales * problem[0][SOURCES, TARGETS]), 0, 4, throw=False)
            return jnp.log(result.rates), result

        slopes, result = jax.jacrev(found, has_aux=True)(jnp.ones(len(SOURCES)))
        return {
            "rates": result.rates,
            "slopes": slopes,
            "sizes": abs(result.modes),
            "status": result.status,
        }

    def reference(problem):
        rates, weights = problem
        with mpmath.workdps(100):
            roots = mpmath.diag([mpmath.sqrt(weight) for weight in weights.tolist()])
            values, vectors = mpmath.eigsy(-roots * precise_generator(rates) * roots**-1)
            values, modes = (
                np.array(list(values))[1:],
                np.array((roots**-1 * vectors).T.tolist())[1:],
            )
            gaps = modes[:, SOURCES] - modes[:, TARGETS]
            slopes = modes[:, SOURCES] * gaps * (weights[:, None] * rates)[SOURCES, TARGETS]
        sizes = abs(modes.astype(float))
        return {
            "rates": Expected(values.astype(float), 0),
            "slopes": Expected((slopes / values[:, None]).astype(float), 1, may_be_unknown=True),
            "sizes": Expected(sizes / np.linalg.norm(sizes, axis=1, keepdims=True), 1),
        }

    check(draw, solve, reference, tolerance)
