"""The augmented Lagrangian, which turns a problem's constraints into costs.

Each constraint is g <= 0, with g in units of the limit's own size. It costs m g + w g^2 / 2 where
m + w g is positive, and a constant elsewhere. The slope of that, m + w g, is the next estimate of
its multiplier m (Nocedal and Wright, Numerical Optimization, section 17.4).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float


class MultiplierGroup(NamedTuple):
    """The multipliers of a group of constraints. Those at all times have a row for each node."""

    multiplier: Float[Array, "*nodes limits"]
    slack: Float[Array, "*nodes limits"]  # by which the stated limit is eased, in its own unit
    size: Float[Array, "*nodes limits"]

    def scaled(self, excess: Array) -> Array:
        return (excess - self.slack) / self.size

    def next_multiplier(
        self, g: Array, weight: Array, is_equality: Bool[np.ndarray, " limits"]
    ) -> Array:
        estimate = self.multiplier + weight * g
        return jnp.where(is_equality | (estimate > 0), estimate, 0.0)

    def cost(self, excess: Array, weight: Array, is_equality: Bool[np.ndarray, " limits"]) -> Array:
        g = self.scaled(excess)
        g = jnp.where(
            is_equality | (self.multiplier + weight * g > 0), g, -self.multiplier / weight
        )
        return jnp.sum(g * (self.multiplier + weight * g / 2))


class Multipliers(NamedTuple):
    along: MultiplierGroup  # the cost of these is their mean over the horizon
    at_end: MultiplierGroup
    weight: Float[Array, ""]


def zero_multipliers(nodes: int, along: int, at_end: int) -> Multipliers:
    def group(*shape: int) -> MultiplierGroup:
        return MultiplierGroup(*np.zeros((2, *shape)), np.ones(shape))  # type: ignore[call-arg, arg-type]

    return Multipliers(group(nodes, along), group(at_end), np.ones(()))  # type: ignore[arg-type]
