"""The solver's clock, on which every member of a tile meets its outputs and jumps together.

A member's *knots* are its start, output times and jumps, in order. Between knots k and k + 1 the
clock runs from 2k to 2k + 1, whatever the real times are. So no step straddles a jump, repeated
times cost nothing, and the time of a jump is an ordinary factor that autodiff can see.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, ScalarLike

from hbvjax.model.base import with_values
from hbvjax.model.dynamics import net_rates, scope
from hbvjax.model.model import Model
from hbvjax.model.quantities import Quantity, value_at
from hbvjax.model.state import flows_at


class Tile(eqx.Module):
    """One model, the values in which its members differ, and their knots."""

    model: Model
    values: dict[str, Float[Array, " members"]]
    knots: Float[Array, "knots #members"]
    integrands: tuple[Quantity, ...] = eqx.field(static=True)
    has_jumps: bool = eqx.field(static=True)


class Settings(NamedTuple):
    implicit: bool
    max_steps: int


class Start(NamedTuple):
    tile: Tile
    y0: Float[Array, "rows members"]
    rtol: Float[Array, ""]
    atol: Float[Array, " members"]


def interval(clock: ScalarLike) -> Int[Array, ""]:
    return (jnp.asarray(clock) * 0.5 + 0.25).astype(jnp.int32)


def row(array: Array, index: Int[Array, ""]) -> Array:
    return jax.lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def put(array: Array, index: Int[Array, ""], value: Any) -> Array:
    return jax.lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def flat(rows: Float[Array, "rows members"]) -> Float[Array, " rows*members"]:
    """XLA copies one long row with vector instructions, but many short ones number by number.

    A reshape would be fused into the arithmetic as a gather; slices and a concatenation are not.
    """
    return jnp.concatenate(jnp.unstack(rows)) if _is_short(rows) else rows.ravel()


def like(rows: Float[Array, "rows members"], values: Array) -> Float[Array, "rows members"]:
    """The inverse of `flat`."""
    return (
        jnp.stack(jnp.split(values, len(rows))) if _is_short(rows) else values.reshape(rows.shape)
    )


def _is_short(rows: Array) -> bool:
    """Elsewhere the slices cost more in compilation than they save."""
    return len(rows) <= 16 and rows.shape[1] >= 16


def time_inside(first: Array, last: Array, fraction: ScalarLike) -> Array:
    """A time between two knots, kept off both so that a jump there is seen from the inside."""
    t = first + fraction * (last - first)
    margin = 16 * jnp.finfo(float).eps * (jnp.abs(first) + jnp.abs(last) + 1)
    inside = jnp.minimum(jnp.maximum(t, first + margin), last - margin)
    return t + jax.lax.stop_gradient(inside - t)


def over_members(function: Callable[..., Any], members: int, *arguments: Any) -> Any:
    """Map a function written for one trajectory over the last axis."""
    return jax.vmap(function, in_axes=-1, out_axes=-1, axis_size=members)(*arguments)


def width(tile: Tile, k: Int[Array, ""]) -> Float[Array, " #members"]:
    """The real time that passes in interval k."""
    return row(tile.knots, k + 1) - row(tile.knots, k)


def vector_field(
    clock: ScalarLike, y: Float[Array, "rows members"], tile: Tile
) -> Float[Array, "rows members"]:
    clock = jnp.asarray(clock, float)
    return width(tile, interval(clock)) * real_rates(clock, y, tile)


@jax.jit
def real_rates(
    clock: ScalarLike, y: Float[Array, "rows members"], tile: Tile
) -> Float[Array, "rows members"]:
    """Per unit of real time. The rows are the compartments, then the running integrals."""
    k = interval(clock)
    first, last = row(tile.knots, k), row(tile.knots, k + 1)
    compartments = tile.model.compartments

    def rates(values: dict[str, Array], t: Array, state: Array) -> Array:
        x = scope(with_values(tile.model, values), t, state[: len(compartments)])
        net = net_rates(compartments, flows_at(x))
        integrals = [value_at(x, each)[None] for each in tile.integrands]
        return jnp.concatenate([net, *integrals])

    times = jnp.broadcast_to(time_inside(first, last, clock - 2 * k), y.shape[-1:])
    return over_members(rates, y.shape[-1], tile.values, times, y)
