"""The efficient frontier of some options, in the plane of cost against effect."""

import itertools
from collections.abc import Collection

import numpy as np

from hbvjax.common.notices import Verdict


class Dominance(Verdict):
    """Where an option stands in the plane of cost against what it averts."""

    FRONTIER = "frontier"
    DOMINATED = "dominated"  # another costs no more and averts as much
    EXTENDEDLY_DOMINATED = "extendedly dominated"  # a mixture of two others does
    INFEASIBLE = "infeasible"  # it cannot keep the constraints


def cost_effectiveness(
    costs: np.ndarray, effects: np.ndarray, infeasible: Collection[int] = (), tie: float = 0.0
) -> tuple[list[Dominance], dict[int, float]]:
    """Return the status of each option, and the ICER of those on the frontier after its first.

    Effects that differ by no more than `tie` count as equal.
    """
    status = [
        Dominance.INFEASIBLE if i in infeasible else Dominance.DOMINATED for i in range(len(costs))
    ]
    frontier: list[int] = []

    def ratio(first: int, second: int) -> float:
        return float((costs[second] - costs[first]) / (effects[second] - effects[first]))

    for option in np.lexsort((-effects, costs)):
        if option in infeasible or (frontier and not effects[option] > effects[frontier[-1]] + tie):
            continue
        while len(frontier) > 1 and ratio(*frontier[-2:]) > ratio(frontier[-1], option):
            status[frontier.pop()] = Dominance.EXTENDEDLY_DOMINATED
        frontier.append(option)
        status[option] = Dominance.FRONTIER
    return status, {second: ratio(first, second) for first, second in itertools.pairwise(frontier)}
