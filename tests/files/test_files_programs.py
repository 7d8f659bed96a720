"""Files with the habits of the programs that write them, and the cost of reading large ones."""

import io
import itertools
import json
import tracemalloc

import numpy as np
import pytest
from landscape_references import write_database

import ajcjax as ajc

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def save(tmp_path):
    def save(text, name="file.txt"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return save


def schedule(header, row):
    rows = enumerate([(0, 300), (2.5, 450), (7, 310)], 1)
    return header + "\n" + "".join(row.format(n=n, t=t, v=v) + "\n" for n, (t, v) in rows)


def assert_schedule(protocol):
    assert (protocol.times.tolist(), protocol.values.tolist()) == ([0, 2.5, 7], [300, 450, 310])


@pytest.mark.parametrize(
    "header, row",
    [
        ("time_ps,T", "{t},{v}"),
        ("T,time", "{v},{t}"),
        ("T (K);t (ps)", "{v};{t}"),
        ("T_K,t_ns", "{v},{t}"),
        ("beta,T (ps)", "{v},{t}"),
        ("sweep,T", "{t},{v}"),
        ("T,steps", "{v},{t}"),
        ("step,time_ps,beta", "{n}00,{t},{v}"),
        ("step,time,beta", "{n}00,{t},{v}"),
        ("Unnamed: 0,beta,Time/ps", "{n},{v},{t}"),
        ('#"Step","Time (ps)","Temperature (K)"', "{n}000,{t},{v}"),
        ('"time" "beta"', '"{n}" {t} {v}'),
        ('"T" "time"', '"{n}" {v} {t}'),
        ('"","time","beta"', '"{n}",{t},{v}'),
    ],
)
def test_the_time_of_a_protocol(save, header, row):
    assert_schedule(ajc.read_protocol(save(schedule(header, row))))


@pytest.mark.parametrize(
    "header, row, name",
    [
        ("x,T", "{t},{v}", "x"),
        ("T,beta", "{t},{v}", "T"),
        ("beta,T", "{v},{t}", "T"),
        ("T,elapsed_time", "{v},{t}", "elapsed_time"),
    ],
)
def test_a_guessed_time_is_reported(save, header, row, name):
    with pytest.warns(UserWarning, match=f"'{name}' was taken"):
        assert_schedule(ajc.read_protocol(save(schedule(header, row))))


@pytest.mark.parametrize("header", ["time beta", "n time beta"])
def test_a_column_that_may_only_count_is_reported(save, header):
    with pytest.warns(UserWarning, match="first column.*step"):
        ajc.read_protocol(save(schedule(header, "{n} {t} {v}")))


@pytest.mark.parametrize(
    "text",
    [
        "T,time_ps,from,to,rate\n300,0,a,b,1\n350,4,a,b,2\n",
        '"time" "from" "to" "rate"\n"1" 0 "a" "b" 1\n"2" 4 "a" "b" 2\n',
    ],
)
def test_an_edge_list_knows_the_same_names(save, text):
    generator = ajc.read_model(save(text)).generator
    assert [generator.rates(t).tolist() for t in (3.0, 5.0)] == [[1], [2]]


def test_a_capital_t_in_an_edge_list(save):
    generator = ajc.read_model(save("from,to,rate,T\na,b,1,300\nb,a,2,300\n")).generator
    assert generator.rates(0.0).tolist() == [1, 2]
    with pytest.warns(UserWarning, match="T was taken for the time"):
        ajc.read_model(save("from,to,rate,T\na,b,1,0\na,b,2,4\n"))


def test_row_names_without_quotes_above_an_edge_list(save):
    with pytest.warns(UserWarning, match="header is a name short"):
        ajc.read_model(save("from to rate\n1 0 1 2.5\n2 1 2 0.5\n"))


@pytest.mark.parametrize("twin", ["Open", "open.", "ｏpen"])
def test_names_that_look_alike(save, twin):
    path = save(f"open,shut,1\nshut,{twin},2\n")
    with pytest.warns(UserWarning, match="read as two states.*--numbering names"):
        ajc.read_model(path)
    assert ajc.read_model(path, numbering="names").state_names == ("open", "shut", twin)


def test_an_array_that_only_hints_at_coordinates(tmp_path):
    np.save(
        path := tmp_path / "fes.npy",
        values := np.c_[np.arange(5.0), [[4, 1], [2, 8], [9, 9], [0, 3], [5, 7]]],
    )
    with pytest.warns(UserWarning, match="read as a matrix.*--layout matrix"):
        np.testing.assert_array_equal(ajc.read_landscape(path).energy, values)


def xvg(values, title="Umbrella potential", label=r"E (kJ mol\S-1\N)"):
    head = f'@    title "{title}"\n@    xaxis  label "z"\n@    yaxis  label "{label}"\n@TYPE xy\n'
    return head + "".join(f"{k / 10:e}\t{value:e}\n" for k, value in enumerate(values))


def test_the_empty_bins_of_gmx_wham(save):
    values = [0, 2.053, -2.925, -2.925, 4.435, 1]
    with pytest.warns(UserWarning, match="2 bins share the value -2.925.*--quantity energy"):
        energy = ajc.read_landscape(save(xvg(values))).energy
    assert energy.tolist() == [0, 2.053, np.inf, np.inf, 4.435, 1]
    assert ajc.read_landscape(save(xvg(values)), quantity="energy").energy.tolist() == values
    assert ajc.read_landscape(save(xvg(values, "PMF"))).energy.tolist() == values
    mirrored = [0, 2.5, 1, 1, 2.5, 0]
    assert ajc.read_landscape(save(xvg(mirrored))).energy.tolist() == mirrored


@pytest.mark.parametrize(
    "label, cause",
    [
        (r"friction (kJ mol\S-1\N ps nm\S-2\N)", "a friction"),
        (r"(kJ mol\S-1\N nm\S-1\N)", "else than an energy"),
        ("(ps kJ/mol/nm^2)", "else than an energy"),
    ],
)
def test_a_unit_with_kj_in_it_is_not_yet_an_energy(save, label, cause):
    with pytest.raises(ValueError, match=cause):
        ajc.read_landscape(save(xvg([1, 3, 2], "AWH", label)))
    for unit in r"(kJ mol\S-1\N)", "W [kcal/mol]", r"(k\sB\NT)":
        assert ajc.read_landscape(save(xvg([1, 3, 2], "AWH", unit))).energy.tolist() == [1, 3, 2]


@pytest.mark.parametrize("title", ["Gibbs Energy Landscape", "SHAM Energy Landscape"])
@pytest.mark.parametrize("count", [25, 89, 100])
def test_gmx_sham(save, title, count):
    letters = [*(c for c in map(chr, range(35, 125)) if c not in "\\`"), "\0"]
    codes = [letters[k % 89] + letters[k // 89] * (count > 89) for k in range(count)]
    pixels = np.array([[0, count - 1], [88 % count, 3], [count - 2, 1]])
    lines = [f'/* XPM */\n/* title: "{title}" */\n/* legend: "kJ/mol" */']
    lines += [f'"3 2 {count} {len(codes[0])}",', "/* x-axis: 0 1 2 */", "/* y-axis: 0 1 */"]
    lines += [f'"{code:2} c #000000 " /* "{k / 4}" */,' for k, code in enumerate(codes)]
    lines += ['"' + "".join(codes[k] for k in row) + '",' for row in pixels.T[::-1]]
    energy = ajc.read_landscape(save("\n".join(lines))).energy
    np.testing.assert_array_equal(energy, np.where(pixels == count - 1, np.inf, pixels / 4))


def test_the_target_distribution_of_ves(save):
    text = "#! FIELDS s targetdist\n#! SET min_s 0\n#! SET max_s 2\n0 1\n1 4\n2 2\n"
    with pytest.raises(ValueError, match="a probability.*--quantity probability"):
        ajc.read_landscape(save(text))
    energy = ajc.read_landscape(save(text), quantity="probability").energy
    np.testing.assert_allclose(energy, -np.log([1, 4, 2]))
    assert ajc.read_landscape(save(text.replace("tar", "log_tar"))).energy.tolist() == [1, 4, 2]


def savetxt(matrix, **options):
    np.savetxt(stream := io.StringIO(), matrix, **options)
    return stream.getvalue()


def quadratic_form(matrix):
    bits = np.array(list(itertools.product((0, 1), repeat=len(matrix))))
    return np.einsum("si,ij,sj->s", bits, matrix, bits)


@pytest.mark.parametrize("size", [2, 3, 6])
@pytest.mark.parametrize("options", [{}, {"delimiter": ",", "fmt": "%d", "header": "a QUBO, 1"}])
def test_a_qubo_as_a_square_table(save, size, options):
    full = np.random.default_rng(size).integers(-9, 9, (size, size)) - 10 * np.eye(size)
    for matrix in full, np.triu(full), full + full.T:
        path = save(savetxt(matrix, **options))
        with pytest.warns(UserWarning, match="x'Qx.*--vartype BINARY"):
            np.testing.assert_allclose(ajc.read_ising(path).energy, quadratic_form(matrix))
        energy = ajc.read_ising(path, vartype="BINARY").energy
        np.testing.assert_allclose(energy, quadratic_form(matrix))
    with pytest.raises(ValueError, match="variables are BINARY"):
        ajc.read_ising(path, vartype="SPIN")


def test_three_rows_that_could_be_a_qubo_or_a_list(save):
    path = save(savetxt(matrix := np.array([[1, 2, -3], [0, 1, 5], [0, 0, -2]])))
    with pytest.raises(ValueError, match="could be a matrix.*--layout matrix"):
        ajc.read_ising(path, vartype="BINARY")
    energy = ajc.read_ising(path, vartype="BINARY", layout="matrix").energy
    np.testing.assert_allclose(energy, quadratic_form(matrix))
    listed = quadratic_form(np.array([[-2, 5, 0], [0, 0, -3], [0, 0, 0]]))
    np.testing.assert_allclose(
        ajc.read_ising(path, vartype="BINARY", layout="edges").energy, listed
    )
    with pytest.warns(UserWarning, match="read as `i j bias`.*--layout edges"):
        spins = ajc.read_ising(save("0 0 -2\n0 1 5\n1 2 -3\n"), vartype="BINARY")
    np.testing.assert_allclose(spins.energy, listed)


def test_coo_in_a_file_named_qubo(save):
    for text, vartype in ("# vartype=BINARY\n0 0 1\n0 1 -3\n", None), ("0 0 1\n0 1 -3\n", "BINARY"):
        spins = ajc.read_ising(save(text, "model.qubo"), vartype=vartype)
        assert spins.energy.tolist() == [0, 0, 1, -2]


def test_the_free_format_of_pathsample(tmp_path):
    expected = ajc.read_network(folder := write_database(tmp_path / "db"), component="all")
    (folder / "min.A").write_text("2\n1,2\n")
    rows = (folder / "ts.data").read_text().splitlines()
    rows = [rows[0] + " -0.25", ",".join(rows[1].split()), ", ".join(rows[2].split()), *rows[3:]]
    (folder / "ts.data").write_text("\n".join(rows) + " 7\n")
    network = ajc.read_network(folder, component="all")
    assert network.numbers[network.labels["A"]].tolist() == [1, 2]
    for found, original in zip(network.saddles, expected.saddles, strict=True):
        np.testing.assert_array_equal(found, original)


PEXP = """# Transitions (CTMC)
3 2
0 1 0.5 go
1 2 1/4

# States
(n)
0:(5)
1:(6)
2:(7)

# Labels
0="init" 1="full"
1: 0
2: 1

# Reward structure "cost"
# State rewards
3 1
0 9
"""


@pytest.mark.parametrize("name", ["m.pexp", "m.txt"])
def test_the_combined_export_of_prism(save, name):
    model = ajc.read_model(save(PEXP, name))
    assert model.generator.rates().tolist() == [0.5, 0.25] and model.initial.tolist() == [0, 1, 0]
    assert model.state_names == ("(5)", "(6)", "(7)") and model.labels["full"].tolist() == [0, 0, 1]
    with pytest.raises(ValueError, match="line 15: 3 is not a state"):
        ajc.read_model(save(PEXP.replace("2: 1", "3: 1"), name))
    with pytest.raises(ValueError, match="discrete-time"):
        ajc.read_model(save(PEXP.replace("CTMC", "DTMC"), name))


@pytest.mark.parametrize(
    "text, reader, other",
    [
        (PEXP, ajc.read_landscape, "read_model"),
        (xvg([1, 2]), ajc.read_ising, "read_landscape"),
        ("# vartype=SPIN\n0 1 2\n1 0 3\n", ajc.read_model, "read_ising"),
    ],
    ids=["model", "grid", "spins"],
)
def test_a_file_for_another_reader(save, text, reader, other):
    with pytest.raises(ValueError, match=f"Use {other}"):
        reader(save(text))


def peak_share(path, read):
    """The most memory that reading takes, in units of the file's size."""
    tracemalloc.start()
    try:
        read()
        return tracemalloc.get_traced_memory()[1] / path.stat().st_size
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "header, reader",
    [
        ("2000000 500000", ajc.read_ising),
        ("p qubo 0 9000000 9000000 499100", ajc.read_ising),
        (json.dumps({"num_variables": 9000000})[:-1], ajc.read_ising),
        ("# Transitions (CTMC)\n90000000 5", ajc.read_model),
        ("%%MatrixMarket matrix coordinate real general\n9 9 90000000", ajc.read_model),
        ("@type: CTMC\n@nr_states\n90000000\n@model", ajc.read_model),
        ("#! FIELDS x y f\n#! SET nbins_x 9000\n#! SET nbins_y 9000", ajc.read_landscape),
        ("# 2\n# 0 1 9000 0\n# 0 1 9000 0", ajc.read_landscape),
        ('/* XPM */\n"9000 9000 2 1"', ajc.read_landscape),
    ],
    ids=["max-cut", "qbsolv", "json", "prism", "mtx", "drn", "plumed", "colvars", "xpm"],
)
def test_a_header_above_the_limit_spares_the_rest(save, header, reader):
    path = save(header + "\n" + ("0.123456789 " * 2 + "0.1234\n") * 40_000 + "a broken row\n")

    def read():
        with pytest.raises(ValueError, match="above the limit"):
            reader(path)

    assert peak_share(path, read) < 6


def test_a_long_table_takes_a_small_multiple_of_its_size(save):
    x, y = np.indices((200, 100)).reshape(2, -1)
    path = save(savetxt(np.c_[x, y, np.sin(x + 2 * y)], fmt="%14.9f"))
    assert peak_share(path, lambda: ajc.read_landscape(path)) < 8
