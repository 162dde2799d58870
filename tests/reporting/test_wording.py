"""What the report and the commands say must not mislead."""

import dataclasses

import numpy as np
import pytest
from support import EXAMPLES

import hbvjax
from hbvjax.cli.app import _COMMANDS, run
from hbvjax.control.strategies import Dominance, Strategies, dominance_lines
from hbvjax.expressions.printing.prose import runs_latex
from hbvjax.reporting.chapters import statement, thresholds
from hbvjax.reporting.exhibit import Exhibit
from hbvjax.reporting.exhibits import fit_exhibits
from hbvjax.reporting.section import Section
from hbvjax.reporting.study import Study

SIR = """
    infected = ["I"]
    compartments = {{ S = 990, I = 10, R = 0 }}
    parameters = {{ b = 0.0004, g = 0.1, {birth} = 10, m = 0.01, u = 0, weight = 50 }}
    flows = [
        {{ to = "S", rate = "{birth}" }},
        {{ from = "S", to = "I", rate = "b*S*I", infection = true }},
        {{ from = "I", to = "R", rate = "(g + u)*I" }},
        {{ from = "S", rate = "m*S" }},
        {{ from = "I", rate = "m*I" }},
        {{ from = "R", rate = "m*R" }},
        {more}
    ]
    control = {{ horizon = 10, cost = "I + weight*u^2", bounds = {{ u = [0, 1] }} }}
"""


def sir(typed, more="", birth="A"):
    return typed(SIR.format(more=more, birth=birth))


def chapter(write, model):
    study = Study(model, None, None, 0, "auto")
    write(study, section := Section("", study.names))
    found = {one.name: one.table for one in section.blocks if isinstance(one, Exhibit)}
    return found, " ".join(runs_latex(one.runs) for one in section.findings)


def test_no_flag_is_listed_with_a_type(capsys):
    for command in ([], *([one.__name__.lower()] for one in _COMMANDS)):
        assert run([*command, "--help"]) == 0
        text = capsys.readouterr().out
        assert "--help" in text and "bool" not in text


@pytest.mark.exhaustive
def test_an_uncounted_infection_is_explained_and_is_no_failure(typed):
    found, findings = chapter(statement.checks, sir(typed, '{from="R", to="I", rate="m*R"}'))
    assert found["checks"]["passed"].all()
    assert "leaves out" in findings and "fails" not in findings


@pytest.mark.exhaustive
@pytest.mark.warns("no_r0")
def test_why_there_is_no_r0_is_said_once(typed, tmp_path):
    model = sir(typed, '{to="I", rate="0.5"}')
    page = hbvjax.report(model, tmp_path / "out").read_text("utf-8")
    assert page.count("as with imported cases") == 1 and "leaves out" not in page
    assert "as with imported cases" in (tmp_path / "out" / "report.json").read_text("utf-8")


@pytest.mark.exhaustive
def test_a_weight_of_the_cost_has_no_index(typed):
    found, _ = chapter(thresholds.sensitivity, sir(typed))
    assert set(found["sensitivity"]["parameter"]) == {"b", "g", "A", "m", "u"}
    assert "weight" not in found["prcc-indices"].to_csv()


@pytest.mark.exhaustive
def test_nor_has_it_one_beside_a_fit(typed):
    model, t = sir(typed), np.arange(1.0, 13)
    noise = np.random.default_rng(0).normal(size=len(t))
    data = {"t": t, "I": hbvjax.simulate(model, t).values["I"] + noise}
    fit = hbvjax.fit(hbvjax.FitProblem(model, data, observe={"I": "I"}, free={"g": (0.01, 1)}))
    (indices,) = (one.table for one in fit_exhibits([fit]) if one.name == "sensitivity")
    assert set(indices["parameter"]) == {"b", "g", "A", "m", "u"}


@pytest.mark.exhaustive
@pytest.mark.parametrize(("birth", "letter"), [("A", r"\lambda_"), ("lambda", r"\psi_")])
def test_the_costates_have_a_letter_of_their_own(typed, birth, letter):
    latex = hbvjax.derive(sir(typed, birth=birth)).latex()
    assert [one for one in (r"\lambda_", r"\psi_") if one in latex] == [letter]


@pytest.mark.exhaustive
def test_the_two_counts_of_starts_say_what_they_count(typed):
    said = [one.message for one in hbvjax.global_stability(sir(typed), starts=8).evidence]
    assert any("8 of 8 random starts without infection reach the disease-free" in m for m in said)
    assert any("8 of 8 random starts with infection reach the endemic" in m for m in said)


@pytest.mark.exhaustive
def test_a_best_strategy_that_is_dominated_is_explained():
    table = hbvjax.compare_strategies(hbvjax.load(EXAMPLES / "vaccination_control.toml"))

    def lines(status):
        best = dataclasses.replace(table[table.best], status=status)
        return dominance_lines(Strategies(table.strategies | {table.best: best}, ()))

    assert lines(Dominance.FRONTIER) == []
    assert "another strategy averts as many" in lines(Dominance.DOMINATED)[0]
    assert "a mixture of two" in lines(Dominance.EXTENDEDLY_DOMINATED)[0]
