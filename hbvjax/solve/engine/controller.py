"""Step-size control for a tile: shared steps, but a verdict for each member."""

from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, ScalarLike

from .clock import interval, last_clock
from .field import Tile, step_roughness, width
from .layout import Rows, flat, put, sum_of_rows
from .stepper import SUCCESSFUL, Estimate

_DOUBTS_TO_GIVE_UP = 30


class Tape(NamedTuple):
    """The accepted steps, for the reverse pass to take again."""

    clocks: Float[Array, " capacity"]  # at the start of each step
    steps_before: Int[Array, " knots"]  # how many were taken before each knot


class Progress(eqx.Module):
    """The controller's state."""

    states: Float[Array, "knots rows*members"]  # flat, which XLA copies with vectors
    alive: Bool[Array, " members"]
    charged: Float[Array, " members"]  # the steps that each member has forced
    reached: Float[Array, " members"]  # the clock at each member's last good step
    wanted: Float[Array, ""]  # the length of the next step, in real time
    taken: Int[Array, ""]
    doubts: Int[Array, ""]  # the evidence of stiffness, which other steps wear away
    tape: Tape | None

    @property
    def is_stiff(self) -> Bool[Array, ""]:
        return self.doubts >= _DOUBTS_TO_GIVE_UP


class TileController(diffrax.AbstractStepSizeController):
    """Takes the steps that the worst living member needs, lands on every knot, and records it.

    A member is charged for each step that it forces. Once it has spent `max_steps`, or cannot meet
    the tolerance at any step size, it is flagged and no longer has a say. One that starts as NaN
    never has any. The solve ends early once the whole tile has failed, or has proved stiff.
    """

    rtol: Float[Array, ""]
    atol: Float[Array, " members"]
    max_steps: int = eqx.field(static=True)
    taped: bool = eqx.field(static=True)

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
    ) -> tuple[Array, Progress]:
        knots, members = len(args.knots), y0.shape[-1]
        tape = Tape(jnp.zeros(knots + 2 * self.max_steps), jnp.zeros(knots, jnp.int32))
        progress = Progress(
            states=jnp.broadcast_to(y0.ravel(), (knots, y0.size)),
            alive=jnp.isfinite(y0).all(0),
            charged=jnp.zeros(members),
            reached=jnp.zeros(members),
            wanted=_first_step(args),
            taken=jnp.zeros((), jnp.int32),
            doubts=jnp.zeros((), jnp.int32),
            tape=tape if self.taped else None,
        )
        return _step_end(args, t0, progress.wanted), progress

    def adapt_step_size(  # type: ignore[override]
        self,
        t0: Array,
        t1: Array,
        y0: Array,
        y1: Array,
        args: Tile,
        y_error: Estimate,
        error_order: float,
        old: Progress,
    ) -> tuple[Array, Array, Array, Array, Progress, diffrax.RESULTS]:
        k = interval(t0)
        scale = self.atol + self.rtol * jnp.maximum(jnp.abs(y0), jnp.abs(y1))
        squares = jax.lax.stop_gradient(jnp.square(y_error.error / scale))
        errors = sum_of_rows(squares) / len(squares)
        if args.has_pulses:  # as an error, by which the step shrinks in proportion
            errors = jnp.maximum(errors, step_roughness(t0, t1, y0, args) ** (2 * error_order))
        errors = jnp.where(old.alive, jnp.where(jnp.isnan(errors), jnp.inf, errors), 0.0)
        worst = errors.max()
        keep = worst <= 1
        arrived = keep & (t1 == 2 * k + 1)

        # The errors are squared, so this charges members within a hundredth of the worst.
        charged = old.charged + jnp.where(old.alive & (errors >= 1e-4 * worst) & ~arrived, 1.0, 0.0)
        smallest = t1 - t0 <= 64 * jnp.finfo(float).eps * jnp.maximum(t0, 1e-12)
        alive = old.alive & (charged <= self.max_steps) & ~(smallest & (errors > 1))

        factor = jnp.clip(0.9 * jnp.exp(jnp.log(worst) * (-0.5 / error_order)), 0.2, 10.0)
        wanted = (t1 - t0) * _width(args, k) * factor
        # A step cut short by a knot says nothing against the longer one that was wanted.
        wanted = jnp.where(factor >= 1, jnp.maximum(wanted, old.wanted), wanted)
        wanted = jnp.where((alive != old.alive).any(), _first_step(args), wanted)

        doubts = old.doubts
        if y_error.looks_stiff is not None:
            evidence = jnp.where((old.alive & (y_error.looks_stiff > 0)).any(), 2, -1)
            doubts = jnp.maximum(doubts + (keep * evidence).astype(jnp.int32), 0)

        taken = old.taken + keep
        tape = old.tape
        if tape is not None:
            tape = Tape(put(tape.clocks, old.taken, t0), put(tape.steps_before, k + 1, taken))
        progress = Progress(
            # The last write for an interval is that of the step which arrives.
            states=put(old.states, k + 1, flat(y1)),
            alive=alive,
            charged=charged,
            reached=jnp.where(alive & keep, t1, old.reached),
            wanted=wanted,
            taken=taken,
            doubts=doubts,
            tape=tape,
        )
        start = jnp.where(arrived, t1 + 1, jnp.where(keep, t1, t0))
        start = jnp.where(alive.any() & ~progress.is_stiff, start, last_clock(args.knots))
        end = _step_end(args, start, wanted)
        return keep, start, end, arrived, progress, SUCCESSFUL


def _width(tile: Tile, k: Array) -> Array:
    return jax.lax.stop_gradient(width(tile, k)).max()


def _first_step(tile: Tile) -> Array:
    return jax.lax.stop_gradient(tile.knots[-1] - tile.knots[0]).max() / 32 + 1e-300


def _step_end(tile: Tile, start: Array, wanted: Array) -> Array:
    """The end of the first of the equal steps, none longer than wanted, to the next knot."""
    k = interval(start)
    knot = 2.0 * k + 1
    if tile.max_step is not None:
        wanted = jnp.minimum(wanted, jax.lax.stop_gradient(tile.max_step))
    steps = jnp.ceil((knot - start) * _width(tile, k) / wanted)
    return jnp.where(steps > 1, start + (knot - start) / steps, knot)
