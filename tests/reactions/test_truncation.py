"""The search for states, judged by SciPy on the chain that it gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.sparse
import scipy.stats
from numpy.testing import assert_allclose

import ajcjax as ajc

BIRTH_DEATH = [("0 -> M", "k"), ("M -> 0", "g")]


def birth_death(k=3.0, g=1.0):
    return ajc.reactions(BIRTH_DEATH, {"M": 0}, {"k": k, "g": g})


def true_leak(chain, horizon, stops=()):
    generator, size = chain.generator(), chain.num_states
    rates = jax.jit(lambda t: generator.rates(t))

    def matrix(t, _=None):
        entries = np.asarray(rates(t)), (generator.targets, generator.sources)
        inflow = scipy.sparse.csc_array(entries, (size, size))
        return inflow - scipy.sparse.diags_array(inflow.sum(axis=0))

    mass, ends = chain.initial, [0, *stops, horizon]
    for start, end in zip(ends, ends[1:], strict=False):
        span, options = (start, end - 1e-12), {"jac": matrix, "rtol": 1e-4, "atol": 1e-11}
        mass = scipy.integrate.solve_ivp(lambda t, p: matrix(t) @ p, span, mass, "BDF", **options)
        mass = mass.y[:, -1]
    return mass[chain.outside].sum()


@pytest.mark.parametrize(
    ("equations", "initial", "parameters", "horizon", "stops"),
    [
        (BIRTH_DEATH, {"M": 0}, {"k": lambda t: 5e4 * (1 + 0.5 * jnp.sin(t)), "g": 50.0}, 2.5, ()),
        (
            BIRTH_DEATH,
            {"M": 0},
            {"k": ajc.Protocol([0, 3, 3.0001, 9], [1, 4e5, 1], kind="constant"), "g": 1.0},
            9,
            (3, 3.0001),
        ),
        ([("X -> 2 X", 1)], {"X": 1}, {}, 3, ()),
        ([("0 -> 40 X", 0.5), ("X -> 0", 2)], {"X": 0}, {}, 5, ()),
        (
            [("0 -> A", 4), ("A -> 0", 1), ("2 A -> B", 2e7), ("B -> 2 A", 1e8), ("B -> 0", 0.3)],
            {"A": 0, "B": 0},
            {},
            5,
            (),
        ),
        (
            [("G -> H", 1e-5), ("H -> H + M", 30), ("M -> 0", 1)],
            {"G": 1, "H": 0, "M": 0},
            {},
            9,
            (),
        ),
    ],
    ids=["fast and driven", "short pulse", "growth", "bursts", "stiff", "rare switch"],
)
def test_the_states_hold_all_but_the_leak(equations, initial, parameters, horizon, stops):
    chain = ajc.reactions(equations, initial, parameters).truncate(horizon)
    assert 1e-14 < true_leak(chain, horizon, stops) < 1e-6


@pytest.mark.parametrize("leak", [1e-2, 1e-6, 1e-40])
@pytest.mark.parametrize("mean", [0.01, 30, 20_000])
def test_a_counter_gets_few_more_states_than_its_poisson_law_needs(mean, leak):
    chain = ajc.reactions([("0 -> M", mean)], {"M": 0}).truncate(1, leak=leak)
    most = chain.counts["M"][~chain.outside].max()
    assert scipy.stats.poisson.sf(most, mean) < leak
    assert scipy.stats.poisson.sf(most / (1.25 if leak > 1e-9 else 1.6) - 3, mean) > leak


def test_the_states_follow_conservation_laws_and_the_probability():
    equations = [("E + S -> C", 0.01), ("C -> E + S", 1), ("C -> E + P", 2)]
    counts = ajc.reactions(equations, {"E": 2, "S": 3000, "C": 0, "P": 0}).truncate(20).counts
    assert (counts["E"] + counts["C"] == 2).all()
    assert (counts["S"] + counts["C"] + counts["P"] == 3000).all()
    assert 80 < counts["P"].max() < 160
    # Two species that grow together fill a narrow band of their box.
    equations = [("0 -> A + B", 300), ("0 -> A", 1)]
    chain = ajc.reactions(equations, {"A": 0, "B": 0}).truncate(1)
    assert chain.num_states < 0.05 * chain.counts["A"].max() * chain.counts["B"].max()


def test_mass_action_counts_the_ways_and_a_function_is_the_whole_propensity():
    equations = [
        ("2 A + B -> B", "c"),
        ("A -> 0", lambda A, c, t, n=2: c * t * A**n),
        ("B -> 0", 7),
    ]
    chain = ajc.reactions(equations, {"A": 9, "B": 3}, {"c": 0.1}).truncate(1)
    generator = chain.generator({"c": 0.5})
    leaving = chain.initial[generator.sources] == 1
    assert_allclose(generator.rates(2.0)[leaving], [0.5 * 36 * 3, 81, 21])


def test_no_reaction_fires_without_its_reactants():
    chain = ajc.reactions([("2 A -> 0", lambda: 5.0)], {"A": 3}).truncate(9)
    assert chain.counts["A"].tolist() == [1, 3]


def test_several_sets_of_parameters_and_observed_counts_widen_the_states():
    system = birth_death()
    wide = system.truncate(5, [{"k": 2.0}, {"k": 50.0}])
    assert wide.num_states == system.truncate(5, {"k": 50.0}).num_states
    assert wide.generator().rates()[0] == 3
    pair = ajc.reactions([("0 -> A", 1), ("A -> B", 1), ("B -> 0", 1)], {"A": 0, "B": 0})
    chain = pair.truncate(1, cover={"A": [90, 2], "B": [1, 70]})
    inside = set(zip(*(column[~chain.outside] for column in chain.counts.values()), strict=True))
    assert {(100, 5), (5, 80), (0, 0)} <= inside and (60, 60) not in inside


def test_a_steady_start_finds_a_state_that_the_horizon_alone_would_miss():
    equations = [("G -> H", 1e-10), ("H -> G", 1e-10), ("H -> H + M", 30), ("M -> 0", 1)]
    system = ajc.reactions(equations, {"G": 1, "H": 0, "M": 0})
    assert system.truncate(1).counts["M"].max() == 0
    assert system.truncate(1, steady=True).counts["M"].max() > 60


@pytest.mark.parametrize("steady", [False, True])
def test_reactions_too_fast_for_rounding_keep_their_equilibrium(steady):
    equations = [("0 -> A", 3), ("A -> B", 1e30), ("B -> A", 3e30), ("B -> 0", 4)]
    counts = ajc.reactions(equations, {"A": 0, "B": 0}).truncate(9, steady=steady).counts
    assert 1e-40 < scipy.stats.poisson.sf((counts["A"] + counts["B"]).max(), 3) < 1e-9


def test_no_corner_of_the_closed_chain_traps_the_mass():
    equations = [("0 -> A", 1), ("A -> B", 1), ("A -> C", 1), ("B -> C", 3), ("C -> 0", 9)]
    chain = ajc.reactions(equations, {"A": 0, "B": 0, "C": 0}).truncate(3, leak=1e-2)
    generator = chain.generator(closed=True)
    links = np.asarray(generator.rates()), (generator.sources, generator.targets)
    links = scipy.sparse.coo_array(links, (chain.num_states,) * 2)
    classes = scipy.sparse.csgraph.connected_components(links, connection="strong")[1]
    assert len(set(classes[~chain.outside])) == 1


def independent(species, mean):
    equations = [pair for k in range(species) for pair in [(f"0 -> S{k}", mean), (f"S{k} -> 0", 1)]]
    return ajc.reactions(equations, {f"S{k}": 0 for k in range(species)})


@pytest.mark.parametrize(("species", "mean"), [(1, 1e8), (2, 1e3), (8, 20)])
def test_a_network_that_is_too_large_is_refused_with_the_limit(species, mean):
    with pytest.raises(ValueError, match="limit of 20,000"):
        independent(species, mean).truncate(10, max_states=20_000)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ajc.reactions([("A <-> B", 1)], {"A": 1, "B": 0}), "reversible reaction as two"),
        (lambda: ajc.reactions([("A -> B", 1)], {"A": 1}), "'B'.*Add it to `initial`"),
        (lambda: ajc.reactions([("0.5 A -> 0", 1)], {"A": 1}), "whole number before"),
        (lambda: ajc.reactions([("A -> 0", "q")], {"A": 1}, {"k": 1}), "'q' is no parameter"),
        (lambda: ajc.reactions([("A -> 0", lambda x: x)], {"A": 1}), "'x' is no species"),
        (lambda: ajc.reactions([("A -> 0", 1)], {"A": 1.5}), "whole number of molecules"),
        (lambda: ajc.reactions([("A -> 0", "A")], {"A": 1}, {"A": 1}), "both a species"),
        (lambda: ajc.reactions([("A -> 0", ajc.Protocol([0, 1], 1))], {"A": 1}), "Give it a name"),
        (lambda: ajc.reactions([], {"A": 1}), "no reactions"),
        (
            lambda: ajc.reactions([("A -> 0", lambda A: max(A, 1))], {"A": 1}).truncate(1),
            "jnp.where",
        ),
        (lambda: birth_death(k=np.nan), "`k` must be one number"),
        (lambda: birth_death(k=-1.0).truncate(1), "'0 -> M' is -1 at M = 0"),
        (lambda: birth_death().truncate(0), "`horizon`"),
        (lambda: birth_death().truncate(1, leak=0), "`leak`"),
        (lambda: birth_death().truncate(1, {"K": 1}), "'K' is no parameter. Choose from: k, g"),
        (lambda: birth_death().truncate(1, cover={"N": 3}), "'N' is no species"),
        (lambda: birth_death(k=ajc.Protocol([0, 1], 1)).truncate(2), r"covers \[0, 1\]"),
        (lambda: birth_death(k=ajc.Protocol([0, 1], np.ones((2, 2)))).truncate(1), "component"),
        (lambda: jax.jit(lambda k: birth_death(k).truncate(1))(1.0), "pass the traced ones"),
        (lambda: jax.jit(lambda k: birth_death(lambda t: k * t).truncate(1))(1.0), "traced ones"),
        (lambda: birth_death().truncate(1).solve([0, 1], {"k": -1.0}), "negative"),
        (lambda: birth_death().truncate(1, steady=True).initial, "steady state"),
    ],
)
def test_bad_input_is_refused_with_cause_and_remedy(call, message):
    with pytest.raises(ValueError, match=message):
        call()
