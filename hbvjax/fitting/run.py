"""The record of one search: its method, its cost and how the loss fell."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import PRNGKeyArray

from hbvjax.common.errors import ComputationError
from hbvjax.runtime.stopwatch import Stopwatch

from .optimisers.method import Method, Search
from .optimisers.objective import Objective


@dataclass(frozen=True)
class Run:
    """How a search went. `seconds` leaves out compilation.

    `converged` is None for GWO and differential evolution, which spend a budget and have no test.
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


def run_of(
    objective: Objective,
    method: Method,
    key: PRNGKeyArray | int,
    search: Search,
    watch: Stopwatch,
    sharing: int = 1,
) -> Run:
    """`sharing` is the number of searches that ran together under the stopwatch."""
    if not np.isfinite(search.scores[0]):
        raise ComputationError(
            f"{method.name} failed: the loss was not finite at any point that it tried. Check that "
            "the model can be simulated within the bounds; a stiff one needs the implicit solver."
        )
    used = search.spent > 0
    return Run(
        method=method.name,
        description=method.description,
        seed=int(key) if isinstance(key, int | np.integer) else None,
        converged=None if search.converged is None else bool(search.converged),
        evaluations=int(search.spent.sum()),
        seconds=watch.seconds / sharing,
        compile_seconds=watch.compile_seconds / sharing,
        history=objective.as_loss(np.minimum.accumulate(search.history[used])),
        history_evaluations=np.cumsum(search.spent[used]),
    )
