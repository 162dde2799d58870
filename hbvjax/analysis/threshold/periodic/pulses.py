"""What repeating pulses do to a state, and to a few infected in it."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from hbvjax.analysis.period import period_of
from hbvjax.analysis.system import System
from hbvjax.model.events import Events
from hbvjax.solve.grid import Breakpoints

TIME_OFFSET = 1e-10  # of a period: enough to be clear of a jump, and too little to matter


def after_pulse(system: System, t: Array, y: Array, fired: Bool[Array, " events"]) -> Array:
    after, _ = Events(system.model).after(t, y, fired)
    return system.rescaled(after, y)


def pulse_matrices(
    system: System, breakpoints: Breakpoints, before: Float[Array, "breakpoints state"]
) -> Float[Array, "breakpoints infected infected"]:
    """Linearise each pulse in the infected, at the disease-free states `before` them."""
    infected, offset_in_time = system.infected, TIME_OFFSET * period_of(system.model)

    def one(
        last: tuple[Array, Array], pulse: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], Array]:
        (last_time, last_state), (t, fired, y) = last, pulse
        follows_at_once = jnp.abs(t - last_time) < offset_in_time
        y = jnp.where(follows_at_once, last_state, y)

        def infected_after(values: Array) -> tuple[Array, Array]:
            after = after_pulse(system, t, y.at[infected].set(values), fired)
            return after[infected], after

        matrix, after = jax.jacfwd(infected_after, has_aux=True)(jnp.zeros(len(infected)))
        return (t, after), matrix

    return jax.lax.scan(
        one, (jnp.array(-jnp.inf), before[0]), (breakpoints.times, breakpoints.fired, before)
    )[1]
