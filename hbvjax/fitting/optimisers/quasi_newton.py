"""optax's L-BFGS with a line search that tries one point in each step.

optax's own searches are loops, in which every start of a tile would wait for the slowest, and
which compile the solver again. Here each start keeps its place in the search as state. The search
is bisection for the weak Wolfe conditions (Lewis and Overton, 2013), which keep the approximate
Hessian positive definite.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int

from hbvjax.common.arrays import select

_MEMORY = 60
_DECREASE, _CURVATURE = 1e-4, 0.9
_MOST_TRIALS = 30  # along one line, after which the memory is cleared


class _Line(NamedTuple):
    """The last point that was accepted, and the search for the next."""

    origin: Float[Array, " free"]
    value: Float[Array, ""]
    gradient: Float[Array, " free"]
    direction: Float[Array, " free"]
    memory: optax.OptState
    short: Float[Array, ""]  # the longest step that was too short
    long: Float[Array, ""]  # the shortest that was too long
    length: Float[Array, ""]
    trials: Int[Array, ""]


def lbfgs() -> optax.GradientTransformationExtraArgs:
    """Make the optimiser. Its `update` needs the `value`, and leads to the next point to try."""
    preconditioner = optax.scale_by_lbfgs(_MEMORY)

    def line_from(point: Array, value: Array, gradient: Array, memory: optax.OptState) -> _Line:
        ascent, memory = preconditioner.update(gradient, memory, point)
        short, long, length = jnp.array([0.0, jnp.inf, 1.0])
        return _Line(point, value, gradient, -ascent, memory, short, long, length, jnp.array(0))

    def init(point: Array) -> _Line:
        line = line_from(point, jnp.array(jnp.inf, float), 0 * point, preconditioner.init(point))
        return line._replace(trials=jnp.array(_MOST_TRIALS))

    def update(
        gradient: Array, old: _Line, point: Array, *, value: Array, **_: object
    ) -> tuple[Array, _Line]:
        step = point - old.origin
        slope = (old.gradient * step).sum()
        has_fallen = (slope < 0) & (value <= old.value + _DECREASE * slope)
        is_accepted = has_fallen & ((gradient * step).sum() >= _CURVATURE * slope)
        short = jnp.where(has_fallen, old.length, old.short)
        long = jnp.where(has_fallen, old.long, old.length)
        length = jnp.where(long < jnp.inf, (short + long) / 2, 2 * short)
        bisected = old._replace(short=short, long=long, length=length, trials=old.trials + 1)

        restarts = ~is_accepted & (old.trials >= _MOST_TRIALS)
        best = select(
            value <= old.value, (point, value, gradient), (old.origin, old.value, old.gradient)
        )
        fresh = line_from(*best, select(restarts, preconditioner.init(point), old.memory))
        new = select(is_accepted | restarts, fresh, bisected)
        return new.origin + new.length * new.direction - point, new

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]
