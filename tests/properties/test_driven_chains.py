"""Every analysis over a horizon, on random chains whose answers are products of exponentials."""

import itertools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.stats
from random_problems import (
    FIRST,
    LAST,
    SIZE,
    SOURCES,
    TARGETS,
    Expected,
    chain,
    chances,
    check,
    driven,
    exact_distribution,
    exact_generator,
    flow,
    fractions,
    rounded,
    solve_exactly,
)

import ajcjax as ajc

pytestmark = [pytest.mark.study, pytest.mark.timeout(1800)]

SLACK = 10  # times the promised accuracy, as errors add up over the cells
ENDS = FIRST | LAST


def stopped(rates):
    return np.where(ENDS[:, None], 0, rates)


def from_start(x):
    return np.array([x.transition(x.times[0], t) for t in x.times])


def to_end(x, *change):
    return np.array([x.transition(t, x.times[-1], *change) for t in x.times])


def hazards(x):
    return np.array(
        [sum(r.sum(axis=1) * lag for r, lag in x.stretches(x.times[0], t)) for t in x.times]
    )


def test_propagate(tolerance):
    check(
        driven,
        lambda x: ajc.propagate(x.generator(), x.initial, x.times, throw=False),
        lambda x: {"values": chances(x.initial @ from_start(x))},
        SLACK * tolerance,
    )


def test_transition_matrix(tolerance):
    check(
        driven,
        lambda x: ajc.transition_matrix(x.generator(), x.times, throw=False),
        lambda x: {"values": chances(from_start(x))},
        SLACK * tolerance,
    )


def test_koopman(tolerance):
    def reference(x):
        bounds = x.observable.min(), x.observable.max()
        return {"values": Expected(to_end(x) @ x.observable, 1, *bounds)}

    def solve(x):
        return ajc.koopman(x.generator(), x.observable, x.times, throw=False)

    check(driven, solve, reference, SLACK * tolerance)


def test_committor(tolerance):
    check(
        driven,
        lambda x: ajc.committor(x.generator(), LAST, FIRST, x.times, throw=False),
        lambda x: {"values": chances(to_end(x, stopped) @ LAST)},
        SLACK * tolerance,
    )


def test_holding_time(tolerance):
    def reference(x):
        survival, exits = np.exp(-hazards(x)), np.array([x.rates(t).sum(axis=1) for t in x.times])
        return {
            "survival": chances(survival),
            "cdf": chances(-np.expm1(-hazards(x))),
            "density": Expected(exits * survival, 1e-2 * exits, 0),
        }

    check(
        driven,
        lambda x: ajc.holding_time(x.generator(), x.times, throw=False),
        reference,
        SLACK * tolerance,
    )


def test_jump_kernel(tolerance):
    def solve(x):
        return {"kernel": ajc.jump_kernel(x.generator(), *x.times[:2], throw=False).todense()}

    def reference(x):
        rates = x.rates(x.times[1])
        return {"kernel": Expected(rates * np.exp(-hazards(x)[1])[:, None], 1e-2 * rates, 0)}

    check(driven, solve, reference, SLACK * tolerance)


def galerkin_matrix(x):
    """The paper's closed form, and the chance of waiting from each cell to the end of each."""
    lengths, cells = np.diff(x.times)[:, None, None], range(len(x.times) - 1)
    rates = lengths * np.array([x.rates(t) for t in rounded((x.times[1:] + x.times[:-1]) / 2)])
    z = np.vectorize(mpmath.mpf, [object])(rates.sum(axis=2))
    with mpmath.workdps(80):
        phi1 = np.vectorize(lambda z: -mpmath.expm1(-z) / z if z else 1, [object])(z)
        phi2 = np.vectorize(lambda z, p: (1 - p) / z if z else 0.5, [object])(z, phi1)
    z, phi1, phi2 = (array.astype(float) for array in (z, phi1, phi2))
    matrix, waiting = np.zeros((len(z), SIZE, len(z), SIZE)), np.zeros((len(z), len(z), SIZE))
    for k, m in itertools.combinations_with_replacement(cells, 2):
        before = phi1[k] * np.exp(-z[k + 1 : m].sum(axis=0))
        matrix[k, :, m] = (phi2[k] if k == m else before * phi1[m])[:, None] * rates[m]
        waiting[k, m] = phi1[k] if k == m else before * np.exp(-z[m])
    return matrix.reshape(z.size, z.size), waiting


def test_jump_operator(tolerance):
    def solve(x):
        jump = ajc.JumpOperator(x.generator(), x.times, throw=False)
        mass = jnp.zeros((jump.num_cells, SIZE)).at[0].set(x.initial)
        return {
            "matrix": jump.to_bcoo().todense(),
            "apply": jump.apply(mass).ravel(),
            "adjoint": jump.adjoint(1 - mass).ravel(),
            "survival": jump.survival(),
            "distribution": jump.synchronize(jump.activity(mass)),
        }

    def reference(x):
        matrix, waiting = galerkin_matrix(x)
        mass = np.append(x.initial, np.zeros(len(matrix) - SIZE))
        # The chance of no further jump is summed apart, as it may lie below the rounding of 1.
        leaving = np.diag(fractions(matrix).sum(axis=1) + fractions(waiting[:, -1].ravel()))
        activity = solve_exactly((leaving - fractions(matrix)).T, fractions(mass)).astype(float)
        return {
            "matrix": chances(matrix, 1e-6),
            "apply": chances(mass @ matrix, 1e-6),
            "adjoint": chances(matrix @ (1 - mass)),
            "survival": chances(waiting[:, -1], 1e-6),
            "distribution": chances(np.einsum("ki,kmi->mi", activity.reshape(-1, SIZE), waiting)),
        }

    check(driven, solve, reference, SLACK * tolerance)


def test_occupation(tolerance):
    def reference(x):
        def counts(rates):
            return np.eye(SIZE)[:, SOURCES] * rates[SOURCES, TARGETS]

        jumps = np.array([x.initial @ x.accrued(x.times[0], t, counts) for t in x.times])
        fields = {
            "jumps": Expected(jumps, 1e-2, 0),
            "distribution": chances(x.initial @ from_start(x)),
        }
        if x.power == 0:
            spent = [x.initial @ x.accrued(x.times[0], t, lambda _: np.eye(SIZE)) for t in x.times]
            fields["time"] = Expected(x.unit * np.array(spent), 1e-2 * x.unit, 0)
        return fields

    check(
        driven,
        lambda x: ajc.occupation(x.generator(), x.initial, x.times, throw=False),
        reference,
        SLACK * tolerance,
    )


def test_running_cost(tolerance):
    def solve(x):
        costs = {"state_cost": lambda t: x.speed(t) * x.observable**2, "jump_cost": 0.5}
        return ajc.running_cost(x.generator(), x.times, **costs, throw=False)

    def reference(x):
        def cost(rates):
            return x.observable**2 + 0.5 * rates.sum(axis=1)

        return {"values": Expected([x.accrued(t, x.times[-1], cost) for t in x.times], 1e-2, 0)}

    check(driven, solve, reference, SLACK * tolerance)


def test_coherent_function(tolerance):
    def lost_outside(rates):
        """Jumps into the first state go to a further one, where they stay."""
        return np.pad(np.c_[np.where(FIRST, 0, rates), rates[:, 0]], ((0, 1), (0, 0)))

    check(
        driven,
        lambda x: ajc.coherent_function(x.generator(), ~FIRST, LAST, x.times, throw=False),
        lambda x: {"values": chances(to_end(x, lost_outside)[:, :SIZE, SIZE - 1] * ~FIRST)},
        SLACK * tolerance,
    )


def test_coherence_defect(tolerance):
    def reference(x):
        def one_jump(rates):
            return np.pad(rates, ((0, SIZE), (SIZE, 0)))

        mean = to_end(x, one_jump)[:, :SIZE] @ np.tile(x.observable, 2)
        return {"values": Expected(np.maximum(x.observable - mean, 0), 1, 0)}

    check(
        driven,
        lambda x: ajc.coherence_defect(x.generator(), x.observable, x.times, throw=False),
        reference,
        SLACK * tolerance,
    )


def test_coherent_sets(tolerance):
    def draw(random):
        x = driven(random, connected=True, fastest=4, longest=0.5)
        return x._replace(initial=rounded(random.dirichlet(np.ones(SIZE))), power=rounded(0))

    def reference(x):
        matrices = from_start(x).astype(float)
        densities = x.initial @ matrices
        weighted = np.sqrt(x.initial)[:, None] * matrices[-1] / np.sqrt(densities[-1])
        singular = np.linalg.svd(weighted, compute_uv=False)[:2]
        return {"singular_values": chances(singular, 1), "density": chances(densities)}

    check(
        draw,
        lambda x: ajc.coherent_sets(x.generator(), x.initial, x.times, 2, throw=False),
        reference,
        SLACK * tolerance,
    )


def periodic_start(x):
    period = from_start(x)[-1].astype(float) * (1 - np.eye(SIZE))
    return exact_distribution(exact_generator(period)).astype(float)


def test_periodic_distribution(tolerance):
    check(
        lambda random: driven(random, connected=True, longest=1),
        lambda x: ajc.periodic_distribution(x.generator(), x.times, throw=False),
        lambda x: {"values": chances(periodic_start(x) @ from_start(x))},
        SLACK * tolerance,
    )


def with_history(rates):
    """A second copy of the states holds the paths that were last in the source."""
    return np.block([[rates * ~FIRST, rates * FIRST], [rates * LAST, rates * ~LAST]])


@pytest.mark.parametrize("periodic", [False, True])
def test_transition_paths(tolerance, periodic):
    def solve(x):
        case = {"periodic": True} if periodic else {"initial": x.initial}
        return ajc.transition_paths(x.generator(), FIRST, LAST, x.times, **case, throw=False)

    def reference(x):
        matrices = np.array([x.transition(x.times[0], t, with_history) for t in x.times])
        start, end, backward = (
            np.r_[x.initial * ~FIRST, x.initial * FIRST],
            LAST,
            to_end(x, stopped),
        )
        if periodic:
            many = (
                np.linalg.matrix_power(matrices[-1], 2**36),
                np.linalg.matrix_power(backward[0], 2**36),
            )
            start, end = start @ many[0], many[1] @ end
        layers, committor = (start @ matrices).reshape(-1, 2, SIZE), backward @ end
        rates = np.array([x.rates(t) for t in x.times])
        flux = (layers[:, 1] * ~LAST)[:, :, None] * rates * committor[:, None, :]
        net = np.maximum(flux - flux.swapaxes(1, 2), 0)[:, SOURCES, TARGETS]
        arrivals = x.accrued(*x.times[[0, -1]], lambda r: np.r_[0 * r[0], r[:, -1]], with_history)
        span, scale = np.ptp(x.times), net.max(axis=1, keepdims=True).astype(float)
        return {
            "forward_committor": chances(committor),
            "density": chances(layers.sum(axis=1)),
            "reactive_density": chances(layers[:, 1] * committor * ~LAST),
            "rate": Expected(start @ arrivals / span, 1e-6 / span, 0),
            "net_flux": Expected(
                net, 10 * scale + 1e-6 * rates[:, SOURCES, TARGETS], 0, may_be_unknown=True
            ),
        }

    check(
        lambda random: driven(random, periodic, longest=1), solve, reference, SLACK * tolerance, 0.5
    )


def test_thermodynamics(tolerance):
    """A quench of the potential and of beta, with any origin and unit of energy."""

    def draw(random):
        unit, times = 10 ** random.uniform(-4, 4), np.r_[0, np.sort(random.uniform(0.1, 3, 2))]
        energies = unit * (random.uniform(0, 6, (2, SIZE)) + random.choice([0, 1e4, -1e4]))
        switch = random.choice([times[1], random.uniform(0, times[-1])])
        times[-1] *= random.choice([1, 1e4])
        parts = energies, random.uniform(0.3, 3, 2) / unit, switch, times
        return *map(rounded, parts), rounded(random.dirichlet(np.ones(SIZE)))

    def solve(x):
        energies, betas, switch, times, initial = x
        generator = ajc.sqra(
            lambda t: jnp.where(t < switch, *energies),
            lambda t: jnp.where(t < switch, *betas),
            spacing=1.0,
            diffusion=betas[0],
            breakpoints=switch[None],
        )
        return ajc.thermodynamics(generator, initial, times, throw=False)

    def reference(x):
        energies, betas, switch, times, initial = x
        levels, links = energies - energies.min(), np.eye(SIZE, k=1) + np.eye(SIZE, k=-1)
        rates = [
            links * np.exp(b * (v[:, None] - v) / 2) * betas[0] / b
            for v, b in zip(levels, betas, strict=True)
        ]
        rows = []
        for t in times:
            middle = initial @ flow(rates[0], min(t, switch))[0]
            final = middle @ flow(rates[1], max(t - switch, 0))[0]
            heats = np.array([(middle - initial) @ levels[0], (final - middle) @ levels[1]])
            entropy = initial @ np.log(initial) - final @ np.log(final)
            work, energy = (
                (t >= switch) * middle @ (levels[1] - levels[0]),
                final @ levels[int(t >= switch)],
            )
            rows.append([work, heats.sum(), energy + energies.min(), entropy - betas @ heats])
        work, heat, energy, produced = np.transpose(rows)
        fields = {"work": work, "heat": heat, "energy": energy}
        expected = {name: Expected(value, 1 / betas[0]) for name, value in fields.items()}
        return expected | {"entropy_production": Expected(produced, 1, 0)}

    check(draw, solve, reference, SLACK * tolerance)


def test_sample(tolerance):
    paths = 1000

    def solve(x):
        options = {"key": jax.random.key(0), "num_paths": paths, "max_jumps": 3000, "throw": False}
        return ajc.sample(x.generator(), x.initial, x.times, **options)

    def draw(random):
        """In a random order, jumps lead one way only, so that a long horizon has few."""
        x, order = driven(random), random.permutation(SIZE)
        return x._replace(pieces=x.pieces * (order[:, None] < order))

    def shares(x):
        return {"shares": jax.nn.one_hot(solve(x).states, SIZE).mean(axis=0)}

    def reference(x):
        """A share lies within quantiles that it leaves once in 1e9 trials."""
        exact = np.clip((x.initial @ from_start(x)).astype(float), 0, 1)
        low, high = np.array(scipy.stats.binom.interval(1 - 1e-9, paths, exact)) / paths
        return {"shares": Expected(exact, 1, low - 1e-6, high + 1e-6)}

    check(draw, shares, reference, 0.1)


FUNCTIONS = {
    "propagate": lambda g, **k: ajc.propagate(g, 1.0 * FIRST, [0, 1], **k).values,
    "koopman": lambda g, **k: ajc.koopman(g, np.ones(SIZE), [0, 1], **k).values,
    "committor": lambda g, **k: ajc.committor(g, LAST, FIRST, [0, 1], **k).values,
    "holding_time": lambda g, **k: ajc.holding_time(g, [0, 1], **k).survival,
    "running_cost": lambda g, **k: ajc.running_cost(g, [0, 1], jump_cost=1.0, **k).values,
    "occupation": lambda g, **k: ajc.occupation(g, 1.0 * FIRST, [0, 1], **k).time,
    "coherent_function": lambda g, **k: ajc.coherent_function(g, ~FIRST, LAST, [0, 1], **k).values,
    "coherence_defect": lambda g, **k: ajc.coherence_defect(g, FIRST, [0, 1], **k).values,
    "transition_paths": lambda g, **k: ajc.transition_paths(g, FIRST, LAST, **k).rate,
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_no_entry_of_a_failed_gradient_is_a_number(name):
    def total(rates):
        return FUNCTIONS[name](chain(rates), method=ajc.FixedGrid(1), throw=False).sum()

    gradient, rates = jax.jit(jax.grad(total)), np.ones(len(SOURCES))
    assert np.isfinite(gradient(rates)).all()
    assert np.isnan(gradient(np.r_[-1, rates[1:]])).all()
