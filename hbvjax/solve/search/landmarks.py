"""The times that a fixed grid must respect: switches, timed events and narrow smooth pulses.

They are found by the solver's own search, with the state standing still.
"""

from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, ScalarLike

from hbvjax.common.arrays import select
from hbvjax.model.model import Model
from hbvjax.model.quantities import Quantity
from hbvjax.solve.engine.field import Start, Tile
from hbvjax.solve.engine.layout import Rows, put
from hbvjax.solve.engine.stepper import SUCCESSFUL, Estimate, TileSolver
from hbvjax.solve.engine.tsit5 import Tsit5
from hbvjax.solve.options import MAX_STEPS
from hbvjax.solve.tolerances import Tolerances
from hbvjax.timing.timing import Timing

from .happenings import fired_events, gap_of
from .loop import Turn, begin, blank_turn, to_output
from .marks import Landmarks
from .walk import INSTANT


class _Still(TileSolver):
    def init(self, *_: object, **__: object) -> None:
        return None

    def step(  # type: ignore[override]
        self, terms: diffrax.ODETerm, t0: Array, t1: Array, y0: Rows, *_: object
    ) -> tuple[Rows, Estimate, dict[str, Rows], None, diffrax.RESULTS]:
        return y0, Estimate(0 * y0, 0 * y0), {"y0": y0, "y1": y0}, None, SUCCESSFUL


class _Standing(Tsit5):
    def solver(self) -> _Still:  # type: ignore[override]
        return _Still()


class _Log(NamedTuple):
    turns: Turn
    length: Int[Array, ""]

    def noting(self, turn: Turn, matters: Array) -> "_Log":
        """The last place is spare, and takes what does not matter."""
        turns = jax.tree.map(lambda all, one: put(all, self.length, one), self.turns, turn)
        return _Log(turns, self.length + matters)


def _logs(
    model: Model,
    integrands: tuple[Quantity, ...],
    ends: Float[Array, " 2"],
    narrowest: ScalarLike,
    capacity: int,
) -> tuple[_Log, _Log, Bool[Array, ""]]:
    timing = Timing(model, integrands)
    tile = Tile(model, {}, ends[:, None], integrands, has_jumps=False)
    start = Start(tile, jnp.ones((timing.rows, 1)), Tolerances(*jnp.ones((4, 1))))
    walk = begin(start, tuple(sorted(timing.events.parameters)))

    def note(logs: tuple[_Log, _Log], turn: Turn) -> tuple[_Log, _Log]:
        length, is_taken = (turn.stride.end - turn.point.t)[0], turn.stride.is_taken[0]
        is_narrow = (INSTANT * (ends[1] - ends[0]) < length) & (length < narrowest)
        return (
            logs[0].noting(turn, ~turn.is_step),
            logs[1].noting(turn, turn.is_step & is_taken & is_narrow & timing.has_pulses),
        )

    def has_room(logs: tuple[_Log, _Log]) -> Array:
        return (logs[0].length <= capacity) & (logs[1].length <= capacity)

    blank = jax.tree.map(lambda a: jnp.zeros((capacity + 1, *a.shape), a.dtype), blank_turn(walk))
    empty = _Log(blank, jnp.array(0))
    walk, logs = to_output(
        _Standing(MAX_STEPS, 0), start, walk, ends[1], note, (empty, empty), has_room
    )
    return *logs, has_room(logs) & walk.alive[0]


def landmarks(
    model: Model,
    start: ScalarLike,
    end: ScalarLike,
    narrowest: ScalarLike,
    capacity: int,
    integrands: tuple[Quantity, ...] = (),
) -> Landmarks:
    """Up to `capacity` of each kind. A smooth term that needs steps below `narrowest` is narrow."""
    timing = Timing(model, integrands)
    timing.require_solvable()
    ends, narrow, are_all = jnp.array([start, end], float), jnp.zeros((0, 2)), jnp.array(True)
    if timing.needs_search or timing.has_pulses:
        still, fixed_ends, limit = jax.lax.stop_gradient((model, ends, narrowest))
        happenings, steps, are_all = _logs(still, integrands, fixed_ends, limit, capacity)
    if timing.has_pulses:
        stretches = jnp.hstack([steps.turns.point.t, steps.turns.stride.end])[:capacity]
        narrow = jnp.where(jnp.arange(capacity)[:, None] < steps.length, stretches, start)
    if not timing.needs_search:
        times = timing.jumps().clip(start, end)
        return Landmarks(times, jnp.zeros((len(times), 0), bool), narrow, are_all)

    def located(turn: Turn, is_real: Array) -> tuple[Array, Array]:
        def gap(t: Array) -> Array:
            return gap_of(timing, t, turn.point.y, turn.modes.now, turn.happening)

        t = turn.point.t
        first, slope = jax.lax.stop_gradient(jax.jvp(gap, (t,), (jnp.ones(()),)))
        for _ in range(2):  # each round makes one more order of derivative right
            t = t - (gap(t) - first) / jnp.where(slope < 0, slope, jnp.inf)
        return select(is_real, t, ends[0]), fired_events(timing.events, turn.happening) & is_real

    turns = happenings.turns._replace(is_step=happenings.turns.is_step[:, None])
    only_member = jax.tree.map(lambda part: part[:capacity, ..., 0], turns)
    times, fired = jax.vmap(located)(only_member, jnp.arange(capacity) < happenings.length)
    return Landmarks(times, fired, narrow, are_all)
