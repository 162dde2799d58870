"""The next-generation matrix and R0."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from hbvjax.analysis.system import Vector, require_infected, system_of, value_and_jacobian
from hbvjax.common.arrays import AnyArray, is_traced
from hbvjax.common.errors import ComputationError, InputError
from hbvjax.common.linear_algebra import inverse
from hbvjax.model.base import with_values
from hbvjax.model.flows import ALL_INFECTIONS
from hbvjax.model.model import Model
from hbvjax.model.vocabulary import vocabulary

from .disease_free import find_disease_free
from .perron import spectral_radius


class Fault(enum.IntEnum):
    """Why a model has no R0. A number, so that compiled code can return it."""

    NONE = 0
    NEVER_SETTLES = enum.auto()
    NOT_AT_REST = enum.auto()
    NO_WAY_OUT = enum.auto()
    GROWS_WITHOUT_INFECTION = enum.auto()
    NOT_LINEAR = enum.auto()


_EXPLANATIONS = {
    Fault.NEVER_SETTLES: (
        "The model has no disease-free state: without infection its population grows without "
        "limit, dies out or never settles. Balance births and deaths, or state `disease_free` "
        "yourself."
    ),
    Fault.NOT_AT_REST: (
        "The model has no disease-free state: infected compartments fill even when they are "
        "empty, as with imported cases, or the stated state is not an equilibrium."
    ),
    Fault.NO_WAY_OUT: (
        "The transition matrix V is singular: some infected people never leave the infected "
        "compartments. Give each of them a way out, by recovery or death."
    ),
    Fault.GROWS_WITHOUT_INFECTION: (
        "The infected compartments grow even without new infections, so R0 is undefined. Mark "
        "the flows that create cases as infections."
    ),
    Fault.NOT_LINEAR: (
        "New infections are negative, or not linear in the infected near the disease-free state "
        "(as with I^0.5), so R0 is undefined."
    ),
}


class Threshold(NamedTuple):
    """`new` and `transitions` are F and V. Unless `fault` is `Fault.NONE`, `r0` is NaN."""

    r0: Float[Array, ""]
    state: Vector
    new: Float[Array, "infected infected"]
    transitions: Float[Array, "infected infected"]
    fault: Int[Array, ""]


@jax.jit
def threshold(model: Model) -> Threshold:
    require_infected(model)
    system = system_of(model)
    if ALL_INFECTIONS not in vocabulary(model).flows:
        raise InputError(
            "No flow is marked as an infection, so R0 has nothing to count. Use Infection in "
            "Python; in a model file, `infection = true` or [new_infections]."
        )
    sick = system.infected
    state, settled = find_disease_free(system)
    change, jacobian = value_and_jacobian(system.rate, state)
    new = jax.jacfwd(lambda z: system.new_infections(state.at[sick].set(z)))(state[sick])
    transitions = new - jacobian[sick][:, sick]
    sojourn = inverse(transitions)

    fastest, longest, size = jnp.abs(jacobian).max(), jnp.abs(sojourn).max(), state.max()
    seed = 1e-10 * size
    seeded = system.new_infections(state.at[sick].set(seed)) / seed
    linear = jnp.abs(seeded - new.sum(1)).max() <= 0.1 * fastest
    invertible = longest * jnp.abs(transitions).max() < 1e13
    faults = {
        Fault.NEVER_SETTLES: ~settled,
        Fault.NOT_AT_REST: (jnp.abs(change) > 1e-9 * fastest * size).any(),
        Fault.NO_WAY_OUT: ~invertible & jnp.isfinite(new).all(),
        Fault.GROWS_WITHOUT_INFECTION: sojourn.min() < -1e-9 * longest,
        Fault.NOT_LINEAR: ~linear | (new.min() < -1e-12 * fastest),
    }
    fault = jnp.select(list(faults.values()), [int(one) for one in faults], int(Fault.NONE))
    value = spectral_radius(new @ sojourn) * jnp.where(fault > 0, jnp.nan, 1.0)
    return Threshold(value, state, new, transitions, fault)


def raise_fault(fault: AnyArray) -> None:
    if not is_traced(fault) and fault:
        raise ComputationError(_EXPLANATIONS[Fault(int(fault))])


def checked_threshold(model: Model) -> Threshold:
    found = threshold(model)
    raise_fault(found.fault)
    return found


def r0(model: Model) -> Float[Array, ""]:
    """The basic reproduction number: the spectral radius of the next-generation matrix.

    Works under `jit`, `vmap`, `grad` and `hessian`. Where R0 is undefined it raises
    `ComputationError` with the reason, or gives NaN under `jit` and `vmap`.

    Args:
        model: A model that does not change in time.
    """
    return checked_threshold(model).r0


def next_generation(model: Model) -> tuple[Array, Array]:
    """The matrices F and V, over the infected in the order of `model.compartments`.

    Args:
        model: A model that has an R0.
    """
    found = checked_threshold(model)
    return found.new, found.transitions


@jax.jit
def threshold_with_indices(model: Model) -> tuple[Threshold, dict[str, Array]]:
    def value(parameters: dict[str, Array]) -> tuple[Array, Threshold]:
        found = threshold(with_values(model, parameters))
        return found.r0, found

    slopes, found = jax.grad(value, has_aux=True)(model.parameters)
    return found, {name: p * slopes[name] / found.r0 for name, p in model.parameters.items()}
