"""A fit: the best point of a search, with everything that should be read beside it."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from hbvjax.common.errors import InputError
from hbvjax.common.notices import Code, Notice, having
from hbvjax.common.results import Frame, Tabular, frame
from hbvjax.data.table import labelled
from hbvjax.fitting.data.windows import Period
from hbvjax.fitting.filtering.likelihood import Filtered
from hbvjax.fitting.problem import FitProblem, objective_of
from hbvjax.fitting.search.record import Run
from hbvjax.fitting.search.single_solves import ONLY
from hbvjax.fitting.settings.assignment import in_condition
from hbvjax.fitting.settings.checked import ObservedSeries
from hbvjax.fitting.settings.losses import LogNormal, Observed
from hbvjax.model.model import Model
from hbvjax.model.quantities import text_of
from hbvjax.solve.options import Scheme

from .identifiability import Identifiability
from .optima import Optimum
from .residuals import ResidualCheck


@dataclass(frozen=True)
class ConditionFit:
    """One region or experiment. `parameters` are the values that are estimated or set in any."""

    model: Model
    parameters: dict[str, float]
    r0: float | None


@dataclass(frozen=True)
class RandomEffect:
    """How a parameter varies between patients. `typical` is its median.

    `sd` is on the scale on which it is normal: that of its logarithm, its logit or itself. A
    standard error is None where the data do not determine it. `shrinkage` is 1 less the ratio of
    the spread of the patients' own estimates to `sd`: near 1, those say little.

    `interval` is the typical value's 95% interval, by Student's t on that same scale.
    """

    typical: float
    sd: float
    distribution: str
    typical_error: float | None
    sd_error: float | None
    shrinkage: float
    interval: tuple[float, float] | None


@dataclass(frozen=True)
class Correlation:
    """The correlation of two random effects."""

    first: str
    second: str
    value: float
    standard_error: float | None


@dataclass(frozen=True)
class Fit(Run, Tabular):
    """The estimates, and all that should be read beside them.

    `r0` is None where the model has none, and `log_likelihood`, `aic` and `bic` under the
    integral loss. `solver` is the one that the search ran. `other_optima` fit about as well as this
    one. `periods` are those of each series of counts. For a running total, `observed` and `fitted`
    hold its increases. With priors the estimates minimise `negative_log_posterior`, and `loss` is
    that of the data alone.

    `censored` has each column with censored values: -1 below, 1 above and else 0. `observed` has
    the limit there, and the `rmse` counts only how far the model is on the wrong side of it.

    A fit to several regions or experiments has the model and the R0 of each in `conditions`, and
    its own `model` has only the shared estimates. Their rows stand one after another in `t`,
    `observed` and `fitted`, and `labels` names the condition of each.

    With random effects, `parameters` are the typical values and `population` says how each varies.
    `conditions` and `fitted` are at each patient's conditional mode. `log_likelihood` is the
    marginal one, with its Monte Carlo error, and `loss` is its negative. `bic` counts patients.

    With a stochastic `process`, `filter` has the particle filters at the estimates, and `fitted`
    each row as predicted from those before it. `log_likelihood` has its Monte Carlo error.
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
    negative_log_posterior: float | None = None
    conditions: dict[str, ConditionFit] = field(default_factory=dict)
    labels: tuple[str, ...] = ()
    _sigmas: np.ndarray | float = field(default=1.0, repr=False)  # on the problem's grid
    log_likelihood: float | None = None
    censored: dict[str, np.ndarray] = field(default_factory=dict)
    population: dict[str, RandomEffect] = field(default_factory=dict)
    correlations: tuple[Correlation, ...] = ()
    noise_errors: dict[str, float] = field(default_factory=dict)
    log_likelihood_error: float | None = None
    filter: Filtered | None = None

    def to_frame(self) -> Frame:
        table = self.identifiability.to_frame()
        table.insert(1, "estimate", list(self.parameters.values()))
        table["lower_bound"] = [box.lower for box in self.problem.free.values()]
        table["upper_bound"] = [box.upper for box in self.problem.free.values()]
        table["on_bound"] = [self.on_bounds.get(name, "") for name in self.parameters]
        if self.population:
            table["sd"] = table["parameter"].map({n: one.sd for n, one in self.population.items()})
        if self.negative_log_posterior is not None:
            table["prior"] = [box.prior or "" for box in self.problem.free.values()]
        return table

    def residuals(self) -> Frame:
        """Return a table of data, model and their difference."""
        rows = [
            (column, t, seen, fitted, fitted - seen)
            for column, series in self.observed.items()
            for t, seen, fitted in zip(self.t, series, self.fitted[column], strict=True)
        ]
        table = frame(rows, columns=["series", "t", "data", "model", "model_minus_data"])
        if self.censored:
            side = np.concatenate([sides_of(self, column) for column in self.observed])
            table["censored"] = np.array(["", "above", "below"])[side]
            table.loc[side * table["model_minus_data"] > 0, "model_minus_data"] = 0.0
        table = labelled(table, self.labels * len(self.observed))
        return table.dropna(subset="data").reset_index(drop=True)


def sides_of(fit: Fit, column: str) -> np.ndarray:
    """Return -1 for each row that is censored below, 1 above, and 0 for the others."""
    return fit.censored.get(column, np.zeros(len(fit.t), int))


def observed_in(fit: Fit) -> Observed:
    """Return the data on the problem's grid, with the sigmas that hold at the estimates."""
    data = objective_of(fit.problem).observed
    return data._replace(sigmas=np.broadcast_to(fit._sigmas, data.values.shape))


def models_of(fit: Fit) -> dict[str, Model]:
    """Return the model of each condition. A plain fit has one, of no name."""
    return {name: one.model for name, one in fit.conditions.items()} or {ONLY: fit.model}


def named_for(fit: Fit, name: str, condition: str) -> str:
    """Add a condition to a name, as in r0[north], if the fit has several."""
    return in_condition(name, condition) if len(fit.conditions) > 1 else name


def noise_name(series: ObservedSeries) -> str:
    return in_condition(str(series.distribution.noise_name), series.column)


def estimated_names(fit: Fit) -> list[str]:
    """List the free parameters, and then each patient's own value of those that vary."""
    return [
        *fit.parameters,
        *(in_condition(n, one) for n in fit.population for one in fit.conditions),
    ]


def r0_names(fit: Fit) -> dict[str, str]:
    """Return the name of each R0 that is no free parameter, with its condition."""
    found = {name: one.r0 for name, one in fit.conditions.items()} or {ONLY: fit.r0}
    names = {named_for(fit, "r0", one): one for one in found if found[one] is not None}
    return {name: one for name, one in names.items() if name not in fit.parameters}


def rows_in(labels: Sequence[str], condition: str) -> np.ndarray | bool:
    return np.array(labels) == condition if labels else True


def rows_with_data(fit: Fit, column: str, condition: str) -> np.ndarray:
    return ~np.isnan(fit.observed[column]) & rows_in(fit.labels, condition)


def noise_assumption(fit: Fit) -> str:
    """Say what an interval from this fit takes the noise to be, and any priors."""
    settings = objective_of(fit.problem).settings
    if not settings.has_rows:
        raise InputError("The integral loss is not a likelihood. For intervals, fit with another.")
    if has_log_of_zero(fit):
        raise InputError(having(Code.MODEL_IS_ZERO, fit.warnings)[0])
    kinds = (one.loss if one.distribution.is_likelihood else "gaussian" for one in settings.series)
    kind = " and ".join(dict.fromkeys(kinds))
    parts = [f"Assumes independent {kind} noise, and parameters within bounds"]
    for one in (one for one in settings.series if one.column in fit.noise):
        estimated = "estimated" if fit.filter else "estimated from the residuals"
        origin = "assumed" if one.noise else estimated
        level = f"from the column {one.sigmas}" if one.sigmas else f"= {fit.noise[one.column]:.3g}"
        if one.noise_formula:
            level, origin = f"= {text_of(one.noise_formula) or 'a function'}", "as stated"
        own = f", {one.loss}" if " and " in kind else ""
        parts.append(f"{one.distribution.noise_name} {level} for {one.column} ({origin}{own})")
    parts += [f"a {one.distribution} random effect on {n}" for n, one in fit.population.items()]
    parts += [f"chance by {fit.filter.process.description}"] if fit.filter else []
    parts += [f"the prior {box.prior} for {free}" for free, box in settings.free if box.prior]
    return "; ".join(parts) + "."


def optimal_points(fit: Fit) -> np.ndarray:
    """Return the fit and then its other optima, in the coordinates of the search."""
    optima = [fit.parameters, *(other.parameters for other in fit.other_optima)]
    return np.array(list(map(objective_of(fit.problem).point_of, optima)))


def has_log_of_zero(fit: Fit) -> bool:
    """Whether the logarithm of zero has swamped the estimate of the noise."""
    series = objective_of(fit.problem).settings.series
    is_lognormal = any(isinstance(one.distribution, LogNormal) for one in series)
    return is_lognormal and bool(having(Code.MODEL_IS_ZERO, fit.warnings))


def noise_warnings(fit: Fit) -> list[Notice]:
    """Return the warnings that hold for every interval from this fit too."""
    codes = (Code.RUNNING_TOTAL, Code.WEIGHTED_LIKELIHOOD, Code.AUTOCORRELATED, Code.OVERDISPERSED)
    return [note for note in fit.warnings if note.code in codes]


def residual_freedom(fit: Fit) -> int | None:
    """Return the degrees of freedom of the noise, or None if its size was not estimated."""
    objective = objective_of(fit.problem)
    if fit.population or fit.filter or len(objective.settings.fixed_noise) == len(fit.noise):
        return None
    return objective.data_points - fit.identifiability.rank


def breaks_non_negativity(fit: Fit) -> bool:
    """Whether a compartment turns negative, though the problem forbids that."""
    return fit.negative and objective_of(fit.problem).settings.non_negative


def _minimised(fit: Fit) -> float:
    return fit.loss if fit.negative_log_posterior is None else fit.negative_log_posterior


def best_of(fits: Sequence[Fit]) -> Fit:
    """Choose the fit with the lowest loss. One that broke non-negativity comes last.

    Among fits whose losses differ by rounding, one that is known to have converged is preferred.
    """
    allowed = [f for f in fits if not breaks_non_negativity(f)] or fits
    lowest = min(map(_minimised, allowed))
    tied = [fit for fit in allowed if _minimised(fit) <= lowest + 1e-6 * abs(lowest)]
    return min(tied, key=lambda fit: (not fit.converged, _minimised(fit)))
