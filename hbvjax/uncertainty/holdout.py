"""Checking a fit by predicting the last rows of its data from the others."""

import warnings
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Array

from hbvjax.common.errors import InputError, require_count
from hbvjax.common.notices import ModelWarning
from hbvjax.common.results import Frame, Tabular, frame
from hbvjax.data.table import rows_of
from hbvjax.fitting.objective import FitObjective
from hbvjax.fitting.optimisers.catalogue import as_method
from hbvjax.fitting.optimisers.method import Method
from hbvjax.fitting.optimisers.objective import Measured
from hbvjax.fitting.problem import FitProblem, objective_of
from hbvjax.fitting.result import Fit
from hbvjax.fitting.running import fit_quietly
from hbvjax.solve.tiling import spread, tile_size

from .bands import Band, band_of, widened
from .edges import edge_sets, is_open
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

    def to_frame(self) -> Frame:
        rows = [
            (column, *row)
            for column, band in self.bands.items()
            for row in zip(self.t, self.observed[column], *band, strict=True)
        ]
        return frame(rows, columns=["series", "t", "data", *Band._fields])


@jax.jit
def _means(objective: FitObjective, sets: dict[str, Array]) -> Measured:
    members = len(next(iter(sets.values())))
    return spread(lambda own: objective.predict(own, True), sets, tile_size(members))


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
        last: How many rows to hold out.
        method: As for `fit`.
        replicates: Those of the bootstrap.
        level: The share of new data that a band should hold.
        seed: For the fit, the bootstrap and the noise.

    Returns:
        The earlier `fit`, the `bands` of its prediction, and their `rmse` and `coverage`.
    """
    require_count("last", last)
    objective = objective_of(problem)
    is_data, data = objective.is_data, problem.data
    places = np.flatnonzero(is_data.any(0))
    if len(places) - last < 2:
        raise InputError(f"The data have {len(places)} rows, too few to hold out {last}.")
    held = places[-last:]
    t = objective.row_times[held]
    earlier = rows_of(data, data.t < t[0])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)  # they stay in the result's own fit
        fit = fit_quietly(problem.replace(data=earlier), as_method(method), seed)
        draws = bootstrap(fit, replicates, seed=seed)

    def predicted(sets: dict[str, np.ndarray]) -> np.ndarray:
        measured = jax.device_get(_means(objective.using(fit.solver), sets))
        return measured.fitted[measured.ok].reshape(-1, *is_data.shape)

    means = predicted(draws.parameters)
    random = np.random.default_rng(seed)
    _, noise = fitted_grid(fit)
    noisy = np.array([objective.family.draw(random, m, objective.observed, noise) for m in means])
    band = band_of(noisy[..., held], level)._replace(median=np.median(means[..., held], axis=0))
    if is_open(fit):
        band = widened(band, predicted(edge_sets(fit, level))[..., held])
    known, seen = is_data[:, held], objective.observed.values[:, held]
    return Holdout(
        fit=fit,
        t=t,
        observed=dict(zip(fit.observed, np.where(known, seen, np.nan), strict=True)),
        bands={c: Band(*(part[i] for part in band)) for i, c in enumerate(fit.observed)},
        rmse=float(np.sqrt(np.mean((band.median - seen)[known] ** 2))),
        coverage=float(np.mean(((band.lower <= seen) & (seen <= band.upper))[known])),
    )
