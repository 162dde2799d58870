"""The steps that have been taken, and the delayed states that a new step reads from them.

Each member keeps its steps in a ring, with their dense output. A step samples each delayed state at
Chebyshev's nodes, and the polynomial through those is then a known forcing of an ordinary equation.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hbvjax.model.base import with_values
from hbvjax.model.memory.history import history_at
from hbvjax.runtime.parallel.hardware import hardware
from hbvjax.solve.engine.field import Tile
from hbvjax.solve.engine.layout import least_of_rows, over_members, row
from hbvjax.solve.engine.memory import (
    NODES,
    DelayedStates,
    Polynomial,
    polynomial_at,
    without_undershoot,
)

# A step reads at most so many earlier ones for each delay, and so cannot pass over what happened
# in short steps. That also bounds the search for them.
WINDOW = 6
POWERS = 5  # of the dense output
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
    polynomial = rest.reshape(*rest.shape[:-2], POWERS, -1, rest.shape[-1])
    return Piece(start, length, jnp.moveaxis(polynomial, -3, 0))


def constant_piece(t: Float[Array, " members"], y: Float[Array, "state members"]) -> Piece:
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
        wanted = np.arange(members, dtype=np.int32) * capacity + jax.lax.rem(
            places, np.int32(capacity)
        )
        numbers = jax.lax.GatherDimensionNumbers((places.ndim,), (0,), (0,))
        rows = self.rows.reshape(-1, width)
        found = jax.lax.gather(
            rows, wanted[..., None], numbers, (1, count or width), mode="promise_in_bounds"
        )
        return found.swapaxes(-1, -2)

    def updated(
        self,
        places: Int[Array, "... members"],
        rows: Float[Array, "... numbers members"],
        adds: bool = False,
    ) -> "Ring":
        """Write rows, or add them to what is there."""
        members, places = len(self.rows), jax.lax.rem(places, np.int32(self.capacity))
        if not hardware().is_cpu:
            target, rows = self.rows.at[np.arange(members), places], rows.swapaxes(-1, -2)
            return Ring(target.add(rows) if adds else target.set(rows))
        places, rows = places.ravel(), rows.swapaxes(-1, -2).reshape(places.size, 1, 1, -1)

        def one(index: Array, old: Array) -> Array:  # with a scatter, no loop is compiled whole
            where = (jax.lax.rem(index, np.int32(members)), row(places, index), np.int32(0))
            new = row(rows, index)
            new += jax.lax.dynamic_slice(old, where, new.shape) if adds else 0.0
            return jax.lax.dynamic_update_slice(old, new, where, allow_negative_indices=False)

        return Ring(jax.lax.fori_loop(jnp.int32(0), jnp.int32(len(places)), one, self.rows))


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


def known_states(
    tile: Tile, t0: Array, t1: Array, read: Piece
) -> Float[Array, "nodes delays state members"]:
    """Sample the delayed states in the history, or in `read`, the earlier step of each."""
    then, start = node_times(t0, t1) - cast(Array, tile.lags), tile.stops[0]
    is_history = then < start

    def history(values: dict[str, Array], times: Array) -> Array:
        model = with_values(tile.model, values)
        return jax.vmap(jax.vmap(lambda t: history_at(model, t)))(times)

    stated = over_members(history, len(t0), tile.values, jnp.where(is_history, then, start))
    is_history, then = is_history[..., None, :], then[..., None, :]
    kept = read.at(jnp.where(is_history | (then >= t0), read.start, then))
    stays_positive = (read.polynomial[0] >= 0) & (polynomial_at(read.polynomial, 1.0) >= 0)
    return jnp.where(is_history, stated, without_undershoot(kept, stays_positive))


def delayed_states(tile: Tile, t0: Array, t1: Array, known: Array, guess: Piece) -> DelayedStates:
    """Complete the `known` states by those within the step itself, for which `guess` stands."""
    now, lags = node_times(t0, t1)[..., None, :], cast(Array, tile.lags)[:, None]
    then = now - lags
    is_short = (lags < (t1 - t0) / 2) & (then[0] >= tile.stops[0])

    def with_own() -> Array:
        values = jnp.where(then < t0, known, guess.at(jnp.maximum(then, t0)))
        return values - jnp.where(is_short, guess.at(now), 0.0)

    values = jax.lax.cond((then[-1] >= t0).any(), with_own, lambda: known)
    return DelayedStates(values, is_short.astype(float), ~is_short & (least_of_rows(values) >= 0))
