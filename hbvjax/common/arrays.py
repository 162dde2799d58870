"""Arrays that may be JAX's or NumPy's."""

from collections.abc import Callable
from types import ModuleType
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

# Concrete values stay in NumPy, which costs no compilation and belongs to no device.
AnyArray: TypeAlias = jax.Array | np.ndarray


SomeArray = TypeVar("SomeArray", jax.Array, np.ndarray)
Arrays = TypeVar("Arrays")  # a tree of them


_probe = jax.jit(lambda: 0)


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_tracing() -> bool:
    """Inside `jit`, even a function of concrete values gives a traced result."""
    return is_traced(_probe())


def library_for(tree: PyTree) -> ModuleType:
    """jax.numpy while JAX is tracing, and NumPy otherwise."""
    return jnp if is_traced(tree) else np


def on_host(tree: Arrays) -> Arrays:
    """In NumPy unless it is traced, so that small steps with it compile nothing."""
    return tree if is_traced(tree) else jax.device_get(tree)


def select(condition: AnyArray, if_true: Arrays, if_false: Arrays) -> Arrays:
    """`jnp.where` on every leaf of two trees of one shape."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def item(tree: Arrays, index: int | np.ndarray) -> Arrays:
    """Members of a tree whose arrays all have the members on their first axis."""
    return jax.tree.map(lambda array: array[index], tree)


def as_only_item(tree: Arrays) -> Arrays:
    """The inverse of `item`: a tree with one member."""
    return jax.tree.map(lambda array: jnp.asarray(array)[None], tree)


def zeros_shaped_as(function: Callable[..., Arrays], *arguments: PyTree) -> Arrays:
    """Zeros in the shape of the function's result, for a loop that computes it inside."""
    return jax.tree.map(
        lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(function, *arguments)
    )
