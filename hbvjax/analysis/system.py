"""The autonomous system whose equilibria are analysed: the model's own, or its proportions."""

from collections.abc import Callable
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hbvjax.common.arrays import AnyArray
from hbvjax.common.errors import InputError
from hbvjax.model.base import infected_mask, initial_vector
from hbvjax.model.dynamics import derivative, net_rates, scope
from hbvjax.model.flows import Infection
from hbvjax.model.model import Model
from hbvjax.model.state import flows_at
from hbvjax.model.timing import Timing
from hbvjax.runtime.precision import require_double_precision

Vector: TypeAlias = Float[AnyArray, " state"]
Matrix: TypeAlias = Float[AnyArray, "state state"]

_rate = jax.jit(lambda model, y: derivative(model, jnp.asarray(model.span[0], float), y))


class System(eqx.Module):
    """Where every flow scales with the population, growth is divided out.

    The total then stays at its initial value, and a state divided by it is a state of
    x' = f(x) - x sum(f(x)). For a closed population the correction is zero.
    """

    model: Model
    initial: Float[Array, " state"]
    scales: Bool[Array, ""]

    @property
    def infected(self) -> np.ndarray:
        return np.flatnonzero(infected_mask(self.model))

    @property
    def uninfected(self) -> np.ndarray:
        return np.flatnonzero(~infected_mask(self.model))

    @property
    def total(self) -> Float[Array, ""]:
        return _size(self.initial)

    def growth(self, y: Vector) -> Float[Array, ""]:
        return jnp.where(self.scales, _rate(self.model, y).sum() / _size(y), 0.0)

    def rate(self, y: Vector) -> Float[Array, " state"]:
        change = _rate(self.model, y)
        return change - y * jnp.where(self.scales, change.sum() / _size(y), 0.0)

    def new_infections(self, y: Vector) -> Float[Array, " infected"]:
        flows = flows_at(scope(self.model, self.model.span[0], y))
        arrivals = [Infection(None, f.target, f.rate) for f in flows if isinstance(f, Infection)]
        return net_rates(self.model.compartments, arrivals)[self.infected]


def _size(y: Vector) -> Float[Array, ""]:
    total = y.sum()
    return jnp.where(total > 0, total, 1.0)


def probe(initial: Vector) -> Float[Array, " state"]:
    """A state near the initial one, with every compartment occupied and no two alike."""
    uneven = 1 + 0.5 * np.sin(1 + np.arange(len(initial)))
    return jax.lax.stop_gradient(
        jnp.asarray(initial) + 0.1 * _size(initial) * uneven / len(initial)
    )


def system_of(model: Model) -> System:
    require_double_precision()
    if Timing(model).varies:
        raise InputError(
            "The model changes in time, so it has no fixed equilibria and no single R0. Hold it "
            "at one time with model.at(time), or --at TIME, for the R0 of those conditions."
        )
    initial = initial_vector(model)
    still = jax.lax.stop_gradient(model)
    once, twice = jax.vmap(_rate, (None, 0))(still, jnp.array([[1.0], [2.0]]) * probe(initial))
    scales = jnp.abs(twice - 2 * once).max() <= 1e-10 * jnp.abs(once).max()
    return System(model, initial, scales)


def require_infected(model: Model) -> None:
    if not model.infected:
        raise InputError(
            "The model names no infected compartments. List them in `infected` to analyse it."
        )
    if len(set(model.infected)) == len(model.compartments):
        raise InputError("Every compartment is listed as infected, so no state is free of disease.")


def conserved_projector(*systems: System) -> Matrix:
    """The projector on the linear combinations of compartments that no flow ever changes."""
    size = len(systems[0].initial)
    spread = np.random.default_rng(0).uniform(0.1, 2.0, (2 * size + 4, size))
    rates = jnp.concatenate([jax.vmap(one.rate)(spread * probe(one.initial)) for one in systems])
    rates = jax.lax.stop_gradient(rates / (jnp.abs(rates).max(1, keepdims=True) + 1e-300))
    _, strengths, directions = jnp.linalg.svd(jnp.nan_to_num(rates), full_matrices=False)
    return (directions.T * (strengths <= 1e-11 * strengths[0])) @ directions


def pinned_rate(system: System, conserved: Matrix, y: Vector) -> Float[Array, " state"]:
    """Zero exactly at the equilibria that share the initial state's conserved totals."""
    return system.rate(y) + conserved @ (system.initial - y)


def value_and_jacobian(function: Callable[[Array], Array], y: AnyArray) -> tuple[Array, Array]:
    value, push = jax.linearize(function, y)
    return value, jax.vmap(push, out_axes=-1)(jnp.eye(len(y)))
