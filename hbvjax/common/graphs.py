"""Small directed graphs, as Boolean matrices."""

import numpy as np
from jaxtyping import Bool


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
