"""The chapter on optimal control."""

import numpy as np

from hbvjax.common.errors import InputError
from hbvjax.control.problem import ControlProblem
from hbvjax.control.strategies import NONE, Strategies, compare_strategies, dominance_lines
from hbvjax.expressions.printing.latex import Display, Piece, number_latex, piece
from hbvjax.expressions.printing.prose import Math
from hbvjax.model.quantities import text_of
from hbvjax.reporting import tables
from hbvjax.reporting.exhibit import Exhibit
from hbvjax.reporting.section import Equations, Section
from hbvjax.reporting.study import Study
from hbvjax.reporting.text import shown


def _number(value: float) -> str:
    return number_latex(f"{value:g}").replace("inf", r"\infty")


def _joined(formulae: list[Math]) -> list[str]:
    return [part for one in formulae for part in (", ", one)][1:]


def _state_problem(study: Study, section: Section, problem: ControlProblem) -> None:
    start, end = problem.start, problem.start + problem.horizon
    section.say(f"From time {start:g} to time {end:g}, the controls minimise the integral of")
    section.blocks.append(
        Equations([Display(Piece(r"\mathcal{L}", 1), [piece(study.formula(problem.cost))])])
    )
    parts: list[str] = []
    if text_of(problem.terminal_cost) != "0":
        parts += ["plus the final cost ", study.formula(problem.terminal_cost), ", "]
    if problem.discount:
        parts.append(f"discounted at the rate {problem.discount:g}, ")
    bounds = [
        Math(rf"{_number(low)} \leq {study.names[name]} \leq {_number(high)}")
        for name, (low, high) in problem.bounds.items()
    ]
    parts += ["within the bounds ", *_joined(bounds), "."]
    limits = {"At all times": problem.constraints, "At the end": problem.terminal_constraints}
    for when, texts in limits.items():
        if texts:
            parts += [f" {when}, ", *_joined(list(map(study.formula, texts))), "."]
    section.say(*parts)


def _outcome(table: Strategies) -> str:
    best, none = table[table.best], table[NONE].solution
    if not best.solution.feasible:
        return "No strategy of control keeps the constraints."
    if table.best == NONE:
        return f"No control lowers the objective from {shown(none.objective)}."
    caveat = "" if best.solution.converged else " That solution did not converge."
    return (
        f"The best strategy of control uses {table.best.replace(',', ', ')}. Its objective is "
        f"{shown(best.solution.objective)}, against {shown(none.objective)} with no control."
        f"{caveat}"
    )


def control(study: Study, section: Section) -> None:
    if (problem := study.model.control_problem()) is None:
        raise InputError("The model has no control problem. A [control] table would give it one.")
    section.basis = f"At {study.values}."
    _state_problem(study, section, problem)
    study.add_algebra(section, "control")
    table = study.costly("control", lambda: compare_strategies(problem))
    worst = np.max([one.solution.adjoint_error for one in table.strategies.values()])
    section.find(_outcome(table))
    section.say(
        f"The numbers are at {study.values}. {_outcome(table)} The costates agree with the "
        f"gradient of the objective, by automatic differentiation, to {worst:.0e}."
    )
    for line in dominance_lines(table):
        section.say(line)
    section.show("control", table)
    if (best := table[table.best].solution).constraints:
        caption = (
            "The constraints under the best strategy. The margin is the least room that is left, "
            "and the multiplier is the fall in the objective for each unit by which it is eased."
        )
        section.add(Exhibit("control-constraints", caption, tables.limit_table(best)))
