"""The flow diagram as TikZ that an author can edit."""

import itertools

from hbvjax.model.model import Model
from hbvjax.plot.style import VERMILION
from hbvjax.runtime.eager import eager

from .composition import scene_of
from .drawing import HEALTHY, INFECTED
from .scene import Box, Line, Position, Rectangle, Scene

_OPENING = rf"""% Needs \usepackage{{amsmath,tikz}}. Lengths are in points.
\definecolor{{healthy}}{{HTML}}{{{HEALTHY[1:]}}}
\definecolor{{infected}}{{HTML}}{{{INFECTED[1:]}}}
\definecolor{{infection}}{{HTML}}{{{VERMILION[1:]}}}
\begin{{tikzpicture}}[x=1pt, y=1pt, inner sep=0pt,
    box/.style={{draw=black!65, rounded corners=3pt}},
    population/.style={{draw=black!35, dotted, rounded corners=3pt}},
    flow/.style={{-latex, draw=black!65, line width=0.8pt}},
    infection/.style={{flow, draw=infection, line width=1.2pt}},
    event/.style={{flow, dashed}}]"""


def _at(x: float, y: float) -> str:
    return f"({x:.1f}, {y:.1f})"


def _sized(place: Rectangle) -> str:
    return f"minimum width={place.width:.1f}pt, minimum height={place.height:.1f}pt"


def _on(box: Box, node: str, point: Position) -> str:
    """Write a point on a box's edge by the box's name, so that the arrow follows a moved box."""
    dx, dy = point[0] - box.place.x, point[1] - box.place.y
    if abs(dx) < 1:
        return f"({node}.{'north' if dy > 0 else 'south'})"
    shift = f"[yshift={dy:.1f}pt]" if abs(dy) > 0.1 else ""
    return f"({shift}{node}.{'east' if dx > 0 else 'west'})"


def _arrow(line: Line, boxes: dict[str, Box], nodes: dict[str, str]) -> str:
    stops = [_at(*point) for point in line.points]
    for end, name in ((0, line.source), (-1, line.target)):
        if name:
            stops[end] = _on(boxes[name], nodes[name], line.points[end])
    path = stops[0]
    for ((x, y), (next_x, next_y)), stop in zip(
        itertools.pairwise(line.points), stops[1:], strict=True
    ):
        half = (next_x - x) / 2
        is_straight = x == next_x or y == next_y
        path += (
            f" -- {stop}"
            if is_straight
            else f" .. controls +{_at(half, 0)} and +{_at(-half, 0)} .. {stop}"
        )
    label = line.label
    return rf"\draw[{line.kind}] {path}; \node at {_at(*label.place[:2])} {{${label.latex}$}};"


def tikz_of(scene: Scene) -> str:
    boxes = {box.name: box for box in scene.boxes}
    is_safe = all(name.isascii() and name.replace("_", "").isalnum() for name in boxes)
    nodes = {
        name: name if is_safe else f"box{number}" for number, name in enumerate(boxes, start=1)
    }
    lines = [
        rf"\node[population, {_sized(one)}] at {_at(one.x, one.y)} {{}};" for one in scene.frames
    ]
    for box in scene.boxes:
        style = f"box, fill={'infected' if box.is_infected else 'healthy'}, {_sized(box.place)}"
        lines.append(
            rf"\node[{style}] ({nodes[box.name]}) at {_at(*box.place[:2])} {{${box.latex}$}};"
        )
    lines += [_arrow(line, boxes, nodes) for line in scene.lines]
    lines += [rf"\node at {_at(*text.place[:2])} {{${text.latex}$}};" for text in scene.key]
    return "\n".join([_OPENING, *(f"  {line}" for line in lines), r"\end{tikzpicture}", ""])


@eager()
def flow_diagram_tikz(model: Model) -> str:
    """Return the text of a `tikzpicture` with the same diagram as `flow_diagram`.

    Args:
        model: A model of up to 24 compartments.
    """
    return tikz_of(scene_of(model))
