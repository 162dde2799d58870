"""Figures of optimal controls and of cost-effectiveness."""

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from hbvjax.control.budgets import Frontier
from hbvjax.control.result import ControlSolution
from hbvjax.control.strategies import Dominance, Strategies
from hbvjax.model.groups import groups_of

from .labels import symbol_label, total_label, typeset
from .style import BLUE, GREY, ORANGE, VERMILION, axes, finish, line_style, lines, time_label

_MARKS = {
    Dominance.FRONTIER: (BLUE, "o"),
    Dominance.EXTENDEDLY_DOMINATED: (ORANGE, "s"),
    Dominance.DOMINATED: (VERMILION, "X"),
    Dominance.INFEASIBLE: (GREY, "x"),
}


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


def cost_effectiveness(table: Strategies, ax: Axes | None = None) -> Axes:
    """Draw each strategy's cost against the infections that it averts, with the frontier.

    Args:
        table: From `compare_strategies`.
        ax: The axes to draw on. By default, new ones.
    """
    ax, model = axes(ax), table[table.best].solution.problem.model
    legend = []
    points = {name: (one.averted, one.cost) for name, one in table.strategies.items()}
    for status, (colour, marker) in _MARKS.items():
        chosen = np.array(sorted(p for name, p in points.items() if table[name].status == status))
        if len(chosen):
            if status == Dominance.FRONTIER:
                ax.plot(*chosen.T, color=GREY, linewidth=1)
            legend.append((ax.plot(*chosen.T, marker, color=colour)[0], status))
    size, placed = np.ptp(list(points.values()), axis=0) + 1e-300, list[np.ndarray]()
    for name, point in sorted(points.items(), key=lambda item: item[1][1]):
        place = np.array(point) / size
        while any((np.abs(place - other) < (0.2, 0.05)).all() for other in placed):
            place = place + np.array([0, 0.01])
        placed.append(place)
        label = typeset(name.replace(",", ", "), model)
        ax.text(*(place + np.array([0.015, -0.05])) * size, label, fontsize=8)  # type: ignore[call-arg]
    ax.margins(x=0.25, y=0.12)
    ax.set_xlim(left=min(x for x, _ in points.values()) - 0.05 * size[0])
    return finish(ax, "Infections averted", "Added cost of the controls", legend)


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
