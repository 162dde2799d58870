"""PEtab problems on A <-> B, whose solution is known."""

import json
import math

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import norm

import hbvjax
from hbvjax.cli.app import run
from hbvjax.fitting.settings.priors import prior_of

INDEX = """format_version: 1
parameter_file: p.tsv
problems:
- {sbml_files: [model.xml], condition_files: [c.tsv], observable_files: [o.tsv],
   measurement_files: [m.tsv]}
"""
TABLES = {
    "p": """parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate
        off|log10|0.01|10|0.6|1
        sd|log10|1e-5|1e5|0.3|1
        start|lin|0|9|4|0""",
    "c": """conditionId|on|A
        slow|0.2|
        fast|0.9|start""",
    "o": """observableId|observableFormula|noiseFormula|observableTransformation
        a|observableParameter1_a * A + time|noiseParameter1_a|
        b|B**2|0.1 + sd * b|log10""",
    "m": "observableId|preequilibrationConditionId|simulationConditionId|time|measurement|"
    """observableParameters|noiseParameters
        a||slow|1|2.5|1|sd
        a||slow|1|2.9|1|sd
        a||slow|2|9|start|0.5
        a||fast|0.5|7|2|sd
        b||fast|3|30||
        b|slow|fast|1|9||""",
}


@pytest.fixture
def petab(sbml, tmp_path):
    reactions = {"binding": ({"A": 1}, {"B": 1}, "on*A - off*B")}
    sbml({"A": 2, "B": 0}, {"on": None, "off": 1}, reactions=reactions, starts={"B": "A/2"})

    def write(table="", old="", new=""):
        for name, text in TABLES.items():
            text = text.replace(old, new) if name == table else text
            rows = (row.strip().replace("|", "\t") for row in text.splitlines())
            (tmp_path / f"{name}.tsv").write_text("\n".join(rows))
        (tmp_path / "problem.yaml").write_text(
            INDEX.replace(old, new) if table == "index" else INDEX
        )
        return tmp_path / "problem.yaml"

    return write


def theirs(off, sd):
    def path(a, b, on, t):
        rest = (a + b) * off / (on + off)
        now = rest + (a - rest) * math.exp(-(on + off) * t)
        return now, a + b - now

    slow, fast = path(2, 1, 0.2, 1)[0], path(4, 2, 0.9, 0.5)[0]
    means = [slow + 1, slow + 1, 4 * path(2, 1, 0.2, 2)[0] + 2, 2 * fast + 0.5]
    total = norm.logpdf([2.5, 2.9, 9, 7], means, [sd, sd, 0.5, sd]).sum()
    rested = path(2, 1, 0.2, math.inf)[1]
    for seen, b in ((30, path(4, 2, 0.9, 3)[1]), (9, path(4, rested, 0.9, 1)[1])):
        total += norm.logpdf(math.log10(seen), math.log10(b**2), 0.1 + sd * b**2)
        total -= math.log(seen * math.log(10))
    return -total


def test_conditions_placeholders_transformations_and_steady_states(petab, tmp_path):
    hbvjax.convert(petab(), tmp_path / "problem.toml")
    problem = hbvjax.load(tmp_path / "problem.toml").fit_problem().replace(solver="implicit")
    assert list(problem.free) == ["off", "sd"]
    assert problem.loss() == pytest.approx(theirs(0.6, 0.3), abs=1e-4)
    assert problem.loss({"off": 2, "sd": 0.7}) == pytest.approx(theirs(2, 0.7), abs=1e-4)


@pytest.mark.exhaustive
def test_the_command_fits_a_problem_and_its_saved_fit_needs_no_other_file(petab, tmp_path, capsys):
    path = petab()
    assert run(["fit", str(path), "--method", "lm", "--solver", "implicit", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    best = minimize(lambda z: theirs(*np.exp(z)), [0, 0], method="Nelder-Mead")
    assert result["loss"] == pytest.approx(best.fun, abs=1e-3)
    saved = result | {"format": "hbvjax-fit", "format_version": 1}
    (tmp_path / "fit.json").write_text(json.dumps(saved))
    path.with_name("model.xml").unlink()
    assert hbvjax.load_fit(tmp_path / "fit.json").loss == pytest.approx(result["loss"])


@pytest.mark.parametrize(
    ("kind", "density"),
    [
        ("normal", lambda x: norm.logpdf(x, -1, 0.5)),
        ("logNormal", lambda x: norm.logpdf(np.log(x), -1, 0.5) - np.log(x)),
        ("parameterScaleNormal", lambda x: norm.logpdf(np.log10(x), -1, 0.5) - np.log(np.log(10))),
    ],
)
def test_priors_are_densities_on_the_scale_that_they_name(petab, kind, density):
    old = "estimate\n        off|log10|0.01|10|0.6|1"
    new = old.replace("\n", "|objectivePriorType|objectivePriorParameters\n") + f"|{kind}|-1;0.5"
    prior = prior_of(hbvjax.load(petab("p", old, new)).fit_problem().free["off"].prior)
    assert prior.log_density(0.3) == pytest.approx(density(0.3))


@pytest.mark.parametrize(
    ("table", "old", "new", "message"),
    [
        ("index", "version: 1", "version: 2.0.0", "version 2.0.0 is not supported"),
        ("index", "p.tsv", "!!python/object/apply:os.getcwd []", "not valid YAML"),
        ("index", "[m.tsv]", "[&a m.tsv, *a]", "aliases"),
        ("o", "B**2", "__import__('os')", "not a function"),
        ("o", "B**2", "Z", "o.tsv, row 3: observableFormula: Unknown name 'Z'"),
        ("o", "observableTransformation", "noiseDistribution", "noiseDistribution 'log10' is not"),
        ("m", "a||slow|2|", "a||slow|inf|", "steady state"),
        ("m", "|start|0.5", "||0.5", "row 4: observableParameter1_a has no value"),
        ("m", "|start|0.5", "|begin|0.5", "'begin' is no finite number"),
        ("m", "a||fast", "a||faster", "Did you mean 'fast'"),
        ("m", "|30|", "|-30|", "needs values above zero"),
        ("c", "slow|0.2", "slow|", "'on' is blank, and the model gives it no value"),
        ("c", "|on|", "|off|", "in the parameter table too"),
        ("c", "|A", "|AA", "The model has no 'AA'"),
        ("p", "0.01|10", "0.01|inf", "upperBound must be a finite number"),
        ("p", "|", ",", "Separate the columns by tabs"),
    ],
)
def test_mistakes_are_refused_by_name(petab, table, old, new, message):
    with pytest.raises(hbvjax.InputError, match=message):
        hbvjax.load(petab(table, old, new)).fit_problem()
