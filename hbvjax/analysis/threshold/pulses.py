"""What repeating pulses do to a state, and to a few infected in it."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from hbvjax.analysis.cycles import period_of
from hbvjax.analysis.system import System
from hbvjax.model.events import Events
from hbvjax.solve.search.marks import Landmarks

HAIR = 1e-10  # of a period: enough to be clear of a jump, and too little to matter


def after_pulse(system: System, t: Array, y: Array, fired: Bool[Array, " events"]) -> Array:
    after, _ = Events(system.model).after(t, y, fired)
    return system.rescaled(after, y)


def pulse_matrices(
    system: System, marks: Landmarks, before: Float[Array, "marks state"]
) -> Float[Array, "marks infected infected"]:
    """`before` are the disease-free states just before each landmark's time."""
    sick, hair = system.infected, HAIR * period_of(system.model)

    def one(
        last: tuple[Array, Array], mark: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], Array]:
        (last_time, last_state), (t, fired, y) = last, mark
        y = jnp.where(
            jnp.abs(t - last_time) < hair, last_state, y
        )  # one pulse straight after another

        def infected_after(infected: Array) -> tuple[Array, Array]:
            after = after_pulse(system, t, y.at[sick].set(infected), fired)
            return after[sick], after

        matrix, after = jax.jacfwd(infected_after, has_aux=True)(jnp.zeros(len(sick)))
        return (t, after), matrix

    return jax.lax.scan(one, (jnp.array(-jnp.inf), before[0]), (marks.times, marks.fired, before))[
        1
    ]
