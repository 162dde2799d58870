"""Checking a fit by predicting the last rows of its data from the others."""

import warnings
from dataclasses import dataclass, field

import jax
import numpy as np

from hbvjax.common.errors import InputError, listing, require_count
from hbvjax.common.notices import ModelWarning, warn
from hbvjax.common.results import Frame, Tabular, frame
from hbvjax.data.table import Table, labelled, rows_of
from hbvjax.fitting.assessment.result import Fit
from hbvjax.fitting.fit import fit_quietly
from hbvjax.fitting.optimisers.catalogue import as_method
from hbvjax.fitting.optimisers.method import Method
from hbvjax.fitting.problem import FitProblem, objective_of, sources_of
from hbvjax.fitting.settings.censoring import errors, sides, within_limits
from hbvjax.fitting.settings.checked import require_no_effects, require_no_process
from hbvjax.runtime.eager import eager
from hbvjax.solve.failures import failure_warnings

from .bands import Band, band_of, require_level, widened
from .boundary import boundary_sets, is_undetermined
from .fitted_bands import predictions
from .resampling import bootstrap, fitted_grid


@dataclass(frozen=True)
class Holdout(Tabular):
    """A fit to the earlier data, against the last rows. The bands include observation noise."""

    fit: Fit
    t: np.ndarray
    observed: dict[str, np.ndarray]
    bands: dict[str, Band]
    rmse: float
    coverage: float
    labels: tuple[str, ...] = ()  # the condition of each row, if there are conditions
    censored: dict[str, np.ndarray] = field(default_factory=dict)  # as in a Fit

    def to_frame(self) -> Frame:
        rows = [
            (column, *row)
            for column, band in self.bands.items()
            for row in zip(self.t, self.observed[column], *band, strict=True)
        ]
        table = frame(rows, columns=["series", "t", "data", *Band._fields])
        return labelled(table, self.labels * len(self.bands))


def _before(problem: FitProblem, time: float) -> list[Table]:
    """Return the sources of the data, without their rows from this time on."""
    cut = (rows_of(table, table.t < time) for table in sources_of(problem))
    return [table for table in cut if len(table.t)]


@eager()
def holdout(
    problem: FitProblem,
    last: int,
    method: Method | str = "hybrid",
    *,
    replicates: int = 200,
    level: float = 0.95,
    seed: int = 0,
) -> Holdout:
    """Fit without the `last` rows of the data, and predict them with a bootstrap.

    Args:
        problem: The problem, with all of its data.
        last: How many rows to hold out. Rows with the same time count as one.
        method: As for `fit`.
        replicates: Those of the bootstrap.
        level: The share of new data that a band should hold.
        seed: For the fit, the bootstrap and the noise.

    Returns:
        The earlier `fit`, the `bands` of its prediction, and their `rmse` and `coverage`.
    """
    require_count("last", last)
    require_level(level)
    objective = objective_of(problem)
    require_no_effects(objective.settings, "A holdout", "Use plot.predictive_check")
    require_no_process(objective.settings, "A holdout", "Its fit predicts every row already")
    is_data, data = objective.is_data, problem.data
    times = np.unique(objective.row_times[is_data.any(0)])
    if len(times) - last < 2:
        raise InputError(f"The data have {len(times)} rows, too few to hold out {last}.")
    held = np.flatnonzero(is_data.any(0) & (objective.row_times >= times[-last]))
    earlier, joint = _before(problem, times[-last]), objective.conditions
    kept = {name for one in earlier for name in one.labels}
    if emptied := [name for name in dict.fromkeys(data.labels) if name not in kept]:
        raise InputError(f"That would leave no rows of {listing(emptied)}. Hold out fewer.")
    with warnings.catch_warnings(action="ignore", category=ModelWarning):  # `fit` keeps them
        fit = fit_quietly(problem.replace(data=earlier), as_method(method), seed)
        draws = bootstrap(fit, replicates, seed=seed)

    objective = objective.using(fit.solver)
    means, sigmas, solved = predictions(objective, draws.parameters)
    warn(
        failure_warnings(
            solved, "draws", "They cannot be solved as far as the rows that are held out."
        )
    )
    means, sigmas = means[solved], sigmas[solved]
    random = np.random.default_rng(seed)
    _, noise = fitted_grid(fit)
    noisy = np.array(
        [
            objective.family.draw(random, mean, objective.observed._replace(sigmas=own), noise)
            for mean, own in zip(means, sigmas, strict=True)
        ]
    )
    band = band_of(noisy[..., held], level)._replace(median=np.median(means[..., held], axis=0))
    if is_undetermined(fit):
        edges = predictions(objective, boundary_sets(fit, level))
        band = widened(band, edges.means[edges.solved][..., held])
    later = jax.tree.map(lambda grid: grid[:, held], objective.observed)
    known, seen = is_data[:, held], later.values
    lower, upper = (within_limits(side, later) for side in (band.lower, band.upper))
    return Holdout(
        fit=fit,
        t=objective.row_times[held],
        observed=dict(zip(fit.observed, np.where(known, seen, np.nan), strict=True)),
        bands={c: Band(*(part[i] for part in band)) for i, c in enumerate(fit.observed)},
        rmse=float(np.sqrt(np.mean(errors(band.median, later)[known] ** 2))),
        coverage=float(np.mean(((lower <= seen) & (seen <= upper))[known])),
        censored={
            c: row
            for c, row in zip(fit.observed, np.asarray(sides(later)), strict=True)
            if row.any()
        },
        labels=tuple(joint.names[one] for one in joint.owners[held]) if joint else (),
    )
