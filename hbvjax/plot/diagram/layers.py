"""The columns of a diagram: which one each box is in, and the order within each."""

import itertools
import random
import statistics
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import TypeVar

import numpy as np

from hbvjax.common.graphs import reachable

from .arrows import Arrow, ArrowKind

Item = TypeVar("Item", bound=Hashable)

_STARTS = 30
_SWEEPS = 3


def stages(
    names: Sequence[str], infected: Collection[str], arrows: Sequence[Arrow]
) -> dict[str, int]:
    """Give each class its column, in the order of the disease, breaking loops where need be.

    A class that is entered only from outside comes after those that its inflow depends on.
    """
    place = {name: index for index, name in enumerate(names)}

    def precedence(arrow: Arrow) -> tuple[bool, ...]:
        is_back = place[str(arrow.source)] > place[str(arrow.target)]
        is_infection = arrow.kind is ArrowKind.INFECTION or (
            arrow.source not in infected and arrow.target in infected and not is_back
        )
        return not is_infection, is_back, arrow.source not in infected

    before = np.zeros((len(names), len(names)), bool)
    inner = [one for one in arrows if one.source and one.target]
    for arrow in sorted(inner, key=precedence):
        first, second = place[str(arrow.source)], place[str(arrow.target)]
        before[(second, first) if reachable(before)[second, first] else (first, second)] = True
    for arrow in (one for one in arrows if not one.source and one.target in infected):
        second = place[str(arrow.target)]
        read = [place[name] for name in names if name in map(str, arrow.rate.free_symbols)]
        if not before[:, second].any():
            before[read, second] = ~reachable(before)[second, read]
    ranks = np.zeros(len(names), int)
    for _ in names:
        ranks = np.max(before * (ranks[:, None] + 1), axis=0)
    return dict(zip(names, ranks.tolist(), strict=True))


def _crossings(columns: list[list[Item]], links: Sequence[tuple[Item, Item]]) -> int:
    where = {item: (c, row) for c, column in enumerate(columns) for row, item in enumerate(column)}
    return sum(
        where[a][0] == where[c][0] and (where[a][1] - where[c][1]) * (where[b][1] - where[d][1]) < 0
        for (a, b), (c, d) in itertools.combinations(links, 2)
    )


def _sweep(columns: list[list[Item]], neighbours: Mapping[Item, list[Item]]) -> None:
    """Sort each column by the mean row of each item's neighbours in the column before it."""
    for before, column in itertools.pairwise(columns):
        rows = {item: (row + 0.5) / len(before) for row, item in enumerate(before)}
        barycentres = {}
        for row, item in enumerate(column):
            linked = [rows[one] for one in neighbours[item] if one in rows]
            barycentres[item] = statistics.fmean(linked or [(row + 0.5) / len(column)])
        column.sort(key=barycentres.__getitem__)


def untangled(items: Mapping[Item, int], links: Sequence[tuple[Item, Item]]) -> list[list[Item]]:
    """Order each column so that few links cross, by the barycentre heuristic.

    `items` gives the column of each, and a link leads from one column to the next.
    """
    neighbours: dict[Item, list[Item]] = {item: [] for item in items}
    for first, second in links:
        neighbours[first].append(second)
        neighbours[second].append(first)

    def ordered(start: Sequence[Item]) -> list[list[Item]]:
        columns = [[one for one in start if items[one] == c] for c in sorted(set(items.values()))]
        for direction in (1, -1) * _SWEEPS + (1,):
            _sweep(columns[::direction], neighbours)
        return columns

    # The heuristic keeps much of the order that it starts from.
    draw = random.Random(0)
    starts = [list(items), *(draw.sample(list(items), len(items)) for _ in range(_STARTS))]
    return min(map(ordered, starts), key=lambda columns: _crossings(columns, links))
