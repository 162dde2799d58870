"""Finite substitutes for infinite bounds. One that the optimum does not touch changes nothing."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool

from hbvjax.common.arrays import AnyArray

from .problem import ControlProblem

_WIDENING = 10.0


def _are_infinite(problem: ControlProblem) -> Bool[np.ndarray, "2 controls"]:
    return np.isinf(np.array([problem.lower, problem.upper]))


def _within(problem: ControlProblem, reach: np.ndarray) -> ControlProblem:
    anchor, (below, above) = np.clip(0.0, problem.lower, problem.upper), _are_infinite(problem)
    lower = np.where(below, anchor - reach, problem.lower)
    upper = np.where(above, anchor + reach, problem.upper)
    return problem.replace(
        bounds=dict(zip(problem.controls, zip(lower, upper, strict=True), strict=True))
    )


def is_unbounded(problem: ControlProblem) -> bool:
    return bool(_are_infinite(problem).any())


def with_finite_bounds(problem: ControlProblem) -> ControlProblem:
    if not is_unbounded(problem):
        return problem
    stated = np.abs([problem.model.parameters[name] for name in problem.controls])
    return _within(problem, np.where(stated > 0, 2 * stated, 1.0))


def on_finite_bound(
    problem: ControlProblem, bounded: ControlProblem, controls: AnyArray
) -> np.ndarray:
    """Mark the controls that reach the substitute for an infinite bound."""
    room, (below, above) = 1e-3 * (bounded.upper - bounded.lower), _are_infinite(problem)
    low = below & (controls <= bounded.lower + room)
    high = above & (controls >= bounded.upper - room)
    return np.asarray((low | high).any(0))


def next_bounds(
    problem: ControlProblem, bounded: ControlProblem, paths: Sequence[AnyArray]
) -> ControlProblem | None:
    """Widen the substitutes that are reached, and narrow those far too wide. None if neither."""
    controls, anchor = np.concatenate(paths), np.clip(0.0, problem.lower, problem.upper)
    below, above = _are_infinite(problem)
    reach = np.where(above, bounded.upper - anchor, anchor - bounded.lower)
    used = np.abs(controls - anchor).max(0)
    is_loose = (below | above) & (used > 0) & (used < reach / _WIDENING**2)
    is_tight = on_finite_bound(problem, bounded, controls)
    if not (is_loose | is_tight).any():
        return None
    return _within(problem, np.select([is_tight, is_loose], [_WIDENING * reach, 4 * used], reach))
