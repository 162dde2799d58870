"""Many descents, chunk by chunk, each for as long as it is worth going on."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from hbvjax.common.arrays import item
from hbvjax.fitting.objective.base import SAME_SCORE, Objective
from hbvjax.runtime.parallel.hardware import hardware

from .marquardt_steps import (
    CHUNK_LENGTH,
    FIRST_DAMPING,
    PATIENCE,
    ChunkResult,
    Patience,
    Starts,
    run_chunk,
    starts_at,
)
from .method import Search, ranked

# A start is dropped once it would need this many chunks, at its pace, to catch up with the best.
_HOPELESS = 40
# But one this near the best may be another optimum that fits about as well, and may converge.
NEAR_OPTIMAL = 3.0
# Among rivals, a start is dropped if so many times its pace would not catch up in the chunks left.
_PACE_GRANTED = 2


@dataclass
class SearchLog:
    """The starts that have ended, in that order, and the course of the whole search."""

    points: list[np.ndarray] = field(default_factory=list)
    scores: list[float] = field(default_factory=list)
    fitted: list[np.ndarray] = field(default_factory=list)
    damping: list[float] = field(default_factory=list)
    history: list[float] = field(default_factory=list)
    spent: list[float] = field(default_factory=list)

    @property
    def best(self) -> float:
        return min(self.history, default=math.inf)

    @property
    def search(self) -> Search:
        return ranked(*map(np.array, (self.points, self.scores, self.history, self.spent)))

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
    objective: Objective,
    supply: Supply,
    iterations: int,
    evaluations: int | None,
    is_settled: Callable[[SearchLog, ChunkResult], bool] = lambda log, running: False,
) -> SearchLog:
    """Run the starts from `supply`. `iterations` limits each, and `evaluations` all together.

    As one ends, the next takes its place. Those that are still running end where they are once
    the search `is_settled`.
    """
    cost = 1 + len(objective.lower)
    budget = math.inf if evaluations is None else evaluations
    # On a small budget, a few starts that finish are worth more than many that do not.
    lanes = int(np.clip(budget / (2 * CHUNK_LENGTH * cost), 1, hardware().starts))
    starts = starts_at(objective, np.full((lanes, len(objective.lower)), np.nan))
    ages = np.zeros(lanes, int)
    log = SearchLog()

    def retire(chunk: ChunkResult, ended: np.ndarray) -> None:
        log.points += list(starts.points[ended])
        log.scores += chunk.scores[ended].tolist()
        log.fitted += list(chunk.fitted[ended])
        log.damping += chunk.damping[ended].tolist()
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
        retire(chunk, busy & (chunk.finished() | outrun | exhausted))
        busy = ~np.isnan(starts.points[:, 0])
        if is_settled(log, item(chunk, busy)):
            retire(chunk, busy)
            break
    return log


class Descent(NamedTuple):
    points: Float[np.ndarray, "members free"]
    scores: Float[np.ndarray, " members"]
    fitted: Float[np.ndarray, "members values"]
    converged: Bool[np.ndarray, " members"]


def descend(
    objective: Objective,
    starts: Starts,
    iterations: int,
    rivals: Int[np.ndarray, " members"] | None = None,
    patience: Patience = PATIENCE,
) -> Descent:
    """Iterate each start until it has finished, or has had about so many iterations.

    Starts with the same number in `rivals` solve one problem, and only their best is wanted.
    """
    length = patience.iterations
    found = jax.tree.map(np.array, run_chunk(objective, starts, min(length, iterations)))
    rivals = np.arange(len(found.scores)) if rivals is None else rivals
    for done in range(length, iterations, length):
        best = np.full(rivals.max() + 1, np.inf)
        np.minimum.at(best, rivals, found.scores)
        with np.errstate(invalid="ignore"):
            chunks_left = math.ceil((iterations - done) / length)
            is_outrun = found.scores - best[rivals] > _PACE_GRANTED * chunks_left * found.gains
        going = np.flatnonzero(~found.finished(patience) & ~is_outrun)
        if not going.size:
            break
        resumed = starts._replace(points=found.points, damping=found.damping)
        more = run_chunk(objective, item(resumed, going), min(length, iterations - done))
        for whole, part in zip(found, more, strict=True):
            whole[going] = part
    converged = found.finished(patience) & np.isfinite(found.scores)
    return Descent(found.points, found.scores, found.fitted, converged)
