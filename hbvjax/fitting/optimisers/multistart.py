"""Many descents through a few lanes: as one start ends, the next takes its place."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from .marquardt_steps import FIRST_DAMPING, LANES, STRETCH, Stretch, run_stretch, starts_at
from .method import Search, ranked
from .objective import SAME_SCORE, Objective

# A start is dropped once it would need this many stretches, at its pace, to catch up with the best.
_HOPELESS = 40
# But one this near the best may be another optimum that fits about as well, and is let settle.
ABOUT_AS_GOOD = 3.0


@dataclass
class Tally:
    """The starts that have ended, in that order, and the course of the whole search."""

    points: list[np.ndarray] = field(default_factory=list)
    scores: list[float] = field(default_factory=list)
    fitted: list[np.ndarray] = field(default_factory=list)
    history: list[float] = field(default_factory=list)
    spent: list[float] = field(default_factory=list)

    @property
    def best(self) -> float:
        return min(self.history, default=math.inf)

    def record(self, stretch: Stretch, cost: int) -> None:
        used = stretch.active.any(0)
        self.history += stretch.tried.min(0)[used].tolist()
        self.spent += (cost * stretch.active.sum(0)[used]).tolist()


# Given the tally so far, the next point to start from, or None for no more.
Supply: TypeAlias = Callable[[Tally], np.ndarray | None]


def _hopeless(stretch: Stretch, best: float) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        behind = stretch.scores - best
        settling_nearby = (behind < ABOUT_AS_GOOD) & (stretch.gains > SAME_SCORE)
        return (behind > _HOPELESS * stretch.gains) & ~settling_nearby


def multistart(
    objective: Objective, supply: Supply, iterations: int, evaluations: int | None
) -> Search:
    """`iterations` limits each start, and `evaluations` all of them together."""
    cost = 1 + len(objective.lower)
    budget = math.inf if evaluations is None else evaluations
    # On a small budget, a few starts that finish are worth more than many that do not.
    lanes = int(np.clip(budget / (2 * STRETCH * cost), 1, LANES))
    starts = starts_at(objective, np.full((lanes, len(objective.lower)), np.nan))
    ages = np.zeros(lanes, int)
    tally = Tally()

    def retire(stretch: Stretch, ended: np.ndarray) -> None:
        tally.points += list(starts.points[ended])
        tally.scores += stretch.scores[ended].tolist()
        tally.fitted += list(stretch.fitted[ended])
        starts.points[ended] = np.nan

    def affordable() -> float:
        return (budget - sum(tally.spent)) / (lanes * cost)

    while not tally.spent or affordable() >= 2:
        for lane in np.flatnonzero(np.isnan(starts.points[:, 0])):
            if (point := supply(tally)) is not None:
                starts.points[lane] = point
                starts.damping[lane] = FIRST_DAMPING
                ages[lane] = 0
        busy = ~np.isnan(starts.points[:, 0])
        if not busy.any():
            break
        length = int(max(1, min(STRETCH, affordable(), iterations - ages[busy].max())))
        stretch = run_stretch(objective, starts, length)
        tally.record(stretch, cost)
        starts.points[busy] = stretch.points[busy]
        starts.damping[:] = stretch.damping
        ages += length
        outrun = _hopeless(stretch, tally.best) & (length == STRETCH)
        exhausted = (ages >= iterations) | (affordable() < 2)
        retire(stretch, busy & (stretch.finished | outrun | exhausted))
    return ranked(*map(np.array, (tally.points, tally.scores, tally.history, tally.spent)))
