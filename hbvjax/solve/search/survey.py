"""Looking round from a point: where each switch stands, and what happens next."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hbvjax.common.arrays import select
from hbvjax.model.events import Timetable
from hbvjax.timing.sliding import Modes, both_sides, plain_modes
from hbvjax.timing.timing import Timing

from .walk import Happening, Member, Memory, Point, Survey, Walk

STATE_GRAINS = 4  # a switch on the state is passed by enough that its twins in other forms are too


def _upcoming(member: Member, table: Timetable, t: Array, last_due: Array) -> tuple[Array, Array]:
    """Each entry's next time, and whether that is now. Rounding must not skip or repeat one."""
    slack = member.grain(jnp.abs(t) + jnp.abs(table.first))
    earliest = jnp.maximum(last_due + 2 * slack, t - slack)
    repeats = jnp.ceil((earliest - table.first) / jnp.where(table.every > 0, table.every, np.inf))
    time = table.first + jnp.fmax(repeats, 0) * table.every
    time = jnp.where((time >= earliest - slack / 8) & (time <= table.until + slack), time, np.inf)
    return time, time <= t + slack


def survey(member: Member, point: Point, modes: Modes, memory: Memory) -> Survey:
    timing, (t, y, _) = member.timing(), point
    hold, rates = jnp.zeros(()), jnp.zeros_like(y)
    if timing.may_slide:
        sides = both_sides(timing, t, y, modes)
        hold = jnp.nan_to_num(sides.pushes.min())
        rates = sides.mixed(hold > 0)
    elif timing.on_state.any():
        rates = timing.rates(t, y, modes.now)

    reading = timing.read(t, y, modes.now)
    _, change = jax.linearize(lambda t, y: timing.read(t, y, modes.now).argument, t, y)
    slope = jnp.nan_to_num(change(jnp.ones(()), rates))
    # The weights are unequal, so that the sizes of I and J do not cancel in I - J.
    size = jnp.abs(change(jnp.zeros(()), y * (2 + np.sin(np.arange(len(y))))))
    band = jnp.abs(slope) * member.grain(t) * np.where(timing.on_state, STATE_GRAINS, 1)
    band = jnp.fmax(band, 16 * jnp.finfo(float).eps * jnp.where(timing.on_state, size, 0.0))
    return Survey(
        reading,
        slope,
        band,
        hold,
        jnp.abs(rates).max(),
        timing.conditions(t, y, modes.now),
        *_upcoming(member, timing.events.timetable(), t, memory.last_due),
    )


def has_left(seen: Survey, modes: Modes) -> Array:
    """The switches that are outside their cells, apart from one along which the state slides."""
    natural = seen.reading.natural
    return (natural != modes.now) & jnp.isfinite(natural) & (modes.now == modes.beyond)


def _first(marks: Array) -> Array:
    return marks & (jnp.cumsum(marks) == 1)


def _first_with_its_like(marks: Array, together: np.ndarray) -> Array:
    first = _first(marks)
    return first | (marks & together & (first & together).any()) if together.any() else first


def with_next(timing: Timing, member: Member, walk: Walk) -> Walk:
    """Choose what happens before the next step: a switch, else a trigger, else a timed event.

    They go one at a time, so that each has its own time and derivative even where several
    coincide. Only the switches on the state flip together, since the state may slide on them; and
    events that ask to.
    """
    seen = walk.survey
    modes = select(seen.hold > 0, walk.modes, plain_modes(walk.modes.now))
    margin, left = seen.reading.margin, has_left(seen, modes)
    is_barely = timing.on_state & walk.pace.stepped & (-margin < seen.band / 4)
    first = _first(left & ~is_barely)
    flips = jnp.where((first & timing.on_state).any(), left & timing.on_state, first)
    near = jnp.maximum(2 * seen.band, member.instant(walk.point.t) * jnp.abs(seen.slope))
    root = first & (seen.margin_slope < 0) & (jnp.abs(margin) <= near)

    is_settled = ~flips.any()
    were_true = walk.memory.were_true & (seen.conditions | ~is_settled)
    events, turned = timing.events, seen.conditions & ~were_true
    triggers = _first_with_its_like(turned, events.together[events.triggered]) & is_settled
    due = _first_with_its_like(seen.is_due, events.together[events.timed])
    due &= is_settled & ~triggers.any()
    return walk._replace(
        modes=modes,
        next=Happening(*(marks & walk.alive for marks in (flips, root, triggers, due))),
        memory=walk.memory._replace(were_true=were_true),
    )
