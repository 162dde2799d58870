"""Evaluating the root functions of switches and events, and choosing the next event."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hbvjax.common.arrays import select
from hbvjax.model.events import Timetable
from hbvjax.timing.sliding import Modes, both_sides, plain_modes
from hbvjax.timing.switches import SwitchValues
from hbvjax.timing.timing import Timing
from hbvjax.timing.turning_points import read_switches

from .state import EventFlags, EventHistory, IntegratorState, Member, Point, RootValues

STATE_MARGIN = 4  # a switch on the state is passed by enough that its twins in other forms are too


def _upcoming(member: Member, table: Timetable, t: Array, last_due: Array) -> tuple[Array, Array]:
    """Find each timetable entry's next time, and whether it is now, safely from rounding."""
    slack = member.resolution(jnp.abs(t) + jnp.abs(table.first))
    earliest = jnp.maximum(last_due + 2 * slack, t - slack)
    repeats = jnp.ceil((earliest - table.first) / jnp.where(table.every > 0, table.every, np.inf))
    time = table.first + jnp.fmax(repeats, 0) * table.every
    time = jnp.where((time >= earliest - slack / 8) & (time <= table.until + slack), time, np.inf)
    return time, time <= t + slack


def evaluate_roots(member: Member, point: Point, modes: Modes, history: EventHistory) -> RootValues:
    timing, (t, y, _) = member.timing(), point
    hold, rates = jnp.zeros(()), jnp.zeros_like(y)
    if timing.may_slide:
        sides = both_sides(timing, t, y, modes)
        hold = jnp.nan_to_num(sides.pushes.min())
        rates = sides.mixed(hold > 0)
    elif timing.on_state.any():
        rates = timing.rates(t, y, modes.now)

    def read(t: Array, y: Array) -> SwitchValues:
        return read_switches(timing, t, y, modes, member.span)

    reading, (_, change) = read(t, y), jax.linearize(lambda t, y: read(t, y).argument, t, y)
    slope = jnp.nan_to_num(change(jnp.ones(()), rates))
    # The weights are unequal, so that the sizes of I and J do not cancel in I - J.
    size = jnp.abs(change(jnp.zeros(()), y * (2 + np.sin(np.arange(len(y))))))
    band = jnp.abs(slope) * member.resolution(t) * np.where(timing.on_state, STATE_MARGIN, 1)
    band = jnp.fmax(band, 16 * jnp.finfo(float).eps * jnp.where(timing.on_state, size, 0.0))
    return RootValues(
        reading,
        slope,
        band,
        hold,
        jnp.abs(rates).max(),
        timing.conditions(t, y, modes.now),
        *_upcoming(member, timing.events.timetable(), t, history.last_due),
    )


def has_left(seen: RootValues, modes: Modes) -> Array:
    """Mark the switches that are outside their cells, except one that the state slides along."""
    natural = seen.reading.natural
    return (natural != modes.now) & jnp.isfinite(natural) & (modes.now == modes.beyond)


def _first(marks: Array) -> Array:
    return marks & (jnp.cumsum(marks) == 1)


def _first_with_simultaneous(marks: Array, together: np.ndarray) -> Array:
    first = _first(marks)
    return first | (marks & together & (first & together).any()) if together.any() else first


def with_next_event(timing: Timing, member: Member, state: IntegratorState) -> IntegratorState:
    """Choose what happens before the next step: a switch, else a trigger, else a timed event.

    They go one at a time, so that each has its own time and derivative even where several
    coincide. Only the switches on the state flip together, since the state may slide on them; and
    events that ask to.
    """
    seen = state.roots
    modes = select(seen.hold > 0, state.modes, plain_modes(state.modes.now))
    margin, left = seen.reading.margin, has_left(seen, modes)
    is_barely = timing.on_state & state.control.stepped & (-margin < seen.band / 4)
    first = _first(left & ~is_barely)
    flips = jnp.where((first & timing.on_state).any(), left & timing.on_state, first)
    near = jnp.maximum(2 * seen.band, member.instant(state.point.t) * jnp.abs(seen.slope))
    root = first & (seen.margin_slope < 0) & (jnp.abs(margin) <= near)

    is_settled = ~flips.any()
    were_true = state.history.were_true & (seen.conditions | ~is_settled)
    events, turned = timing.events, seen.conditions & ~were_true
    triggers = _first_with_simultaneous(turned, events.together[events.triggered]) & is_settled
    due = _first_with_simultaneous(seen.is_due, events.together[events.timed])
    due &= is_settled & ~triggers.any()
    return state._replace(
        modes=modes,
        next=EventFlags(*(marks & state.alive for marks in (flips, root, triggers, due))),
        history=state.history._replace(were_true=were_true),
    )
