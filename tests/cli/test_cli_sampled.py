"""`ajcjax anneal` on more spins than the exact chain can hold."""

import json
import os
import signal
from pathlib import Path

import dimod
import matplotlib.image
import numpy as np
import pytest
from dimod.serialization import coo
from dwave.samplers import SimulatedAnnealingSampler
from dwave.samplers.sa.sampler import default_beta_range

from ajcjax._cli import anneal_sampled, main
from ajcjax._cli.adapters import load_adapter
from ajcjax._cli.adapters.spins import sampler_range
from ajcjax._optimise.noisy_search import NoisySearch

MODEL = dimod.generators.ran_r(3, 64, seed=0).change_vartype("BINARY", inplace=False)
MODEL.offset = 0  # which the format lacks
FLAGS = ["anneal", "glass.coo", "--rule=metropolis", "--duration=20", "--pieces=4"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(anneal_sampled, "_PATHS", (64, 64))
    Path("glass.coo").write_text(coo.dumps(MODEL, vartype_header=True))


def test_dwave_samplers_confirms_the_results(capsys):
    assert main([*FLAGS, "--max-steps=60"]) == 0
    summary = json.loads(Path("anneal/summary.json").read_text())
    assert "±" in capsys.readouterr().out and summary["tuning"]["reason"] != "converged"
    assert matplotlib.image.imread("anneal/anneal.png").std() > 0.1
    best = np.loadtxt("anneal/best.csv", delimiter=",", skiprows=1, dtype=int)
    assert MODEL.energy(dict(best)) == summary["lowest_energy"]

    def assert_confirmed(value, error, **schedule):
        options = {"num_reads": 2000, "num_sweeps": 20, "randomize_order": True, "seed": 1}
        energy = SimulatedAnnealingSampler().sample(MODEL, **options, **schedule).record.energy
        assert error == pytest.approx(energy.std() / np.sqrt(summary["paths"]), rel=0.5)
        # The sampler offers exactly n flips in a sweep, at one beta.
        assert energy.mean() - summary["lowest_energy"] == pytest.approx(value, abs=6 * error)

    sweeps = np.loadtxt("anneal/sweeps.csv", delimiter=",", skiprows=1)[:, 1]
    custom = {"beta_schedule_type": "custom", "beta_schedule": sweeps}
    values, errors = summary["baselines"], summary["baseline_errors"]
    assert_confirmed(summary["objective"], summary["standard_error"], **custom)
    assert_confirmed(values["dwave_samplers"], errors["dwave_samplers"])
    assert summary["objective"] < values["dwave_samplers"] - 5 * errors["dwave_samplers"]
    assert summary["objective"] < values["best_geometric"] + 4 * errors["best_geometric"]


@pytest.mark.study
def test_an_interrupt_keeps_the_best_protocol_so_far(monkeypatch):
    monkeypatch.setattr(NoisySearch, "_adapt", lambda _: os.kill(os.getpid(), signal.SIGTERM))
    assert main(FLAGS) == 130
    assert os.listdir("anneal") == ["interrupted.csv"]
    assert np.loadtxt("anneal/interrupted.csv", delimiter=",", skiprows=1)[-1, 0] == 20


def test_the_default_of_the_sampler():
    spins = load_adapter("glass.coo").spins
    expected = default_beta_range(MODEL.change_vartype("SPIN", inplace=False))
    assert sampler_range(spins) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("glass.coo --target=ground", "--target needs the exact chain"),
        ("glass.coo --start=1,0", "--start needs the exact chain"),
        ("empty.coo", "nothing to anneal"),
    ],
)
def test_mistakes_give_one_line(arguments, message, capsys):
    Path("empty.coo").write_text("30 1\n1 2 0\n")
    assert main(["anneal", *arguments.split()]) == 1
    error = capsys.readouterr().err
    assert message in error and error.count("\n") == 1
