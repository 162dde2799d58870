"""A tile of models as one system of differential equations."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, ScalarLike

from hbvjax.model.base import with_values
from hbvjax.model.dynamics import scope
from hbvjax.model.model import Model
from hbvjax.model.quantities import Quantity
from hbvjax.solve.tolerances import Tolerances
from hbvjax.structure.delays import Delays
from hbvjax.timing.sliding import Modes, rates_in_modes
from hbvjax.timing.timing import Timing, rates_of

from .clock import interval, time_inside
from .layout import Rows, over_members, row
from .memory import DelayedStates, Kernel


class Tile(eqx.Module):
    """One model, the values in which its members differ, and their stop times."""

    model: Model
    values: dict[str, Float[Array, "... members"]]
    stops: Float[Array, "stops #members"]
    integrands: tuple[Quantity, ...] = eqx.field(static=True)
    has_jumps: bool = eqx.field(static=True)
    has_pulses: bool = eqx.field(static=True, default=False)
    has_waves: bool = eqx.field(static=True, default=False)
    max_step: Float[Array, ""] | None = None
    earliest: Float[Array, ""] | float = -np.inf  # the rates are never evaluated before this
    # Where a solve carries on with new values, the old ones: a trigger may turn true by the change.
    earlier: dict[str, Float[Array, " members"]] = eqx.field(default_factory=dict)
    modes: Modes | None = None  # held through a step, where switches are searched for
    # The last `counted` rows start from zero again at each stop time where `restarts` is 1.
    counted: int = eqx.field(static=True, default=0)
    restarts: Float[Array, "stops #members"] | None = None
    jumps: Float[Array, "stops #members"] | None = None  # 1 where the rates may jump
    is_differentiated: Bool[Array, ""] | bool = False
    delays: Delays = eqx.field(static=True, default=Delays())
    lags: Float[Array, "delays members"] | None = None
    has_history: bool = eqx.field(static=True, default=False)  # that varies in time
    delayed: DelayedStates | None = None  # through the one step that the tile then stands for
    kernel: Kernel | None = None  # of fractional orders

    @property
    def rows(self) -> int:
        return len(self.model.compartments) + len(self.integrands)


class SolverInputs(NamedTuple):
    """The inputs of one integration, in which it can be differentiated."""

    tile: Tile
    y0: Rows
    tolerances: Tolerances

    def only(self, wanted: Bool[Array, " members"]) -> "SolverInputs":
        """Start the members that are not wanted as NaN, so that they cost no steps."""
        return self._replace(y0=jnp.where(wanted, self.y0, jnp.nan))

    def map_members(self, function: Callable[[Array], Array]) -> "SolverInputs":
        """Apply a function to each array that has the members on its last axis."""
        names = ("values", "earlier", "stops", "restarts", "jumps", "lags", "kernel")
        own = jax.tree.map(function, {name: getattr(self.tile, name) for name in names})
        y0, tolerances = jax.tree.map(function, (self.y0, self.tolerances))
        return SolverInputs(dataclasses.replace(self.tile, **own), y0, tolerances)


def width(tile: Tile, k: Int[Array, ""]) -> Float[Array, " #members"]:
    """Return the real time that passes in interval k."""
    return row(tile.stops, k + 1) - row(tile.stops, k)


def restarted(tile: Tile, clock: ScalarLike, y: Rows) -> Rows:
    """Reset the rows of incidence to zero if the clock is at an output time. The map is linear."""
    if tile.restarts is None:
        return y
    k, is_counted = interval(clock), np.arange(len(y))[:, None] >= len(y) - tile.counted
    return jnp.where(is_counted & (clock == 2 * k) & (row(tile.restarts, k) > 0), 0.0, y)


def is_at_jump(tile: Tile, clock: Array) -> Bool[Array, " #members"]:
    """Whether a step from this reading of the clock is the first after a jump."""
    if tile.jumps is None:
        return jnp.array([False])
    return (clock == 2 * interval(clock)) & (row(tile.jumps, interval(clock)) > 0)


def real_times_at(tile: Tile, clock: Array) -> Float[Array, " #members"]:
    k = interval(clock)
    return row(tile.stops, k) + (clock - 2 * k) * width(tile, k)


def vector_field(clock: ScalarLike, y: Rows, tile: Tile) -> Rows:
    """Evaluate the rates per unit of the solver's clock. With a kernel, only its terms have any."""
    clock = jnp.asarray(clock, float)
    rates, kernel, count = real_rates(clock, y, tile), tile.kernel, len(tile.model.compartments)
    if kernel is not None:
        terms = kernel.weights * rates - kernel.rates * kernel.split(y, count)[1]
        rates = kernel.joined(jnp.zeros_like(rates), terms, count)
    return width(tile, interval(clock)) * rates


@jax.jit
def real_rates(clock: ScalarLike, y: Rows, tile: Tile) -> Rows:
    """Evaluate the rates per unit of real time: of the compartments, then of the integrals."""
    count = len(tile.model.compartments)

    def rates(
        values: dict[str, Array], t: Array, state: Array, modes: Modes | None, past: Array | None
    ) -> Array:
        model = with_values(tile.model, values)
        if modes is not None:
            return rates_in_modes(Timing(model, tile.integrands), t, state, modes)
        earlier = None if past is None else tile.delays.reading(lambda _: model, past)
        return rates_of(model, tile.integrands, scope(model, t, state[:count], {}, earlier))

    times = _times(tile, interval(clock), clock, y)
    past = tile.delayed and tile.delayed.at(clock, y[:count])
    return over_members(rates, y.shape[-1], tile.values, times, y, tile.modes, past)


def _times(tile: Tile, k: Array, clock: ScalarLike, y: Rows) -> Float[Array, " members"]:
    first, last = row(tile.stops, k), row(tile.stops, k + 1)
    return jnp.broadcast_to(time_inside(first, last, clock - 2 * k, tile.earliest), y.shape[-1:])


def step_roughness(t0: Array, t1: Array, y: Rows, tile: Tile) -> Float[Array, " members"]:
    """Measure a step's length against the model's smooth pulses. Over 1, it could hide one."""

    def one(values: dict[str, Array], first: Array, last: Array, state: Array) -> Array:
        timing = Timing(with_values(tile.model, values), tile.integrands)
        return timing.roughness(first, last, state[: timing.rows], None)

    t0, t1, y, tile = jax.lax.stop_gradient((t0, t1, y, tile))
    ends = [_times(tile, interval(t0), clock, y) for clock in (t0, t1)]
    return over_members(one, y.shape[-1], tile.values, *ends, y)


def forcing_frequency(t0: Array, t1: Array, y: Rows, tile: Tile) -> Float[Array, " members"]:
    """Return the angular frequency of the fastest periodic term, at the end of a step."""

    def one(values: dict[str, Array], t: Array, state: Array, modes: Modes | None) -> Array:
        timing = Timing(with_values(tile.model, values), tile.integrands)
        return timing.angular_frequency(t, state[: timing.rows], modes and modes.now)

    times = _times(tile, interval(t0), t1, y)
    return over_members(one, y.shape[-1], tile.values, times, y, tile.modes)
