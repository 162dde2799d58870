"""The state of an integrator in which every member has its own time, step and modes.

Each iteration is either a step with the modes held, or an event, at which a switch flips or one of
the model's events fires and no time passes. The members meet again at each output time. Arrays have
the members on their last axis, and most functions here are written for one member.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from hbvjax.model.base import with_values
from hbvjax.model.model import Model
from hbvjax.solve.engine.field import Tile
from hbvjax.solve.engine.layout import over_members
from hbvjax.solve.engine.step_control.monitor import Monitor
from hbvjax.solve.status import Status
from hbvjax.timing.sliding import Modes
from hbvjax.timing.switches import SwitchValues
from hbvjax.timing.timing import Timing

INSTANT = 1e-9  # of the span: what is closer together than this happens at once

Result = TypeVar("Result")


class Point(NamedTuple):
    """The part of the integrator's state that has a derivative."""

    t: Float[Array, "*members"]
    y: Float[Array, "rows *members"]
    held: dict[str, Float[Array, "*members"]]  # the parameters that events set


class RootValues(NamedTuple):
    """The root functions at a point: of the switches, the triggers and the timed events."""

    reading: SwitchValues
    slope: Float[Array, "switches *members"]  # of each argument, along the solution
    band: Float[Array, "switches *members"]  # how far past its edge an argument is landed
    hold: Float[Array, "*members"]  # the weaker of the pushes that keep the state sliding
    speed: Float[Array, "*members"]  # the largest rate, if any switch reads the state
    conditions: Bool[Array, "triggers *members"]
    upcoming: Float[Array, "entries *members"]  # each entry's next time in the timetable
    is_due: Bool[Array, "entries *members"]

    @property
    def margin_slope(self) -> Array:
        return jnp.where(self.reading.is_nearer_low, self.slope, -self.slope)


class EventFlags(NamedTuple):
    """Which event comes next. At most one of `flips`, `triggers` and `due` has anything marked."""

    flips: Bool[Array, "switches *members"]
    root: Bool[Array, "switches *members"]  # the switch whose crossing sets the time, if one does
    triggers: Bool[Array, "triggers *members"]
    due: Bool[Array, "entries *members"]

    @property
    def occurs(self) -> Bool[Array, "*members"]:
        return self.flips.any(0) | self.triggers.any(0) | self.due.any(0)


class EventHistory(NamedTuple):
    """The time at which each event last fired, which keeps it from firing twice."""

    were_true: Bool[Array, "triggers *members"]
    last_triggered: Float[Array, "triggers *members"]
    last_due: Float[Array, "entries *members"]


class StepControl(NamedTuple):
    """The state of step control. A switch is known to lie before `beyond`, if that is finite."""

    wanted: Float[Array, "*members"]
    beyond: Float[Array, "*members"]
    aim: Float[Array, "*members"]  # the best guess at that switch's time
    tries: Int[Array, "*members"]
    arrived: Bool[Array, "*members"]  # at the output time
    stepped: Bool[Array, "*members"]  # since the last event


class Statistics(NamedTuple):
    """The counts of steps and events so far, and the cause of any failure."""

    steps: Int[Array, "*members"]
    switches: Int[Array, "*members"]  # the instants at which something has happened
    simultaneous: Int[Array, "*members"]  # the events in the latest of them
    simultaneous_since: Float[Array, "*members"]
    stiffness: Int[Array, "*members"]  # the evidence of stiffness
    cause: Int[Array, "*members"]
    last_event: Int[Array, "*members"]  # the latest switch, or after the switches an event
    overshoot: Float[Array, "*members"]

    def failing(self, fails: Array, cause: Status) -> "Statistics":
        return self._replace(cause=jnp.where(fails & (self.cause == 0), cause, self.cause))


class IntegratorState(NamedTuple):
    point: Point
    modes: Modes
    roots: RootValues
    next: EventFlags
    history: EventHistory
    control: StepControl
    stats: Statistics
    monitor: Monitor | None = None  # None for one member alone, or if the state stands still

    @property
    def alive(self) -> Bool[Array, "*members"]:
        return self.stats.cause == 0


class Member(NamedTuple):
    """One member's model, with the values that its events have set so far."""

    model: Model
    tile: Tile

    def timing(self) -> Timing:
        return Timing(self.model, self.tile.integrands)

    @property
    def start(self) -> Array:
        return self.tile.stops[0, 0]

    @property
    def span(self) -> Array:
        return jax.lax.stop_gradient(self.tile.stops[-1].max() - self.start) + 1e-30

    def resolution(self, t: Array) -> Array:
        """Return the precision to which a time is found."""
        return 128 * jnp.finfo(float).eps * (jnp.abs(t) + jnp.minimum(self.span, 1.0))

    def instant(self, t: Array) -> Array:
        return INSTANT * self.span + 16 * self.resolution(t)


def for_each(tile: Tile, function: Callable[..., Result], point: Point, *others: PyTree) -> Result:
    """Call `function(member, point, *others)` for each member."""

    def one(values: dict[str, Array], point: Point, *own: PyTree) -> Result:
        return function(Member(with_values(tile.model, values | point.held), tile), point, *own)

    return over_members(one, len(point.t), tile.values, point, *others)
