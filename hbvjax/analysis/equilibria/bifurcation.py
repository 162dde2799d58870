"""What happens to the equilibria, and to R0, as parameters change."""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hbvjax.analysis.system import (
    System,
    conserved_projector,
    pinned_rate,
    probe,
    system_of,
    value_and_jacobian,
)
from hbvjax.analysis.threshold.reproduction import checked_threshold, r0_batch, threshold
from hbvjax.common.errors import InputError, require_known
from hbvjax.common.notices import Code, Notice, warn
from hbvjax.common.results import Frame, Tabular, frame
from hbvjax.model.base import with_values
from hbvjax.model.model import Model
from hbvjax.model.parameters import checked_bounds

from .continuation import LONGEST_STEP, Curve, trace
from .states import deflated_rate, describe, endemic_vectors, population_scale, prepared

_GRID = 121


@dataclass(frozen=True)
class Crossing:
    """A value at which R0 = 1. `direction` is "forward", "backward" or "degenerate"."""

    value: float
    direction: str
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


def _r0_at(model: Model, name: str, value: float) -> float:
    return float(threshold(with_values(model, {name: np.float64(value)})).r0)


def _roots(model: Model, name: str, grid: np.ndarray) -> list[tuple[float, bool]]:
    """The values at which R0 crosses 1, and whether it rises there."""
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


def default_bounds(model: Model, name: str) -> tuple[float, float]:
    """From zero to twice the present value, or twice the nearest value at which R0 = 1."""
    value, (low, high) = float(model.parameters[name]), model.parameter_info[name].range
    low, size = max(low, min(0.0, 2 * value)), abs(value) or 0.5
    wide = np.unique(np.clip([low, *(size * np.logspace(-6, 6, _GRID))], low, high))
    roots = [root for root, _ in _roots(model, name, wide)]
    nearest = min(roots, key=lambda root: abs(root - value), default=size)
    return low, min(high, 2 * max(size, nearest))


@jax.jit
def _curvature(model: Model, conserved: Array, y: Array, along: Array) -> tuple[Array, Array]:
    def rate(y: Array) -> Array:
        return pinned_rate(system_of(model), conserved, y)

    second = jax.jvp(lambda y: jax.jvp(rate, (y,), (along,))[1], (y,), (along,))[1]
    return jax.jacfwd(rate)(y), second


def _direction(model: Model, conserved: Array) -> str:
    """The sign of Castillo-Chavez and Song's coefficient a, on the centre manifold."""
    y, sick = threshold(model).state, prepared(model)[0].infected
    jacobian = np.asarray(_curvature(model, conserved, y, y)[0])
    sizes = np.sort(np.abs(np.linalg.eigvals(jacobian)))
    if sizes[0] > 1e-7 * sizes[-1] or (len(sizes) > 1 and sizes[1] < 1e-9 * sizes[-1]):
        return "degenerate"
    lefts, _, rights = np.linalg.svd(jacobian)
    right = rights[-1] * np.sign(rights[-1][sick].sum())
    left = lefts[:, -1] / (lefts[:, -1] @ right)
    a = left @ np.asarray(_curvature(model, conserved, y, right)[1])
    if abs(a) * float(y.sum()) < 1e-10 * sizes[-1]:
        return "degenerate"
    return "backward" if a > 0 else "forward"


@functools.partial(jax.jit, static_argnums=1)
def _equations(model: Model, name: str, conserved: Array, point: Array) -> tuple[Array, Array]:
    def residual(point: Array) -> Array:
        return deflated_rate(
            system_of(with_values(model, {name: point[-1]})), conserved, point[:-1]
        )

    return value_and_jacobian(residual, point)


@jax.jit
def _shared_totals(first: Model, second: Model) -> Array:
    return conserved_projector(system_of(first), system_of(second))


def _curves(
    model: Model, name: str, bounds: tuple[float, float], conserved: Array, near: list[float]
) -> list[Curve]:
    """Every branch through the endemic states found at a few values of the parameter."""
    low, high = bounds
    seeds = []
    for value in [*np.linspace(low, high, 8)[1:-1], *near]:
        there = with_values(model, {name: np.float64(value)})
        system = prepared(there)[0]
        states = endemic_vectors(system, conserved, population_scale(there, system))
        seeds += [np.append(y, value) for y in states]
    if not seeds:
        return []
    scale = np.max(seeds, axis=0)
    scale = np.append(np.maximum(scale[:-1], 1e-9 * scale[:-1].max()), high - low)
    offset = np.append(np.zeros(len(scale) - 1), low)

    def equations(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        residual, jacobian = _equations(model, name, conserved, offset + point * scale)
        return np.asarray(residual), np.asarray(jacobian) * scale

    curves: list[Curve] = []
    for seed in (np.array(seeds) - offset) / scale:
        gaps = [np.linalg.norm(np.array(c.points) - seed, axis=1).min() for c in curves]
        if min(gaps, default=np.inf) > LONGEST_STEP:
            curves.append(trace(equations, seed))
    return [
        Curve(
            [offset + p * scale for p in c.points],
            [offset + p * scale for p in c.folds],
            c.complete,
        )
        for c in curves
    ]


def bifurcation(
    model: Model, parameter: str, bounds: tuple[float, float] | None = None
) -> Bifurcation:
    """Continue the equilibria in one parameter, and find where and how R0 crosses 1."""
    require_known(parameter, model.parameters, "parameter")
    checked_threshold(model)
    bounds = bounds or default_bounds(model, parameter)
    low, high = bounds = checked_bounds(parameter, bounds, model.parameter_info[parameter])

    def at(value: float) -> Model:
        return with_values(model, {parameter: np.float64(value)})

    conserved = _shared_totals(at(low + 0.37 * (high - low)), at(low + 0.81 * (high - low)))
    grid = np.linspace(low, high, _GRID)
    roots = _roots(model, parameter, np.union1d(grid, low + (high - low) * np.logspace(-9, -2, 15)))
    crossings = tuple(Crossing(v, _direction(at(v), conserved), rises) for v, rises in roots)
    near = [v * factor for v, _ in roots for factor in (0.98, 1.02) if low < v * factor < high]
    curves = _curves(model, parameter, bounds, conserved, near)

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

    def branch(points: list[np.ndarray], states: list[Any]) -> Branch:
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


def main_parameters(model: Model, indices: dict[str, float]) -> tuple[str, str]:
    """The parameter of transmission that raises R0 most, and the one that lowers R0 most."""
    if not indices:
        raise InputError("The model has no parameter to vary.")
    slopes = _transmission_slopes(model)
    transmitting = [name for name in indices if slopes[name] != 0] or list(indices)
    return max(transmitting, key=lambda n: round(indices[n], 9)), min(
        indices, key=indices.__getitem__
    )


@jax.jit
def _transmission_slopes(model: Model) -> dict[str, Array]:
    system = system_of(model)

    def new_infections(parameters: dict[str, Array]) -> Array:
        varied = System(with_values(model, parameters), system.initial, system.scales)
        return varied.new_infections(probe(system.initial)).sum()

    return jax.grad(new_infections)(model.parameters)


@dataclass(frozen=True)
class R0Grid(Tabular):
    """`r0[j, i]` belongs to `x[i]` and `y[j]`."""

    parameters: tuple[str, str]
    x: np.ndarray
    y: np.ndarray
    r0: np.ndarray

    def to_frame(self) -> Frame:
        columns = [array.ravel() for array in (*np.meshgrid(self.x, self.y), self.r0)]
        return frame(np.column_stack(columns), columns=[*self.parameters, "r0"])


def r0_grid(
    model: Model, ranges: dict[str, tuple[float, float] | None], points: int = 61
) -> R0Grid:
    """R0 over the ranges of two parameters. A range of None is chosen as in `bifurcation`."""
    if len(ranges) != 2:
        raise InputError(f"R0 contours need two different parameters, not {len(ranges)}.")
    checked_threshold(model)
    axes = []
    for name, bounds in ranges.items():
        require_known(name, model.parameters, "parameter")
        bounds = bounds or default_bounds(model, name)
        axes.append(np.linspace(*checked_bounds(name, bounds, model.parameter_info[name]), points))
    sets = {name: jnp.ravel(axis) for name, axis in zip(ranges, np.meshgrid(*axes), strict=True)}
    first, second = ranges
    values = np.reshape(r0_batch(model, sets).r0, (points, points))
    return R0Grid((first, second), axes[0], axes[1], values)
