"""Derivatives at an empty compartment, as limits from the side on which it has people.

At zero itself a rate may have no derivative, as with exp(-I^-0.5), or the wrong one, as with
max(I, 0). So it is taken twice close by, at two distances and in two directions.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hbvjax.structure.table import zeroed

from .system import Vector, generic_factors

_NEAR, _NEARER = 1e-30, 1e-60  # of the population's size; third powers of these stay finite


class LimitingJacobian(NamedTuple):
    jacobian: Float[Array, "rows columns"]
    exists: Bool[Array, "rows columns"]


def limiting_jacobian(
    function: Callable[[Array], Array], y: Vector, scales: Vector
) -> LimitingJacobian:
    """Take the Jacobian as a limit. The function has one or more rows for each of `y`."""
    distances = np.array([_NEAR * generic_factors(len(y)), _NEARER * generic_factors(len(y), 2)])
    points = y + jax.lax.stop_gradient(jnp.where(y == 0, distances * scales, 0.0))
    near, nearer = jax.vmap(jax.jacfwd(function))(points)
    sizes = jnp.abs(nearer) * scales / jnp.tile(scales, len(nearer) // len(y))[:, None]
    # The second test is for an entry that is all rounding, and so need not shrink.
    vanishes = (jnp.abs(nearer) < 0.01 * jnp.abs(near)) | (sizes < 1e-45 * sizes.max())
    settled = jnp.abs(nearer - near) <= 1e-3 * jnp.abs(nearer)
    return LimitingJacobian(zeroed(nearer, vanishes), (vanishes | settled) & jnp.isfinite(nearer))
