"""Reading a model's parameters and initial state, in the forms that the package needs."""

import functools
from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hbvjax.expressions.arithmetic import Number

from .base import (
    AbstractModel,
    SomeModel,
    varying_entries,
)
from .parameters.fields import arrays_in, field_values, is_part, networks_in
from .parameters.series import Varying


def networks_of(model: AbstractModel) -> list[str]:
    return networks_in(field_values(model))


def without_weights(model: AbstractModel, names: Iterable[str]) -> list[str]:
    """Drop the names of a network's weights, which mean nothing one by one."""
    networks = networks_of(model)
    return [name for name in names if not any(is_part(name, one) for one in networks)]


def arrays_of(model: AbstractModel) -> dict[str, Number]:
    """Return every number, series and whole array in the model's fields, private ones too."""
    return arrays_in(field_values(model))


def constant_arrays(model: AbstractModel) -> dict[str, Number]:
    """Return the parameters that are constant in time, with each array in one piece."""
    return {
        name: one
        for name, one in arrays_of(model).items()
        if not (
            isinstance(one, Varying) or name in varying_entries(model) or is_private(model, name)
        )
    }


def is_private(model: AbstractModel, name: str) -> bool:
    """Whether a name is in a field that begins with an underscore, and so is no parameter."""
    return name[0] == "_" and name not in model.parameter_info


@functools.singledispatch
def with_initial_values_as_leaves(model: SomeModel) -> SomeModel:
    """Make the initial values leaves, so that new ones compile nothing.

    Only commands do this. In Python, an optimiser over the model's leaves would move them.
    """
    return model


@functools.singledispatch
def may_read(model: AbstractModel, name: str) -> bool:
    """Whether the rates may read a parameter. False only if they are known not to."""
    return True


def constant_parameters(model: AbstractModel) -> dict[str, Number]:
    """Return the parameters that do not change in time."""
    return {name: one for name, one in model.parameters.items() if not isinstance(one, Varying)}


@functools.singledispatch
def initial_vector(model: AbstractModel) -> Float[Array, " state"]:
    return jnp.stack([jnp.asarray(value, float) for value in model.initial_state.values()])


def initial_numbers(model: AbstractModel) -> Float[np.ndarray, " state"]:
    """Return the initial state in NumPy, which compiles nothing but cannot be traced."""
    return np.array([*model.initial_state.values()], float)


def infected_mask(model: AbstractModel) -> np.ndarray:
    return np.isin(model.compartments, model.infected)
