"""Choosing each member's step, and judging it.

A step that ends well past a switch is thrown away, and the next aims just past that switch by
Newton's method. If that is slow to settle, the interval is halved instead.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hbvjax.common.arrays import select
from hbvjax.solve.status import Status
from hbvjax.timing.timing import Timing

from .survey import has_left
from .walk import Member, Pace, Point, Survey, Tally, Walk

_NEWTON_TRIES = 8
_STEPS_PER_SWITCH = 400  # beyond `max_steps`, since each may set off a fast transient
_DOUBTS_TO_GIVE_UP = 30
_END_OF_SLIDE = 100  # instants. The rates are continuous there, so this is close enough


class Stride(NamedTuple):
    end: Float[Array, "*members"]
    is_taken: Bool[Array, "*members"]
    to_output: Bool[Array, "*members"]
    to_stop: Bool[Array, "*members"]  # an output, or the time of an event


class Trial(NamedTuple):
    stride: Stride
    error: Float[Array, "*members"]  # the mean square, in units of the tolerance
    looks_stiff: Bool[Array, "*members"]


def propose(member: Member, point: Point, walk: Walk, output: Array, longest: Array) -> Stride:
    t, pace = point.t, walk.pace
    stop = jnp.minimum(output, walk.survey.upcoming.min(initial=np.inf))
    wanted = jnp.minimum(pace.wanted, longest)
    if member.tile.max_step is not None:
        wanted = jnp.minimum(wanted, member.tile.max_step)
    steps = jnp.ceil((stop - t) / wanted)
    end = jnp.where(steps > 1, t + (stop - t) / steps, stop)
    end = jnp.where(jnp.isfinite(pace.beyond), jnp.minimum(end, pace.aim), end)
    end = jnp.minimum(jnp.maximum(end, t + member.grain(t) / 2), stop)
    is_taken = walk.alive & ~pace.arrived
    return Stride(end, is_taken, is_taken & (end >= output), end >= stop)


def allowed_steps(tally: Tally, max_steps: int) -> Array:
    return max_steps + _STEPS_PER_SWITCH * tally.switches


def is_tiny(member: Member, t: Array, end: Array) -> Array:
    return end - t <= member.grain(t)


def _crossing_times(t: Array, seen: Survey) -> Float[Array, " switches"]:
    """Newton's guess at when each switch is half its band past its edge."""
    slope = seen.margin_slope
    return jnp.where(slope < 0, t - (seen.reading.margin + seen.band / 2) / slope, np.inf)


def _dip(timing: Timing, length: Array, start: Survey, end: Survey, watched: Array) -> Array:
    """The share of the step at which the state turns back near a switch, or else infinity.

    It may have crossed and returned, which only a step that ends at the turn can tell.
    """
    first, last = start.reading.argument, end.reading.argument
    share = start.slope / (start.slope - end.slope)
    rise = last - first
    bulge = (1 - share) * (length * start.slope - rise) - share * (length * end.slope - rise)
    turn = start.reading._replace(argument=first + share * (rise + (1 - share) * bulge))
    at_ends = jnp.minimum(start.reading.margin, end.reading.margin)
    dips = turn.margin < jnp.minimum(at_ends, at_ends / 2) - start.band
    dips &= watched & timing.on_state & (start.slope * end.slope < 0)
    return jnp.where(dips, jnp.clip(share, 0.02, 0.98), np.inf).min(initial=np.inf)


def judged(
    timing: Timing,
    member: Member,
    walk: Walk,
    trial: Trial,
    seen: Survey,
    max_steps: int,
) -> tuple[Walk, Bool[Array, ""]]:
    """The walk after a trial step that ended where `seen` was taken, and whether it is kept."""
    (t, y, _), modes, pace, stride = walk.point, walk.modes, walk.pace, trial.stride
    end = stride.end
    length, tiny, is_accurate = end - t, is_tiny(member, t, end), trial.error <= 1

    left = has_left(seen, modes) & (is_accurate | tiny | ~timing.on_state)
    too_far = left & ~(-seen.reading.margin <= seen.band)
    guesses = [_crossing_times(end, seen), _crossing_times(t, walk.survey)]
    from_end, from_start = (jnp.where(too_far, one, np.inf).min(initial=np.inf) for one in guesses)
    onwards = jnp.where(modes.now == modes.beyond, guesses[0], np.inf)
    onwards = jnp.where(onwards > end, onwards, np.inf).min(initial=np.inf)
    overshoots, has_crossed = too_far.any(), left.any()
    if timing.may_slide:
        lets_go = modes.along.any() & is_accurate & (seen.hold <= 0)
        release = t + length * walk.survey.hold / (walk.survey.hold - seen.hold)
        leeway = _END_OF_SLIDE * member.instant(t)
        is_late = lets_go & (end - release > leeway)
        from_end = jnp.minimum(from_end, jnp.where(is_late, release + leeway / 2, np.inf))
        falls = modes.along.any() & (seen.hold < walk.survey.hold)
        onwards = jnp.minimum(onwards, jnp.where(falls, release + leeway / 2, np.inf))
        overshoots, has_crossed = overshoots | is_late, has_crossed | lets_go

    rough, may_return = timing.outlook(t, end, y, modes.now)
    dip = _dip(timing, length, walk.survey, seen, is_accurate & (modes.now == modes.beyond))
    is_sound = is_accurate & (rough <= 1) & ~may_return & (dip > 1) & ~overshoots
    # A rate may be undefined past its switch, so the last sliver before one is taken on trust.
    keep = jnp.where(tiny, is_accurate | has_crossed | stride.to_stop, is_sound)

    factor = jnp.clip(0.9 / jnp.maximum(trial.error**0.1, rough), 0.2, 10.0)
    factor = jnp.minimum(factor, jnp.where(may_return, 0.5, dip))
    # A step that was cut short says nothing against the longer one that was wanted.
    wanted = jnp.where(factor >= 1, jnp.maximum(length * factor, pace.wanted), length * factor)

    is_passed = keep & (has_crossed | (end >= pace.beyond))
    beyond = jnp.where(overshoots & ~keep, end, jnp.where(is_passed, np.inf, pace.beyond))
    middle = (jnp.where(keep, end, t) + beyond) / 2
    back = jnp.where((t < from_start) & (from_start < end), from_start, middle)
    back = jnp.where((t < from_end) & (from_end < end), from_end, back)
    aim = jnp.where(keep, jnp.minimum(onwards, beyond), jnp.where(overshoots, back, pace.aim))
    is_homing = jnp.isfinite(pace.beyond)
    tries = jnp.where(is_homing, pace.tries + 1, 0)
    aim = jnp.where((tries > _NEWTON_TRIES) & (tries % 3 > 0), middle, aim)
    aim = jnp.where(is_tiny(member, jnp.where(keep, end, t), beyond), beyond, aim)
    pace = Pace(wanted, beyond, aim, tries, keep & stride.to_output, pace.stepped | keep)

    tally = walk.tally
    is_free = (is_homing & (tries < 200)) | (keep & stride.to_stop)
    evidence = jnp.where(trial.looks_stiff, 2, -1) * (keep & ~is_homing)
    tally = tally._replace(
        steps=tally.steps + ~is_free, doubts=jnp.maximum(tally.doubts + evidence, 0)
    )
    tally = tally.failing(tiny & ~keep, Status.STEP_TOO_SMALL)
    tally = tally.failing(tally.steps > allowed_steps(tally, max_steps), Status.OUT_OF_STEPS)
    tally = tally.failing(tally.doubts >= _DOUBTS_TO_GIVE_UP, Status.STIFF)
    after = walk._replace(survey=select(keep, seen, walk.survey), pace=pace, tally=tally)
    return select(stride.is_taken, after, walk), keep & stride.is_taken
