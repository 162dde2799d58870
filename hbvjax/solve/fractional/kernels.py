"""The kernel of each kind of fractional derivative, as a sum of exponentials.

Every kind is solved as y(t) = y(0) + integral of K(t - s) f(s) ds. For Caputo's, of order a,

    K(t) = t^(a - 1) / Gamma(a) = sin(pi a) / pi * integral of r^(1 - a) exp(-r t) d(log r),

and the trapezoidal rule in log r converges exponentially (Beylkin and Monzon, 2010). The nodes
beyond each end of the range are geometric series. Each series is replaced by one exponential with
its first two moments, which keeps the sum smooth in the order up to 1, where only K = 1 is left.

Atangana and Baleanu's kernel is a times that, and Caputo and Fabrizio's is the constant a. Both add
1 - a times an impulse, for which one very fast exponential stands.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hbvjax.model.memory.fractional import Derivative

TERMS = 46
_SLOWEST, _FASTEST = 3e-3, 1e9  # rates, times the horizon
_BEFORE_FIRST = 1e6  # the fastest rate, times the earliest time that matters
_FASTEST_OF_ALL = 1e16
_IMPULSE = 10.0  # times the fastest rate

Exponentials = tuple[Float[Array, "terms *orders"], Float[Array, "terms *orders"]]


def _over_expm1(x: Array) -> Array:
    """Return x / (exp(x) - 1), with its derivatives at 0."""
    is_small = jnp.abs(x) < 1e-4
    safe = jnp.where(is_small, 1.0, x)
    return jnp.where(is_small, 1 - x / 2 + x**2 / 12, safe / jnp.expm1(safe))


def power_law(order: Array, slowest: Array, fastest: Array, terms: int = TERMS) -> Exponentials:
    """Return the rates and weights of exponentials that add up to t^(order - 1) / Gamma(order)."""
    lack, spacing = 1 - order, jnp.log(fastest / slowest) / (terms - 1)
    steps = np.arange(terms).reshape(-1, *[1] * order.ndim)
    rates = jnp.broadcast_to(slowest * jnp.exp(spacing * steps), (terms, *order.shape))
    density = spacing * jnp.sin(np.pi * lack) / np.pi
    slow_weight = jnp.sinc(lack) * _over_expm1(spacing * lack) * slowest**lack
    slow_rate = slowest * jnp.expm1(spacing * lack) / jnp.expm1(spacing * (1 + lack))
    fast_rate = fastest * jnp.expm1(spacing * (1 + order)) / jnp.expm1(spacing * order)
    fast_weight = fast_rate * density * fastest**-order / jnp.expm1(spacing * order)
    return (
        jnp.concatenate([slow_rate[None], rates, fast_rate[None]]),
        jnp.concatenate([slow_weight[None], density * rates**lack, fast_weight[None]]),
    )


def exponentials(kind: Derivative, order: Array, horizon: Array, earliest: Array) -> Exponentials:
    """Return the rates and weights of a kernel that holds from `earliest` to `horizon`."""
    horizon, earliest = jax.lax.stop_gradient((horizon, earliest))
    horizon = jnp.where(horizon > 0, horizon, 1.0)
    fastest = jnp.clip(_BEFORE_FIRST * horizon / earliest, _FASTEST, _FASTEST_OF_ALL) / horizon
    if kind is Derivative.CAPUTO_FABRIZIO:
        rates, weights = jnp.zeros_like(order)[None], jnp.ones_like(order)[None]
    else:
        rates, weights = power_law(order, _SLOWEST / horizon, fastest)
    if kind is Derivative.CAPUTO:
        return rates, weights
    impulse = jnp.broadcast_to(_IMPULSE * fastest, order.shape)
    return (
        jnp.concatenate([rates, impulse[None]]),
        jnp.concatenate([order * weights, ((1 - order) * impulse)[None]]),
    )
