"""Step-size control for a tile: shared steps, but a verdict for each member."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .clock import Tile, flat, interval, put, width


class Progress(eqx.Module):
    states: Float[Array, "knots rows*members"]  # flat, which XLA copies with vectors
    alive: Bool[Array, " members"]
    charged: Float[Array, " members"]
    reached: Float[Array, " members"]
    wanted: Float[Array, ""]
    taken: Int[Array, ""]
    # The clock at the start of each accepted step, and the number taken before each knot.
    tape: tuple[Float[Array, " capacity"], Int[Array, " knots"]] | None


class TileController(diffrax.AbstractStepSizeController):
    """Takes the steps that the worst living member needs, lands on every knot, and records it.

    A member is charged for each step that it forces. Once it has spent `max_steps`, or cannot meet
    the tolerance at any step size, it is flagged and no longer has a say.
    """

    rtol: Float[Array, ""]
    atol: Float[Array, " members"]
    max_steps: int = eqx.field(static=True)
    taped: bool = eqx.field(static=True)

    def wrap(self, direction: Any) -> "TileController":
        return self

    def init(
        self, terms: Any, t0: Any, t1: Any, y0: Array, dt0: Any, args: Tile, *_: Any
    ) -> tuple[Array, Progress]:
        knots, members = len(args.knots), y0.shape[-1]
        tape = (jnp.zeros(knots + 2 * self.max_steps), jnp.zeros(knots, jnp.int32))
        progress = Progress(
            states=jnp.broadcast_to(y0.ravel(), (knots, y0.size)),
            alive=jnp.ones(members, bool),
            charged=jnp.zeros(members),
            reached=jnp.zeros(members),
            wanted=_first_step(args),
            taken=jnp.zeros((), jnp.int32),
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
        y_error: Array,
        error_order: float,
        old: Progress,
    ) -> tuple[Any, ...]:
        k = interval(t0)
        scale = self.atol + self.rtol * jnp.maximum(jnp.abs(y0), jnp.abs(y1))
        squares = jax.lax.stop_gradient(jnp.square(y_error / scale))
        errors = (sum(squares) if len(squares) <= 16 else squares.sum(0)) / len(squares)
        errors = jnp.where(old.alive, jnp.where(jnp.isnan(errors), jnp.inf, errors), 0.0)
        worst = errors.max()
        keep = worst <= 1
        arrived = keep & (t1 == 2 * k + 1)

        charged = old.charged + jnp.where((errors >= 1e-4 * worst) & ~arrived, 1.0, 0.0)
        smallest = t1 - t0 <= 64 * jnp.finfo(float).eps * jnp.maximum(t0, 1e-3)
        alive = old.alive & (charged <= self.max_steps) & ~(smallest & (errors > 1))

        factor = jnp.clip(0.9 * jnp.exp(jnp.log(worst) * (-0.5 / error_order)), 0.2, 10.0)
        wanted = (t1 - t0) * _width(args, k) * factor
        # A step cut short by a knot says nothing against the longer one that was wanted.
        wanted = jnp.where(factor >= 1, jnp.maximum(wanted, old.wanted), wanted)
        wanted = jnp.where((alive != old.alive).any(), _first_step(args), wanted)

        taken = old.taken + keep
        tape = old.tape and (put(old.tape[0], old.taken, t0), put(old.tape[1], k + 1, taken))
        progress = Progress(
            # The last write for an interval is that of the step which arrives.
            states=put(old.states, k + 1, flat(y1)),
            alive=alive,
            charged=charged,
            reached=jnp.where(alive & keep, t1, old.reached),
            wanted=wanted,
            taken=taken,
            tape=tape,
        )
        start = jnp.where(arrived, t1 + 1, jnp.where(keep, t1, t0))
        end = _step_end(args, start, wanted)
        return keep, start, end, arrived, progress, diffrax.RESULTS.successful


def _width(tile: Tile, k: Array) -> Array:
    return jax.lax.stop_gradient(width(tile, k)).max()


def _first_step(tile: Tile) -> Array:
    return jax.lax.stop_gradient(tile.knots[-1] - tile.knots[0]).max() / 32 + 1e-300


def _step_end(tile: Tile, start: Array, wanted: Array) -> Array:
    """The end of the first of the equal steps, none longer than wanted, to the next knot."""
    k = interval(start)
    knot = 2.0 * k + 1
    steps = jnp.ceil((knot - start) * _width(tile, k) / wanted)
    return jnp.where(steps > 1, start + (knot - start) / steps, knot)
