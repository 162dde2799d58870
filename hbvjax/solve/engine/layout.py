"""Arrays with a tile's members on their last axis, handled in the ways that XLA compiles well."""

from collections.abc import Callable
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

Rows: TypeAlias = Float[Array, "rows members"]
Result = TypeVar("Result")


def row(array: Array, index: Int[Array, ""]) -> Array:
    return jax.lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def put(array: Array, index: Int[Array, ""], value: Array) -> Array:
    return jax.lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def flat(rows: Rows) -> Float[Array, " rows*members"]:
    """XLA copies one long row with vector instructions, but many short ones number by number.

    A reshape would be fused into the arithmetic as a gather; slices and a concatenation are not.
    """
    return jnp.concatenate(jnp.unstack(rows)) if _is_short(rows) else rows.ravel()


def like(rows: Rows, values: Array) -> Rows:
    """The inverse of `flat`."""
    return (
        jnp.stack(jnp.split(values, len(rows))) if _is_short(rows) else values.reshape(rows.shape)
    )


def _is_short(rows: Array) -> bool:
    """Elsewhere the slices cost more in compilation than they save."""
    return len(rows) <= 16 and rows.shape[1] >= 16


def over_members(function: Callable[..., Result], members: int, *arguments: PyTree) -> Result:
    """Map a function written for one trajectory over the last axis."""
    return jax.vmap(function, in_axes=-1, out_axes=-1, axis_size=members)(*arguments)
