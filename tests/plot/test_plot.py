"""What each plot draws, read back from its artists and rendered once."""

import io
import math
import subprocess
import sys
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import ajcjax as ajc
from ajcjax import plot

WELL = ajc.examples.triple_well_landscape()
RING = ajc.Landscape(np.zeros(5), (np.arange(5) / 2,), (True,), ("angle",))
BAD_MATHTEXT = r"$\nothing_$"


@pytest.fixture
def ax():
    """Axes without pyplot. Whatever a test draws on them must render, with both axes labelled."""
    axes = Figure((3, 2), dpi=40).subplots()
    yield axes
    axes.figure.savefig(io.BytesIO(), format="png")
    assert axes.get_xlabel() and axes.get_ylabel()


def test_operator_and_sparsity_show_the_matrix(ax):
    jump = ajc.JumpOperator(ajc.examples.two_states(), np.arange(9))
    matrix = np.asarray(jump.to_bcoo().todense())
    assert plot.operator(jump, log=True, ax=ax) is plot.sparsity(jump, ax=ax) is ax
    assert_allclose(ax.images[0].get_array().filled(0), matrix)
    assert_array_equal(ax.images[1].get_array(), matrix != 0)


def test_a_large_operator_keeps_its_largest_entries_on_few_pixels(ax):
    jump = ajc.JumpOperator(ajc.examples.two_states(), 1 + np.arange(301) / 1e4)
    pixels = plot.operator(jump, ax=ax).images[0].get_array()
    blocks = np.asarray(jump.to_bcoo().todense()).reshape(300, 2, 300, 2)
    assert_allclose(pixels.filled(0), blocks.max(axis=(1, 3)))
    labels = [float(label.get_text()) for label in ax.get_xticklabels()]
    assert_allclose(labels, 1 + ax.get_xticks() / 1e4, atol=1e-3)


def test_space_time_places_cells_and_times(ax):
    values, names = np.arange(6.0).reshape(3, 2), ["A", BAD_MATHTEXT]
    plot.space_time(values, [0, 1, 1, 4], state_names=names, label=BAD_MATHTEXT, ax=ax)
    assert [label.get_text() for label in ax.get_yticklabels()] == names
    plot.space_time(SimpleNamespace(values=values, times=[0, 1, 3]), ax=ax)
    for mesh, edges in zip(ax.collections, ([0, 1, 1, 4], [0, 0.5, 2, 3]), strict=True):
        assert_allclose(mesh.get_coordinates()[0, :, 0], edges)
        assert_allclose(mesh.get_array(), values.T)


def test_space_time_on_a_logarithmic_scale(ax):
    plot.space_time([[1, 1e-3], [0, 1e-30], [np.nan, -1e-20]], [0, 1, 2], log=True, ax=ax)
    shades = ax.collections[0].norm(ax.collections[0].get_array().T)
    assert_allclose(shades.filled(np.nan), [[1, 0.75], [0, 0], [np.nan, 0]], atol=1e-12)
    with pytest.raises(ValueError, match="nothing positive"):
        plot.space_time(np.zeros((2, 2)), [0, 1], log=True, ax=ax)


def test_paths_are_steps_with_gaps_where_there_is_no_state(ax):
    sample = SimpleNamespace(states=np.array([[0, 4, -1], [1, 1, 2], [0, 0, 0]]), times=[0, 1, 2])
    plot.paths(sample, landscape=RING, max_paths=2, ax=ax)
    drawn = [line.get_ydata() for line in ax.lines]
    assert_allclose(drawn, [[0, 2, np.nan], [0.5, 0.5, 1]], atol=0.08)
    assert ax.lines[0].get_drawstyle() == "steps-post" and ax.get_ylabel() == "angle"


def test_a_field_has_the_first_axis_across_and_masks_walls(ax):
    energy = np.where(WELL.energy > 0.5, np.inf, WELL.energy)
    walled = ajc.Landscape(energy, WELL.axes, WELL.periodic, (BAD_MATHTEXT, "y"))
    plot.field(walled, walled.coordinates[0], ax=plot.field(walled, ax=ax))
    assert_allclose(ax.images[0].get_array().filled(np.inf), energy.T)
    assert_array_equal(ax.images[1].get_array().mask, np.isinf(energy).T)
    assert_allclose(ax.images[1].get_array()[2], WELL.axes[0])
    assert_allclose(ax.images[1].get_extent(), [-2.25, 2.25, -1.25, 2.25])
    assert ax.images[1].origin == "lower"


def test_memberships_fade_from_the_legends_colours_to_white(ax):
    x = WELL.coordinates[0]
    pixels = plot.memberships(WELL, [x < 0, 0.5 * (x > 0)], ax=ax).images[0].get_array()
    left, right = (np.array(patch.get_facecolor()[:3]) for patch in ax.get_legend().get_patches())
    assert_allclose(pixels[0, [0, 4, 8]], [left, [1, 1, 1], (1 + right) / 2])
    assert_allclose(plot.memberships(RING, np.eye(5)[:2], ax=ax).lines[1].get_ydata(), np.eye(5)[1])


def test_flux_takes_the_short_way_round_a_periodic_axis(ax):
    generator = RING.generator(1.0)
    clockwise = (generator.targets - generator.sources) % 5 == 1
    plot.flux(RING, generator, 2 + clockwise, ax=plot.field(RING, ax=ax))
    assert_allclose(ax.collections[0].U, np.full(5, 0.5))


def test_flux_on_a_fine_grid_has_few_arrows_in_the_right_direction(ax):
    fine = ajc.examples.triple_well_landscape((65, 31))
    generator, (x, y) = fine.generator(1.0), fine.coordinates
    dx, dy = (z[generator.targets] - z[generator.sources] for z in (x, y))
    values = 2 * (dx > 0) / fine.spacing[0] + (dy < 0) / fine.spacing[1]
    arrows = plot.flux(fine, generator, values, ax=ax).collections[0]
    inner = (abs(arrows.X) < 1.5) & (abs(arrows.Y - 0.5) < 1)
    assert arrows.N <= 22**2 and (arrows.U > 0).all()
    assert_allclose(arrows.U[inner], -2 * arrows.V[inner])


def test_protocols_jump_at_breakpoints_and_ends(ax):
    def steps(t):
        return jnp.array([1.0 * (t >= 1 / 3), 1.0 * (t > 0) + (t >= 2)])

    steps.span, steps.breakpoints = (0, 2), [1 / 3, 7]
    plot.protocols({"steps": steps, BAD_MATHTEXT: math.sin}, ax=ax)
    for line, jumps in zip(ax.lines, ([1 / 3], [0, 2]), strict=False):
        t, values = line.get_data()
        for side in (t[:-1], t[1:]):
            assert_allclose(side[np.diff(values) != 0], jumps, atol=1e-5)
    assert_allclose(ax.lines[2].get_ydata(), np.sin(ax.lines[2].get_xdata()))
    names = [text.get_text() for text in ax.get_legend().get_texts()]
    assert names == ["steps[0]", "steps[1]", BAD_MATHTEXT]


def test_protocols_name_their_components(ax):
    both, components = ajc.Protocol([0, 1], [[0, 1], [2, 3]]), ["tilt", BAD_MATHTEXT]
    for functions, prefix in (both, ""), ({"best": both}, "best: "):
        plot.protocols(functions, components=components, ax=ax)
        names = [text.get_text() for text in ax.get_legend().get_texts()]
        assert names == [prefix + name for name in components]
    with pytest.raises(ValueError, match="must list 2 names"):
        plot.protocols(both, components="ab", ax=ax)


def test_history_has_a_line_for_each_start(ax):
    values = np.array([[3, 2, 1], [4, 0, np.nan]])
    first, second = SimpleNamespace(history=values[0]), SimpleNamespace(history=values[1, :2])
    for source in (values, first, SimpleNamespace(history=values[0], starts=(first, second))):
        assert plot.history(source, ax=ax) is ax
    assert_allclose(
        [np.ma.filled(line.get_ydata(), np.nan) for line in ax.lines], values[[0, 1, 0, 0, 1]]
    )


@pytest.mark.parametrize("landscape", [RING, WELL])
def test_an_animation_saves_a_frame_for_each_time(ax, landscape, tmp_path):
    values = np.eye(landscape.energy.size)[:3] * [[1], [2], [3]]
    plot.animate(landscape, values, [0, 0.5, 2], ax=ax).save(tmp_path / "a.gif", writer="pillow")
    with Image.open(tmp_path / "a.gif") as gif:
        assert gif.n_frames == 3
    last = ax.images[0].get_array().T.ravel() if ax.images else ax.lines[0].get_ydata()
    assert_allclose(last, values[-1])
    assert ax.get_title() == "t = 2"


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda ax: plot.field(WELL, np.ones((2, 63)), ax=ax), "Pick one time"),
        (lambda ax: plot.field(WELL, np.full(63, np.nan), ax=ax), "no finite number"),
        (lambda ax: plot.field(WELL.energy, ax=ax), "must be a Landscape"),
        (lambda ax: plot.flux(WELL, RING.generator(1.0), np.ones(10), ax=ax), "63 states"),
        (lambda ax: plot.space_time(np.ones((2, 2)), ax=ax), "Pass `times`"),
        (lambda ax: plot.space_time(np.ones((2, 2)), np.arange(5), ax=ax), "a row of states"),
        (lambda ax: plot.paths([0, 2], [0, 1], state_names="AB", ax=ax), "3 states"),
        (lambda ax: plot.protocols(jnp.sin, ax=ax), r"span=\(start, end\)"),
    ],
)
def test_bad_input_names_the_remedy(draw, message):
    with pytest.raises(ValueError, match=message):
        draw(Figure().subplots())


def test_pyplot_is_loaded_only_without_axes_and_keeps_its_backend():
    script = """
import sys, ajcjax
assert "matplotlib" not in sys.modules
import ajcjax.plot, matplotlib.figure
matplotlib.use("svg")
ajcjax.plot.history([2, 1], ax=matplotlib.figure.Figure().subplots())
assert "matplotlib.pyplot" not in sys.modules
assert ajcjax.plot.history([2, 1]).lines and matplotlib.get_backend() == "svg"
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)
