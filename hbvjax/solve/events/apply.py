"""Flipping a switch or firing an event, with the derivative of its time.

Either occurs where a root function g(t, y, p) is zero. When the inputs change, the point (t, y) at
which the solver stands is no longer there, and must move along the solution by a time d with

    g(t + d, y + d f, p) = 0,    so    d = -g / (dg/dt along the solution).

At the inputs themselves d is zero, so only its derivatives matter. The next step begins at t + d
with the new rates and ends at a fixed time, which gives the usual jump (f_before - f_after) d in
the sensitivities. A midpoint rule and a second correction make second derivatives right too.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hbvjax.common.arrays import select
from hbvjax.common.derivatives import perturbation
from hbvjax.model.events import Events
from hbvjax.solve.status import MOST_SWITCHES, Status
from hbvjax.timing.program import with_derivatives_of
from hbvjax.timing.sliding import Modes, plain_modes, rates_in_modes
from hbvjax.timing.timing import Timing
from hbvjax.timing.turning_points import read_switches

from .peaks import with_peaks, with_peaks_before
from .roots import STATE_MARGIN
from .state import EventFlags, EventHistory, IntegratorState, Member, Point

_MOST_SIMULTANEOUS = 200


def _root_function(timing: Timing, t: Array, y: Array, modes: Modes, event: EventFlags) -> Array:
    """Evaluate g, which falls through zero at the event. If nothing sets the time, it is 0."""
    table = timing.events.timetable()
    repeats = jnp.round((t - table.first) / jnp.where(table.every > 0, table.every, np.inf))
    waits = table.first + jnp.where(event.due, repeats, 0.0) * table.every - t
    margins = read_switches(timing, t, y, modes, np.inf).margin
    return jnp.where(event.root, margins, 0.0).sum() + jnp.where(event.due, waits, 0.0).sum()


def at_root(
    timing: Timing, point: Point, modes: Modes, event: EventFlags, field: Callable[..., Array]
) -> Point:
    """Give a point the derivatives of an event's time and state, where y' = field(t, y)."""

    def root(t: Array, y: Array) -> Array:
        return _root_function(timing, t, y, modes, event)

    t, y = point.t, point.y
    rates = jax.lax.stop_gradient(jnp.nan_to_num(field(t, y)))
    slope = jax.lax.stop_gradient(jax.jvp(root, (t, y), (jnp.ones(()), rates))[1])
    time_per_unit = jnp.where(slope < 0, -1 / jnp.where(slope < 0, slope, 1.0), 0.0)
    wait = perturbation(root(t, y)) * time_per_unit
    midway = field(t + wait / 2, y + wait / 2 * rates)
    t, y = t + wait, y + wait * jnp.nan_to_num(midway)
    wait = perturbation(root(t, y)) * time_per_unit
    t, y = with_derivatives_of((point.t, point.y), (t + wait, y + wait * rates))
    return Point(t, y, point.held)


def fired_events(events: Events, event: EventFlags) -> Array:
    """Mark which of the model's own events fire."""
    places = np.concatenate([events.triggered, events.timed])
    marks = jnp.concatenate([event.triggers, event.due])
    return ((places == np.arange(len(events.all))[:, None]) & marks).any(1)


def apply_event(member: Member, point: Point, modes: Modes, event: EventFlags) -> Point:
    """Return the point just after an event."""
    timing = member.timing()
    point = at_root(timing, point, modes, event, lambda t, y: rates_in_modes(timing, t, y, modes))
    if len(timing.peaked):
        point = with_peaks_before(member, point, modes)
    if not timing.events.all:
        return point
    # The model has the point's own values, so a parameter that is not set keeps its derivative.
    y, held = timing.events.after(point.t, point.y, fired_events(timing.events, event))
    point = Point(point.t, y, held)
    return with_peaks(member, point) if len(timing.peaked) else point


def record_event(timing: Timing, member: Member, state: IntegratorState) -> IntegratorState:
    """Update the modes, the history and the counts for the next event."""
    event, seen, history, stats, t = (
        state.next,
        state.roots,
        state.history,
        state.stats,
        state.point.t,
    )
    now = jnp.where(event.flips, seen.reading.natural, state.modes.now)
    modes = plain_modes(now)
    if timing.may_slide:  # until the next evaluation of the roots finds that it does not
        is_crossed = event.root & timing.on_state & ~timing.is_turning
        along = jnp.where(is_crossed, jnp.sign(seen.slope), 0.0)
        before = jnp.where(timing.is_turning, now, state.modes.now)
        modes = select(along.any(), Modes(now, before, along), modes)
        if len(timing.peaked):  # a turning point changes no rate, so any sliding goes on
            only_turns = event.flips.any() & ~(event.flips & ~timing.is_turning).any()
            beyond = jnp.where(event.flips, now, state.modes.beyond)
            modes = select(only_turns, Modes(now, beyond, state.modes.along), modes)

    marks = jnp.concatenate([event.flips, fired_events(timing.events, event)])
    is_new = t - stats.simultaneous_since > member.instant(t)
    passed = (
        (event.flips & timing.on_state).any() * seen.speed * STATE_MARGIN * member.resolution(t)
    )
    stats = stats._replace(
        switches=stats.switches + is_new,
        simultaneous=jnp.where(is_new, 1, stats.simultaneous + 1),
        simultaneous_since=jnp.where(is_new, t, stats.simultaneous_since),
        last_event=jnp.argmax(jnp.append(marks, False)),
        overshoot=jnp.fmax(stats.overshoot, passed),
    )
    again = event.triggers & (t - history.last_triggered <= member.instant(t))
    stats = stats.failing(again.any(), Status.ENDLESS_EVENT)
    stats = stats.failing(stats.simultaneous > _MOST_SIMULTANEOUS + 4 * len(marks), Status.CHATTER)
    stats = stats.failing(stats.switches > MOST_SWITCHES, Status.TOO_MANY_SWITCHES)
    history = EventHistory(
        were_true=history.were_true | event.triggers,
        last_triggered=jnp.where(event.triggers, t, history.last_triggered),
        last_due=jnp.where(event.due, seen.upcoming, history.last_due),
    )
    control = state.control._replace(
        beyond=jnp.array(np.inf), arrived=jnp.array(False), stepped=jnp.array(False)
    )
    return state._replace(modes=modes, history=history, control=control, stats=stats)
