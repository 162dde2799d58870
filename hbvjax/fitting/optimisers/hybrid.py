"""A global search, then local ones from many different points."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import ClassVar, Self

import jax
import numpy as np

from hbvjax.common.errors import InputError
from hbvjax.fitting.objective.base import Objective, near_best
from hbvjax.runtime.progress import advance

from .evolution import DifferentialEvolution
from .marquardt import LevenbergMarquardt
from .method import Key, LocalMethod, Method, Search, concatenated, prepare_search
from .multistart import SearchLog, multistart

# In rounds of the polish's `starts`, since the best score last fell:
_ROUNDS_IF_AGREED = 2
_ROUNDS_IF_NOT = 12
_MOST_ROUNDS = 32  # in all
_EVALUATIONS_A_START = 15_000  # of the polish's `starts`. Past that, no further round begins
_AGREEMENT = 1 / 3  # the share of the starts that must end near the best score
_NEAR = 0.5  # in log-likelihood: on a flat valley, starts stop at different places
_APART = 0.15  # root mean square distance between two starts, in widths of the box


def _well_apart(objective: Objective, search: Search, most: int) -> list[np.ndarray]:
    """Choose the best points, less any that is near a better one and so shares its basin."""
    width = objective.upper - objective.lower
    chosen: list[np.ndarray] = []
    for point in np.asarray(search.points)[np.isfinite(search.scores)]:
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
    """Decide the number of starts: few more if many agree on the best score, and else many."""
    most = _MOST_ROUNDS * round_size
    if not np.isfinite(log.scores).any():
        return most
    ends = (objective, np.array(log.scores), np.array(log.fitted))
    agreed = near_best(*ends, _NEAR).mean() >= _AGREEMENT
    rounds = _ROUNDS_IF_AGREED if agreed else _ROUNDS_IF_NOT
    return min(most, int(near_best(*ends).argmax()) + rounds * round_size)


class Hybrid(Method):
    """A global search, and then a local one from many starts.

    The starts are the model's own values, those of the search's best points that lie well apart,
    and points scattered over the box. Levenberg-Marquardt is given more of these until the best
    value has stood for a while: two rounds if a third of the starts come near it, or else twelve.
    No new start is made after 32 rounds, or 15,000 evaluations for each start of one round.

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
        wide = jax.device_get(self.search.optimise(objective, key, None))
        count, polish = self.polish.starts, self.polish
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

        return concatenated(
            wide, multistart(objective, supply, polish.iterations, polish.evaluations)
        )


@prepare_search.register
def _(method: Hybrid, objective: Objective) -> None:
    prepare_search(method.polish, objective)
    prepare_search(method.search, objective)
