"""The names that a model defines, beyond its compartments and parameters."""

import functools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .base import AbstractModel
from .dynamics import scope
from .flows import ALL_INFECTIONS, Infection
from .state import definitions_at, flows_at


@dataclass(frozen=True)
class Vocabulary:
    definitions: tuple[str, ...]
    flows: tuple[str, ...]


def vocabulary(model: AbstractModel) -> Vocabulary:
    """The names of a model's definitions and flows."""
    leaves, structure = jax.tree.flatten(model)
    return _vocabulary(structure, tuple(jnp.shape(leaf) for leaf in leaves))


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
        found.append(Vocabulary(tuple(definitions_at(x)), tuple(dict.fromkeys(names))))

    jax.eval_shape(look, [jax.ShapeDtypeStruct(shape, float) for shape in shapes])
    return found[0]
