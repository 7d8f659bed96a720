"""What keeps the wait for a first answer short, and what each back end's program holds."""

import re
import subprocess
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ajcjax as ajc
from ajcjax._kernels import library

LANDSCAPE = ajc.examples.triple_well_landscape((21, 15))
needs_kernels = pytest.mark.skipif(library.instruction_set() is None, reason="no kernels installed")


def chance(slope):
    generator = LANDSCAPE.generator(lambda t: 1 + slope * t)
    solution = ajc.propagate(generator, LANDSCAPE.point_mass((-1, 0)), [0, 5], throw=False)
    return solution.values[-1] @ (LANDSCAPE.coordinates[0] > 0)


@needs_kernels
@pytest.mark.slow
def test_a_gradient_keeps_to_its_budget_of_kernels(request):
    """Each that XLA compiles takes about as long, whatever its size."""
    if not request.config.getoption("--as-users"):
        pytest.skip("needs --as-users")
    program = jax.jit(jax.grad(chance)).lower(2.0).compile().as_text()
    assert 50 < len(re.findall(r" fusion\(", program)) <= 230


@needs_kernels
def test_the_back_end_is_chosen_where_a_program_is_lowered():
    traced = jax.jit(chance).trace(2.0)
    assert library.CELL_TARGET in traced.lower().as_text()
    assert library.CELL_TARGET not in traced.lower(lowering_platforms=("cuda",)).as_text()
    exported = jax.export.export(jax.jit(chance), platforms=["cpu"])(2.0)
    assert library.CELL_TARGET not in exported.mlir_module()
    assert_allclose(exported.call(2.0), chance(2.0), rtol=1e-7)


@needs_kernels
@pytest.mark.slow
@pytest.mark.parametrize("name", ["generic", "avx2"])
def test_narrower_instructions_give_the_same_answer(name, monkeypatch):
    program = """
import jax, ajcjax as ajc
from ajcjax._kernels import describe_backend
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
well = ajc.examples.triple_well_landscape((21, 15))
for solver in "sparse", "multilevel":
    method = ajc.Adaptive(linear_solver=solver)
    problem = well.generator(lambda t: 1 + 2 * t), well.point_mass((-1, 0)), [0, 5]
    print(ajc.propagate(*problem, method=method).values[-1] @ (well.coordinates[0] > 0))
print(describe_backend())
"""
    monkeypatch.setenv("AJCJAX_KERNELS", name)
    command = [sys.executable, "-P", "-c", program]
    *values, backend = subprocess.check_output(command, text=True).splitlines()
    assert backend.endswith((name, "generic"))
    assert_allclose(np.array(values, float), chance(2.0), rtol=1e-6)


@pytest.mark.slow
def test_large_closed_over_arrays_raise_no_alarm(capfd):
    line = np.arange(99_999)
    rates, start = np.linspace(1, 2, 2 * len(line)), np.linspace(0, 1, len(line) + 1)

    def mean(scale):
        edges = np.r_[line, line + 1], np.r_[line + 1, line]
        generator = ajc.from_rates(*edges, rates, num_states=len(start))
        return ajc.koopman(generator, scale * start, [0, 1]).values[0, 500]

    assert_allclose(jax.jit(mean)(2.0), 2 * start[500], rtol=0.01)
    assert "Constant folding" not in capfd.readouterr().err
