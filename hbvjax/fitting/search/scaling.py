"""Finding the parameters whose bounds are far wider than the values that matter.

With mass action, `beta = [0, 1]` may hold a true value of 1e-8. Nearly all of that box is a
plateau, on which a search finds no slope and a test of convergence passes. So each parameter is
taken down through the powers of ten, while the others stay. The fitted values trace a path, whose
length is measured on the scale of the data. If most of that length lies in a sliver of the box, the
parameter gets a scale, as in `objective/coordinates.py`. No unit enters any of this.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from hbvjax.fitting.objective.base import Sparsity
from hbvjax.fitting.objective.fit_objective import FitObjective

# The fitted values at each point, which are NaN where the solve fails.
Evaluator: TypeAlias = Callable[[FitObjective, np.ndarray], np.ndarray]

_Values: TypeAlias = Float[np.ndarray, " free"]
_Paths: TypeAlias = Float[np.ndarray, "steps values"]

# Shares of the box. After a search a scale costs another search, so it must be needed more.
_SLIVER, _SLIVER_AFTER = 0.05, 0.005
_POWERS = 10.0 ** np.arange(-31, 1)
_CHANGE = 0.05  # relative, in a fitted value: less than this over a sliver is no sign of anything
_SHARES = np.array([0.1, 0.5, 0.9])  # of a path's length
_PASSES = 4


def _sizes(objective: FitObjective) -> Float[np.ndarray, " values"]:
    """Return the size against which each fitted value is judged: its datum's, or its prior's."""
    data = np.abs(np.asarray(objective.observed.values))
    counts = np.asarray(objective.observed.weights) > 0
    usual = (data * counts).sum(1, keepdims=True) / np.maximum(counts.sum(1, keepdims=True), 1)
    of_rows = np.resize(data + 0.01 * usual, objective.before_priors)
    of_priors = [
        np.abs(prior.quantiles(np.array([0.25, 0.75]), box.lower, box.upper)).max()
        for name, prior in objective.settings.priors.items()
        for box in [objective.free[name]]
    ]
    return np.append(of_rows, of_priors) + np.finfo(float).tiny


def _varied(
    objective: FitObjective,
    evaluate: Evaluator,
    base: _Values,
    steps: Float[np.ndarray, "steps free"],
    chosen: Bool[np.ndarray, " free"],
) -> dict[int, _Paths]:
    """Take each chosen parameter through its steps. Those of separate conditions move at once."""
    pattern: Sparsity | None = objective.sparsity
    directions = np.eye(len(base), dtype=bool) if pattern is None else pattern.directions
    moved = np.asarray(directions) & chosen
    moved = moved[moved.any(1)]
    if not len(moved):
        return {}
    values = np.where(moved[:, None], steps, base).reshape(-1, len(base))
    points = np.clip(objective.coordinates.points(values), *objective.bounds)
    fitted = evaluate(objective, points).reshape(len(moved), len(steps), -1)
    return {
        place: paths if pattern is None else paths * np.asarray(pattern.moves_fitted)[:, place]
        for own, paths in zip(moved, fitted, strict=True)
        for place in np.flatnonzero(own).tolist()
    }


def _where_it_moves(paths: _Paths, steps: np.ndarray, sizes: np.ndarray, noise: float) -> _Values:
    """Return the magnitudes below which lie the `_SHARES` of a path's length, or zeros."""
    solved = np.isfinite(paths).all(1)
    paths, steps = paths[solved], np.abs(steps[solved])
    moves = np.abs(np.diff(paths / (np.abs(paths) + sizes), axis=0))
    covered = np.cumsum(np.append(0.0, moves.sum(1, where=moves > noise)))
    if not covered[-1]:
        return np.zeros(len(_SHARES))
    return np.exp(np.interp(_SHARES * covered[-1], covered, np.log(steps)))


def _rescaled_once(
    objective: FitObjective, base: _Values, evaluate: Evaluator, sliver: float
) -> tuple[FitObjective, _Values]:
    """Give a scale to each parameter that needs one, and move it to where it matters."""
    coordinates = objective.coordinates
    lower, upper = (coordinates.values(one) for one in (objective.lower, objective.upper))
    is_negative = (lower < 0) & ((base < 0) | (upper <= 0))
    far = np.where(is_negative, lower, upper)
    edge = coordinates.values(sliver * np.where(is_negative, objective.lower, objective.upper))
    reaches_zero = np.abs(np.clip(0.0, lower, upper)) < np.abs(edge)
    candidates = reaches_zero & ~np.asarray(coordinates.is_log) & ~objective.is_unbounded
    steps = np.clip(_POWERS[:, None] * far, lower, upper)

    # Two solves clear most parameters: nothing happens in their sliver.
    suspects = np.zeros(len(base), bool)
    ends = np.array([steps[0], edge])
    for place, (low, high) in _varied(objective, evaluate, base, ends, candidates).items():
        suspects[place] = not (np.abs(high - low) <= _CHANGE * np.abs(high + low)).all()
    scales, moved = np.array(objective.scales), np.array(base)
    for place, paths in _varied(objective, evaluate, base, steps, suspects).items():
        noise = 100 * objective.accuracy
        low, middle, high = _where_it_moves(paths, steps[:, place], _sizes(objective), noise)
        if not 0 < middle < abs(edge[place]):
            continue
        if low < abs(base[place]) < abs(edge[place]):  # a value so small was chosen, or found
            scales[place] = min(abs(base[place]), high) / 2
        else:
            scales[place], moved[place] = low, np.copysign(middle, far[place])
    return objective.with_scales(scales), moved


def rescaled(objective: FitObjective, best: np.ndarray | None, evaluate: Evaluator) -> FitObjective:
    """Return the objective with the scales that it needs, or itself if it has them.

    They are judged around a search's `best` point, or before one around the model's own values.
    One parameter on a plateau can hide another, so the rest are tried again when it has moved.
    """
    base = objective.coordinates.values(objective.stated_point() if best is None else best)
    sliver = _SLIVER if best is None else _SLIVER_AFTER
    for _ in range(_PASSES):
        scaled, base = _rescaled_once(objective, base, evaluate, sliver)
        if np.array_equal(scaled.scales, objective.scales):
            break
        objective = scaled
    return objective
