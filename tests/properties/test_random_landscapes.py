"""Rates and equilibria against their formulas, with far origins and large penalties."""

import itertools

import numpy as np
import pytest
from landscape_references import MINIMA, SADDLES, network_chain, write_database
from numpy.testing import assert_allclose
from random_problems import SEEDS, SIZE, Expected, chances, check, fractions, random_rates, rounded
from references import sqra_matrix
from scipy.special import expit, softmax

import ajcjax as ajc

SPINS = np.array(list(itertools.product([-1, 1], repeat=4)))


def draw_spins(random):
    """Penalties of either sign, some of which cancel in a local field."""
    fields, couplings = random.normal(size=4), np.triu(random.normal(size=(4, 4)), 1)
    chosen = np.triu(random.random((4, 4)) < 0.3, 1)
    couplings[chosen] = 10 ** random.uniform(0, 7) * random.choice([-1, 1], chosen.sum())
    return fields, couplings, random.choice([0, 1e8]), random.uniform(0, 3)


def of_spins(problem, rule):
    fields, couplings, offset, beta = problem
    spins = ajc.ising(fields, couplings, offset=offset, rule=rule)
    return {"rates": spins.generator(beta).rates(), "equilibrium": spins.equilibrium(beta)}


def exact_spins(problem, rule):
    fields, couplings, _, beta = problem
    energy = (SPINS * (fractions(fields) + SPINS @ fractions(couplings))).sum(axis=1)
    states = np.arange(16)
    rises = np.concatenate([energy[states ^ bit] - energy for bit in (8, 4, 2, 1)]).astype(float)
    rates = expit(-beta * rises) if rule == "glauber" else np.exp(-beta * np.maximum(rises, 0))
    equilibrium = softmax(-beta * (energy - energy.min()).astype(float))
    return {"rates": Expected(rates, 1e-20, 0), "equilibrium": chances(equilibrium, 1e-20)}


@pytest.mark.parametrize("rule", ["glauber", "metropolis"])
def test_spins(tolerance, rule):
    def draw(random):
        return tuple(map(rounded, draw_spins(random)))

    check(draw, lambda x: of_spins(x, rule), lambda x: exact_spins(x, rule), tolerance)
    for seed in SEEDS:  # concrete biases are not rounded first
        problem = draw_spins(np.random.default_rng(seed))
        found = of_spins(problem, rule)
        for name, expected in exact_spins(problem, rule).items():
            assert_allclose(found[name], expected.value, tolerance, 1e-20, err_msg=f"seed {seed}")


def test_the_origin_of_a_potential_changes_no_rate(tolerance):
    for seed in SEEDS:
        random = np.random.default_rng(seed)
        energy, beta = random.uniform(0, 5, (2, 3)), random.uniform(0.1, 3)
        energy[random.random((2, 3)) < [0, 0.2, 0.2]] = np.inf
        shifted = energy + random.choice([-1, 1]) * 10 ** random.uniform(0, 8)
        grid = ajc.Landscape(shifted, (np.arange(2.0), np.arange(3.0)), (False,) * 2, ("x", "y"))
        links = sqra_matrix(np.zeros((2, 3)), 1, 1) > 0
        for generator in grid.generator(beta), ajc.sqra_graph(shifted.ravel(), beta, links):
            assert_allclose(generator.matrix().todense(), sqra_matrix(energy, beta, 1), tolerance)
        assert_allclose(grid.equilibrium(beta), softmax(-beta * energy.ravel()), tolerance)


def test_a_network_with_any_origin_and_numbering(tolerance, tmp_path):
    for seed in SEEDS:
        random = np.random.default_rng(seed)
        minima, saddles, beta = MINIMA.copy(), SADDLES.copy(), 10 ** random.uniform(-1, 1.2)
        origins = random.choice([-1, 0, 1], 2) * 10 ** random.uniform(0, 6, 2)
        for rows in minima, saddles:
            rows[:, :2] += origins + random.uniform(-0.1, 0.1, (len(rows), 2))
        order = random.permutation(len(minima))
        minima, saddles[:, 3:] = minima[order], np.argsort(order)[np.int32(saddles[:, 3:]) - 1] + 1
        network = ajc.read_network(write_database(tmp_path, minima, saddles), component="all")
        exact = network_chain(minima, saddles)
        found = network.generator(beta).matrix().todense(), network.equilibrium(beta)
        assert_allclose(found[0], exact.matrix(beta).toarray(), tolerance, 1e-30, err_msg=f"{seed}")
        assert_allclose(found[1], exact.equilibrium(beta), tolerance, 1e-30, err_msg=f"{seed}")


def test_sums_and_multiples_of_matrices(tolerance):
    def draw(random):
        switch = random.uniform(0, 1)
        scalars = switch, random.choice([0, switch, 1, random.random()]), random.uniform(0, 3)
        return np.stack([random_rates(random) for _ in range(3)]), *map(rounded, scalars)

    def solve(problem):
        (first, second, third), switch, t, factor = problem
        generator = ajc.piecewise([first, second], [0, switch, 1]) + factor * ajc.constant(third)
        return {
            "matrix": generator.matrix(t).todense(),
            "exits": generator.exit_rates(t),
            "chain": generator.jump_chain(t).todense(),
        }

    def reference(problem):
        matrices, switch, t, factor = problem
        rates = matrices[int(t >= switch)] + factor * matrices[2]
        exits = rates.sum(axis=1, keepdims=True)
        jumps = np.where(exits > 0, rates / np.where(exits > 0, exits, 1), np.eye(SIZE))
        return {
            "matrix": Expected(rates - exits * np.eye(SIZE), 0),
            "exits": Expected(exits[:, 0], 0),
            "chain": chances(jumps, 0),
        }

    check(draw, solve, reference, tolerance)
