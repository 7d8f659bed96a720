"""SBML and Antimony: what is read, and what is refused by name."""

import gzip
import math
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ajcjax as ajc

pytest.importorskip("antimony", reason="install the extra `reactions`")
libsbml = pytest.importorskip("libsbml", reason="install the extra `reactions`")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DECAY = """<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4">
<model name="Zerfall für zwei">
<listOfUnitDefinitions><unitDefinition id="substance"><listOfUnits>
<unit kind="item"/></listOfUnits></unitDefinition></listOfUnitDefinitions>
<listOfCompartments><compartment id="cell" size="2"/></listOfCompartments>
<listOfSpecies><species id="X" compartment="cell" initialConcentration="5"/></listOfSpecies>
<listOfParameters><parameter id="k" value="100"/></listOfParameters>
<listOfReactions><reaction id="decay">
<listOfReactants><speciesReference species="X"/></listOfReactants>
<kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML">
<apply><times/><ci>k</ci><ci>X</ci></apply></math>
<listOfParameters><parameter id="k" value="3"/></listOfParameters></kineticLaw>
</reaction></listOfReactions>
</model></sbml>
"""


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        path = tmp_path / ("m.xml" if "<sbml" in text else "m.ant")
        path.write_text(text, encoding="utf-8")
        return ajc.read_reactions(path, **options)

    return read


def first_jumps(system, parameters=None, t=0.0):
    """From the initial state: the counts after each jump, and its rate."""
    chain = system.truncate(1e-6)
    generator, counts = chain.generator(parameters), np.stack(list(chain.counts.values()), axis=1)
    leaving = chain.initial[generator.sources] == 1
    targets = map(tuple, counts[generator.targets[leaving]].tolist())
    return dict(zip(targets, np.asarray(generator.rates(t))[leaving], strict=True))


def test_concentrations_and_local_parameters(read):
    system = read(DECAY)
    assert first_jumps(system) == {(9,): 15}
    assert first_jumps(system, {"k": 1.0, "decay.k": 4.0}) == {(9,): 20}
    with pytest.raises(ValueError, match="`cell` sets an initial amount"):
        first_jumps(system, {"cell": 3.0})
    larger = system.truncate(1, {"cell": 3.0})
    assert larger.counts["X"].max() == 15 and larger.generator().rates()[-1] == 15


@pytest.mark.parametrize(
    "save",
    [
        lambda text: gzip.compress(text.encode()),
        lambda text: text.replace("UTF-8", "UTF-16").encode("utf-16"),
        lambda text: text.replace("UTF-8", "ISO-8859-1").replace("\n", "\r\n").encode("latin-1"),
        lambda text: ("\ufeff\n\n" + text).encode(),
        lambda text: text.partition("\n")[2].replace("\n", " ").encode(),
    ],
)
def test_sbml_as_people_save_it(tmp_path, save):
    (tmp_path / "model").write_bytes(save(DECAY))
    assert first_jumps(ajc.read_reactions(tmp_path / "model")) == {(9,): 15}
    with pytest.raises(ValueError, match="Use read_reactions"):
        ajc.read_model(tmp_path / "model")


@pytest.mark.parametrize(("level", "version"), [(1, 2), (2, 1), (3, 1), (3, 2)])
def test_every_level_of_sbml(read, level, version):
    document = libsbml.readSBMLFromString(DECAY)
    assert document.setLevelAndVersion(level, version, False)
    assert first_jumps(read(libsbml.writeSBMLToString(document))) == {(9,): 15}


def test_moles_become_molecules(read):
    with pytest.warns(UserWarning) as notes:
        system = read(DECAY.replace('kind="item"', 'kind="mole" scale="-22"'))
    assert "60.2214 molecules" in str(notes[0].message) and "rounded" in str(notes[1].message)
    assert first_jumps(system) == pytest.approx({(601,): 1.5 * 602})
    moles = DECAY.replace('kind="item"', 'kind="mole"')
    with pytest.raises(ValueError, match="6.02214e.24 molecules.*molecules_per_unit"):
        read(moles)
    assert first_jumps(read(moles, molecules_per_unit=1)) == {(9,): 15}
    binding = read("A + B => ; 3 * A * B; A = 0.5; B = 0.2", molecules_per_unit=100)
    assert first_jumps(binding) == pytest.approx({(49, 19): 3 * 50 * 20 / 100})


def test_boundary_species_functions_rules_and_initial_assignments(read):
    system = read("""
        function hill(x, k) x^2 / (k^2 + x^2) end
        compartment cell = 4; species $S in cell, X in cell
        make: $S => X; cell * v * hill(S, k) * scale
        loss: X => ; make * X
        S = 0.3; X = 2 * S / 0.8; k = 0.4; v = 2 * half; half = 1; scale := 1 + time""")
    assert first_jumps(system, t=1.0) == pytest.approx({(4,): 5.76, (2,): 5.76 * 0.75})
    assert first_jumps(system, {"half": 2.0})[4,] == pytest.approx(5.76)
    assert first_jumps(system, {"v": 1.0})[4,] == pytest.approx(1.44)
    assert system.species == ("X", "S") and system.parameters["v"] == 2


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("log10(x) + ln(x) + log(2, x)", math.log10(3) + math.log(3) + math.log2(3)),
        ("root(3, x) + sqrt(x) + x^-1 + 2e-1", 3 ** (1 / 3) + 3**0.5 + 1 / 3 + 0.2),
        ("factorial(x) + ceil(x / 2) + floor(x / 2) + abs(-x)", 12),
        ("sec(x)^2 + coth(x) + arccot(x)", math.cos(3) ** -2 + 1 / math.tanh(3) + math.atan(1 / 3)),
        ("9 + quotient(-7, x) + rem(-7, x) + min(x, 1, 2) + max(x, 1)", 10),
        ("piecewise(1, x < 2, 5, 2 < x < 4, 7) + (x == 3) + xor(x > 1, x > 2) + !(x > 5)", 7),
        ("pi + exponentiale + avogadro / 1e23", math.pi + math.e + 6.02214179),
    ],
)
def test_formulas_concrete_and_traced(read, formula, value):
    system = read(f"=> X; {formula}; X = 0; x = 3")
    chain = system.truncate(1)
    traced = jax.jit(lambda x: chain.generator({"x": x}).rates()[0])(3.0)
    assert_allclose([first_jumps(system)[1,], traced], value, rtol=1e-12)


@pytest.mark.parametrize(
    ("law", "forward", "backward"),
    [
        ("2 * A * (A - 1) / 2 - 3 * B", 20, 12),
        ("-(3 * B - 2 * A * (A - 1))", 40, 12),
        ("7 * (A * (A - 1) - B / 2) / (1 + A + B)", 14, 1.4),
        ("(A - 1) * 2 * A + negative * B", 40, 12),
        ("A * (A - 1) * (1 - share)", 15, None),
        ("A * (A - 1) - zero * B", 20, 0),
    ],
)
def test_a_net_law_is_split_into_both_directions(read, law, forward, backward):
    system = read(f"2 A -> B; {law}; A = 5; B = 4; negative = -3; share = 0.25; zero = 0")
    wanted = {(3, 5): forward} | ({} if backward is None else {(7, 3): backward})
    assert first_jumps(system) == pytest.approx(wanted)


def test_reversible_reactions_with_one_species(read):
    assert first_jumps(read("-> X; 3 - 2 * X; X = 4")) == {(5,): 3, (3,): 8}
    assert first_jumps(read("X -> $Y; 2 * X - Y; X = 4; Y = 3")) == {(5,): 3, (3,): 8}
    assert first_jumps(read("2 X -> ; X * (X - 1); X = 4")) == {(2,): 12}
    assert first_jumps(read("X -> ; (1 - f) * X; X = 4; f = 0.5")) == {(3,): 2}
    assert first_jumps(read("X -> 2 X; (1 - f) * X; X = 4; f = 0.5")) == {(5,): 2}


def test_events_on_counts_redirect_jumps(read):
    text = "=> X; 2; X = 3; species Y = 0; at X > 3: X = 0, Y = Y + X; at Y == 4: Y = 1"
    assert first_jumps(read(text)) == {(0, 1): 2}
    assert first_jumps(read("=> X; 2; X = 9; at X > 3: X = 0")) == {(10,): 2}
    assert first_jumps(read("=> X; 2; X = 9; at X > 3, t0 = false: X = 0")) == {(1,): 2}


def test_timed_events_set_parameters_and_laws_bring_their_switches(read):
    system = read("""=> X; k * piecewise(2, 2 * time > on, 1); X = 0; k = 1; on = 9
        at time >= 2: k = 3 * k; at 1 < time: k = k + 1; at time >= 0: k = 100""")
    generator = system.truncate(5).generator({"k": 2.0})
    assert sorted(generator.breakpoints.tolist()) == [1, 2, 4.5]
    assert [generator.rates(t)[0] for t in (0.5, 1.5, 3.0, 5.0)] == [2, 3, 9, 18]
    chain = system.truncate(5)
    assert jax.grad(lambda on: chain.generator({"on": on}).breakpoints.sum())(9.0) == 0.5


def test_timed_events_on_counts_with_a_rule_and_a_gradient(read):
    system = read("""=> X; k; X = 0; k = 2; species Y; Y := c * X + time; c = 3
        at time >= 1: X = 2 * X; at time > 2: X = 1; at time >= 9: X = 0""")
    chain = system.truncate(3)

    def solved(k, c):
        solution = chain.solve([0, 0.5, 1, 2, 3], {"k": k, "c": c})
        return jnp.stack([solution.mean("X"), solution.variance("X"), solution.mean("Y")])

    values, tangents = jax.jvp(solved, (2.0, 3.0), (1.0, 1.0))
    slope, last, times = np.array([0, 0.5, 2, 3, 1]), np.arange(5) == 4, [0, 0.5, 1, 2, 3]
    mean, spread = 2 * slope + last, np.array([0, 0.5, 4, 5, 1])
    assert_allclose(values, [mean, 2 * spread, 3 * mean + times], atol=1e-5)
    assert_allclose(tangents, [slope, spread, 3 * slope + mean], atol=1e-4)
    with pytest.raises(ValueError, match="no generator can do"):
        chain.generator()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("X => ; X^2 + 1; X = 3", "taken as 0 where reactants are lacking"),
        ("=> X; piecewise(1, sin(time) > 0, 0); X = 0", "List them as `breakpoints`"),
        ("=> X; 1; X = 0; constraint: X < 3", "constraints are not checked"),
    ],
)
def test_warnings(read, text, message):
    with pytest.warns(UserWarning, match=message):
        read(text)


GROWTH = "=> X; k; X = 0; k = 1; "


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("=> X; delay(X, 1); X = 0", "a delay"),
        ("=> X; rateOf(X); X = 0", "rateOf"),
        ("=> X; normal(1, 2); X = 0", "'normal'"),
        (GROWTH + "species Y = 1; Y' = 1", "a rate rule for 'Y'"),
        (GROWTH + "0 = z - X", "an algebraic rule"),
        (GROWTH + "e: at 2 after X > 1: X = 0", "Event 'e' has a delay"),
        (GROWTH + "e: at X > 1: k = 0", "'e' makes the parameter 'k' depend on the counts"),
        (GROWTH + "e: at time > 1 && X > 1: X = 0", "trigger of event 'e'"),
        (GROWTH + "e: at time > k: k = k + 1", "trigger of event 'e'"),
        (GROWTH + "e: at X > 2: X = X / 2", "event 'e' assigns to 'X' must be a whole"),
        (GROWTH + "a: at X > 2: X = 0; b: at X >= 3: X = 1", "'a' and 'b' fire together"),
        (GROWTH + "a: at time > 0.5: k = 0; b: at time > 0.5: k = 2", "'a' and 'b' fire together"),
        (GROWTH + "at X == 1: X = 2; at X == 2: X = 1", "without end"),
        (GROWTH + "compartment c; c := 1 + time; species Y in c = 1", "compartment 'c' varies"),
        ("=> X; k; X = 0", "'k' has no value"),
        ("=> X; 1; X = 0.5", "'X' starts with 0.5 molecules.*molecules_per_unit"),
        ("=> 1.5 X; 1; X = 0", "stoichiometry of 'X'"),
        ("J: A -> B; ln(A / B); A = 3; B = 1", "'J' is reversible"),
        ("J: A -> B; A - B - 1; A = 3; B = 1", "'J' is reversible"),
        ("J: A => B; A - 2 * B; A = 2; B = 0", "propensity of 'J' is -1 at A = 1, B = 1"),
        ("J: A => B;; A = 1; B = 0", "'J' has no kinetic law"),
        ("k = 1", "No reaction"),
        ("A -> -> B", "no valid Antimony"),
        ('import "other.ant"', "line 1: `import`"),
        (DECAY[:700], r"line \d+: This is no valid SBML"),
        (DECAY.replace('id="decay"', 'id="decay" fast="true"'), "marked as fast"),
        (DECAY.replace('kind="item"', 'kind="gram"'), "no number of molecules"),
        (DECAY.replace("<ci>X</ci>", "<ci>__import__</ci>"), "'__import__' is used but not"),
        (DECAY.replace('id="k" value="100"', 'id="X" value="1"'), "'X' is defined twice"),
    ],
    ids=lambda text: text[-30:],
)
def test_what_cannot_be_read_rightly_is_refused_by_name(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text).truncate(1)


@pytest.mark.parametrize(
    ("library", "text"), [("libsbml", DECAY), ("antimony", GROWTH)], ids=[1, 2]
)
def test_without_the_extra_the_error_names_it(read, monkeypatch, library, text):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ImportError, match=r"ajcjax\[reactions\]"):
        read(text)
