"""The steps of a delay equation, in which every member has its own time and step.

A step that is longer than a delay reads its own dense output, and is repeated until that has
converged (Shampine and Thompson, Solving DDEs in MATLAB, 2001).
"""

import dataclasses
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hbvjax.common.arrays import select, zeros_shaped_as
from hbvjax.solve.engine.field import SolverInputs, Tile, step_roughness
from hbvjax.solve.engine.layout import Rows
from hbvjax.solve.engine.memory import DelayedStates
from hbvjax.solve.engine.step_control.controller import next_length
from hbvjax.solve.engine.step_control.monitor import (
    Monitor,
    after_event,
    after_step,
    initial_monitor,
    judge_step,
)
from hbvjax.solve.engine.step_control.stability import count_stiffness, is_stiff
from hbvjax.solve.engine.stepper import ONE_STEP, ORDER, Estimate, Step, Stepper
from hbvjax.solve.status import Status

from .past import (
    POWERS,
    Piece,
    Ring,
    constant_piece,
    delayed_states,
    known_states,
    node_times,
    reaches_itself,
    steps_holding,
    unpacked,
    window_ends,
)

_MOST_PASSES = 8
_PASSES_FOR_DERIVATIVES = 3  # whose convergence the values cannot show
_STEPS_IN_HISTORY = 8  # in each delay, where the history varies in time


class Attempt(NamedTuple):
    """One pass of a step."""

    y1: Rows
    piece: Piece
    estimate: Estimate
    delayed: DelayedStates


def own_step(tile: Tile, t0: Array, t1: Array, delayed: DelayedStates) -> Tile:
    """Pose each member's own step as the first interval of a tile's clock."""
    stops = jnp.stack([t0, t1, tile.stops[-1]])
    return dataclasses.replace(tile, stops=stops, restarts=None, jumps=None, delayed=delayed)


def attempt(
    stepper: Stepper, tile: Tile, t0: Array, t1: Array, y0: Rows, known: Array, guess: Piece
) -> Attempt:
    delayed = delayed_states(tile, t0, t1, known, guess)
    y1, estimate, polynomial = stepper.dense_step(y0, own_step(tile, t0, t1, delayed))
    piece = Piece(t0[None], (t1 - t0)[None], polynomial[:, : len(tile.model.compartments)])
    return Attempt(y1, piece, *jax.lax.stop_gradient((estimate, delayed)))


class Control(NamedTuple):
    """The part of the integrator's state that has no derivative."""

    taken: Int[Array, " members"]  # the steps that have been kept
    cursors: Int[Array, "delays members"]  # the step in which each delayed time lies
    wanted: Float[Array, " members"]
    arrived: Bool[Array, " members"]  # at the stop time
    tried: Int[Array, " members"]
    stiffness: Int[Array, " members"]
    cause: Int[Array, " members"]  # of its failure, or 0
    peak: Float[Array, "state members"]
    monitor: Monitor

    def failing(self, fails: Array, cause: Status) -> "Control":
        return self._replace(cause=jnp.where(fails & (self.cause == 0), cause, self.cause))


class IntegratorState(NamedTuple):
    t: Float[Array, " members"]
    y: Rows
    latest: Piece  # of the last attempt, which is the first guess at the next
    ring: Ring  # each row is a packed piece, and then the cursors at its start
    control: Control


def initial_state(stepper: Stepper, start: SolverInputs, capacity: int) -> IntegratorState:
    tile, (t, still) = start.tile, jax.lax.stop_gradient((start.tile.stops, start))
    size, members = len(tile.model.compartments), start.y0.shape[-1]
    zeros = jnp.zeros(members, jnp.int32)
    control = Control(
        taken=zeros,
        cursors=jnp.zeros((len(tile.delays), members), jnp.int32),
        wanted=(t[-1] - t[0]) / 32 + 1e-290,
        arrived=zeros > 0,
        tried=zeros,
        stiffness=zeros,
        cause=zeros,
        peak=jnp.abs(still.y0[:size]),
        monitor=initial_monitor(stepper, still),
    ).failing(~jnp.isfinite(start.y0).all(0), Status.STEP_TOO_SMALL)
    ring = Ring(jnp.zeros((members, capacity, 2 + POWERS * size + len(tile.delays))))
    first = constant_piece(tile.stops[0], start.y0[:size])
    return IntegratorState(tile.stops[0], start.y0, first, ring, control)


def _resolution(t: Array, span: Array) -> Array:
    return 128 * jnp.finfo(float).eps * (jnp.abs(t) + jnp.minimum(span, 1.0))


def _longest(tile: Tile, control: Control, t: Array, span: Array, ends: Array) -> Array:
    """Return the longest that each member's next step may be."""
    lags, monitor = cast(Array, tile.lags), control.monitor
    longest = jnp.minimum(monitor.longest(tile), (ends[-1] + lags).min(0) - t)
    # What does not move makes no error, but its derivatives do change with each delay.
    resolving = jnp.maximum(lags.min(0) / 4, span / 1000)
    longest = jnp.where(monitor.stationary.fastest > 0, jnp.minimum(longest, resolving), longest)
    in_history = jnp.where(t - lags < tile.stops[0], lags / _STEPS_IN_HISTORY, np.inf).min(0)
    longest = (
        jnp.minimum(longest, jnp.maximum(in_history, span / 1e4)) if tile.has_history else longest
    )
    return longest if tile.max_step is None else jnp.minimum(longest, tile.max_step)


class _Passes(NamedTuple):
    number: Int[Array, ""]
    found: Attempt
    is_settled: Bool[Array, " members"]
    goes_on: Bool[Array, ""]


def _converged(
    stepper: Stepper,
    start: SolverInputs,
    state: IntegratorState,
    end: Array,
    read: Piece,
    tried: Array,
) -> _Passes:
    """Take a step, and repeat it for as long as it reads a part of itself that still changes."""
    tile, (t0, t1, still) = start.tile, jax.lax.stop_gradient((state.t, end, start))
    monitor, size = state.control.monitor, len(tile.model.compartments)
    overlaps = tried & reaches_itself(t0, t1, cast(Array, still.tile.lags))
    least = jnp.where(monitor.stationary.fastest > 0, _MOST_PASSES, _PASSES_FOR_DERIVATIVES)
    least = jnp.where(tile.is_differentiated & overlaps, least, 0).max()

    known = known_states(tile, state.t, end, read)

    def once(guess: Piece) -> Attempt:
        return attempt(stepper, tile, state.t, end, state.y, known, guess)

    def one_pass(old: _Passes) -> _Passes:
        found = once(old.found.piece)
        times = jnp.stack([(t0 + t1) / 2, t1])[:, None]
        new, guessed = jax.lax.stop_gradient((found.piece.at(times), old.found.piece.at(times)))
        sizes = jnp.maximum(jnp.abs(new).max(0), jnp.abs(jax.lax.stop_gradient(state.y[:size])))
        allowed = monitor.error_control.atol[:size] + still.tolerances.rtol * sizes
        is_settled = ~overlaps | (jnp.abs(new - guessed) <= allowed).all((0, 1))
        is_open = (~is_settled & jnp.isfinite(new).all((0, 1))).any() | (old.number + 1 < least)
        return _Passes(old.number + 1, found, is_settled, is_open & (old.number + 1 < _MOST_PASSES))

    blank = zeros_shaped_as(once, state.latest)._replace(piece=state.latest)
    first = _Passes(jnp.int32(0), blank, overlaps, jnp.array(True))
    return jax.lax.while_loop(lambda one: one.goes_on, one_pass, first)


def _judged(
    stepper: Stepper, start: SolverInputs, old: Control, step: Step, tried: Array, is_settled: Array
) -> tuple[Control, Bool[Array, " members"]]:
    """Accept or reject each member's step, and choose the length of its next."""
    tile, tolerances, delayed = step.tile, start.tolerances, cast(DelayedStates, step.tile.delayed)
    span = (start.tile.stops[-1] - start.tile.stops[0]).max() + 1e-30
    # The rates of stationary compartments count their delayed terms too.
    moved = delayed.values + (delayed.of_present - 1) * step.y0[: delayed.values.shape[2]]
    undelayed = dataclasses.replace(
        tile, delayed=delayed._replace(values=moved, of_present=jnp.ones_like(delayed.of_present))
    )
    monitor, error = judge_step(old.monitor, tolerances, step._replace(tile=undelayed), span, tried)
    if tile.has_pulses:
        error = jnp.maximum(error, step_roughness(*ONE_STEP, step.y0, tile) ** (2 * ORDER))
    error = jnp.where(jnp.isfinite(step.y1).all(0) & ~jnp.isnan(error), error, np.inf)
    is_tiny = step.length <= _resolution(tile.stops[0], span)
    error = jnp.where(is_settled | is_tiny, error, jnp.maximum(error, 2.0 ** (2 * ORDER)))
    keep = tried & (error <= 1)
    stiffness = count_stiffness(old.stiffness, monitor.looks_stiff(stepper, step), keep)
    is_costly = old.tried > stepper.max_steps / 2
    control = old._replace(
        taken=old.taken + keep,
        wanted=jnp.where(tried, next_length(step.length, error, old.wanted, ORDER), old.wanted),
        stiffness=stiffness,
        peak=jnp.maximum(old.peak, jnp.where(keep, jnp.abs(step.y1[: len(old.peak)]), 0.0)),
        monitor=after_step(monitor, tolerances, step, span, tried, keep, is_costly),
    )
    control = control.failing(tried & is_tiny & ~keep, Status.STEP_TOO_SMALL)
    return control.failing(is_stiff(stiffness), Status.STIFF), keep


def _iterate(
    stepper: Stepper, start: SolverInputs, state: IntegratorState, stop: Array, keeps_all: bool
) -> IntegratorState:
    still, t, goal = jax.lax.stop_gradient((start, state.t, stop))
    tile, old, ring = still.tile, state.control, state.ring
    lags, span = cast(Array, tile.lags), tile.stops[-1] - tile.stops[0]
    tried, ends = (old.cause == 0) & ~old.arrived, window_ends(ring, old.cursors, old.taken)
    wanted = jnp.minimum(old.wanted, _longest(tile, old, t, span, ends))
    steps = jnp.ceil((goal - t) / jnp.maximum(wanted, _resolution(t, span) / 2))
    arrives = ~(steps > 1)
    end = jnp.where(
        tried, jnp.where(arrives, stop, t + (goal - t) / jnp.maximum(steps, 1)), state.t
    )
    t1 = jax.lax.stop_gradient(end)

    places = steps_holding(node_times(t, t1) - lags, old.cursors, ends[:-1])
    read = unpacked(ring.read(places, len(state.latest.packed)))
    passes = _converged(stepper, start, state, end, read, tried)
    found = passes.found
    y0, y1 = jax.lax.stop_gradient((state.y, found.y1))
    step = Step(own_step(tile, t, t1, found.delayed), ONE_STEP, y0, y1, found.estimate)
    control, keep = _judged(stepper, still, old, step, tried, passes.is_settled)

    ring = ring.updated(old.taken, jnp.concatenate([found.piece.packed, old.cursors], dtype=float))
    cursors = steps_holding(t1 - lags, old.cursors, ends)
    cursors = jnp.where(t1 - lags >= t, old.taken, cursors)
    control = control._replace(
        cursors=jnp.where(keep, cursors, old.cursors),
        arrived=old.arrived | (keep & arrives),
        tried=old.tried + (tried & ~(keep & arrives)),
    )
    oldest = 0 if keeps_all else control.cursors.min(0)
    control = control.failing(control.tried > stepper.max_steps, Status.OUT_OF_STEPS)
    control = control.failing(control.taken - oldest >= ring.capacity - 1, Status.OUT_OF_STEPS)
    is_guide = tried & jnp.isfinite(y1).all(0) & passes.is_settled
    latest = select(
        is_guide, found.piece, constant_piece(state.t, state.y[: read.polynomial.shape[-2]])
    )
    latest = select(tried, latest, state.latest)
    return IntegratorState(
        *select(keep, (end, found.y1), (state.t, state.y)), latest, ring, control
    )


def advance_to(
    stepper: Stepper,
    start: SolverInputs,
    state: IntegratorState,
    stop: Float[Array, " members"],
    is_breakpoint: Bool[Array, " members"],
    keeps_all: bool,
) -> IntegratorState:
    """Step until every member is at its stop time. With `keeps_all`, the ring must not wrap."""
    # An output at the present time takes a step of no length, which has its derivative in time.
    control = state.control._replace(arrived=is_breakpoint & (stop <= state.t))
    state = jax.lax.while_loop(
        lambda one: ((one.control.cause == 0) & ~one.control.arrived).any(),
        lambda one: _iterate(stepper, start, one, stop, keeps_all),
        state._replace(control=control),
    )
    monitor = after_event(state.control.monitor, jax.lax.stop_gradient(state.y), is_breakpoint)
    return state._replace(control=state.control._replace(monitor=monitor))
