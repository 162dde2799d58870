"""The times on which the solver must land: the start, the outputs, and each member's jumps."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from hbvjax.model.model import Model
from hbvjax.model.quantities import Quantity
from hbvjax.solve.members import Members
from hbvjax.timing.timing import Timing


class StopTimes(NamedTuple):
    times: Float[Array, "stops #members"]
    # Where each output time stands among them. None if there are no jumps in between.
    outputs: Int[Array, "outputs members"] | None

    @property
    def are_outputs(self) -> Float[Array, "stops #members"]:
        """A mask that is 1 at an output time, and 0 at a jump."""
        if self.outputs is None:
            return jnp.ones((len(self.times), 1))
        members = jnp.arange(self.outputs.shape[1])
        return jnp.zeros(self.times.shape).at[self.outputs, members].set(1.0)

    def at_outputs(
        self, states: Float[Array, "stops rows members"]
    ) -> Float[Array, "outputs rows members"]:
        if self.outputs is None:
            return states[1:]
        return jnp.take_along_axis(states, self.outputs[:, None], 0)


def stop_times_of(
    members: Members,
    times: Float[Array, "outputs+1 #members"],
    integrands: tuple[Quantity, ...],
    has_jumps: bool,
) -> StopTimes:
    """Merge each member's jumps into `times`, which are the start and then the output times."""
    if not has_jumps:
        return StopTimes(times, None)

    def with_jumps(model: Model, own: Array) -> StopTimes:
        first, last = own[0], own[-1]
        jumps = Timing(model, integrands).jumps()
        # Unlike a clip, this keeps the whole gradient of a jump that is exactly at an end.
        jumps = jnp.where((first <= jumps) & (jumps <= last), jumps, last)
        merged = jnp.concatenate([own, jumps])
        order = jnp.argsort(merged, stable=True)
        places = jnp.argsort(order)
        return StopTimes(merged[order], places[1 : len(own)])

    return members.map(with_jumps, jnp.broadcast_to(times, (len(times), members.size)))
