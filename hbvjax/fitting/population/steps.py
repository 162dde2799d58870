"""The steps downhill that the pooled fit, SAEM and Newton's method have in common."""

import numpy as np
from jaxtyping import Float

from .cohort import Cohort
from .likelihood import Misfits, owners_of, series_by_level


def projected_step(
    information: np.ndarray, gradient: np.ndarray, point: np.ndarray, bounds: np.ndarray
) -> np.ndarray:
    """Return Newton's step, in the coordinates that are not pressed against a bound."""
    is_free = ~np.where(gradient > 0, point <= bounds[0], point >= bounds[1])
    while True:
        step, own = np.zeros(len(point)), information[np.ix_(is_free, is_free)]
        sizes = np.sqrt(np.abs(own.diagonal()))
        unit = own / np.outer(sizes, sizes) + 1e-12 * np.eye(len(own))
        step[is_free] = -np.linalg.solve(unit, gradient[is_free] / sizes) / sizes
        is_blocked = np.where(step < 0, point <= bounds[0], (point >= bounds[1]) & (step > 0))
        if not is_blocked.any():
            return step
        is_free &= ~is_blocked


def noise_steps(cohort: Cohort, found: Misfits) -> Float[np.ndarray, "sets levels"]:
    """Return the change in the logarithm of each level of noise that would fit best.

    For a sigma the slope is n less the sum of squares, so this is EM's step. For the size of a
    negative binomial it is one of Fisher's scoring.
    """
    objective, levels = cohort.objective, cohort.hierarchy.noise
    counts = objective.observed.weights if objective.family.is_likelihood else objective.is_data
    is_solved = np.isfinite(found.value)[:, owners_of(objective)]
    solved = 1.0 * is_solved @ counts.T @ series_by_level(objective.settings)
    slopes = found.gradient[..., len(cohort.hierarchy.free) :].sum(1) / np.maximum(solved, 1e-9)
    of_counts = [objective.settings.series[own[0]].distribution.is_of_counts for own in levels]
    return np.where(
        of_counts, np.clip(-2 * slopes, -1, 1), np.log(np.maximum(1 - slopes, 1e-14)) / 2
    )
