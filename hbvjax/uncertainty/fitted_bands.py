"""Bands around a fit, over the period of its data."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from hbvjax.common.notices import warn
from hbvjax.fitting.assessment.result import Fit, observed_in, rows_with_data
from hbvjax.fitting.objective.base import Measured
from hbvjax.fitting.objective.fit_objective import FitObjective
from hbvjax.fitting.problem import objective_of
from hbvjax.fitting.search.single_solves import fitted_path, models_at
from hbvjax.runtime.parallel.hardware import CPU_TILE
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import Split, program
from hbvjax.solve.failures import failure_warnings
from hbvjax.solve.tiling import spread

from .bands import Band, widened
from .boundary import with_boundary_sets
from .draws import Draws, band_over
from .resampling import fitted_grid

LEVEL = 0.95


@program(Effort.LOW, split=Split((1,), CPU_TILE))
def _measured(objective: FitObjective, sets: Float[Array, "sets free"]) -> Measured:
    return spread(lambda own: objective.measured(objective.solve(own, True)), sets)


class Predictions(NamedTuple):
    """The model and its sigmas at the observations, for each set of values."""

    means: Float[np.ndarray, "sets series times"]
    sigmas: Float[np.ndarray, "sets series times"]
    solved: Bool[np.ndarray, " sets"]


def predictions(objective: FitObjective, sets: dict[str, np.ndarray]) -> Predictions:
    measured = jax.device_get(_measured(objective, objective.as_array(sets)))
    grids = np.reshape(measured.fitted, (len(measured.ok), -1, *objective.is_data.shape))
    sigmas = objective.observed.sigmas * grids[:, 1:].prod(1)
    return Predictions(grids[:, 0], np.asarray(sigmas), np.asarray(measured.ok))


def curve_bands(draws: Draws) -> dict[str, Band]:
    """Make a band for each series of the model at the fit's times, without observation noise."""
    fit, sets = draws.fit, with_boundary_sets(draws, LEVEL)
    objective, drawn = objective_of(fit.problem), len(next(iter(draws.parameters.values())))
    means, _, solved = predictions(objective.using(fit.solver), sets)
    warn(failure_warnings(solved[:drawn], "draws"))
    means = means[..., objective.is_data.any(0)]
    band = band_over(draws, means[:drawn], solved[:drawn], LEVEL)
    band = widened(band, means[drawn:][solved[drawn:]])
    return {column: Band(*(part[i] for part in band)) for i, column in enumerate(fit.observed)}


def typical_curve(fit: Fit, column: str, condition: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the series of a patient with the typical values, and this one's design."""
    objective, row = objective_of(fit.problem), list(fit.observed).index(column)
    if objective.settings.series[row].is_only_at_rows:
        sets = {name: np.array([value]) for name, value in fit.parameters.items()}
        known, means = rows_with_data(fit, column, condition), predictions(objective, sets).means
        return fit.t[known], means[0, row, objective.is_data.any(0)][known]
    model = models_at(objective, fit.parameters, list(fit.conditions).index(condition))[condition]
    path = fitted_path(fit.problem, model, condition)
    return np.asarray(path.t), np.asarray(path.values[f"observed {column}"])


def noise_band(
    fit: Fit, column: str, condition: str, t: np.ndarray, curve: np.ndarray
) -> np.ndarray:
    """Return the lower and upper end of the data that the fit's noise would give around `curve`."""
    objective, row = objective_of(fit.problem), list(fit.observed).index(column)
    known = rows_with_data(fit, column, condition)
    along = jax.tree.map(
        lambda grid: np.interp(t, fit.t[known], grid[row, objective.is_data.any(0)][known]),
        observed_in(fit)._replace(below=None, above=None),
    )
    shares = np.array([[1 - LEVEL], [1 + LEVEL]]) / 2
    noise = fitted_grid(fit)[1][row]
    return objective.settings.series[row].distribution.quantile(shares, curve, along, noise)
