"""Step-size control for a tile: shared steps, but a verdict for each member."""

import functools
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, ScalarLike

from hbvjax.solve.engine.clock import interval, last_clock
from hbvjax.solve.engine.field import SolverInputs, Tile, step_roughness, width
from hbvjax.solve.engine.layout import Rows, flat, least_and_greatest, put
from hbvjax.solve.engine.stepper import SUCCESSFUL, Estimate, Step, Stepper
from hbvjax.solve.tolerances import Tolerances

from .monitor import Monitor, after_step, initial_monitor, judge_step
from .stability import count_stiffness, is_stiff


class Tape(NamedTuple):
    """The accepted steps, for the reverse pass to take again."""

    clocks: Float[Array, " capacity"]  # at the start of each step
    steps_before: Int[Array, " stops"]  # how many were taken before each stop time


class StepState(NamedTuple):
    """The state from which the next step is chosen. None of it has a derivative."""

    alive: Bool[Array, " members"]
    steps_used: Float[Array, " members"]  # the steps that each member has forced
    reached: Float[Array, " members"]  # the clock at each member's last good step
    wanted: Float[Array, ""]  # the length of the next step, in real time
    taken: Int[Array, ""]
    stiffness: Int[Array, ""]  # the stiffness counter
    stiff: Bool[Array, " members"]  # it has left the tile, for the implicit solver
    monitor: Monitor
    tape: Tape | None


class ControllerState(NamedTuple):
    """The states saved so far, and the state of step control."""

    states: Float[Array, "stops rows*members"]  # flat, which XLA copies with vectors
    control: StepState


class TileController(diffrax.AbstractStepSizeController):
    """Takes the steps that the worst living member needs, lands on every stop time, and records it.

    A member is charged for each step that it forces. Once it has spent `max_steps`, has proved
    stiff, or cannot meet the tolerance at any step size, it is flagged and no longer has a say. One
    that starts as NaN never has any. The solve ends early once none is left.
    """

    tolerances: Tolerances
    stepper: Stepper = eqx.field(static=True)
    is_taped: bool = eqx.field(static=True)

    def wrap(self, direction: ScalarLike) -> "TileController":
        return self

    def init(  # type: ignore[override]
        self,
        terms: diffrax.ODETerm,
        t0: Array,
        t1: Array,
        y0: Rows,
        dt0: None,
        args: Tile,
        *_: object,
    ) -> tuple[Array, ControllerState]:
        stops, members = len(args.stops), y0.shape[-1]
        tape = None
        if self.is_taped:
            clocks = jnp.zeros(stops + self.stepper.recorded_steps)
            tape = Tape(clocks, jnp.zeros(stops, jnp.int32))
        control = StepState(
            alive=jnp.isfinite(y0).all(0),
            steps_used=jnp.zeros(members),
            reached=jnp.zeros(members),
            wanted=first_step(args),
            taken=jnp.zeros((), jnp.int32),
            stiffness=jnp.zeros((), jnp.int32),
            stiff=jnp.zeros(members, bool),
            monitor=initial_monitor(self.stepper, SolverInputs(args, y0, self.tolerances)),
            tape=tape,
        )
        states = jnp.broadcast_to(y0.ravel(), (stops, y0.size))
        return step_end(args, t0, control.wanted), ControllerState(states, control)

    def adapt_step_size(  # type: ignore[override]
        self,
        t0: Array,
        t1: Array,
        y0: Array,
        y1: Array,
        args: Tile,
        y_error: Estimate,
        error_order: float,
        old: ControllerState,
    ) -> tuple[Array, Array, Array, Array, ControllerState, diffrax.RESULTS]:
        step = Step(args, (t0, t1), y0, y1, y_error)
        inputs = jax.lax.stop_gradient((self, step, old.control))
        keep, start, end, arrived, control = _choose_next_step(*inputs, error_order)
        # The last write for an interval is that of the step which arrives.
        states = put(old.states, interval(t0) + 1, flat(y1))
        return keep, start, end, arrived, ControllerState(states, control), SUCCESSFUL


# `diffeqsolve` traces its loop three times, and a derivative once more. This is traced once.
@functools.partial(jax.jit, static_argnums=3)
def _choose_next_step(
    controller: TileController, step: Step, old: StepState, error_order: float
) -> tuple[Array, Array, Array, Array, StepState]:
    """Judge a step. Returns whether to keep it, the next one's ends, and the new state.

    The fourth result says whether the step arrived at a stop time.
    """
    args, (t0, t1), y0, *_ = step
    k, stepper = interval(t0), controller.stepper
    monitor, errors = judge_step(old.monitor, controller.tolerances, step, span_of(args), old.alive)
    if args.has_pulses:  # as an error, by which the step shrinks in proportion
        errors = jnp.maximum(errors, step_roughness(t0, t1, y0, args) ** (2 * error_order))
    errors = jnp.where(old.alive, jnp.where(jnp.isnan(errors), jnp.inf, errors), 0.0)
    _, worst = least_and_greatest(errors)
    keep = worst <= 1
    arrived = keep & (t1 == 2 * k + 1)

    # The errors are squared, so this charges members within a hundredth of the worst. One that
    # limits the step's length counts as if its error did.
    length = (t1 - t0) * widest(args, k)
    is_limiting = old.alive & (length > 0.4 * monitor.longest(args))
    is_near_worst = errors >= 1e-4 * jnp.maximum(worst, is_limiting.any())
    is_counted = old.alive & (is_limiting | is_near_worst) & ~arrived
    steps_used = old.steps_used + jnp.where(is_counted, 1.0, 0.0)
    smallest = (t1 - t0 <= 64 * jnp.finfo(float).eps * jnp.maximum(t0, 1e-12)) | (length == 0)
    alive = old.alive & (steps_used <= stepper.max_steps) & ~(smallest & (errors > 1))

    looks_stiff = (old.alive & monitor.looks_stiff(stepper, step)).any()
    stiffness = count_stiffness(old.stiffness, looks_stiff, keep)
    # Those that would prove stiff next leave too, or each would hold the tile up in its turn.
    leaves = is_stiff(stiffness) & old.alive & monitor.would_look_stiff(stepper, step)
    alive &= ~leaves

    wanted = next_length(length, worst, old.wanted, error_order)
    wanted = jnp.where((alive != old.alive).any(), first_step(args), wanted)

    is_costly = steps_used > stepper.max_steps / 2
    monitor = after_step(
        monitor, controller.tolerances, step, span_of(args), old.alive, keep, is_costly
    )
    taken = old.taken + keep
    tape = old.tape
    if tape is not None:
        tape = Tape(put(tape.clocks, old.taken, t0), put(tape.steps_before, k + 1, taken))
    new = StepState(
        alive=alive,
        steps_used=steps_used,
        reached=jnp.where(alive & keep, t1, old.reached),
        wanted=wanted,
        taken=taken,
        stiffness=jnp.where(is_stiff(stiffness), 0, stiffness),
        stiff=old.stiff | leaves,
        monitor=monitor,
        tape=tape,
    )
    start = jnp.where(arrived, t1 + 1, jnp.where(keep, t1, t0))
    start = jnp.where(alive.any(), start, last_clock(args.stops))
    longest, _ = least_and_greatest(jnp.where(alive, monitor.longest(args), jnp.inf))
    end = step_end(args, start, jnp.minimum(wanted, longest))
    return keep, start, end, arrived, new


def next_length(length: Array, worst: Array, wanted: Array, error_order: float) -> Array:
    """Choose the next step from this one's length, its squared error, and what was `wanted`."""
    factor = jnp.clip(0.9 * jnp.exp(jnp.log(worst) * (-0.5 / error_order)), 0.2, 10.0)
    # A step cut short by a stop time says nothing against the longer one that was wanted.
    return jnp.where(factor >= 1, jnp.maximum(length * factor, wanted), length * factor)


def widest(tile: Tile, k: Array) -> Array:
    """Return the most real time that any member passes in interval k."""
    return jax.lax.stop_gradient(width(tile, k)).max()


def span_of(tile: Tile) -> Array:
    return jax.lax.stop_gradient(tile.stops[-1] - tile.stops[0]).max() + 1e-290


def first_step(tile: Tile) -> Array:
    return span_of(tile) / 32


def step_end(tile: Tile, start: Array, wanted: Array) -> Array:
    """Divide the way to the next stop time into equal steps, and return the first one's end."""
    k = interval(start)
    stop = 2.0 * k + 1
    if tile.max_step is not None:
        wanted = jnp.minimum(wanted, jax.lax.stop_gradient(tile.max_step))
    steps = jnp.ceil((stop - start) * widest(tile, k) / wanted)
    return jnp.where(steps > 1, start + (stop - start) / steps, stop)
