"""The checks made after each step, which both back ends share."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hbvjax.solve.engine.field import SolverInputs, Tile
from hbvjax.solve.engine.layout import Rows, least_of_rows
from hbvjax.solve.engine.stepper import Step, Stepper
from hbvjax.solve.status import StepDiagnostics
from hbvjax.solve.tolerances import Tolerances

from .error_control import (
    ErrorControl,
    RealStep,
    initial_error_control,
    mean_square_error,
    step_in_real_time,
    update_error_control,
)
from .stability import (
    FastestRate,
    initial_stability,
    longest_stable,
    looks_stiff,
    update_stability,
    would_look_stiff,
)
from .stationary import Stationary, initial_stationary, update_stationary


class Monitor(NamedTuple):
    """The state of error control, of the limits on a step's length, and of the test of signs.

    `lowest` is each compartment's lowest value so far, and `least` that of all of them.
    """

    error_control: ErrorControl
    least: Float[Array, " members"]
    lowest: Float[Array, "state members"]
    negative_at: Float[Array, "state members"]
    stability: FastestRate | None  # of an explicit method
    stationary: Stationary

    @property
    def fastest(self) -> Float[Array, " members"]:
        """The fastest rate that limits the steps' stability, which is none for an implicit one."""
        if self.stability is None:
            return jnp.zeros_like(self.least)
        return jnp.maximum(self.stability.fastest, self.stationary.fastest)

    def longest(self, tile: Tile) -> Float[Array, " members"]:
        """Return the longest that the next step may be."""
        longest = self.error_control.longest
        for_derivatives = jnp.minimum(self.stationary.longest, longest_stable(self.fastest))
        return jnp.where(tile.is_differentiated, jnp.minimum(longest, for_derivatives), longest)

    @property
    def diagnostics(self) -> StepDiagnostics:
        own = self.error_control
        flags = (own.regrowth.found.astype(float), own.coarsened.astype(float))
        return StepDiagnostics(
            self.least, self.lowest, self.negative_at, own.negligible_since, *flags
        )

    def looks_stiff(self, stepper: Stepper, step: Step) -> Bool[Array, " members"]:
        """Whether this step is evidence for giving up the explicit method."""
        return self._judged(looks_stiff, stepper, step)

    def would_look_stiff(self, stepper: Stepper, step: Step) -> Bool[Array, " members"]:
        """Whether a member would give such evidence if it were solved alone."""
        return self._judged(would_look_stiff, stepper, step)

    def _judged(
        self, test: Callable[[Array, Step, int], Array], stepper: Stepper, step: Step
    ) -> Bool[Array, " members"]:
        affordable = stepper.affordable_steps(len(step.y0))
        if affordable is None:
            return jnp.zeros(self.least.shape, bool)
        return test(self.fastest, step, affordable)


def initial_monitor(stepper: Stepper, start: SolverInputs) -> Monitor:
    error_control = initial_error_control(start)
    zeros, members = jnp.zeros(error_control.negligible_since.shape), start.y0.shape[-1]
    stability = initial_stability(members) if stepper.is_explicit else None
    stationary = initial_stationary(*zeros.shape)
    return Monitor(error_control, jnp.zeros(members), zeros, zeros + np.inf, stability, stationary)


def judge_step(
    monitor: Monitor,
    tolerances: Tolerances,
    step: Step,
    span: Array,
    tried: Bool[Array, " members"],
) -> tuple[Monitor, Float[Array, " members"]]:
    """Return the updated monitor, and the step's mean square error in units of the tolerance."""
    stationary = update_stationary(monitor.stationary, tolerances, step, span, tried)
    error = mean_square_error(monitor.error_control.atol, tolerances, step)
    # A step that was chosen before its limit was known may be too long.
    is_too_long = step.tile.is_differentiated & (step.length > 1.5 * stationary.longest)
    return monitor._replace(stationary=stationary), jnp.where(is_too_long, np.inf, error)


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
    """Update the monitor after a step. `is_costly` marks members that used half their steps."""
    seen = step_in_real_time(monitor.error_control, step, span, kept & tried)
    error_control = update_error_control(
        monitor.error_control, tolerances, step, span, tried, kept, is_costly
    )
    least = least_of_rows(seen.y1)
    least = jnp.where(seen.kept & (least < monitor.least), least, monitor.least)
    stability = monitor.stability
    if stability is not None:
        stability = update_stability(stability, step, error_control.atol, tolerances.rtol, tried)
    return Monitor(
        error_control, least, *_signs(monitor, tolerances, seen), stability, monitor.stationary
    )


def after_event(monitor: Monitor, y: Rows, occurs: Bool[Array, " members"]) -> Monitor:
    """Update the monitor after an event, which may have emptied a compartment or overdrawn it."""
    error_control = monitor.error_control._replace(is_alert=monitor.error_control.is_alert | occurs)
    least = jnp.minimum(monitor.least, jnp.where(occurs, y[: len(monitor.lowest)].min(0), 0.0))
    stationary = monitor.stationary._replace(has_jumped=monitor.stationary.has_jumped | occurs)
    return monitor._replace(error_control=error_control, least=least, stationary=stationary)


def _signs(old: Monitor, tolerances: Tolerances, seen: RealStep) -> tuple[Array, Array]:
    """Update the lowest values, and when they turned negative: at a parabola's root in the step."""
    y0, y1, slope = seen.y0, seen.y1, seen.tangent
    share = 2 * y0 / (jnp.sqrt(slope**2 - 4 * (y1 - y0 - slope) * y0) - slope)
    when = seen.t0 + jnp.where((y0 > 0) & (share > 0), share, 0.0) * (seen.t1 - seen.t0)
    lowest = jnp.where(seen.kept, jnp.minimum(old.lowest, jnp.minimum(y0, y1)), old.lowest)
    is_first = (lowest < -tolerances.noise) & (old.negative_at == np.inf)
    return lowest, jnp.where(is_first, when, old.negative_at)
