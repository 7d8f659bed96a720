"""The SBML stochastic test suite, and a fit to counts of mRNA."""

import jax.numpy as jnp
import numpy as np
import pandas
import pytest
import scipy.integrate
import scipy.sparse
from numpy.testing import assert_allclose

import ajcjax as ajc


@pytest.mark.parametrize(
    "case", [pytest.param(k, marks=() if k == 33 else pytest.mark.study) for k in range(1, 40)]
)
def test_the_stochastic_test_suite(data, case):
    pytest.importorskip("libsbml", reason="install the extra `reactions`")
    table = pandas.read_csv(data / f"dsmts/{case:05}-results.csv", index_col="time")
    solution = ajc.read_reactions(data / f"dsmts/{case:05}.xml").truncate(50).solve(table.index)
    errors = []
    for column, wanted in table.items():
        name, kind = column.split("-")
        found = solution.mean(name) if kind == "mean" else np.sqrt(solution.variance(name))
        errors.append(np.max(abs(found - wanted.to_numpy()) / (1 + wanted.to_numpy())))
    print(f"case {case}: {solution.values.shape[1]} states, error {np.max(errors):.1e}")
    assert np.max(errors) < 1e-4


def stl1_rates(vector, xp=jnp):
    on0, on1, off, r0, r1, g, t0, w = vector

    def on(t):
        signal = xp.exp(-(((t - t0) / w) ** 2) / 2) - xp.exp(-((t0 / w) ** 2) / 2 - t)
        return on0 + on1 * signal**2

    return {"on": on, "off": off, "r0": r0, "r1": r1, "g": g}


def stl1_in_scipy(table, vector, size=400):
    rates, counts = stl1_rates(vector, np), np.arange(size)

    def generator(inflow):
        return scipy.sparse.csc_array(inflow - scipy.sparse.diags_array(inflow.sum(axis=0)))

    def part(gene, molecules):
        return generator(scipy.sparse.csc_array(scipy.sparse.kron(np.array(gene), molecules)))

    same, rise = np.eye(size), np.eye(size, k=-1)
    steady = part([[0, rates["off"]], [0, 0]], same) + part(np.diag(vector[3:5]), rise)
    steady += part(np.eye(2), np.diag(rates["g"] * counts[1:], 1))
    driven = part([[0, 0], [1.0, 0]], same)

    def matrix(t, _=None):
        return steady + rates["on"](t) * driven

    times, rows = np.unique(table.time_min, return_inverse=True)
    rest = matrix(0).toarray()
    mass = np.append(1, np.linalg.solve(rest[1:, 1:], -rest[1:, 0]))
    options = {"t_eval": times, "jac": matrix, "rtol": 1e-8, "atol": 1e-18}
    span, mass = (0, times[-1]), mass / mass.sum()
    run = scipy.integrate.solve_ivp(lambda t, p: matrix(t) @ p, span, mass, "BDF", **options)
    return -table.cells @ np.log((run.y[:size] + run.y[size:])[table.mrna, rows])


GENE = [("Off -> On", "on"), ("On -> Off", "off")]
GENE += [("Off -> Off + M", "r0"), ("On -> On + M", "r1")]


@pytest.mark.study
def test_the_fit_to_stl1_in_yeast(data):
    table = pandas.read_csv(data / "ssit/stl1_histogram.csv")
    start = np.array([0.005, 0.3, 0.5, 0.05, 10, 0.2, 9, 4])
    system = ajc.reactions([*GENE, ("M -> 0", "g")], {"Off": 1, "On": 0, "M": 0}, stl1_rates(start))
    chain = system.truncate(55, steady=True, cover={"M": 300})

    def loss(logarithms):
        rates, counts = stl1_rates(jnp.exp(logarithms)), {"M": table.mrna}
        return -chain.log_likelihood(table.time_min, counts, rates, cells=table.cells).values.sum()

    result = ajc.fit(loss, np.log(start))
    print(result, np.exp(result.parameters))
    assert result.converged and abs(result.value - 46064.591) < 0.005
    assert_allclose(stl1_in_scipy(table, np.exp(result.parameters)), result.value, atol=0.005)
