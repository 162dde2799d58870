"""The steps that have been taken, and the delayed states that a new step reads from them.

Each member keeps its steps in a ring, with their dense output. A step samples each delayed state at
Chebyshev's nodes, and the polynomial through those is then a known forcing of an ordinary equation.
No node is at an end of the step, so none is in doubt about its side of a breakpoint.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hbvjax.common.arrays import select
from hbvjax.model.base import with_values
from hbvjax.model.memory.history import history_at
from hbvjax.runtime.parallel.hardware import hardware
from hbvjax.solve.engine.field import Tile
from hbvjax.solve.engine.layout import combined, over_members
from hbvjax.solve.engine.memory import DelayedStates, Polynomial, polynomial_at

# A step reads at most so many earlier ones for each delay, and so cannot pass over what happened
# in short steps. That also bounds the search for them.
WINDOW = 6
POWERS = 5  # of the dense output
NODES = (1 - np.cos(np.pi * (np.arange(6) + 0.5) / 6)) / 2
_TO_POWERS = np.linalg.inv(np.vander(NODES, increasing=True))
_FARTHEST = 4.0  # lengths of a step, beyond which its polynomial is not extrapolated


class Piece(NamedTuple):
    """The dense output of one step, or of several along leading axes."""

    start: Float[Array, "... 1 members"]
    length: Float[Array, "... 1 members"]
    polynomial: Float[Array, "powers ... state members"]

    def at(self, t: Array) -> Array:
        share = (t - self.start) / jnp.where(self.length > 0, self.length, 1.0)
        return polynomial_at(self.polynomial, jnp.where(share < _FARTHEST, share, _FARTHEST))

    @property
    def packed(self) -> Float[Array, "... numbers members"]:
        return jnp.concatenate([self.start, self.length, *self.polynomial], axis=-2)


def unpacked(numbers: Float[Array, "... numbers members"]) -> Piece:
    start, length, rest = jnp.split(numbers, [1, 2], axis=-2)
    return Piece(start, length, jnp.stack(jnp.split(rest, POWERS, axis=-2)))


def standing_still(t: Float[Array, " members"], y: Float[Array, "state members"]) -> Piece:
    polynomial: Polynomial = jnp.zeros((POWERS, *y.shape)).at[0].set(y)
    return Piece(t[None], jnp.ones_like(t)[None], polynomial)


class Ring(NamedTuple):
    """Rows of numbers for each member. Row n stands at n modulo the capacity."""

    rows: Float[Array, "members capacity numbers"]

    @property
    def capacity(self) -> int:
        return self.rows.shape[1]

    def read(self, places: Int[Array, "... members"], count: int | None = None) -> Array:
        """Gather rows, or their first `count` numbers, with the members on the last axis."""
        members, capacity, width = self.rows.shape
        first = (np.arange(members, dtype=np.int32) * capacity + places % capacity) * width
        wanted = first[..., None, :] + np.arange(count or width, dtype=np.int32)[:, None]
        return (
            self.rows.ravel().at[wanted].get(mode="promise_in_bounds", wrap_negative_indices=False)
        )

    def written(
        self, places: Int[Array, " members"], rows: Float[Array, "numbers members"]
    ) -> "Ring":
        places, rows = places % self.capacity, rows.T
        if not hardware().is_cpu:
            return Ring(self.rows.at[np.arange(len(rows)), places].set(rows))

        def one(member: Array, old: Array) -> Array:  # with a scatter, no loop is compiled whole
            where = (member, places[member], jnp.int32(0))
            return jax.lax.dynamic_update_slice(old, rows[member][None, None], where)

        return Ring(jax.lax.fori_loop(jnp.int32(0), jnp.int32(len(rows)), one, self.rows))

    def added(self, places: Int[Array, "... members"], rows: Array) -> "Ring":
        where = (np.arange(len(self.rows)), places % self.capacity)
        return Ring(self.rows.at[where].add(rows.swapaxes(-1, -2)))


def window_ends(
    ring: Ring, cursors: Int[Array, "delays members"], taken: Int[Array, " members"]
) -> Float[Array, "window delays members"]:
    """Return the ends of the steps from each cursor on. One that is still to come has none."""
    places = cursors + np.arange(WINDOW, dtype=np.int32)[:, None, None]
    own = jax.lax.stop_gradient(ring).read(places, 2)
    return jnp.where(places < taken, own[..., 0, :] + own[..., 1, :], np.inf)


def node_times(t0: Array, t1: Array) -> Float[Array, "nodes 1 members"]:
    return t0 + NODES[:, None, None] * (t1 - t0)


def steps_holding(times: Array, cursors: Array, ends: Array) -> Int[Array, "... delays members"]:
    """Find the step in which each of these delayed times lies."""
    return cursors + sum((times >= end).astype(jnp.int32) for end in ends)


def reaches_itself(t0: Array, t1: Array, lags: Array) -> Bool[Array, " members"]:
    return (node_times(t0, t1)[-1] - lags >= t0).any(0)


def delayed_states(tile: Tile, t0: Array, t1: Array, read: Piece, guess: Piece) -> DelayedStates:
    """Interpolate each delayed state through a step.

    `read` has the earlier step for each node and delay, and `guess` stands for this step itself.
    """
    assert tile.lags is not None
    now, start = node_times(t0, t1), tile.stops[0]
    then = now - tile.lags
    is_history = then < start

    def history(values: dict[str, Array], times: Array) -> Array:
        model = with_values(tile.model, values)
        return jax.vmap(jax.vmap(lambda t: history_at(model, t)))(times)

    stated = over_members(history, len(t0), tile.values, jnp.where(is_history, then, start))
    is_history, then, now = (one[..., None, :] for one in (is_history, then, now))
    kept = read.at(jnp.where(is_history | (then >= t0), read.start, then))
    values = select(is_history, stated, select(then < t0, kept, guess.at(jnp.maximum(then, t0))))
    is_short = (tile.lags < (t1 - t0) / 2)[:, None] & ~is_history[0]
    values -= jnp.where(is_short, guess.at(now), 0.0)
    # In differences, so that a constant is interpolated without rounding.
    changes = values - values[0]
    powers = [combined(weights, changes, range(1, len(NODES))) for weights in _TO_POWERS]
    return DelayedStates(jnp.stack([values[0] + powers[0], *powers[1:]]), is_short.astype(float))
