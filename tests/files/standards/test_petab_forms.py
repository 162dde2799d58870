"""PEtab's formulae, priors and conditions, and COMBINE archives. The data are synthetic."""

import shutil
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest

import hbvjax
from hbvjax.files.standards.formulae import parse_formula
from hbvjax.files.standards.sbml.mathematics import evaluated

CASES = Path(__file__).parent / "cases" / "petab"


def loss_of(path):
    return float(hbvjax.load(path).fit_problem().loss())


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("pow(x, 3) + log(8, x) + log2(x) + log10(100) + ln(1)", 14),
        ("piecewise(1, x < 1, 2, x < 3 && !(x > 5), 3)", 2),
        ("Piecewise((7, x > 3 || false), (x**2, True))", 4),
        ("arctan(x) + arccot(x)", np.pi / 2),
        ("sec(x)*cos(x) + csch(x)*sinh(x) + arcsinh(sinh(x)) + asech(1/cosh(x))", 6),
        ("Abs(-x)*Max(1, x, 3)*min(x) + sign(-x)", 11),
    ],
)
def test_formulae(text, expected):
    assert evaluated(parse_formula(text), {"x": 2.0}) == pytest.approx(expected)


@pytest.mark.parametrize("text", ["pow(x)", "piecewise(1, x < 1)", "__import__('os')", "!" * 5000])
def test_a_formula_that_is_none_is_refused(text):
    with pytest.raises(hbvjax.InputError):
        parse_formula(text)


def test_the_functions_of_a_problem():
    assert loss_of(CASES / "functions.yaml") == pytest.approx(1.134403, rel=1e-5)


@pytest.mark.long
def test_a_condition_may_name_a_parameter_of_the_model():
    model = hbvjax.load(CASES / "condition_names_parameter.yaml")
    assert model.fit_problem().loss() == pytest.approx(159.8431, rel=1e-5)
    assert hbvjax.fit(model, "lm").parameters["gamma"] == pytest.approx(0.249404, rel=1e-4)


@pytest.mark.long
@pytest.mark.warns("from_prior", "undetermined")
def test_a_uniform_prior_on_a_log_scale_is_uniform_in_the_parameter():
    draws = hbvjax.bootstrap(hbvjax.fit(hbvjax.load(CASES / "uniform_prior.yaml"), "lm"))
    assert np.median(draws.values["cost"]) == pytest.approx(50.5, rel=1e-3)


@pytest.mark.long
@pytest.mark.parametrize(
    ("events", "start", "rate"),
    [
        ([("time >= 1", {"I": "I + 1"})], 4, 1),
        pytest.param(
            [("I > 3", {"gamma": "2*gamma"}), ("time >= 1", {"I": "I + 1"})],
            2,
            2,
            marks=pytest.mark.exhaustive,
        ),
    ],
    ids=["timed", "triggered"],
)
def test_pre_equilibration_has_the_events_that_the_state_sets_off(
    sbml, tmp_path, events, start, rate
):
    folder = shutil.copytree(CASES, tmp_path / "problem")
    values = {"I": 0, "gamma": 0.5, "inflow": 0}
    shutil.copy(
        sbml({}, values, rates={"I": "inflow - gamma*I"}, events=events), folder / "decay.xml"
    )
    (folder / "conditions_named.tsv").write_text("conditionId\tinflow\nbefore\t2\nward\t0\n")
    (folder / "measurements.tsv").write_text(
        "observableId\tpreequilibrationConditionId\tsimulationConditionId\ttime\tmeasurement\n"
        "sick\tbefore\tward\t2\t1\n"
    )
    problem = hbvjax.load(folder / "condition_names_parameter.yaml").fit_problem()

    def by_hand(gamma):
        first = start * 0.5 / gamma * np.exp(-rate * gamma)
        return (((first + 1) * np.exp(-rate * gamma) - 1) / 2) ** 2 / 2 + np.log(8 * np.pi) / 2

    value, slope = jax.value_and_grad(problem.loss)(np.array([0.5]))
    assert value == pytest.approx(by_hand(0.5), rel=1e-5)
    assert slope[0] == pytest.approx((by_hand(0.500001) - by_hand(0.499999)) / 2e-6, rel=1e-3)


def archive(path, files, **formats):
    kinds = "http://identifiers.org/combine.specifications"
    listed = "".join(
        f'<content location="./{name}.xml" format="{kinds}/{kind.strip("*")}" '
        f'master="{str("*" in kind).lower()}"/>'
        for name, kind in formats.items()
    )
    with zipfile.ZipFile(path, "w") as packed:
        packed.writestr("manifest.xml", f'<omexManifest xmlns="{kinds}">{listed}</omexManifest>')
        for name, content in files.items():
            packed.writestr(name, content)
    return path


def test_an_archive_gives_its_model_or_its_problem(tmp_path):
    path, model = tmp_path / "study.omex", (CASES / "decay.xml").read_text()
    files = {"a.xml": model.replace('value="0.5"', 'value="0.7"'), "b.xml": model, "../c.xml": ""}
    with pytest.warns(hbvjax.ModelWarning, match="plan.xml are not used"):
        found = hbvjax.load(archive(path, files, a="sbml*", b="sbml", plan="sed-ml"))
    assert found.parameters["gamma"] == 0.7 and not (tmp_path.parent / "c.xml").exists()
    with pytest.raises(hbvjax.InputError, match="several models: a.xml, b.xml"):
        hbvjax.load(archive(path, files, a="sbml", b="sbml"))
    tables = (one for one in CASES.iterdir() if one.suffix != ".yaml" or "functions" in one.name)
    archive(path, {f"petab/{one.name}": one.read_text() for one in tables})
    assert loss_of(path) == pytest.approx(1.134403, rel=1e-5)
    hbvjax.convert(path, tmp_path / "study.toml")
    assert loss_of(tmp_path / "study.toml") == pytest.approx(1.134403, rel=1e-5)


def test_an_archive_that_has_no_model_says_so(tmp_path):
    with pytest.raises(hbvjax.InputError, match="holds no SBML model"):
        hbvjax.load(archive(tmp_path / "a.omex", {"notes.txt": "none"}))
    (tmp_path / "b.omex").write_text("plain text")
    with pytest.raises(hbvjax.InputError, match="not a readable COMBINE archive"):
        hbvjax.load(tmp_path / "b.omex")
