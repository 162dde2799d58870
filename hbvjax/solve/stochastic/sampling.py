"""Random numbers in 64 bits, each a function of its run's key and a counter.

A run therefore draws the same numbers whichever tile, thread or device it is in.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import threefry2x32_p
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Float, UInt32

Key: TypeAlias = UInt32[Array, "2 *runs"]

_ONE = np.float64(1).view(np.uint64)
_ROOT_OF_A_HALF = np.sqrt(0.5).view(np.int64)
_LARGE_MEAN = 16.0
_MOST_SUMMED = 64  # at a mean of 16, a larger count has a chance under 1e-18


def _hashed(key: ArrayLike, first: ArrayLike, second: ArrayLike) -> list[Array]:
    """Return two random words for each counter, by Threefry (Salmon and others, 2011)."""
    a, b, c, d = (jnp.asarray(one, jnp.uint32) for one in (*jnp.asarray(key), first, second))
    # JAX cannot lower it under two vmaps unless every word is mapped by both.
    zero = (a | b | c | d) & 0
    return threefry2x32_p.bind(a | zero, b | zero, c | zero, d | zero)


def keys_from(key: ArrayLike, first: ArrayLike, second: ArrayLike = 0) -> Key:
    """Derive a key for each of these numbers."""
    return jnp.stack(_hashed(key, first, second))


class Stream(NamedTuple):
    """The random numbers of one step of one run."""

    key: Key
    step: ArrayLike

    def uniform(self, count: int, first: int = 0) -> Float[Array, " count"]:
        """Return the numbers from the place `first` on. They are never 0 or 1."""
        words = _hashed(self.key, self.step, np.arange(first, first + count))
        high, low = (one.astype(jnp.uint64) for one in words)
        return (high << 20 | low >> 12 | _ONE).view(jnp.float64) - (1 - 2**-53)

    def pair(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """Return two uniform numbers of 32 bits, at the cost of one.

        They time a jump and choose it, each with a probability that is right to 2e-10.
        """
        first, second = (
            (one.astype(float) + 0.5) * 2**-32 for one in _hashed(self.key, self.step, 0)
        )
        return first, second


def waiting_time(share: Float[Array, ""]) -> Float[Array, ""]:
    """Return -log(share), an exponential number, by the series of atanh.

    XLA's own logarithm is not vectorised in 64 bits, and took a quarter of an exact step.
    """
    bits = share.view(jnp.int64)
    exponent = (bits - _ROOT_OF_A_HALF) >> 52
    mantissa = (bits - (exponent << 52)).view(jnp.float64)
    s = (mantissa - 1) / (mantissa + 1)
    series = jnp.polyval(1 / np.arange(19.0, 0, -2), s * s, unroll=10)
    return -exponent.astype(float) * np.log(2) - 2 * s * series


def poisson_quantile(share: Float[Array, "..."], mean: Float[Array, "..."]) -> Float[Array, "..."]:
    """Invert Poisson's distribution function, at any mean.

    A small mean has its probabilities summed. A large one takes the Cornish-Fisher expansion, as
    in Giles (2016, ACM TOMS 42:7), which is off by under 1e-5 in probability, and less as it grows.
    """
    small = jnp.where(mean < _LARGE_MEAN, mean, 0.0)

    def goes_on(carried: tuple) -> Array:
        return (carried[0] < _MOST_SUMMED) & (carried[3] < share).any()

    def add_some(carried: tuple) -> tuple:
        k, count, term, below = carried
        for _ in range(8):
            k, count, term = k + 1, count + (below < share), term * small / (k + 1)
            below += term
        return k, count, term, below

    none = jnp.exp(-small)
    summed = jax.lax.while_loop(goes_on, add_some, (jnp.zeros(()), 0 * share, none, none))[1]
    z, root = ndtri(share), jnp.sqrt(jnp.maximum(mean, _LARGE_MEAN))
    last = -8 / 405 + z**2 * (7 / 810 + z**2 / 270)
    excess = root * z + 1 / 3 + z**2 / 6 + (last / root - z / 36 - z**3 / 72) / root
    return jnp.where(mean < _LARGE_MEAN, summed, jnp.maximum(jnp.floor(mean + excess), 0.0))


def rounded(values: Float[Array, " state"], share: Float[Array, ""]) -> Float[Array, " state"]:
    """Round up or down at random, so that each mean is kept, and a total that is whole."""
    whole = jnp.floor(values + 1e-9)
    reached = jnp.floor(jnp.cumsum(jnp.maximum(values - whole, 0.0)) + share)
    return whole + jnp.diff(reached, prepend=0.0)
