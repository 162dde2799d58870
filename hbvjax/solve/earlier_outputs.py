"""Outputs that read the past. The solver is asked for the earlier times too, by any back end."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from hbvjax.model.memory.history import history_at
from hbvjax.model.model import Model
from hbvjax.structure.delays import Delays

from .members import Members


class EarlierTimes(NamedTuple):
    """The times to solve for, and where each output time and its earlier ones stand among them."""

    merged: Float[Array, "solved+1 members"]  # the start comes first
    wanted: Float[Array, "times 1+delays members"]
    places: Int[Array, "times 1+delays members"]

    def picked(self, values: Float[Array, "solved ... members"]) -> Array:
        """Return the values at each output time, and then at each delay before it."""
        return jax.vmap(lambda own, places: own[places], -1, -1)(values, self.places)

    def since(self, since: Int[Array, "times members"]) -> Int[Array, "solved members"]:
        """Turn the places from which incidences count into places among the merged times."""

        def one(since: Array, places: Array) -> Array:
            own = jnp.append(0, places + 1)[since]
            return jnp.arange(len(self.merged) - 1).at[places].set(own)

        return jax.vmap(one, -1, -1)(since, self.places[:, 0])

    def states(
        self, members: Members, solved: Array
    ) -> Float[Array, "times 1+delays state members"]:
        def one(model: Model, start: Array, times: Array, states: Array) -> Array:
            before = jax.vmap(jax.vmap(lambda t: history_at(model, t)))(jnp.minimum(times, start))
            return jnp.where((times < start)[..., None], before, states)

        return members.map(one, self.merged[0], self.wanted, self.picked(solved))


def earlier_times(
    members: Members, from_start: Float[Array, "times+1 #members"], delays: Delays
) -> EarlierTimes:
    def one(model: Model, own: Array) -> EarlierTimes:
        wanted = own[1:, None] - jnp.append(0.0, delays.lengths(model))
        times = jnp.where(wanted >= own[0], wanted, own[0]).ravel()
        order = jnp.argsort(times, stable=True)
        places = jnp.argsort(order).reshape(wanted.shape)
        return EarlierTimes(jnp.append(own[0], times[order]), wanted, places)

    return members.map(one, jnp.broadcast_to(from_start, (len(from_start), members.size)))
