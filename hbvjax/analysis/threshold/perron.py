"""The spectral radius of a non-negative matrix, from products and solves alone."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Square = Float[Array, "n n"]


@jax.custom_jvp
def spectral_radius(matrix: Square) -> Float[Array, ""]:
    projector = _projector(matrix)
    return jnp.sum(projector.T * matrix) / jnp.trace(projector)


@spectral_radius.defjvp
def _(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Array, Array]:
    # Where identical groups share the root, this is the mean of their derivatives.
    projector = _projector(primals[0])
    return spectral_radius(primals[0]), jnp.sum(projector.T * tangents[0]) / jnp.trace(projector)


@jax.custom_jvp
def _projector(matrix: Square) -> Square:
    """The projector on the leading eigenspace, by repeated squaring."""
    largest = jnp.abs(matrix).max()
    # The shift leaves one dominant root where a cycle of groups has several of equal size.
    shifted = matrix / jnp.where(largest > 0, largest, 1.0) + 0.5 * jnp.eye(len(matrix))

    def square(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        power, _, count = carry
        squared = power @ power
        squared = squared / jnp.trace(squared)
        return squared, jnp.abs(squared - power).max() <= 1e-13 * jnp.abs(power).max(), count + 1

    start = (shifted / jnp.trace(shifted), False, 0)
    power = jax.lax.while_loop(lambda c: ~c[1] & (c[2] < 60), square, start)[0]
    return power / jnp.sum(power * power.T)


@_projector.defjvp
def _(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Square, Square]:
    (matrix,), (change,) = primals, tangents
    projector, identity = _projector(matrix), jnp.eye(len(matrix))
    gap = spectral_radius(matrix) * identity - matrix + projector
    resolvent = jnp.linalg.solve(gap, identity - projector)
    return projector, resolvent @ change @ projector + projector @ change @ resolvent
