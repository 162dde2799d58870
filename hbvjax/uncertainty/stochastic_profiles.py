"""Profiles of a likelihood that is only estimated, with intervals that allow for its error.

From the estimate, each side steps along the direction in which the quantity rises most cheaply.
IF2 then climbs across that direction, and new filters measure the height. The points are smoothed,
and the cutoff is raised by the Monte Carlo error of their maximum (Ionides, Breto, Park, Smith and
King, 2017).
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field

import jax
import numpy as np
from jaxtyping import Array

from hbvjax.fitting.assessment.result import Fit
from hbvjax.fitting.iterated.method import filter_estimate_of
from hbvjax.fitting.iterated.surface import Surface
from hbvjax.fitting.objective.fit_objective import FitObjective
from hbvjax.model.base import with_values
from hbvjax.uncertainty.profile_side import LimitedBy, Profile
from hbvjax.uncertainty.profile_steps import DerivedQuantity

_STEP = 0.4  # in standard errors
_MOST_STEPS = 20
_SIZES = np.geomspace(0.8, 0.2, 8)  # of IF2's passes, in standard errors
_REPEATS = 4
_BEYOND = 1.0  # in log-likelihood: how far a side goes on past the cutoff
_SPAN = 0.75  # the share of the points in each local regression

Measure = Callable[[np.ndarray], tuple[float, np.ndarray]]  # a quantity, and its gradient


@dataclass
class _Side:
    measure: Measure
    direction: int
    point: np.ndarray
    step: float = _STEP
    limit: LimitedBy | None = None
    path: list[tuple[float, float]] = field(default_factory=list)


def _measure(surface: Surface, name: str, derived: DerivedQuantity | None) -> Measure:
    objective: FitObjective = surface.objective
    free = len(objective.free)

    def quantity(values: Array) -> Array:
        assert derived is not None
        own = objective.model_values(values[None, :free])
        shared = {name: one[0, derived.place] for name, one in own.items()}
        return derived.function(with_values(objective.model, shared))

    with_gradient = jax.jit(jax.value_and_grad(quantity))

    def measure(point: np.ndarray) -> tuple[float, np.ndarray]:
        values = surface.values(point)
        if derived is None:
            place = list(objective.free).index(name)
            return float(values[place]), 1.0 * (np.arange(len(point)) == place)
        value, gradient = with_gradient(values)
        return float(value), np.nan_to_num(gradient * np.where(surface.is_log, values, 1.0))

    return measure


def _next_start(surface: Surface, root: np.ndarray, side: _Side) -> tuple[np.ndarray, np.ndarray]:
    """Return a side's next point, and the steps there that leave its quantity as it is."""
    along = root.T @ side.measure(side.point)[1]
    along /= np.linalg.norm(along) or 1.0
    start = np.clip(side.point + side.direction * side.step * root @ along, *surface.bounds)
    along = root.T @ side.measure(start)[1]
    along /= np.linalg.norm(along) or 1.0
    steps = root - np.outer(root @ along, along)
    return start, np.where(np.abs(steps) > 1e-9 * np.abs(root).max(1, keepdims=True), steps, 0.0)


def _local_quadratic(x: np.ndarray, y: np.ndarray, at: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients of a local regression around `at`, and their covariance."""
    distances = np.abs(x - at)
    reach = 1.01 * np.sort(distances)[min(max(int(_SPAN * len(x)), 5), len(x)) - 1]
    weights = np.maximum(1 - (distances / reach) ** 3, 0) ** 3
    design = np.vander(x - at, 3, increasing=True)
    solver = np.linalg.pinv(design * np.sqrt(weights)[:, None]) * np.sqrt(weights)
    squares = np.average((y - design @ solver @ y) ** 2, weights=weights)
    used = np.count_nonzero(weights)
    return solver @ y, solver @ solver.T * squares * used / max(used - 3, 1)


def _smoothed(estimate: float, height: float, sides: list[_Side], threshold: float) -> Profile:
    """Smooth the heights on both sides. The `rise` is then below the greatest smoothed one."""
    down, up = ([one for one in side.path if np.isfinite(one).all()] for side in sides)
    values, heights = np.array(sorted([*down, (estimate, height), *up])).T
    limits = [side.limit or LimitedBy.UNFINISHED for side in sides]
    if not np.ptp(values) or len(values) < 4:
        ends = (float(values[0]), float(values[-1]))
        return Profile(
            estimate, *ends, (limits[0], limits[1]), values, heights.max() - heights, (ends,)
        )
    # Most profiles are nearer a parabola in the logarithm.
    is_log = values[0] > 0
    x = np.log(values) if is_log else values
    x, grid = (x - x[0]) / np.ptp(x), np.linspace(0, 1, 401)
    curve = np.array([_local_quadratic(x, heights, at)[0][0] for at in grid])
    (_, _, bend), covariance = _local_quadratic(x, heights, grid[curve.argmax()])
    of_maximum = min(covariance[1, 1] / (-4 * bend), 1.0) if bend < 0 else 0.0
    inside = np.flatnonzero(curve >= curve.max() - threshold * (1 + 2 * of_maximum))[[0, -1]]
    spacing = values[0], values[-1], len(grid)
    found = (np.geomspace(*spacing) if is_log else np.linspace(*spacing))[inside]
    lower, upper = (
        LimitedBy.DATA
        if 0 < place < len(grid) - 1
        else LimitedBy.BOUNDS
        if limit is LimitedBy.BOUNDS
        else LimitedBy.UNFINISHED
        for place, limit in zip(inside, limits, strict=True)
    )
    interval = float(found[0]), float(found[1])
    return Profile(estimate, *interval, (lower, upper), values, curve.max() - heights, (interval,))


def smoothed_profiles(
    fit: Fit, chosen: Mapping[str, DerivedQuantity | None], threshold: float, seed: int
) -> Iterator[dict[str, Profile]]:
    surface, (point, root, *_) = (
        Surface(fit.problem, np.random.default_rng(seed)),
        filter_estimate_of(fit),
    )
    top = float(surface.heights(point[None], 2 * _REPEATS)[0])
    for name, derived in chosen.items():
        measure = _measure(surface, name, derived)
        sides = [_Side(measure, direction, point) for direction in (-1, 1)]
        for _ in range(_MOST_STEPS):
            if not (going := [side for side in sides if not side.limit]):
                break
            starts, steps = map(
                np.array, zip(*(_next_start(surface, root, one) for one in going), strict=True)
            )
            ends = surface.climbed(starts, _SIZES, steps)[0] if steps.any() else starts
            for side, end, height in zip(going, ends, surface.heights(ends, _REPEATS), strict=True):
                before, value = measure(side.point)[0], measure(end)[0]
                is_on_a_bound = (
                    np.abs(end - surface.bounds) < 0.02 * np.linalg.norm(root, axis=1)
                ).any()
                if is_on_a_bound and side.direction * (value - before) <= 1e-9 * abs(before):
                    side.limit = LimitedBy.BOUNDS
                    continue
                fall = (side.path[-1][1] if side.path else top) - height
                side.point, side.path = end, [*side.path, (value, float(height))]
                side.step *= 1.4 if len(side.path) > 3 and fall < 0.3 else 1.0
                side.limit = LimitedBy.DATA if not top - height < threshold + _BEYOND else None
        yield {name: _smoothed(measure(point)[0], top, sides, threshold)}
