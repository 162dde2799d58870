"""The record of one search: its method, its cost and how the loss fell."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from hbvjax.common.arrays import Partitioned, as_key, item
from hbvjax.common.errors import ComputationError, require_count
from hbvjax.common.limits import MOST
from hbvjax.fitting.objective.base import Objective
from hbvjax.fitting.optimisers.convergence import has_converged, starts_at_best
from hbvjax.fitting.optimisers.method import Method, Search, require_bounds
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import Split, program
from hbvjax.runtime.stopwatch import Stopwatch
from hbvjax.solve.tiling import spread_singly


@dataclass(frozen=True)
class Run:
    """How a search went. `seconds` leaves out compilation.

    `converged` is None for GWO and differential evolution, which spend a budget and have no test.
    Of a local method's `starts`, `starts_at_best` ended within 0.01 of the best log-likelihood.
    `history` is the lowest loss so far, with any penalty, after `history_evaluations`.
    """

    method: str
    description: str
    seed: int | None
    converged: bool | None
    evaluations: int
    seconds: float
    compile_seconds: float
    history: np.ndarray
    history_evaluations: np.ndarray
    starts: int | None
    starts_at_best: int | None


def run_of(
    objective: Objective,
    method: Method,
    key: PRNGKeyArray | int,
    search: Search,
    watch: Stopwatch,
    sharing: int = 1,
) -> Run:
    """Record a search. `sharing` is the number that ran together under the stopwatch."""
    if not np.isfinite(float(search.scores[0])):
        raise ComputationError(
            f"{method.name} failed: the loss was not finite at any point that it tried. Check that "
            "the model can be simulated within the bounds, and that its observed series are "
            "numbers there."
        )
    used = search.spent > 0
    with Stopwatch() as testing:
        converged, at_best = None, None
        if method.is_local:
            converged = has_converged(objective, np.asarray(search.points[0]))
            at_best = starts_at_best(objective, search)
    return Run(
        method=method.name,
        description=method.description,
        seed=int(key) if isinstance(key, int | np.integer) else None,
        converged=converged,
        evaluations=int(search.spent.sum()),
        seconds=watch.seconds / sharing,
        compile_seconds=watch.compile_seconds / sharing + testing.compile_seconds,
        history=objective.as_loss(np.minimum.accumulate(search.history[used])),
        history_evaluations=np.cumsum(search.spent[used]),
        starts=len(search.scores) if method.is_local else None,
        starts_at_best=at_best,
    )


def listed_seeds(seeds: Iterable[int]) -> tuple[int, ...]:
    """List the seeds, and refuse too many without going through them all."""
    listed = tuple(itertools.islice(seeds, MOST["seeds"] + 1))
    require_count("seeds", len(listed), 0)
    return listed


def search_each(
    objective: Objective, method: Method, seeds: Sequence[int], guess: np.ndarray | None
) -> tuple[list[Search], Stopwatch]:
    """Run one search for each seed, side by side on the devices if the method allows."""
    require_bounds(method, objective)
    keys = np.array([as_key(seed) for seed in seeds])
    with Stopwatch() as watch:
        if method.is_compiled:
            together = jax.device_get(_side_by_side(Partitioned.of(method), objective, keys))
            searches = [item(together, index) for index in range(len(keys))]
        else:
            searches = [method.optimise(objective, key, guess) for key in keys]
    return searches, watch


@program(Effort.FULL, split=Split((2,)))
def _side_by_side(method: Partitioned[Method], objective: Objective, keys: np.ndarray) -> Search:
    return spread_singly(lambda key: method.value.optimise(objective, key, None), keys)
