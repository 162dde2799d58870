"""The look of the figures, set on each one and never on matplotlib as a whole."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
BLUE, VERMILION, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
GREY = "#555555"
_COLOURS = (BLUE, VERMILION, GREEN, ORANGE, "#CC79A7", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.", ":")
PANEL = (6.0, 3.8)


def line_style(index: int) -> dict[str, Any]:
    """Dashes as well as colours, so that a print in grey still reads."""
    return {"color": _COLOURS[index % 7], "linestyle": _DASHES[index % 4], "linewidth": 1.8}


def plain(text: str) -> str:
    """A user's text, which matplotlib must not read as mathematics."""
    return str(text).replace("$", r"\$")


def time_label(unit: str) -> str:
    return f"Time ({plain(unit.removesuffix('s'))}s)" if unit else "Time (model units)"


def axes(ax: Axes | None, size: tuple[float, float] = PANEL) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt  # only a caller without axes needs a backend

        ax = plt.subplots(figsize=size, layout="constrained")[1]
    return ax


def _tick(value: float, _: Any) -> str:
    text = f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value + 0.0:.6g}"
    return text.replace("-", "\u2212")


def finish(ax: Axes, x: str, y: str, legend: Sequence[tuple[Any, str]] = ()) -> Axes:
    ax.set(xlabel=x, ylabel=y)
    ax.spines[["top", "right"]].set_visible(False)
    for axis in (ax.xaxis, ax.yaxis):
        if axis.get_scale() == "linear" and isinstance(axis.get_major_locator(), MaxNLocator):
            axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
            axis.set_major_formatter(FuncFormatter(_tick))
    if legend:
        handles, names = zip(*legend, strict=True)
        outside: Any = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if len(legend) > 4 else {}
        ax.legend(handles, [plain(name) for name in names], frameon=False, fontsize=9, **outside)
    return ax


def lines(ax: Axes, t: Any, series: dict[str, Any]) -> list[tuple[Any, str]]:
    return [(ax.plot(t, y, **line_style(i))[0], name) for i, (name, y) in enumerate(series.items())]


def data_points(ax: Axes, t: Any, values: Any, **style: Any) -> Any:
    return ax.plot(t, values, "o", markersize=4, **{"color": "black", **style})[0]
