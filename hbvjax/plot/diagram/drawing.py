"""The flow diagram in matplotlib."""

import itertools

import matplotlib.text
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch
from matplotlib.path import Path
from matplotlib.transforms import Bbox

from hbvjax.model.model import Model
from hbvjax.plot.labels import mathtext
from hbvjax.plot.style import GREY, VERMILION, axes
from hbvjax.runtime.eager import eager

from .arrows import ArrowKind
from .composition import scene_of
from .scene import FONT_SIZE, Position, Rectangle, Scene, font_for

HEALTHY, INFECTED = "#DCEBF5", "#F9DFCC"
_BORDER = 3.0


class _ScaledText(matplotlib.text.Text):
    """Text that keeps its size relative to the boxes, however large the axes are."""

    def _rescale(self) -> None:
        (left, _), (right, _) = self.get_transform().transform([(0, 0), (1, 0)])
        self.set_fontsize(FONT_SIZE * (right - left) * 72 / self.figure.dpi)  # type: ignore[union-attr]

    def draw(self, renderer: RendererBase) -> None:
        self._rescale()
        super().draw(renderer)

    def get_window_extent(
        self, renderer: RendererBase | None = None, dpi: float | None = None
    ) -> Bbox:
        self._rescale()
        return super().get_window_extent(renderer, dpi)  # type: ignore[call-arg]


def path_through(points: list[Position]) -> Path:
    """Join points by straight lines, and by S-curves where both coordinates change."""
    vertices, codes = [points[0]], [Path.MOVETO]
    for (x, y), (next_x, next_y) in itertools.pairwise(points):
        middle = (x + next_x) / 2
        controls = [] if x == next_x or y == next_y else [(middle, y), (middle, next_y)]
        vertices += [*controls, (next_x, next_y)]
        codes += [Path.CURVE4] * 3 if controls else [Path.LINETO]
    return Path(vertices, codes)


def size_of(scene: Scene) -> tuple[float, float]:
    """Return the width and height of a scene's figure, in inches."""
    return (scene.width + 2 * _BORDER) / 72 + 0.1, (scene.height + 2 * _BORDER) / 72 + 0.1


def draw_scene(scene: Scene, ax: Axes) -> Axes:
    def rounded(place: Rectangle, **style: object) -> None:
        corner = place.x - place.width / 2, place.y - place.height / 2
        shape = "round,pad=0,rounding_size=3"
        ax.add_patch(FancyBboxPatch(corner, place.width, place.height, shape, **style))  # type: ignore[arg-type]

    def write(latex: str, place: Rectangle) -> None:
        text = _ScaledText(place.x, place.y, mathtext(latex), ha="center", va="center")
        text.set(math_fontfamily=font_for(latex), in_layout=False, clip_on=False, zorder=3)
        ax.add_artist(text)

    for frame in scene.frames:
        rounded(frame, fill=False, edgecolor="#AAAAAA", linewidth=0.7, linestyle=":")
    for box in scene.boxes:
        shade = INFECTED if box.is_infected else HEALTHY
        rounded(box.place, facecolor=shade, edgecolor=GREY, linewidth=0.8)
        write(box.latex, box.place)
    for line in scene.lines:
        infects = line.kind is ArrowKind.INFECTION
        arrow = FancyArrowPatch(
            path=path_through(line.points),
            arrowstyle="-|>",
            mutation_scale=8,
            color=VERMILION if infects else GREY,
            linewidth=1.2 if infects else 0.8,
            linestyle="--" if line.kind is ArrowKind.EVENT else "-",
        )
        ax.add_patch(arrow)
    for text in (*(line.label for line in scene.lines), *scene.key):
        write(*text)
    ax.set(xlim=(-_BORDER, scene.width + _BORDER), ylim=(-scene.height - _BORDER, _BORDER))
    ax.set_aspect("equal")
    ax.set_axis_off()
    return ax


@eager()
def flow_diagram(model: Model, ax: Axes | None = None) -> Axes:
    """Draw the compartments as boxes, and the flows as arrows with their rates per head.

    Infected classes and new infections are orange, and events dashed. An inflow has its whole rate.

    Args:
        model: A model of up to 24 compartments.
        ax: The axes to draw on. By default, new ones.
    """
    scene = scene_of(model)
    return draw_scene(scene, axes(ax, size_of(scene)))
