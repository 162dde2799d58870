"""One equilibrium from a guess near it, differentiable in the parameters."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hbvjax.analysis.memory.totals import returned_by_delays
from hbvjax.analysis.system import (
    System,
    Vector,
    interior_point,
    require_steady,
    system_of,
    value_and_jacobian,
)
from hbvjax.common.arrays import AnyArray, is_traced
from hbvjax.common.errors import ComputationError, require_known
from hbvjax.common.linear_algebra import inverse, solve_linear
from hbvjax.model.closures import traced_model
from hbvjax.model.model import Model
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import program
from hbvjax.structure.derived import structure_of
from hbvjax.structure.kind import delays_of
from hbvjax.structure.tracing import symbol_values

from .problem import unscale_conserved
from .states import Equilibrium, counts_of, totals_of


def _conserved(system: System, known: AnyArray) -> Float[Array, "totals state"]:
    """Add to the known totals each population whose terms cancel at these values."""
    structure = system.structure
    net = structure.table.coefficients(symbol_values(system.model), jnp).net
    changes = jnp.any(net[len(system.initial) :], axis=1, keepdims=True)
    return jnp.concatenate([known, jnp.where(changes, 0.0, structure.sizes)])


@program(Effort.LOW)
def refine_equilibrium(model: Model, near: Vector, known: AnyArray) -> tuple[Vector, Array]:
    """Find the equilibrium near a state with the `known` totals, and whether it exists."""
    system = system_of(model)
    totals = _conserved(jax.lax.stop_gradient(system), known)
    system = unscale_conserved(system, totals)
    still, structure = jax.lax.stop_gradient(system), system.structure
    members = structure.scalings.members
    totals = jnp.concatenate([totals, system.measures * system.scaled[:, None]])
    # A guess in proportions is brought to the size that scaling holds.
    sizes = system.measures @ near
    factors = jnp.where(system.scaled & (sizes > 0), system.measures @ still.initial / sizes, 1.0)
    near = jnp.where(structure.is_coupled, near * (1 + (factors - 1) @ members), still.initial)
    scales = still.scales(near)
    speed = (
        still.balance(still.rows(interior_point(still)), interior_point(still)).gross / scales
    ).max()
    weights = speed * totals * scales / (jnp.abs(totals) @ scales + 1e-300)[:, None]

    def missing(own: System, y: Array) -> Array:
        returned = returned_by_delays(own, y) if delays_of(model) else 0.0
        return totals @ (own.initial + returned - y)

    def pinned(y: Array) -> Array:
        residual = system.rate(y) + missing(system, y) @ weights
        return jnp.where(structure.is_coupled, residual, near - y) / scales

    def newton(function: Callable[[Array], Array], y: Array) -> Array:
        def step(_: Array, y: Array) -> Array:
            residual, jacobian = value_and_jacobian(function, y)
            return y - solve_linear(jacobian, residual)

        return jax.lax.fori_loop(0, 30, step, y)

    def linear_solve(function: Callable[[Array], Array], b: Array) -> Array:
        return inverse(jax.jacfwd(function)(jnp.zeros_like(b))) @ b

    y = jax.lax.custom_root(pinned, near, newton, linear_solve)
    root = jax.lax.stop_gradient(y)
    rows = still.rows(root)
    net, gross = still.balance(rows, root)
    moving = ~(jnp.abs(net) <= 1e-8 * gross + 1e-22 * speed * scales)
    kept = jnp.abs(missing(still, root)) <= 1e-9 * jnp.abs(totals) @ scales
    found = ~(moving & structure.is_coupled).any() & kept.all()
    y = system.as_reported(y, rows)
    return jnp.where(found, jnp.where(moving, jnp.inf, y), jnp.nan), found


def equilibrium(model: Model, near: Equilibrium | Mapping[str, float]) -> dict[str, Array]:
    """Return one equilibrium, by Newton's method. Works under `jit`, `vmap` and `grad`.

    Args:
        model: A model that does not change in time.
        near: Where to begin: a result of `endemic`, or values by compartment.
    """
    model = traced_model(model)
    require_steady(model)
    structure = structure_of(model)
    guess = near.state if isinstance(near, Equilibrium) else near
    for name in guess:
        require_known(name, model.compartments, "compartment")
    start = jnp.array([guess.get(name, 0.0) for name in model.compartments], float)
    if not is_traced(model):
        known = structure.conserved(symbol_values(model))
    elif isinstance(near, Equilibrium) and tuple(guess) == tuple(model.compartments):
        start, known = jnp.asarray(counts_of(near)), totals_of(near)
    else:
        known = structure.conserved(structure.generic)
    y, found = refine_equilibrium(model, start, np.asarray(known))
    if not is_traced(found) and not found:
        raise ComputationError("No equilibrium was found near that state. Use endemic to search.")
    return dict(zip(model.compartments, y, strict=True))
