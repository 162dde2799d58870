"""The reporting interval of a series of counts, from the times at which it has values.

A gap that is longer than usual is either a longer period or rows that are absent. Equal gaps in a
run are a schedule of their own. Other whole multiples of the usual gap are absent rows, unless the
counts after them are as many times as large, as when Monday reports the weekend.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

TOLERANCE = 0.12  # months differ in length by up to 11%

_SURE_SHARE = 0.6
_SIGNIFICANT = 3.5  # standard errors


class ReportingIntervals(NamedTuple):
    """The period of each count. It is NaN for the first of a series with no schedule."""

    lengths: Float[np.ndarray, " counts"]
    after_absence: Bool[np.ndarray, " counts"]
    catches_up: Bool[np.ndarray, " counts"]


def _alike(one: np.ndarray | float, other: np.ndarray | float) -> np.ndarray:
    return np.abs(one - other) <= TOLERANCE * np.minimum(one, other)


def usual_gap(gaps: np.ndarray) -> float:
    """Return the commonest gap, or the shortest of those that are as common."""
    ordered = np.sort(gaps)
    like_each = np.searchsorted(ordered, ordered * (1 + TOLERANCE), "right") - np.arange(len(gaps))
    first = like_each.argmax()
    return float(np.median(ordered[first : first + like_each[first]]))


def _in_runs(gaps: np.ndarray, usual: float) -> np.ndarray:
    """Mark the gaps in a run of equal ones that is too long to come from rows lost at random."""
    runs = np.append(0, np.cumsum(~_alike(gaps[1:], gaps[:-1])))
    lengths, at_an_end = np.bincount(runs)[runs], (runs == 0) | (runs == runs[-1])
    return lengths >= np.where(gaps > 3.5 * usual, 3, np.where(at_an_end, 4, 6))


def _nearest(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Fill each gap with the known value before it, or else with the first."""
    places = np.maximum.accumulate(np.where(known, np.arange(len(known)), known.argmax()))
    return values[places]


def _are_larger(
    t: np.ndarray, counts: np.ndarray, after_gaps: np.ndarray, multiples: np.ndarray, is_sure: bool
) -> bool:
    """Whether the counts after these gaps exceed their neighbours as the gaps exceed the usual."""
    logs = np.log(np.maximum(counts, 0) + 0.5)
    plain_t, plain_logs = t[~after_gaps], logs[~after_gaps]
    excess = (logs[after_gaps] - np.interp(t[after_gaps], plain_t, plain_logs)).mean()
    if excess < np.log(multiples).mean() / 2 or not is_sure:
        return bool(excess >= np.log(multiples).mean() / 2)
    if len(plain_t) < 5:
        return False
    share = (plain_t[1:-1] - plain_t[:-2]) / (plain_t[2:] - plain_t[:-2])
    scatter = plain_logs[1:-1] - (1 - share) * plain_logs[:-2] - share * plain_logs[2:]
    return bool(excess > _SIGNIFICANT * np.sqrt(np.mean(scatter**2) / after_gaps.sum()))


def _has_row(rows: np.ndarray, t: np.ndarray, within: np.ndarray | float) -> np.ndarray:
    return np.searchsorted(rows, t + within, "right") > np.searchsorted(rows, t - within)


def _without_schedule(t: np.ndarray, rows: np.ndarray) -> ReportingIntervals:
    """Take each period from the row before, unless those rows are mostly other series'."""
    places, no = np.searchsorted(rows, t), np.zeros(len(t), bool)
    fills_the_rows = len(t) == 1 or (np.diff(places) == 1).mean() >= 0.25
    if fills_the_rows:
        return ReportingIntervals(np.diff(rows, prepend=np.nan)[places], no, no)
    return ReportingIntervals(np.diff(t, prepend=np.nan), no, no)


def reporting_intervals(t: np.ndarray, counts: np.ndarray, rows: np.ndarray) -> ReportingIntervals:
    """Infer the periods of `counts` at the times `t`, among all the table's `rows`."""
    gaps = np.diff(t)
    if not gaps.size:
        return _without_schedule(t, rows)
    usual, shortest = usual_gap(gaps), gaps.min()
    in_runs = _in_runs(gaps, usual)
    # Blank cells may be so many that the commonest gap is two rows.
    is_patchy = not in_runs[_alike(gaps, usual)].any() and _alike(gaps, shortest).sum() > 1
    if is_patchy and _has_row(rows, t[1:] - shortest, TOLERANCE * shortest).all():
        usual = float(shortest)
    steady = in_runs | _alike(gaps, usual)
    periods = _nearest(gaps, steady)
    periods = np.where(in_runs | ~_alike(periods, usual), periods, np.where(steady, gaps, usual))
    multiples = gaps / periods
    skips = ~steady & (multiples > 1.5) & (np.abs(multiples - multiples.round()) <= 2 * TOLERANCE)
    is_sure = steady.mean() >= _SURE_SHARE
    is_blank = skips & _has_row(rows, t[1:] - periods, TOLERANCE * periods)
    may_skip = (steady | skips).all() and (steady.sum() >= 3 or multiples.max() < 3.5)
    is_explained = (steady | is_blank).all() or may_skip
    if not is_sure and not is_explained:
        return _without_schedule(t, rows)

    absent = np.append(False, skips & ~is_blank)
    catches_up = absent & (
        absent.any() and _are_larger(t, counts, absent, multiples[absent[1:]], is_sure)
    )
    lengths = np.where(skips & ~catches_up[1:], periods, gaps)
    first = periods[0] if not _alike(periods[0], usual) else usual
    return ReportingIntervals(np.append(first, lengths), absent & ~catches_up, catches_up)
