"""Levenberg-Marquardt from many starts."""

import dataclasses
from typing import ClassVar, Self

import numpy as np

from hbvjax.common.errors import require_count
from hbvjax.common.limits import MOST
from hbvjax.fitting.objective.base import Objective, Points

from .marquardt_steps import prepare_chunk
from .method import Key, LocalMethod, Search, prepare_search
from .multistart import multistart


class LevenbergMarquardt(LocalMethod):
    """Damped Gauss-Newton steps within the bounds. Under a likelihood this is Fisher scoring.

    Each start goes on while it still gains, unless it is far behind the best and not catching up.

    Args:
        starts: How many points to descend from.
        iterations: The most steps that each may take.
        evaluations: The most that all of them may spend together. By default, no limit.
    """

    name: ClassVar[str] = "lm"
    is_compiled: ClassVar[bool] = False
    needs_bounds: ClassVar[bool] = False
    advice: ClassVar[str] = "Raise --iterations or --starts, or narrow the bounds."
    starts: int = 16
    iterations: int = 5000
    evaluations: int | None = None

    def __check_init__(self) -> None:
        require_count("starts", self.starts)
        require_count("iterations", self.iterations, is_a_cap=True)
        if self.evaluations is not None:
            require_count("evaluations", self.evaluations, is_a_cap=True)

    @property
    def description(self) -> str:
        return f"Levenberg-Marquardt, {self.starts} starts, at most {self.iterations} iterations"

    def within(self, evaluations: int, free: int) -> Self:
        """Fit the budget, with enough starts to spend it all."""
        starts = max(self.starts, min(evaluations // (10 * (1 + free)), MOST["starts"]))
        return dataclasses.replace(self, starts=starts, evaluations=evaluations)

    def descend_from(self, objective: Objective, key: Key, points: Points) -> Search:
        waiting = iter(np.asarray(points))
        log = multistart(
            objective, lambda _: next(waiting, None), self.iterations, self.evaluations
        )
        return log.search


@prepare_search.register
def _(method: LevenbergMarquardt, objective: Objective) -> None:
    prepare_chunk(objective)
