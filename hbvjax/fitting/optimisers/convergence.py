"""The one test of convergence, for the best point of any local method."""

from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Array

from hbvjax.fitting.objective.base import (
    SAME_SCORE,
    Objective,
    Points,
    Scores,
    inspect_alone,
    near_best,
    same_values,
    score,
)
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import program

from .marquardt_steps import ChunkResult, Starts, run_chunk, starts_at
from .method import Search

_DAMPINGS = np.logspace(-12, 3, 16)
_STEPS = 3

AnyObjective = TypeVar("AnyObjective", bound=Objective)


def has_converged(objective: Objective, point: np.ndarray) -> bool:
    """Whether no step within the bounds gains enough to matter.

    Gauss-Newton steps are proposed from the point, from the boldest to a short one along the
    projected gradient. It has converged if none is predicted to gain `SAME_SCORE`. Along a flat,
    curved valley a bold step promises gains that are not there, so a promise is tried out, and
    counts only if it comes true or leads to a failed solve.
    """
    if objective.has_many_weights:
        return not _gain_from_jacobian(objective, point) > SAME_SCORE
    starts = starts_at(objective, np.tile(point, (len(_DAMPINGS), 1)))._replace(damping=_DAMPINGS)
    found = run_chunk(objective, starts, 1 + _STEPS)
    if not np.isfinite(found.tried[:, 0]).all():
        return False
    promising = found.promised[:, 0] > SAME_SCORE
    if promising.any() and np.isinf(found.tried[promising, 1]).all():
        return False
    return not (promising & (found.gains > SAME_SCORE) & _moved(objective, starts, found)).any()


def _moved(objective: Objective, starts: Starts, found: ChunkResult) -> np.ndarray:
    """Whether each step really moved. A perfect fit gains without end by moves of no account."""
    before = run_chunk(objective, starts, 1).fitted[0]
    in_values = ~same_values(objective, found.fitted, before)
    least = 1e-6 * np.abs(starts.points) + 1e-9 * (objective.upper - objective.lower)
    return in_values & (np.abs(found.points - starts.points) > least).any(1)


@program(Effort.LOW)
def _measured(objective: Objective, points: Points) -> tuple[Scores, Array]:
    measured = objective.measure(points, True)
    return score(objective, measured), measured.fitted


@program(Effort.LOW)
def _gradient_and_curvature(objective: Objective, fitted: Array) -> tuple[Array, Array]:
    return jax.grad(objective.misfit)(fitted, None), objective.curvature(fitted, None)


def _gain_from_jacobian(objective: Objective, point: np.ndarray) -> float:
    """Find the most that a Gauss-Newton step gains, by an SVD and without a Hessian."""
    fitted, jacobian, _ = jax.device_get(inspect_alone(objective, point))
    in_fitted, curvature = jax.device_get(_gradient_and_curvature(objective, fitted))
    (lower, upper), width = objective.bounds, objective.upper - objective.lower
    gradient = in_fitted @ jacobian * width
    is_held = np.where(gradient > 0, point - lower, upper - point) <= 1e-9 * width
    weighted = np.sqrt(curvature)[:, None] * jacobian * width * ~is_held
    if not np.isfinite(weighted).all():
        return np.inf
    _, sizes, directions = np.linalg.svd(weighted, full_matrices=False)
    ridges = _DAMPINGS[:, None] * (sizes[0] ** 2 + 1e-12)
    steps = -(directions @ gradient / (sizes**2 + ridges)) @ directions
    # A leap gains nothing, and can make the model so stiff that its solve takes minutes.
    steps /= np.maximum(np.linalg.norm(steps, axis=1, keepdims=True), 1.0)
    trials = np.clip([point, *(point + steps * width)], lower, upper)
    found = np.asarray(_measured(objective, trials)[0])
    return found[0] - found.min()


def fitted_values(objective: Objective, points: np.ndarray) -> np.ndarray:
    """Compute the fitted values at points, by a program that is compiled already."""
    if not objective.has_many_weights:
        return run_chunk(objective, starts_at(objective, points), 1).fitted
    size = 1 + len(_DAMPINGS)
    blocks = np.resize(points, (-(-len(points) // size), size, points.shape[1]))
    return np.vstack([_measured(objective, block)[1] for block in blocks])[: len(points)]


def coarsened_if_close(objective: AnyObjective, point: np.ndarray) -> AnyObjective:
    """Return the coarse objective if at this point its error is small beside the data's noise."""
    coarse = objective.coarsened()
    exact, rough = (run_chunk(one, starts_at(one, point[None]), 1) for one in (objective, coarse))
    _, curvature = _gradient_and_curvature(objective, exact.fitted[0])
    shift = np.asarray(curvature) @ np.square(rough.fitted[0] - exact.fitted[0])
    is_close = max(shift, abs(rough.scores[0] - exact.scores[0])) < 2 * SAME_SCORE
    return coarse if is_close else objective


def starts_at_best(objective: Objective, search: Search) -> int:
    """Count the starts that are as good as the best, without solving again all that are not."""
    points, scores = np.asarray(search.points), np.asarray(search.scores)
    count = int(np.sum(scores < scores[0] + SAME_SCORE)) + 1
    while True:
        is_near = near_best(objective, scores[:count], fitted_values(objective, points[:count]))
        if count >= len(scores) or not is_near[-1]:
            return int(is_near.sum())
        count *= 2
