"""Figures of fits."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from hbvjax.common.errors import InputError, choose, require_known
from hbvjax.common.notices import Code, having
from hbvjax.fitting.assessment.residuals import ResidualCheck, correlation_at
from hbvjax.fitting.assessment.result import Fit, best_of, models_of, rows_with_data, sides_of
from hbvjax.fitting.problem import objective_of
from hbvjax.fitting.search.record import Run
from hbvjax.fitting.search.single_solves import fitted_path
from hbvjax.fitting.settings.checked import ObservedSeries
from hbvjax.fitting.settings.losses import LogNormal
from hbvjax.uncertainty.bands import Band
from hbvjax.uncertainty.draws import Draws
from hbvjax.uncertainty.fitted_bands import curve_bands, noise_band

from .labels import escaped
from .style import BLUE, GREY, Legend, axes, draw_data, finish, line_style, time_label


def _of(what: str, column: str) -> str:
    """Write "`what` of `column`", on two lines where one would run off the panel."""
    gap = " " if len(what + column) < 30 else "\n"
    return f"{what} of{gap}{escaped(column)}"


def _series(fit: Fit, column: str) -> ObservedSeries:
    return next(one for one in objective_of(fit.problem).settings.series if one.column == column)


def conditions_with(fit: Fit, column: str) -> list[str]:
    """Return the conditions that have data in a column."""
    return [name for name in models_of(fit) if rows_with_data(fit, column, name).any()]


def condition_shown(
    fit: Fit, column: str, condition: str | None, ax: Axes, side: str = "left"
) -> str:
    """Choose the condition to draw, by default the first with data, and name it on the axes."""
    known = conditions_with(fit, column)
    if condition is not None:
        require_known(condition, filter(None, known), "condition")
    if len(fit.conditions) > 1:
        ax.annotate(
            escaped(condition or known[0]),
            (0.02 if side == "left" else 1, 1),
            ha=side,
            xycoords="axes fraction",
            va="top",
            weight="bold",
        )
    return condition or known[0]


def curve_of(fit: Fit, column: str, condition: str) -> tuple[np.ndarray, np.ndarray]:
    if fit.filter or _series(fit, column).is_only_at_rows:
        known = rows_with_data(fit, column, condition)
        return fit.t[known], fit.fitted[column][known]
    path = fitted_path(fit.problem, models_of(fit)[condition], condition)
    return np.asarray(path.t), np.asarray(path.values[f"observed {column}"])


def _bands(ax: Axes, fit: Fit, column: str, condition: str, of_curve: Band | None) -> Legend:
    if fit.filter:
        known, quantiles = rows_with_data(fit, column, condition), fit.filter.quantiles[column]
        low, high = (quantiles[level][known] for level in (0.025, 0.975))
        band = ax.fill_between(fit.t[known], low, high, color=BLUE, alpha=0.25, linewidth=0)
        return [(band, "filtered, 95%")]
    if not fit.residual_checks:  # the integral loss assumes no noise
        return []
    t, curve = curve_of(fit, column, condition)
    low, high = noise_band(fit, column, condition, t, curve)
    noise = ax.fill_between(t, low, high, color=GREY, alpha=0.15, linewidth=0)
    if of_curve is None:
        return [(noise, "95% range of the noise")]
    known = rows_with_data(fit, column, condition)
    # The band is known at the times of the data, and follows the curve between them.
    gaps = (side[known] - fit.fitted[column][known] for side in (of_curve.lower, of_curve.upper))
    low, high = (curve + np.interp(t, fit.t[known], gap, left=np.nan) for gap in gaps)
    band = ax.fill_between(t, low, high, color=BLUE, alpha=0.25, linewidth=0)
    return [(band, "95% band of the curve"), (noise, "95% range of the noise")]


def scale_for(ax: Axes, fit: Fit, column: str, seen: np.ndarray) -> None:
    """Use a logarithmic axis for lognormal data that span decades."""
    if isinstance(_series(fit, column).distribution, LogNormal) and seen.max() > 100 * seen.min():
        ax.set(yscale="log", ylim=(seen.min() / 10, seen.max() * 10))


def draw_fit(
    fits: Sequence[Fit], column: str, condition: str | None, of_curve: Band | None, ax: Axes
) -> Axes:
    best = best_of(fits)
    condition = condition_shown(best, column, condition or None, ax)
    series = _series(best, column)
    known = rows_with_data(best, column, condition)
    seen = best.observed[column][known]
    origin = "reconstructed data" if having(Code.RECONSTRUCTED_DATA, best.warnings) else "data"
    legend = [*draw_data(ax, best.t[known], seen, sides_of(best, column)[known], origin)]
    for i, one in enumerate(fits):
        label = f"{one.method}, RMSE {one.rmse:{',.0f' if one.rmse > 1e3 else '.4g'}}"
        label = "predicted from earlier rows" if one.filter else label
        legend.append((ax.plot(*curve_of(one, column, condition), **line_style(i))[0], label))
    bands = _bands(ax, best, column, condition, of_curve)
    scale_for(ax, best, column, seen)
    what = _of("Increase", column) if series.cumulative else escaped(column)
    return finish(ax, time_label(best.model.time_unit), what, [*legend, *bands], across=2)


def draw_effective_size(fit: Fit, column: str, condition: str, ax: Axes) -> Axes:
    """Draw the effective sample size of a stochastic fit's filters, at the rows of one series."""
    assert fit.filter is not None
    known = rows_with_data(fit, column, condition_shown(fit, column, condition or None, ax))
    ax.plot(fit.t[known], fit.filter.effective_size[known], "o-", ms=4, color=BLUE)
    ax.set(yscale="log", ylim=(0.8, 1.5 * fit.filter.particles))
    return finish(ax, time_label(fit.model.time_unit), "Effective sample size")


def fit(
    fits: Fit | Sequence[Fit],
    column: str | None = None,
    ax: Axes | None = None,
    *,
    draws: Draws | None = None,
    condition: str | None = None,
) -> Axes:
    """Draw one observed series, with the curve of each fit and the range of the best one's noise.

    Args:
        fits: One fit, or several of one problem.
        column: The series. By default, the first.
        ax: The axes to draw on. By default, new ones.
        draws: From `bootstrap` or `nuts` of the best fit, for a 95% band around its curve.
        condition: The region or experiment, if there are several. By default, the first.
    """
    fits = [fits] if isinstance(fits, Fit) else fits
    column = column or next(iter(fits[0].observed))
    require_known(column, fits[0].observed, "observed column")
    return draw_fit(
        fits, column, condition, curve_bands(draws)[column] if draws else None, axes(ax)
    )


def _check_of(fit: Fit, column: str | None) -> tuple[str, ResidualCheck]:
    if not fit.residual_checks:
        raise InputError("The integral loss assumes no noise. For residuals, fit with another.")
    column = column or next(iter(fit.observed))
    return column, choose(column, fit.residual_checks, "observed column")


def residuals(
    fit: Fit, column: str | None = None, ax: Axes | None = None, *, condition: str | None = None
) -> Axes:
    """Draw the data less the model, in standard deviations of the noise that the fit assumes.

    Args:
        fit: A fit under any loss but the integral.
        column: The series. By default, the first.
        ax: The axes to draw on. By default, new ones.
        condition: The region or experiment, if there are several. By default, all together.
    """
    (column, check), ax = _check_of(fit, column), axes(ax)
    known = ~np.isnan(check.standardised)
    if condition:
        known = rows_with_data(fit, column, condition_shown(fit, column, condition, ax))
    band = ax.axhspan(-1.96, 1.96, color=GREY, alpha=0.15, linewidth=0)
    ax.vlines(fit.t[known], 0, check.standardised[known], color=GREY, linewidth=0.8)
    side = sides_of(fit, column)[known]
    _, *censored = draw_data(ax, fit.t[known], check.standardised[known], side, "")
    what = _of("Standardised residual", column)
    legend = [(band, "95% should lie here"), *((one, f"expected, {at}") for one, at in censored)]
    return finish(ax, time_label(fit.model.time_unit), what, legend, across=1)


def autocorrelation(fit: Fit, column: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw the autocorrelation of the residuals, which intervals assume to be zero.

    Args:
        fit: A fit under any loss but the integral.
        column: The series. By default, the first.
        ax: The axes to draw on. By default, new ones.
    """
    (column, check), ax = _check_of(fit, column), axes(ax)
    values = check.standardised[~np.isnan(check.standardised) & (sides_of(fit, column) == 0)]
    lags = np.arange(1, min(len(values) // 3, 20) + 1)
    found = [correlation_at(values, lag) for lag in lags.tolist()]
    limit = 1.96 / np.sqrt(len(values))
    band = ax.axhspan(-limit, limit, color=GREY, alpha=0.15, linewidth=0)
    ax.bar(lags, found, width=0.4, color=BLUE)
    ax.set(ylim=(-1, 1), xticks=lags[:: 1 + len(lags) // 11])
    what = _of("Autocorrelation", column)
    return finish(ax, "Rows apart", what, [(band, "95% range if independent")], across=1)


def convergence(runs: Sequence[Run], ax: Axes | None = None) -> Axes:
    """Draw the best loss so far against evaluations. A gradient counts at what it costs.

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
