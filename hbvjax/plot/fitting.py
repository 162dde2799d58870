"""Figures of fits."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from hbvjax.common.errors import InputError, choose, require_known
from hbvjax.common.notices import Code, having
from hbvjax.fitting.paths import fitted_path
from hbvjax.fitting.problem import objective_of
from hbvjax.fitting.residuals import ResidualCheck, correlation_at
from hbvjax.fitting.result import Fit
from hbvjax.fitting.run import Run

from .style import BLUE, GREY, axes, data_points, finish, line_style, plain, time_label


def fit(fits: Fit | Sequence[Fit], column: str | None = None, ax: Axes | None = None) -> Axes:
    """One observed series, with the curve of each fit.

    Args:
        fits: One fit, or several of one problem.
        column: The series. By default, the first.
        ax: The axes to draw on. By default, new ones.
    """
    ax, fits = axes(ax), [fits] if isinstance(fits, Fit) else fits
    first = fits[0]
    column = column or next(iter(first.observed))
    require_known(column, first.observed, "observed column")
    series = next(s for s in objective_of(first.problem).settings.series if s.column == column)
    known = ~np.isnan(first.observed[column])
    origin = "reconstructed data" if having(Code.RECONSTRUCTED_DATA, first.warnings) else "data"
    legend = [(data_points(ax, first.t[known], first.observed[column][known], zorder=3), origin)]
    # An incidence or a sample exists only at the times of the data.
    at_data = series.has_period or series.trials is not None
    for i, one in enumerate(fits):
        t, y = one.t[known], one.fitted[column][known]
        if not at_data:
            path = fitted_path(one.problem, one.model)
            t, y = np.asarray(path.t), np.asarray(path.values[f"observed {column}"])
        label = f"{one.method}, RMSE {one.rmse:{',.0f' if one.rmse > 1e3 else '.4g'}}"
        legend.append((ax.plot(t, y, **line_style(i))[0], label))
    what = f"Increase of {plain(column)}" if series.cumulative else plain(column)
    return finish(ax, time_label(first.model.time_unit), f"{what} (units of the data)", legend)


def _check_of(fit: Fit, column: str | None) -> tuple[str, ResidualCheck]:
    if not fit.residual_checks:
        raise InputError("The integral loss assumes no noise. For residuals, fit with another.")
    column = column or next(iter(fit.observed))
    return column, choose(column, fit.residual_checks, "observed column")


def residuals(fit: Fit, column: str | None = None, ax: Axes | None = None) -> Axes:
    """The data less the model, in standard deviations of the noise that the fit assumes.

    Args:
        fit: A fit under any loss but the integral.
        column: The series. By default, the first.
        ax: The axes to draw on. By default, new ones.
    """
    (column, check), ax = _check_of(fit, column), axes(ax)
    known = ~np.isnan(check.standardised)
    band = ax.axhspan(-1.96, 1.96, color=GREY, alpha=0.15, linewidth=0)
    ax.vlines(fit.t[known], 0, check.standardised[known], color=GREY, linewidth=0.8)
    data_points(ax, fit.t[known], check.standardised[known], zorder=3)
    what = f"Standardised residual of {plain(column)}"
    return finish(ax, time_label(fit.model.time_unit), what, [(band, "95% should lie here")])


def autocorrelation(fit: Fit, column: str | None = None, ax: Axes | None = None) -> Axes:
    """How far each residual follows those before it. Intervals assume that it does not.

    Args:
        fit: A fit under any loss but the integral.
        column: The series. By default, the first.
        ax: The axes to draw on. By default, new ones.
    """
    (column, check), ax = _check_of(fit, column), axes(ax)
    values = check.standardised[~np.isnan(check.standardised)]
    lags = np.arange(1, min(len(values) // 3, 20) + 1)
    found = [correlation_at(values, lag) for lag in lags.tolist()]
    limit = 1.96 / np.sqrt(len(values))
    band = ax.axhspan(-limit, limit, color=GREY, alpha=0.15, linewidth=0)
    ax.bar(lags, found, width=0.4, color=BLUE)
    ax.set(ylim=(-1, 1), xticks=lags[:: 1 + len(lags) // 11])
    what = f"Autocorrelation of {plain(column)}"
    return finish(ax, "Rows apart", what, [(band, "95% range if independent")])


def convergence(runs: Sequence[Run], ax: Axes | None = None) -> Axes:
    """The best loss so far, against evaluations. Gradients count at what they cost.

    Args:
        runs: Results of `fit` or `minimise`.
        ax: The axes to draw on. By default, new ones.
    """
    ax = axes(ax)
    legend = [
        (ax.plot(run.history_evaluations, run.history, **line_style(i))[0], run.method)
        for i, run in enumerate(runs)
    ]
    losses = np.concatenate([run.history[np.isfinite(run.history)] for run in runs])
    ax.set(xscale="log", yscale="log" if losses.min() > 0 else "linear")
    ax.tick_params(axis="x", which="minor", labelbottom=False)
    if losses.min() > 0:  # early penalties for negative compartments would flatten the rest
        ceiling = max(1e4 * losses.min(), 10 * max(run.history[-1] for run in runs))
        ax.set_ylim(losses.min() / 1.3, min(1.3 * losses.max(), ceiling))
    return finish(ax, "Evaluations (solves, or their equivalent)", "Best loss so far", legend)
