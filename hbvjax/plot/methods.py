"""Figures of methods side by side."""

import numpy as np
from matplotlib.axes import Axes

from hbvjax.fitting.comparison import Comparison

from .style import GREY, Legend, axes, finish, line_style


def _above_best(result: Comparison, losses: np.ndarray) -> np.ndarray:
    """Return losses less the best, for a logarithmic axis on whose floor the successes lie."""
    return np.maximum(losses - result.best_loss, _floor(result))


def _floor(result: Comparison) -> float:
    return max(result.target - result.best_loss, 1e-12 * abs(result.best_loss), 1e-30)


def _finish(ax: Axes, result: Comparison, x: str, y: str, legend: Legend) -> Axes:
    ax.set_yscale("log")
    goal = ax.axhline(_floor(result), color=GREY, linewidth=0.8, zorder=0)
    return finish(ax, x, y, [*legend, (goal, "success")])


def comparison(result: Comparison, ax: Axes | None = None) -> Axes:
    """Draw each method's convergence: the median over the seeds, and the quartiles as a band.

    Args:
        result: From `compare`.
        ax: The axes to draw on. By default, new ones.
    """
    ax = axes(ax)
    legend = []
    for index, (name, standing) in enumerate(result.methods.items()):
        gaps = _above_best(result, standing.course)
        low, median, high = np.quantile(gaps, [0.25, 0.5, 0.75], axis=0, method="nearest")
        style = line_style(index)
        ax.fill_between(
            result.checkpoints, low, high, color=style["color"], alpha=0.15, linewidth=0
        )
        legend.append((ax.plot(result.checkpoints, median, **style)[0], name))
    ax.set_xscale("log")
    return _finish(
        ax, result, "Evaluations (solves, or their equivalent)", "Loss above the best found", legend
    )


def waterfall(result: Comparison, ax: Axes | None = None) -> Axes:
    """Draw each method's final losses, from its best seed to its worst. A plateau is an optimum.

    Args:
        result: From `compare`.
        ax: The axes to draw on. By default, new ones.
    """
    ax = axes(ax)
    ranks = np.arange(1, len(result.seeds) + 1)
    legend = []
    for index, (name, standing) in enumerate(result.methods.items()):
        gaps = _above_best(result, np.sort(standing.losses))
        legend.append(
            (ax.plot(ranks, gaps, marker="o", markersize=3, **line_style(index))[0], name)
        )
    _finish(ax, result, "Seeds, from best to worst", "Final loss above the best found", legend)
    ax.locator_params(axis="x", integer=True)
    return ax
