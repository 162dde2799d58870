"""Choosing each member's step, and judging it.

A step that ends well past a switch is thrown away, and the next aims just past that switch by
Newton's method. If that is slow to converge, the interval is halved instead.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hbvjax.common.arrays import select
from hbvjax.solve.engine.step_control.stability import count_stiffness, is_stiff
from hbvjax.solve.status import Status
from hbvjax.timing.timing import Timing

from .roots import has_left
from .state import IntegratorState, Member, Point, RootValues, Statistics, StepControl

_NEWTON_TRIES = 8
_STEPS_PER_SWITCH = 400  # beyond `max_steps`, since each may set off a fast transient
_END_OF_SLIDE = 100  # instants. The rates are continuous there, so this is close enough


class ProposedStep(NamedTuple):
    end: Float[Array, "*members"]
    is_taken: Bool[Array, "*members"]
    to_output: Bool[Array, "*members"]
    to_stop: Bool[Array, "*members"]  # an output, or the time of an event


class TrialStep(NamedTuple):
    proposal: ProposedStep
    error: Float[Array, "*members"]  # the mean square, in units of the tolerance
    looks_stiff: Bool[Array, "*members"]


def propose_step(
    member: Member, point: Point, state: IntegratorState, output: Array, longest: Array
) -> ProposedStep:
    t, control = point.t, state.control
    stop = jnp.minimum(output, state.roots.upcoming.min(initial=np.inf))
    wanted = jnp.minimum(control.wanted, longest)
    if member.tile.max_step is not None:
        wanted = jnp.minimum(wanted, member.tile.max_step)
    steps = jnp.ceil((stop - t) / wanted)
    end = jnp.where(steps > 1, t + (stop - t) / steps, stop)
    end = jnp.where(jnp.isfinite(control.beyond), jnp.minimum(end, control.aim), end)
    end = jnp.minimum(jnp.maximum(end, t + member.resolution(t) / 2), stop)
    is_taken = state.alive & ~control.arrived
    return ProposedStep(end, is_taken, is_taken & (end >= output), end >= stop)


def allowed_steps(stats: Statistics, max_steps: int) -> Array:
    return max_steps + _STEPS_PER_SWITCH * stats.switches


def is_tiny(member: Member, t: Array, end: Array) -> Array:
    return end - t <= member.resolution(t)


def _crossing_times(t: Array, seen: RootValues) -> Float[Array, " switches"]:
    """Estimate by Newton's method when each switch is half its band past its edge."""
    slope = seen.margin_slope
    return jnp.where(slope < 0, t - (seen.reading.margin + seen.band / 2) / slope, np.inf)


def _dip(
    timing: Timing, length: Array, start: RootValues, end: RootValues, watched: Array
) -> Array:
    """Return the share of the step at which the state turns back near a switch, or else infinity.

    It may have crossed and returned, which only a step that ends at the turn can tell.
    """
    first, last = start.reading.argument, end.reading.argument
    share = start.slope / (start.slope - end.slope)
    rise = last - first
    bulge = (1 - share) * (length * start.slope - rise) - share * (length * end.slope - rise)
    at_turn = start.reading._replace(argument=first + share * (rise + (1 - share) * bulge))
    at_ends = jnp.minimum(start.reading.margin, end.reading.margin)
    dips = at_turn.margin < jnp.minimum(at_ends, at_ends / 2) - start.band
    dips &= watched & timing.on_state & (start.slope * end.slope < 0)
    return jnp.where(dips, jnp.clip(share, 0.02, 0.98), np.inf).min(initial=np.inf)


def accept_or_reject(
    timing: Timing,
    member: Member,
    state: IntegratorState,
    trial: TrialStep,
    seen: RootValues,
    max_steps: int,
) -> tuple[IntegratorState, Bool[Array, ""]]:
    """Judge a trial step, given the roots at its end. Returns the state and if it is kept."""
    (t, y, _), modes, control, proposal = state.point, state.modes, state.control, trial.proposal
    end = proposal.end
    length, tiny, is_accurate = end - t, is_tiny(member, t, end), trial.error <= 1

    left = has_left(seen, modes) & (is_accurate | tiny | ~timing.on_state)
    too_far = left & ~(-seen.reading.margin <= seen.band)
    guesses = [_crossing_times(end, seen), _crossing_times(t, state.roots)]
    from_end, from_start = (jnp.where(too_far, one, np.inf).min(initial=np.inf) for one in guesses)
    onwards = jnp.where(modes.now == modes.beyond, guesses[0], np.inf)
    onwards = jnp.where(onwards > end, onwards, np.inf).min(initial=np.inf)
    overshoots, has_crossed = too_far.any(), left.any()
    if timing.may_slide:
        lets_go = modes.along.any() & is_accurate & (seen.hold <= 0)
        release = t + length * state.roots.hold / (state.roots.hold - seen.hold)
        leeway = _END_OF_SLIDE * member.instant(t)
        is_late = lets_go & (end - release > leeway)
        from_end = jnp.minimum(from_end, jnp.where(is_late, release + leeway / 2, np.inf))
        falls = modes.along.any() & (seen.hold < state.roots.hold)
        onwards = jnp.minimum(onwards, jnp.where(falls, release + leeway / 2, np.inf))
        overshoots, has_crossed = overshoots | is_late, has_crossed | lets_go

    rough, may_return = timing.check_step(t, end, y, modes.now)
    dip = _dip(timing, length, state.roots, seen, is_accurate & (modes.now == modes.beyond))
    is_sound = is_accurate & (rough <= 1) & ~may_return & (dip > 1) & ~overshoots
    # A rate may be undefined past its switch, so the last sliver before one is taken on trust.
    keep = jnp.where(tiny, is_accurate | has_crossed | proposal.to_stop, is_sound)

    factor = jnp.clip(0.9 / jnp.maximum(trial.error**0.1, rough), 0.2, 10.0)
    factor = jnp.minimum(factor, jnp.where(may_return, 0.5, dip))
    # A step that was cut short says nothing against the longer one that was wanted.
    wanted = jnp.where(factor >= 1, jnp.maximum(length * factor, control.wanted), length * factor)

    is_passed = keep & (has_crossed | (end >= control.beyond))
    beyond = jnp.where(overshoots & ~keep, end, jnp.where(is_passed, np.inf, control.beyond))
    middle = (jnp.where(keep, end, t) + beyond) / 2
    back = jnp.where((t < from_start) & (from_start < end), from_start, middle)
    back = jnp.where((t < from_end) & (from_end < end), from_end, back)
    aim = jnp.where(keep, jnp.minimum(onwards, beyond), jnp.where(overshoots, back, control.aim))
    is_bracketed = jnp.isfinite(control.beyond)
    tries = jnp.where(is_bracketed, control.tries + 1, 0)
    aim = jnp.where((tries > _NEWTON_TRIES) & (tries % 3 > 0), middle, aim)
    aim = jnp.where(is_tiny(member, jnp.where(keep, end, t), beyond), beyond, aim)
    control = StepControl(
        wanted, beyond, aim, tries, keep & proposal.to_output, control.stepped | keep
    )

    stats = state.stats
    is_free = (is_bracketed & (tries < 200)) | (keep & proposal.to_stop)
    stiffness = count_stiffness(stats.stiffness, trial.looks_stiff, keep & ~is_bracketed)
    stats = stats._replace(steps=stats.steps + ~is_free, stiffness=stiffness)
    stats = stats.failing(tiny & ~keep, Status.STEP_TOO_SMALL)
    stats = stats.failing(stats.steps > allowed_steps(stats, max_steps), Status.OUT_OF_STEPS)
    stats = stats.failing(is_stiff(stiffness), Status.STIFF)
    after = state._replace(roots=select(keep, seen, state.roots), control=control, stats=stats)
    return select(proposal.is_taken, after, state), keep & proposal.is_taken
