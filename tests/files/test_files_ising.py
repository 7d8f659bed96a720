import gzip
import itertools
import json

import dimod
import numpy as np
import pytest
from dimod.serialization import coo

import ajcjax as ajc
from ajcjax._files.ising_tables import holds_spins
from ajcjax._files.source import Source

BITS = np.array(list(itertools.product((0, 1), repeat=3)))
QUBO = "c three of five nodes\np qubo 0 5 3 2\n0 0 1.5\n4 4 -2\n2 2 0\nc couplers\n0 2 3\n2 4 -1\n"
GRAPH = "3 3\n1 2 1\n3 2 2.5\n1 3 -1\n"
MODEL = dimod.BQM({0: 1.0, 1: -2.0}, {(0, 1): 0.5}, 3.0, "SPIN").to_serializable()


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        path = tmp_path / "model.txt"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return ajc.read_ising(path, **options)

    return read


def assert_same_energies(spins, model):
    samples = spins.configuration(np.arange(len(spins.energy)))
    samples = samples if model.vartype is dimod.SPIN else (samples + 1) // 2
    np.testing.assert_allclose(spins.energy, model.energies((samples, spins.variables)), atol=1e-12)


@pytest.mark.parametrize("vartype", ["SPIN", "BINARY"])
def test_what_dimod_writes(read, vartype):
    model = dimod.generators.gnp_random_bqm([12, 3, 40, 7], 0.8, vartype, random_state=1)
    text = coo.dumps(model, vartype_header=True)
    for spins in read(text), read(coo.dumps(model), vartype=vartype):
        assert spins.variables == (3, 7, 12, 40)
        assert_same_energies(spins, coo.loads(text))
    model.relabel_variables({12: "é", 3: ("x", (1, 2))})
    assert_same_energies(read(json.dumps(model.to_serializable())), model)


def energies(spins, samples):
    coupled = np.einsum("si,ij,sj->s", samples, np.triu(spins.couplings, 1), samples)
    return spins.offset + samples @ spins.fields + coupled


@pytest.mark.parametrize("vartype", ["SPIN", "BINARY"])
def test_large_models_that_dimod_writes(read, vartype):
    model = dimod.generators.gnp_random_bqm(200, 0.05, vartype, random_state=1)
    text, signs = (
        coo.dumps(model, vartype_header=True),
        np.random.default_rng(0).choice([-1, 1], (5, 200)),
    )
    samples = signs if vartype == "SPIN" else (signs + 1) // 2
    as_json = json.dumps(model.to_serializable())
    for spins, source in (read(text), coo.loads(text)), (read(as_json), model):
        assert len(spins.couplings.values) == model.num_interactions
        expected = source.energies((samples, spins.variables))
        np.testing.assert_allclose(energies(spins, signs), expected)


def test_a_large_qubo_as_a_square_table(read, tmp_path):
    random = np.random.default_rng(0)
    matrix, bits = random.integers(-9, 9, (120, 120)), random.integers(0, 2, (5, 120))
    for table, is_plain in (matrix, False), (np.triu(matrix), True):
        spins = read("\n".join(",".join(map(str, row)) for row in table), vartype="BINARY")
        np.testing.assert_allclose(energies(spins, 2 * bits - 1), ((bits @ table) * bits).sum(1))
        assert holds_spins(Source(tmp_path / "model.txt")) == is_plain


def test_a_full_diagonal_is_no_graph(read):
    text = "3 4\n1 1 2\n1 2 -3\n2 2 1\n3 3 -1\n"
    with pytest.warns(UserWarning, match="read as Biq Mac's matrix.*--vartype BINARY"):
        assert read(text).energy.tolist() == read(text, vartype="BINARY").energy.tolist()


def test_repeated_rows_add_as_in_dimod(read):
    text = "# vartype=SPIN\n0 1 1\n1 0 2\n1 1 0.5\n1 1 0.25"
    assert_same_energies(read(text), coo.loads(text))


def test_qbsolv(read):
    a, b, c = BITS.T
    spins = read(QUBO, rule="metropolis")
    assert (spins.variables, spins.rule) == ((0, 2, 4), "metropolis")
    np.testing.assert_allclose(spins.energy, 1.5 * a - 2 * c + 3 * a * b - b * c)


def test_the_energy_of_a_graph_is_minus_the_cut(read):
    a, b, c = BITS.T
    np.testing.assert_allclose(-read(GRAPH).energy, 1.0 * (a != b) + 2.5 * (b != c) - (a != c))
    assert read("4 1\n1 2 1\n").variables == (1, 2, 3, 4)


def test_biq_macs_matrix_is_symmetric(read):
    matrix = np.array([[2, -3, 0], [-3, 0, 1], [0, 1, 0]])
    energy = read("3 3\n1 1 2\n1 2 -3\n2 3 1\n", vartype="BINARY").energy
    np.testing.assert_allclose(energy, ((BITS @ matrix) * BITS).sum(axis=1))


@pytest.mark.parametrize("text", [QUBO, GRAPH, "# vartype=SPIN\n0 1 2.5\n", json.dumps(MODEL)])
def test_other_ways_to_save_it(read, text, tmp_path):
    expected = read(text).energy.tolist()
    windows = text.replace("\n", "\r\n")
    for data in windows.encode("utf-8-sig"), windows.encode("utf-16"), gzip.compress(text.encode()):
        assert read(data).energy.tolist() == expected
        assert holds_spins(Source(tmp_path / "model.txt"))
    assert read(text.replace("2.5\n", "0.25D+01\n")).energy.tolist() == expected


@pytest.mark.parametrize(
    ("text", "is_ising"),
    [
        ("0 0 1\n0 1 2\n1 1 3\n", True),
        ("0 1 1\n1 2 2\n", True),
        ("0 0 1\n0 1 2\n1 0 3\n1 1 4\n", False),
        ("0 1 1\n0 2 2\n1 1 3\n1 2 4\n", False),
        ("0 5\n1 3\n2 4\n", False),
        ("0 5 2\n1 3 7\n2 8 1\n", False),
    ],
)
@pytest.mark.filterwarnings("ignore:.*taken for a grid")
def test_grids_are_not_taken_for_spins(tmp_path, text, is_ising):
    (tmp_path / "file.txt").write_text(text)
    assert holds_spins(Source(tmp_path / "file.txt")) == is_ising


def changed(**entries):
    return json.dumps(MODEL | entries, indent=1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0 0 1\n0 1 2\n", "spins .* or bits .*vartype="),
        ("# vartype=INTEGER\n0 1 2\n", "line 1: The vartype must be SPIN or BINARY"),
        ("# vartype=SPIN\n0 1 2\n# vartype=BINARY\n", "line 3: The vartype must be SPIN, not"),
        ("# vartype=SPIN\n0 1 2\n1 2", "line 3: Expected `i j bias`.* cut short"),
        ("# vartype=SPIN\n0 1 x\n", "line 2: 'x' is not a number"),
        ("# vartype=SPIN\n0 1 inf\n", "line 2: A bias must be finite"),
        ("# vartype=SPIN\n0 -1 2\n", "line 2: -1 is not a variable"),
        (QUBO[:-8], "line 7: The file is cut short.* 2 couplers"),
        (QUBO.replace("4 4", "5 5"), "line 4: 5 is not a variable.* 0 to 4"),
        (QUBO.replace("2 4", "2 0"), "line 8: The pair 2 0 is on line 7 too"),
        (QUBO.replace("0 5 3", "5 3"), "line 2: Expected `p qubo topology"),
        (GRAPH[:-8], "line 3: The file is cut short"),
        (GRAPH.replace("1 2 1", "0 2 1"), "line 2: 0 is not a variable.* 1 to 3"),
        (GRAPH.replace("1 2 1", "2 2 1"), "line 2: An edge joins a node to itself.*BINARY"),
        ("8000000 1\n1 2 1\n", "model.txt: 8,000,000 spins are above the limit of 1,000,000"),
        (changed()[:-30], r"line \d+: The JSON is broken or cut short"),
        ('{"h": [1]}', "no binary quadratic model"),
        (changed(version={"bqm_schema": "4.0.0"}), "line 3: .* only schemas 2 and 3"),
        (changed(linear_biases=[1.0]), '"linear_biases" must be a list of 2'),
        (changed(quadratic_head=[2]), '"quadratic_head" must hold whole numbers from 0 to 1'),
        (changed(num_interactions=2), '"num_interactions" must be 1'),
        (changed(offset=None), '"offset" holds something other'),
        (changed(variable_labels=[0, 0]), "repeats a label"),
        (dimod.BQM(2, "SPIN").to_file().read(), "binary format"),
    ],
    ids=lambda value: repr(value[:12]),
)
def test_broken_files(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_a_vartype_against_the_file(read):
    with pytest.raises(ValueError, match="are BINARY, not SPIN"):
        read(QUBO, vartype="SPIN")
