"""From the solved states to the outputs that were asked for."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from hbvjax.common.arrays import AnyArray
from hbvjax.expressions.arithmetic import Number
from hbvjax.expressions.evaluation import incidence_key
from hbvjax.model.base import with_values
from hbvjax.model.dynamics import scope
from hbvjax.model.model import Model
from hbvjax.model.quantities import Quantity, counted_flows, flux
from hbvjax.model.state import State, time_of

from .members import Members


@dataclass(frozen=True)
class Flux:
    """The rate of the flows of one name. An incidence is a difference of its running integral."""

    name: str

    def __call__(self, t: Number, x: State) -> Number:
        return flux(self.name, t, x)


def incidences(
    integrals: Float[Array, "times flows members"], since: Int[AnyArray, "times *members"] | None
) -> Float[Array, "times flows members"]:
    """What has flowed since the time before, or since the place `since` in (start, *times)."""
    from_start = jnp.pad(integrals, ((1, 0), (0, 0), (0, 0)))
    if since is not None and since.ndim > 1:
        return from_start[1:] - jnp.take_along_axis(from_start, since[:, None], 0)
    return from_start[1:] - (from_start[:-1] if since is None else from_start[since])


def observe(
    members: Members,
    outputs: tuple[Quantity, ...],
    times: Float[AnyArray, "times *members"],
    states: Float[Array, "times state members"],
    counts: Float[Array, "times flows members"],
    held: dict[str, Float[Array, "times members"]],
) -> Float[Array, "times outputs members"]:
    """`counts` are the incidences of `counted_flows(outputs)`, and events have set `held`."""
    names = [incidence_key(flow) for flow in counted_flows(outputs)]

    def at_time(t: Array, states: Array, counts: Array, held: dict[str, Array]) -> Array:
        def of_member(
            model: Model, t: Array, y: Array, counts: Array, held: dict[str, Array]
        ) -> Array:
            model = with_values(model, held) if held else model
            x = scope(model, t, y, {name: counts[i] for i, name in enumerate(names)})
            return jnp.array([output(time_of(x), x) for output in outputs], float)

        return members.map(of_member, jnp.broadcast_to(t, members.size), states, counts, held)

    return jax.vmap(at_time)(jnp.asarray(times), states, counts, held)
