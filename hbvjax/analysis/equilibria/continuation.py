"""Pseudo-arclength continuation of a curve of roots, through its folds."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

# A point is the scaled state followed by the scaled parameter, which runs from 0 to 1.
Equations = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

LONGEST_STEP = 0.02
_SHORTEST_STEP = 1e-7
_MAX_POINTS = 3000


@dataclass
class Curve:
    points: list[np.ndarray] = field(default_factory=list)
    folds: list[np.ndarray] = field(default_factory=list)
    complete: bool = True


def _tangent(equations: Equations, point: np.ndarray, along: np.ndarray) -> np.ndarray:
    jacobian = equations(point)[1]
    tangent = np.linalg.svd(jacobian / (np.abs(jacobian).max(1, keepdims=True) + 1e-300))[2][-1]
    return tangent if tangent @ along >= 0 else -tangent


def correct(equations: Equations, guess: np.ndarray, normal: np.ndarray) -> np.ndarray | None:
    """The root in the plane through `guess`, or None if Newton's method does not reach one."""
    point = guess
    for _ in range(8):
        residual, jacobian = equations(point)
        try:
            move = np.linalg.solve(np.vstack([jacobian, normal]), np.append(residual, 0.0))
        except np.linalg.LinAlgError:
            return None
        point = point - move
        if np.abs(move).max() < 1e-9 * max(1.0, np.abs(point).max()):
            return point
    return None


def _fold(equations: Equations, point: np.ndarray, tangent: np.ndarray, step: float) -> np.ndarray:
    low, high, found = 0.0, step, point
    for _ in range(30):
        middle = (low + high) / 2
        trial = correct(equations, point + middle * tangent, tangent)
        if trial is None:
            break
        found = trial
        turned = _tangent(equations, trial, tangent)[-1] * tangent[-1] < 0
        low, high = (low, middle) if turned else (middle, high)
    return found


def _follow(equations: Equations, start: np.ndarray, tangent: np.ndarray) -> tuple[Curve, bool]:
    """One direction from `start`, to the edge of the range or of the non-negative states."""
    curve, point, step = Curve(), start, LONGEST_STEP / 4
    while len(curve.points) < _MAX_POINTS:
        guess = point + step * tangent
        trial = correct(equations, guess, tangent)
        outside = trial is not None and (trial.min() < -1e-12 or trial[-1] > 1 + 1e-12)
        turned = tangent if trial is None else _tangent(equations, trial, tangent)
        if trial is None or outside or turned @ tangent < 0.98:
            step /= 4
            if step < _SHORTEST_STEP:
                curve.complete = outside or point.min() < 1e-4
                return curve, False
            continue
        if turned[-1] * tangent[-1] < 0:
            curve.folds.append(_fold(equations, point, tangent, step))
            curve.points.append(curve.folds[-1])
        curve.points.append(trial)
        if len(curve.points) > 10 and np.linalg.norm(trial - start) < 0.7 * step:
            return curve, True
        point, tangent = trial, turned
        step = min(1.5 * step, LONGEST_STEP * max(1.0, np.abs(point).max()))
    curve.complete = False
    return curve, False


def trace(equations: Equations, start: np.ndarray) -> Curve:
    tangent = _tangent(equations, start, np.eye(len(start))[-1])
    ahead, closed = _follow(equations, start, tangent)
    behind = Curve() if closed else _follow(equations, start, -tangent)[0]
    return Curve(
        [*behind.points[::-1], start, *ahead.points],
        behind.folds + ahead.folds,
        behind.complete and ahead.complete,
    )
