"""A whole solve with delays, with derivatives in both modes.

Forward mode goes straight through the loop. Reverse mode is the discrete adjoint, as in
`engine/reverse.py`, with one more path: each step's dense output is read by later steps. So a
second ring gathers the cotangent of every step's piece, and is complete for a step by the time
that the reverse pass reaches it. A step that reads itself is transposed until that converges.
"""

import functools
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from hbvjax.common.arrays import select
from hbvjax.solve.engine.derivative import RecordedSolve, differentiable
from hbvjax.solve.engine.field import SolverInputs, restarted
from hbvjax.solve.engine.layout import Rows, row, without_failures
from hbvjax.solve.engine.linear import in_both_modes
from hbvjax.solve.engine.stepper import Integration, Stepper, Varied

from .loop import IntegratorState, advance_to, attempt, initial_state
from .past import Piece, Ring, known_states, node_times, steps_holding, unpacked, window_ends

_MOST_PASSES = 30


class _Tape(NamedTuple):
    ring: Ring
    steps_before: Int[Array, "stops members"]  # how many were taken before each stop time


@functools.partial(jax.jit, static_argnums=(0, 2))
def _solve(stepper: Stepper, start: SolverInputs, keeps_all: bool) -> tuple[Integration, _Tape]:
    tile = start.tile

    def interval(state: IntegratorState, k: Array) -> tuple[IntegratorState, list[Array]]:
        state = state._replace(y=restarted(tile, 2 * k, state.y))
        is_breakpoint = row(cast(Array, tile.jumps), k + 1) > 0
        state = advance_to(stepper, start, state, row(tile.stops, k + 1), is_breakpoint, keeps_all)
        return state, [state.y, state.control.taken]

    room = stepper.recorded_steps if keeps_all else stepper.recorded_steps // 2
    first = initial_state(stepper, start, room + len(tile.stops))
    intervals = jnp.arange(len(tile.stops) - 1, dtype=jnp.int32)
    last, along = jax.lax.scan(interval, first, intervals)
    states, taken = along
    found = Integration(
        states=jnp.concatenate([start.y0[None], states]),
        status=last.control.cause.astype(float),
        reached=jax.lax.stop_gradient(last.t),
        diagnostics=last.control.monitor.diagnostics,
        peak=last.control.peak,
    )
    return found, _Tape(last.ring, jnp.concatenate([first.control.taken[None], taken]))


def integrate_with_delays_forward(stepper: Stepper, start: SolverInputs) -> Integration:
    return _solve(stepper, start, False)[0]


class _Adjoint(NamedTuple):
    """Cotangents, part of the way back."""

    t: Float[Array, " members"]
    y: Rows
    pieces: Ring
    varied: Varied


class _Passes(NamedTuple):
    number: Int[Array, ""]
    after: tuple  # the cotangents of a step's results that are still to be carried back
    total: tuple  # those of its inputs so far
    goes_on: Bool[Array, ""]


def _through_step(
    stepper: Stepper,
    at: RecordedSolve,
    stop: Array,
    n: Int[Array, " members"],
    is_last: Bool[Array, " members"],
    is_taken: Bool[Array, " members"],
    later: _Adjoint,
) -> _Adjoint:
    """Carry the cotangents back through each member's step n, in the interval before `stop`."""
    ring, width = cast(_Tape, at.record).ring, later.pieces.rows.shape[-1]
    tile, healthy = (
        at.start_of(at.varied).tile,
        functools.partial(without_failures, healthy=at.alive),
    )
    numbers = healthy(ring.read(n))
    own, cursors = unpacked(numbers[:width]), numbers[width:]
    t0, cursors = own.start[0], cursors.astype(jnp.int32)
    t1 = t0 + own.length[0]
    ends = window_ends(ring, cursors, n)
    places = steps_holding(node_times(t0, t1) - cast(Array, tile.lags), cursors, ends[:-1])
    read = unpacked(healthy(ring.read(jnp.minimum(places, n), width)))
    y0 = jnp.zeros_like(later.y).at[: own.polynomial.shape[1]].set(own.polynomial[0])

    def step(t0: Array, y0: Rows, read: Piece, guess: Piece, varied: Varied) -> tuple:
        tile = at.start_of(varied).tile
        # Only a stop time moves, with the derivative that it has. Other steps end where they did.
        end = jnp.where(is_last, row(tile.stops, stop), jax.lax.stop_gradient(t1))
        found = attempt(stepper, tile, t0, end, y0, known_states(tile, t0, end, read), guess)
        return end, found.y1, found.piece

    _, transpose = jax.vjp(step, t0, y0, read, own, at.varied)

    def one_pass(old: _Passes) -> _Passes:
        t, y, pieces, guess, varied = transpose(old.after)
        total = jax.tree.map(jnp.add, old.total, (t, y, pieces, varied))
        left = jnp.abs(jax.lax.stop_gradient(guess.polynomial)).sum(0)
        is_open = (left > rtol * (jnp.abs(total[1][: len(left)]) + first)).any()
        after = (*jax.tree.map(jnp.zeros_like, old.after[:2]), guess)
        return _Passes(old.number + 1, after, total, is_open & (old.number < _MOST_PASSES))

    after = (later.t, later.y, unpacked(later.pieces.read(n)))
    after = select(is_taken, after, jax.tree.map(jnp.zeros_like, after))
    rtol, first = at.start_of(at.varied).tolerances.rtol, jnp.abs(after[2].polynomial).sum(0)
    nothing = (*jax.tree.map(jnp.zeros_like, (t0, y0, read)), later.varied)
    begun = _Passes(jnp.int32(0), after, nothing, jnp.array(True))
    t, y, pieces, varied = jax.lax.while_loop(lambda one: one.goes_on, one_pass, begun).total
    t, y = select(is_taken, (t, y), (later.t, later.y))
    return _Adjoint(t, y, later.pieces.updated(places, pieces.packed, adds=True), varied)


def _reverse(stepper: Stepper, at: RecordedSolve, cotangents: Array) -> Varied:
    tape, tile = cast(_Tape, at.record), at.start_of(at.varied).tile
    steps_before = jnp.where(at.alive, tape.steps_before, 0)

    def interval_back(later: _Adjoint, k: Array) -> tuple[_Adjoint, None]:
        first, end = row(steps_before, k), row(steps_before, k + 1)

        def step_back(done: Array, later: _Adjoint) -> _Adjoint:
            n = end - 1 - done
            is_taken = n >= first
            # A member that has no step left repeats one, with no cotangent.
            n = jnp.maximum(jnp.maximum(n, jnp.minimum(first, end - 1)), 0)
            return _through_step(stepper, at, k + 1, n, is_taken & (done == 0), is_taken, later)

        later = later._replace(y=later.y + row(cotangents, k + 1))
        earlier = jax.lax.fori_loop(jnp.int32(0), (end - first).max(), step_back, later)
        return earlier._replace(y=restarted(tile, 2 * k, earlier.y)), None

    width = tape.ring.rows.shape[-1] - len(tile.delays)
    nothing = _Adjoint(
        jnp.zeros(cotangents.shape[-1]),
        jnp.zeros(cotangents.shape[1:]),
        Ring(jnp.zeros((*tape.ring.rows.shape[:2], width))),
        jax.tree.map(jnp.zeros_like, at.varied),
    )
    intervals = jnp.arange(len(cotangents) - 1, dtype=jnp.int32)
    first, _ = jax.lax.scan(interval_back, nothing, intervals, reverse=True)

    def origin(varied: Varied) -> tuple[Array, Rows]:
        return at.start_of(varied).tile.stops[0], at.start_of(varied).y0

    (through_origin,) = jax.vjp(origin, at.varied)[1]((first.t, first.y + cotangents[0]))
    return jax.tree.map(jnp.add, first.varied, through_origin)


def _recording(stepper: Stepper, start: SolverInputs) -> tuple[Integration, _Tape]:
    return in_both_modes(lambda own: _solve(stepper, own, True), start)


integrate_with_delays = differentiable(integrate_with_delays_forward, _recording, _reverse)
