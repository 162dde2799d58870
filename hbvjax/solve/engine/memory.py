"""What a step needs to know of the past: the delayed states, or a fractional kernel."""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, ScalarLike

from .layout import Rows

# The coefficients of a polynomial in the share of a step that has passed, from the constant up.
Polynomial: TypeAlias = Float[Array, "powers rows members"]


def polynomial_at(coefficients: Array, share: ScalarLike) -> Array:
    value = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        value = coefficient + share * value
    return value


class DelayedStates(NamedTuple):
    """Each delayed state through one step: a polynomial, plus `of_present` times the state.

    The second part is for a delay that is far shorter than the step. An implicit method then sees
    the delayed term in its Jacobian, and a delay of zero gives the ordinary equation.
    """

    polynomials: Float[Array, "powers delays state members"]
    of_present: Float[Array, "delays 1 members"]

    def at(self, share: ScalarLike, y: Rows) -> Float[Array, "delays state members"]:
        return polynomial_at(self.polynomials, share) + self.of_present * y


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
