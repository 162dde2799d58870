"""Figures of intervals, draws and projections."""

import itertools

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from hbvjax.fitting.assessment.result import rows_in, rows_with_data, sides_of
from hbvjax.uncertainty.bands import Band
from hbvjax.uncertainty.draws import Draws
from hbvjax.uncertainty.holdout import Holdout
from hbvjax.uncertainty.profiling import Profiles
from hbvjax.uncertainty.projections.result import BASELINE, Projection

from .fitting import condition_shown
from .labels import escaped, symbol_label, typeset
from .style import (
    BLUE,
    GREY,
    VERMILION,
    axes,
    draw_data,
    finish,
    line_style,
    time_label,
)


def profile(result: Profiles, name: str, ax: Axes | None = None) -> Axes:
    """Draw one profile likelihood, with the level that ends its interval.

    Args:
        result: From `profile`.
        name: The quantity.
        ax: The axes to draw on. By default, new ones.
    """
    ax, one = axes(ax), result[name]
    gaps = [(below[1] + above[0]) / 2 for below, above in itertools.pairwise(one.pieces)]
    for rows in np.split(np.arange(len(one.values)), np.searchsorted(one.values, gaps)):
        ax.plot(one.values[rows], one.rise[rows], "o-", color=BLUE, markersize=3)
    ax.axhline(result.threshold, color=VERMILION, linestyle="--", linewidth=1)
    ax.annotate(
        f"{result.level:.0%} limit",
        (0.5, result.threshold),
        (0, 2),
        ("axes fraction", "data"),
        "offset points",
        ha="center",
        fontsize=8,
    )
    ax.set_ylim(min(one.rise.min(), 0) - 0.05 * result.threshold, 1.25 * result.threshold)
    finish(ax, symbol_label(name), "Fall in log-likelihood")
    ax.locator_params(axis="x", nbins=3)
    return ax


def draws(result: Draws, name: str, ax: Axes | None = None) -> Axes:
    """Draw a histogram of one quantity's draws.

    Args:
        result: From `bootstrap` or `nuts`.
        name: The quantity.
        ax: The axes to draw on. By default, new ones.
    """
    ax, values = axes(ax), result.values[name].ravel()
    values = values[np.isfinite(values)]
    ax.hist(values, 30 if np.ptp(values) > 1e-9 * np.abs(values).max() else 1, color=BLUE)
    finish(ax, symbol_label(name, result.fit.model), "Draws")
    ax.locator_params(axis="x", nbins=3)
    return ax


def _band(ax: Axes, t: np.ndarray, band: Band, index: int) -> Line2D:
    style = line_style(index)
    ax.fill_between(t, band.lower, band.upper, color=style["color"], alpha=0.18, linewidth=0)
    return ax.plot(t, band.median, **style)[0]


def projection(
    result: Projection, output: str | None = None, *, change: bool = False, ax: Axes | None = None
) -> Axes:
    """Draw each scenario's median, with its band.

    Args:
        result: From `project`.
        output: What to draw. By default, the first output.
        change: Draw the differences from the baseline.
        ax: The axes to draw on. By default, new ones.
    """
    ax, output = axes(ax), output or next(iter(result.bands[BASELINE]))
    bands = result.changes if change else result.bands
    legend = [
        (_band(ax, result.t, b[output], i), name) for i, (name, b) in enumerate(bands.items())
    ]
    what = f"{typeset(output)}{' less the baseline' if change else ''}"
    return finish(
        ax,
        time_label(result.time_unit),
        f"{what}\n(median, {result.level:.0%} band)",
        legend,
        across=2,
    )


def holdout(
    result: Holdout,
    column: str | None = None,
    ax: Axes | None = None,
    *,
    condition: str | None = None,
) -> Axes:
    """Draw the fitted rows, and the held-out ones beside their prediction.

    Args:
        result: From `holdout`.
        column: The series. By default, the first.
        ax: The axes to draw on. By default, new ones.
        condition: The region or experiment, if there are several. By default, the first.
    """
    ax, earlier = axes(ax), result.fit
    column = column or next(iter(result.observed))
    condition = condition_shown(earlier, column, condition or None, ax)
    fitted = rows_with_data(earlier, column, condition)
    held = ~np.isnan(result.observed[column]) & rows_in(result.labels, condition)
    t, band = result.t[held], Band(*(part[held] for part in result.bands[column]))
    ax.plot(earlier.t[fitted], earlier.fitted[column][fitted], color=GREY, linewidth=1)
    seen, side = earlier.observed[column][fitted], sides_of(earlier, column)[fitted]
    later = result.censored.get(column, np.zeros(len(held)))[held]
    legend = [
        *draw_data(ax, earlier.t[fitted], seen, side, "fitted rows"),
        *draw_data(ax, t, result.observed[column][held], later, "held-out rows", VERMILION),
        (_band(ax, t, band, 0), "prediction, with its band"),
    ]
    return finish(ax, time_label(earlier.model.time_unit), escaped(column), legend)
