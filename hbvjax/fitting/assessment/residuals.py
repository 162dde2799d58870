"""Whether the residuals bear out what intervals assume: independent errors of the stated size."""

from dataclasses import dataclass

import numpy as np

from hbvjax.common.errors import listing
from hbvjax.common.notices import Code, Notice
from hbvjax.fitting.objective.fit_objective import FitObjective
from hbvjax.fitting.settings.censoring import sides
from hbvjax.fitting.settings.checked import ObservedSeries
from hbvjax.fitting.settings.losses import FLOOR, Noise, SeriesGrid

_FEWEST = 8
_RARE = 0.01  # the chance of a false alarm from each test
_LEAST_EXCESS = 1.3  # in variance. Less moves the ends of an interval by under 15%
_LEAST_MEAN = 0.5  # below this, one stray count would swamp the rest


@dataclass(frozen=True)
class ResidualCheck:
    """Tests on the residuals of one series.

    `standardised` are the data less the model, in standard deviations of the assumed noise. Each
    test is one-sided. It is None where there are too few values, where the fit is exact, or (for
    the dispersion) where the size of the noise was estimated or a value is censored. A censored
    value has the residual that is expected of it, and is left out of the autocorrelation.
    """

    standardised: np.ndarray
    autocorrelation: float | None = None
    autocorrelation_p: float | None = None
    dispersion: float | None = None
    dispersion_p: float | None = None


def correlation_at(residuals: np.ndarray, lag: int) -> float:
    centred = residuals - residuals.mean()
    return float(centred[lag:] @ centred[:-lag] / max(centred @ centred, 1e-300))


def _autocorrelation(residuals: np.ndarray) -> tuple[float, float]:
    """Return the autocorrelation at a lag of one row, and its p-value."""
    from scipy.special import ndtr

    count = len(residuals)
    value = correlation_at(residuals, 1)
    return value, float(ndtr(-(value + 1 / count) * count * np.sqrt(count - 1) / (count - 2)))


def _dispersion(residuals: np.ndarray, kurtosis: np.ndarray, freedom: float) -> tuple[float, float]:
    """Return Pearson's statistic, and its p-value under a gamma with its mean and variance.

    Small counts have heavier tails than the chi-squared distribution allows for.
    """
    from scipy.special import gammaincc

    ratio, scale = float(residuals @ residuals / freedom), float(np.mean(2 + kurtosis))
    return ratio, float(gammaincc(freedom / scale, ratio * freedom / scale))


def residual_checks(
    objective: FitObjective, mean: SeriesGrid, sigmas: SeriesGrid, noise: Noise, rank: int
) -> dict[str, ResidualCheck]:
    """Test each series' residuals. `rank` is the number of directions that were fitted."""
    if not objective.settings.has_rows:
        return {}
    mean, noise, data, is_data = (
        np.asarray(mean),
        np.asarray(noise),
        objective.observed._replace(sigmas=np.asarray(sigmas)),
        objective.is_data,
    )
    standardised = np.where(is_data, objective.family.standardised(mean, data, noise), np.nan)
    checks = {}
    for row, series in enumerate(objective.settings.series):
        own, seen, fitted, side = (
            np.asarray(a)[row, is_data[row]] for a in (standardised, data.values, mean, sides(data))
        )
        found: list[float] = []
        is_exact = np.abs(seen - fitted).max() <= 100 * objective.accuracy * np.abs(seen).max()
        informative = (fitted >= _LEAST_MEAN) | (not series.distribution.is_of_counts)
        informative &= side == 0
        if informative.sum() >= _FEWEST and not is_exact:
            found += _autocorrelation(own[informative])
            freedom = int(informative.sum()) * (1 - rank / objective.data_points)
            is_stated = series.noise and not series.noise_formula
            if (
                freedom >= 1
                and (is_stated or not series.distribution.noise_name)
                and not side.any()
            ):
                kurtosis = series.distribution.kurtosis(fitted[informative], noise[row])
                found += _dispersion(own[informative], kurtosis, freedom)
        checks[series.column] = ResidualCheck(standardised[row, is_data.any(0)], *found)
    return checks


def _on_dispersion(series: ObservedSeries, ratio: float) -> Notice:
    text = (
        f"'{series.column}' is overdispersed: its residuals have {ratio:.3g} times the variance "
        f"that the {series.loss} loss assumes, so intervals are about {np.sqrt(ratio):.2g} times "
        f"too narrow. {series.distribution.if_overdispersed}"
    )
    return Notice(Code.OVERDISPERSED, text)


def residual_warnings(objective: FitObjective, checks: dict[str, ResidualCheck]) -> list[Notice]:
    notes = []
    for series, check in zip(objective.settings.series, checks.values(), strict=False):
        if check.autocorrelation_p is not None and check.autocorrelation_p < _RARE:
            text = (
                f"The residuals of '{series.column}' are autocorrelated, by "
                f"{check.autocorrelation:.2f} from one row to the next, so intervals are too "
                "narrow. Look at them: the model may lack something. If the data are a running "
                "total, set `cumulative`; if they were smoothed, fit the raw values."
            )
            notes.append(Notice(Code.AUTOCORRELATED, text))
        is_rare = check.dispersion_p is not None and check.dispersion_p < _RARE
        if is_rare and check.dispersion and check.dispersion > _LEAST_EXCESS:
            notes.append(_on_dispersion(series, check.dispersion))
    return notes


def impossible_rows(objective: FitObjective, mean: SeriesGrid) -> list[Notice]:
    """Warn of data above zero where the model is zero, which only normal noise could give."""
    data = objective.observed
    impossible = objective.is_data & (data.values > 0) & (np.asarray(mean) <= FLOOR)
    impossible &= sides(data) >= 0
    notes = []
    for series, rows, values in zip(
        objective.settings.series, impossible, data.values, strict=True
    ):
        if rows.any() and not series.distribution.is_normal:
            places = listing((f"{t:g}" for t in objective.row_times[rows]), 6)
            text = (
                f"The model is 0 for '{series.column}' in the row at time {places}, where the data "
                f"are {listing((f'{v:g}' for v in values[rows]), 6)}. The {series.loss} loss "
                "cannot compare these. Leave that row out, or start the model earlier or above 0."
            )
            notes.append(Notice(Code.MODEL_IS_ZERO, text))
    return notes
