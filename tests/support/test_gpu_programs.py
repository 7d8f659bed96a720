"""What can be shown about GPUs without one: programs stay on the device, and compile for it."""

import re
import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from every_function import CALLS, SAMPLERS, weighted

import ajcjax as ajc
from ajcjax._cell.direct import Direct
from ajcjax._cell.iterative import MatrixFree

COMPILER = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "gpu_compiler.py"))
# Large enough for the sparse solver to dissect it.
LANDSCAPE = ajc.examples.triple_well_landscape((17, 13))


def lower_for_cuda(function, *arguments):
    return jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()


def imprecise_products(program):
    products = re.findall(r"stablehlo\.(?:dot|convolution).*", program)
    return [line for line in products if "[HIGHEST, HIGHEST]" not in line]


def chance(slope, linear_solver, landscape=LANDSCAPE):
    generator = landscape.generator(lambda t: 1 + slope * t)
    options = {"method": ajc.Adaptive(linear_solver=linear_solver), "throw": False}
    return ajc.propagate(generator, landscape.point_mass((-1, 0)), [0, 200], **options).values[
        -1, 0
    ]


@pytest.mark.parametrize("linear_solver", ["sparse", "matrix_free", "multilevel"])
def test_value_and_gradient_lower_for_cuda(linear_solver, float32):
    batch = jax.vmap(jax.value_and_grad(lambda slope: chance(slope, linear_solver)))
    program = lower_for_cuda(batch, np.ones(2, np.float32))
    assert "stablehlo.while" in program
    foreign = r"custom_call @\w*(?:callback|lapack|ajcjax)|stablehlo\.(?:send|recv)"
    assert not re.findall(foreign, program)
    assert not imprecise_products(program)


@pytest.mark.gpu_compiler
@pytest.mark.timeout(1200)
@pytest.mark.parametrize(
    ("linear_solver", "shape", "solvers"),
    [
        ("auto", (5, 4), {"Direct"}),
        ("auto", (17, 13), {"Direct"}),
        ("auto", (701, 601), {"MatrixFree", "Multilevel", "Direct"}),
        ("matrix_free", (17, 13), {"MatrixFree"}),
    ],
)
def test_each_solver_compiles_for_an_h100(linear_solver, shape, solvers, float32, monkeypatch):
    """The multilevel solver is direct on its coarsest level."""
    used = set()
    for kind in Direct, MatrixFree:

        def invert(self, *arguments, invert=kind.invert):
            used.add(type(self).__name__)
            return invert(self, *arguments)

        monkeypatch.setattr(kind, "invert", invert)
    landscape = ajc.examples.triple_well_landscape(shape)
    batch = jax.vmap(jax.value_and_grad(lambda slope: chance(slope, linear_solver, landscape)))
    program = COMPILER["compile_for_h100"](batch, np.ones(2, np.float32)).as_text()
    assert used == solvers
    assert "callback" not in program and COMPILER["count"](program)["launches"] > 100


@pytest.mark.gpu_compiler
@pytest.mark.parametrize("name", ["uniformised", "fixed grid", "passage time", *SAMPLERS])
def test_other_schemes_compile_for_an_h100(name, float32):
    function = jax.value_and_grad(weighted(name)) if name in CALLS else SAMPLERS[name]
    program = COMPILER["compile_for_h100"](function, np.float32(1)).as_text()
    assert "ajcjax_cell" not in program and "fusion(" in program


def test_launches_are_counted_through_loops_and_branches():
    program = """
%fused (a: f32[]) -> f32[] {
  ROOT %n = f32[] negate(%a)
}
%step (a: (s32[], f32[])) -> (s32[], f32[]) {
  %x = f32[] get-tuple-element(%a), index=1
  %f = f32[] fusion(%x), kind=kLoop, calls=%fused
  ROOT %c = f32[] copy(%f)
}
%test (a: (s32[], f32[])) -> pred[] {
  ROOT %g = pred[] fusion(%a), kind=kLoop, calls=%fused
}
ENTRY %main (a: f32[]) -> f32[] {
  %w = (s32[], f32[]) while(%a), condition=%test, body=%step, {"known_trip_count":{"n":"10"}}
  %v = (s32[], f32[]) while(%w), condition=%test, body=%step
  ROOT %b = f32[] conditional(%v), branch_computations={%step, %test}
}"""
    assert COMPILER["count"](program) == {"launches": 20 + 3 + 3, "waits": 2}


def test_the_checks_can_fail():
    assert imprecise_products(lower_for_cuda(lambda a: a @ a, np.eye(2)))
    assert not imprecise_products(
        lower_for_cuda(lambda a: jnp.dot(a, a, precision="highest"), np.eye(2))
    )
    with pytest.raises((NotImplementedError, ValueError), match="(?i)callback|lowering platform"):
        lower_for_cuda(lambda x: jax.pure_callback(np.sin, x, x), 1.0)
