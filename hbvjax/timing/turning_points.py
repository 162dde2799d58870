"""The times at which a quantity turns from rising to falling, or back, as further switches."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ScalarLike

from .sliding import Modes, plain_modes, rates_in_modes
from .switches import SwitchValues
from .timing import Timing

# A quantity that stands still has a slope of rounding noise, whose sign must not count. So the
# slope is raised by this share of the quantity over the whole span.
_OFFSET = 1e-9


def read_switches(
    timing: Timing, t: Array, y: Array, modes: Modes, span: ScalarLike
) -> SwitchValues:
    """Evaluate the switches in the rates, and then the slope of each quantity that is peaked."""
    reading = timing.read(t, y, modes.now)
    if not len(timing.peaked):
        return reading
    values, slopes = jax.jvp(
        lambda t, y: timing.peaked_values(t, y, modes.now),
        (t, y),
        (jnp.ones(()), rates_in_modes(timing, t, y, modes)),
    )
    slopes, rises = slopes + _OFFSET * values / span, modes.now[timing.is_turning] > 0
    natural = jax.lax.stop_gradient(jnp.asarray(slopes > 0, float))
    turning = (slopes, jnp.where(rises, 0.0, -np.inf), jnp.where(rises, np.inf, 0.0), natural)
    return SwitchValues(*(jnp.concatenate(pair) for pair in zip(reading, turning, strict=True)))


def initial_modes(timing: Timing, t: Array, y: Array, span: ScalarLike) -> Modes:
    modes = plain_modes(jnp.append(timing.read(t, y, None).natural, jnp.ones(len(timing.peaked))))
    return (
        plain_modes(read_switches(timing, t, y, modes, span).natural)
        if len(timing.peaked)
        else modes
    )
