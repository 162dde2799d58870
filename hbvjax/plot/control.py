"""Figures of optimal controls and of cost-effectiveness."""

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from hbvjax.control.budgets import Frontier
from hbvjax.control.result import ControlSolution
from hbvjax.model.groups import groups_of

from .labels import symbol_label, total_label, typeset
from .style import BLUE, VERMILION, axes, finish, line_style, lines, time_label


def controls(solution: ControlSolution, ax: Axes | None = None) -> Axes:
    """Draw the optimal controls against time.

    Args:
        solution: From `optimal_control`.
        ax: The axes to draw on. By default, new ones.
    """
    ax, model = axes(ax), solution.problem.model
    shown: dict[str, ArrayLike] = {
        symbol_label(n, model): solution.controls[n] for n in solution.use or solution.controls
    }
    return finish(
        ax, time_label(model.time_unit), "Control", lines(ax, solution.t, shown), across=4
    )


def controlled(
    solution: ControlSolution, baseline: ControlSolution, name: str, ax: Axes | None = None
) -> Axes:
    """Draw one compartment or definition, with and without control.

    Args:
        solution: From `optimal_control`.
        baseline: The same with `use=()`.
        name: The compartment or definition. One that has groups is added up over them.
        ax: The axes to draw on. By default, new ones.
    """
    ax, model = axes(ax), solution.problem.model
    groups = groups_of(model)
    legend = [
        (ax.plot(one.t, groups.total(name, one.values), **line_style(i))[0], label)
        for i, (one, label) in enumerate([(solution, "with control"), (baseline, "without")])
    ]
    return finish(
        ax, time_label(model.time_unit), total_label(name, groups, model), legend, across=2
    )


def frontier(result: Frontier, ax: Axes | None = None) -> Axes:
    """Draw the lowest objective against the budget. An infeasible budget is left out.

    Args:
        result: From `budget_frontier`.
        ax: The axes to draw on. By default, new ones.
    """
    ax = axes(ax)
    ax.plot(result.budgets, result.objectives, "o-", color=BLUE)
    unconverged = np.array([one.feasible and not one.converged for one in result.solutions])
    legend = []
    if unconverged.any():
        marks = ax.plot(
            result.budgets[unconverged], result.objectives[unconverged], "X", color=VERMILION
        )
        legend.append((marks[0], "not converged"))
    return finish(ax, typeset(f"Budget: {result.limited}"), "Lowest objective", legend)
