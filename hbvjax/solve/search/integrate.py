"""A whole solve with switches and events, with derivatives in both modes.

Forward mode goes straight through the loop, whose choices have no derivative. Reverse mode is the
discrete adjoint, as in `engine/reverse.py`. It keeps the walk at each output time, walks each
interval again from there while a ring holds its latest turns, and then goes back through those.
"""

import functools
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, Int

from hbvjax.common.arrays import select
from hbvjax.model.events import Events
from hbvjax.solve.engine.field import Start, restarted
from hbvjax.solve.engine.integrate import Integration
from hbvjax.solve.engine.layout import put, row, with_stand_ins
from hbvjax.solve.engine.linear import in_both_modes, linear_map
from hbvjax.solve.engine.monitor import Monitor, first_monitor
from hbvjax.solve.engine.stepper import Cotangents, StartOf, Stepper, Varied
from hbvjax.solve.status import Switching

from .happenings import happen
from .loop import Turn, begin, blank_turn, end_of, first_point, step_start, to_output
from .walk import Point, Walk, for_each

_RING = 256


def _held(start: Start) -> tuple[str, ...]:
    return tuple(sorted(Events(start.tile.model).parameters))


def _rows(point: Point) -> Float[Array, "rows members"]:
    """The state, and then the parameters that events set, in the order of their names."""
    return jnp.concatenate([point.y, *(point.held[name][None] for name in sorted(point.held))])


def _restarted(start: Start, point: Point) -> Point:
    """Every knot here is an output time, so the first stands for all."""
    return point._replace(y=restarted(start.tile, 0, point.y))


class _Interval(NamedTuple):
    before: Walk
    rows_after: Float[Array, "rows members"]


@functools.partial(jax.jit, static_argnums=0)
def _solve(stepper: Stepper, start: Start) -> tuple[Integration, Walk]:
    """Also the walk as it was when it set out for each output."""

    def interval(walk: Walk, output: Array) -> tuple[Walk, _Interval]:
        walk = walk._replace(point=_restarted(start, walk.point))
        after, _ = to_output(stepper, start, walk, output, lambda *_: None, None)
        return after, _Interval(walk, _rows(after.point))

    first = begin(start, _held(start))._replace(monitor=first_monitor(stepper, start))
    last, intervals = jax.lax.scan(interval, first, start.tile.knots[1:])
    tally = last.tally
    found = Integration(
        states=jnp.concatenate([_rows(first.point)[None], intervals.rows_after]),
        status=tally.cause,
        reached=jax.lax.stop_gradient(last.point.t),
        findings=cast(Monitor, last.monitor).findings,
        switching=Switching(tally.culprit, tally.switches, tally.overshoot),
    )
    return jax.tree.map(lambda part: part.astype(float), found), intervals.before


def search_forward(stepper: Stepper, start: Start) -> Integration:
    return _solve(stepper, start)[0]


search = jax.custom_jvp(search_forward, nondiff_argnums=(0,))


class _Linearised(NamedTuple):
    varied: Varied
    fixed: Start
    before: Walk
    alive: Bool[Array, " members"]

    def start_of(self, varied: Varied) -> Start:
        return eqx.combine(varied, self.fixed)


class _Back(NamedTuple):
    """Cotangents, part of the way back."""

    point: Point
    varied: Varied


class _Ring(NamedTuple):
    turns: Turn  # turn n stands at n modulo the length
    written: Int[Array, ""]


def _through_step(
    stepper: Stepper, start_of: StartOf, varied: Varied, k: Array, turn: Turn, later: _Back
) -> _Back:
    def end(inputs: _Back) -> Array:
        return end_of(turn.stride, inputs.point.t, row(start_of(inputs.varied).tile.knots, k + 1))

    def own_start(inputs: _Back) -> Start:
        return step_start(start_of(inputs.varied), inputs.point, turn.modes, end(inputs))

    inputs = _Back(turn.point, varied)
    (through_end,) = jax.vjp(end, inputs)[1](later.point.t)
    carried = later._replace(point=later.point._replace(t=jnp.zeros_like(later.point.t)))
    after = Cotangents(later.point.y, jax.tree.map(jnp.add, carried, through_end))  # type: ignore[arg-type]
    t0, t1 = jnp.zeros(()), jnp.ones(())
    y, (point, total) = stepper.pull_back(t0, t1, turn.point.y, own_start, inputs, after)  # type: ignore[arg-type, misc]
    return _Back(point._replace(y=y), total)  # type: ignore[has-type]


def _through_happening(start_of: StartOf, varied: Varied, turn: Turn, later: _Back) -> _Back:
    def after(point: Point, own: Varied) -> Point:
        moved = for_each(start_of(own).tile, happen, point, turn.modes, turn.happening)
        return select(turn.stride.is_taken, moved, point)

    point, share = jax.vjp(after, turn.point, varied)[1](later.point)
    return _Back(point, jax.tree.map(jnp.add, later.varied, share))


def _through_interval(
    stepper: Stepper, at: _Linearised, k: Array, later: _Back, turns: Turn
) -> tuple[_Back, Turn]:
    start = at.start_of(at.varied)
    first, output = jax.tree.map(lambda part: row(part, k), at.before), row(start.tile.knots, k + 1)

    def note(ring: _Ring, turn: Turn) -> _Ring:
        turns = jax.tree.map(lambda all, one: put(all, ring.written % _RING, one), ring.turns, turn)
        return _Ring(turns, ring.written + 1)

    def ringful(carry: tuple[Array, _Back, Turn]) -> tuple[Array, _Back, Turn]:
        remaining, later, turns = carry
        empty = _Ring(turns, jnp.zeros((), jnp.int32))
        _, ring = to_output(
            stepper, start, first, output, note, empty, lambda ring: ring.written < remaining
        )

        def turn_back(done: Array, later: _Back) -> _Back:
            turn = jax.tree.map(lambda all: row(all, (ring.written - 1 - done) % _RING), ring.turns)
            return jax.lax.cond(
                turn.is_step,
                lambda: _through_step(stepper, at.start_of, at.varied, k, turn, later),
                lambda: _through_happening(at.start_of, at.varied, turn, later),
            )

        earlier = jax.lax.fori_loop(0, jnp.minimum(ring.written, _RING), turn_back, later)
        return ring.written - _RING, earlier, ring.turns

    unknown = jnp.array(jnp.iinfo(jnp.int32).max, jnp.int32)
    return jax.lax.while_loop(lambda carry: carry[0] > 0, ringful, (unknown, later, turns))[1:]


def _pull_back(stepper: Stepper, at: _Linearised, cotangents: Array) -> Varied:
    healthy = functools.partial(with_stand_ins, healthy=at.alive)
    at = at._replace(
        varied=at.varied.map_members(healthy),
        fixed=at.fixed.map_members(healthy),
        before=jax.tree.map(healthy, at.before),
    )
    cotangents = jnp.where(at.alive, cotangents, 0.0)
    held = _held(at.start_of(at.varied))
    origin, from_origin = jax.vjp(lambda own: first_point(at.start_of(own), held), at.varied)

    def with_output(k: Array | int, point: Point) -> Point:
        (own,) = jax.vjp(_rows, origin)[1](cotangents[k])
        return jax.tree.map(jnp.add, point, own)

    def interval_back(carry: tuple[_Back, Turn], k: Array) -> tuple[tuple[_Back, Turn], None]:
        later, turns = carry
        at_end = later._replace(point=with_output(k + 1, later.point))
        earlier, turns = _through_interval(stepper, at, k, at_end, turns)
        point = _restarted(at.start_of(at.varied), earlier.point)
        return (earlier._replace(point=point), turns), None

    nothing = jax.tree.map(jnp.zeros_like, _Back(origin, at.varied))
    blank = blank_turn(jax.tree.map(lambda part: part[0], at.before))
    turns = jax.tree.map(lambda part: jnp.zeros((_RING, *part.shape), part.dtype), blank)
    intervals = jnp.arange(len(cotangents) - 1, dtype=jnp.int32)
    (first, _), _ = jax.lax.scan(interval_back, (nothing, turns), intervals, reverse=True)
    (through_origin,) = from_origin(with_output(0, first.point))
    total = jax.tree.map(jnp.add, first.varied, through_origin)
    return jax.tree.map(lambda part: jnp.where(at.alive.any(), part, 0.0), total)


def _push_forward(stepper: Stepper, at: _Linearised, tangents: Varied) -> Array:
    def states(varied: Varied) -> Array:
        return search_forward(stepper, at.start_of(varied).only(at.alive)).states

    return jnp.where(at.alive, jax.jvp(states, (at.varied,), (tangents,))[1], 0.0)


def _search_jvp(
    stepper: Stepper, primals: tuple[Start], tangents: tuple[Start]
) -> tuple[Integration, Integration]:
    (start,), (change,) = primals, tangents
    result, before = in_both_modes(functools.partial(_solve, stepper), start)
    moves = jax.tree.map(lambda leaf: not isinstance(leaf, SymbolicZero), change)
    in_states = linear_map(
        functools.partial(_push_forward, stepper),
        functools.partial(_pull_back, stepper),
        _Linearised(*eqx.partition(start, moves), before, result.alive),
        eqx.filter(change, moves),
        result.states.shape,
    )
    return result, jax.tree.map(jnp.zeros_like, result)._replace(states=in_states)


search.defjvp(_search_jvp, symbolic_zeros=True)
