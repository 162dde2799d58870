"""Flipping a switch or firing an event, with the derivative of its time.

A happening is where some gap g(t, y, p) is zero. When the inputs change, the point (t, y) at which
the solver stands is no longer there, and must move along the solution by a time d with

    g(t + d, y + d f, p) = 0,    so    d = -g / (dg/dt along the solution).

At the inputs themselves d is zero, so only its derivatives matter. The next step begins at t + d
with the new rates and ends at a fixed time, which gives the usual jump (f_before - f_after) d in
the sensitivities. A midpoint rule and a second correction make second derivatives right too.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hbvjax.common.arrays import select
from hbvjax.model.events import Events
from hbvjax.solve.status import MOST_SWITCHES, Status
from hbvjax.timing.program import moving_as
from hbvjax.timing.sliding import Modes, plain_modes, rates_in_modes
from hbvjax.timing.timing import Timing

from .survey import STATE_GRAINS
from .walk import Happening, Member, Memory, Point, Walk

_LONGEST_BURST = 200


def gap_of(timing: Timing, t: Array, y: Array, modes: Array, happening: Happening) -> Array:
    """Zero at the happening, and falling as it comes. If nothing sets the time, always zero."""
    table = timing.events.timetable()
    repeats = jnp.round((t - table.first) / jnp.where(table.every > 0, table.every, np.inf))
    waits = table.first + jnp.where(happening.due, repeats, 0.0) * table.every - t
    margins = timing.read(t, y, modes).margin
    return (
        jnp.where(happening.root, margins, 0.0).sum() + jnp.where(happening.due, waits, 0.0).sum()
    )


def _at_root(timing: Timing, point: Point, modes: Modes, happening: Happening) -> Point:
    def gap(t: Array, y: Array) -> Array:
        return gap_of(timing, t, y, modes.now, happening)

    def change(value: Array) -> Array:
        return value - jax.lax.stop_gradient(value)

    t, y = point.t, point.y
    rates = jax.lax.stop_gradient(jnp.nan_to_num(rates_in_modes(timing, t, y, modes)))
    slope = jax.lax.stop_gradient(jax.jvp(gap, (t, y), (jnp.ones(()), rates))[1])
    time_per_gap = jnp.where(slope < 0, -1 / jnp.where(slope < 0, slope, 1.0), 0.0)
    wait = change(gap(t, y)) * time_per_gap
    midway = rates_in_modes(timing, t + wait / 2, y + wait / 2 * rates, modes)
    t, y = t + wait, y + wait * jnp.nan_to_num(midway)
    wait = change(gap(t, y)) * time_per_gap
    t, y = moving_as((point.t, point.y), (t + wait, y + wait * rates))
    return Point(t, y, point.held)


def fired_events(events: Events, happening: Happening) -> Array:
    """Which of the model's events fire."""
    places = np.concatenate([events.triggered, events.timed])
    marks = jnp.concatenate([happening.triggers, happening.due])
    return ((places == np.arange(len(events.all))[:, None]) & marks).any(1)


def happen(member: Member, point: Point, modes: Modes, happening: Happening) -> Point:
    """The point just after."""
    timing = member.timing()
    point = _at_root(timing, point, modes, happening)
    if not timing.events.all:
        return point
    # The model has the point's own values, so a parameter that is not set keeps its derivative.
    y, held = timing.events.after(point.t, point.y, fired_events(timing.events, happening))
    return Point(point.t, y, held)


def recorded(timing: Timing, member: Member, walk: Walk) -> Walk:
    """The walk's modes, memory and tally after its next happening."""
    happening, seen, memory, tally, t = (
        walk.next,
        walk.survey,
        walk.memory,
        walk.tally,
        walk.point.t,
    )
    now = jnp.where(happening.flips, seen.reading.natural, walk.modes.now)
    modes = plain_modes(now)
    if timing.may_slide:  # until the next survey finds that it does not
        along = jnp.where(happening.root & timing.on_state, jnp.sign(seen.slope), 0.0)
        modes = select(along.any(), Modes(now, walk.modes.now, along), modes)

    marks = jnp.concatenate([happening.flips, fired_events(timing.events, happening)])
    is_new = t - tally.burst_start > member.instant(t)
    passed = (happening.flips & timing.on_state).any() * seen.speed * STATE_GRAINS * member.grain(t)
    tally = tally._replace(
        switches=tally.switches + is_new,
        burst=jnp.where(is_new, 1, tally.burst + 1),
        burst_start=jnp.where(is_new, t, tally.burst_start),
        culprit=jnp.argmax(jnp.append(marks, False)),
        overshoot=jnp.fmax(tally.overshoot, passed),
    )
    again = happening.triggers & (t - memory.last_triggered <= member.instant(t))
    tally = tally.failing(again.any(), Status.ENDLESS_EVENT)
    tally = tally.failing(tally.burst > _LONGEST_BURST + 4 * len(marks), Status.CHATTER)
    tally = tally.failing(tally.switches > MOST_SWITCHES, Status.TOO_MANY_SWITCHES)
    memory = Memory(
        were_true=memory.were_true | happening.triggers,
        last_triggered=jnp.where(happening.triggers, t, memory.last_triggered),
        last_due=jnp.where(happening.due, seen.upcoming, memory.last_due),
    )
    pace = walk.pace._replace(
        beyond=jnp.array(np.inf), arrived=jnp.array(False), stepped=jnp.array(False)
    )
    return walk._replace(modes=modes, memory=memory, pace=pace, tally=tally)
