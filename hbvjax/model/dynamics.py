"""From flows to the right-hand side of the differential equations."""

from collections.abc import Iterable, Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, ScalarLike
from numpy.typing import ArrayLike

from hbvjax.common.arrays import AnyArray
from hbvjax.common.errors import InputError, listing
from hbvjax.expressions.arithmetic import Number, patched

from .base import AbstractModel, held_time, with_series_at
from .flows import Flow, Names, members
from .state import State, flows_at, positions


def scope(
    model: AbstractModel,
    t: ScalarLike,
    y: Float[AnyArray, " state"],
    extra: Mapping[str, Number] = {},
) -> State:
    """Build the `x` from which flows read their names, at one time and state."""
    held = held_time(model)
    now = t if held is None else held
    return State(with_series_at(model, now), now, y, extra)


def net_rates(compartments: tuple[str, ...], flows: Iterable[Flow]) -> Float[Array, " state"]:
    """Sum the flows into each compartment, less the flows out of it."""
    net: dict[Names, Number] = {}
    for flow in flows:
        for names, sign in ((flow.source, -1), (flow.target, 1)):
            if names is None:
                continue
            one_each = (len(names),) if isinstance(names, tuple) else ()
            if jnp.shape(flow.rate) not in ((), one_each):
                raise InputError(
                    f"The flow '{flow.label}' has a rate of shape {jnp.shape(flow.rate)}, but "
                    f"needs one number for each of: {listing(members(names))}."
                )
            if names not in net:
                net[names] = flow.rate if sign > 0 else -flow.rate
            else:
                net[names] = net[names] + flow.rate if sign > 0 else net[names] - flow.rate
    # This refuses a flow to or from an unknown compartment.
    positions(compartments, tuple(name for names in net for name in members(names)))
    if all(isinstance(names, str) for names in net):
        return jnp.stack([jnp.asarray(net.get(name, 0.0), float) for name in compartments])
    single = {place: net[name] for place, name in enumerate(compartments) if name in net}
    rates = jnp.asarray(patched(np.zeros(len(compartments)), single), float)
    for names, rate in net.items():
        if isinstance(names, tuple):
            where = positions(compartments, names)
            block = jnp.broadcast_to(rate, (len(names),))
            if isinstance(where, slice):
                rates = rates + jnp.pad(block, (where.start, len(compartments) - where.stop))
            else:
                rates = rates.at[where].add(block)
    return rates


def derivative(model: AbstractModel, t: ScalarLike, y: ArrayLike) -> Float[Array, " state"]:
    """Return the right-hand side dy/dt, in the order of `model.compartments`.

    Args:
        model: The model.
        t: The time.
        y: The value of each compartment, in the same order.
    """
    return net_rates(model.compartments, flows_at(scope(model, t, jnp.asarray(y, float))))
