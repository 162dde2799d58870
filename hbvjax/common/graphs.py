"""Small directed graphs, as Boolean matrices or as the names that each name needs."""

import graphlib
from collections.abc import Callable, Iterable, Mapping

import numpy as np
from jaxtyping import Bool

from .errors import InputError


def reachable(edges: Bool[np.ndarray, "n n"]) -> Bool[np.ndarray, "n n"]:
    """Compute the reflexive transitive closure of a graph."""
    reach = edges | np.eye(len(edges), dtype=bool)
    while True:
        further = reach.astype(float) @ reach > 0
        if (further == reach).all():
            return reach
        reach = further


def strong_components(edges: Bool[np.ndarray, "n n"]) -> list[Bool[np.ndarray, " n"]]:
    """Find the strongly connected components, in the order of their first nodes."""
    reach = reachable(edges)
    mutual = reach & reach.T
    return [row for index, row in enumerate(mutual) if row.argmax() == index]


def dependencies(
    names: Iterable[str], needs: Callable[[str], Iterable[str]]
) -> dict[str, list[str]]:
    """Return the graph of these names and of all that they need, directly or through others."""
    graph, waiting = {}, list(names)
    for name in waiting:
        if name not in graph:
            graph[name] = list(needs(name))
            waiting += graph[name]
    return graph


def topological_order(graph: Mapping[str, Iterable[str]], what: str) -> list[str]:
    """List each name after those that it needs, or refuse a cycle among `what` they are."""
    try:
        return list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as error:
        cycle = " -> ".join(reversed(error.args[1]))
        raise InputError(f"These {what} are circular: {cycle}.") from None
