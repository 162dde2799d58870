"""The maximum of a noisy log-likelihood, and its curvature, by regression on many nearby points.

IF2 ends near the maximum but says nothing of its own error or of the curvature. So points are
spread over about a standard error around it, a quadratic is fitted to their filters' estimates,
and that is repeated until the spread suits the curvature and the maximum lies among the points.
"""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from .surface import Surface

_MOST_ROUNDS = 7
_FEWEST_POINTS = 48
_FARTHEST_STEP = 2.0  # in standard errors
_MOST_RESIZED = 3.0  # the spread, in one round
_OUTLYING = 25.0  # in log-likelihood, below the best point
CONVERGED = 0.2  # the gain in log-likelihood that the last step promised


class Maximum(NamedTuple):
    """A maximum. The covariance is `root @ root.T`, and `gain` is what its last step promised."""

    point: Float[np.ndarray, " estimates"]
    root: Float[np.ndarray, "estimates estimates"]
    gain: float


def _regressed(u: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the slope and the negative Hessian at u = 0. Cubes keep skewness out of the slope."""
    size, (i, j) = u.shape[1], np.triu_indices(u.shape[1])
    design = np.column_stack([np.ones(len(u)), u, u[:, i] * u[:, j], u**3])
    # A filter's error grows where the likelihood is low.
    weights = 1 / (1 + (heights.max() - heights) / 2)
    fitted = np.linalg.lstsq(design * weights[:, None], (heights - heights.max()) * weights)[0]
    upper = np.zeros((size, size))
    upper[i, j] = fitted[1 + size : -size]
    return fitted[1 : 1 + size], -(upper + upper.T)


def _step(
    surface: Surface, point: np.ndarray, root: np.ndarray, slope: np.ndarray, curvature: np.ndarray
) -> np.ndarray:
    """Maximise the quadratic within the bounds, and shorten the step to where it can be trusted."""
    factor, lengths = np.linalg.cholesky(curvature).T, np.linalg.norm(root, axis=1)
    step = scipy.optimize.lsq_linear(
        factor @ np.linalg.inv(root) * lengths,
        np.linalg.solve(factor.T, slope),
        tuple((surface.bounds - point) / lengths),
        method="bvls",
    ).x
    u = np.linalg.solve(root, step * lengths)
    return u / max(1.0, np.linalg.norm(u) / _FARTHEST_STEP)


def maximum_near(surface: Surface, point: np.ndarray) -> Maximum:
    size, root = len(point), np.diag(0.1 * surface.scales(point))
    count = max(_FEWEST_POINTS, 3 * size * (size + 5) // 2)
    points, heights, gain = np.zeros((0, size)), np.zeros(0), np.inf
    for done in range(_MOST_ROUNDS):
        half = surface.random.normal(size=(count // 2, size)) * min(1.0, 2 / np.sqrt(size))
        new = np.clip(point + np.vstack([half, -half]) @ root.T, *surface.bounds)
        points, heights = np.vstack([points, new]), np.append(heights, surface.heights(new))
        u = np.linalg.solve(root, (points - point).T).T
        is_near = (np.linalg.norm(u, axis=1) < 3) | (np.arange(len(u)) >= len(u) - len(new))
        is_usable = is_near & (heights > heights[is_near].max() - _OUTLYING)
        if is_usable.sum() < count / 2:
            point = points[heights.argmax()] if np.isfinite(heights.max()) else point
            root, gain = root / _MOST_RESIZED**2, np.inf
            continue
        slope, curvature = _regressed(u[is_usable], heights[is_usable])
        strengths, directions = np.linalg.eigh(curvature)
        # A direction that the data hardly see is spread no wider than its parameters' own scales.
        reach = np.abs(root @ directions / surface.scales(point)[:, None]).max(0)
        widest = np.minimum(1 / reach, _MOST_RESIZED)
        strengths = np.maximum(strengths, widest**-2)
        curvature = directions * strengths @ directions.T
        step = _step(surface, point, root, slope, curvature)
        gain = float(slope @ step - step @ curvature @ step / 2)
        point = np.clip(point + root @ step, *surface.bounds)
        root = root @ directions / np.sqrt(strengths)
        if not (is_sized := np.abs(np.log(strengths)).max() < 1):
            gain = max(gain, CONVERGED) if np.abs(np.log(strengths)).max() > 2 else gain
        if done and is_sized and gain < CONVERGED / 4:
            break
    return Maximum(point, root, gain)
