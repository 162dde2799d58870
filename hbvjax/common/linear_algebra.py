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
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float, ScalarLike

Square: TypeAlias = Float[Array, "n n"]


MOST_CUBED = 50_000  # the matrices in one call, times the cube of their order


@custom_vmap
def _solve_in_groups(matrices: Array, rights: Array) -> Array:
    """Solve a batch of linear systems, a few at a time. `rights` has columns."""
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


def _squared(matrix: Square) -> Square:
    """Square a matrix without `@`, which on a CPU stops XLA compiling the loop around it whole."""
    if len(matrix) > 128:
        return matrix @ matrix

    def add(k: Array, total: Square) -> Square:
        column, row = (jax.lax.dynamic_slice_in_dim(matrix, k, 1, axis) for axis in (1, 0))
        return total + column * row

    return jax.lax.fori_loop(0, len(matrix), add, jnp.zeros_like(matrix))


def abscissa_bound(matrix: Square, among: Bool[Array, " n"]) -> Float[Array, ""]:
    """Bound the spectral abscissa of the block `among` by Gershgorin's theorem, and by 0."""
    entries = jnp.where(np.eye(len(matrix), dtype=bool), matrix, jnp.abs(matrix))
    block = jnp.where(among[:, None] & among, entries, 0.0)
    return jnp.maximum(jnp.minimum(block.sum(0).max(), block.sum(1).max()), 0.0)


def spectral_abscissa(
    matrix: Square, among: Bool[Array, " n"], is_wanted: ScalarLike = True
) -> Float[Array, ""]:
    """The largest real part of an eigenvalue of the block `among`, to 1e-11 of the block's norm.

    It is the rate at which exp(matrix t) grows, found by squaring. That needs no LAPACK, and so
    can be part of a solver's loop. Unless it `is_wanted`, the work is skipped and the result is 0.
    """
    block = jnp.where(among[:, None] & among, matrix, 0.0)
    identity = jnp.where(np.eye(len(block), dtype=bool) & among, 1.0, 0.0)
    step = 1e-4 / (len(block) * jnp.abs(block).max() + 1e-100)

    def square(count: Array, carry: tuple[Square, Array, Array]) -> tuple[Square, Array, Array]:
        power, rate, weight = carry
        # The first round turns I + X into I + X + X^2/2.
        power = _squared(power)
        power = jnp.where(count == 0, (power + identity) / 2, power)
        norm = jnp.abs(power).max() + 1e-300
        return power / norm, rate + weight * jnp.log(norm), weight / 2

    first = (identity + step * block, jnp.zeros(()), 1 / step)
    return jax.lax.fori_loop(0, jnp.where(is_wanted, 56, 0), square, first)[1]
