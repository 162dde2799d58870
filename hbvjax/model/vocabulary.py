"""The names that a model defines, beyond its compartments and parameters."""

import functools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array

from hbvjax.expressions.ranks import Rank
from hbvjax.runtime.closures import closure_converted

from .base import AbstractModel
from .dynamics import scope
from .flows import ALL_INFECTIONS, Infection
from .groups import names_by_group
from .parameters.fields import field_values, shape_of
from .state import definitions_at, flows_at


@dataclass(frozen=True)
class Vocabulary:
    """A model's names. Each of `definitions` is one number; `ranks` has vectors and matrices."""

    definitions: tuple[str, ...]
    flows: tuple[str, ...]
    flows_by_group: tuple[str, ...]
    ranks: dict[str, Rank]


def vocabulary(model: AbstractModel) -> Vocabulary:
    """Return the names of a model's definitions, flows and arrays."""
    leaves, structure = jax.tree.flatten(closure_converted(model))
    return _vocabulary(structure, tuple(map(shape_of, leaves)))


@functools.lru_cache(maxsize=64)
def _vocabulary(
    structure: jax.tree_util.PyTreeDef, shapes: tuple[tuple[int, ...], ...]
) -> Vocabulary:
    found = []

    def look(leaves: list[Array]) -> None:
        model = jax.tree.unflatten(structure, leaves)
        x = scope(model, jnp.zeros(()), jnp.ones(len(model.compartments)))
        flows = flows_at(x)
        names = [flow.name for flow in flows if flow.name]
        if any(isinstance(flow, Infection) for flow in flows):
            names.append(ALL_INFECTIONS)
        axes = {name: jnp.ndim(value) for name, value in definitions_at(x).items()}
        numbers = tuple(name for name in axes if not axes[name])
        axes |= {name: len(shape_of(value)) for name, value in field_values(model).items()}
        ranks = {name: Rank(min(count, Rank.MATRIX)) for name, count in axes.items() if count}
        named = tuple(dict.fromkeys(names))
        found.append(Vocabulary(numbers, named, names_by_group(model, named, flows), ranks))

    jax.eval_shape(look, [jax.ShapeDtypeStruct(shape, float) for shape in shapes])
    return found[0]
