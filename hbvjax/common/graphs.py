"""Small directed graphs, as Boolean matrices."""

import numpy as np
from jaxtyping import Bool


def reachable(edges: Bool[np.ndarray, "n n"]) -> Bool[np.ndarray, "n n"]:
    """Where a path of any length leads, the empty one included."""
    reach = edges | np.eye(len(edges), dtype=bool)
    while True:
        further = reach.astype(float) @ reach > 0
        if (further == reach).all():
            return reach
        reach = further


def cycles(edges: Bool[np.ndarray, "n n"]) -> list[Bool[np.ndarray, " n"]]:
    """The sets within which every node leads to every other, in the order of their first nodes."""
    reach = reachable(edges)
    mutual = reach & reach.T
    return [row for index, row in enumerate(mutual) if row.argmax() == index]
