"""`ajcjax solve` on a reaction network."""

import json

import matplotlib.image
import numpy as np
import pandas
import pytest
from numpy.testing import assert_allclose

from ajcjax._cli import main

pytest.importorskip("antimony", reason="install the extra `reactions`")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.ant").write_text("$S => M; k * S; M => ; M; M = 0; k = 1; S = 2")
    (tmp_path / "m.csv").write_text("source,target,rate\na,b,2\n")
    return tmp_path


def test_it_writes_moments_and_marginals(folder, capsys):
    assert main("solve m.ant --duration 2 --points 5 --set k=4".split()) == 0  # noqa: SIM905
    table = pandas.read_csv("solve/moments.csv")
    assert list(table) == ["time", "M-mean", "S-mean", "M-sd", "S-sd", "leak"]
    mean = 8 * (1 - np.exp(-np.linspace(0, 2, 5)))
    wanted = [mean, 2 + 0 * mean, np.sqrt(mean), 0 * mean, 0 * mean]
    assert_allclose(table.to_numpy().T[1:], wanted, atol=1e-5)
    record = json.loads((folder / "solve/moments.json").read_text())
    assert (record["version"], record["set"], record["species"]) == (1, {"k": 4}, ["M", "S"])
    assert matplotlib.image.imread("solve/marginals.png").std() > 0.1
    assert f"mean {mean[-1]:.5g}" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("m.ant --start 0", "--start is not for a reaction network"),
        ("m.ant --transpose", "--transpose is not for a reaction network"),
        ("m.csv --leak 0", "--leak is only for a reaction network"),
        ("m.ant --set q=1", "'q' is no parameter"),
        ("m.ant --set k", "expected NAME=NUMBER"),
        ("m.ant --max-states 5", "limit of 5"),
    ],
)
def test_mistakes_give_one_line_and_no_files(folder, capsys, arguments, message):
    assert main(["solve", *arguments.split(), "--duration", "2"]) != 0
    assert message in capsys.readouterr().err and not (folder / "solve").exists()
