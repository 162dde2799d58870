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
from hbvjax.solve.engine.field import Start, vector_field
from hbvjax.solve.engine.layout import sum_of_rows
from hbvjax.solve.engine.stepper import Estimate, Stepper
from hbvjax.solve.engine.trouble import MOST_SWITCHES, Cause
from hbvjax.timing.sliding import Modes, plain_modes

from .happenings import happen, recorded
from .pacing import Stride, Trial, judged, propose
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


class Turn(NamedTuple):
    """One turn of the loop: enough to take it again. A step that was not kept is not taken."""

    point: Point
    modes: Modes
    is_step: Bool[Array, ""]
    happening: Happening
    stride: Stride


def first_point(start: Start, held: tuple[str, ...]) -> Point:
    tile, members = start.tile, start.y0.shape[-1:]
    values = tile.model.parameters | tile.values
    own = {name: jnp.broadcast_to(jnp.asarray(values[name], float), members) for name in held}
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
    tally = tally.failing(~jnp.isfinite(y).all(), Cause.NO_STEP_IS_SHORT_ENOUGH)

    stretch = jnp.minimum(table.until, member.tile.knots[-1].max()) - jnp.maximum(table.first, t)
    for faulty, cause in (
        (jnp.isnan(stretch) | (events.repeats & ~(table.every > 0)), Cause.BAD_TIMETABLE),
        (events.repeats & (stretch > MOST_SWITCHES * table.every), Cause.TOO_MANY_REPEATS),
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
    tile = dataclasses.replace(tile, values=tile.values | point.held, knots=knots, modes=modes)
    return start._replace(tile=tile)


def end_of(stride: Stride, t: Array, output: Array) -> Float[Array, " members"]:
    """A step ends at a fixed time, unless it is at an output. One that is not taken is empty."""
    return jnp.where(stride.is_taken, jnp.where(stride.to_output, output, stride.end), t)


def _tried(
    stepper: Stepper, start: Start, walk: Walk, stride: Stride, output: Array
) -> tuple[Point, Trial]:
    point = walk.point
    end = end_of(stride, point.t, output)
    own = step_start(start, point, walk.modes, end)
    solver, term = stepper.solver(own), diffrax.ODETerm(vector_field)
    t0, t1 = jnp.zeros(()), jnp.ones(())
    state = solver.init(term, t0, t1, point.y, own.tile)
    y, found, *_ = solver.step(term, t0, t1, point.y, own.tile, state, jnp.array(True))
    estimate = cast(Estimate, found)
    scale = start.atol + start.rtol * jnp.maximum(jnp.abs(point.y), jnp.abs(y))
    error = sum_of_rows(jax.lax.stop_gradient(jnp.square(estimate.error / scale))) / len(y)
    error = jnp.where(jnp.isnan(error), np.inf, error)
    looks_stiff = jnp.zeros_like(error) if estimate.looks_stiff is None else estimate.looks_stiff
    y = jnp.where(jnp.isfinite(y).all(0), y, point.y)
    return Point(end, y, point.held), Trial(stride, error, looks_stiff > 0)


def _turn(stepper: Stepper, start: Start, walk: Walk, output: Array) -> tuple[Walk, Turn]:
    tile, still, fixed_output = jax.lax.stop_gradient((start.tile, walk, output))
    occurs = walk.next.occurs
    is_step = ~occurs.any()
    stride = for_each(
        tile, propose, still.point, still, jnp.broadcast_to(fixed_output, occurs.shape)
    )

    def stepping() -> tuple[Point, Trial, Walk]:
        return *_tried(stepper, start, walk, stride, output), still

    def happening() -> tuple[Point, Trial, Walk]:
        after = for_each(
            tile, lambda member, _, own: recorded(member.timing(), member, own), still.point, still
        )
        point = for_each(start.tile, happen, walk.point, still.modes, still.next)
        unused = Trial(stride, jnp.zeros(len(occurs)), jnp.zeros_like(occurs))
        return point, unused, select(occurs, after, still)

    point, trial, changed = jax.lax.cond(is_step, stepping, happening)

    def concluded(member: Member, point: Point, own: Walk, trial: Trial) -> tuple[Walk, Array]:
        timing, seen = member.timing(), survey(member, point, own.modes, own.memory)
        stepped, kept = judged(timing, member, own, trial, seen, stepper.max_steps)
        occurred = ~is_step & own.next.occurs
        after = select(is_step, stepped, own._replace(survey=select(occurred, seen, own.survey)))
        moved = (is_step & kept) | occurred
        after = after._replace(point=select(moved, point, own.point))
        return with_next(timing, member, after), moved

    after, moved = for_each(tile, concluded, jax.lax.stop_gradient(point), changed, trial)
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
