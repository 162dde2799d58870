"""Every subset of the controls, and their cost-effectiveness."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hbvjax.common.errors import InputError
from hbvjax.common.notices import Code, Notice, having, warn
from hbvjax.common.results import Frame, Tabular, frame
from hbvjax.decisions.frontier import Dominance, cost_effectiveness
from hbvjax.model.model import Model
from hbvjax.runtime.eager import eager
from hbvjax.runtime.progress import with_bar

from .problem import ControlProblem, as_problem
from .result import ControlSolution
from .solution import Methods, Task, solve_tasks

NONE = "none"
MAX_CONTROLS = 8


@dataclass(frozen=True)
class Strategy:
    """One subset of the controls, with its cost-effectiveness.

    `cost` and `averted` are counted from the run with no control, and `acer` is their ratio.
    `status` is "frontier", "dominated", "extendedly dominated" or "infeasible". `icer` is the cost
    per further infection averted, against the strategy before it on the frontier.
    """

    solution: ControlSolution
    cost: float
    averted: float
    acer: float | None
    icer: float | None
    status: Dominance


@dataclass(frozen=True)
class Strategies(Tabular):
    """Strategies by name: "none", then controls joined by commas."""

    strategies: dict[str, Strategy]
    warnings: tuple[Notice, ...]

    def __getitem__(self, name: str) -> Strategy:
        return self.strategies[name]

    @property
    def best(self) -> str:
        """The strategy with the lowest objective, among those that keep the constraints."""
        solutions = {name: one.solution for name, one in self.strategies.items()}
        return min(solutions, key=lambda n: (not solutions[n].feasible, solutions[n].objective))

    def to_frame(self) -> Frame:
        rows = [
            {
                "strategy": name,
                "objective": one.solution.objective,
                "control_cost": one.solution.control_cost,
                "averted": one.averted,
                "acer": one.acer,
                "icer": one.icer,
                "status": one.status,
                "converged": one.solution.converged,
            }
            for name, one in self.strategies.items()
        ]
        return frame(rows)


def labelled_warnings(solutions: Mapping[str, ControlSolution]) -> list[Notice]:
    """Return the problem's own note once, and each other warning after the name of its solution."""
    return having(Code.NOTE, next(iter(solutions.values())).warnings) + [
        Notice(note.code, f"{name}: {note}")
        for name, one in solutions.items()
        for note in one.warnings
        if note.code is not Code.NOTE
    ]


@eager()
@with_bar("Optimising")
def compare_strategies(
    problem: ControlProblem | Model,
    method: Methods = "auto",
    *,
    intervals: int | None = None,
) -> Strategies:
    """Solve every subset of the controls in one batch, beside the run with no control.

    Args:
        problem: As for `optimal_control`.
        method: As for `optimal_control`.
        intervals: As for `optimal_control`.

    Returns:
        By name, each strategy's `solution`, `cost`, infections `averted`, `acer` and `icer`.
    """
    problem = as_problem(problem)
    count = len(problem.controls)
    if count > MAX_CONTROLS:
        raise InputError(f"{count} controls have too many subsets; the limit is {MAX_CONTROLS}.")
    uses = [use for n in range(count + 1) for use in itertools.combinations(problem.controls, n)]
    solutions = solve_tasks(problem, [Task(problem, use) for use in uses], method, intervals)
    costs = np.array([one.control_cost - solutions[0].control_cost for one in solutions])
    averted = np.array([solutions[0].infections - one.infections for one in solutions])
    infeasible = [i for i, one in enumerate(solutions) if not one.feasible]
    tie = 1e-4 * np.nanmax(np.abs(averted))  # the accuracy of an optimal control
    status, icers = cost_effectiveness(costs, averted, infeasible, tie)
    strategies = {
        ",".join(one.use) or NONE: Strategy(
            one,
            float(costs[i]),
            float(averted[i]),
            float(costs[i] / averted[i]) if averted[i] > 0 else None,
            icers.get(i),
            status[i],
        )
        for i, one in enumerate(solutions)
    }
    notes = labelled_warnings({f"Strategy {n}": one.solution for n, one in strategies.items()})
    warn(notes)
    return Strategies(strategies, tuple(notes))


def dominance_lines(table: Strategies) -> list[str]:
    """Explain why the best strategy is off the cost-effectiveness frontier, if it is."""
    status = table[table.best].status
    if status not in (Dominance.DOMINATED, Dominance.EXTENDEDLY_DOMINATED):
        return []
    rival = "another strategy" if status is Dominance.DOMINATED else "a mixture of two others"
    return [
        f"The best strategy is marked {status}, because {rival} averts as many infections for no "
        "more cost of control. That mark weighs only infections and that cost. The objective has "
        "every term of the cost, such as the time spent infected."
    ]
