"""A whole solve with switches and events, with derivatives in both modes.

Forward mode goes straight through the loop, whose choices have no derivative. Reverse mode is the
discrete adjoint, as in `engine/reverse.py`. It keeps the integrator's state at each output time,
replays each interval from there into a ring buffer, and then goes back through that.
"""

import functools
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from hbvjax.common.arrays import select
from hbvjax.model.events import Events
from hbvjax.solve.engine.derivative import RecordedSolve, differentiable
from hbvjax.solve.engine.field import SolverInputs, restarted
from hbvjax.solve.engine.layout import put, row, without_failures
from hbvjax.solve.engine.linear import in_both_modes
from hbvjax.solve.engine.step_control.monitor import Monitor, initial_monitor
from hbvjax.solve.engine.stepper import Cotangents, Integration, StartOf, Stepper, Varied
from hbvjax.solve.status import Switching

from .apply import apply_event
from .loop import (
    Iteration,
    advance_to_output,
    blank_iteration,
    end_of,
    initial_integrator_state,
    initial_point,
    step_start,
)
from .state import IntegratorState, Point, for_each

_RING = 256


def _held(start: SolverInputs) -> tuple[str, ...]:
    return tuple(sorted(Events(start.tile.model).parameters))


def _rows(point: Point) -> Float[Array, "rows members"]:
    """Stack the state and then the parameters that events set, in the order of their names."""
    return jnp.concatenate([point.y, *(point.held[name][None] for name in sorted(point.held))])


def _restarted(start: SolverInputs, point: Point) -> Point:
    """Reset the rows of incidence to zero, as at any output time."""
    return point._replace(y=restarted(start.tile, 0, point.y))


class _Interval(NamedTuple):
    before: IntegratorState
    rows_after: Float[Array, "rows members"]


@functools.partial(jax.jit, static_argnums=0)
def _solve(stepper: Stepper, start: SolverInputs) -> tuple[Integration, IntegratorState]:
    """Integrate, and return too the integrator's state at the start of each interval."""

    def interval(state: IntegratorState, output: Array) -> tuple[IntegratorState, _Interval]:
        state = state._replace(point=_restarted(start, state.point))
        after, _ = advance_to_output(stepper, start, state, output, lambda *_: None, None)
        return after, _Interval(state, _rows(after.point))

    first = initial_integrator_state(start, _held(start))._replace(
        monitor=initial_monitor(stepper, start)
    )
    last, intervals = jax.lax.scan(interval, first, start.tile.stops[1:])
    stats = last.stats
    found = Integration(
        states=jnp.concatenate([_rows(first.point)[None], intervals.rows_after]),
        status=stats.cause,
        reached=jax.lax.stop_gradient(last.point.t),
        diagnostics=cast(Monitor, last.monitor).diagnostics,
        switching=Switching(stats.last_event, stats.switches, stats.overshoot),
    )
    return jax.tree.map(lambda part: part.astype(float), found), intervals.before


def integrate_with_events_forward(stepper: Stepper, start: SolverInputs) -> Integration:
    return _solve(stepper, start)[0]


class _Adjoint(NamedTuple):
    """Cotangents, part of the way back."""

    point: Point
    varied: Varied


class _Ring(NamedTuple):
    iterations: Iteration  # iteration n stands at n modulo the length
    written: Int[Array, ""]


def _through_step(
    stepper: Stepper,
    start_of: StartOf,
    varied: Varied,
    k: Array,
    iteration: Iteration,
    later: _Adjoint,
) -> _Adjoint:
    def end(inputs: _Adjoint) -> Array:
        return end_of(
            iteration.proposal, inputs.point.t, row(start_of(inputs.varied).tile.stops, k + 1)
        )

    def own_start(inputs: _Adjoint) -> SolverInputs:
        return step_start(start_of(inputs.varied), inputs.point, iteration.modes, end(inputs))

    inputs = _Adjoint(iteration.point, varied)
    (through_end,) = jax.vjp(end, inputs)[1](later.point.t)
    carried = later._replace(point=later.point._replace(t=jnp.zeros_like(later.point.t)))
    after = Cotangents(later.point.y, jax.tree.map(jnp.add, carried, through_end))  # type: ignore[arg-type]
    t0, t1 = jnp.zeros(()), jnp.ones(())
    y, (point, total) = stepper.pull_back(t0, t1, iteration.point.y, own_start, inputs, after)  # type: ignore[arg-type, misc]
    return _Adjoint(point._replace(y=y), total)  # type: ignore[has-type]


def _through_event(
    start_of: StartOf, varied: Varied, iteration: Iteration, later: _Adjoint
) -> _Adjoint:
    def after(point: Point, own: Varied) -> Point:
        moved = for_each(start_of(own).tile, apply_event, point, iteration.modes, iteration.event)
        return select(iteration.proposal.is_taken, moved, point)

    point, share = jax.vjp(after, iteration.point, varied)[1](later.point)
    return _Adjoint(point, jax.tree.map(jnp.add, later.varied, share))


def _through_interval(
    stepper: Stepper, at: RecordedSolve, k: Array, later: _Adjoint, iterations: Iteration
) -> tuple[_Adjoint, Iteration]:
    start = at.start_of(at.varied)
    first, output = jax.tree.map(lambda part: row(part, k), at.record), row(start.tile.stops, k + 1)

    def note(ring: _Ring, iteration: Iteration) -> _Ring:
        iterations = jax.tree.map(
            lambda all, one: put(all, ring.written % _RING, one), ring.iterations, iteration
        )
        return _Ring(iterations, ring.written + 1)

    def ringful(
        carry: tuple[Array, _Adjoint, Iteration],
    ) -> tuple[Array, _Adjoint, Iteration]:
        remaining, later, iterations = carry
        empty = _Ring(iterations, jnp.zeros((), jnp.int32))
        _, ring = advance_to_output(
            stepper, start, first, output, note, empty, lambda ring: ring.written < remaining
        )

        def iteration_back(done: Array, later: _Adjoint) -> _Adjoint:
            iteration = jax.tree.map(
                lambda all: row(all, (ring.written - 1 - done) % _RING), ring.iterations
            )
            return jax.lax.cond(
                iteration.is_step,
                lambda: _through_step(stepper, at.start_of, at.varied, k, iteration, later),
                lambda: _through_event(at.start_of, at.varied, iteration, later),
            )

        earlier = jax.lax.fori_loop(0, jnp.minimum(ring.written, _RING), iteration_back, later)
        return ring.written - _RING, earlier, ring.iterations

    unknown = jnp.array(jnp.iinfo(jnp.int32).max, jnp.int32)
    return jax.lax.while_loop(lambda carry: carry[0] > 0, ringful, (unknown, later, iterations))[1:]


def _reverse(stepper: Stepper, at: RecordedSolve, cotangents: Array) -> Varied:
    at = at._replace(record=jax.tree.map(lambda one: without_failures(one, at.alive), at.record))
    held = _held(at.start_of(at.varied))
    origin, from_origin = jax.vjp(lambda own: initial_point(at.start_of(own), held), at.varied)

    def with_output(k: Array | int, point: Point) -> Point:
        (own,) = jax.vjp(_rows, origin)[1](cotangents[k])
        return jax.tree.map(jnp.add, point, own)

    def interval_back(
        carry: tuple[_Adjoint, Iteration], k: Array
    ) -> tuple[tuple[_Adjoint, Iteration], None]:
        later, iterations = carry
        at_end = later._replace(point=with_output(k + 1, later.point))
        earlier, iterations = _through_interval(stepper, at, k, at_end, iterations)
        point = _restarted(at.start_of(at.varied), earlier.point)
        return (earlier._replace(point=point), iterations), None

    nothing = jax.tree.map(jnp.zeros_like, _Adjoint(origin, at.varied))
    blank = blank_iteration(jax.tree.map(lambda part: part[0], at.record))
    iterations = jax.tree.map(lambda part: jnp.zeros((_RING, *part.shape), part.dtype), blank)
    intervals = jnp.arange(len(cotangents) - 1, dtype=jnp.int32)
    (first, _), _ = jax.lax.scan(interval_back, (nothing, iterations), intervals, reverse=True)
    (through_origin,) = from_origin(with_output(0, first.point))
    return jax.tree.map(jnp.add, first.varied, through_origin)


def _recording(stepper: Stepper, start: SolverInputs) -> tuple[Integration, IntegratorState]:
    return in_both_modes(functools.partial(_solve, stepper), start)


integrate_with_events = differentiable(integrate_with_events_forward, _recording, _reverse)
