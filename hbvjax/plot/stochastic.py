"""Figures of stochastic runs: the fan chart, the final size and the time to elimination."""

import numpy as np
from matplotlib.axes import Axes

from hbvjax.common.errors import InputError, require_known
from hbvjax.runtime.eager import eager
from hbvjax.solve.stochastic.ensemble import Ensemble
from hbvjax.solve.stochastic.summaries import LEVELS

from .labels import symbol_label
from .style import BLUE, GREY, VERMILION, Legend, axes, finish, time_label

_MOST_PATHS = 5
_MOST_BARS = 60


def draw_fan(ax: Axes, t: np.ndarray, quantiles: dict[float, np.ndarray]) -> Legend:
    lowest, lower, median, upper, highest = (quantiles[level] for level in LEVELS)
    outer = ax.fill_between(t, lowest, highest, color=BLUE, alpha=0.15, linewidth=0)
    inner = ax.fill_between(t, lower, upper, color=BLUE, alpha=0.3, linewidth=0)
    return [(ax.plot(t, median, color=BLUE, lw=1.8)[0], "median"), (inner, "50%"), (outer, "95%")]


@eager()
def fan_chart(result: Ensemble, name: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw the quantiles of an output against time, with a few runs and the ODE.

    Args:
        result: From `simulate_stochastic`.
        name: The output. By default, the first.
        ax: The axes to draw on. By default, new ones.
    """
    require_known(name := name or next(iter(result.mean)), result.mean, "output")
    legend = list(draw_fan(ax := axes(ax), result.t, result.quantiles[name]))
    if len(paths := result.paths[name][:_MOST_PATHS]):
        legend.append((ax.plot(result.t, paths.T, color=GREY, lw=0.6, alpha=0.8)[0], "runs"))
    if result.ode:
        legend.append(
            (ax.plot(result.t, result.ode[name], "--", color=VERMILION, lw=1.8)[0], "ODE")
        )
    return finish(ax, time_label(result.time_unit), symbol_label(name), legend, across=3)


@eager()
def final_size(result: Ensemble, ax: Axes | None = None) -> Axes:
    """Draw the distribution of the number of infections by the last time.

    Args:
        result: From `simulate_stochastic`, of a model with infections.
        ax: The axes to draw on. By default, new ones.
    """
    if (sizes := result.final_size) is None:
        raise InputError("The model marks no flow as an infection, so it has no final size.")
    first, last = sizes.values[[0, -1]]
    width = (last - first) / _MOST_BARS or 1.0
    if result.method.has_whole_counts:  # each bar then holds as many sizes as the next
        width, first = np.ceil(width), first - 0.5
    edges = np.arange(first, last + width, width) if last > first else first + np.arange(2.0)
    shares, _ = np.histogram(sizes.values, edges, weights=np.diff(sizes.cumulative, prepend=0))
    (ax := axes(ax)).stairs(shares, edges, fill=True, color=BLUE)
    return finish(ax, f"Infections by time {result.t[-1]:g}", "Share of runs")


@eager()
def elimination(result: Ensemble, ax: Axes | None = None) -> Axes:
    """Draw the share of runs with no infected against time, within two standard errors.

    Args:
        result: From `simulate_stochastic`, of a model with infected compartments.
        ax: The axes to draw on. By default, new ones.
    """
    if result.extinct is None or result.extinct_error is None:
        raise InputError("The model names no infected compartments, so nothing is eliminated.")
    low, high = (np.clip(result.extinct + side * result.extinct_error, 0, 1) for side in (-2, 2))
    (ax := axes(ax)).fill_between(result.t, low, high, color=BLUE, alpha=0.25, linewidth=0)
    ax.plot(result.t, result.extinct, color=BLUE, lw=1.8)
    ax.set_ylim(0, 1.02)
    return finish(ax, time_label(result.time_unit), "Share of runs with no infected")
