"""A figure or a table, with its caption."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hbvjax.common.results import Frame
from hbvjax.plot.style import PANEL

MOST_PANELS = 24
HALF = (3.9, 2.7)  # of the width of a page
BESIDE = (4.2, 3.3)  # likewise, with a legend above
MOST_ROWS = 120


@dataclass(frozen=True)
class Exhibit:
    """A table, or the panels of a figure, or both. `name` is the stem of its files.

    The table behind a figure is printed too if it has a `table_caption`. A reader sees
    `printed` in its place, if there is one.
    """

    name: str
    caption: str
    table: "Frame | None" = None
    panels: Sequence[Callable[..., Axes]] = ()
    size: tuple[float, float] = PANEL
    columns: int = 1
    table_caption: str = ""
    is_printed: bool = True
    tikz: str = ""
    printed: "Frame | None" = None

    @property
    def printed_table(self) -> "Frame | None":
        return self.table if self.printed is None else self.printed

    @property
    def printed_caption(self) -> str:
        """The caption of the table, or "" if the report leaves the table to its files."""
        if self.table is None or not self.is_printed or len(self.table) > MOST_ROWS:
            return ""
        return self.table_caption if self.panels else self.caption

    @property
    def _grid(self) -> tuple[int, int]:
        count = min(len(self.panels), MOST_PANELS)
        return math.ceil(count / self.columns), min(self.columns, count)

    @property
    def inches(self) -> tuple[float, float]:
        if self._grid == (1, 1) and self.size == HALF:
            return PANEL
        return self.size[0] * self._grid[1], self.size[1] * self._grid[0]

    def figure(self) -> Figure:
        figure = Figure(figsize=self.inches, layout="constrained")
        for place, draw in enumerate(self.panels[:MOST_PANELS], start=1):
            draw(ax=figure.add_subplot(*self._grid, place))
        return figure
