"""Pseudo-arclength continuation of a curve of roots, through its folds."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

# A point is the scaled state followed by the scaled parameter, which runs from 0 to 1.
ResidualWithJacobian = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

LONGEST_STEP = 0.02
_SHORTEST_STEP = 1e-7
_MAX_POINTS = 3000
_SOFTNESS = 0.02


def sizes_at(coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Convert coordinates to scaled compartments, with the derivatives of their logarithms.

    A coordinate is the compartment itself while that is large, and its logarithm once it is small,
    so that a branch can be followed towards extinction and never beyond it.
    """
    sizes = _SOFTNESS * np.logaddexp(0, coordinates / _SOFTNESS)
    return sizes, -np.expm1(-sizes / _SOFTNESS) / np.maximum(sizes, 1e-300)


def coordinates_of(sizes: np.ndarray) -> np.ndarray:
    return sizes + _SOFTNESS * np.log(-np.expm1(-sizes / _SOFTNESS))


@dataclass
class Curve:
    points: list[np.ndarray] = field(default_factory=list)
    folds: list[np.ndarray] = field(default_factory=list)
    complete: bool = True


def _tangent(equations: ResidualWithJacobian, point: np.ndarray, along: np.ndarray) -> np.ndarray:
    jacobian = equations(point)[1]
    tangent = np.linalg.svd(jacobian / (np.abs(jacobian).max(1, keepdims=True) + 1e-300))[2][-1]
    return tangent if tangent @ along >= 0 else -tangent


def correct(
    equations: ResidualWithJacobian, guess: np.ndarray, normal: np.ndarray
) -> np.ndarray | None:
    """Find by Newton's method the root in the plane through `guess`, or return None."""
    point = guess
    for _ in range(8):
        residual, jacobian = equations(point)
        if not np.isfinite(jacobian).all():
            return None
        try:
            move = np.linalg.solve(np.vstack([jacobian, normal]), np.append(residual, 0.0))
        except np.linalg.LinAlgError:
            return None
        point = point - move
        if np.abs(move).max() < 1e-9 * max(1.0, np.abs(point).max()):
            return point if np.isfinite(equations(point)[1]).all() else None
    return None


def locate(
    equations: ResidualWithJacobian,
    first: np.ndarray,
    last: np.ndarray,
    is_past: Callable[[np.ndarray], bool],
) -> np.ndarray:
    """Bisect between two neighbours on the curve for the place at which `is_past` turns true."""
    low, high, found = 0.0, 1.0, last
    for _ in range(36):
        middle = (low + high) / 2
        trial = correct(equations, first + middle * (last - first), last - first)
        if trial is None:
            break
        found = trial
        low, high = (low, middle) if is_past(trial) else (middle, high)
    return found


def _fold(
    equations: ResidualWithJacobian, first: np.ndarray, last: np.ndarray, along: np.ndarray
) -> np.ndarray:
    return locate(
        equations, first, last, lambda p: _tangent(equations, p, along)[-1] * along[-1] < 0
    )


def _has_ended(point: np.ndarray, tangent: np.ndarray) -> bool:
    """Whether the parameter has stopped, while a compartment runs on to zero or infinity."""
    sizes = sizes_at(point[:-1])[0]
    stopped = abs(tangent[-1]) * max(1.0, np.abs(point).max()) < 1e-7
    return bool(sizes.min() < 1e-80 or (stopped and (sizes.min() < 1e-7 or sizes.max() > 1e6)))


def _follow(
    equations: ResidualWithJacobian, start: np.ndarray, tangent: np.ndarray
) -> tuple[Curve, bool]:
    """Continue one way from `start`, to the edge of the range or of the positive states."""
    curve, point, step = Curve(), start, LONGEST_STEP / 4
    while len(curve.points) < _MAX_POINTS:
        guess = point + step * tangent
        trial = correct(equations, guess, tangent)
        outside = trial is not None and not -1e-12 <= trial[-1] <= 1 + 1e-12
        turned = tangent if trial is None else _tangent(equations, trial, tangent)
        if trial is None or outside or turned @ tangent < 0.98:
            step /= 4
            if step < _SHORTEST_STEP:
                curve.complete = outside or not 1e-4 < point[-1] < 1 - 1e-4
                return curve, False
            continue
        if turned[-1] * tangent[-1] < 0:
            curve.folds.append(_fold(equations, point, trial, tangent))
            curve.points.append(curve.folds[-1])
        curve.points.append(trial)
        if len(curve.points) > 10 and np.linalg.norm(trial - start) < 0.7 * step:
            return curve, True
        if _has_ended(trial, turned):
            return curve, False
        point, tangent = trial, turned
        step = min(1.5 * step, LONGEST_STEP * max(1.0, np.abs(point).max()))
    curve.complete = False
    return curve, False


def trace(equations: ResidualWithJacobian, start: np.ndarray) -> Curve:
    tangent = _tangent(equations, start, np.eye(len(start))[-1])
    ahead, closed = _follow(equations, start, tangent)
    behind = Curve() if closed else _follow(equations, start, -tangent)[0]
    return Curve(
        [*behind.points[::-1], start, *ahead.points],
        behind.folds + ahead.folds,
        behind.complete and ahead.complete,
    )
