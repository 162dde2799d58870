"""Other optima that fit about as well as the best."""

from dataclasses import dataclass

import numpy as np

from hbvjax.common.arrays import AnyArray
from hbvjax.fitting.objective.base import same_values
from hbvjax.fitting.objective.fit_objective import FitObjective
from hbvjax.fitting.optimisers.convergence import fitted_values, has_converged
from hbvjax.fitting.optimisers.method import Search
from hbvjax.fitting.optimisers.multistart import NEAR_OPTIMAL

from .identifiability import Identifiability

_MOST = 5
_ERRORS_APART = 3.0
_LEAST_CHANGE = 1e-3  # relative. A perfect fit has standard errors below the solver's noise


@dataclass(frozen=True)
class Optimum:
    """Another optimum. `rise` is its negative log-likelihood, less that of the best fit."""

    parameters: dict[str, float]
    loss: float
    rise: float


def other_optima(
    objective: FitObjective, search: Search, verdict: Identifiability, curvature: AnyArray
) -> tuple[Optimum, ...]:
    """Find the ends of a search's starts that are neither the best nor on its flat valley.

    Two ends differ if a determined parameter does by several standard errors, or if the data could
    tell their fitted values apart. `curvature` weighs those values.
    """
    near = np.asarray(search.points)[search.scores < search.scores[0] + NEAR_OPTIMAL]
    if len(near) < 2:
        return ()
    fitted = fitted_values(objective, near)
    values = np.column_stack(list(objective.values_at(near).values()))
    errors = np.array([error or np.inf for error in verdict.standard_errors.values()])

    def differ(one: int, other: int) -> bool:
        least = np.maximum(_ERRORS_APART * errors, _LEAST_CHANGE * np.abs(values[other]))
        if (np.abs(values[one] - values[other]) > least).any():
            return True
        first, second = fitted[[one, other]]
        return curvature @ (first - second) ** 2 > 1 and not same_values(objective, first, second)

    found = [0]
    for index in range(1, len(near)):
        is_new = len(found) <= _MOST and all(differ(index, other) for other in found)
        if is_new and has_converged(objective, near[index]):
            found.append(index)
    return tuple(
        Optimum(
            parameters=dict(zip(objective.free, values[index].tolist(), strict=True)),
            loss=float(objective.as_loss(np.asarray(search.scores[index]))),
            rise=float(search.scores[index] - search.scores[0]),
        )
        for index in found[1:]
    )
