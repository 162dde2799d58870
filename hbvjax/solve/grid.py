"""The result of `find_breakpoints`, apart from the solver, which is slow to import."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


class Breakpoints(NamedTuple):
    """Breakpoints, differentiable in the model's parameters. Unused places hold the start."""

    times: Float[Array, " breakpoints"]  # in order, if there are events
    fired: Bool[Array, "breakpoints events"]
    narrow: Float[Array, "stretches 2"]  # over each of which a smooth term changes quickly
    are_all: Bool[Array, ""]

    def cuts(self, pieces: int) -> Float[Array, " cuts"]:
        """Times that cut each narrow stretch into equal pieces."""
        return jnp.linspace(self.narrow[:, 0], self.narrow[:, 1], pieces + 1).ravel()
