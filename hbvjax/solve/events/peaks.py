"""Keeping each peaked quantity's greatest value, in two rows of the state.

The loop stops wherever such a quantity turns, bends or jumps, so its peak lies at one of the stops
or at an output time. The point there has the derivatives of the stop's time, and so does the peak.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ScalarLike

from hbvjax.model.base import with_values
from hbvjax.solve.peaks.running import Peak, higher
from hbvjax.timing.sliding import Modes, rates_in_modes

from .state import Member, Point

_BEFORE = 16  # in units of the precision of a time, which takes a point back over its switch


def recorded(value: Array, clock: Array, start: ScalarLike) -> Peak:
    """Read a peak from its rows. They start at zero, so the second holds 1 + the time elapsed."""
    return Peak(jnp.where(clock != 0, value, -np.inf), clock - 1 + start)


def _with_candidate(member: Member, point: Point, t: Array, y: Array) -> Point:
    timing = member._replace(model=with_values(member.model, point.held)).timing()
    values, rows, start = timing.peaked_values(t, y, None), list(jnp.unstack(point.y)), member.start
    for row, value in zip(timing.peaked, values, strict=True):
        best = higher(recorded(rows[row + 1], rows[row + 2], start), Peak(value, point.t))
        rows[row + 1 : row + 3] = best.value, best.time - start + 1
    return point._replace(y=jnp.stack(rows))


def with_peaks(member: Member, point: Point) -> Point:
    """Count the values at a point towards their peaks."""
    return _with_candidate(member, point, point.t, point.y)


def with_peaks_before(member: Member, point: Point, modes: Modes) -> Point:
    """Count the values just before a switch or an event, and then those at it."""
    back = jnp.minimum(_BEFORE * member.resolution(point.t), point.t - member.start)
    back = jax.lax.stop_gradient(back)
    rates = jnp.nan_to_num(rates_in_modes(member.timing(), point.t, point.y, modes))
    earlier = point.y - back * jax.lax.stop_gradient(rates)
    return with_peaks(member, _with_candidate(member, point, point.t - back, earlier))
