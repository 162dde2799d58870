"""The direction of the bifurcation at R0 = 1 (Castillo-Chavez and Song, 2004)."""

import jax
import numpy as np
from jaxtyping import Array

from hbvjax.analysis.system import Matrix, pinned_rate, system_of
from hbvjax.analysis.threshold.reproduction import threshold
from hbvjax.common.notices import Verdict
from hbvjax.model.base import infected_mask
from hbvjax.model.model import Model


class Direction(Verdict):
    FORWARD = "forward"
    BACKWARD = "backward"  # endemic states exist with R0 below 1
    DEGENERATE = "degenerate"  # the theorem does not decide


@jax.jit
def _curvature(model: Model, conserved: Array, y: Array, along: Array) -> tuple[Array, Array]:
    def rate(y: Array) -> Array:
        return pinned_rate(system_of(model), conserved, y)

    second = jax.jvp(lambda y: jax.jvp(rate, (y,), (along,))[1], (y,), (along,))[1]
    return jax.jacfwd(rate)(y), second


def direction_at(model: Model, conserved: Matrix) -> Direction:
    """The sign of Castillo-Chavez and Song's coefficient a, on the centre manifold."""
    y = threshold(model).state
    sick = infected_mask(model)
    jacobian = np.asarray(_curvature(model, conserved, y, y)[0])
    sizes = np.sort(np.abs(np.linalg.eigvals(jacobian)))
    if sizes[0] > 1e-7 * sizes[-1] or (len(sizes) > 1 and sizes[1] < 1e-9 * sizes[-1]):
        return Direction.DEGENERATE
    lefts, _, rights = np.linalg.svd(jacobian)
    right = rights[-1] * np.sign(rights[-1][sick].sum())
    left = lefts[:, -1] / (lefts[:, -1] @ right)
    a = left @ np.asarray(_curvature(model, conserved, y, right)[1])
    if abs(a) * float(y.sum()) < 1e-10 * sizes[-1]:
        return Direction.DEGENERATE
    return Direction.BACKWARD if a > 0 else Direction.FORWARD
