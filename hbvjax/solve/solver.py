"""The choice of method and tolerances."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, ScalarLike

from hbvjax.common.errors import InputError, require_count, require_known

MAX_STEPS = 10_000


class Solver(eqx.Module):
    """`atol=None` follows the smallest initial compartment."""

    rtol: ScalarLike
    atol: ScalarLike | None
    name: str = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    def __init__(
        self, name: str, rtol: float, atol: float | None = None, max_steps: int = MAX_STEPS
    ):
        require_known(name, ("explicit", "implicit"), "solver")
        require_count("max_steps", max_steps)
        if isinstance(rtol, int | float) and not 1e-14 <= rtol < 1:
            raise InputError(f"rtol must lie between 1e-14 and 1, not {rtol:g}.")
        if isinstance(atol, int | float) and not atol > 0:
            raise InputError(f"atol must be positive, not {atol:g}.")
        # As float64 leaves, so that another tolerance never means another compilation.
        self.rtol = np.float64(1) * rtol
        self.atol = None if atol is None else np.float64(1) * atol
        self.name = name
        self.max_steps = max_steps

    @property
    def is_implicit(self) -> bool:
        return self.name == "implicit"

    def absolute_tolerance(
        self, initial: Float[Array, "state members"]
    ) -> Float[Array, " members"]:
        if self.atol is not None:
            return jnp.broadcast_to(jnp.asarray(self.atol, float), initial.shape[1:])
        sizes = jnp.abs(initial)
        smallest = jnp.where(sizes > 1e-30 * sizes.max(0), sizes, jnp.inf).min(0)
        scale = jnp.where(jnp.isfinite(smallest), smallest, 1.0)
        return jax.lax.stop_gradient(1e-3 * jnp.asarray(self.rtol) * scale)
