"""A global search, then local ones from many different points."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import ClassVar, Self

import jax
import numpy as np

from hbvjax.common.errors import InputError
from hbvjax.fitting.objective.base import SAME_SCORE, Objective, near_best
from hbvjax.runtime.progress import advance

from .evolution import DifferentialEvolution
from .marquardt import LevenbergMarquardt
from .marquardt_steps import FIRST_DAMPING, ChunkResult, run_chunk, starts_at
from .method import Key, LocalMethod, Method, Search, concatenated, prepare_search, ranked
from .multistart import NEAR_OPTIMAL, SearchLog, multistart

# In rounds of the polish's `starts`:
_ROUNDS_NEAR = 3 / 4  # so many must be expected near the best score, since that last fell
_FEWEST_ROUNDS, _ROUNDS_IF_RARE = 2, 12  # since then
_MOST_ROUNDS = 32  # in all
_EVALUATIONS_A_START = 15_000  # of the polish's `starts`. Past that, no further round begins
_NEAR = 0.5  # in log-likelihood: on a flat valley, starts stop at different places
_MOST, _AT_THE_BEST = 3 / 4, 1 / 4  # the shares near the best, and at it, that end a search at once
_REFINING_STEPS, _LEAST_REFINEMENT = 6, 5e-4
_APART = 0.15  # root mean square distance between two starts, in widths of the box


def _well_apart(objective: Objective, search: Search, most: int) -> list[np.ndarray]:
    """Choose the best points, less any that is near a better one and so shares its basin."""
    width = objective.upper - objective.lower
    chosen: list[np.ndarray] = []
    for point in np.asarray(search.points)[np.isfinite(np.asarray(search.scores))]:
        distances = [np.sqrt(np.mean(((point - other) / width) ** 2)) for other in chosen]
        if len(chosen) < most and min(distances, default=np.inf) > _APART:
            chosen.append(point)
    return chosen


def _scattered(objective: Objective, key: Key, count: int) -> Iterator[np.ndarray]:
    """Yield points from Latin hypercubes of `count` points, without end."""
    random = np.random.default_rng(np.asarray(key))
    slices = np.tile(np.arange(count), (len(objective.lower), 1))
    while True:
        unit = (random.permuted(slices, axis=1) + random.uniform(size=slices.shape)).T / count
        yield from objective.lower + unit * (objective.upper - objective.lower)


def _starts_needed(objective: Objective, log: SearchLog, round_size: int) -> int:
    """Decide the number of starts: the fewer come near the best score, the more are made."""
    most = _MOST_ROUNDS * round_size
    if not np.isfinite(log.scores).any():
        return most
    ends = (objective, np.array(log.scores), np.array(log.fitted))
    rounds = np.clip(_ROUNDS_NEAR / near_best(*ends, _NEAR).mean(), _FEWEST_ROUNDS, _ROUNDS_IF_RARE)
    return min(most, int(near_best(*ends).argmax()) + round(rounds * round_size))


def _most_agree(
    objective: Objective, log: SearchLog, running: ChunkResult, round_size: int
) -> bool:
    """Whether most of the starts so far, ended or not, have come to the same best score."""
    scores = np.append(log.scores, running.scores)
    if len(scores) < round_size or not np.isfinite(scores).any():
        return False
    fitted = np.vstack([*log.fitted, *running.fitted])
    is_best, is_near = (near_best(objective, scores, fitted, one) for one in (SAME_SCORE, _NEAR))
    return bool(is_best.sum() >= max(2, _AT_THE_BEST * len(scores)) and is_near.mean() >= _MOST)


def _refined(objective: Objective, found: Search, log: SearchLog, iterations: int) -> Search:
    """Take the good ends of a coarse search a few steps on at full accuracy, and the best further.

    Starts that failed are tried again, since what failed may have been the coarse solve. If its
    scores prove too far off to rank the ends by, all of them go on.
    """
    points, scores = np.array(log.points), np.array(log.scores)
    fine, goes_on = SearchLog(), ~np.isfinite(scores)
    if not goes_on.all():
        is_near = near_best(objective.coarsened(), scores, np.array(log.fitted), NEAR_OPTIMAL)
        starts = starts_at(objective, points[is_near])
        starts.damping[:] = np.array(log.damping)[is_near].clip(max=FIRST_DAMPING)
        chunk = run_chunk(objective, starts, min(_REFINING_STEPS, iterations))
        fine.record(chunk, 1 + points.shape[1])
        best = chunk.scores.argmin()
        goes_on[np.flatnonzero(is_near)[best]] = not chunk.gains[best] < _LEAST_REFINEMENT
        goes_on |= not np.abs(chunk.tried[:, 0] - scores[is_near]).max() < _NEAR
        points[is_near], scores[is_near] = chunk.points, chunk.scores
    waiting = iter(points[goes_on])
    last = multistart(objective, lambda _: next(waiting, None), iterations, None)
    if last.scores:
        points[goes_on], scores[goes_on] = last.points, last.scores
    history = np.maximum(found.history, scores.min()), fine.history, last.history
    spent = found.spent, fine.spent, last.spent
    return ranked(points, scores, np.concatenate(history), np.concatenate(spent))


class Hybrid(Method):
    """A global search, and then a local one from many starts.

    The starts are the model's own values, those of the search's best points that lie well apart,
    and points scattered over the box. Levenberg-Marquardt is given more of these until the best
    value has stood for a while: from two rounds, if many starts come near it, to twelve, if few do.
    If most agree on it, the search ends at once. No new start is made after 32 rounds, or 15,000
    evaluations for each start of one round. It explores with loose tolerances, and refines the best
    points with the problem's own.

    Args:
        search: Any method.
        polish: `LevenbergMarquardt` or `Optax`. Its `starts` make one round.
    """

    name: ClassVar[str] = "hybrid"
    is_local: ClassVar[bool] = True
    is_compiled: ClassVar[bool] = False
    advice: ClassVar[str] = "Raise --starts, try another --seed, or narrow the bounds."
    search: Method = DifferentialEvolution(population=32, iterations=15)
    polish: LocalMethod = LevenbergMarquardt()

    def __check_init__(self) -> None:
        if not isinstance(self.polish, LocalMethod):
            raise InputError("The polish must be a gradient method: LevenbergMarquardt or Optax.")

    @property
    def description(self) -> str:
        rounds = ", in rounds" if isinstance(self.polish, LevenbergMarquardt) else ""
        return f"{self.search.description}; then {self.polish.description}{rounds}"

    def within(self, evaluations: int, free: int) -> Self:
        """Split the budget, with a twentieth for the global search."""
        share = max(1, evaluations // 20)
        search = self.search.within(share, free)
        if isinstance(self.polish, LevenbergMarquardt):
            polish: LocalMethod = dataclasses.replace(self.polish, evaluations=evaluations - share)
        else:
            polish = self.polish.within(evaluations - share, free)
        return dataclasses.replace(self, search=search, polish=polish)

    def optimise(self, objective: Objective, key: Key, guess: np.ndarray | None) -> Search:
        count, polish = self.polish.starts, self.polish
        # A budget counts evaluations, whatever each costs.
        is_open_ended = isinstance(polish, LevenbergMarquardt) and polish.evaluations is None
        coarse = objective.coarsened() if is_open_ended else objective
        wide = jax.device_get(self.search.optimise(coarse, key, None))
        chosen = _well_apart(objective, wide, max(1, count // 4))
        if guess is not None:
            chosen.insert(1, guess)
        waiting = itertools.chain(chosen, _scattered(objective, key, count))
        if not isinstance(polish, LevenbergMarquardt):
            points = np.array(list(itertools.islice(waiting, count)))
            return concatenated(wide, jax.device_get(polish.descend_from(objective, key, points)))

        def supply(log: SearchLog) -> np.ndarray | None:
            ended = len(log.scores) / _starts_needed(objective, log, count)
            spent = sum(log.spent) / (_EVALUATIONS_A_START * count)
            advance(min(max(ended, spent), 0.95))  # the last starts have yet to end
            return None if ended >= 1 or spent > 1 else next(waiting)

        def is_settled(log: SearchLog, running: ChunkResult) -> bool:
            return is_open_ended and _most_agree(objective, log, running, count)

        log = multistart(coarse, supply, polish.iterations, polish.evaluations, is_settled)
        found = concatenated(wide, log.search)
        return found if coarse is objective else _refined(objective, found, log, polish.iterations)


@prepare_search.register
def _(method: Hybrid, objective: Objective) -> None:
    prepare_search(method.polish, objective)
    prepare_search(method.search, objective)
