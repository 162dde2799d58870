"""Figures of optimal controls and of cost-effectiveness."""

import numpy as np
from matplotlib.axes import Axes

from hbvjax.control.budgets import Frontier
from hbvjax.control.result import ControlSolution
from hbvjax.control.strategies import Status, Strategies

from .style import BLUE, GREY, ORANGE, VERMILION, axes, finish, line_style, lines, plain, time_label

_MARKS = {
    Status.FRONTIER: (BLUE, "o"),
    Status.EXTENDEDLY_DOMINATED: (ORANGE, "s"),
    Status.DOMINATED: (VERMILION, "X"),
    Status.INFEASIBLE: (GREY, "x"),
}


def controls(solution: ControlSolution, ax: Axes | None = None) -> Axes:
    """The optimal controls against time.

    Args:
        solution: From `optimal_control`.
        ax: The axes to draw on. By default, new ones.
    """
    ax = axes(ax)
    shown = {name: solution.controls[name] for name in solution.use or solution.controls}
    legend = lines(ax, solution.t, shown)
    unit = solution.problem.model.time_unit
    return finish(ax, time_label(unit), "Control (units of its parameter)", legend)


def controlled(
    solution: ControlSolution, baseline: ControlSolution, name: str, ax: Axes | None = None
) -> Axes:
    """One compartment or definition, with and without control.

    Args:
        solution: From `optimal_control`.
        baseline: The same with `use=()`.
        name: The compartment or definition.
        ax: The axes to draw on. By default, new ones.
    """
    ax = axes(ax)
    legend = [
        (ax.plot(one.t, one.values[name], **line_style(i))[0], label)
        for i, (one, label) in enumerate([(solution, "with control"), (baseline, "without")])
    ]
    return finish(ax, time_label(solution.problem.model.time_unit), plain(name), legend)


def cost_effectiveness(table: Strategies, ax: Axes | None = None) -> Axes:
    """Each strategy's cost against the infections that it averts, with the frontier.

    Args:
        table: From `compare_strategies`.
        ax: The axes to draw on. By default, new ones.
    """
    ax = axes(ax)
    legend = []
    points = {name: (one.averted, one.cost) for name, one in table.strategies.items()}
    for status, (colour, marker) in _MARKS.items():
        chosen = np.array(sorted(p for name, p in points.items() if table[name].status == status))
        if len(chosen):
            if status == Status.FRONTIER:
                ax.plot(*chosen.T, color=GREY, linewidth=1)
            legend.append((ax.plot(*chosen.T, marker, color=colour)[0], status))
    size, placed = np.ptp(list(points.values()), axis=0) + 1e-300, list[np.ndarray]()
    for name, point in sorted(points.items(), key=lambda item: item[1][1]):
        place = np.array(point) / size
        while any((np.abs(place - other) < (0.2, 0.05)).all() for other in placed):
            place = place + np.array([0, 0.01])
        placed.append(place)
        ax.text(*(place + np.array([0.02, -0.015])) * size, plain(name), fontsize=8)  # type: ignore[call-arg]
    ax.margins(x=0.25, y=0.12)
    ax.set_xlim(left=min(x for x, _ in points.values()) - 0.05 * size[0])
    return finish(ax, "Infections averted", "Added cost of the controls (cost units)", legend)


def frontier(result: Frontier, ax: Axes | None = None) -> Axes:
    """The lowest objective against the budget. An infeasible budget is left out.

    Args:
        result: From `budget_frontier`.
        ax: The axes to draw on. By default, new ones.
    """
    ax = axes(ax)
    ax.plot(result.budgets, result.objectives, "o-", color=BLUE)
    doubtful = np.array([one.feasible and not one.converged for one in result.solutions])
    legend = []
    if doubtful.any():
        marks = ax.plot(result.budgets[doubtful], result.objectives[doubtful], "X", color=VERMILION)
        legend.append((marks[0], "not converged"))
    return finish(ax, plain(f"Budget: {result.limited}"), "Lowest objective (cost units)", legend)
