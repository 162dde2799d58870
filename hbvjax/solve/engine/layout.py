"""Arrays with a tile's members on their last axis, handled in the ways that XLA compiles well."""

import functools
import operator
from collections.abc import Callable
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from hbvjax.common.arrays import AnyArray
from hbvjax.runtime.parallel.hardware import hardware

Rows: TypeAlias = Float[Array, "rows members"]
Flat: TypeAlias = Float[Array, " rows*members"]
Result = TypeVar("Result")


def row(array: Array, index: Int[Array, ""]) -> Array:
    return jax.lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def put(array: Array, index: Int[Array, ""], value: Array) -> Array:
    return jax.lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def flat(rows: Rows) -> Flat:
    """Flatten rows into one, which XLA copies with vector instructions and not number by number.

    A reshape would be fused into the arithmetic as a gather; slices and a concatenation are not.
    """
    return jnp.concatenate(jnp.unstack(rows)) if _is_short(*rows.shape) else rows.ravel()


def unflattened(rows: int, values: Flat) -> Rows:
    """Undo `flat`, into so many rows."""
    if _is_short(rows, len(values) // rows):
        return jnp.stack(jnp.split(values, rows))
    return values.reshape(rows, -1)


def put_flat(array: Array, index: Int[Array, ""], rows: Rows) -> Array:
    """Put rows, flattened, at an index. Each is then computed in its place, and never copied."""
    if not _is_short(*rows.shape):
        return put(array, index, rows.ravel())
    for place, one in enumerate(jnp.unstack(rows)):
        where = (index, jnp.asarray(place * len(one), index.dtype))
        array = jax.lax.dynamic_update_slice(array, one[None], where, allow_negative_indices=False)
    return array


def _is_short(rows: int, members: int) -> bool:
    """Whether the rows are few and wide enough for slices to repay their compilation."""
    return rows <= 16 and members >= 16


def over_members(function: Callable[..., Result], members: int, *arguments: PyTree) -> Result:
    """Map a function written for one trajectory over the last axis."""
    return jax.vmap(function, in_axes=-1, out_axes=-1, axis_size=members)(*arguments)


def sum_of_rows(array: Array) -> Array:
    """Add the rows in a chain, which XLA vectorises, unlike a short reduction."""
    return functools.reduce(operator.add, array) if len(array) <= 16 else array.sum(0)


def least_of_rows(array: Array) -> Array:
    """Take the minimum of the rows in a chain of selects, which skips the test for NaN."""
    if len(array) > 16:
        return array.min(0)
    return functools.reduce(lambda a, b: jax.lax.select(a < b, a, b), array)


def least_and_greatest(values: Float[Array, " members"]) -> tuple[Array, Array]:
    """Return the minimum and maximum of numbers that are neither negative nor NaN.

    Their bits, read as integers, have the same order, and XLA vectorises a reduction of those.
    """
    bits = values.view(f"int{8 * values.itemsize}")
    return bits.min().view(values.dtype), bits.max().view(values.dtype)


def updated_if(needed: Bool[Array, ""], update: Callable[[Result], Result], old: Result) -> Result:
    """Return `update(old)` if it is needed, and else `old`, by a loop of one pass or none.

    A `cond` alone would copy `old`, and under `vmap` would always run. Out of a loop alone, XLA
    would hoist whatever does not depend on `old`, and so always run that.
    """

    def iteration(carry: tuple[Array, Result]) -> tuple[Array, Result]:
        return jnp.array(False), jax.lax.cond(carry[0], update, lambda same: same, carry[1])

    return jax.lax.while_loop(lambda carry: carry[0], iteration, (needed, old))[1]


def stage_loop(
    first: int | Array, end: int, stage: Callable[[Array, Result], Result], state: Result
) -> Result:
    """Loop over a step's stages, which on a CPU compiles the model once and not once for each."""
    return jax.lax.fori_loop(first, end, stage, state, unroll=hardware().unrolls_stages or None)


def combined(weights: AnyArray, stages: Array, which: range) -> Array:
    return functools.reduce(operator.add, (weights[i] * stages[i] for i in which))


def without_failures(array: Array, healthy: Bool[Array, " members"]) -> Array:
    """Replace each failed member by a copy of a successful one.

    Reverse mode sums over members for whatever they share. A failed one has a cotangent of zero,
    but zero times its NaN would still spoil that sum.
    """
    if array.shape[-1] == 1:
        return array
    stand_in = jax.lax.dynamic_index_in_dim(array, jnp.argmax(healthy), axis=-1)
    return jnp.where(healthy, array, jax.lax.stop_gradient(stand_in))
