"""What a release exported still exists, and what it stored still opens.

Each folder here was written by the release whose commit names it.
"""

import functools
import inspect
import json
import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ajcjax as ajc
from ajcjax._cli import main

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/names.json"))
pytestmark = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def parameters(function):
    return {f"{p.name}/{p.kind.name}": p for p in inspect.signature(function).parameters.values()}


def faults(name, released):
    """How a name of today breaks a call that the release allowed."""
    path, _, number = name.partition("=")
    found = functools.reduce(getattr, path.split("."), ajc)
    if number and found != int(number):
        yield f"is now {int(found)}"
    if not released:
        return
    now = parameters(found)
    yield from (f"lacks {parameter}" for parameter in released if parameter not in now)
    positional = [parameter for parameter in released if "POSITIONAL" in parameter]
    if list(now)[: len(positional)] != positional:
        yield "has another order"
    for key, parameter in now.items():
        if key not in released and parameter.default is parameter.empty:
            yield f"demands {key}"


def test_names_and_parameters(release):
    names = json.loads((release / "names.json").read_text())
    assert [(name, *fault) for name in names if (fault := [*faults(name, names[name])])] == []


def test_the_check_of_names_can_fail(release):
    assert list(faults("Status.SUCCESS=1", []))
    assert len(list(faults("propagate", ["times/POSITIONAL_OR_KEYWORD", "dt/KEYWORD_ONLY"]))) == 4


def test_a_saved_protocol(release):
    protocol = ajc.read_protocol(release / "protocol.npz")
    values = [protocol(t) for t in (0, 0.5, 2)]
    assert_allclose(values, np.loadtxt(release / "protocol-values.txt"), rtol=1e-14)


def test_the_table_of_anneal(release):
    path = release / "anneal" / "protocol.csv"
    times, betas = np.loadtxt(path, delimiter=",", skiprows=1).T
    assert_allclose([ajc.read_protocol(path)(t) for t in times], betas)


@pytest.mark.slow
def test_anneal_still_writes_every_field_of_its_summary(release, tmp_path):
    def fields(summary):
        inner = {(key, name) for key in ("baselines", "tuning") for name in summary[key]}
        return {*summary, *inner}

    assert main(["anneal", "--max-steps", "1", "--no-cache", "--out", str(tmp_path)]) == 0
    before, now = (
        json.loads((p / "summary.json").read_text()) for p in (release / "anneal", tmp_path)
    )
    assert fields(before) <= fields(now)
    for name in "linear", "geometric", "logarithmic":
        assert_allclose(now["baselines"][name], before["baselines"][name], rtol=1e-4)


@pytest.mark.filterwarnings("ignore:.*other code")
def test_a_store_opens_and_resumes(release, tmp_path):
    store = shutil.copytree(release / "store", tmp_path / "store")
    assert_array_equal(ajc.load_batch(store).values["square"], [0, 1, 4, 9, np.nan, np.nan])

    def function(a):
        return {"square": a**2, "pair": jnp.stack([a, -a])}

    batch = ajc.run_batch(function, np.arange(6.0), store=store, check_code=False, progress=False)
    assert_array_equal(batch.values["square"], np.arange(6) ** 2)


@pytest.mark.filterwarnings("ignore:.*other code")
def test_a_store_of_whole_solutions_resumes(release, tmp_path):
    if not (release / "solutions").exists():
        pytest.skip("no such store of this release")

    def decay(rate):
        generator = ajc.from_rates([0], [1], rate[None], num_states=2)
        return ajc.propagate(generator, [1, 0], [0, 1], method=ajc.FixedGrid(8))

    store, rates = shutil.copytree(release / "solutions", tmp_path / "store"), np.arange(4.0)
    for _ in range(2):  # the second time reads chunks of both releases
        batch = ajc.run_batch(decay, rates, store=store, check_code=False, progress=False)
        assert_allclose(batch.values.values[:, -1, 0], np.exp(-rates), rtol=1e-6)
        assert batch.values.stats.cells.tolist() == [8] * 4


@pytest.mark.filterwarnings("ignore:.*other code")
def test_a_store_of_occupations_resumes_without_the_net_jumps_that_it_lacks(release, tmp_path):
    if not (release / "occupations").exists():
        pytest.skip("no such store of this release")

    def decay(rate):
        generator = ajc.from_rates([0], [1], rate[None], num_states=2)
        return ajc.occupation(generator, [1, 0], [0, 1], method=ajc.FixedGrid(8))

    store, rates = shutil.copytree(release / "occupations", tmp_path / "store"), np.arange(4.0)
    found = ajc.run_batch(decay, rates, store=store, check_code=False, progress=False).values
    assert_allclose(found.jumps[:, -1, 0], -np.expm1(-rates), rtol=1e-6)
    assert_allclose(found.net_jumps[:, -1, 0], [np.nan, np.nan, *found.jumps[2:, -1, 0]], rtol=1e-6)
