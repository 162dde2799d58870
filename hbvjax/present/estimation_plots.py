"""Figures of fits and their uncertainty."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from hbvjax.fitting.result import Fit, Run, fitted_path
from hbvjax.model.quantities import counted_flows
from hbvjax.uncertainty.draws import Draws
from hbvjax.uncertainty.profiling import Profiles
from hbvjax.uncertainty.projection import BASELINE, Band, Holdout, Projection

from .style import BLUE, GREY, VERMILION, axes, finish, line_style, plain, time_label


def _data(ax: Axes, t: Any, values: Any, **style: Any) -> Any:
    return ax.plot(t, values, "o", markersize=4, **{"color": "black", **style})[0]


def fit(fits: Fit | Sequence[Fit], column: str | None = None, ax: Axes | None = None) -> Axes:
    """One observed series, with the curve of each fit."""
    ax, fits = axes(ax), [fits] if isinstance(fits, Fit) else fits
    first = fits[0]
    column, settings = column or next(iter(first.observed)), first.problem.settings
    known = ~np.isnan(first.observed[column])
    origin = "reconstructed data" if "reconstructed" in settings["note"] else "data"
    legend = [(_data(ax, first.t[known], first.observed[column][known], zorder=3), origin)]
    # An incidence or a sample exists only at the times of the data.
    at_data = bool(counted_flows([settings["observe"][column]]) or settings["trials"])
    for i, one in enumerate(fits):
        t, y = one.t[known], one.fitted[column][known]
        if not at_data:
            path = fitted_path(one.problem, one.model)
            t, y = path.t, path.values[f"observed {column}"]
        label = f"{one.method}, RMSE {one.rmse:{',.0f' if one.rmse > 1e3 else '.4g'}}"
        legend.append((ax.plot(t, y, **line_style(i))[0], label))
    return finish(
        ax, time_label(first.model.time_unit), f"{plain(column)} (units of the data)", legend
    )


def convergence(runs: Sequence[Run], ax: Axes | None = None) -> Axes:
    """The best loss so far, against evaluations. Gradients count at what they cost."""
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


def profile(result: Profiles, name: str, ax: Axes | None = None) -> Axes:
    ax, one = axes(ax), result[name]
    ax.plot(one.values, one.rise, "o-", color=BLUE, markersize=3)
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
    finish(ax, plain(name), "Fall in log-likelihood")
    ax.locator_params(axis="x", nbins=3)
    return ax


def draws(result: Draws, name: str, ax: Axes | None = None) -> Axes:
    ax, values = axes(ax), result.values[name].ravel()
    values = values[np.isfinite(values)]
    ax.hist(values, 30 if np.ptp(values) > 1e-9 * np.abs(values).max() else 1, color=BLUE)
    finish(ax, plain(name), "Draws")
    ax.locator_params(axis="x", nbins=3)
    return ax


def _band(ax: Axes, t: Any, band: Band, index: int) -> Any:
    style = line_style(index)
    ax.fill_between(t, band.lower, band.upper, color=style["color"], alpha=0.18, linewidth=0)
    return ax.plot(t, band.median, **style)[0]


def projection(
    result: Projection, output: str | None = None, *, change: bool = False, ax: Axes | None = None
) -> Axes:
    """Medians with their bands; with `change`, the differences from the baseline."""
    ax, output = axes(ax), output or next(iter(result.bands[BASELINE]))
    bands = result.changes if change else result.bands
    legend = [
        (_band(ax, result.t, b[output], i), name) for i, (name, b) in enumerate(bands.items())
    ]
    what = f"{plain(output)}{' less the baseline' if change else ''}"
    return finish(
        ax, time_label(result.time_unit), f"{what}\n(median, {result.level:.0%} band)", legend
    )


def holdout(result: Holdout, column: str | None = None, ax: Axes | None = None) -> Axes:
    ax, earlier = axes(ax), result.fit
    column = column or next(iter(result.observed))
    ax.plot(earlier.t, earlier.fitted[column], color=GREY, linewidth=1)
    legend = [
        (_data(ax, earlier.t, earlier.observed[column]), "fitted rows"),
        (_data(ax, result.t, result.observed[column], color=VERMILION, zorder=3), "held-out rows"),
        (_band(ax, result.t, result.bands[column], 0), "prediction, with its band"),
    ]
    return finish(
        ax, time_label(earlier.model.time_unit), f"{plain(column)} (units of the data)", legend
    )
