import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.interpolate
from references import central_differences

import ajcjax as ajc

KINDS = ["constant", "linear", "smooth"]
TIMES = np.array([1.0, 1.5, 3.0, 3.2, 5.0])
VALUES = np.array([0.3, -1.0, 2.0, 2.5, 0.0])


def example(kind, **options):
    return ajc.Protocol(TIMES, VALUES[: 4 if kind == "constant" else 5], kind=kind, **options)


def test_linear_and_constant_pieces(tolerance):
    t = np.linspace(1, 5, 41)
    np.testing.assert_allclose(example("linear")(t), np.interp(t, TIMES, VALUES), atol=tolerance)
    held = example("constant")([1, 1.4, 1.5, 3.1, 5])
    np.testing.assert_allclose(held, [0.3, 0.3, -1, 2, 2.5], atol=tolerance)
    np.testing.assert_allclose(example("linear").span, [1, 5])
    np.testing.assert_allclose(example("linear").breakpoints, TIMES[1:-1])


def test_many_knots():
    times = np.linspace(0, 1, 1000) ** 2
    t, values = np.linspace(0, 1, 77), np.sin(40 * times)
    np.testing.assert_allclose(ajc.Protocol(times, values)(t), np.interp(t, times, values))


def test_smooth_is_the_cubic_b_spline_on_equal_knots():
    mirrored = np.r_[2 * VALUES[0] - VALUES[1], VALUES, 2 * VALUES[-1] - VALUES[-2]]
    spline, t = scipy.interpolate.BSpline(np.arange(-3, 8), mirrored, 3), np.linspace(0, 4, 50)
    np.testing.assert_allclose(ajc.Protocol(range(5), VALUES, kind="smooth")(t), spline(t), 1e-12)


def test_smooth_keeps_slope_bounds_order_and_lines_on_uneven_knots():
    t, slope = np.linspace(1, 5, 401), jax.vmap(jax.grad(example("smooth")))
    np.testing.assert_allclose(slope(TIMES[1:-1] - 1e-9), slope(TIMES[1:-1] + 1e-9), atol=1e-6)
    step = ajc.Protocol(TIMES, [0, 0, 0, 1, 1], kind="smooth")(t)
    assert step.min() == 0 and step.max() == 1 and (np.diff(step) > -1e-15).all()
    np.testing.assert_allclose(ajc.Protocol(TIMES, 2 * TIMES, kind="smooth")(t), 2 * t)


@pytest.mark.parametrize("kind", ["linear", "smooth"])
def test_a_repeated_time_is_a_jump(kind):
    protocol = ajc.Protocol([0, 1, 1, 2], [0, 1, 5, 6], kind=kind)
    np.testing.assert_allclose(protocol([0.5, 1 - 1e-12, 1, 1.5]), [0.5, 1, 5, 5.5])


@pytest.mark.parametrize("kind", KINDS)
def test_fixed_ends(kind):
    free, jumping = example(kind), example(kind, ends=(7, 8), jumps=True)
    inside = np.linspace(1 + 1e-12, 5 - 1e-12, 30)
    np.testing.assert_array_equal(jumping([1, 5]), [7, 8])
    np.testing.assert_allclose(jumping(inside), free(inside), atol=1e-12)
    pinned = example(kind, ends=(None, 8))
    np.testing.assert_allclose(pinned([1, 5 - 1e-12, 5]), [0.3, 8, 8])


@pytest.mark.parametrize("kind", KINDS)
def test_a_periodic_protocol_is_the_middle_of_three_plain_periods(kind, tolerance):
    times = np.r_[TIMES[:-1] - 4, TIMES[:-1], TIMES + 4]
    plain = ajc.Protocol(times, np.resize(VALUES[:4], 12 if kind == "constant" else 13), kind=kind)
    periodic = ajc.Protocol(TIMES, VALUES[:4], kind=kind, periodic=True)
    t = np.r_[1, np.linspace(1.01, 4.99, 30), 5]
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        repeated = jax.jit(lambda protocol: protocol.repeat(3)(t + 8))(periodic)
    np.testing.assert_allclose([periodic(t), repeated], [plain(t)] * 2, atol=tolerance)
    np.testing.assert_allclose(periodic.repeat(3).breakpoints, times[1:-1] + 4, atol=tolerance)


def test_the_last_row_of_a_periodic_protocol_may_repeat_the_first():
    def build(values):
        return ajc.Protocol([0, 0.1, 0.3, 0.3], values, periodic=True)

    sawtooth = build([0, 1, 3, 0])
    np.testing.assert_array_equal(sawtooth.values, [0, 1, 3])
    np.testing.assert_allclose(sawtooth.repeat(9)([2.39, 2.41]), [2.9, 0.1])
    assert (np.diff(sawtooth.repeat(9).times)[2::3] == 0).all()
    assert np.isnan(jax.jit(build)(np.arange(4.0))(0.2))


def test_a_tuned_periodic_protocol_stays_closed():
    start = ajc.Protocol([0, 1, 2], 0.0, periodic=True)
    tuned = ajc.tune(lambda p: (p(0.0) - 1) ** 2 + (p(2.0) - 3) ** 2, start, progress=False)
    np.testing.assert_allclose(tuned.protocol([0, 2]), 2, rtol=1e-5)


def test_vector_values_and_sampled_functions():
    protocol = ajc.Protocol(TIMES, lambda t: jnp.array([t, -2 * t]), kind="smooth")
    assert protocol(np.ones((3, 4))).shape == (3, 4, 2)
    np.testing.assert_allclose(protocol(2.2), [2.2, -4.4])
    np.testing.assert_allclose(
        ajc.Protocol([0, 1, 3], lambda t: t, kind="constant").values, [0.5, 2]
    )
    np.testing.assert_array_equal(ajc.Protocol(TIMES, 3).values, [3.0] * 5)


def test_no_value_outside_the_span():
    with pytest.raises(ValueError, match=r"covers \[1, 5\]"):
        example("linear")(5.1)
    assert np.isnan(jax.jit(example("linear").__call__)(0.9))
    assert ajc.Protocol([0, 0.3], [1, 2])(0.1 * 3) == 2


@pytest.mark.parametrize("kind", ["linear", "smooth"])
def test_gradients_by_values_and_times(kind):
    def total(table):
        return ajc.Protocol(*table, kind=kind)(np.array([1.2, 2.0, 3.1, 4.0])).sum()

    table = np.stack([TIMES, VALUES])
    expected = central_differences(total, table)
    np.testing.assert_allclose(jax.jit(jax.grad(total))(table), expected, atol=1e-7)


def test_protocols_stack():
    rows = np.stack([VALUES, 2 * VALUES])
    stack = jax.vmap(lambda row: ajc.Protocol(TIMES, row, bounds=(-9, 9), ends=(0, None)))(rows)
    np.testing.assert_allclose(jax.vmap(lambda p: p(3.0))(stack), [2, 4])
    assert "(2, 5)" in repr(stack)
    with pytest.raises(ValueError, match="vmap"):
        stack(3.0)


def test_generators_see_breakpoints_and_span_through_map():
    mapped = example("linear").map(jnp.exp).map(lambda k: k * jnp.array([1.0, 2.0]))
    np.testing.assert_allclose(mapped([1.5, 3.0]), np.outer(np.exp([-1, 2]), [1, 2]))
    generator = ajc.from_rates([0, 1], [1, 0], mapped, num_states=2)
    np.testing.assert_array_equal(generator.breakpoints, TIMES[1:-1])
    with pytest.raises(ValueError, match="outside the schedule"):
        ajc.propagate(generator, [1, 0], [1, 6])


def survival(rates, breakpoints=None):
    generator = ajc.from_rates([0], [1], rates, num_states=2, breakpoints=breakpoints)
    return ajc.propagate(generator, [1, 0], [0, 2], method=ajc.FixedGrid(8)).values[-1, 0]


def switched(switch):
    return ajc.Protocol([0, switch, 2], [1, 3], kind="constant")


def test_a_protocol_inside_a_lambda_has_the_derivative_of_its_switch(float32):
    def through_lambda(switch):
        protocol = switched(switch)
        generator = ajc.from_rates([0], [1], lambda t: protocol(t)[None], num_states=2)
        return ajc.propagate(generator, [1, 0], [0, 2]).values[-1, 0]

    assert jax.grad(through_lambda)(1.0) == pytest.approx(2 * np.exp(-4), rel=1e-3)


def test_a_switch_that_is_found_and_listed_too_counts_once():
    slope = jax.jit(jax.grad(lambda s: survival(lambda t: switched(s)(t)[None], [s])))(1.0)
    assert slope == pytest.approx(2 * np.exp(-4), rel=1e-5)


@pytest.mark.parametrize(
    ("call", "expected"),
    [
        (lambda p, t: p(t), lambda s: [s]),
        (lambda p, t: p(t - 0.25) * p(t / 4), lambda s: [s + 0.25, 4 * s]),
        (lambda p, t: p(2 - t * p.times[1]), lambda s: [(2 - s) / s]),
        (lambda p, t: p(jnp.clip(t + 0.5, 0, 2)), lambda s: [s - 0.5]),
        (lambda p, t: p(t + np.array([0, 0.5])).sum(), lambda s: [s, s - 0.5]),
        (lambda p, t: jax.jit(lambda p, t: p.map(jnp.exp)(2 * t))(p, t), lambda s: [s / 2]),
        (lambda p, t: jax.checkpoint(p.__call__)(t), lambda s: [s]),
        (lambda p, t: jax.lax.cond(t < 2, p.__call__, jnp.sin, t), lambda s: [s]),
        (lambda p, t: jax.grad(lambda x: (x - p(t)) ** 2)(9.0), lambda s: [s]),
        (
            lambda p, t: jax.vmap(lambda s: switched(s)(t))(p.times[1] / np.r_[1, 2]).sum(),
            lambda s: [s, s / 2],
        ),
        (lambda p, t: t * p(p.times[1] / 2), lambda s: []),
    ],
)
def test_a_protocol_brings_its_breakpoints_into_any_function(call, expected):
    def breakpoints(switch):
        protocol = switched(switch)
        return ajc.from_rates([0], [1], lambda t: call(protocol, t)[None], num_states=2).breakpoints

    np.testing.assert_allclose(breakpoints(0.8), expected(0.8))
    found = jax.jit(jax.jacfwd(breakpoints))(0.8)
    np.testing.assert_allclose(found, jax.jacfwd(lambda s: jnp.array(expected(s), float))(0.8))


def test_breakpoints_are_found_under_vmap_and_shard_map():
    def breakpoints(switch):
        def rates(t):
            return (switched(switch)(t / 2) * switched(0.5)(t - 1))[None]

        return ajc.from_rates([0], [1], rates, num_states=2).breakpoints

    mesh, rows = jax.sharding.Mesh(jax.devices()[:1], "rows"), jax.P("rows")
    sharded = jax.shard_map(jax.vmap(breakpoints), mesh=mesh, in_specs=rows, out_specs=rows)
    np.testing.assert_allclose(jax.jit(sharded)(np.array([0.4, 0.8])), [[0.8, 1.5], [1.6, 1.5]])


def test_found_breakpoints_stay_concrete_under_jit():
    @jax.jit
    def rate(scale):
        protocol = switched(0.8)
        generator = ajc.from_rates([0], [1], lambda t: scale * protocol(t / 2)[None], num_states=2)
        np.testing.assert_allclose(generator.breakpoints, [1.6])
        return generator.rates(1.7)[0]

    assert rate(2.0) == 6


def in_a_while_loop(protocol, t):
    def step(state):
        return state[0] + 1, protocol(state[1] ** 2 / 2)

    return jax.lax.while_loop(lambda state: state[0] < 1, step, (0, t))[1]


@pytest.mark.parametrize(
    "call",
    [
        lambda p, t: p(t**2 / 2),
        lambda p, t: jax.lax.map(p.__call__, t[None] ** 2 / 2)[0],
        in_a_while_loop,
    ],
)
def test_a_derivative_that_needs_a_jump_that_cannot_be_found_is_refused(call):
    def rate(protocol, breakpoints=None):
        options = {"num_states": 2, "breakpoints": breakpoints}
        return ajc.from_rates([0], [1], lambda t: call(protocol, t)[None], **options).rates(1.5)[0]

    free = ajc.Protocol([0, 1, 2], [1, 3], kind="constant", free_times=True, bounds=(1, 3))
    for derivative in (
        lambda: jax.jacfwd(lambda s: rate(switched(s)))(1.0),
        lambda: jax.grad(jax.jit(lambda s: rate(switched(s))))(1.0),
        lambda: ajc.tune(rate, free, progress=False),
    ):
        with pytest.raises(ValueError, match="pass them as `breakpoints`"):
            derivative()
    assert jax.jacfwd(lambda s: rate(switched(s), [(2 * s) ** 0.5]))(1.0) == 0
    assert jax.grad(lambda s: rate(switched(jax.lax.stop_gradient(s))))(1.0) == 0


def test_traced_knots_on_another_clock_have_a_derivative_unless_they_repeat():
    @jax.jit
    def value_and_slope(switch, ramp):
        def log_survival(switch):
            protocol = ajc.Protocol([0, switch, switch + ramp, 4], [1, 1, 3, 3])
            generator = ajc.from_rates(
                [0], [1], lambda t: 2 * t * protocol(t**2)[None], num_states=2
            )
            solution = ajc.propagate(generator, [1, 0], [0, 2], atol=1e-14, throw=False)
            return jnp.log(solution.values[-1, 0]), solution

        return jax.value_and_grad(log_survival, has_aux=True)(switch)

    (value, _), slope = value_and_slope(1.0, 0.5)
    np.testing.assert_allclose([value, slope], [-9.5, 2], rtol=1e-4)
    (_, solution), slope = value_and_slope(1.0, 0.0)
    assert np.isnan(slope) and "pass their times as `breakpoints`" in solution.message


@pytest.mark.parametrize(
    "call", [lambda p, t: p(t % 2)[None], lambda p, t: jax.lax.map(p.__call__, t[None] - 2)]
)
def test_values_need_no_breakpoints_on_any_clock(call):
    def rate(protocol):
        return ajc.from_rates([0], [1], lambda t: call(protocol, t), num_states=2).rates(3.5)[0]

    start = ajc.Protocol([0, 1, 2], [1, 3], kind="constant", bounds=(1, 3))
    assert ajc.tune(rate, start, progress=False).value == 1


def test_knots():
    np.testing.assert_allclose(ajc.knots(2, 4), [0, 0.5, 1, 1.5, 2])
    np.testing.assert_allclose(ajc.knots(7, 3, crowding=4), [0, 4, 6, 7])
    np.testing.assert_array_equal(ajc.knots(0.3, 1, crowding=9), [0, 0.3])


@pytest.mark.parametrize(
    ("shape", "ends", "expected"),
    [
        ("linear", (1, 4), [1, 2.5, 4]),
        ("geometric", (1, 4), [1, 2, 4]),
        ("logarithmic", (1, 4), [1, 1 + 3 * np.log10(5.5), 4]),
        ("constant", (3,), [3, 3, 3]),
    ],
)
def test_schedules(shape, ends, expected):
    schedule = ajc.schedule(shape, *ends, duration=10)
    np.testing.assert_allclose(schedule([0, 5, 10]), expected)
    np.testing.assert_array_equal(schedule.span, [0, 10])
    np.testing.assert_allclose(ajc.Protocol([0, 5, 10], schedule, bounds=(1, 4)).values, expected)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: example("cubic"), "`kind`"),
        (lambda: ajc.Protocol([0, 2, 1], 1), "ascending"),
        (lambda: ajc.Protocol([1, 1], 1), "two different knots"),
        (lambda: ajc.Protocol(TIMES, VALUES, kind="constant"), "4 rows"),
        (lambda: ajc.Protocol([0, 1], [0, np.nan]), "finite"),
        (lambda: example("linear", bounds=(0, None)), "-1 is outside `bounds`"),
        (lambda: example("linear", bounds=(3, -3)), "lowest, highest"),
        (lambda: example("linear", bounds=3), "pair"),
        (lambda: example("linear", bounds=([0, 0], 3)), "each component"),
        (lambda: example("linear", monotone="increasing"), "order"),
        (lambda: example("linear", monotone=True), "increasing"),
        (lambda: example("linear", jumps=True), "needs `ends`"),
        (lambda: example("linear", periodic=True), "ends as it began"),
        (lambda: ajc.Protocol(TIMES, [1, 2], periodic=True), "4 rows: .* but the last"),
        (lambda: example("constant", periodic=True, ends=(0, 1)), "no last end"),
        (lambda: example("constant", periodic=True)(6), "repeat"),
        (lambda: example("linear").repeat(2), "periodic=True"),
        (lambda: ajc.knots(-1, 4), "`duration`"),
        (lambda: ajc.schedule("geometric", 0, 1, duration=1), "one sign"),
        (lambda: ajc.schedule("linear", 1, duration=1), "`first` and `last`"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize(
    "build",
    [
        lambda: example("constant", bounds=(-1, None), ends=(0, 1), jumps=True, free_times=True),
        lambda: ajc.Protocol(
            [0, 1], [[0, 1], [2, 0]], kind="smooth", monotone=["increasing", None], ends=(None, 2)
        ),
        lambda: jax.vmap(lambda value: ajc.Protocol(TIMES, value))(jnp.arange(3.0)),
        lambda: ajc.Protocol(TIMES, VALUES[:4], kind="smooth", periodic=True, ends=(1, None)),
    ],
)
def test_save_and_read(build, tmp_path):
    protocol, path = build(), tmp_path / "protocol.npz"
    protocol.save(path)
    read = ajc.read_protocol(path)
    assert jax.tree.structure(read) == jax.tree.structure(protocol)
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), read, protocol)
    with np.load(path, allow_pickle=False) as archive:
        assert dict(archive)["protocol_version"] == (2 if protocol.periodic else 1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"protocol_version": 3}, "version 3"),
        ({"values": np.array([{}] * 5)}, "pickle"),
        ({"values": np.zeros(3)}, "damaged"),
        ({"degree": 2}, "damaged"),
    ],
)
def test_other_archives_are_refused(change, message, tmp_path):
    path = tmp_path / "protocol.npz"
    example("linear").save(path)
    with np.load(path) as archive:
        arrays = dict(archive) | change
    np.savez(path, **arrays)
    with pytest.raises(ValueError, match=message):
        ajc.read_protocol(path)
    np.savez(path, times=TIMES)
    with pytest.raises(ValueError, match="neither"):
        ajc.read_protocol(path)


def test_saving_in_the_home_folder(tmp_path, monkeypatch):
    for name in "HOME", "USERPROFILE":
        monkeypatch.setenv(name, str(tmp_path))
    example("linear").save("~/protocol.npz")
    assert (tmp_path / "protocol.npz").is_file()
    assert ajc.read_protocol("~/protocol.npz").kind == "linear"


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def full_disk(file, **arrays):
        file.write(b"PK")
        raise OSError("No space left on device")

    path = tmp_path / "protocol.npz"
    example("linear").save(path)
    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError):
        example("smooth").save(path)
    assert ajc.read_protocol(path).kind == "linear"


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("time,beta\n0,0.5\n1,1.5\n1,3\n2,4\n", "utf-8"),
        ("Cooling\r\n\r\nBeta;TIME (ps)\r\n0,5;0\r\n1,5;1\r\n\r\n3;1\r\n4;2\r\n", "utf-16"),
        ("0\t0.5\n1\t1.5\n1\t3\n2\t4", "utf-8-sig"),
        ("t,Wärme\n0,0.5\n1,1.5\n1,3\n2,4\n", "cp1252"),
    ],
)
def test_read_a_table(text, encoding, tmp_path):
    (tmp_path / "protocol.csv").write_bytes(text.encode(encoding))
    protocol = ajc.read_protocol(tmp_path / "protocol.csv")
    np.testing.assert_allclose(protocol([0, 0.5, 1, 2]), [0.5, 1, 3, 4])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,beta\n0,1\n2,1\n1,1\n", "line 4: The time goes back"),
        ("time,beta\n0,1\n1,nan\n", "line 3: .* finite"),
        ("time,beta\n0,1\n", "line 2: .* two different times"),
        ("time\n0\n1\n", "column of times and one of values"),
    ],
)
def test_broken_tables(text, message, tmp_path):
    (tmp_path / "protocol.csv").write_text(text)
    with pytest.raises(ValueError, match=f"protocol.csv.*{message}"):
        ajc.read_protocol(tmp_path / "protocol.csv")
