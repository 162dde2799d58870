"""The rates with every switch held, and along a switch that holds the state on itself.

Where the rates on both sides push the state towards a switch, it slides along it. The rates are
then the one mixture of the two that keeps it there (Filippov's rule), which is also the limit of
switching back and forth ever faster.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .timing import Timing


class Modes(NamedTuple):
    """The mode of each switch. Unless the state slides, `beyond` is `now` and `along` is zero."""

    now: Float[Array, "switches *members"]
    beyond: Float[Array, "switches *members"]  # on the other side of the switch
    along: Float[Array, "switches *members"]  # for that switch, the sign of the way from there


def plain_modes(now: Array) -> Modes:
    return Modes(now, now, jnp.zeros_like(now))


class Sides(NamedTuple):
    """The rates on each side of a switch, and how fast each pushes the state towards it."""

    rates: Float[Array, "2 rows"]
    pushes: Float[Array, " 2"]

    def mixed(self, slides: Array) -> Float[Array, " rows"]:
        share = self.pushes[0] / jnp.where(slides, self.pushes.sum(), 1.0)
        here, beyond = self.rates
        return jnp.where(slides, here + share * (beyond - here), here)


def both_sides(timing: Timing, t: Array, y: Array, modes: Modes) -> Sides:
    def side(held: Array) -> tuple[Array, Array]:
        rates = timing.rates(t, y, held)
        _, speeds = jax.jvp(
            lambda t, y: timing.read(t, y, held).argument, (t, y), (jnp.ones(()), rates)
        )
        along = modes.along[: len(speeds)]
        return rates, jnp.where(along != 0, along * speeds, 0.0).sum()

    rates, inwards = jax.vmap(side)(jnp.stack([modes.now, modes.beyond]))
    return Sides(rates, inwards * jnp.array([-1.0, 1.0]))


def rates_in_modes(timing: Timing, t: Array, y: Array, modes: Modes) -> Float[Array, " rows"]:
    if not timing.may_slide:
        return timing.rates(t, y, modes.now)
    return both_sides(timing, t, y, modes).mixed(modes.along.any())
