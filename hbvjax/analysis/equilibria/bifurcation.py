"""The bifurcation diagram along one parameter."""

from dataclasses import dataclass

import jax
import numpy as np

from hbvjax.analysis.threshold.crossings import GRID_POINTS, default_bounds, r0_crossings
from hbvjax.analysis.threshold.reproduction import checked_threshold, threshold
from hbvjax.common.errors import InputError, require_known
from hbvjax.common.notices import Code, Notice, warn
from hbvjax.common.results import Frame, Tabular, frame
from hbvjax.model.base import with_values
from hbvjax.model.model import Model
from hbvjax.model.parameters import checked_bounds

from .branches import endemic_curves, shared_totals
from .centre_manifold import Direction, direction_at
from .states import Equilibrium, describe, prepared


@dataclass(frozen=True)
class Crossing:
    """A value at which R0 = 1."""

    value: float
    direction: Direction
    r0_rises: bool


@dataclass(frozen=True)
class Branch:
    """Equilibria along the parameter. `infected` sums the infected compartments."""

    values: np.ndarray
    states: dict[str, np.ndarray]
    infected: np.ndarray
    stable: np.ndarray


@dataclass(frozen=True)
class Bifurcation(Tabular):
    """No `crossings` means that no value within `bounds` brings R0 to 1."""

    parameter: str
    bounds: tuple[float, float]
    crossings: tuple[Crossing, ...]
    folds: tuple[float, ...]
    disease_free: Branch
    endemic: tuple[Branch, ...]
    r0: np.ndarray
    proportions: bool
    warnings: tuple[Notice, ...]

    def to_frame(self) -> Frame:
        named = [("disease-free", self.disease_free)]
        named += [(f"endemic {i}", branch) for i, branch in enumerate(self.endemic, start=1)]
        rows = [
            (name, *row)
            for name, b in named
            for row in zip(b.values, b.stable, *b.states.values(), strict=True)
        ]
        return frame(rows, columns=["branch", self.parameter, "stable", *self.disease_free.states])


def bifurcation(
    model: Model, parameter: str, bounds: tuple[float, float] | None = None
) -> Bifurcation:
    """Continue the equilibria in one parameter, and find where and how R0 crosses 1.

    Args:
        model: A model that has an R0.
        parameter: The name of the parameter.
        bounds: Its range. By default, from zero to twice its value, or to twice the nearest value
            at which R0 = 1.

    Returns:
        The `crossings` of R0 = 1, the `folds`, and the `disease_free` and `endemic` branches.
    """
    require_known(parameter, model.parameters, "parameter")
    checked_threshold(model)
    bounds = bounds or default_bounds(model, parameter)
    low, high = bounds = checked_bounds(parameter, bounds, model.parameter_info[parameter])

    def at(value: float) -> Model:
        return with_values(model, {parameter: np.float64(value)})

    conserved = shared_totals(at(low + 0.37 * (high - low)), at(low + 0.81 * (high - low)))
    grid = np.linspace(low, high, GRID_POINTS)
    roots = r0_crossings(
        model, parameter, np.union1d(grid, low + (high - low) * np.logspace(-9, -2, 15))
    )
    crossings = tuple(Crossing(v, direction_at(at(v), conserved), rises) for v, rises in roots)
    near = [v * factor for v, _ in roots for factor in (0.98, 1.02) if low < v * factor < high]
    curves = endemic_curves(model, parameter, bounds, conserved, near)

    grid = np.union1d(grid, [value for value, _ in roots])
    found = [jax.device_get(threshold(at(value))) for value in grid]
    free = [np.append(one.state, v) for one, v in zip(found, grid, strict=True) if not one.fault]
    if not free:
        raise InputError(f"R0 is undefined for every {parameter} from {low:g} to {high:g}.")
    described = [
        [describe(prepared(at(point[-1]))[0], conserved, point[:-1]) for point in points]
        for points in [free, *(curve.points for curve in curves)]
    ]
    proportions = any(state.proportions for states in described for state in states)

    def branch(points: list[np.ndarray], states: list[Equilibrium]) -> Branch:
        y, values = np.array(points)[:, :-1], np.array(points)[:, -1]
        y = y / y.sum(1, keepdims=True) if proportions else y
        named = dict(zip(model.compartments, y.T, strict=True))
        infected = np.sum([named[name] for name in model.infected], axis=0)
        return Branch(values, named, infected, np.array([state.stable for state in states]))

    notes = []
    if not all(curve.complete for curve in curves):
        notes.append(Notice(Code.BRANCH_UNFINISHED, "A branch could not be followed to its end."))
    warn(notes)
    return Bifurcation(
        parameter=parameter,
        bounds=bounds,
        crossings=crossings,
        folds=tuple(sorted(float(fold[-1]) for curve in curves for fold in curve.folds)),
        disease_free=branch(free, described[0]),
        endemic=tuple(branch(c.points, d) for c, d in zip(curves, described[1:], strict=True)),
        r0=np.array([one.r0 for one in found if not one.fault]),
        proportions=proportions,
        warnings=tuple(notes),
    )


def describe_crossings(result: Bifurcation) -> str:
    name, (low, high) = result.parameter, result.bounds
    sentences = [
        f"R0 = 1 at {name} = {one.value:.6g}; {'lower' if one.r0_rises else 'higher'} values bring "
        f"it below 1. The bifurcation there is {one.direction}."
        for one in result.crossings
    ]
    if not sentences:
        sentences = [
            f"No value of {name} from {low:g} to {high:g} brings R0 to 1: it stays between "
            f"{result.r0.min():.4g} and {result.r0.max():.4g}."
        ]
    return " ".join(sentences + [f"There is a fold at {name} = {v:.6g}." for v in result.folds])
