"""The search for endemic states, from many starts."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hbvjax.analysis.system import (
    Matrix,
    System,
    Vector,
    pinned_rate,
    require_infected,
    value_and_jacobian,
)
from hbvjax.analysis.threshold.reproduction import checked_threshold
from hbvjax.common.arrays import is_traced
from hbvjax.common.errors import ComputationError, InputError, require_count
from hbvjax.common.linear_algebra import solve_linear
from hbvjax.model.base import infected_mask
from hbvjax.model.model import Model

from .states import Equilibrium, describe, prepared

_ITERATIONS = 100


def deflated_rate(system: System, conserved: Matrix, y: Array) -> Array:
    """Per infected head in the infected rows, so that the disease-free state is no root."""
    sick = infected_mask(system.model)
    residual = pinned_rate(system, conserved, y)
    return jnp.where(sick, residual * system.total / y[system.infected].sum(), residual)


def is_root(system: System, conserved: Matrix, y: Vector) -> Array:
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

    def one(y: Array, flows: Array) -> tuple[Array, Array]:
        def step(count: Array, y: Array) -> Array:
            residual, jacobian = value_and_jacobian(lambda z: pinned_rate(system, conserved, z), y)
            inertia = jnp.abs(jnp.diag(jacobian)).max() * 0.7**count * jnp.eye(len(y))
            deflation = (residual * sick)[:, None] * sick / (y * sick).sum()
            move = solve_linear(jnp.where(flows, inertia, deflation) - jacobian, residual)
            return jnp.where(jnp.isfinite(move).all(), jnp.maximum(y + move, 0.1 * y), y)

        y = jax.lax.fori_loop(0, _ITERATIONS, step, y)
        return y, is_root(system, conserved, y) & ((y * sick).sum() > 1e-11 * y.sum())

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

    Args:
        model: A model that does not change in time.
        starts: The number of starts. By default 256, or 32 above 30 compartments.
        seed: For the starts.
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
