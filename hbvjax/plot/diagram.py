"""The flow diagram."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, FancyArrowPatch

from hbvjax.common.errors import InputError
from hbvjax.model.model import Model
from hbvjax.structure.derived import structure_of

from .style import GREY, VERMILION, axes, plain

MOST_COMPARTMENTS = 24
SIZE = (6.0, 5.0)


def flow_diagram(model: Model, ax: Axes | None = None) -> Axes:
    """Compartments on a ring, where no arrow can pass through one. Infected ones are shaded.

    Args:
        model: A model of up to 24 compartments.
        ax: The axes to draw on. By default, new ones.
    """
    names = model.compartments
    if len(names) > MOST_COMPARTMENTS:
        raise InputError(f"A diagram of over {MOST_COMPARTMENTS} compartments would be unreadable.")
    ax, radius = axes(ax, SIZE), min(0.2, 1.7 / len(names))
    angles = dict(zip(names, np.pi - 2 * np.pi * np.arange(len(names)) / len(names), strict=True))

    def spot(name: str, distance: float = 1.0, turn: float = 0.0) -> tuple[float, float]:
        return distance * np.cos(angles[name] + turn), distance * np.sin(angles[name] + turn)

    nodes = {}
    for name in names:
        shade = "#F9DFCC" if name in model.infected else "#DCEBF5"
        nodes[name] = ax.add_patch(Circle(spot(name), radius, facecolor=shade, edgecolor=GREY))
        size = min(13, 220 * radius / max(len(name), 2))
        x, y = spot(name)
        ax.text(x, y, plain(name), ha="center", va="center", fontsize=size)
    edges: dict[tuple[str, str], bool] = {}
    for flow in structure_of(model).transfers:
        ends = (str(flow.source or ""), str(flow.target or ""))  # "" is outside
        edges[ends] = edges.get(ends, False) or flow.infection
    for (source, target), infects in edges.items():
        start = spot(source) if source else spot(target, 1.22 + radius, 0.13)
        end = spot(target) if target else spot(source, 1.22 + radius, -0.13)
        both_ways = source and target and (target, source) in edges
        arrow = FancyArrowPatch(
            start,
            end,
            patchA=nodes.get(source),
            patchB=nodes.get(target),
            arrowstyle="-|>",
            mutation_scale=13,
            connectionstyle=f"arc3,rad={0.12 if both_ways else 0}",
            color=VERMILION if infects else GREY,
            linewidth=2.0 if infects else 1.0,
        )
        ax.add_patch(arrow)
    keys = [Line2D([], [], color=VERMILION, linewidth=2), Line2D([], [], color=GREY, linewidth=1)]
    ax.legend(
        keys,
        ["new infections", "other flows"],
        frameon=False,
        fontsize=9,
        ncols=2,
        loc="lower center",
    )
    ax.set(xlim=(-1.5, 1.5), ylim=(-1.7, 1.5), aspect="equal")
    ax.set_axis_off()
    return ax
