"""A flow diagram as shapes. Lengths are in points, and positions are centres."""

import functools
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from hbvjax.plot.labels import mathtext

from .arrows import ArrowKind

FONT_SIZE = 10.0

Position: TypeAlias = tuple[float, float]


class Rectangle(NamedTuple):
    x: float
    y: float
    width: float
    height: float

    def moved(self, dx: float, dy: float) -> "Rectangle":
        return self._replace(x=self.x + dx, y=self.y + dy)


class Text(NamedTuple):
    latex: str
    place: Rectangle


class Box(NamedTuple):
    name: str
    latex: str
    place: Rectangle
    is_infected: bool


class Line(NamedTuple):
    """The path of an arrow. It curves between points that differ in both coordinates."""

    source: str | None
    target: str | None
    points: list[Position]
    kind: ArrowKind
    label: Text


@dataclass
class Scene:
    """The shapes of a diagram, which reaches from the origin to the right and down."""

    width: float = 0.0
    height: float = 0.0
    boxes: list[Box] = field(default_factory=list)
    lines: list[Line] = field(default_factory=list)
    frames: list[Rectangle] = field(default_factory=list)
    key: list[Text] = field(default_factory=list)

    def add(self, other: "Scene", dx: float, dy: float) -> None:
        """Add the shapes of another scene, moved by (dx, dy)."""

        def moved(text: Text) -> Text:
            return text._replace(place=text.place.moved(dx, dy))

        self.boxes += [box._replace(place=box.place.moved(dx, dy)) for box in other.boxes]
        for line in other.lines:
            points = [(x + dx, y + dy) for x, y in line.points]
            self.lines.append(line._replace(points=points, label=moved(line.label)))
        self.frames += [frame.moved(dx, dy) for frame in other.frames]
        self.key += map(moved, other.key)
        self.width = max(self.width, dx + other.width)
        self.height = max(self.height, other.height - dy)


def font_for(latex: str) -> str:
    """Choose LaTeX's own font, so that TikZ needs the same room, unless there is user's text.

    That font has no _ or <.
    """
    return "dejavuserif" if r"\text" in latex else "cm"


@functools.lru_cache(maxsize=1024)
def measured(latex: str) -> Rectangle:
    """Return the room that a label needs, as a rectangle around the origin."""
    font = FontProperties(size=FONT_SIZE, math_fontfamily=font_for(latex))
    width, height, _ = text_to_path.get_text_width_height_descent(mathtext(latex), font, True)
    return Rectangle(0.0, 0.0, 1.04 * width + 2, max(height + 2, 11.0))
