"""The best that each of many budgets can buy."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from hbvjax.common.errors import InputError
from hbvjax.common.notices import Notice, warn
from hbvjax.common.results import Frame, Tabular, frame
from hbvjax.model.model import Model
from hbvjax.runtime.eager import eager
from hbvjax.runtime.progress import with_bar

from .problem import ControlProblem, as_problem, checked_use, limits_at_end
from .result import ControlSolution
from .solution import Methods, Task, solve_tasks
from .strategies import labelled_warnings

MOST_BUDGETS = 200


@dataclass(frozen=True)
class Frontier(Tabular):
    """The optimum for each of the `budgets`, which limit `limited`.

    `multipliers` are the fall in the objective for one more unit of budget, which is the slope of
    the frontier. `averted` counts infections from the run with no control.
    """

    limited: str
    budgets: np.ndarray
    objectives: np.ndarray
    multipliers: np.ndarray
    spent: np.ndarray
    averted: np.ndarray
    solutions: tuple[ControlSolution, ...]
    warnings: tuple[Notice, ...]

    def to_frame(self) -> Frame:
        return frame(
            {
                "budget": self.budgets,
                "spent": self.spent,
                "objective": self.objectives,
                "averted": self.averted,
                "multiplier": self.multipliers,
                "feasible": [one.feasible for one in self.solutions],
                "converged": [one.converged for one in self.solutions],
            }
        )


def _checked_budgets(budgets: ArrayLike) -> np.ndarray:
    try:
        given = np.unique(np.asarray(budgets, float))
    except (TypeError, ValueError):
        raise InputError(f"The budgets must be numbers, not {budgets!r}.") from None
    if not 0 < len(given) <= MOST_BUDGETS or not np.isfinite(given).all():
        raise InputError(f"Give 1 to {MOST_BUDGETS} budgets, as finite numbers.")
    return given


def _budgeted(problem: ControlProblem, spending: str | None) -> tuple[str, list[str]]:
    """Return what the budgets limit, and the terminal constraints that stay as they are."""
    limits = limits_at_end(problem)
    if spending is None:
        ceilings = [one for one in limits if one.sign > 0 and not one.is_equality]
        ceilings = [one for one in ceilings if one.left.integrals] or ceilings
        if len(ceilings) != 1:
            raise InputError(
                "Say what the budgets are spent on, as a rate such as u*S (`spending`, or "
                '--spending). Or state one terminal constraint such as "integral(u*S) <= 0.2".'
            )
    limited = ceilings[0].left.text if spending is None else f"integral({spending})"
    bare = "".join(limited.split())
    return limited, [
        one.text for one in limits if "".join(one.left.text.split()) != bare or one.sign < 0
    ]


@eager()
@with_bar("Optimising")
def budget_frontier(
    problem: ControlProblem | Model,
    budgets: ArrayLike,
    *,
    spending: str | None = None,
    method: Methods = "auto",
    use: Iterable[str] | None = None,
    intervals: int | None = None,
) -> Frontier:
    """Return the optimal controls for each budget, solved in one batch.

    Args:
        problem: As for `optimal_control`.
        budgets: The most that may be spent over the horizon.
        spending: The rate at which the budget is spent, as an expression. By default, the budgets
            take the place of the limit in the problem's one terminal constraint.
        method: As for `optimal_control`.
        use: As for `optimal_control`.
        intervals: As for `optimal_control`.

    Returns:
        For the `budgets` in order: the `objectives`, what is `spent`, the infections `averted`,
        the `multipliers`, and the `solutions`.
    """
    problem, amounts = as_problem(problem), _checked_budgets(budgets)
    limited, others = _budgeted(problem, spending)

    def within(budget: float) -> ControlProblem:
        return problem.replace(terminal_constraints=[*others, f"{limited} <= {float(budget)!r}"])

    shared, last = within(0.0), np.eye(len(others) + 1)[-1]
    tasks = [Task(within(one), checked_use(problem, use), one * last) for one in amounts]
    *solutions, idle = solve_tasks(shared, [*tasks, Task(shared, ())], method, intervals)
    named = {f"Budget {one:g}": found for one, found in zip(amounts, solutions, strict=True)}
    notes = labelled_warnings(named)
    warn(notes)
    feasible = np.where([one.feasible for one in solutions], 1.0, np.nan)
    return Frontier(
        limited=limited,
        budgets=amounts,
        objectives=feasible * [one.objective for one in solutions],
        multipliers=np.array([one.constraints[-1].multiplier for one in solutions]),
        spent=feasible * (amounts - [one.constraints[-1].margin for one in solutions]),
        averted=feasible * [idle.infections - one.infections for one in solutions],
        solutions=tuple(solutions),
        warnings=tuple(notes),
    )
