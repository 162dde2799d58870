"""A fit: the best point of a search, with everything that should be read beside it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from hbvjax.common.errors import InputError
from hbvjax.common.notices import Code, Notice, having
from hbvjax.common.results import Frame, Tabular, frame
from hbvjax.model.model import Model
from hbvjax.solve.solver import Scheme

from .identifiability import Identifiability
from .optima import Optimum
from .problem import FitProblem, objective_of
from .residuals import ResidualCheck
from .run import Run
from .windows import Period


@dataclass(frozen=True)
class Fit(Run, Tabular):
    """`r0` is None where the model has none, and `aic` and `bic` under the integral loss.

    `solver` is the one that the search ran. `other_optima` fit about as well as this one.
    `periods` are those of each series of counts. For a running total, `observed` and `fitted` hold
    its increases.
    """

    problem: FitProblem
    model: Model
    parameters: dict[str, float]
    loss: float
    rmse: float
    r0: float | None
    noise: dict[str, float]
    aic: float | None
    bic: float | None
    on_bounds: dict[str, str]
    identifiability: Identifiability
    t: np.ndarray
    observed: dict[str, np.ndarray]
    fitted: dict[str, np.ndarray]
    negative: bool
    solver: Scheme
    other_optima: tuple[Optimum, ...]
    warnings: tuple[Notice, ...]
    periods: dict[str, Period] = field(default_factory=dict)
    residual_checks: dict[str, ResidualCheck] = field(default_factory=dict)

    def to_frame(self) -> Frame:
        table = self.identifiability.to_frame()
        table.insert(1, "estimate", list(self.parameters.values()))
        table["lower_bound"] = [box.lower for box in self.problem.free.values()]
        table["upper_bound"] = [box.upper for box in self.problem.free.values()]
        table["on_bound"] = [self.on_bounds.get(name, "") for name in self.parameters]
        return table

    def residuals(self) -> Frame:
        """A table of data, model and their difference."""
        rows = [
            (column, t, seen, fitted, fitted - seen)
            for column, series in self.observed.items()
            for t, seen, fitted in zip(self.t, series, self.fitted[column], strict=True)
            if not math.isnan(seen)
        ]
        return frame(rows, columns=["series", "t", "data", "model", "model_minus_data"])


def noise_assumption(fit: Fit) -> str:
    """What an interval from this fit takes the noise to be."""
    settings = objective_of(fit.problem).settings
    if settings.loss == "integral":
        raise InputError("The integral loss is not a likelihood. For intervals, fit with another.")
    if is_void(fit):
        raise InputError(having(Code.MODEL_IS_ZERO, fit.warnings)[0])
    kind = "gaussian" if settings.loss == "squares" else settings.loss
    levels = [
        f"{settings.family.noise_name} = {value:.3g} for {column} "
        f"({'assumed' if column in settings.fixed_noise else 'estimated from the residuals'})"
        for column, value in fit.noise.items()
    ]
    return (
        "; ".join([f"Assumes independent {kind} noise, and parameters within bounds", *levels])
        + "."
    )


def optimal_points(fit: Fit) -> np.ndarray:
    """The fit and then its other optima, in the coordinates of the search."""
    optima = [fit.parameters, *(other.parameters for other in fit.other_optima)]
    return np.array(list(map(objective_of(fit.problem).point_of, optima)))


def is_void(fit: Fit) -> bool:
    """Whether the logarithm of zero has swamped the estimate of the noise."""
    is_lognormal = objective_of(fit.problem).settings.loss == "lognormal"
    return is_lognormal and bool(having(Code.MODEL_IS_ZERO, fit.warnings))


def doubts_about_noise(fit: Fit) -> list[Notice]:
    """The warnings that hold for every interval from this fit too."""
    codes = (Code.RUNNING_TOTAL, Code.WEIGHTED_LIKELIHOOD, Code.AUTOCORRELATED, Code.OVERDISPERSED)
    return [note for note in fit.warnings if note.code in codes]


def spare_points(fit: Fit) -> int | None:
    """The degrees of freedom of the noise, or None if its size was not estimated."""
    objective = objective_of(fit.problem)
    if len(objective.settings.fixed_noise) == len(fit.noise):
        return None
    return objective.data_points - fit.identifiability.rank


def breaks_its_guard(fit: Fit) -> bool:
    """Whether a compartment turns negative, though the problem forbids that."""
    return fit.negative and objective_of(fit.problem).settings.non_negative


def best_of(fits: Sequence[Fit]) -> Fit:
    """The lowest loss. A fit that broke the rule against negative compartments comes last.

    Among fits whose losses differ by rounding, one that is known to have converged is preferred.
    """
    allowed = [f for f in fits if not breaks_its_guard(f)] or fits
    lowest = min(fit.loss for fit in allowed)
    tied = [fit for fit in allowed if fit.loss <= lowest + 1e-6 * abs(lowest)]
    return min(tied, key=lambda fit: (not fit.converged, fit.loss))
