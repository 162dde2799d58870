"""Keeping an explicit method inside its region of stability, and telling when a model is stiff.

Error control alone keeps the *solution* stable, but may do so with steps that are a little too
long, each chosen to cancel the growth of the last. A derivative takes the same steps without that
feedback, and can then grow without bound. So the steps are limited if a derivative is taken.

Where stability sets the step, its error lies along the fastest mode. So the change of the rates in
that direction, which is one round of the power method, gives the fastest rate.

A compartment that decays until it underflows has no error left to show its rate, but long steps
would still blow up its derivatives. So from then on the estimate may not fall.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from hbvjax.common.arrays import select
from hbvjax.solve.engine.clock import interval
from hbvjax.solve.engine.field import Tile, real_rates
from hbvjax.solve.engine.layout import Rows, row
from hbvjax.solve.engine.stepper import Step

# Each is a step's length times the fastest rate.
_STABLE = 3.1  # Tsitouras' method is unstable past 3.5
_NEAR_UNSTABLE = 2.0
_LARGEST_CREDIBLE = 8.0  # more than this is a jump in the rates, not a mode

_EVERY = 16  # steps
_NUDGE = 1e-6
_VANISHING = 1e-250
_STIFF_COUNT = 30


class FastestRate(NamedTuple):
    steps: Int[Array, " members"]  # the same for all, so that they are estimated together
    fastest: Float[Array, " members"]  # rate, as it was last estimated
    has_vanished: Bool[Array, " members"]  # any compartment, in a solve that is differentiated


def initial_stability(members: int) -> FastestRate:
    return FastestRate(jnp.zeros(members, jnp.int32), jnp.zeros(members), jnp.zeros(members, bool))


def longest_stable(fastest: Float[Array, " members"]) -> Float[Array, " members"]:
    return _STABLE / fastest


def update_stability(
    old: FastestRate, step: Step, atol: Rows, rtol: Array, tried: Bool[Array, " members"]
) -> FastestRate:
    """Count a step, and estimate the fastest rate again if that is due."""
    steps = old.steps + tried.any()

    def estimated() -> FastestRate:
        clock, length, size = step.clocks[0], step.length, len(step.tile.model.compartments)
        # The units in which the compartments' errors compare.
        sizes = (jnp.maximum(jnp.abs(step.y0), jnp.abs(step.y1)) + atol / rtol)[:size]
        error = step.estimate.error[:size] / sizes
        direction = error / jnp.abs(error).max(0)
        y = jnp.concatenate([step.y0[:size] + _NUDGE * direction * sizes, step.y0[size:]])
        change = (length * real_rates(clock, y, step.tile) - step.estimate.tangent)[:size] / sizes
        ratio = jnp.sqrt(jnp.square(change).sum(0) / jnp.square(direction).sum(0)) / _NUDGE
        rate = jnp.minimum(ratio, _LARGEST_CREDIBLE) / length
        is_vanishing = ((step.y0 != 0) & (jnp.abs(step.y0) < _VANISHING))[:size].any(0)
        has_vanished = old.has_vanished | (step.tile.is_differentiated & is_vanishing)
        rate = jnp.maximum(jnp.where(jnp.isfinite(rate), rate, 0.0), has_vanished * old.fastest)
        return select(tried, FastestRate(old.steps, rate, has_vanished), old)

    return jax.lax.cond(steps[0] % _EVERY == 0, estimated, lambda: old)._replace(steps=steps)


def looks_stiff(
    fastest: Float[Array, " members"], step: Step, affordable: int
) -> Bool[Array, " members"]:
    """Whether stability set this step, and more than an `affordable` number like it remain."""
    length, left = step.length, remaining(step.tile, step.clocks[0])
    return (length * fastest > _NEAR_UNSTABLE) & (left > affordable * length)


def would_look_stiff(
    fastest: Float[Array, " members"], step: Step, affordable: int
) -> Bool[Array, " members"]:
    """Whether a member looks stiff, or would if it took the longest steps that are stable."""
    is_slow = remaining(step.tile, step.clocks[0]) > affordable * longest_stable(fastest)
    return is_slow | looks_stiff(fastest, step, affordable)


def remaining(tile: Tile, clock: Array) -> Float[Array, " #members"]:
    """Return the real time from the last stop time before the clock to the end."""
    return tile.stops[-1] - row(tile.stops, interval(clock))


def count_stiffness(count: Array, looks_stiff: Array, is_counted: Array) -> Array:
    """Update the stiffness counter: up by 2 for a step that looks stiff, and else down by 1."""
    change = is_counted * jnp.where(looks_stiff, 2, -1)
    return jnp.maximum(count + change.astype(count.dtype), 0)


def is_stiff(count: Array) -> Array:
    """Whether the stiffness counter is high enough to give up the explicit method."""
    return count >= _STIFF_COUNT
