"""The solver's clock, on which every member of a tile meets its outputs and jumps together.

A member's *stop times* are its start, output times and jumps, in order. From stop time k to the
next, the clock runs from 2k to 2k + 1, whatever the real times are. So no step straddles a jump,
repeated times cost nothing, and the time of a jump is an ordinary factor that autodiff can see.
"""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int, ScalarLike

from hbvjax.common.arrays import AnyArray


def interval(clock: ScalarLike) -> Int[Array, ""]:
    """Return the k of the interval that the clock is in, with room for rounding at both ends."""
    return (jnp.asarray(clock) * 0.5 + 0.25).astype(jnp.int32)


def last_clock(stops: Float[Array, "stops #members"]) -> float:
    """Return the end of the last interval."""
    return 2.0 * len(stops) - 3


def time_inside(
    first: AnyArray, last: AnyArray, fraction: ArrayLike, earliest: ArrayLike = -jnp.inf
) -> Array:
    """Interpolate between two stop times, staying off both so that a jump is seen from inside.

    Where they coincide, the time is just before them, unless that is before `earliest`.
    """
    t = first + fraction * (last - first)
    margin = 16 * jnp.finfo(float).eps * (jnp.abs(first) + jnp.abs(last) + 1)
    latest = jnp.maximum(last - margin, earliest + margin)
    inside = jnp.minimum(jnp.maximum(t, first + margin), latest)
    return t + jax.lax.stop_gradient(inside - t)


def real_times(stops: Float[Array, "stops #members"], clocks: Float[Array, " members"]) -> Array:
    """Return the real time at each member's own reading of the clock."""
    stops = jnp.broadcast_to(stops, (len(stops), len(clocks)))
    k = interval(clocks)
    first = jnp.take_along_axis(stops, k[None], 0)[0]
    last = jnp.take_along_axis(stops, k[None] + 1, 0)[0]
    return first + (clocks - 2 * k) * (last - first)
