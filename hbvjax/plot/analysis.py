"""Figures of reproduction numbers, sensitivity and bifurcation."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from hbvjax.analysis.equilibria.bifurcation import Bifurcation, Branch
from hbvjax.analysis.sensitivity.sampled import GlobalSensitivity
from hbvjax.analysis.threshold.effective import EffectiveReproduction
from hbvjax.analysis.threshold.grid import R0Grid
from hbvjax.expressions.arithmetic import Number
from hbvjax.runtime.eager import eager

from .labels import symbol_label, typeset
from .style import BLUE, GREY, VERMILION, axes, finish, lines, time_label

MOST_BARS = 30
_KINDS = {"prcc": "PRCC", "first_order": "first order", "total": "total"}


@eager()
def effective_reproduction(result: EffectiveReproduction, ax: Axes | None = None) -> Axes:
    """Draw the effective reproduction number of each infection against time.

    Args:
        result: From `effective_reproduction`.
        ax: The axes to draw on. By default, new ones.
    """
    ax = axes(ax)
    shown: dict[str, ArrayLike] = {
        typeset(", ".join(one.infected)): one.rt for one in result.infections
    }
    legend = lines(ax, result.t, shown)
    ax.axhline(1, color=GREY, linewidth=0.8)
    label = "Effective reproduction number"
    return finish(ax, time_label(result.time_unit), label, legend if len(legend) > 1 else ())


def bar_size(count: int) -> tuple[float, float]:
    """Return the size in inches of a figure with so many bars."""
    return 6.0, max(2.4, 0.8 + 0.17 * min(count, MOST_BARS))


def _largest(values: Mapping[str, Number]) -> list[str]:
    return sorted(values, key=lambda name: abs(np.nan_to_num(values[name])))[-MOST_BARS:]


def _name_bars(ax: Axes, names: list[str]) -> None:
    ax.set_yticks(range(len(names)), [symbol_label(name) for name in names])
    ax.set_ylim(-0.7, len(names) - 0.3)
    ax.axvline(0, color=GREY, linewidth=0.8)


@eager()
def sensitivity(indices: Mapping[str, Number], of: str = "$R_0$", ax: Axes | None = None) -> Axes:
    """Draw the 30 largest sensitivity indices as bars.

    Args:
        indices: From `sensitivity`.
        of: What they are indices of, for the axis.
        ax: The axes to draw on. By default, new ones.
    """
    ax, names = axes(ax, bar_size(len(indices))), _largest(indices)
    values = np.nan_to_num([float(indices[name]) for name in names], posinf=0, neginf=0)
    bars = ax.barh(range(len(names)), values, color=np.where(values > 0, VERMILION, BLUE))
    labels = [
        f"{round(value, 3) + 0.0:+.3f}".replace("-", "\u2212")
        if np.isfinite(indices[name])
        else "undefined"
        for name, value in zip(names, values, strict=True)
    ]
    ax.bar_label(bars, labels, padding=2, fontsize=8)
    ax.use_sticky_edges = False
    ax.margins(x=0.15)
    _name_bars(ax, names)
    return finish(ax, f"Sensitivity index of {of} (% change per 1% change)", "Parameter")


def global_sensitivity(result: GlobalSensitivity, ax: Axes | None = None) -> Axes:
    """Draw the 30 largest global indices as bars, with their intervals.

    Args:
        result: From `prcc` or `sobol`.
        ax: The axes to draw on. By default, new ones.
    """
    ax = axes(ax, bar_size(len(result.ranges)))
    kinds = list(result.indices)
    legend = []
    names = _largest({name: row[0] for name, row in result.indices[kinds[-1]].items()})
    for i, kind in enumerate(kinds):
        estimate, low, high = np.array([result.indices[kind][name] for name in names]).T
        places = np.arange(len(names)) + 0.8 * ((i + 0.5) / len(kinds) - 0.5)
        bars = ax.barh(places, estimate, 0.8 / len(kinds), color=(BLUE, VERMILION)[i])
        ax.hlines(places, low, high, color="black", linewidth=1)
        legend.append((bars, _KINDS[kind]))
    _name_bars(ax, names)
    what = "Partial rank correlation" if kinds == ["prcc"] else "Sobol index (share of variance)"
    return finish(ax, f"{what}, with 95% interval", "Parameter", legend if len(kinds) > 1 else ())


def _branch(ax: Axes, branch: Branch, colour: str) -> None:
    if not len(branch.values):
        return
    for piece in np.split(
        np.arange(len(branch.values)), np.flatnonzero(np.diff(branch.stable)) + 1
    ):
        shown = slice(max(piece[0] - 1, 0), piece[-1] + 1)
        dashes = "-" if branch.stable[piece[0]] else "--"
        ax.plot(branch.values[shown], branch.infected[shown], dashes, color=colour, linewidth=1.8)


def _cut_off_asymptotes(ax: Axes, result: Bifurcation) -> None:
    """Limit the vertical axis where a branch diverges, as it does near a death rate of zero."""
    values = np.concatenate([branch.values for branch in result.endemic])
    infected = np.concatenate([branch.infected for branch in result.endemic])
    low, high = ax.dataLim.intervalx
    clear_of_ends = np.abs(values - (low + high) / 2) < 0.45 * (high - low)
    top = infected[clear_of_ends].max(initial=0)
    if 0 < 20 * top < infected.max(initial=0):
        ax.set_ylim(-0.05 * top, 1.05 * top)


def bifurcation(result: Bifurcation, ax: Axes | None = None) -> Axes:
    """Draw the infected at each equilibrium against the parameter, dashed if unstable.

    Args:
        result: From `bifurcation`.
        ax: The axes to draw on. By default, new ones.
    """
    ax = axes(ax)
    _branch(ax, result.disease_free, BLUE)
    for branch in result.endemic:
        _branch(ax, branch, VERMILION)
    keys = [
        (BLUE, "-", "disease-free"),
        (VERMILION, "-", "endemic"),
        (GREY, "--", "dashed: unstable"),
    ]
    if result.endemic:
        _cut_off_asymptotes(ax, result)
    else:
        del keys[1]
        ax.set(ylim=(-0.05, 1), yticks=[0])
    legend = [(Line2D([], [], color=colour, ls=dashes), name) for colour, dashes, name in keys]
    if result.crossings:
        values = [crossing.value for crossing in result.crossings]
        marks = ax.plot(values, np.zeros(len(values)), "o", color="black")[0]
        legend.append((marks, typeset(f"R0 = 1 ({result.crossings[0].direction})")))
    for number, point in enumerate(result.hopf):
        mark = ax.axvline(point.value, color=GREY, linewidth=1, linestyle=":")
        if number == 0:
            legend.append((mark, "Hopf point"))
    what = "Share infected" if result.proportions else "Infected"
    return finish(ax, symbol_label(result.parameter), f"{what} at equilibrium", legend)


def r0_contours(grid: R0Grid, ax: Axes | None = None) -> Axes:
    """Draw the contours of R0, with the line on which it is 1.

    Args:
        grid: From `r0_grid`.
        ax: The axes to draw on. By default, new ones.
    """
    ax, r0 = axes(ax), np.ma.masked_invalid(grid.r0)
    # R0 soars where a rate of removal nears zero, and would leave no colours for the rest.
    shown = r0.clip(max=np.quantile(r0.compressed(), 0.97))
    filled = ax.contourf(grid.x, grid.y, shown, 12, cmap="cividis", extend="max")
    ax.figure.colorbar(filled, ax=ax, label="$R_0$")
    if r0.min() < 1 < r0.max():
        edge = ax.contour(grid.x, grid.y, r0, [1.0], colors="white", linewidths=2)
        ax.clabel(edge, fmt=lambda _: "$R_0 = 1$")
    return finish(ax, symbol_label(grid.parameters[0]), symbol_label(grid.parameters[1]))
