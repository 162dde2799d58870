"""The loop over steps and happenings, from one output time to the next."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar, cast

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hbvjax.common.arrays import select
from hbvjax.model.base import with_values
from hbvjax.model.fields import field_values, value_in
from hbvjax.solve.engine.field import Start, vector_field
from hbvjax.solve.engine.layout import over_members
from hbvjax.solve.engine.monitor import after_event, after_step, judge_step
from hbvjax.solve.engine.stepper import Estimate, Step, Stepper
from hbvjax.solve.status import MOST_SWITCHES, Status
from hbvjax.timing.sliding import Modes, plain_modes

from .happenings import happen, recorded
from .pacing import Stride, Trial, allowed_steps, judged, propose
from .survey import survey, with_next
from .walk import (
    Happening,
    Member,
    Memory,
    Pace,
    Point,
    Tally,
    Walk,
    for_each,
)

Notes = TypeVar("Notes")

_ONE_STEP = cast(tuple[Array, Array], (np.zeros(()), np.ones(())))  # on the clock of `step_start`


class Turn(NamedTuple):
    """One turn of the loop: enough to take it again. A step that was not kept is not taken."""

    point: Point
    modes: Modes
    is_step: Bool[Array, ""]
    happening: Happening
    stride: Stride


def first_point(start: Start, held: tuple[str, ...]) -> Point:
    tile, members = start.tile, start.y0.shape[-1:]

    def values(changed: dict[str, Array]) -> dict[str, Array]:
        fields = field_values(with_values(tile.model, changed))
        return {name: jnp.asarray(value_in(fields, name), float) for name in held}

    own = over_members(values, members[0], tile.values) if held else {}
    return Point(jnp.broadcast_to(tile.knots[0], members), start.y0, own)


def _begun(member: Member, point: Point, earlier: dict[str, Array]) -> Walk:
    timing, (t, y, _) = member.timing(), point
    modes = plain_modes(timing.read(t, y, None).natural)
    before = (
        member._replace(model=with_values(member.model, earlier)).timing() if earlier else timing
    )
    events, table = timing.events, timing.events.timetable()
    memory = Memory(
        were_true=before.conditions(t, y, None),
        last_triggered=jnp.full(len(events.triggered), -np.inf),
        last_due=jnp.full(len(events.timed), -np.inf),
    )
    zero, never, no = jnp.array(0), jnp.array(np.inf), jnp.array(False)
    tally = Tally(zero, zero, zero, -never, zero, zero, zero, jnp.zeros(()))
    tally = tally.failing(~jnp.isfinite(y).all(), Status.STEP_TOO_SMALL)

    stretch = jnp.minimum(table.until, member.tile.knots[-1].max()) - jnp.maximum(table.first, t)
    for faulty, cause in (
        (jnp.isnan(stretch) | (events.repeats & ~(table.every > 0)), Status.BAD_TIMETABLE),
        (events.repeats & (stretch > MOST_SWITCHES * table.every), Status.TOO_MANY_REPEATS),
    ):
        culprit = len(modes.now) + jnp.where(faulty, events.timed, 0).max(initial=0)
        tally = tally._replace(culprit=jnp.where(tally.cause == 0, culprit, tally.culprit))
        tally = tally.failing(faulty.any(), cause)

    seen = survey(member, point, modes, memory)
    shaped = (modes.now, modes.now, seen.conditions, seen.is_due)
    nothing = Happening(*(jnp.zeros(len(marks), bool) for marks in shaped))
    pace = Pace(member.span / 32, never, never, zero, no, no)
    return with_next(timing, member, Walk(point, modes, seen, nothing, memory, pace, tally))


def begin(start: Start, held: tuple[str, ...]) -> Walk:
    point = first_point(start, held)
    tile, still = jax.lax.stop_gradient((start.tile, point))
    return for_each(tile, _begun, still, tile.earlier)._replace(point=point)


def step_start(start: Start, point: Point, modes: Modes, end: Array) -> Start:
    """One step of each member's own, as the first interval of a tile's clock."""
    tile = start.tile
    knots = jnp.stack([point.t, end, jnp.broadcast_to(tile.knots[-1], end.shape)])
    tile = dataclasses.replace(
        tile, values=tile.values | point.held, knots=knots, modes=modes, restarts=None
    )
    return start._replace(tile=tile)


def end_of(stride: Stride, t: Array, output: Array) -> Float[Array, " members"]:
    """A step ends at a fixed time, unless it is at an output. One that is not taken is empty."""
    return jnp.where(stride.is_taken, jnp.where(stride.to_output, output, stride.end), t)


def _stepped(stepper: Stepper, own: Start, y0: Array) -> tuple[Array, Estimate]:
    solver, term = stepper.solver(), diffrax.ODETerm(vector_field)
    state = solver.init(term, *_ONE_STEP, y0, own.tile)
    y1, estimate, *_ = solver.step(term, *_ONE_STEP, y0, own.tile, state, jnp.array(True))
    return y1, cast(Estimate, estimate)


def _turn(stepper: Stepper, start: Start, walk: Walk, output: Array) -> tuple[Walk, Turn]:
    alone = walk._replace(monitor=None)
    tile, still, fixed_output = jax.lax.stop_gradient((start.tile, alone, output))
    occurs = walk.next.occurs
    is_step = ~occurs.any()
    longest = walk.monitor.longest(tile) if walk.monitor else jnp.full(occurs.shape, np.inf)
    outputs = jnp.broadcast_to(fixed_output, occurs.shape)
    stride = for_each(tile, propose, still.point, still, outputs, longest)
    y0, end = walk.point.y, end_of(stride, walk.point.t, output)
    own = step_start(start, walk.point, walk.modes, end)

    def stepping() -> tuple[Point, Estimate, Walk]:
        y1, estimate = _stepped(stepper, own, y0)
        is_finite = jnp.isfinite(y1).all(0)
        estimate = estimate._replace(error=jnp.where(is_finite, estimate.error, np.inf))
        point = Point(end, jnp.where(is_finite, y1, y0), walk.point.held)
        return point, jax.lax.stop_gradient(estimate), still

    def happening() -> tuple[Point, Estimate, Walk]:
        after = for_each(
            tile, lambda member, _, own: recorded(member.timing(), member, own), still.point, still
        )
        point = for_each(start.tile, happen, walk.point, still.modes, still.next)
        unused = Estimate(jnp.zeros(y0.shape), jnp.zeros(y0.shape))
        return point, unused, select(occurs, after, still)

    point, estimate, changed = jax.lax.cond(is_step, stepping, happening)
    step = jax.lax.stop_gradient(Step(own.tile, _ONE_STEP, y0, point.y, estimate))
    error, is_stiff = jnp.zeros(occurs.shape), jnp.zeros(occurs.shape, bool)
    tolerances = jax.lax.stop_gradient(start.tolerances)
    span, tried = Member(tile.model, tile).span, is_step & stride.is_taken
    monitor = walk.monitor
    if monitor:
        monitor, error = judge_step(monitor, tolerances, step, span, tried)
        is_stiff = monitor.looks_stiff(stepper, step)
    trial = Trial(stride, error, is_stiff)

    def concluded(member: Member, point: Point, own: Walk, trial: Trial) -> tuple[Walk, Array]:
        timing, seen = member.timing(), survey(member, point, own.modes, own.memory)
        stepped, kept = judged(timing, member, own, trial, seen, stepper.max_steps)
        occurred = ~is_step & own.next.occurs
        after = select(is_step, stepped, own._replace(survey=select(occurred, seen, own.survey)))
        moved = (is_step & kept) | occurred
        after = after._replace(point=select(moved, point, own.point))
        return with_next(timing, member, after), moved

    after, moved = for_each(tile, concluded, jax.lax.stop_gradient(point), changed, trial)
    if monitor:
        is_costly = after.tally.steps > allowed_steps(after.tally, stepper.max_steps) / 2
        monitor = after_step(monitor, tolerances, step, span, tried, moved, is_costly)
        after = after._replace(monitor=after_event(monitor, step.y1, ~is_step & occurs))
    turn = Turn(walk.point, still.modes, is_step, still.next, stride._replace(is_taken=moved))
    return after._replace(point=select(moved, point, walk.point)), turn


def blank_turn(walk: Walk) -> Turn:
    flags = jnp.zeros(len(walk.point.t), bool)
    stride = Stride(walk.point.t, flags, flags, flags)
    return Turn(walk.point, walk.modes, jnp.array(True), walk.next, stride)


def to_output(
    stepper: Stepper,
    start: Start,
    walk: Walk,
    output: Array,
    note: Callable[[Notes, Turn], Notes],
    notes: Notes,
    goes_on: Callable[[Notes], Array | bool] = lambda _: True,
) -> tuple[Walk, Notes]:
    """Walk until every member is at the output time, and all that is due there has happened."""

    def is_unfinished(carry: tuple[Walk, Notes]) -> Array:
        walk, notes = carry
        return (walk.alive & (~walk.pace.arrived | walk.next.occurs)).any() & goes_on(notes)

    def one_turn(carry: tuple[Walk, Notes]) -> tuple[Walk, Notes]:
        walk, turn = _turn(stepper, start, carry[0], output)
        return walk, note(carry[1], turn)

    walk = walk._replace(pace=walk.pace._replace(arrived=jnp.zeros_like(walk.pace.arrived)))
    return jax.lax.while_loop(is_unfinished, one_turn, (walk, notes))
