"""The columns of a diagram: which one each box is in, and the order within each."""

import itertools
import random
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import TypeVar

import numpy as np
from grandalf.graphs import Edge, Vertex, graph_core
from grandalf.layouts import SugiyamaLayout, VertexViewer

from hbvjax.common.graphs import reachable

from .arrows import Arrow, ArrowKind

Item = TypeVar("Item", bound=Hashable)

_TRIES = 12


def stages(
    names: Sequence[str], infected: Collection[str], arrows: Sequence[Arrow]
) -> dict[str, int]:
    """In the order of the disease. An arrow that would close a loop is the one that points back.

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


def untangled(items: Mapping[Item, int], links: Sequence[tuple[Item, Item]]) -> list[list[Item]]:
    """The order in each column. `items` has the column of each, and a link leads to the next."""
    # The library starts every chain in the first column, so later ones are led in by blanks.
    entered = {second for _, second in links}
    every: list[tuple[Hashable, Hashable]] = list(links)
    for item in (one for one in items if one not in entered):
        every += itertools.pairwise([*(object() for _ in range(items[item])), item])

    def ordered(links: Sequence[tuple[Hashable, Hashable]]) -> list[list[Item]]:
        vertices = {item: Vertex(item) for item in itertools.chain(items, *links)}
        for vertex in vertices.values():
            vertex.view = VertexViewer()
        edges = [Edge(vertices[first], vertices[second]) for first, second in links]
        layout = SugiyamaLayout(graph_core(list(vertices.values()), edges))
        layout.init_all(inverted_edges=[])
        for is_last in (False, False, True):
            list(layout.ordering_step(oneway=is_last))
        return [[one.data for one in layer if one.data in items] for layer in layout.layers]

    # The heuristic keeps much of the order that it starts from.
    draw = random.Random(0)
    starts = [every, *(draw.sample(every, len(every)) for _ in range(_TRIES))]
    return min(map(ordered, starts), key=lambda columns: _crossings(columns, links))
