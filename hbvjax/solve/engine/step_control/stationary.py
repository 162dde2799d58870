"""Step-size limits for the derivatives of compartments that are stationary.

A compartment that is empty, or at an equilibrium, makes no error, so nothing shortens the steps.
Its derivatives do move, at the rates of the linearised model. So in a solve that is differentiated,
the power method finds the fastest rate among such compartments, and the steps resolve that.

A fast decay needs short steps only at the start and after a jump. So unless that rate is of an
oscillation, the steps may lengthen with the time since, up to a thousandth of the span.

Under a fractional order they move as powers of the time, so no step is long against that time.

A periodic term whose amplitude is zero makes no error either, so the steps resolve its period too.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hbvjax.common.arrays import select
from hbvjax.solve.engine.field import forcing_frequency, is_at_jump, real_rates, real_times_at
from hbvjax.solve.engine.layout import Rows, updated_if
from hbvjax.solve.engine.stepper import Step
from hbvjax.solve.tolerances import Tolerances

_MOST_CHANGE = 0.01  # the share by which a stationary compartment may have changed
_STEPS = 1000  # over the span
_EARLIEST = 1e-9  # of the span
_EVERY = 16  # steps
_ROUNDS, _DISCARDED = 6, 2  # of the power method, and those of them that are not counted
_MARGIN = 1.25  # since so few rounds may fall short
_NUDGE, _TINY_NUDGE = 1e-6, 1e-60


class Stationary(NamedTuple):
    """What is known of the compartments that have not moved since the start, or the last jump."""

    has_jumped: Bool[Array, " members"]  # just before the next step
    origin: Float[Array, "state members"]
    since: Float[Array, " members"]
    steps_left: Int[Array, " members"]  # until the rate is estimated again
    fastest: Float[Array, " members"]  # 0 if none is stationary
    oscillates: Bool[Array, " members"]  # at that rate
    longest: Float[Array, " members"]  # that a step may be


def initial_stationary(size: int, members: int) -> Stationary:
    zeros, origin = jnp.zeros(members), jnp.zeros((size, members))
    return Stationary(
        zeros == 0, origin, zeros, zeros.astype(jnp.int32), zeros, zeros > 0, zeros + np.inf
    )


@jax.jit  # traced once, and never differentiated
def update_stationary(
    old: Stationary, tolerances: Tolerances, step: Step, span: Array, tried: Bool[Array, " members"]
) -> Stationary:
    """Find how long this step may be, before it is judged."""
    has_jumped = old.has_jumped | is_at_jump(step.tile, step.clocks[0])
    is_watched = step.tile.is_differentiated & tried & (step.length > 0)
    is_watched &= has_jumped | (old.fastest > 0) | step.tile.has_waves

    def updated(old: Stationary) -> Stationary:
        t, y = real_times_at(step.tile, step.clocks[0]), step.y0[: len(old.origin)]
        origin, since = jnp.where(has_jumped, y, old.origin), jnp.where(has_jumped, t, old.since)
        is_due = is_watched & (has_jumped | (old.steps_left == 0))
        among = is_due & _is_stationary(origin, step)
        units = jnp.maximum(jnp.abs(y), tolerances.coarse / tolerances.rtol)
        found = _fastest_mode(step, among, units)
        fastest, oscillates = select(is_due, found, (old.fastest, old.oscillates))
        # A step's length times a rate, at which a method of order 5 about meets the tolerance.
        accurate = jnp.minimum(10 * tolerances.rtol**0.2, 1.0)
        after_decay = jnp.minimum(accurate / 4 * (t - since), span / _STEPS)
        rate = fastest if (kernel := step.tile.kernel) is None else fastest ** (1 / kernel.order)
        longest = jnp.maximum(accurate / rate, jnp.where(oscillates, 0.0, after_decay))
        if kernel is not None:
            ageing = accurate * (t - since + _EARLIEST * span)
            longest = jnp.where(
                fastest > 0,
                jnp.clip(longest, after_decay + _EARLIEST * span * accurate / 4, ageing),
                longest,
            )
        if step.tile.has_waves:
            within_period = 2 * accurate / forcing_frequency(*step.clocks, step.y0, step.tile)
            longest = jnp.minimum(longest, within_period)
        steps_left = jnp.where(is_due, _EVERY, old.steps_left) - 1
        new = Stationary(
            jnp.zeros_like(is_due), origin, since, steps_left, fastest, oscillates, longest
        )
        return select(is_watched, new, old)

    return updated_if(is_watched.any(), updated, old)


def _is_stationary(
    origin: Float[Array, "state members"], step: Step
) -> Bool[Array, "state members"]:
    """Mark what has not moved, by its slope: a step that is far too long can end anywhere."""
    y0, y1, tangent = (part[: len(origin)] for part in (step.y0, step.y1, step.estimate.tangent))
    change = jnp.abs(y0 - origin) + jnp.abs(jnp.where(y0 == 0, y1, tangent))
    return ~(change > _MOST_CHANGE * jnp.abs(origin))


class _PowerIteration(NamedTuple):
    """The power method's last three directions, and the growth so far."""

    direction: Rows
    previous: Rows
    earlier: Rows
    near: Rows  # the rates with a trace in each empty compartment, which round -1 takes
    base: Rows  # the rates to compare with, which round 0 takes
    log_growth: Float[Array, " members"]


def _fastest_mode(
    step: Step, among: Bool[Array, "state members"], units: Rows
) -> tuple[Float[Array, " members"], Bool[Array, " members"]]:
    """Estimate the spectral radius of the Jacobian's block `among`, and whether it oscillates."""
    size = len(among)
    is_empty = among & (step.y0[:size] == 0)

    def one_round(count: Array, old: _PowerIteration) -> _PowerIteration:
        # By differences, none of which makes an empty compartment negative.
        nudge = jnp.where(among, _NUDGE * units * (2 + (count > 0) * old.direction), 0.0)
        nudge = jnp.where(count < 0, jnp.where(is_empty, _TINY_NUDGE * units, 0.0), nudge)
        y = jnp.concatenate([step.y0[:size] + nudge, step.y0[size:]])
        rates = real_rates(step.clocks[0], y, step.tile)[:size]
        near, base = jnp.where(count < 0, rates, old.near), jnp.where(count > 0, old.base, rates)
        # A rate such as sqrt(I) has no slope at 0, and no step would resolve its differences.
        is_singular = is_empty & (jnp.abs(near) / _TINY_NUDGE > 100 * jnp.abs(base) / _NUDGE)
        is_counted = among & ~is_singular & jnp.isfinite(rates - base)
        image = jnp.where(is_counted, rates - base, 0.0) / (_NUDGE * units)
        growth = jnp.abs(image).max(0)
        direction = jnp.where(growth > 0, image / growth, old.direction)
        log_growth = old.log_growth + jnp.where(count > _DISCARDED, jnp.log(growth), 0.0)
        return _PowerIteration(direction, old.direction, old.previous, near, base, log_growth)

    generic = jnp.where(among, np.cos(2.4 * np.arange(size))[:, None], 0.0)
    first = _PowerIteration(generic, generic, generic, generic, generic, jnp.zeros(among.shape[1]))
    last = jax.lax.fori_loop(-1, jnp.where(among.any(), _ROUNDS + 1, -1), one_round, first)
    radius = jnp.where(among.any(0), jnp.exp(last.log_growth / (_ROUNDS - _DISCARDED)), 0.0)
    # Two rounds multiply by the eigenvalue's square, which is negative for an oscillation.
    return _MARGIN * radius, (last.direction * last.earlier).sum(0) < -0.5
