"""What the rest of the package may ask of a file's groups."""

import dataclasses
from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hbvjax.common.errors import InputError
from hbvjax.expressions.arithmetic import patched
from hbvjax.files.model_file.file_model import FileModel, initial_blocks, restated, statement_of
from hbvjax.files.model_file.overriding import with_constants_freed
from hbvjax.model.base import AbstractModel, replaced_initial_values, with_named
from hbvjax.model.groups import (
    GroupedParameter,
    Groups,
    Indexed,
    grouped_parameters,
    groups_of,
    indexed,
)
from hbvjax.model.parameters.info import ParameterInfo
from hbvjax.model.stated import stated_symbols
from hbvjax.model.values import constant_parameters, initial_vector

from .indexing import member_symbols, one_group
from .names import named_values


@groups_of.register
def _(model: FileModel) -> Groups:
    return statement_of(model).outline.groups


@grouped_parameters.register
def _(model: FileModel) -> dict[str, GroupedParameter]:
    numbers = constant_parameters(model)

    def present(one: GroupedParameter) -> GroupedParameter:
        own = {place: numbers[name] for name, place in one.places.items() if name in numbers}
        return one._replace(values=patched(one.values, own))

    return {name: present(one) for name, one in statement_of(model).grouped.items()}


@with_named.register
def _(model: FileModel, names: Iterable[str]) -> FileModel:  # type: ignore[misc]
    names = list(names)
    model = with_constants_freed(model, names)
    stated = statement_of(model)
    groups, grouped = stated.outline.groups, {}
    info: dict[str, ParameterInfo] = {}
    values: dict[str, np.float64] = {}
    for name in (name for name in names if name in stated.ranks):
        example = "_".join([name, *groups.labels[:1] * stated.ranks[name]])
        raise InputError(f"'{name}' has groups. Name one of its values, such as {example}.")
    for stem, one in stated.grouped.items():
        places = named_values(stem, one.values, groups.labels, names)
        added = {name: place for name, place in places.items() if name not in stated.info}
        grouped[stem] = one._replace(places=one.places | added)
        info |= dict.fromkeys(added, one.info)
        values |= {name: one.values.flat[place] for name, place in added.items()}
    if not values:
        return model
    statement = dataclasses.replace(
        stated,
        identity=f"{stated.identity} {list(values)}",
        info=stated.info | info,
        values=stated.values | values,
        grouped=grouped,
    )
    return restated(model, statement, values.values())


@initial_vector.register
def _(model: FileModel) -> Float[Array, " state"]:
    """Build the initial state by blocks, so that the program does not grow with the groups."""
    groups = groups_of(model)
    if not groups or statement_of(model).gamma_delays:
        return initial_vector.dispatch(AbstractModel)(model)
    stated = initial_blocks(model)
    blocks = [
        jnp.broadcast_to(jnp.asarray(stated.pop(name), float), (len(groups.members(name)),))
        for name in groups.collapsed(model.compartments)
    ]
    single = stated | replaced_initial_values(model)
    places = {i: single[name] for i, name in enumerate(model.compartments) if name in single}
    return jnp.asarray(patched(jnp.concatenate(blocks), places), float)


@stated_symbols.register
def _(model: FileModel) -> dict[str, str]:
    stated = statement_of(model)
    return stated.symbols or member_symbols(stated)


@indexed.register
def _(model: FileModel) -> Indexed | None:
    return one_group(statement_of(model)) if groups_of(model) else None
