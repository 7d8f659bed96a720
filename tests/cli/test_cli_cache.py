"""The command line's persistent compilation cache."""

import errno
import os
import pathlib
import stat
import subprocess
import sys

import jax
import numpy as np
import platformdirs
import pytest

import ajcjax as ajc
from ajcjax._cli import anneal_job, anneal_search, main, solve
from ajcjax._cli.cache import jax_settings

SOLVE = "solve m.csv --duration 1 --start a --points 3"
ANNEAL = "anneal well.npy --pieces 2 --max-steps 1"

# Runs a command, and prints how many programs JAX looked for and how many of them it found.
COUNTING = """
import collections, pathlib, sys
import jax.monitoring, platformdirs
from ajcjax._cli import main

platformdirs.user_cache_path = lambda name, **_: pathlib.Path("cache", name)
events = collections.Counter()
jax.monitoring.register_event_listener(lambda name, **_: events.update([name.split("/")[-1]]))
assert main(sys.argv[1:]) == 0
print(events["compile_requests_use_cache"], events["cache_hits"])
"""


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    """The user's cache folder, in a working folder with two small inputs."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(platformdirs, "user_cache_path", lambda n, **_: tmp_path / "cache" / n)
    (tmp_path / "m.csv").write_text("source,target,rate\na,b,2\nb,a,1\n")
    np.save("well.npy", [0.0, 2.0, 1.0, 3.0])
    with jax_settings(jax_compilation_cache_dir=None, jax_enable_compilation_cache=True):
        yield tmp_path / "cache" / "ajcjax"


@pytest.fixture
def run(monkeypatch):
    """Runs a command that compiles two tiny programs, each time anew."""

    def work(args):
        assert jax.jit(lambda x: x + 1)(1.0) == 2 and jax.jit(lambda x: x * 3)(1.0) == 3

    monkeypatch.setattr(solve, "run", work)
    return lambda *flags: main([*SOLVE.split(), *flags])


@pytest.mark.parametrize(
    "command, change",
    [(SOLVE, "--duration 2"), pytest.param(ANNEAL, "--beta-max 9", marks=pytest.mark.study)],
)
def test_a_second_process_compiles_nothing(command, change, tmp_path):
    environment = {name: text for name, text in os.environ.items() if "_CACHE" not in name}
    environment["PYTHONPATH"] = os.path.dirname(ajc.__path__[0])
    environment["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"

    def programs(command):
        line = [sys.executable, "-c", COUNTING, *command.split()]
        result = subprocess.run(line, capture_output=True, text=True, env=environment)
        assert result.returncode == 0, result.stderr
        return map(int, result.stdout.split()[-2:])

    needed, found = programs(command)
    assert found < needed
    (tmp_path / "m.csv").write_text("source,target,rate\na,b,5\nb,a,3\n")
    np.save("well.npy", [0.0, 2.5, 1.0, 2.0])
    needed, found = programs(f"{command} {change}")
    assert found == needed > 0


def test_the_folder_is_private_and_used_by_commands_only(run, cache):
    before = dict(jax.config.values)
    assert run() == 0
    entries = set(cache.iterdir())
    assert entries and jax.config.values == before
    assert os.name == "nt" or stat.S_IMODE(cache.stat().st_mode) == 0o700
    with jax_settings(jax_persistent_cache_min_compile_time_secs=0.0):
        ajc.propagate(ajc.constant(np.array([[-1.0, 1], [0, 0]])), [1, 0], [0, 1])
    assert set(cache.iterdir()) == entries and jax.config.values == before


def test_a_folder_set_for_jax_is_respected(run, cache, tmp_path):
    with jax_settings(jax_compilation_cache_dir=str(tmp_path / "mine")):
        assert run("--no-cache") == 0 and not (tmp_path / "mine").exists()
        assert run() == 0
    assert os.listdir("mine") and not cache.exists()


def test_the_cache_can_be_turned_off(run, cache):
    assert run("--no-cache") == 0
    with jax_settings(jax_enable_compilation_cache=False):
        assert run() == 0
    assert not cache.exists()


def test_a_folder_that_cannot_be_made(run, cache, capsys):
    cache.parent.write_text("a file in the way")
    assert run() == 0 and capsys.readouterr() == ("", "")


def test_a_folder_that_cannot_be_written(run, cache, monkeypatch, capsys):
    def refuse(path, _):  # permissions would not stop a superuser
        attempts.append(path)
        raise OSError(errno.EROFS, "Read-only file system")

    attempts = []
    monkeypatch.setattr(pathlib.Path, "write_bytes", refuse)
    assert run() == 0 and capsys.readouterr() == ("", "")
    assert attempts and not os.listdir(cache)


def test_damaged_entries_give_one_warning(run, cache, capsys):
    assert run() == 0
    for entry in cache.iterdir():
        entry.write_bytes(entry.read_bytes()[:20])
    assert run() == 0
    error = capsys.readouterr().err
    assert error.count("\n") == 1 and f"{cache} is damaged" in error


def test_a_failed_solve_is_reported(monkeypatch, capsys, tmp_path):
    def starved(*arguments, **options):
        return ajc.propagate(*arguments, **options, method=ajc.Adaptive(max_cells=1))

    (tmp_path / "m.csv").write_text("time,from,to,rate\n0,a,b,2e6\n0.2,a,b,1\n0.4,b,a,3e6\n")
    monkeypatch.setattr(solve, "propagate", starved)
    assert main(SOLVE.split()) == 1
    assert "limit on cells" in capsys.readouterr().err and not os.path.exists("solve")


@pytest.mark.parametrize("stage", ["baselines", "tuning"])
def test_a_failure_in_anneal_names_its_cause(stage, monkeypatch, capsys):
    def one_baseline(job, times):
        protocol = ajc.Protocol([0, job.duration], job.bounds, bounds=job.bounds)
        yield "linear", anneal_job.ProtocolRun(protocol, times, np.ones(len(times)), None)

    monkeypatch.setattr(anneal_job, "Adaptive", lambda **kw: ajc.Adaptive(**kw, max_cells=1))
    if stage == "tuning":
        monkeypatch.setattr(anneal_search, "evaluate_baselines", one_baseline)
    assert main(ANNEAL.split()) == 1
    assert "limit on cells" in capsys.readouterr().err and not os.listdir("anneal")
