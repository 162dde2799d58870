"""The linear system of an implicit step, (M - g J) k = right, where M is the mass matrix.

Each member's matrix is inverted in plain array operations. LAPACK would take the members one at a
time, and cannot be part of a loop that XLA compiles whole.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .clock import interval
from .field import Tile, real_rates, vector_field, width
from .layout import Rows, row, sum_of_rows
from .memory import Kernel

Matrices: TypeAlias = Float[Array, "rows rows members"]


def inverted(matrices: Matrices) -> Matrices:
    """Invert each member's matrix by Gauss-Jordan elimination in place.

    There is no pivoting, since each member would want its own order of rows. A caller must check
    the residual of what it solves.
    """
    index = jnp.arange(len(matrices), dtype=jnp.int32)

    def eliminate(k: Array, old: Matrices) -> Matrices:
        is_k = (index == k)[:, None]
        pivot_row = row(old, k)
        pivot_column = jax.lax.dynamic_index_in_dim(
            old, k, axis=1, keepdims=True, allow_negative_indices=False
        )
        # Column k has served its purpose, and is reused for column k of the inverse.
        new_row = jnp.where(is_k, 1.0, pivot_row) * (1 / row(pivot_row, k))
        others = jnp.where(is_k, 0.0, old) - pivot_column * new_row
        return jnp.where(is_k[:, None], new_row, others)

    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(len(matrices)), eliminate, matrices)


def weighted_sum(matrices: Matrices, weights: Rows) -> Rows:
    """Multiply each member's transposed matrix by its vector."""
    return sum_of_rows(matrices * weights[:, None])


class LinearSystem(NamedTuple):
    """`error_of(estimate, k, right)` adds to a step's error the residual of one solution k.

    Matrices are inverted without pivoting. If that went wrong, the residual rejects the step, and a
    shorter one has a matrix nearer to the identity.
    """

    slope: Rows
    solve: Callable[[Rows], Rows]
    error_of: Callable[[Rows, Rows, Rows], Rows]


def _units(y: Rows) -> Array:
    return jnp.broadcast_to(jnp.eye(len(y))[:, :, None], (len(y), *y.shape))


def linear_system(t0: Array, g: Array, y0: Rows, tile: Tile) -> LinearSystem:
    slope, in_state = jax.linearize(lambda y: vector_field(t0, y, tile), y0)
    if tile.kernel is not None:
        return LinearSystem(slope, *_with_kernel(t0, g, y0, tile, tile.kernel, in_state))

    def times_matrix(k: Rows) -> Rows:
        return k - g * in_state(k)

    # Stacked, the columns are the transposed matrix, which is what `weighted_sum` wants.
    matrix = jax.lax.stop_gradient(jax.vmap(times_matrix)(_units(y0)))
    inverse = inverted(matrix)

    def solve(right: Rows) -> Rows:
        # Derivatives then reuse the inverse, and need J's own only along one direction.
        return jax.lax.custom_linear_solve(
            times_matrix,
            right,
            solve=lambda _, b: weighted_sum(inverse, b),
            transpose_solve=lambda _, b: weighted_sum(inverse.swapaxes(0, 1), b),
        )

    def error_of(estimate: Rows, k: Rows, right: Rows) -> Rows:
        diagonal = jnp.maximum(jnp.abs(sum_of_rows(matrix * _units(y0))), 1.0)
        return jnp.abs(estimate) + jnp.abs(weighted_sum(matrix, k) - right) / diagonal

    return LinearSystem(slope, solve, error_of)


def _with_kernel(
    t0: Array, g: Array, y0: Rows, tile: Tile, kernel: Kernel, in_state: Callable[[Rows], Rows]
) -> tuple[Callable[[Rows], Rows], Callable[[Rows, Rows, Rows], Rows]]:
    """Eliminate the exponentials, which leaves a matrix no larger than the ordinary model's."""
    count = len(tile.model.compartments)
    t0, own, length, still, rates, weights = jax.lax.stop_gradient(
        (t0, kernel.split(y0, count)[0], g * width(tile, interval(t0)), tile, *kernel[:2])
    )
    jacobian = jax.vmap(jax.linearize(lambda y: real_rates(t0, y, still), own)[1])(_units(own))
    damping = 1 / (1 + length * rates)
    gains = length * weights * damping
    matrix = _units(own) - gains.sum(0) * jacobian
    inverse = inverted(matrix)

    def times_matrix(k: Rows) -> Rows:
        own, terms = kernel.split(k, count)
        return kernel.joined(own - terms.sum(0), terms, count) - g * in_state(k)

    def solved(right: Rows) -> Rows:
        own, terms = kernel.split(right, count)
        own = weighted_sum(inverse, own + (damping * terms).sum(0))
        return kernel.joined(own, damping * terms + gains * weighted_sum(jacobian, own), count)

    def solve(right: Rows) -> Rows:
        own, terms = kernel.split(right, count)  # the mass matrix leaves nothing of the first
        return jax.lax.custom_linear_solve(
            times_matrix,
            kernel.joined(jnp.zeros_like(own), terms, count),
            solve=lambda _, b: solved(b),
            transpose_solve=lambda _, b: jax.linear_transpose(solved, y0)(b)[0],
        )

    def error_of(estimate: Rows, k: Rows, right: Rows) -> Rows:
        first, terms = kernel.split(k, count)
        diagonal = jnp.maximum(jnp.abs(sum_of_rows(matrix * _units(own))), 1.0)
        error = jnp.abs(first - terms.sum(0)) / diagonal
        # Errors that cancel now would part later, and the mean is taken over all the rows.
        error += jnp.abs(kernel.split(estimate, count)[1]).sum(0)
        return kernel.joined(error * np.sqrt(len(k) / len(own)), jnp.zeros_like(terms), count)

    return solve, error_of
