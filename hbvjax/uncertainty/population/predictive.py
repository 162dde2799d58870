"""The visual predictive check: the data's percentiles, against those of simulated studies."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from hbvjax.common.errors import InputError, require_count, require_known
from hbvjax.common.notices import warn
from hbvjax.common.results import Frame, Tabular, frame
from hbvjax.fitting.assessment.result import Fit
from hbvjax.fitting.population.cohort import BLOCK, Cohort
from hbvjax.fitting.population.estimates import estimate_of, noise_at
from hbvjax.fitting.population.likelihood import owners_of
from hbvjax.fitting.problem import objective_of
from hbvjax.solve.failures import failure_warnings
from hbvjax.uncertainty.bands import Band, band_of

PERCENTILES = (10, 50, 90)
_MOST_BINS, _LEAST_IN_A_BIN = 12, 6


@dataclass(frozen=True)
class PredictiveCheck(Tabular):
    """For each of the `PERCENTILES`, the data's in each bin of times, and its 95% band.

    Data and simulations are censored alike, so a percentile beyond a limit lies on it.
    """

    column: str
    t: Float[np.ndarray, " bins"]
    observed: Float[np.ndarray, "percentiles bins"]
    simulated: Band

    def to_frame(self) -> Frame:
        rows = [
            (self.column, percentile, *row)
            for place, percentile in enumerate(PERCENTILES)
            for row in zip(
                self.t, *(one[place] for one in (self.observed, *self.simulated)), strict=True
            )
        ]
        return frame(rows, columns=["series", "percentile", "t", "data", *Band._fields])


def _bins(t: np.ndarray, most: int) -> np.ndarray:
    """Number each time's bin. Each cut is at the widest gap near to where equal counts would be."""
    ordered, count = np.sort(t), max(1, min(most, len(t) // _LEAST_IN_A_BIN))
    gaps, reach, cuts = np.diff(ordered), max(1, len(t) // count // 2), []
    for place in (one * len(t) // count for one in range(1, count)):
        first = max(0, place - reach)
        cuts.append(ordered[first + gaps[first : place + reach - 1].argmax()])
    own = np.unique(np.searchsorted(np.unique(cuts), t), return_inverse=True)[1]
    # Two bins that are far closer than their neighbours are one visit.
    steps = np.diff([np.median(t[own == one]) for one in range(own.max() + 1)])
    around = np.pad(steps, 1, constant_values=np.inf)
    is_cut = (steps > 0.1 * np.minimum(around[:-2], around[2:])) | (len(steps) == 1)
    return np.append(0, is_cut.cumsum())[own]


def _studies(fit: Fit, replicates: int, seed: int) -> Iterator[Float[np.ndarray, "series rows"]]:
    """Simulate new patients, with the real ones' times, doses and covariates. A failure is NaN."""
    objective, random = objective_of(fit.problem), np.random.default_rng(seed)
    cohort, vector = Cohort(objective), estimate_of(fit).vector
    hierarchy, noise = cohort.hierarchy, noise_at(objective, vector)
    shape = -(-replicates // BLOCK), BLOCK, cohort.patients, len(hierarchy.effects)
    drawn = hierarchy.individuals(hierarchy.population(vector), random.normal(size=shape))
    for misfits, predicted in cohort.solve_each(drawn):
        solved = np.isfinite(misfits.value)[:, owners_of(objective)]
        for ok, mean, sigmas in zip(solved, *predicted, strict=True):
            data = objective.observed._replace(sigmas=np.where(ok, sigmas, 1.0))
            values = objective.family.draw(random, np.where(ok, mean, 1.0), data, noise)
            yield np.where(ok, values, np.nan)


def predictive_check(
    fit: Fit, column: str, replicates: int = 500, bins: int = _MOST_BINS, seed: int = 0
) -> PredictiveCheck:
    if not fit.population:
        raise InputError("A predictive check is for a fit with random effects (`varies`).")
    require_known(column, fit.observed, "observed column")
    require_count("replicates", replicates, 2)
    require_count("bins", bins)
    objective, row = objective_of(fit.problem), list(fit.observed).index(column)
    known = objective.is_data[row]
    t, seen = objective.row_times[known], np.asarray(objective.observed.values)[row, known]
    drawn = np.array([one[row, known] for one in _studies(fit, replicates, seed)])[:replicates]
    warn(failure_warnings(~np.isnan(drawn).ravel(), "simulated values"))
    own = _bins(t, bins)
    members = [own == one for one in range(own.max() + 1)]

    def percentiles(values: np.ndarray) -> np.ndarray:
        of = np.nanpercentile if np.isnan(values).any() else np.percentile
        return np.stack([of(values[..., rows], PERCENTILES, axis=-1) for rows in members], -1)

    times = np.array([np.median(t[rows]) for rows in members])
    band = band_of(percentiles(drawn).swapaxes(0, 1), 0.95)
    return PredictiveCheck(column, times, percentiles(seen), band)
