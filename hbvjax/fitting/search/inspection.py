"""The fitted values and their Jacobian at the best points of a search."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hbvjax.common.arrays import AnyArray
from hbvjax.fitting.objective.base import Inspection
from hbvjax.fitting.objective.fit_objective import FitObjective
from hbvjax.fitting.optimisers.method import Search
from hbvjax.fitting.optimisers.multistart import NEAR_OPTIMAL
from hbvjax.fitting.settings.losses import SeriesGrid
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import program

Inspector: TypeAlias = Callable[[FitObjective, np.ndarray], Inspection]


class PointSummary(NamedTuple):
    """The fitted values, the noise, the Jacobian and the losses at one point."""

    mean: Float[AnyArray, "series times"]
    noise: Float[AnyArray, "series 1"]
    sigmas: SeriesGrid
    levels: Float[AnyArray, " free"] | None
    jacobian: Float[AnyArray, "values free"]
    curvature: Float[AnyArray, " values"]
    loss: Float[Array, ""]
    misfit: Float[Array, ""]
    with_priors: Float[Array, ""]
    ok: Bool[AnyArray, ""]


@program(Effort.LOW)
def _summarise(objective: FitObjective, found: Inspection) -> PointSummary:
    fitted = jnp.asarray(found.fitted)
    compared, levels = objective.loss_arguments(fitted), objective.levels
    return PointSummary(
        compared.mean,
        compared.noise,
        compared.data.sigmas,
        levels.best(objective.family, compared.mean, objective.observed) if levels else None,
        found.jacobian,
        objective.curvature(fitted, None),
        objective.loss_of(fitted),
        objective.data_misfit(fitted),
        objective.misfit(fitted, None),
        found.ok,
    )


def summary_at(objective: FitObjective, point: np.ndarray, inspect: Inspector) -> PointSummary:
    return jax.device_get(_summarise(objective, jax.device_get(inspect(objective, point))))


def with_best_noise(objective: FitObjective, search: Search, inspect: Inspector) -> Search:
    """Write the profiled noise levels into the best points of a search, which ignored them."""
    if objective.levels is None:
        return search
    points = np.array(search.points)
    for point in points[: np.sum(search.scores < search.scores[0] + NEAR_OPTIMAL)]:
        levels = np.asarray(summary_at(objective, point, inspect).levels)
        best = objective.point_of(dict(zip(objective.free, levels, strict=True)))
        point[:] = np.where(np.isnan(levels), point, best)
    return search._replace(points=points)
