"""Equilibria and their local stability."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hbvjax.analysis.system import (
    Matrix,
    System,
    Vector,
    conserved_projector,
    pinned_rate,
    require_infected,
    system_of,
    value_and_jacobian,
)
from hbvjax.analysis.threshold.reproduction import checked_threshold
from hbvjax.common.arrays import is_traced
from hbvjax.common.errors import ComputationError, InputError, require_count, require_known
from hbvjax.common.results import Frame, Tabular, frame
from hbvjax.model.base import infected_mask
from hbvjax.model.model import Model

from .hurwitz import MAX_ORDER, RouthHurwitz, routh_hurwitz

_ITERATIONS = 100


@dataclass(frozen=True)
class Equilibrium(Tabular):
    """A resting state. Each conserved total has a zero eigenvalue, which is left out.

    With `proportions`, the population changes at the rate `growth`, and `state` sums to 1.
    """

    state: dict[str, Any]
    eigenvalues: np.ndarray
    stable: bool
    proportions: bool
    growth: float
    _jacobian: np.ndarray = field(repr=False)
    _counts: np.ndarray = field(repr=False)

    @functools.cached_property
    def routh_hurwitz(self) -> RouthHurwitz | None:
        """The conditions at this state, or None above 16 dimensions."""
        return routh_hurwitz(self._jacobian) if len(self._jacobian) <= MAX_ORDER else None

    def to_frame(self) -> Frame:
        return frame({"compartment": list(self.state), "value": list(self.state.values())})


@jax.jit
def prepared(model: Model) -> tuple[System, Matrix]:
    system = system_of(model)
    return system, conserved_projector(system)


@jax.jit
def linearised(system: System, y: Vector) -> tuple[Matrix, Float[Array, ""]]:
    return jax.jacfwd(system.rate)(y), system.growth(y)


def free_directions(conserved: Matrix) -> np.ndarray:
    """An orthonormal basis of the directions in which the state can move."""
    weights, directions = np.linalg.eigh(np.asarray(conserved))
    return directions[:, weights < 0.5] if weights.max() > 0.5 else np.eye(len(weights))


def is_growing(growth: Any, jacobian: Any) -> Any:
    return abs(growth) > 1e-10 * abs(jacobian).max()


def describe(system: System, conserved: Matrix, y: np.ndarray) -> Equilibrium:
    jacobian, growth = jax.device_get(linearised(system, y))
    if not np.isfinite(jacobian).all():
        raise ComputationError("The model is not differentiable at an equilibrium.")
    basis, sick = free_directions(conserved), system.infected
    reduced = basis.T @ jacobian @ basis
    eigenvalues = np.sort_complex(np.linalg.eigvals(reduced))[::-1]
    zero, leading = 1e-11 * np.abs(jacobian).max(), eigenvalues.real.max(initial=-np.inf)
    stable = leading < -zero
    if not y[sick].any():
        # A closed SIR model rests anywhere on a line, so only the infected need to decay.
        invasion = np.linalg.eigvals(jacobian[np.ix_(sick, sick)]).real.max()
        stable = leading <= zero and invasion < -zero
    proportions = bool(is_growing(growth, jacobian))
    values = y / y.sum() if proportions else y
    state = dict(zip(system.model.compartments, map(float, values), strict=True))
    rate = float(growth) * proportions
    return Equilibrium(state, eigenvalues, bool(stable), proportions, rate, reduced, y)


def disease_free(model: Model) -> Equilibrium:
    """Where the infection-free system settles, with the infected put back among the susceptible."""
    state = np.asarray(checked_threshold(model).state)
    system, conserved = prepared(model)
    return describe(system, conserved, state)


def deflated_rate(system: System, conserved: Matrix, y: Vector) -> Vector:
    """Per infected head in the infected rows, so that the disease-free state is no root."""
    sick = infected_mask(system.model)
    residual = pinned_rate(system, conserved, y)
    return jnp.where(sick, residual * system.total / y[system.infected].sum(), residual)


def _is_root(system: System, conserved: Matrix, y: Vector) -> Array:
    change, jacobian = value_and_jacobian(system.rate, y)
    gross = jnp.abs(jacobian) @ jnp.abs(y)
    at_rest = (jnp.abs(change) <= 1e-8 * gross + 1e-22 * gross.max()).all()
    return at_rest & (jnp.abs(conserved @ (system.initial - y)) <= 1e-9 * system.total).all()


@jax.jit
def _search(
    system: System, conserved: Matrix, starts: Array, flowing: Array
) -> tuple[Array, Array]:
    """Starts that are `flowing` follow the dynamics to stable states; the rest go by Newton."""
    sick = infected_mask(system.model)

    def one(y: Vector, flows: Array) -> tuple[Vector, Array]:
        def step(count: Array, y: Vector) -> Vector:
            residual, jacobian = value_and_jacobian(lambda z: pinned_rate(system, conserved, z), y)
            inertia = jnp.abs(jnp.diag(jacobian)).max() * 0.7**count * jnp.eye(len(y))
            deflation = (residual * sick)[:, None] * sick / (y * sick).sum()
            move = jnp.linalg.solve(jnp.where(flows, inertia, deflation) - jacobian, residual)
            return jnp.where(jnp.isfinite(move).all(), jnp.maximum(y + move, 0.1 * y), y)

        y = jax.lax.fori_loop(0, _ITERATIONS, step, y)
        return y, _is_root(system, conserved, y) & ((y * sick).sum() > 1e-11 * y.sum())

    return jax.vmap(one)(starts, flowing)


def endemic_vectors(
    system: System, conserved: Matrix, total: float, starts: int | None = None, seed: int = 0
) -> list[np.ndarray]:
    size, sick = len(system.initial), system.infected
    starts = starts or (256 if size <= 30 else 32)
    random = np.random.default_rng(seed)
    guesses = random.dirichlet(np.ones(size), starts)
    guesses[:, sick] *= 10 ** random.uniform(-5, 1, (starts, 1))
    guesses *= total * 10 ** random.uniform(-1, 0.2, (starts, 1)) / guesses.sum(1, keepdims=True)
    states, found = jax.device_get(_search(system, conserved, guesses, np.arange(starts) % 2 == 0))
    distinct: list[np.ndarray] = []
    for y in states[found]:
        y = np.where(y > 1e-18 * y.max(), y, 0.0)
        if not any(np.allclose(y, other, rtol=1e-5, atol=1e-13 * y.max()) for other in distinct):
            distinct.append(y)
    return sorted(distinct, key=lambda y: -y[sick].sum())


def population_scale(model: Model, system: System) -> float:
    """The disease-free total, or the initial one where there is no disease-free state."""
    try:
        return float(np.sum(checked_threshold(model).state))
    except (ComputationError, InputError):
        return float(system.total)


def endemic(model: Model, *, starts: int | None = None, seed: int = 0) -> tuple[Equilibrium, ...]:
    """The non-negative endemic states that a multi-start search finds, the most infected first.

    The search can miss a state. Use `equilibrium` to differentiate one in the parameters.
    """
    if is_traced(model):
        raise InputError(
            "The number of endemic states is not known while JAX traces. Find them first, then "
            "differentiate hbvjax.equilibrium(model, near=state)."
        )
    require_infected(model)
    if starts is not None:
        require_count("starts", starts)
    system, conserved = prepared(model)
    vectors = endemic_vectors(system, conserved, population_scale(model, system), starts, seed)
    return tuple(describe(system, conserved, y) for y in vectors)


@jax.jit
def _polish(model: Model, near: Vector) -> tuple[Vector, Array]:
    system, conserved = prepared(model)
    near = jnp.where(system.scales, near * jax.lax.stop_gradient(system.total) / near.sum(), near)

    def newton(function: Any, y: Vector) -> Vector:
        def step(_: Any, y: Vector) -> Vector:
            residual, jacobian = value_and_jacobian(function, y)
            return y - jnp.linalg.solve(jacobian, residual)

        return jax.lax.fori_loop(0, 30, step, y)

    def linear_solve(function: Any, b: Vector) -> Vector:
        return jnp.linalg.solve(jax.jacfwd(function)(b), b)

    y = jax.lax.custom_root(lambda y: pinned_rate(system, conserved, y), near, newton, linear_solve)
    still, at_rest = jax.lax.stop_gradient((system, y))
    jacobian, growth = linearised(still, at_rest)
    found = _is_root(still, conserved, at_rest)
    unit = jnp.where(is_growing(growth, jacobian), y.sum(), 1.0)
    return jnp.where(found, y / unit, jnp.nan), found


def equilibrium(model: Model, near: Equilibrium | Mapping[str, float]) -> dict[str, Array]:
    """The equilibrium next to `near`, by Newton's method. Works under `jit`, `vmap` and `grad`."""
    guess = near.state if isinstance(near, Equilibrium) else near
    for name in guess:
        require_known(name, model.compartments, "compartment")
    y, found = _polish(model, jnp.array([guess.get(n, 0.0) for n in model.compartments], float))
    if not is_traced(found) and not found:
        raise ComputationError("No equilibrium was found near that state. Use endemic to search.")
    return dict(zip(model.compartments, y, strict=True))
