"""The loop over steps and events, from one output time to the next."""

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
from hbvjax.model.parameters.fields import field_values, value_in
from hbvjax.solve.engine.field import SolverInputs, vector_field
from hbvjax.solve.engine.layout import over_members
from hbvjax.solve.engine.step_control.monitor import after_event, after_step, judge_step
from hbvjax.solve.engine.stepper import ONE_STEP, Estimate, Step, Stepper
from hbvjax.solve.status import MOST_SWITCHES, Status
from hbvjax.timing.sliding import Modes
from hbvjax.timing.turning_points import initial_modes

from .apply import apply_event, record_event
from .roots import evaluate_roots, with_next_event
from .state import (
    EventFlags,
    EventHistory,
    IntegratorState,
    Member,
    Point,
    Statistics,
    StepControl,
    for_each,
)
from .step_control import ProposedStep, TrialStep, accept_or_reject, allowed_steps, propose_step

Notes = TypeVar("Notes")


class Iteration(NamedTuple):
    """One iteration of the loop, with enough to replay it. A rejected step is not `is_taken`."""

    point: Point
    modes: Modes
    is_step: Bool[Array, ""]
    event: EventFlags
    proposal: ProposedStep


def initial_point(start: SolverInputs, held: tuple[str, ...]) -> Point:
    tile, members = start.tile, start.y0.shape[-1:]

    def values(changed: dict[str, Array]) -> dict[str, Array]:
        fields = field_values(with_values(tile.model, changed))
        return {name: jnp.asarray(value_in(fields, name), float) for name in held}

    own = over_members(values, members[0], tile.values) if held else {}
    return Point(jnp.broadcast_to(tile.stops[0], members), start.y0, own)


def _initial_member_state(
    member: Member, point: Point, earlier: dict[str, Array]
) -> IntegratorState:
    timing, (t, y, _) = member.timing(), point
    modes = initial_modes(timing, t, y, member.span)
    before = (
        member._replace(model=with_values(member.model, earlier)).timing() if earlier else timing
    )
    events, table = timing.events, timing.events.timetable()
    history = EventHistory(
        were_true=before.conditions(t, y, None)
        & ~(events.from_start & (t <= member.model.span[0])),
        last_triggered=jnp.full(len(events.triggered), -np.inf),
        last_due=jnp.full(len(events.timed), -np.inf),
    )
    zero, never, no = jnp.array(0), jnp.array(np.inf), jnp.array(False)
    stats = Statistics(zero, zero, zero, -never, zero, zero, zero, jnp.zeros(()))
    stats = stats.failing(~jnp.isfinite(y).all(), Status.STEP_TOO_SMALL)

    stretch = jnp.minimum(table.until, member.tile.stops[-1].max()) - jnp.maximum(table.first, t)
    for faulty, cause in (
        (jnp.isnan(stretch) | (events.repeats & ~(table.every > 0)), Status.BAD_TIMETABLE),
        (events.repeats & (stretch > MOST_SWITCHES * table.every), Status.TOO_MANY_REPEATS),
    ):
        last_event = len(modes.now) + jnp.where(faulty, events.timed, 0).max(initial=0)
        stats = stats._replace(last_event=jnp.where(stats.cause == 0, last_event, stats.last_event))
        stats = stats.failing(jnp.any(faulty), cause)

    seen = evaluate_roots(member, point, modes, history)
    shaped = (modes.now, modes.now, seen.conditions, seen.is_due)
    nothing = EventFlags(*(jnp.zeros(len(marks), bool) for marks in shaped))
    control = StepControl(member.span / 32, never, never, zero, no, no)
    return with_next_event(
        timing, member, IntegratorState(point, modes, seen, nothing, history, control, stats)
    )


def initial_integrator_state(start: SolverInputs, held: tuple[str, ...]) -> IntegratorState:
    point = initial_point(start, held)
    tile, still = jax.lax.stop_gradient((start.tile, point))
    return for_each(tile, _initial_member_state, still, tile.earlier)._replace(point=point)


def step_start(start: SolverInputs, point: Point, modes: Modes, end: Array) -> SolverInputs:
    """Pose each member's own next step as the first interval of a tile's clock."""
    tile = start.tile
    stops = jnp.stack([point.t, end, jnp.broadcast_to(tile.stops[-1], end.shape)])
    tile = dataclasses.replace(
        tile, values=tile.values | point.held, stops=stops, modes=modes, restarts=None
    )
    return start._replace(tile=tile)


def end_of(proposal: ProposedStep, t: Array, output: Array) -> Float[Array, " members"]:
    """Return a step's end: the output time if it lands there, and `t` if it is not taken."""
    return jnp.where(proposal.is_taken, jnp.where(proposal.to_output, output, proposal.end), t)


def _stepped(stepper: Stepper, own: SolverInputs, y0: Array) -> tuple[Array, Estimate]:
    solver, term = stepper.solver(), diffrax.ODETerm(vector_field)
    solver_state = solver.init(term, *ONE_STEP, y0, own.tile)
    y1, estimate, *_ = solver.step(term, *ONE_STEP, y0, own.tile, solver_state, jnp.array(True))
    return y1, cast(Estimate, estimate)


def _iterate(
    stepper: Stepper, start: SolverInputs, state: IntegratorState, output: Array
) -> tuple[IntegratorState, Iteration]:
    alone = state._replace(monitor=None)
    tile, still, fixed_output = jax.lax.stop_gradient((start.tile, alone, output))
    occurs = state.next.occurs
    is_step = ~occurs.any()
    longest = state.monitor.longest(tile) if state.monitor else jnp.full(occurs.shape, np.inf)
    outputs = jnp.broadcast_to(fixed_output, occurs.shape)
    proposal = for_each(tile, propose_step, still.point, still, outputs, longest)
    y0, end = state.point.y, end_of(proposal, state.point.t, output)
    own = step_start(start, state.point, state.modes, end)

    def stepping() -> tuple[Point, Estimate, IntegratorState]:
        y1, estimate = _stepped(stepper, own, y0)
        is_finite = jnp.isfinite(y1).all(0)
        estimate = estimate._replace(error=jnp.where(is_finite, estimate.error, np.inf))
        point = Point(end, jnp.where(is_finite, y1, y0), state.point.held)
        return point, jax.lax.stop_gradient(estimate), still

    def at_event() -> tuple[Point, Estimate, IntegratorState]:
        after = for_each(
            tile,
            lambda member, _, own: record_event(member.timing(), member, own),
            still.point,
            still,
        )
        point = for_each(start.tile, apply_event, state.point, still.modes, still.next)
        unused = Estimate(jnp.zeros(y0.shape), jnp.zeros(y0.shape))
        return point, unused, select(occurs, after, still)

    point, estimate, changed = jax.lax.cond(is_step, stepping, at_event)
    step = jax.lax.stop_gradient(Step(own.tile, ONE_STEP, y0, point.y, estimate))
    error, is_stiff = jnp.zeros(occurs.shape), jnp.zeros(occurs.shape, bool)
    tolerances = jax.lax.stop_gradient(start.tolerances)
    span, tried = Member(tile.model, tile).span, is_step & proposal.is_taken
    monitor = state.monitor
    if monitor:
        monitor, error = judge_step(monitor, tolerances, step, span, tried)
        is_stiff = monitor.looks_stiff(stepper, step)
    trial = TrialStep(proposal, error, is_stiff)

    def concluded(
        member: Member, point: Point, own: IntegratorState, trial: TrialStep
    ) -> tuple[IntegratorState, Array]:
        timing, seen = member.timing(), evaluate_roots(member, point, own.modes, own.history)
        stepped, kept = accept_or_reject(timing, member, own, trial, seen, stepper.max_steps)
        occurred = ~is_step & own.next.occurs
        after = select(is_step, stepped, own._replace(roots=select(occurred, seen, own.roots)))
        moved = (is_step & kept) | occurred
        after = after._replace(point=select(moved, point, own.point))
        return with_next_event(timing, member, after), moved

    after, moved = for_each(tile, concluded, jax.lax.stop_gradient(point), changed, trial)
    if monitor:
        is_costly = after.stats.steps > allowed_steps(after.stats, stepper.max_steps) / 2
        monitor = after_step(monitor, tolerances, step, span, tried, moved, is_costly)
        after = after._replace(monitor=after_event(monitor, step.y1, ~is_step & occurs))
    iteration = Iteration(
        state.point, still.modes, is_step, still.next, proposal._replace(is_taken=moved)
    )
    return after._replace(point=select(moved, point, state.point)), iteration


def blank_iteration(state: IntegratorState) -> Iteration:
    flags = jnp.zeros(len(state.point.t), bool)
    proposal = ProposedStep(state.point.t, flags, flags, flags)
    return Iteration(state.point, state.modes, jnp.array(True), state.next, proposal)


def advance_to_output(
    stepper: Stepper,
    start: SolverInputs,
    state: IntegratorState,
    output: Array,
    note: Callable[[Notes, Iteration], Notes],
    notes: Notes,
    goes_on: Callable[[Notes], Array | bool] = lambda _: True,
) -> tuple[IntegratorState, Notes]:
    """Iterate until every member is at the output time, and has applied its events."""

    def is_unfinished(carry: tuple[IntegratorState, Notes]) -> Array:
        state, notes = carry
        return (state.alive & (~state.control.arrived | state.next.occurs)).any() & goes_on(notes)

    def one_iteration(carry: tuple[IntegratorState, Notes]) -> tuple[IntegratorState, Notes]:
        state, iteration = _iterate(stepper, start, carry[0], output)
        return state, note(carry[1], iteration)

    state = state._replace(
        control=state.control._replace(arrived=jnp.zeros_like(state.control.arrived))
    )
    return jax.lax.while_loop(is_unfinished, one_iteration, (state, notes))
