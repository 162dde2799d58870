"""The spectral radius of a non-negative matrix, from products and solves alone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from hbvjax.common.linear_algebra import Square, solve_linear

_MOST_SQUARINGS = 60
_ROUGH_SQUARINGS = 7


class _Squaring(NamedTuple):
    power: Square  # scaled to a trace of 1
    settled: Bool[Array, ""]
    squarings: Int[Array, ""]


def spectral_radius(matrix: Square) -> Float[Array, ""]:
    return matrix[0, 0] if len(matrix) == 1 else _perron_root(matrix)


@jax.custom_jvp
def _perron_root(matrix: Square) -> Float[Array, ""]:
    projector = _projector(matrix)
    return jnp.sum(projector.T * matrix) / jnp.trace(projector)


@_perron_root.defjvp
def _(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Array, Array]:
    # Where identical groups share the root, this is the mean of their derivatives.
    projector = _projector(primals[0])
    return _perron_root(primals[0]), jnp.sum(projector.T * tangents[0]) / jnp.trace(projector)


def _rough_radius(matrix: Square) -> Float[Array, ""]:
    """Estimate the radius as the 128th root of the largest entry of the 128th power."""

    def square(count: Array, carried: tuple[Square, Array]) -> tuple[Square, Array]:
        power, estimate = carried
        largest = jnp.abs(power).max()
        power = power / jnp.where(largest > 0, largest, 1.0)
        return power @ power, estimate * largest ** (0.5**count)

    return jax.lax.fori_loop(0, _ROUGH_SQUARINGS + 1, square, (matrix, jnp.ones(())))[1]


@jax.custom_jvp
def _projector(matrix: Square) -> Square:
    """Return the projector on the leading eigenspace, by repeated squaring."""
    rough = _rough_radius(matrix)
    # The shift leaves one dominant root where a cycle of groups has several of equal size.
    shifted = matrix / jnp.where(rough > 0, rough, 1.0) + 0.5 * jnp.eye(len(matrix))

    def square(old: _Squaring) -> _Squaring:
        squared = old.power @ old.power
        squared = squared / jnp.trace(squared)
        # Each entry against itself, unless it is dying away, since no two need have one unit.
        steady = jnp.abs(squared - old.power) <= 1e-12 * jnp.abs(old.power)
        settled = (steady | (jnp.abs(squared) <= 1e-8 * jnp.abs(old.power))).all()
        return _Squaring(squared, settled | jnp.isnan(squared).all(), old.squarings + 1)

    first = _Squaring(shifted / jnp.trace(shifted), jnp.array(False), jnp.array(0))
    power = jax.lax.while_loop(
        lambda now: ~now.settled & (now.squarings < _MOST_SQUARINGS), square, first
    ).power
    return power / jnp.sum(power * power.T)


@_projector.defjvp
def _(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Square, Square]:
    (matrix,), (change,) = primals, tangents
    projector, identity = _projector(matrix), jnp.eye(len(matrix))
    root = _perron_root(matrix)
    gap = root * identity - matrix + jnp.where(root > 0, root, 1.0) * projector
    resolvent = solve_linear(gap, identity - projector)
    return projector, resolvent @ change @ projector + projector @ change @ resolvent
