"""The chapter on the scenarios: their costs, the burden that they avert, and the targets."""

from hbvjax.common.errors import InputError
from hbvjax.common.results import frame
from hbvjax.decisions.stated import DecisionProblem, stated_decision
from hbvjax.files.model_file.file_model import states_data
from hbvjax.fitting.assessment.result import Fit
from hbvjax.model.model import Model
from hbvjax.reporting.decisions import basis_lines, outcome_line, start_lines, target_line
from hbvjax.reporting.exhibit import Exhibit
from hbvjax.reporting.section import Section, Verbatim
from hbvjax.reporting.study import Study
from hbvjax.uncertainty.draws import Draws
from hbvjax.uncertainty.projections.project import project_as_stated
from hbvjax.uncertainty.projections.result import BASELINE, Projection
from hbvjax.uncertainty.resampling import bootstrap_quietly

_REPLICATES = 500


def _state_problem(study: Study, section: Section, problem: DecisionProblem) -> None:
    scenarios = study.model.scenarios()
    changes = [(n, k, str(to)) for n, own in scenarios.items() for k, to in own.items()]
    if changes:
        table = frame(changes, columns=["scenario", "parameter", "value"])
        section.add(Exhibit("decision-scenarios", "What each scenario changes.", table))
    if problem.uncertain:
        info = study.model.parameter_info
        rows = [
            (n, one, info[n].source if n in info else "") for n, one in problem.uncertain.items()
        ]
        table = frame(rows, columns=["parameter", "distribution", "source"])
        section.add(
            Exhibit("decision-uncertain", "The inputs that are uncertain, and not fitted.", table)
        )
    if economics := problem.economics:
        cost, burden = study.formula(economics.cost), study.formula(economics.burden)
        section.say("For each unit of time, the cost is ", cost, " and the burden is ", burden, ".")
    for name, text in problem.targets.items():
        section.say(Verbatim(f"The target '{name}' is "), study.formula(text), ".")


def _projected(study: Study, problem: DecisionProblem) -> Projection:
    draws: Draws | Fit | Model = study.model
    if study.fitted or states_data(study.model):
        best = study.fit()
        draws = best if best.filter else bootstrap_quietly(best, _REPLICATES, study.seed)
    return project_as_stated(draws, problem, study.model.scenarios(), seed=study.seed)


def decision(study: Study, section: Section) -> None:
    if not (problem := stated_decision(study.model)).is_stated:
        raise InputError(
            "The model poses no decision. [economics], [targets] or [uncertain] would pose one."
        )
    _state_problem(study, section, problem)
    result = study.costly("decision", lambda: _projected(study, problem))
    section.cautions += result.warnings
    section.say(Verbatim(" ".join([*start_lines(result), *basis_lines(result)])))
    findings = [outcome_line(name, one) for name, one in result.economics.items()]
    for name in result.attainment.get(BASELINE, ()):
        own = {scenario: one[name] for scenario, one in result.attainment.items()}
        findings.append(target_line(name, own, result.t[-1]))
    if findings:
        note = result.decision.note if result.decision else ""
        section.find(
            Verbatim(
                " ".join([f"With the scenarios starting at {result.start:g}:", *findings, note])
            )
        )
    section.show("decision", result)
