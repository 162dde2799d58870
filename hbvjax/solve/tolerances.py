"""The tolerances of each member, from the options and its initial state."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .options import SolverOptions, depth_of

SMALLEST = 1e-290  # the least error that a step can still estimate in 64-bit floats


class Tolerances(NamedTuple):
    """Each member's tolerances. If the user gives an `atol`, `fine` and `coarse` are both that."""

    rtol: Float[Array, " members"]
    fine: Float[Array, " members"]  # the absolute tolerance of a compartment that is followed
    coarse: Float[Array, " members"]  # that of one which cannot be, and of an integral
    noise: Float[Array, " members"]  # a compartment within this of zero is not called negative


def tolerances_of(options: SolverOptions, initial: Float[Array, "state members"]) -> Tolerances:
    """Set the tolerances. The coarse one scales with the smallest initial compartment."""
    options, sizes = jax.lax.stop_gradient((options, jnp.abs(initial)))
    rtol = jnp.full(initial.shape[1], options.rtol, float)
    if options.atol is None:
        smallest = jnp.where(sizes > 1e-30 * sizes.max(0), sizes, np.inf).min(0)
        smallest = jnp.where(smallest < np.inf, smallest, 1.0)
        fine = jnp.maximum(depth_of(options) * smallest, SMALLEST)
        coarse = jnp.maximum(1e-3 * rtol * smallest, fine)
    else:
        fine = coarse = jnp.full_like(rtol, options.atol)
    return Tolerances(rtol, fine, coarse, 100 * coarse + 1e-13 * sizes.sum(0))
