"""Each value's limits of detection, from its cell and from the fit's `below` and `above`."""

from typing import NamedTuple

import numpy as np

from hbvjax.common.errors import InputError
from hbvjax.data.censoring import Censoring
from hbvjax.data.table import Table
from hbvjax.fitting.settings.censoring import sides
from hbvjax.fitting.settings.checked import FitSettings, ObservedSeries
from hbvjax.fitting.settings.losses import Observed


class Limited(NamedTuple):
    """One series, in which a value at or beyond a limit has been replaced by that limit."""

    values: np.ndarray
    below: np.ndarray
    above: np.ndarray


def _lower_limits(table: Table, series: ObservedSeries, sign: int) -> np.ndarray:
    """Find the limits below `sign` times the values, so that one function serves both sides."""
    stated, key = (series.below, "below") if sign > 0 else (series.above, "above")
    values, marks = sign * table.values[series.column], sign * table.censoring[series.column]
    given = table.values[stated] if isinstance(stated, str) else np.array(stated, float)
    in_cells = np.where(marks < 0, values, np.nan)
    if series.distribution.is_of_counts:
        in_cells = np.where(marks == Censoring.LESS, np.ceil(in_cells) - 1, in_cells)
    limits = np.fmax(in_cells, sign * given)
    if (lacking := (marks < 0) & np.isnan(limits)).any():
        word, also = ("ND or BLQ", " If ND means no data, give --nd blank.")
        word, also = (word, also) if sign > 0 else ("ALQ", "")
        raise InputError(
            f"'{series.column}' has a cell such as {word} at time {table.t[lacking][0]:g}, but no "
            f"limit for it. Give {key} = {{ {series.column} = LIMIT }} (--{key}), or write the "
            f"limit in the cell, as in {'<20' if sign > 0 else '>1e8'}.{also}"
        )
    limits = np.floor(limits) if series.distribution.is_of_counts else limits
    return np.where(np.isnan(limits), -np.inf, limits)


def limited(table: Table, series: ObservedSeries) -> Limited:
    """Censor a series. "<5" is at most 4 for counts, and a stated limit takes in its own value."""
    below, above = _lower_limits(table, series, 1), -_lower_limits(table, series, -1)
    marks, values = table.censoring[series.column], table.values[series.column]
    if (crossed := (below >= above) & (~np.isnan(values) | (marks != 0))).any():
        raise InputError(
            f"At time {table.t[crossed][0]:g}, the limit below '{series.column}' is not less than "
            "the limit above it. Correct one of them."
        )
    if np.isfinite(np.array([below, above])).any():
        _require_likelihood(series)
    if series.trials:  # a limit beyond the sample's size says no more than that size does
        below = np.fmin(below, table.values[series.trials])
    values = np.select([marks < 0, marks > 0], [below, above], np.clip(values, below, above))
    return Limited(values, below, above)


def _require_likelihood(series: ObservedSeries) -> None:
    if not series.distribution.is_likelihood:
        raise InputError(
            f"'{series.column}' is censored, which needs a likelihood and not the {series.loss} "
            "loss. Choose gaussian, lognormal or a loss for counts (--loss)."
        )
    if series.cumulative:
        raise InputError(
            f"'{series.column}' is a censored running total, so its increases are unknown. Give "
            "the counts of each period, or empty those cells."
        )


def with_limits_shared(data: Observed) -> Observed:
    """Give the rows that have no limit the series' widest, for data that are drawn anew.

    Data with no limit at all come back without `below` and `above`.
    """
    assert data.below is not None and data.above is not None
    if not np.isfinite(np.array([data.below, data.above])).any():
        return data._replace(below=None, above=None)

    def shared(limits: np.ndarray, values: np.ndarray) -> np.ndarray:
        widest = np.min(limits, axis=1, keepdims=True, where=limits > -np.inf, initial=np.inf)
        return np.where(
            (limits == -np.inf) & (values > widest) & (data.weights > 0), widest, limits
        )

    below, above, values = map(np.asarray, (data.below, data.above, data.values))
    return data._replace(below=shared(below, values), above=-shared(-above, -values))


def require_some_exact(data: Observed, settings: FitSettings) -> None:
    """Refuse to estimate a level of noise from censored values alone."""
    is_exact = (np.asarray(sides(data)) == 0) & (data.weights > 0)
    for rows in settings.estimated_noise:
        if not is_exact[list(rows)].any():
            raise InputError(
                f"Every value of '{settings.series[rows[0]].column}' is censored, so its noise "
                "cannot be estimated. Check the limit, or give `noise`."
            )
