"""R0 along one parameter: where it crosses 1, and which parameter and range to look at."""

from collections.abc import Mapping

import numpy as np

from hbvjax.common.errors import InputError
from hbvjax.model.base import with_values
from hbvjax.model.flows import Infection
from hbvjax.model.memory.fractional import order_parameters
from hbvjax.model.model import Model
from hbvjax.model.values import without_weights
from hbvjax.structure.derived import structure_of

from .reproduction import threshold

GRID_POINTS = 121
_MOST_TRIED = 12


def _r0_at(model: Model, name: str, value: float) -> float:
    return float(threshold(with_values(model, {name: np.float64(value)})).r0)


def r0_crossings(model: Model, name: str, grid: np.ndarray) -> list[tuple[float, bool]]:
    """Return the values at which R0 crosses 1, and whether it rises there."""
    excess = np.array([_r0_at(model, name, value) for value in grid]) - 1
    grid, excess = grid[np.isfinite(excess)], excess[np.isfinite(excess)]
    found = []
    for i in np.flatnonzero(np.diff(excess > 0)):
        low, high, rises = grid[i], grid[i + 1], bool(excess[i + 1] > 0)
        for _ in range(60):  # bisection, since R0 may be undefined or jump inside the bracket
            middle = (low + high) / 2
            above = _r0_at(model, name, middle) > 1
            low, high = (low, middle) if above == rises else (middle, high)
        if abs(_r0_at(model, name, high) - 1) < 1e-6:
            found.append((float(high), rises))
    return found


def nearest_crossing(model: Model, name: str) -> float | None:
    """Return the value nearest to the present one at which R0 = 1, within a factor of a million."""
    value, (low, high) = float(model.parameters[name]), model.parameter_info[name].range
    low, size = max(low, min(0.0, 2 * value)), abs(value) or 0.5
    wide = np.unique(np.clip([low, *(size * np.logspace(-6, 6, GRID_POINTS))], low, high))
    roots = [root for root, _ in r0_crossings(model, name, wide)]
    return min(roots, key=lambda root: abs(root - value), default=None)


def default_bounds(model: Model, name: str) -> tuple[float, float]:
    """Choose a range from zero to twice the present value, or to twice that with R0 = 1."""
    value, (low, high) = float(model.parameters[name]), model.parameter_info[name].range
    reach = max(abs(value) or 0.5, nearest_crossing(model, name) or 0.0)
    return max(low, min(0.0, 2 * value)), min(high, 2 * reach)


def likely_parameters(model: Model, indices: Mapping[str, float]) -> list[str]:
    """Rank the parameters to vary: first those of transmission that raise R0 most."""
    names = without_weights(model, model.parameters)
    if not names:
        raise InputError("The model has no parameter to vary.")
    known = {n: round(float(np.nan_to_num(indices.get(n, 0.0))), 9) for n in names}
    infections = (flow for flow in structure_of(model).flows if isinstance(flow, Infection))
    read = frozenset().union(*(flow.rate.reads for flow in infections))

    read -= set(order_parameters(model))

    def rank(name: str) -> tuple[bool, bool, bool, float]:
        return not known[name], known[name] < 0, name not in read, -abs(known[name])

    return sorted(known, key=rank)


def main_parameters(model: Model, indices: dict[str, float]) -> tuple[str, str]:
    """Return the likeliest parameter that can bring R0 to 1, and the one that lowers R0 most."""
    likely = likely_parameters(model, indices)
    reaching = (
        n for n in likely[:_MOST_TRIED] if indices and nearest_crossing(model, n) is not None
    )
    return next(reaching, likely[0]), min(likely, key=lambda n: np.nan_to_num(indices.get(n, 0.0)))
