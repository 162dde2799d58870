"""Following the endemic states along a parameter."""

import functools

import jax
import numpy as np
from jaxtyping import Array

from hbvjax.analysis.system import Matrix, conserved_projector, system_of, value_and_jacobian
from hbvjax.model.base import with_values
from hbvjax.model.model import Model

from .continuation import LONGEST_STEP, Curve, trace
from .search import deflated_rate, endemic_vectors, population_scale
from .states import prepared


@functools.partial(jax.jit, static_argnums=1)
def _equations(model: Model, name: str, conserved: Array, point: Array) -> tuple[Array, Array]:
    def residual(point: Array) -> Array:
        return deflated_rate(
            system_of(with_values(model, {name: point[-1]})), conserved, point[:-1]
        )

    return value_and_jacobian(residual, point)


@jax.jit
def shared_totals(first: Model, second: Model) -> Matrix:
    """The totals that both conserve. One value of a parameter may conserve more by chance."""
    return conserved_projector(system_of(first), system_of(second))


def endemic_curves(
    model: Model, name: str, bounds: tuple[float, float], conserved: Matrix, near: list[float]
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
