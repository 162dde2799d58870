"""Arrays that may be JAX's or NumPy's."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any, Generic, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from .errors import InputError, require_count

# Concrete values stay in NumPy, which costs no compilation and belongs to no device.
AnyArray: TypeAlias = jax.Array | np.ndarray


SomeArray = TypeVar("SomeArray", jax.Array, np.ndarray)
Arrays = TypeVar("Arrays")  # a tree of them


_probe = jax.jit(lambda: 0)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Partitioned(Generic[Arrays]):
    """A pytree split into arrays, which are the leaves, and the rest, which `jit` holds static."""

    arrays: list[AnyArray | None]
    rest: tuple[Hashable, ...] = field(metadata={"static": True})
    structure: jax.tree_util.PyTreeDef = field(metadata={"static": True})

    @classmethod
    def of(cls, tree: Arrays) -> "Partitioned[Arrays]":
        leaves, structure = jax.tree.flatten(tree)
        arrays = [one if isinstance(one, AnyArray | np.generic) else None for one in leaves]
        rest = (one if array is None else None for one, array in zip(leaves, arrays, strict=True))
        return cls(arrays, tuple(rest), structure)  # type: ignore[arg-type]

    @property
    def value(self) -> Arrays:
        pairs = zip(self.arrays, self.rest, strict=True)
        return jax.tree.unflatten(self.structure, [b if a is None else a for a, b in pairs])


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def value_of(leaf: ArrayLike) -> ArrayLike | None:
    """Return a leaf's concrete value, or None under `jit` and `vmap`, where it has none."""
    if not isinstance(leaf, jax.core.Tracer):
        return leaf
    value = leaf.to_concrete_value()
    return None if value is None else np.asarray(value)[()]


def known_value(leaf: ArrayLike, needed_by: str) -> ArrayLike:
    """Return a leaf's concrete value, or raise an error that says who needs it."""
    if (value := value_of(leaf)) is None:
        raise InputError(
            f"{needed_by} needs the numbers themselves, so it works under grad but "
            "not under jit or vmap. Call it in a Python loop."
        )
    return value


def is_tracing() -> bool:
    """Whether the caller is inside `jit`, where even concrete inputs give a traced result."""
    return is_traced(_probe())


def library_for(tree: PyTree) -> ModuleType:
    """Return jax.numpy if any leaf is traced, and NumPy otherwise."""
    return jnp if is_traced(tree) else np


def on_host(tree: Arrays) -> Arrays:
    """Convert a tree to NumPy unless it is traced, so that small operations compile nothing."""
    return tree if is_traced(tree) else jax.device_get(tree)


def is_key(value: object) -> bool:
    """Whether an array, or an abstract one, holds random keys."""
    return jnp.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key)


def as_key(key: PRNGKeyArray | int) -> Any:  # NumPy's array, unless the key is traced
    """Convert a seed or a key to raw key data, which can be shared between processes."""
    if not isinstance(key, AnyArray):
        require_count("The seed", key, 0)
        return np.array([(int(key) >> 32) % 2**32, int(key) % 2**32], np.uint32)
    is_a_seed = not (key.ndim or is_key(key))
    return on_host(jax.random.key_data(jax.random.key(key) if is_a_seed else key))


def without_key(value: Any) -> Any:
    """Replace a random key by its integers, along a new axis. Other values pass through."""
    return jax.random.key_data(value) if is_key(value) else value


def as_type(numbers: ArrayLike, dtype: Any) -> jax.Array:
    """Cast numbers to a dtype, which may be that of random keys. This undoes `without_key`."""
    if jnp.issubdtype(dtype, jax.dtypes.prng_key):
        return jax.random.wrap_key_data(jnp.asarray(numbers, jnp.uint32), dtype=dtype)
    return jnp.asarray(numbers, dtype)


def select(condition: AnyArray, if_true: Arrays, if_false: Arrays) -> Arrays:
    """`jnp.where` on every leaf of two trees of one shape."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def item(tree: Arrays, index: int | slice | AnyArray | tuple) -> Arrays:
    """Index the first axis of every array in a tree."""
    return jax.tree.map(lambda array: array[index], tree)


def as_only_item(tree: Arrays) -> Arrays:
    """Give every array in a tree a first axis of length 1."""
    return jax.tree.map(lambda array: jnp.asarray(array)[None], tree)


def zeros_shaped_as(function: Callable[..., Arrays], *arguments: PyTree) -> Arrays:
    """Return zeros shaped like the function's result, without calling it on numbers."""
    return jax.tree.map(
        lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(function, *arguments)
    )
