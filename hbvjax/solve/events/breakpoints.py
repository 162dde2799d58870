"""The breakpoints that a fixed grid must respect: switches, timed events and narrow pulses.

They are found by the solver's own event location, with the state held constant.
"""

from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, ScalarLike

from hbvjax.common.arrays import select
from hbvjax.model.model import Model
from hbvjax.model.quantities import Quantity
from hbvjax.solve.engine.field import SolverInputs, Tile
from hbvjax.solve.engine.layout import Rows, put
from hbvjax.solve.engine.stepper import SUCCESSFUL, Estimate, TileSolver
from hbvjax.solve.engine.tsit5 import Tsit5
from hbvjax.solve.grid import Breakpoints
from hbvjax.solve.options import MAX_STEPS
from hbvjax.solve.tolerances import Tolerances
from hbvjax.timing.timing import Timing

from .apply import at_root, fired_events
from .loop import Iteration, advance_to_output, blank_iteration, initial_integrator_state
from .state import INSTANT


class _ConstantSolver(TileSolver):
    def init(self, *_: object, **__: object) -> None:
        return None

    def step(  # type: ignore[override]
        self, terms: diffrax.ODETerm, t0: Array, t1: Array, y0: Rows, *_: object
    ) -> tuple[Rows, Estimate, dict[str, Rows], None, diffrax.RESULTS]:
        return y0, Estimate(0 * y0, 0 * y0), {"y0": y0, "y1": y0}, None, SUCCESSFUL


class _ConstantStepper(Tsit5):
    def solver(self) -> _ConstantSolver:  # type: ignore[override]
        return _ConstantSolver()


class _Log(NamedTuple):
    iterations: Iteration
    length: Int[Array, ""]

    def appended(self, iteration: Iteration, matters: Array) -> "_Log":
        """Append an iteration if it `matters`, and else write it to a spare place."""
        iterations = jax.tree.map(
            lambda all, one: put(all, self.length, one), self.iterations, iteration
        )
        return _Log(iterations, self.length + matters)


def _logs(
    model: Model,
    integrands: tuple[Quantity, ...],
    ends: Float[Array, " 2"],
    narrowest: ScalarLike,
    capacity: int,
) -> tuple[_Log, _Log, Bool[Array, ""]]:
    timing = Timing(model, integrands)
    tile = Tile(model, {}, ends[:, None], integrands, has_jumps=False)
    start = SolverInputs(tile, jnp.ones((timing.rows, 1)), Tolerances(*jnp.ones((4, 1))))
    state = initial_integrator_state(start, tuple(sorted(timing.events.parameters)))

    def note(logs: tuple[_Log, _Log], iteration: Iteration) -> tuple[_Log, _Log]:
        length, is_taken = (
            (iteration.proposal.end - iteration.point.t)[0],
            iteration.proposal.is_taken[0],
        )
        is_narrow = (INSTANT * (ends[1] - ends[0]) < length) & (length < narrowest)
        return (
            logs[0].appended(iteration, ~iteration.is_step),
            logs[1].appended(
                iteration, iteration.is_step & is_taken & is_narrow & timing.has_pulses
            ),
        )

    def has_room(logs: tuple[_Log, _Log]) -> Array:
        return (logs[0].length <= capacity) & (logs[1].length <= capacity)

    blank = jax.tree.map(
        lambda a: jnp.zeros((capacity + 1, *a.shape), a.dtype), blank_iteration(state)
    )
    empty = _Log(blank, jnp.array(0))
    state, logs = advance_to_output(
        _ConstantStepper(MAX_STEPS, 0), start, state, ends[1], note, (empty, empty), has_room
    )
    return *logs, has_room(logs) & state.alive[0]


def find_breakpoints(
    model: Model,
    start: ScalarLike,
    end: ScalarLike,
    narrowest: ScalarLike,
    capacity: int,
    integrands: tuple[Quantity, ...] = (),
) -> Breakpoints:
    """Find up to `capacity` of each kind. A pulse is narrow if it needs steps below `narrowest`."""
    timing = Timing(model, integrands)
    timing.require_solvable()
    ends, narrow, are_all = jnp.array([start, end], float), jnp.zeros((0, 2)), jnp.array(True)
    if timing.needs_event_location or timing.has_pulses:
        still, fixed_ends, limit = jax.lax.stop_gradient((model, ends, narrowest))
        events_log, steps, are_all = _logs(still, integrands, fixed_ends, limit, capacity)
    if timing.has_pulses:
        stretches = jnp.hstack([steps.iterations.point.t, steps.iterations.proposal.end])[:capacity]
        narrow = jnp.where(jnp.arange(capacity)[:, None] < steps.length, stretches, start)
    if not timing.needs_event_location:
        times = timing.jumps().clip(start, end)
        return Breakpoints(times, jnp.zeros((len(times), 0), bool), narrow, are_all)

    def located(one: Iteration, is_real: Array) -> tuple[Array, Array]:
        t = at_root(timing, one.point, one.modes, one.event, lambda t, y: jnp.zeros_like(y)).t
        return select(is_real, t, ends[0]), fired_events(timing.events, one.event) & is_real

    iterations = events_log.iterations._replace(is_step=events_log.iterations.is_step[:, None])
    only_member = jax.tree.map(lambda part: part[:capacity, ..., 0], iterations)
    times, fired = jax.vmap(located)(only_member, jnp.arange(capacity) < events_log.length)
    return Breakpoints(times, fired, narrow, are_all)
