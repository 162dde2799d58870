"""Figures of cost-effectiveness and of targets."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from hbvjax.common.errors import InputError, require_known
from hbvjax.control.strategies import Strategies
from hbvjax.decisions.comparison import Decision
from hbvjax.decisions.frontier import Dominance
from hbvjax.uncertainty.projections.result import BASELINE, Projection

from .labels import escaped, symbol_label, typeset
from .style import (
    BLUE,
    GREY,
    ORANGE,
    VERMILION,
    Legend,
    axes,
    finish,
    line_style,
    lines,
    time_label,
)

_MARKS = {
    Dominance.FRONTIER: (BLUE, "o"),
    Dominance.EXTENDEDLY_DOMINATED: (ORANGE, "s"),
    Dominance.DOMINATED: (VERMILION, "X"),
    Dominance.INFEASIBLE: (GREY, "x"),
}
_MOST_POINTS, _MOST_BARS = 500, 12
_WILLINGNESS = "Willingness to pay"


class _Option(NamedTuple):
    averted: float
    cost: float
    status: Dominance


def _decision(result: Projection) -> Decision:
    if result.decision is None:
        raise InputError("This projection has no economics. Give it `economics`, or [economics].")
    return result.decision


def _frontier(ax: Axes, options: Mapping[str, _Option]) -> Legend:
    """Mark each option by its status, and join those on the frontier."""
    legend = []
    for status, (colour, marker) in _MARKS.items():
        chosen = np.array(sorted(one[:2] for one in options.values() if one.status == status))
        if len(chosen):
            if status == Dominance.FRONTIER:
                ax.plot(*chosen.T, color=GREY, linewidth=1)
            legend.append(
                (ax.plot(*chosen.T, marker, color=colour, mec="white", mew=0.5)[0], status)
            )
    return legend


def _strategies(ax: Axes, table: Strategies) -> Axes:
    model = table[table.best].solution.problem.model
    options = {n: _Option(one.averted, one.cost, one.status) for n, one in table.strategies.items()}
    legend, points = _frontier(ax, options), {name: one[:2] for name, one in options.items()}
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


def _scenarios(ax: Axes, result: Projection) -> Axes:
    decision, legend = _decision(result), []
    ax.axhline(0, color=GREY, linewidth=0.5)
    for index, (name, outcome) in enumerate(result.economics.items(), start=1):
        cost, averted = (one[:: -(-len(one) // _MOST_POINTS)] for one in decision.draws(name))
        colour = line_style(index)["color"]
        ax.plot(averted, cost, ".", color=colour, alpha=0.25, ms=3, mew=0)
        mean = ax.plot(outcome.averted, outcome.cost, "o", mfc="none", mec=colour, ms=12, mew=2)
        legend.append((mean[0], name))
    options = {n: _Option(one.averted, one.cost, one.status) for n, one in result.economics.items()}
    marks = _frontier(ax, {BASELINE: _Option(0.0, 0.0, decision.baseline_status), **options})
    return finish(ax, "Burden averted", "Added cost", [*legend, *marks])


def cost_effectiveness(table: Strategies | Projection, ax: Axes | None = None) -> Axes:
    """Draw each option's cost against what it averts, with the frontier, and any draws.

    Args:
        table: From `compare_strategies`, or from `project` with economics.
        ax: The axes to draw on. By default, new ones.
    """
    if isinstance(table, Projection):
        return _scenarios(axes(ax), table)
    return _strategies(axes(ax), table)


def acceptability(result: Projection, ax: Axes | None = None, *, best: bool = False) -> Axes:
    """Draw the probability that each scenario is worth its cost, against the baseline.

    Args:
        result: From `project` with economics.
        ax: The axes to draw on. By default, new ones.
        best: Draw instead the probability that each option is the best of all.
    """
    ax, curves = axes(ax), _decision(result).curves
    shown = curves.probability_best if best else curves.acceptability
    legend = [
        (ax.plot(curves.willingness, shown[name], **line_style(index))[0], name)
        for index, name in enumerate(curves.probability_best)
        if name in shown
    ]
    ax.set_ylim(-0.02, 1.02)
    what = "Probability of being the best" if best else "Probability of a net benefit"
    return finish(ax, _WILLINGNESS, what, legend, across=2)


def value_of_information(result: Projection, ax: Axes | None = None) -> Axes:
    """Draw the expected value of perfect information, with two standard errors each side.

    Args:
        result: From `project` with economics.
        ax: The axes to draw on. By default, new ones.
    """
    ax, curves = axes(ax), _decision(result).curves
    low, high = (curves.evpi + side * curves.evpi_error for side in (-2, 2))
    ax.fill_between(curves.willingness, low, high, color=BLUE, alpha=0.18, linewidth=0)
    ax.plot(curves.willingness, curves.evpi, **line_style(0))
    return finish(ax, _WILLINGNESS, "Expected value of\nperfect information")


def tornado(
    result: Projection,
    scenario: str | None = None,
    ax: Axes | None = None,
    *,
    willingness: float | None = None,
) -> Axes:
    """Draw how a scenario's net benefit moves as each input goes through its interval.

    Args:
        result: From `project` with economics, a willingness to pay and something uncertain.
        scenario: Its name. By default, the first.
        ax: The axes to draw on. By default, new ones.
        willingness: One of those stated. By default, the last.
    """
    decision = _decision(result)
    if not decision.tornado:
        raise InputError("A tornado needs a scenario, a `willingness`, and something uncertain.")
    scenario, amounts = scenario or next(iter(decision.tornado)), [*decision.choice.willingness]
    require_known(scenario, decision.tornado, "scenario")
    if willingness is not None and willingness not in amounts:
        raise InputError(f"The willingness {willingness:g} is not among those that were stated.")
    ax, at = axes(ax), -1 if willingness is None else amounts.index(willingness)
    centre, bars = decision.tornado[scenario]
    names = sorted(bars, key=lambda n: -np.nan_to_num(abs(bars[n].high - bars[n].low)[at]))[
        :_MOST_BARS
    ]
    legend = []
    for label, side, colour in (("at its lower end", 1, BLUE), ("at its upper end", 2, ORANGE)):
        widths = [bars[name][side][at] - centre[at] for name in names]  # type: ignore[index]
        drawn = ax.barh(range(len(names)), widths, 0.6, centre[at], color=colour)
        for bar, width in zip(drawn, widths, strict=True):
            bar.set_zorder(1 / (1 + abs(width)))  # where both lie on one side, the shorter shows
        legend.append((drawn, label))
    ax.axvline(centre[at], color=GREY, linewidth=1)
    ax.set_yticks(range(len(names)), [symbol_label(n) if bars[n].values else n for n in names])
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.use_sticky_edges = False
    what = f"Net benefit of {escaped(scenario)},\nat a willingness of {amounts[at]:,.6g}"
    finish(ax, what, "", legend, across=2).locator_params(axis="x", nbins=3)
    return ax


def target(result: Projection, name: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw the probability that a target holds at each time, under each scenario.

    Args:
        result: From `project` with targets.
        name: The target. By default, the first.
        ax: The axes to draw on. By default, new ones.
    """
    if not result.attainment:
        raise InputError("This projection has no targets. Give it `targets`, or [targets].")
    name = name or next(iter(result.attainment[BASELINE]))
    require_known(name, result.attainment[BASELINE], "target")
    ax, shown = axes(ax), {n: own[name].by_time for n, own in result.attainment.items()}
    legend = lines(ax, result.t, shown)
    ax.set_ylim(-0.02, 1.02)
    what = f"Probability of meeting\n{escaped(name)}"
    return finish(ax, time_label(result.time_unit), what, legend, across=2)
