"""One equilibrium from a guess near it, differentiable in the parameters."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
from jaxtyping import Array

from hbvjax.analysis.system import Vector, pinned_rate, value_and_jacobian
from hbvjax.common.arrays import is_traced
from hbvjax.common.errors import ComputationError, require_known
from hbvjax.common.linear_algebra import inverse, solve_linear
from hbvjax.model.model import Model

from .search import is_root
from .states import Equilibrium, is_growing, linearised, prepared


@jax.jit
def _polish(model: Model, near: Vector) -> tuple[Vector, Array]:
    system, conserved = prepared(model)
    near = jnp.where(system.scales, near * jax.lax.stop_gradient(system.total) / near.sum(), near)

    def newton(function: Callable[[Array], Array], y: Array) -> Array:
        def step(_: Array, y: Array) -> Array:
            residual, jacobian = value_and_jacobian(function, y)
            return y - solve_linear(jacobian, residual)

        return jax.lax.fori_loop(0, 30, step, y)

    def linear_solve(function: Callable[[Array], Array], b: Array) -> Array:
        return inverse(jax.jacfwd(function)(jnp.zeros_like(b))) @ b

    y = jax.lax.custom_root(lambda y: pinned_rate(system, conserved, y), near, newton, linear_solve)
    still, at_rest = jax.lax.stop_gradient((system, y))
    jacobian, growth = linearised(still, at_rest)
    found = is_root(still, conserved, at_rest)
    unit = jnp.where(is_growing(growth, jacobian), y.sum(), 1.0)
    return jnp.where(found, y / unit, jnp.nan), found


def equilibrium(model: Model, near: Equilibrium | Mapping[str, float]) -> dict[str, Array]:
    """One equilibrium, by Newton's method. Works under `jit`, `vmap` and `grad`.

    Args:
        model: A model that does not change in time.
        near: Where to begin: a result of `endemic`, or values by compartment.
    """
    guess = near.state if isinstance(near, Equilibrium) else near
    for name in guess:
        require_known(name, model.compartments, "compartment")
    y, found = _polish(model, jnp.array([guess.get(n, 0.0) for n in model.compartments], float))
    if not is_traced(found) and not found:
        raise ComputationError("No equilibrium was found near that state. Use endemic to search.")
    return dict(zip(model.compartments, y, strict=True))
