"""Figures of a fit with random effects."""

import numpy as np
from matplotlib.axes import Axes

from hbvjax.common.errors import InputError, require_known
from hbvjax.fitting.assessment.result import Fit, rows_with_data, sides_of
from hbvjax.uncertainty.fitted_bands import typical_curve
from hbvjax.uncertainty.population import predictive

from .fitting import condition_shown, curve_of, scale_for
from .labels import escaped
from .style import BLUE, GREY, VERMILION, axes, draw_data, finish, line_style, time_label


def draw_individual(fit: Fit, column: str, condition: str | None, is_first: bool, ax: Axes) -> Axes:
    condition = condition_shown(fit, column, condition, ax, "right")
    known = rows_with_data(fit, column, condition)
    seen = fit.observed[column][known]
    legend = [
        *draw_data(ax, fit.t[known], seen, sides_of(fit, column)[known], "data"),
        (ax.plot(*curve_of(fit, column, condition), **line_style(0))[0], "patient"),
        (ax.plot(*typical_curve(fit, column, condition), "--", color=GREY, lw=1.2)[0], "typical"),
    ]
    scale_for(ax, fit, column, fit.observed[column][~np.isnan(fit.observed[column])])
    unit = time_label(fit.model.time_unit)
    return finish(ax, unit, escaped(column), legend if is_first else (), across=3)


def individual(
    fit: Fit, column: str | None = None, ax: Axes | None = None, *, condition: str | None = None
) -> Axes:
    """Draw one patient's data and curve, and the curve of a typical patient treated alike.

    Args:
        fit: A fit with random effects.
        column: The series. By default, the first.
        ax: The axes to draw on. By default, new ones.
        condition: The patient. By default, the first.
    """
    if not fit.population:
        raise InputError("This figure is for a fit with random effects. Use plot.fit.")
    column = column or next(iter(fit.observed))
    require_known(column, fit.observed, "observed column")
    return draw_individual(fit, column, condition, True, axes(ax))


def draw_check(fit: Fit, check: predictive.PredictiveCheck, ax: Axes) -> Axes:
    column, known = check.column, ~np.isnan(fit.observed[check.column])
    ax.plot(fit.t[known], fit.observed[column][known], ".", color=GREY, alpha=0.35, markersize=4)
    bands, lines = [], []
    for place, (colour, dashes) in enumerate(((BLUE, "--"), (VERMILION, "-"), (BLUE, "--"))):
        low, high = check.simulated.lower[place], check.simulated.upper[place]
        bands.append(ax.fill_between(check.t, low, high, color=colour, alpha=0.2, linewidth=0))
        lines.append(ax.plot(check.t, check.observed[place], dashes, color=colour, marker=".")[0])
    legend = [
        (lines[1], "median of the data"),
        (bands[1], "its 95% band"),
        (lines[0], "10th and 90th percentiles"),
        (bands[0], "their 95% bands"),
    ]
    scale_for(ax, fit, column, fit.observed[column][known])
    return finish(ax, time_label(fit.model.time_unit), escaped(column), legend, across=2)


def predictive_check(
    fit: Fit,
    column: str | None = None,
    ax: Axes | None = None,
    *,
    replicates: int = 500,
    bins: int = 12,
    seed: int = 0,
) -> Axes:
    """Draw a visual predictive check. The data's percentiles should lie within the model's bands.

    Args:
        fit: A fit with random effects.
        column: The series. By default, the first.
        ax: The axes to draw on. By default, new ones.
        replicates: How many studies to simulate, each with the real one's design and limits.
        bins: The most bins of times.
        seed: The same one gives the same bands.
    """
    column = column or next(iter(fit.observed))
    return draw_check(
        fit, predictive.predictive_check(fit, column, replicates, bins, seed), axes(ax)
    )
