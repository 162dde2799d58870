"""The one test of convergence, for the best point of any local method."""

import numpy as np

from .marquardt_steps import LANES, Starts, Stretch, run_stretch, starts_at
from .method import Search
from .objective import SAME_SCORE, Objective, near_best, same_values

_DAMPINGS = np.logspace(-12, 3, LANES)
_STEPS = 3


def has_converged(objective: Objective, point: np.ndarray) -> bool:
    """Whether no step within the bounds gains enough to matter.

    Gauss-Newton steps are proposed from the point, from the boldest to a short one along the
    projected gradient. It has converged if none is predicted to gain `SAME_SCORE`. Along a flat,
    curved valley a bold step promises gains that are not there, so a promise is tried out, and
    counts only if it comes true or leads to a failed solve.
    """
    starts = starts_at(objective, np.tile(point, (LANES, 1)))._replace(damping=_DAMPINGS)
    found = run_stretch(objective, starts, 1 + _STEPS)
    if not np.isfinite(found.tried[:, 0]).all():
        return False
    promising = found.promised[:, 0] > SAME_SCORE
    if promising.any() and np.isinf(found.tried[promising, 1]).all():
        return False
    return not (promising & (found.gains > SAME_SCORE) & _moved(objective, starts, found)).any()


def _moved(objective: Objective, starts: Starts, found: Stretch) -> np.ndarray:
    """A perfect fit can gain without end in the logarithm of its error, by moves of no account."""
    before = run_stretch(objective, starts, 1).fitted[0]
    in_values = ~same_values(objective, found.fitted, before)
    least = 1e-6 * np.abs(starts.points) + 1e-9 * (objective.upper - objective.lower)
    return in_values & (np.abs(found.points - starts.points) > least).any(1)


def starts_at_best(objective: Objective, search: Search) -> int:
    fitted = run_stretch(objective, starts_at(objective, np.asarray(search.points)), 1).fitted
    return int(near_best(objective, np.asarray(search.scores), fitted).sum())
