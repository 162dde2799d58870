"""The inverse of one small matrix for each member of a tile, in plain array operations.

LAPACK would take the members one at a time, and cannot be part of a loop that XLA compiles whole.
"""

from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .layout import Rows, row, sum_of_rows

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
