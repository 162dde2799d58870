"""The states at which a tile of models comes to rest, found by solving them for long enough."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hbvjax.model.model import Model

from .solver import Scheme, Solver
from .tile import solve_tile

# Implicit steps grow tenfold near rest, so a long time costs few of them.
_WAITS = np.array([1e7, 1e8])


def steady_states(
    model: Model, values: Mapping[str, Float[Array, " members"]], solver: Solver
) -> Float[Array, "state members"]:
    """NaN for a member that is still moving at the end. Conserved totals keep their values."""
    solved = solve_tile(model, values, model.span[0] + _WAITS, solver.using(Scheme.IMPLICIT))
    late, last = solved.states.T
    is_still = jnp.abs(last - late) <= 100 * solver.rtol * jnp.abs(last) + solved.noise
    # What has died out would otherwise set the next solve's tolerance, or be slightly negative.
    last = jnp.where(jnp.abs(last) < solved.noise / 100, last - jax.lax.stop_gradient(last), last)
    return jnp.where(solved.ok & is_still.all(0), last, jnp.nan)
