"""One step of the grid: the classical Runge-Kutta method, or for a stiff model Lobatto IIIC.

Both are of order 4 and have their stages at the start, middle and end of the step. Lobatto IIIC is
implicit, and damps rates that are far faster than the step (Hairer and Wanner, Solving ODEs II,
section IV.5).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, ScalarLike

from hbvjax.common.arrays import AnyArray
from hbvjax.common.linear_algebra import inverse

SIMPSON = np.array([1, 4, 1]) / 6
LOBATTO = np.array([[2, -4, 2], [2, 5, -1], [2, 8, 2]]) / 12
# The costates' own method, backward in time, which makes them exact for the grid (Hager, 2000).
LOBATTO_FOR_COSTATES = LOBATTO.T * SIMPSON / SIMPSON[:, None]

_MOST_ITERATIONS = 30

Stages = Float[Array, "3 state"]


def thirds(nodes: Array) -> Array:
    """Return the values at the start, the middle and the end of each interval."""
    middles = (nodes[:-1] + nodes[1:]) / 2
    return jnp.stack([nodes[:-1], middles, nodes[1:]], axis=1)


def runge_kutta(
    slope: Callable[[int, Array], tuple[Array, ScalarLike]], y: Array, width: Array
) -> tuple[Array, Array]:
    """The classical step of `slope(place, y) -> (rate, cost)`; the places are those of `thirds`."""
    change, total, cost = jnp.zeros_like(y), jnp.zeros_like(y), jnp.zeros(())
    for place, reach, weight in ((0, 0.0, 1), (1, 0.5, 2), (1, 0.5, 2), (2, 1.0, 1)):
        change, rate = slope(place, y + reach * width * change)
        total, cost = total + weight * change, cost + weight * rate
    return y + width * total / 6, width * cost / 6


def implicit_stages(
    slopes: Callable[[Stages], Stages],
    y: Array,
    weights: Float[AnyArray, "3 3"],
    is_linear: bool = False,
) -> Stages:
    """Return the solution of stages = y + weights @ slopes(stages), with its first derivatives.

    It is NaN if Newton's method does not converge.
    """

    def residual(stages: Stages) -> Stages:
        return stages - y - weights @ slopes(stages)

    def newton(stages: Stages) -> tuple[Stages, Array]:
        gap, push = jax.linearize(residual, stages)
        columns = jax.vmap(push)(jnp.eye(stages.size).reshape(-1, *stages.shape))
        inverted = inverse(jax.lax.stop_gradient(columns.reshape(stages.size, -1).T))
        return (inverted @ jax.lax.stop_gradient(gap).ravel()).reshape(stages.shape), inverted

    first = jax.lax.stop_gradient(jnp.broadcast_to(y, (3, y.shape[-1])))
    if is_linear:
        return first - newton(first)[0]

    def is_moving(carry: tuple[Array, Stages, Stages, Array]) -> Array:
        count, stages, move, _ = carry
        allowed = 1e-9 * jnp.abs(stages).max(0) + 1e-15 * jnp.abs(stages).max()
        return (jnp.abs(move) > allowed).any() & (count < _MOST_ITERATIONS)

    def iterate(carry: tuple[Array, Stages, Stages, Array]) -> tuple[Array, Stages, Stages, Array]:
        move, inverted = newton(carry[1])
        return carry[0] + 1, carry[1] - move, move, inverted

    begun = (jnp.array(0), first, jnp.full_like(first, np.inf), jnp.eye(first.size))
    count, stages, _, inverted = jax.lax.while_loop(is_moving, iterate, begun)
    # One more step, with the inverse held, has the derivatives of the exact solution.
    stages = stages - (inverted @ residual(stages).ravel()).reshape(stages.shape)
    return jnp.where(count < _MOST_ITERATIONS, stages, np.nan)
