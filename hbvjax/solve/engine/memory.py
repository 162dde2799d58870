"""What a step needs to know of the past: the delayed states, or a fractional kernel."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, ScalarLike

from hbvjax.common.arrays import AnyArray

from .layout import Rows

# The coefficients of a polynomial in the share of a step that has passed, from the constant up.
Polynomial: TypeAlias = Float[Array, "powers rows members"]

# Chebyshev's nodes, as shares of a step. None is at an end, and so none is on a breakpoint.
NODES = (1 - np.cos(np.pi * (np.arange(6) + 0.5) / 6)) / 2
_LAGRANGE = np.linalg.inv(np.vander(NODES, increasing=True))


def polynomial_at(coefficients: AnyArray, share: ScalarLike) -> Array:
    value = jnp.asarray(coefficients[-1])
    for power in reversed(range(len(coefficients) - 1)):
        value = coefficients[power] + share * value
    return value


def without_undershoot(values: Array, stays_positive: Array) -> Array:
    """Lift an interpolant of values that are not negative to zero, so that it has a square root."""
    return values - jax.lax.stop_gradient(jnp.where(stays_positive & (values < 0), values, 0.0))


class DelayedStates(NamedTuple):
    """Each delayed state through one step: an interpolant, plus `of_present` times the state.

    The second part is for a delay that is far shorter than the step. An implicit method then sees
    the delayed term in its Jacobian, and a delay of zero gives the ordinary equation.
    """

    values: Float[Array, "nodes delays state members"]
    of_present: Float[Array, "delays 1 members"]
    stays_positive: Bool[Array, "delays state members"]

    def at(self, share: ScalarLike, y: Rows) -> Float[Array, "delays state members"]:
        weights, first = polynomial_at(_LAGRANGE, share), self.values[0]
        # In differences, so that a constant is interpolated without rounding.
        changes = (weights[node] * (self.values[node] - first) for node in range(1, len(NODES)))
        return without_undershoot(sum(changes, first + self.of_present * y), self.stays_positive)


class Kernel(NamedTuple):
    """A kernel of memory as a sum of exponentials, weight * exp(-rate * t).

    Each exponential has a row v of the state, with v' = weight * f - rate * v, and their changes
    add up to that of the compartment or the integral whose rate is f. They stand between the
    compartments and the integrals.
    """

    rates: Float[Array, "terms rows members"]
    weights: Float[Array, "terms rows members"]
    order: Float[Array, " members"]  # the least among the compartments

    @property
    def size(self) -> int:
        return self.rates.shape[0] * self.rates.shape[1]

    def split(self, y: Rows, compartments: int) -> tuple[Rows, Float[Array, "terms rows members"]]:
        """Separate the compartments and integrals from the exponentials."""
        first, terms, last = jnp.split(y, np.cumsum([compartments, self.size]))
        return jnp.concatenate([first, last]), terms.reshape(self.rates.shape)

    def joined(self, own: Rows, terms: Array, compartments: int) -> Rows:
        flat = terms.reshape(self.size, -1)
        return jnp.concatenate([own[:compartments], flat, own[compartments:]])
