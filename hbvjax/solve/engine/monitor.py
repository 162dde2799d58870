"""All that is watched from step to step, which both back ends share."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hbvjax.solve.status import Findings
from hbvjax.solve.tolerances import Tolerances

from .error_control import (
    Following,
    RealStep,
    first_following,
    mean_square_error,
    step_in_real_time,
    update_following,
)
from .field import Start, Tile
from .layout import Rows, least_of_rows
from .rest import Rest, first_rest, update_rest
from .stability import Stability, first_stability, longest_stable, looks_stiff, update_stability
from .stepper import Step, Stepper


class Monitor(NamedTuple):
    """The state of error control."""

    following: Following
    least: Float[Array, " members"]
    lowest: Float[Array, "state members"]
    negative_at: Float[Array, "state members"]
    stability: Stability | None  # of an explicit method
    rest: Rest

    @property
    def fastest(self) -> Float[Array, " members"]:
        """The fastest rate that limits the steps' stability, which is none for an implicit one."""
        if self.stability is None:
            return jnp.zeros_like(self.least)
        return jnp.maximum(self.stability.fastest, self.rest.fastest)

    def longest(self, tile: Tile) -> Float[Array, " members"]:
        """The longest that the next step may be."""
        longest = self.following.longest
        for_derivatives = jnp.minimum(self.rest.longest, longest_stable(self.fastest))
        return jnp.where(tile.is_differentiated, jnp.minimum(longest, for_derivatives), longest)

    @property
    def findings(self) -> Findings:
        own = self.following
        flags = (own.regrowth.found.astype(float), own.coarsened.astype(float))
        return Findings(self.least, self.lowest, self.negative_at, own.sunk_at, *flags)

    def looks_stiff(self, stepper: Stepper, step: Step) -> Bool[Array, " members"]:
        """Whether this step is evidence for giving up the explicit method."""
        affordable = stepper.affordable_steps(len(step.y0))
        if affordable is None:
            return jnp.zeros(self.least.shape, bool)
        return looks_stiff(self.fastest, step, affordable)


def first_monitor(stepper: Stepper, start: Start) -> Monitor:
    following = first_following(start)
    zeros, members = jnp.zeros(following.sunk_at.shape), start.y0.shape[-1]
    stability = first_stability(members) if stepper.is_explicit else None
    rest = first_rest(*zeros.shape)
    return Monitor(following, jnp.zeros(members), zeros, zeros + np.inf, stability, rest)


def judge_step(
    monitor: Monitor,
    tolerances: Tolerances,
    step: Step,
    span: Array,
    tried: Bool[Array, " members"],
) -> tuple[Monitor, Float[Array, " members"]]:
    """The monitor, and the step's mean square error in units of the tolerance."""
    rest = update_rest(monitor.rest, tolerances, step, span, tried)
    error = mean_square_error(monitor.following, tolerances, step)
    # A step that was chosen before its limit was known may be too long.
    is_too_long = step.tile.is_differentiated & (step.length > 1.5 * rest.longest)
    return monitor._replace(rest=rest), jnp.where(is_too_long, np.inf, error)


@jax.jit  # traced once, and never differentiated
def after_step(
    monitor: Monitor,
    tolerances: Tolerances,
    step: Step,
    span: Array,
    tried: Bool[Array, " members"],
    kept: Bool[Array, " members"],
    is_costly: Bool[Array, " members"],
) -> Monitor:
    """The monitor after a step. `is_costly` marks the members that have used half of theirs."""
    seen = step_in_real_time(monitor.following, step, span, kept & tried)
    following = update_following(monitor.following, tolerances, step, span, tried, kept, is_costly)
    least = least_of_rows(seen.y1)
    least = jnp.where(seen.kept & (least < monitor.least), least, monitor.least)
    stability = monitor.stability
    if stability is not None:
        stability = update_stability(stability, step, following.atol, tolerances.rtol, tried)
    return Monitor(following, least, *_signs(monitor, tolerances, seen), stability, monitor.rest)


def after_event(monitor: Monitor, y: Rows, occurs: Bool[Array, " members"]) -> Monitor:
    """The monitor after an event, which may have emptied a compartment or overdrawn it."""
    following = monitor.following._replace(is_alert=monitor.following.is_alert | occurs)
    least = jnp.minimum(monitor.least, jnp.where(occurs, y[: len(monitor.lowest)].min(0), 0.0))
    rest = monitor.rest._replace(has_jumped=monitor.rest.has_jumped | occurs)
    return monitor._replace(following=following, least=least, rest=rest)


def _signs(old: Monitor, tolerances: Tolerances, seen: RealStep) -> tuple[Array, Array]:
    """The lowest values, and when they turned negative: at the root of a parabola in the step."""
    y0, y1, slope = seen.y0, seen.y1, seen.tangent
    share = 2 * y0 / (jnp.sqrt(slope**2 - 4 * (y1 - y0 - slope) * y0) - slope)
    when = seen.t0 + jnp.where((y0 > 0) & (share > 0), share, 0.0) * (seen.t1 - seen.t0)
    lowest = jnp.where(seen.kept, jnp.minimum(old.lowest, jnp.minimum(y0, y1)), old.lowest)
    is_first = (lowest < -tolerances.noise) & (old.negative_at == np.inf)
    return lowest, jnp.where(is_first, when, old.negative_at)
