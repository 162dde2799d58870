"""The forms in which a user may give a problem its values: a model, a vector or a dictionary."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree
from numpy.typing import ArrayLike

from hbvjax.common.arrays import AnyArray, is_traced, library_for
from hbvjax.common.errors import InputError, listing, require_known
from hbvjax.model.base import info_of, with_named, without_doses
from hbvjax.model.model import Model
from hbvjax.model.parameters.fields import entries_of, is_part
from hbvjax.model.values import arrays_of
from hbvjax.runtime.closures import with_fields

from .fit_objective import FitObjective


def with_model(objective: FitObjective, model: Model) -> FitObjective:
    own, joint = objective.model, objective.conditions
    names = joint.assignment.sources if joint else objective.settings.stems
    model = with_named(model, names)
    if (model.compartments, model.span[0]) != (own.compartments, own.span[0]):
        raise InputError(
            "This model has other compartments, or another start, than the problem's. Use "
            "problem.replace(model=model)."
        )
    info_of(model, names)
    return with_fields(objective, model=without_doses(model))


def checked_vector(
    objective: FitObjective, given: ArrayLike, may_be_many: bool = False
) -> Float[AnyArray, "*many free"]:
    count = len(objective.settings.free)
    try:
        vector = library_for(given).asarray(given, float)
    except (TypeError, ValueError):
        raise InputError(
            f"Give a vector of the free parameters, not {type(given).__name__}."
        ) from None
    if (vector.shape[-1:] if may_be_many else vector.shape) != (count,):
        raise InputError(
            f"The vector has the shape {vector.shape}, but needs one value for each of the {count} "
            f"free parameters: {listing(objective.free)}."
        )
    return vector


def with_given(objective: FitObjective, values: Mapping[str, PyTree]) -> Float[AnyArray, " free"]:
    """Make a vector of the free parameters, from some given by name and the model's own."""
    places, given = {name: place for place, name in enumerate(objective.free)}, dict[str, PyTree]()
    for name, value in values.items():
        if name not in places and not any(is_part(one, name) for one in places):
            require_known(name, places, "free parameter")
        if name in places and np.ndim(value):
            raise InputError(f"'{name}' must be one number. For many values, use jax.vmap.")
        given |= {name: value} if name in places else _entries_under(objective.model, name, value)
    for name in given.keys() - places.keys():
        require_known(name, places, "free parameter")
    stated = objective.stated_values()
    if not is_traced((stated, given)):
        stated = np.array(stated)
        stated[[places[name] for name in given]] = list(given.values())
        return stated
    changed = np.array([places[name] for name in given], np.intp)
    return jnp.asarray(stated).at[changed].set(jnp.array(list(given.values()), float))


def _entries_under(model: Model, name: str, value: PyTree) -> dict[str, Array]:
    arrays = arrays_of(model.replace(**{name: value}))
    return entries_of({own: array for own, array in arrays.items() if is_part(own, name)})
