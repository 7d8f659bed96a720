"""Spins and networks: their energies, rates, equilibria and thermodynamics."""

import dimod
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.sparse
from landscape_references import (
    MINIMA,
    SADDLES,
    network_chain,
    random_glass,
    spin_chain,
    write_database,
)
from references import central_differences

import ajcjax as ajc
from ajcjax._optimise.speed import Frictions, constant_speed, friction

FIELDS, COUPLINGS = random_glass(3, 1)


@pytest.fixture
def network(tmp_path):
    return ajc.read_network(write_database(tmp_path), component="all")


@pytest.fixture(params=["network", "glauber", "metropolis"])
def pair(request, network):
    """A landscape and its reference."""
    if request.param == "network":
        return network, network_chain()
    spins = ajc.ising(FIELDS, COUPLINGS, rule=request.param)
    return spins, spin_chain(FIELDS, COUPLINGS, request.param)


@pytest.mark.parametrize("beta", [0.0, 1.7, 400.0])
def test_energy_rates_and_equilibrium(pair, beta):
    landscape, chain = pair
    matrix = np.asarray(landscape.generator(beta).matrix().todense())
    np.testing.assert_allclose(landscape.energy, chain.energy, atol=1e-14)
    np.testing.assert_allclose(matrix, chain.matrix(beta).toarray(), rtol=1e-11, atol=1e-300)
    np.testing.assert_allclose(landscape.equilibrium(beta), chain.equilibrium(beta), rtol=1e-11)
    np.testing.assert_allclose(landscape.equilibrium(beta) @ matrix, 0, atol=1e-14)


def test_the_sweep_is_told_the_right_equilibrium(pair):
    landscape, chain = pair
    generator = landscape.generator(lambda t: 2 * t)
    assert generator._is_reversible
    np.testing.assert_allclose(jax.nn.softmax(generator._log_weights(0.4)), chain.equilibrium(0.8))


def test_a_negative_beta_is_refused(pair):
    landscape, _ = pair
    for use in landscape.generator, landscape.equilibrium:
        with pytest.raises(ValueError, match="beta"):
            use(-1.0)
    with pytest.raises(ValueError, match="[Rr]ate"):
        landscape.generator(lambda t: 1 - t).rates(2.0)


def test_the_equilibrium_of_a_grid_leaves_out_closed_states():
    grid = ajc.Landscape(
        np.array([[0.0, np.inf], [1, 2]]), (np.arange(2.0),) * 2, (False,) * 2, "xy"
    )
    np.testing.assert_allclose(grid.equilibrium(0), [1 / 3, 0, 1 / 3, 1 / 3])
    weights, energy = (
        np.exp([0, -np.inf, -1, -2]) / np.exp([0, -1, -2]).sum(),
        np.array([0, 0, 1, 2]),
    )
    slope = jax.jit(jax.jacfwd(grid.equilibrium))(1.0)
    np.testing.assert_allclose(slope, weights * (weights @ energy - energy))


@pytest.mark.parametrize("pair", ["network", "metropolis"], indirect=True)
def test_thermodynamics_from_infinite_temperature(pair):
    """The reference sums flow times log ratio over the edges, and so knows no degeneracy."""
    landscape, chain = pair
    initial = np.random.default_rng(0).dirichlet(np.ones(len(chain.energy)))

    def slopes(t, values):
        there, back = chain.flows(t, values[:-1])
        return np.append(chain.slope(t, values[:-1]), (there - back) @ np.log(there / back))

    options = {"method": "DOP853", "rtol": 1e-11, "atol": 1e-13}
    *mass, produced = scipy.integrate.solve_ivp(slopes, (0, 2), [*initial, 0], **options).y[:, -1]
    balance = ajc.thermodynamics(landscape.generator(lambda t: t), initial, [0, 2])
    assert balance.entropy_production[-1] == pytest.approx(produced, rel=1e-5)
    assert balance.energy[-1] == pytest.approx(mass @ chain.energy, rel=1e-6)
    assert balance.heat[-1] == pytest.approx((mass - initial) @ chain.energy, rel=1e-5)
    assert balance.work[-1] == 0


def test_friction_within_the_component_of_the_likeliest_state(network):
    value = friction(network.generator(5.0), network.equilibrium(5.0), network.energy)
    assert value == pytest.approx(network_chain(kept=np.arange(5)).friction(5.0), rel=1e-9)


def test_friction_of_spins_without_a_factorisation():
    spins = ajc.ising(FIELDS, COUPLINGS)
    value = friction(spins.generator(1.0), spins.equilibrium(1.0), spins.energy, "matrix_free")
    assert value == pytest.approx(spin_chain(FIELDS, COUPLINGS, "glauber").friction(1.0), rel=1e-3)


def test_constant_speed_for_a_power_law():
    """With friction beta^2, beta^2 is linear in time."""
    betas = np.geomspace(1, 10, 5)
    protocol = constant_speed(Frictions(betas, betas**2), 7.0, 3.0, 12)
    np.testing.assert_allclose(protocol.values**2, 1 + 16 * protocol.times, rtol=1e-5)
    assert (protocol.times[-1], len(protocol.times)) == (3, 13)


def test_gradients_by_the_biases_of_a_batch():
    def final_energy(fields, couplings):
        spins = ajc.ising(fields, couplings)
        solution = ajc.propagate(spins.generator(1.5), np.full(8, 1 / 8), [0, 2])
        return solution.values[-1] @ spins.energy

    def reference(biases):
        chain = spin_chain(biases[0], biases[1:], "glauber")
        return scipy.linalg.expm(2 * chain.matrix(1.5).toarray()).mean(axis=0) @ chain.energy

    batch = np.stack([np.vstack(random_glass(3, seed)) for seed in (1, 2)])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda x: final_energy(x[0], x[1:]))))(
        batch
    )
    np.testing.assert_allclose(values, list(map(reference, batch)), rtol=1e-6)
    expected = [central_differences(reference, biases) for biases in batch]
    np.testing.assert_allclose(slopes, expected, atol=2e-5)


def test_instances_stack_and_run_as_a_batch():
    glasses = [ajc.ising(*random_glass(3, seed)) for seed in range(3)]
    stack = jax.tree.map(lambda *leaves: np.stack(leaves), *glasses)
    batch = ajc.run_batch(lambda spins: spins.equilibrium(1.0), stack, progress=False)
    np.testing.assert_allclose(batch.values, [spins.equilibrium(1.0) for spins in glasses])
    with pytest.raises(ValueError, match="stack"):
        stack.generator(1.0)


@pytest.mark.parametrize("vartype", ["SPIN", "BINARY"])
def test_dimod_models_keep_their_energies(vartype):
    model = dimod.generators.gnp_random_bqm(["c", "a", "d", "b", "e"], 0.7, vartype, random_state=3)
    spins = ajc.ising(model, offset=2.0)
    samples = spins.configuration(np.arange(32))
    samples = samples if vartype == "SPIN" else (samples + 1) // 2
    assert spins.variables == tuple("abcde") and model.offset != 0
    np.testing.assert_allclose(spins.energy, 2 + model.energies((samples, spins.variables)))


def test_other_forms_of_the_couplings():
    expected = spin_chain(FIELDS, COUPLINGS, "glauber").energy
    pairs = {(j, i): COUPLINGS[i, j] for i, j in [(1, 2), (0, 1), (0, 2)]}
    for couplings in COUPLINGS + COUPLINGS.T, scipy.sparse.csr_array(COUPLINGS), pairs:
        np.testing.assert_allclose(ajc.ising(FIELDS, couplings).energy, expected)
    with pytest.warns(UserWarning, match="above the diagonal"):
        ajc.ising(FIELDS, COUPLINGS.T)
    assert ajc.ising([2], [[0]]).energy.tolist() == [-2, 2]
    assert (
        ajc.ising(jnp.float32(FIELDS), jnp.float32(COUPLINGS)).generator(1.0).rates().dtype == "f4"
    )


def test_ground_states_that_differ_by_rounding():
    """A frustrated triangle has six, and a field of 1e-9 is no rounding."""
    couplings = np.triu(np.full((3, 3), 0.3), 1)
    couplings[0, 1] = 0.1 + 0.2
    assert ajc.ising(np.zeros(3), couplings).labels["ground"].sum() == 6
    assert ajc.ising([1e-9, 0, 0], couplings).labels["ground"].sum() == 3


def test_configurations_and_states():
    spins = ajc.ising(FIELDS, COUPLINGS)
    assert spins.configuration(6).tolist() == [1, 1, -1] and spins.point_mass([1, 1, -1])[6] == 1
    with pytest.raises(ValueError, match="0 to 7"):
        spins.configuration(8)
    with pytest.raises(ValueError, match="each of the 3"):
        spins.point_mass([1, 0, 1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.zeros(10**6 + 1), np.zeros((2, 2))), "1,000,001 spins are above the limit"),
        (({0: 1.0},), "Pass `fields` and `couplings`"),
        ((FIELDS,), "Pass `fields` and `couplings`"),
        ((FIELDS, np.zeros((2, 2))), r"need \(3, 3\)"),
        ((np.zeros((2, 3)), COUPLINGS), "jax.vmap"),
        (([np.nan, 0, 0], COUPLINGS), "`fields` holds NaN"),
        (([], np.zeros((0, 0))), "no spins"),
        ((FIELDS, {(0, 0): 1.0}), "pairs of different"),
        ((dimod.Integer("k"),), "BinaryQuadraticModel"),
    ],
)
def test_bad_models(arguments, message):
    with pytest.raises(ValueError, match=message):
        ajc.ising(*arguments)


def test_a_component_keeps_the_numbers_of_the_files(network):
    island = network.component(7)
    assert island.numbers.tolist() == [6, 7] and island.labels["B"].tolist() == [True, False]
    assert island.state(7) == 1 and island.point_mass(7).tolist() == [0, 1]
    expected = network_chain(kept=np.array([5, 6])).matrix(2.0).toarray()
    np.testing.assert_allclose(island.generator(2.0).matrix().todense(), expected)
    for which in "lowest", "largest":
        assert network.component(which).numbers.tolist() == [1, 2, 3, 4, 5]
    with pytest.raises(ValueError, match="Minimum 1 is not among"):
        island.point_mass(1)


def test_large_energies_and_frequencies_in_float32(tmp_path, float32):
    minima, saddles = MINIMA + [1e5, 2.5e5, 0], SADDLES + [1e5, 2.5e5 - 60, 0, 0, 0]
    network = ajc.read_network(write_database(tmp_path, minima, saddles), component="all")
    matrix = network.generator(2.0).matrix().todense()
    assert matrix.dtype == np.float32
    np.testing.assert_allclose(matrix, np.exp(30) * network_chain().matrix(2.0).toarray(), 1e-5)


def passage_time(network, beta, source, target):
    """From local equilibrium in `source`."""
    times = np.asarray(ajc.mean_first_passage_time(network.generator(beta), target).values)
    return np.average(times[source], weights=network.equilibrium(beta)[source])


@pytest.mark.parametrize(
    ("name", "beta", "ends", "expected", "x64"),
    [
        ("9state", 1.0, (4, 144), (7.520218829e11, 3.096648467e11), True),
        ("32state", 1.0, "AB", (664.5826838, 585.7934067), True),
        ("collagen", 1 / 0.592, (1, 2), (1 / 7106337458, 1 / 1955395816), False),
    ],
)
def test_published_passage_times(data, name, beta, ends, expected, x64):
    network = ajc.read_network(data / "pathsample" / name, component="lowest")
    sets = [network.labels.get(end, network.numbers == end) for end in ends]
    with jax.enable_x64(x64):
        times = [passage_time(network, beta, *sets[::step]) for step in (1, -1)]
    np.testing.assert_allclose(times, expected, rtol=1e-8 if x64 else 1e-4)
