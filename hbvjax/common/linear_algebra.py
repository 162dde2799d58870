"""Dense linear algebra that is safe to map over a batch on several CPU devices.

jaxlib splits a batched LAPACK call of over 200,000 operations among the threads that also run the
devices, and waits for them (`ParallelBatchMap` in its lapack_kernels.cc). With a device on every
core none is free, and the call never returns. So on a CPU these functions take a batch in groups
that are too small to be split. Whatever may be mapped under `spread` must use them.
"""

import math
from collections.abc import Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float

Square: TypeAlias = Float[Array, "n n"]


MOST_CUBED = 50_000  # the matrices in one call, times the cube of their order


@custom_vmap
def _solve_in_groups(matrices: Array, rights: Array) -> Array:
    """Both have the same leading axes, and `rights` has columns."""
    order, columns = rights.shape[-2:]
    group = max(1, MOST_CUBED // (order**2 * max(order, columns)))
    count = math.prod(rights.shape[:-2])
    if count <= group:
        return jnp.linalg.solve(matrices, rights)
    flat = (matrices.reshape(count, order, order), rights.reshape(count, order, columns))
    solved = jax.lax.map(lambda pair: jnp.linalg.solve(*pair), flat, batch_size=group)
    return solved.reshape(rights.shape)


@_solve_in_groups.def_vmap
def _(size: int, batched: Sequence[bool], *arrays: Array) -> tuple[Array, bool]:
    whole = [
        array if has_axis else jnp.broadcast_to(array, (size, *array.shape))
        for array, has_axis in zip(arrays, batched, strict=True)
    ]
    return _solve_in_groups(*whole), True


def _solve(matrix: Square, right: Array) -> Array:
    columns = right.reshape(len(right), -1)
    solved = jax.lax.platform_dependent(
        matrix, columns, cpu=_solve_in_groups, default=jnp.linalg.solve
    )
    return solved.reshape(right.shape)


@jax.custom_jvp
def inverse(matrix: Square) -> Square:
    return _solve(matrix, jnp.eye(len(matrix)))


@inverse.defjvp
def _(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Square, Square]:
    inverted = inverse(primals[0])
    return inverted, -inverted @ tangents[0] @ inverted


@jax.custom_jvp
def solve_linear(matrix: Square, right: Float[Array, "n *columns"]) -> Float[Array, "n *columns"]:
    return _solve(matrix, right)


@solve_linear.defjvp
def _(primals: tuple[Square, Array], tangents: tuple[Square, Array]) -> tuple[Array, Array]:
    (matrix, right), (in_matrix, in_right) = primals, tangents
    solution = solve_linear(matrix, right)
    return solution, inverse(matrix) @ (in_right - in_matrix @ solution)
