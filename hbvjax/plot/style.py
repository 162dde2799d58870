"""The look of the figures, set on each one and never on matplotlib as a whole."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TypeAlias, TypedDict

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.container import Container
from matplotlib.ticker import FuncFormatter, MaxNLocator
from numpy.typing import ArrayLike

from hbvjax.expressions.printing.latex import number_latex

from .labels import escaped

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
BLUE, VERMILION, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
GREY = "#555555"
_COLOURS = (BLUE, VERMILION, GREEN, ORANGE, "#CC79A7", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.", ":")
PANEL = (6.0, 3.8)


Legend: TypeAlias = Sequence[tuple[Artist | Container, str]]


class LineStyle(TypedDict):
    color: str
    linestyle: str
    linewidth: float


def line_style(index: int) -> LineStyle:
    """Return the style of the nth line, with dashes too so that a grey print still reads."""
    return {"color": _COLOURS[index % 7], "linestyle": _DASHES[index % 4], "linewidth": 1.8}


def time_label(unit: str) -> str:
    return f"Time ({escaped(unit.removesuffix('s'))}s)" if unit else "Time (model units)"


def axes(ax: Axes | None, size: tuple[float, float] = PANEL) -> Axes:
    """Return `ax`, or the axes of a new figure."""
    if ax is None:
        import matplotlib.pyplot as plt  # only a caller without axes needs a backend

        ax = plt.subplots(figsize=size, layout="constrained")[1]
    return ax


def _tick(value: float, _: int | None) -> str:
    text = f"{value:,.0f}" if 1e4 <= abs(value) < 1e8 else f"{value + 0.0:.6g}"
    if "e" in text:
        return f"${number_latex(text)}$"
    return text.replace("-", "\u2212")


def finish(ax: Axes, x: str, y: str, legend: Legend = (), across: int = 0) -> Axes:
    """Label and tidy the axes, and add the legend.

    With `across`, a short legend stands above the axes in so many columns, clear of the data.
    """
    ax.set(xlabel=x, ylabel=y)
    ax.spines[["top", "right"]].set_visible(False)
    for axis in (ax.xaxis, ax.yaxis):
        if axis.get_scale() == "linear" and isinstance(axis.get_major_locator(), MaxNLocator):
            axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
            axis.set_major_formatter(FuncFormatter(_tick))
    if legend:
        handles, names = zip(*legend, strict=True)
        draw = partial(ax.legend, handles, list(map(escaped, names)), frameon=False, fontsize=9)
        if len(legend) > max(4, 2 * across):
            draw(loc="upper left", bbox_to_anchor=(1, 1))
        elif across:
            draw(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=across, columnspacing=0.8)
        else:
            draw()
    return ax


def lines(ax: Axes, t: ArrayLike, series: Mapping[str, ArrayLike]) -> Legend:
    return [(ax.plot(t, y, **line_style(i))[0], name) for i, (name, y) in enumerate(series.items())]


def draw_data(
    ax: Axes, t: np.ndarray, values: np.ndarray, sides: np.ndarray, name: str, color: str = "black"
) -> Legend:
    """Draw data as points, and each censored value as a triangle that points to where it lies."""
    exact = ax.plot(t[sides == 0], values[sides == 0], "o", ms=4, color=color, zorder=3)
    legend = [(exact[0], name)]
    for side, marker, label in ((-1, "v", "below the limit"), (1, "^", "above the limit")):
        if (own := sides == side).any():
            drawn = ax.plot(t[own], values[own], marker, ms=5, mfc="white", color=color, zorder=3)
            legend.append((drawn[0], label))
    return legend
