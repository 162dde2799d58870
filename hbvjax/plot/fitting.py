"""Figures of fits."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from hbvjax.common.errors import require_known
from hbvjax.common.notices import Code, having
from hbvjax.fitting.paths import fitted_path
from hbvjax.fitting.problem import objective_of
from hbvjax.fitting.result import Fit
from hbvjax.fitting.run import Run

from .style import axes, data_points, finish, line_style, plain, time_label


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
    at_data = series.is_incidence or series.trials is not None
    for i, one in enumerate(fits):
        t, y = one.t[known], one.fitted[column][known]
        if not at_data:
            path = fitted_path(one.problem, one.model)
            t, y = np.asarray(path.t), np.asarray(path.values[f"observed {column}"])
        label = f"{one.method}, RMSE {one.rmse:{',.0f' if one.rmse > 1e3 else '.4g'}}"
        legend.append((ax.plot(t, y, **line_style(i))[0], label))
    return finish(
        ax, time_label(first.model.time_unit), f"{plain(column)} (units of the data)", legend
    )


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
