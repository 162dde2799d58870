"""The optimisers on a plain function, to try them on test problems."""

from collections.abc import Callable
from dataclasses import dataclass

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from numpy.typing import ArrayLike

from hbvjax.common.arrays import as_key
from hbvjax.common.errors import InputError
from hbvjax.common.results import Frame, Tabular, frame
from hbvjax.runtime.closures import static_function
from hbvjax.runtime.eager import eager
from hbvjax.runtime.stopwatch import Stopwatch

from .objective.base import Context, Measured, Objective, Points
from .optimisers.catalogue import as_method
from .optimisers.method import Method
from .search.record import Run, run_of


class SumOfSquares(Objective):
    """A plain function of a vector, for test problems."""

    residuals: Callable[[Array], Array] = eqx.field(static=True)
    lower: Float[np.ndarray, " free"]
    upper: Float[np.ndarray, " free"]

    def measure(self, points: Points, forward_only: bool) -> Measured:
        values = jax.vmap(self.residuals)(jnp.asarray(points)).reshape(len(points), -1)
        return Measured(values, values[:, :0], jnp.ones(len(points), bool))

    def misfit(self, fitted: Array, context: Context) -> Float[Array, ""]:
        return jnp.log(fitted @ fitted + 1e-30)

    def curvature(self, fitted: Array, context: Context) -> Array:
        return jnp.full_like(fitted, 2 / (fitted @ fitted + 1e-30))

    def as_loss(self, score: np.ndarray) -> np.ndarray:
        return np.exp(score)


def sum_of_squares(
    residuals: Callable[[Array], Array], lower: ArrayLike, upper: ArrayLike
) -> SumOfSquares:
    low, high = np.broadcast_arrays(
        *np.atleast_1d(np.asarray(lower, float), np.asarray(upper, float))
    )
    if low.ndim != 1 or not (np.isfinite(np.array([low, high])).all() and (low < high).all()):
        raise InputError("The bounds must be finite vectors, with each lower below its upper.")
    return SumOfSquares(residuals=static_function(residuals, low), lower=low, upper=high)


@dataclass(frozen=True)
class Minimum(Run, Tabular):
    point: np.ndarray
    loss: float

    def to_frame(self) -> Frame:
        return frame({"coordinate": range(len(self.point)), "value": self.point})


@eager()
def minimise(
    residuals: Callable[[Array], Array],
    lower: ArrayLike,
    upper: ArrayLike,
    method: Method | str = "hybrid",
    *,
    key: PRNGKeyArray | int = 0,
) -> Minimum:
    """Minimise the sum of squares of a plain function, to try a method on a test problem.

    Args:
        residuals: A JAX function from one point to the values that are squared and summed.
        lower: The lower bound of each coordinate.
        upper: The upper bound of each, or one for all.
        method: As for `fit`.
        key: As for `fit`.

    Returns:
        The best `point` and its `loss`, with the record of the search.
    """
    objective = sum_of_squares(residuals, lower, upper)
    method = as_method(method)
    with Stopwatch() as watch:
        search = jax.device_get(method.optimise(objective, as_key(key), None))
    run = run_of(objective, method, key, search, watch)
    return Minimum(
        **vars(run), point=np.asarray(search.points[0]), loss=float(np.exp(search.scores[0]))
    )
