"""A tile of models as one system of differential equations."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, ScalarLike

from hbvjax.model.base import with_values
from hbvjax.model.dynamics import net_rates, scope
from hbvjax.model.model import Model
from hbvjax.model.quantities import Quantity, value_at
from hbvjax.model.state import flows_at

from .clock import interval, time_inside
from .layout import Rows, over_members, row


class Tile(eqx.Module):
    """One model, the values in which its members differ, and their knots."""

    model: Model
    values: dict[str, Float[Array, " members"]]
    knots: Float[Array, "knots #members"]
    integrands: tuple[Quantity, ...] = eqx.field(static=True)
    has_jumps: bool = eqx.field(static=True)


class Start(NamedTuple):
    """Everything that one integration depends on, and can be differentiated in."""

    tile: Tile
    y0: Rows
    rtol: Float[Array, ""]
    atol: Float[Array, " members"]

    def only(self, wanted: Bool[Array, " members"]) -> "Start":
        """The other members start as NaN, and so cost no steps."""
        return self._replace(y0=jnp.where(wanted, self.y0, jnp.nan))

    def map_members(self, function: Callable[[Array], Array]) -> "Start":
        """Apply a function to each array that has the members on its last axis."""
        own = (self.tile.values, self.tile.knots, self.y0, self.atol)
        values, knots, y0, atol = jax.tree.map(function, own)
        tile = dataclasses.replace(self.tile, values=values, knots=knots)
        return Start(tile, y0, self.rtol, atol)


def width(tile: Tile, k: Int[Array, ""]) -> Float[Array, " #members"]:
    """The real time that passes in interval k."""
    return row(tile.knots, k + 1) - row(tile.knots, k)


def vector_field(clock: ScalarLike, y: Rows, tile: Tile) -> Rows:
    """Per unit of the clock."""
    clock = jnp.asarray(clock, float)
    return width(tile, interval(clock)) * real_rates(clock, y, tile)


@jax.jit
def real_rates(clock: ScalarLike, y: Rows, tile: Tile) -> Rows:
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
