"""SBML in and out, against libroadrunner and closed forms."""

import json
import math
import sys

import libsbml
import numpy as np
import pytest
from support import EXAMPLES, SIR

import hbvjax
from hbvjax.cli.app import run
from hbvjax.model.dynamics import scope

TIMES = np.linspace(0, 4, 8)
SIR_REACTIONS = {
    "infection": ({"S": 1, "I": 1}, {"I": 2}, "C*beta*S*I/N"),
    "recovery": ({"I": 1}, {"R": 1}, "C*gamma*I"),
}


def ours(model, times, names):
    path = hbvjax.simulate(model, times, outputs={name: name for name in names})
    return np.column_stack(list(path.values.values()))


@pytest.mark.warns("negative_compartment")
def test_stoichiometry_volumes_rules_and_functions(sbml, roadrunner, tmp_path):
    path = sbml(
        {"A": 3, "B": 1, "D": 0.5, "M": 2},
        {"k": 0.4, "k2": None, "x": -1.5, "speed": None, "t": 0.3, "pi": 3},
        size=2,
        amounts=["M"],
        functions={"hill": "lambda(a, n, a^n/(1 + a^n))"},
        reactions={
            "bind": ({"A": 2, "B": 1}, {"D": 1.5, "M": 1}, "C*k*hill(A, 2)*B - k2*D"),
            "make": ({}, {"B": 3}, "t*exp(-time) + 0.01*bind"),
        },
        rules={"speed": "rateOf(A) + bind"},
        rates={"C": "0.1*C", "x": "A - x/2"},
        starts={"k2": "A/10", "B": "2*D + k2"},
    )
    names = ["A", "B", "D", "M", "C", "x", "k2"]
    with pytest.warns(hbvjax.ModelWarning, match="named t_"):
        hbvjax.convert(path, tmp_path / "model.toml")
    found = ours(hbvjax.load(tmp_path / "model.toml"), TIMES, [*names, "speed", "bind"])
    assert found[:, :-2] == pytest.approx(roadrunner(path, TIMES, names), rel=1e-6, abs=1e-8)
    a, c, speed, bind = found[:, [0, 4, -2, -1]].T
    assert speed == pytest.approx(-2 * bind / c - 0.1 * a + bind)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("sec(x) + csch(x) + cot(x)", 1 / math.cos(0.4) + 1 / math.sinh(0.4) + 1 / math.tan(0.4)),
        ("arccot(x) + arcsech(x) + asin(x)", math.atan(2.5) + math.acosh(2.5) + math.asin(0.4)),
        ("log(2, 8) + log10(x) + root(3, 27) + factorial(4)", 30 + math.log10(0.4)),
        ("quotient(-7, 2) + 10*rem(-7, 2) + 100*max(x)", -3 - 10 + 40),
        ("piecewise(1, x > 1, 2, xor(x < 1, x < 2, true), 3)", 2),
        ("piecewise(1, implies(x < 1, !(x < 2)) || lt(0, x, 0.3), 5)", 5),
        ("piecewise(1, x > 1)", math.nan),
        ("x - (x - 1) / (2 / x) * -x^2", 0.4 - 0.6 / 5 * 0.16),
        ("piecewise(" + "".join(f"{n}, x > {1 - n / 100}, " for n in range(90)) + "0)", 61),
    ],
    ids=range(9),
)
def test_mathematics(sbml, formula, expected):
    model = hbvjax.load(sbml({}, {"x": 0.4, "y": None}, starts={"y": formula}, rates={"C": "0"}))
    assert scope(model, 0.0, np.ones(1))["y"] == pytest.approx(expected, nan_ok=True)


@pytest.mark.long
@pytest.mark.warns("true_from_the_start")
def test_events_at_the_start_at_once_and_on_a_volume(sbml):
    events = [
        ("time >= 1", {"x": "y"}),
        ("time >= lag", {"y": "x"}),
        ("x > 0", {"n": "n + 1"}, "InitialValue"),
        ("A < 1", {"C": "C/4", "k": "0"}),
    ]
    parameters = {"x": 1, "y": 2, "lag": 1, "n": 0, "k": 0.5, "first": None}
    reactions = {"decay": ({"A": 1}, {}, "C*k*A")}
    path = sbml({"A": 3}, parameters, reactions=reactions, events=events, starts={"first": "2*k"})
    found = ours(hbvjax.load(path), [0, 2, 3], ["x", "y", "n", "A", "first"])
    expected = [[1, 2, 1, 3, 1], [2, 1, 1, 3 / math.e, 1], [2, 1, 1, 4, 1]]
    assert found == pytest.approx(np.array(expected), rel=1e-6)


def sir(sbml, **changes):
    arguments = {"reactions": SIR_REACTIONS, "rules": {"N": "S + I + R"}} | changes
    return sbml({"S": 990, "I": 10, "R": 0}, {"beta": 0.5, "gamma": 0.2, "N": None}, **arguments)


def test_the_command_proposes_and_prints_the_new_infections(sbml, tmp_path, capsys):
    target = tmp_path / "sir.toml"
    assert run(["convert", str(sir(sbml)), str(target), "--infected", "I", "--json"]) == 0
    assert "S to I at beta*S*I/N" in json.loads(capsys.readouterr().out)["warnings"][0]
    assert 'from = "S"\nto = "I"\nrate = "beta*S*I/N"\ninfection = true' in target.read_text()
    assert hbvjax.r0(hbvjax.load(target)) == pytest.approx(2.5)
    assert run(["convert", str(sir(sbml)), str(target)]) == 2
    assert "infection = true" in target.read_text()


@pytest.mark.parametrize(
    "changes",
    [
        {"reactions": {"both": ({"S": 1}, {"I": 1}, "(beta*S/N - gamma)*I")}},
        {
            "reactions": {},
            "rates": {"S": "-beta*S*I/N", "I": "I*(beta*S/N - gamma)", "R": "gamma*I"},
        },
    ],
    ids=["reversible", "rate rules"],
)
@pytest.mark.warns("infections_proposed")
def test_recovery_is_not_counted_with_an_infection_that_shares_its_bracket(sbml, changes):
    assert hbvjax.r0(hbvjax.load(sir(sbml, **changes), infected="I")) == pytest.approx(2.5)


@pytest.mark.warns("infections_proposed")
def test_a_bracket_within_an_infection_stays_part_of_it(sbml):
    rates = {"S": "1 - S - 4*S*(1 - V)*I", "V": "0.25 - V", "I": "I*(4*S*(1 - V) - 2)"}
    model = hbvjax.load(sbml({"S": 1, "V": 0.25, "I": 0.1}, rates=rates), infected="I")
    assert hbvjax.r0(model) == pytest.approx(4 * 0.75 / 2)


def test_a_virion_that_is_used_up_is_not_what_becomes_infected(sbml):
    reactions = {
        "entry": ({"V": 1, "T": 1}, {"I": 1}, "0.1*T*V"),
        "shedding": ({"I": 1}, {"I": 1, "V": 1}, "5*I"),
        "death": ({"I": 1}, {}, "I"),
        "clearance": ({"V": 1}, {}, "3*V"),
        "renewal": ({}, {"T": 1}, "10 - T"),
    }
    with pytest.warns(hbvjax.ModelWarning, match="not counted: outside to V"):
        model = hbvjax.load(
            sbml({"T": 10, "I": 0, "V": 1}, reactions=reactions), infected=["I", "V"]
        )
    assert hbvjax.r0(model) == pytest.approx(5 * 1 / (3 + 1))


def _algebraic(model):
    model.createAlgebraicRule().setMath(libsbml.parseL3Formula("x - 1"))


def _on_the_event(part):
    return lambda model: getattr(model.getEvent(0), part)().setMath(libsbml.parseL3Formula("x"))


def _equal_priorities(model):
    for event in model.getListOfEvents():
        event.createPriority().setMath(libsbml.parseL3Formula("1"))


EVENTS = [("time > 1", {"x": "2"}), ("time > 2", {"x": "3"})]
DOUBLING = {"f0": "lambda(a, a)"} | {
    f"f{n + 1}": f"lambda(a, f{n}(a) + f{n}(a))" for n in range(40)
}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"change": _algebraic}, "algebraic rule"),
        ({"rules": {"y": "delay(x, x)"}, "rates": {"x": "-y"}}, "delay.* depends on the state"),
        ({"events": EVENTS, "change": _on_the_event("createDelay")}, "delay of event 1"),
        ({"events": EVENTS, "change": _equal_priorities}, "priority of event 1 equals"),
        ({"rates": {"x": "y"}}, "'y' has no value"),
        ({"rules": {"y": "INF"}}, "inf is not supported"),
        ({"rules": {"y": "z"}}, "not valid SBML"),
        ({"rules": {"y": "f40(x)"}, "functions": DOUBLING}, "over 100,000 terms"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(sbml, options, message):
    with pytest.raises(hbvjax.InputError, match=message):
        hbvjax.load(sbml({}, {"x": 1, "y": None}, **options))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("<sbml ", '<!DOCTYPE sbml [<!ENTITY e SYSTEM "secret.txt">]><sbml ', "never expanded"),
        ("</sbml>", "", "not valid XML"),
        ("<model>", "<model>" + "<a>" * 300 + "</a>" * 300, "nested more than"),
        (
            "<model>",
            '<model xmlns:c="http://www.sbml.org/sbml/level3/version1/comp/version1"><c:port/>',
            "package 'comp'",
        ),
    ],
)
def test_a_file_is_checked_before_libsbml_reads_it(sbml, old, new, message):
    path = sir(sbml)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(hbvjax.InputError, match=message):
        hbvjax.load(path)


def test_without_libsbml_the_error_gives_the_command(sbml, monkeypatch):
    path = sir(sbml)
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(hbvjax.InputError, match=r'pip install "hbvjax\[sbml\]"'):
        hbvjax.load(path)


def exported(model, tmp_path):
    path = tmp_path / "out.xml"
    hbvjax.convert(model, path)
    document = libsbml.readSBML(str(path))
    document.checkConsistency()
    assert not document.getNumErrors(libsbml.LIBSBML_SEV_ERROR)
    return path


def test_a_class_goes_out_and_comes_back_with_its_r0(tmp_path, roadrunner):
    path = exported(SIR(), tmp_path)
    names = SIR.compartments
    assert roadrunner(path, TIMES, names) == pytest.approx(ours(SIR(), TIMES, names), rel=1e-6)
    assert hbvjax.r0(hbvjax.load(path)) == pytest.approx(2)


@pytest.mark.long
@pytest.mark.warns("origin_assumed", "series_extended", "true_from_the_start")
def test_series_events_greek_names_and_a_calendar_go_out(typed, tmp_path, roadrunner):
    model = typed("""
        name = "<script> & co"
        start = 2000
        compartments = { S = "100 - I0", I = "I0", V = 0, E = 0 }
        flows = [
          { from = "S", to = "I", rate = "β*cut*S*I/total*(mod(t, 1) < 0.7)" },
          { from = "I", rate = "g*I*heaviside(t - 2000.2) + max(I - 9, 0) + V/(V + E)" },
        ]
        events = [
          { at = 1999.3, every = 1, until = 2002.3, set = { S = "0.9*S", V = "V + 0.1*S" } },
          { at = [1999, 2000, 2001.3], set = { S = "S + 1" } },
          { when = "I > 8", set = { cut = "cut/2" } },
        ]
        [parameters]
        I0 = 5
        cut = 1
        β = { times = [2000, 2001.5], values = [2, 3] }
        g = { times = [2001, 2003], values = [0.2, 0.6], interpolation = "linear" }
    """)
    with pytest.warns(hbvjax.ModelWarning, match="β as beta"):
        path = exported(model, tmp_path)
    names = ["S", "I", "V", "cut"]
    expected = ours(model, 2000 + TIMES, names)
    assert roadrunner(path, TIMES, names)[1:] == pytest.approx(expected[1:], rel=1e-5)
    again = hbvjax.load(path)
    assert again.name == model.name
    assert ours(again, TIMES, names) == pytest.approx(expected, rel=1e-5)


@pytest.mark.long
@pytest.mark.parametrize(
    "source", ["kiemtore2024", EXAMPLES / "hbv_equations.toml"], ids=["a", "b"]
)
@pytest.mark.warns("origin_assumed", "renamed")
def test_models_give_the_same_path_in_roadrunner(source, tmp_path, roadrunner):
    model = hbvjax.load(source)
    found = roadrunner(exported(model, tmp_path), TIMES, model.compartments)
    assert found == pytest.approx(ours(model, model.span[0] + TIMES, model.compartments), rel=1e-6)


@pytest.mark.exhaustive
def test_a_delay_reads_the_initial_assignment_before_time_zero(sbml):
    path = sbml({}, {"x": None}, rates={"x": "delay(x, 2)"}, starts={"x": "1 + time"})
    found = hbvjax.simulate(hbvjax.load(path), [1, 2]).values["x"]
    np.testing.assert_allclose(found, [0.5, 1], rtol=1e-9)  # 1 - t + t^2/2
