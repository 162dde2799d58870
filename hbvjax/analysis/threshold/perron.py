"""The spectral radius of a non-negative matrix, from products and solves alone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from hbvjax.common.linear_algebra import Square, solve_linear

_MOST_SQUARINGS = 60


class _Squaring(NamedTuple):
    power: Square  # scaled to a trace of 1
    settled: Bool[Array, ""]
    squarings: Int[Array, ""]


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

    def square(old: _Squaring) -> _Squaring:
        squared = old.power @ old.power
        squared = squared / jnp.trace(squared)
        settled = jnp.abs(squared - old.power).max() <= 1e-13 * jnp.abs(old.power).max()
        return _Squaring(squared, settled, old.squarings + 1)

    first = _Squaring(shifted / jnp.trace(shifted), jnp.array(False), jnp.array(0))
    power = jax.lax.while_loop(
        lambda now: ~now.settled & (now.squarings < _MOST_SQUARINGS), square, first
    ).power
    return power / jnp.sum(power * power.T)


@_projector.defjvp
def _(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Square, Square]:
    (matrix,), (change,) = primals, tangents
    projector, identity = _projector(matrix), jnp.eye(len(matrix))
    gap = spectral_radius(matrix) * identity - matrix + projector
    resolvent = solve_linear(gap, identity - projector)
    return projector, resolvent @ change @ projector + projector @ change @ resolvent
