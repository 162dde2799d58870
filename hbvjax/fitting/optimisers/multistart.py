"""Many descents, a fixed number at a time: as one start ends, the next takes its place."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from hbvjax.fitting.objective.base import SAME_SCORE, Objective

from .marquardt_steps import CHUNK_LENGTH, FIRST_DAMPING, LANES, ChunkResult, run_chunk, starts_at
from .method import Search, ranked

# A start is dropped once it would need this many chunks, at its pace, to catch up with the best.
_HOPELESS = 40
# But one this near the best may be another optimum that fits about as well, and may converge.
NEAR_OPTIMAL = 3.0


@dataclass
class SearchLog:
    """The starts that have ended, in that order, and the course of the whole search."""

    points: list[np.ndarray] = field(default_factory=list)
    scores: list[float] = field(default_factory=list)
    fitted: list[np.ndarray] = field(default_factory=list)
    history: list[float] = field(default_factory=list)
    spent: list[float] = field(default_factory=list)

    @property
    def best(self) -> float:
        return min(self.history, default=math.inf)

    def record(self, chunk: ChunkResult, cost: int) -> None:
        used = chunk.active.any(0)
        self.history += chunk.tried.min(0)[used].tolist()
        self.spent += (cost * chunk.active.sum(0)[used]).tolist()


# Given the optima so far, the next point to start from, or None for no more.
Supply: TypeAlias = Callable[[SearchLog], np.ndarray | None]


def _hopeless(chunk: ChunkResult, best: float) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        behind = chunk.scores - best
        converging_nearby = (behind < NEAR_OPTIMAL) & (chunk.gains > SAME_SCORE)
        return (behind > _HOPELESS * chunk.gains) & ~converging_nearby


def multistart(
    objective: Objective, supply: Supply, iterations: int, evaluations: int | None
) -> Search:
    """Run the starts from `supply`. `iterations` limits each, and `evaluations` all together."""
    cost = 1 + len(objective.lower)
    budget = math.inf if evaluations is None else evaluations
    # On a small budget, a few starts that finish are worth more than many that do not.
    lanes = int(np.clip(budget / (2 * CHUNK_LENGTH * cost), 1, LANES))
    starts = starts_at(objective, np.full((lanes, len(objective.lower)), np.nan))
    ages = np.zeros(lanes, int)
    log = SearchLog()

    def retire(chunk: ChunkResult, ended: np.ndarray) -> None:
        log.points += list(starts.points[ended])
        log.scores += chunk.scores[ended].tolist()
        log.fitted += list(chunk.fitted[ended])
        starts.points[ended] = np.nan

    def affordable() -> float:
        return (budget - sum(log.spent)) / (lanes * cost)

    while not log.spent or affordable() >= 2:
        for lane in np.flatnonzero(np.isnan(starts.points[:, 0])):
            if (point := supply(log)) is not None:
                starts.points[lane] = point
                starts.damping[lane] = FIRST_DAMPING
                ages[lane] = 0
        busy = ~np.isnan(starts.points[:, 0])
        if not busy.any():
            break
        length = int(max(1, min(CHUNK_LENGTH, affordable(), iterations - ages[busy].max())))
        chunk = run_chunk(objective, starts, length)
        log.record(chunk, cost)
        starts.points[busy] = chunk.points[busy]
        starts.damping[:] = chunk.damping
        ages += length
        outrun = _hopeless(chunk, log.best) & (length == CHUNK_LENGTH)
        exhausted = (ages >= iterations) | (affordable() < 2)
        retire(chunk, busy & (chunk.finished | outrun | exhausted))
    return ranked(*map(np.array, (log.points, log.scores, log.history, log.spent)))
