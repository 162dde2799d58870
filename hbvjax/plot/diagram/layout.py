"""Where everything goes in the diagram of one population.

Columns of boxes alternate with columns for labels. In each column that it crosses, an arrow is
level and has a slot of its own, and it bends only in the gaps between columns. So no arrow can
pass through a box or a label, and no label can touch another.
"""

import itertools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.optimize import linprog

from .arrows import Arrow, ArrowKind
from .layers import stages, untangled
from .scene import Box, Line, Position, Rectangle, Scene, Text, measured

_BOX_HEIGHT = 26.0
_STUB = 15.0  # the length of an arrow from or to the outside
_HEAD = 5.0  # the level part of an arrow beside a box
_REACH = 9.5  # from the middle of a box's side to its rounded corner
_CLEAR = 5.0
_WIDEST_GAP = 20.0


@dataclass(eq=False)
class _Slot:
    """A box with its births and deaths, or one arrow's place in a column."""

    width: float = 0.0
    above: float = 1.0
    below: float = 1.0
    x: float = 0.0
    y: float = 0.0


_Link: TypeAlias = tuple[_Slot, _Slot]


class DiagramLayout:
    """The positions of the boxes, arrows and labels of one population."""

    def __init__(
        self, boxes: Mapping[str, str], infected: Collection[str], arrows: Mapping[Arrow, str]
    ):
        """Lay everything out. `boxes` and `arrows` give the LaTeX that is written on each."""
        self._latex, self._infected, self._labels = boxes, infected, arrows
        self._box_widths = {
            name: max(_BOX_HEIGHT, measured(one).width + 8) for name, one in boxes.items()
        }
        inner = [one for one in arrows if one.source and one.target]
        self._stages = stages(list(boxes), infected, list(arrows))
        self._boxes = {name: self._box_slot(name) for name in boxes}
        self._widths = np.zeros(2 * max(self._stages.values()) + 1)
        for name, slot in self._boxes.items():
            self._widen(2 * self._stages[name], slot.width)
        self._labelled: dict[Arrow, _Slot] = {}
        self._paths = {one: self._path(one) for one in sorted(inner, key=self._length)}
        links = [pair for path in self._paths.values() for pair in itertools.pairwise(path)]
        slots = {slot: 2 * self._stages[name] for name, slot in self._boxes.items()}
        for first, second in links:
            slots[second] = slots[first] + 1
        self._columns = untangled(slots, links) if links else [list(slots)]
        self._sides = self._sides_of_boxes(links)
        self._ports = self._spread_ports()
        self._set_heights(list(slots))
        self._level_ports()
        self._edges = self._set_columns(links)

    def _ends(self, arrow: Arrow) -> list[str]:
        return sorted([str(arrow.source), str(arrow.target)], key=self._stages.__getitem__)

    def _length(self, arrow: Arrow) -> int:
        left, right = self._ends(arrow)
        return self._stages[right] - self._stages[left]

    def _widen(self, column: int, width: float) -> None:
        self._widths[column] = max(self._widths[column], width)

    def _stub(self, source: str | None, target: str | None) -> Arrow | None:
        return next(
            (one for one in self._labels if (one.source, one.target) == (source, target)), None
        )

    def _box_slot(self, name: str) -> _Slot:
        stubs = [self._stub(None, name), self._stub(name, None)]
        sizes = [measured(self._labels[one]) if one else None for one in stubs]
        above, below = (_BOX_HEIGHT / 2 + (_STUB + one.height if one else 0) for one in sizes)
        widths = [self._box_widths[name] + 2 * _HEAD, *(one.width for one in sizes if one)]
        return _Slot(max(widths), above, below)

    def _path(self, arrow: Arrow) -> list[_Slot]:
        """Return an arrow's slots from left to right. Its label goes where there is most room."""
        left, right = self._ends(arrow)
        between = {c: _Slot() for c in range(2 * self._stages[left] + 1, 2 * self._stages[right])}
        size, middle = measured(self._labels[arrow]), self._stages[left] + self._stages[right]
        column = min(between, key=lambda c: (max(size.width - self._widths[c], 0), abs(c - middle)))
        self._labelled[arrow] = between[column] = _Slot(size.width, size.height + 1)
        self._widen(column, size.width)
        return [self._boxes[left], *between.values(), self._boxes[right]]

    def _sides_of_boxes(self, links: Sequence[_Link]) -> list[list[_Link]]:
        """Return the links on each side of each box, from the top."""
        row = {slot: index for column in self._columns for index, slot in enumerate(column)}
        sides = []
        for box in self._boxes.values():
            for slots in ([b for a, b in links if a is box], [a for a, b in links if b is box]):
                sides.append([(box, slot) for slot in sorted(slots, key=row.__getitem__)])
        return list(filter(None, sides))

    def _spread_ports(self) -> dict[_Link, float]:
        """Return how far above the middle of its box each arrow meets it."""
        ports: dict[_Link, float] = {}
        for side in self._sides:
            step = min(14.0, 2 * _REACH / max(len(side) - 1, 1))
            ports |= {link: step * ((len(side) - 1) / 2 - i) for i, link in enumerate(side)}
        return ports

    def _set_heights(self, slots: list[_Slot]) -> None:
        """Keep the arrows as level as the order in each column allows, by a linear programme."""
        alignments: list[
            tuple[_Slot, _Slot, float, float]
        ] = []  # first + offset = second, weighted
        for arrow, path in self._paths.items():
            for first, second in itertools.pairwise(path):
                offset = self._ports.get((first, second), 0) - self._ports.get((second, first), 0)
                is_inside = first is not path[0] and second is not path[-1]
                alignments.append((first, second, offset, 6.0 if is_inside else 1.0))
            if len(path) == 3 and arrow.source == self._ends(arrow)[0]:
                is_main = arrow.kind is ArrowKind.INFECTION or arrow.source in self._infected
                alignments.append((path[0], path[-1], 0.0, 4.0 if is_main else 1.5))
        unit = dict(zip(slots, np.eye(len(slots), len(slots) + len(alignments)), strict=True))
        rows, limits = [], []
        for (first, second, offset, _), slack in zip(
            alignments,
            np.eye(len(alignments), len(slots) + len(alignments), len(slots)),
            strict=True,
        ):
            rows += [unit[first] - unit[second] - slack, unit[second] - unit[first] - slack]
            limits += [-offset, offset]
        for column in self._columns:
            rows.append(unit[column[0]])
            limits.append(-column[0].above)
            for upper, lower in itertools.pairwise(column):
                rows.append(unit[lower] - unit[upper])
                limits.append(-(upper.below + _CLEAR + lower.above))
        costs = [-1e-3] * len(slots) + [weight for *_, weight in alignments]
        for slot, y in zip(
            slots, linprog(costs, rows, limits, bounds=(None, None)).x, strict=False
        ):
            slot.y = round(float(y), 2)

    def _level_ports(self) -> None:
        """Straighten an arrow that is alone on its side of a box, by moving its port."""
        for side in self._sides:
            (box, slot), *others = side
            if not others and abs(slot.y - box.y) <= _REACH:
                self._ports[box, slot] = slot.y - box.y

    def _heights_of(self, first: _Slot, second: _Slot) -> tuple[float, float]:
        heights = [
            a.y + self._ports.get((a, b), 0.0) for a, b in ((first, second), (second, first))
        ]
        return round(heights[0], 1), round(heights[1], 1)

    def _set_columns(self, links: Sequence[_Link]) -> dict[_Slot, tuple[float, float]]:
        """Place the columns, and return the edges of each slot's. A steep bend gets more room."""
        edges: dict[_Slot, tuple[float, float]] = {}
        x = 0.0
        for column, width in zip(self._columns, self._widths, strict=True):
            for slot in column:
                slot.x, edges[slot] = x + width / 2, (x, x + width)
            rises = [np.ptp(self._heights_of(*link)) for link in links if link[0] in column]
            x += width + min(_WIDEST_GAP, 1 + 3 * np.sqrt(max(rises, default=0.0)))
        return edges

    def _line(self, arrow: Arrow) -> Line:
        path, (left, right) = self._paths[arrow], self._ends(arrow)
        points: list[Position] = []
        for first, second in itertools.pairwise(path):
            before, after = self._heights_of(first, second)
            if before != after:
                points += [(self._edges[first][1], before), (self._edges[second][0], after)]
        start = path[0].x + self._box_widths[left] / 2, self._heights_of(*path[:2])[0]
        end = path[-1].x - self._box_widths[right] / 2, self._heights_of(*path[-2:])[1]
        slot, size = self._labelled[arrow], measured(self._labels[arrow])
        label = Text(self._labels[arrow], size.moved(slot.x, slot.y + 1 + size.height / 2))
        points = [start, *points, end][:: 1 if arrow.source == left else -1]
        return Line(arrow.source, arrow.target, points, arrow.kind, label)

    def _stub_line(self, arrow: Arrow) -> Line:
        slot, size = self._boxes[str(arrow.source or arrow.target)], measured(self._labels[arrow])
        up = 1 if arrow.target else -1
        near, far = (slot.y + up * (_BOX_HEIGHT / 2 + length) for length in (0, _STUB))
        label = Text(self._labels[arrow], size.moved(slot.x, far + up * size.height / 2))
        return Line(
            arrow.source, arrow.target, [(slot.x, far), (slot.x, near)][::up], arrow.kind, label
        )

    def scene(self) -> Scene:
        boxes = [
            Box(
                name,
                self._latex[name],
                Rectangle(slot.x, slot.y, self._box_widths[name], _BOX_HEIGHT),
                name in self._infected,
            )
            for name, slot in self._boxes.items()
        ]
        lines = [
            self._line(one) if one in self._paths else self._stub_line(one) for one in self._labels
        ]
        width = max(right for _, right in self._edges.values())
        return Scene(width, max(slot.below - slot.y for slot in self._edges), boxes, lines)
