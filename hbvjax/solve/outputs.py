"""From the solved states to the outputs that were asked for."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from hbvjax.common.arrays import AnyArray, item
from hbvjax.expressions.arithmetic import Number
from hbvjax.expressions.expression import Expression
from hbvjax.model.base import with_values
from hbvjax.model.dynamics import scope
from hbvjax.model.model import Model
from hbvjax.model.quantities import Peaked, Quantity, counted_flows, flux, over_time, value_at
from hbvjax.model.state import State, add_known, time_of
from hbvjax.structure.delays import Delays

from .members import Members
from .peaks.running import Peak, higher, peaks_by_key

_NOTHING = Expression("0")


@dataclass(frozen=True)
class Flux:
    """The rate of the flows of one name. An incidence is its integral over a period."""

    name: str

    def __call__(self, t: Number, x: State) -> Number:
        return flux(self.name, t, x)


class Totals(NamedTuple):
    """What outputs read of the past, beside the state: by key, or for each peaked quantity."""

    known: dict[str, Float[Array, "times members"]]  # incidences and integrals
    peaks: list[Peak]  # before each time, which the value at that time may yet exceed


def integrands_of(outputs: tuple[Quantity, ...], locates_peaks: bool) -> tuple[Quantity, ...]:
    """List the rows that outputs add to a solve: integrals, three for each peak, and flows."""
    running = over_time(outputs)
    peaks = running.peaked if locates_peaks else ()
    return (
        *running.integrals.values(),
        *(row for one in peaks for row in (Peaked(one), _NOTHING, _NOTHING)),
        *map(Flux, counted_flows(outputs)),
    )


def incidences(
    pieces: Float[Array, "times flows members"], since: Int[AnyArray, "times *members"] | None
) -> Float[Array, "times flows members"]:
    """What has flowed since the place `since` in (start, *times), from each interval's own flow.

    A difference of running totals would lose a trough to rounding. So each period is summed from
    blocks of 1, 2, 4, ... intervals, by the binary digits of its length.
    """
    if since is None or not pieces.size:
        return pieces
    first = jnp.reshape(since, (len(pieces), 1, -1))
    lengths = jnp.maximum(1 + jnp.arange(len(pieces))[:, None, None] - first, 0)

    def add_block(carry: tuple[Array, Array], size: Array) -> tuple[tuple[Array, Array], None]:
        total, blocks = carry
        block = jnp.take_along_axis(blocks, first + lengths % size, 0, mode="clip")
        total += jnp.where(lengths & size, block, 0.0)
        return (total, blocks + jnp.roll(blocks, -size, 0)), None

    sizes = 2 ** jnp.arange(len(pieces).bit_length())
    return jax.lax.scan(add_block, (jnp.zeros_like(pieces), pieces), sizes)[0][0]


def observe(
    members: Members,
    outputs: tuple[Quantity, ...],
    times: Float[AnyArray, "times *members"],
    states: Float[Array, "times 1+delays state members"],
    totals: Totals,
    held: dict[str, Float[Array, "times 1+delays members"]],
    delays: Delays,
) -> Float[Array, "times outputs members"]:
    """Evaluate the outputs. `held` is what events have set.

    `states` and `held` are at each time, and then at each of the outputs' `delays` before it.
    """
    running = over_time(outputs)

    def at_time(t: Array, states: Array, totals: Totals, held: dict[str, Array]) -> Array:
        def of_member(
            model: Model, t: Array, y: Array, totals: Totals, held: dict[str, Array]
        ) -> Array:
            def model_at(place: int) -> Model:
                return with_values(model, item(held, place)) if held else model

            earlier = delays.reading(lambda place: model_at(place + 1), y[1:]) if delays else None
            x = scope(model_at(0), t, y[0], totals.known, earlier)
            peaks = {
                one: higher(peak, Peak(value_at(x, one), t))
                for one, peak in zip(running.peaked, totals.peaks, strict=True)
            }
            add_known(x, peaks_by_key(running, peaks))
            return jnp.array([output(time_of(x), x) for output in outputs], float)

        return members.map(of_member, jnp.broadcast_to(t, members.size), states, totals, held)

    return jax.vmap(at_time)(jnp.asarray(times), states, totals, held)
