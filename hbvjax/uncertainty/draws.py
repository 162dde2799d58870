"""Draws of the parameters that carry a fit's uncertainty."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from hbvjax.analysis.threshold.batch import r0_batch
from hbvjax.common.errors import InputError, require_known
from hbvjax.common.notices import Notice
from hbvjax.common.results import Frame, Tabular, frame
from hbvjax.fitting.assessment.identifiability import Source
from hbvjax.fitting.assessment.result import Fit, estimated_names, r0_names, residual_freedom
from hbvjax.fitting.problem import objective_of
from hbvjax.fitting.search.single_solves import values_by_condition
from hbvjax.model.base import without_doses

from .bands import Band, band_of, require_level, widened

if TYPE_CHECKING:
    import arviz


@dataclass(frozen=True)
class Draws(Tabular):
    """Draws from `bootstrap` or `nuts`. Each array of `values` is (chains, draws).

    Besides the free parameters, `values` holds "r0" if the model has one, and any noise parameters.
    Under random effects it has "sd[k]", "correlation[k,V]" and each patient's "k[P1]" too.
    The diagnostics are those of NUTS; a bootstrap has none. `effective_size` is that of the bulk.
    `optimum` says at which of the fit's optima each chain began, where it has several.
    """

    fit: Fit
    method: str
    values: dict[str, np.ndarray]
    assumption: str
    warnings: tuple[Notice, ...]
    r_hat: dict[str, float] = field(default_factory=dict)
    effective_size: dict[str, float] = field(default_factory=dict)
    divergent: np.ndarray | None = None
    optimum: np.ndarray | None = None
    tail_effective_size: dict[str, float] = field(default_factory=dict)

    @property
    def parameters(self) -> dict[str, np.ndarray]:
        return {name: self.values[name].ravel() for name in estimated_names(self.fit)}

    def interval(self, name: str, level: float = 0.95) -> tuple[float, float]:
        """Return the central interval.

        A bootstrap cannot measure a parameter that is not identifiable: there the spread of the
        draws would describe the optimiser. For such a parameter the interval is its prior's, or
        without one its whole range.
        """
        require_known(name, self.values, "quantity")
        require_level(level)
        if self.method == "bootstrap" and name in undetermined_parameters(self.fit):
            return self.fit.problem.free[name].lower, self.fit.problem.free[name].upper
        values = self.values[name].ravel()
        _, low, high = band_over(self, values, ~np.isnan(values), level)
        return float(low), float(high)

    def _is_undetermined(self, name: str) -> bool:
        return self.fit.identifiability.standard_errors.get(name, 0.0) is None

    def to_frame(self) -> Frame:
        chains = slice(None) if self.optimum is None else self.optimum == 0
        rows = [
            (
                name,
                np.nanmedian(draws[chains]),
                *self.interval(name),
                not self._is_undetermined(name),
            )
            for name, draws in self.values.items()
        ]
        table = frame(rows, columns=["quantity", "median", "lower", "upper", "determined"])
        if self.fit.identifiability.undetermined:
            table["determined"] &= table["quantity"].isin(list(self.fit.parameters))
        if self.r_hat:
            table["r_hat"] = table["quantity"].map(self.r_hat)
            table["effective_size"] = table["quantity"].map(self.effective_size)
            table["tail_effective_size"] = table["quantity"].map(self.tail_effective_size)
        return table

    def to_arviz(self) -> "arviz.InferenceData":
        """Return the draws in ArviZ's container, for its plots and summaries."""
        try:
            import arviz
        except ImportError:
            raise InputError("This needs ArviZ. Install hbvjax with its `bayes` extra.") from None
        groups = {"posterior": self.values}
        if self.divergent is not None:
            groups["sample_stats"] = {"diverging": self.divergent}
        takes_keywords = arviz.__version__.startswith("0.")
        return arviz.from_dict(**groups) if takes_keywords else arviz.from_dict(groups)


def set_by_prior(fit: Fit) -> list[str]:
    return [name for name, one in fit.identifiability.sources.items() if one is Source.PRIOR]


def undetermined_parameters(fit: Fit) -> list[str]:
    """List the parameters whose spread a bootstrap cannot measure."""
    errors, known = fit.identifiability.standard_errors, set_by_prior(fit)
    return [name for name, error in errors.items() if error is None and name not in known]


def _with_student(fit: Fit, level: float) -> float:
    """Raise a level by Student's t, since a bootstrap takes the size of the noise as known.

    That would widen the priors too, so with priors each replicate draws its own size instead.
    """
    from scipy.special import ndtr, stdtrit

    spare = residual_freedom(fit)
    if spare is None or objective_of(fit.problem).settings.priors:
        return level
    return 2 * ndtr(stdtrit(max(spare, 1), (1 + level) / 2)) - 1


def band_over(draws: Draws, paths: np.ndarray, solved: np.ndarray, level: float) -> Band:
    """Make a band from `paths`, one for each draw, of which the `solved` count.

    Chains seldom cross between optima, so their numbers say nothing of how likely each is. The band
    then holds that of every optimum.
    """
    if not solved.any():
        return Band(*np.full((3, *paths.shape[1:]), np.nan))
    level = _with_student(draws.fit, level) if draws.method == "bootstrap" else level
    if draws.optimum is None:
        return band_of(paths[solved], level)
    optima = np.repeat(draws.optimum, len(paths) // len(draws.optimum))
    best, *others = (
        band_of(paths[solved & (optima == one)], level) for one in np.unique(optima[solved])
    )
    return widened(best, (side for band in others for side in band))


def with_r0(fit: Fit, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    if not (names := r0_names(fit)):
        return values
    shape = next(iter(values.values())).shape
    sets = {name: values[name].ravel() for name in estimated_names(fit)}
    each = values_by_condition(objective_of(fit.problem), sets)
    model = without_doses(fit.model)
    found = {name: r0_batch(model, each[condition]).r0 for name, condition in names.items()}
    # In a table, R0 stands after the free parameters, unless there is one for every patient.
    first = values if fit.population else {name: values[name] for name in fit.parameters}
    return first | {name: np.reshape(one, shape) for name, one in found.items()} | values
