"""A tile of models as one system of differential equations."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, ScalarLike

from hbvjax.model.base import with_values
from hbvjax.model.dynamics import scope
from hbvjax.model.model import Model
from hbvjax.model.quantities import Quantity
from hbvjax.timing.sliding import Modes, rates_in_modes
from hbvjax.timing.timing import Timing, rates_of

from .clock import interval, time_inside
from .layout import Rows, over_members, row


class Tile(eqx.Module):
    """One model, the values in which its members differ, and their knots."""

    model: Model
    values: dict[str, Float[Array, " members"]]
    knots: Float[Array, "knots #members"]
    integrands: tuple[Quantity, ...] = eqx.field(static=True)
    has_jumps: bool = eqx.field(static=True)
    has_pulses: bool = eqx.field(static=True, default=False)
    needs_search: bool = eqx.field(static=True, default=False)
    max_step: Float[Array, ""] | None = None
    # Where a solve carries on with new values, the old ones: a trigger may turn true by the change.
    earlier: dict[str, Float[Array, " members"]] = eqx.field(default_factory=dict)
    modes: Modes | None = None  # held through a step, where switches are searched for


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
        own = (self.tile.values, self.tile.earlier, self.tile.knots, self.y0, self.atol)
        values, earlier, knots, y0, atol = jax.tree.map(function, own)
        tile = dataclasses.replace(self.tile, values=values, earlier=earlier, knots=knots)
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

    def rates(values: dict[str, Array], t: Array, state: Array, modes: Modes | None) -> Array:
        model = with_values(tile.model, values)
        if modes is not None:
            return rates_in_modes(Timing(model, tile.integrands), t, state, modes)
        return rates_of(model, tile.integrands, scope(model, t, state[: len(model.compartments)]))

    times = _times(tile, interval(clock), clock, y)
    return over_members(rates, y.shape[-1], tile.values, times, y, tile.modes)


def _times(tile: Tile, k: Array, clock: ScalarLike, y: Rows) -> Float[Array, " members"]:
    first, last = row(tile.knots, k), row(tile.knots, k + 1)
    return jnp.broadcast_to(time_inside(first, last, clock - 2 * k), y.shape[-1:])


def step_roughness(t0: Array, t1: Array, y: Rows, tile: Tile) -> Float[Array, " members"]:
    """Above 1 where the step between two readings of the clock could hide a smooth pulse."""

    def one(values: dict[str, Array], first: Array, last: Array, state: Array) -> Array:
        timing = Timing(with_values(tile.model, values), tile.integrands)
        return timing.roughness(first, last, state, None)

    t0, t1, y, tile = jax.lax.stop_gradient((t0, t1, y, tile))
    ends = [_times(tile, interval(t0), clock, y) for clock in (t0, t1)]
    return over_members(one, y.shape[-1], tile.values, *ends, y)
