"""Stretches of the calendar, many at once. A date that does not exist is NaT."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

DAY = np.timedelta64(1, "D")
CALENDAR_YEARS = range(1800, 2201)  # the plain numbers that may be taken for years
NO_DATE = np.datetime64("NaT", "s")

Whole = Int[np.ndarray, " rows"]


class Spans(NamedTuple):
    """Periods of the calendar. Each includes its start, and not its end."""

    starts: np.ndarray
    ends: np.ndarray

    def only(self, valid: np.ndarray) -> "Spans":
        return Spans(*(np.where(valid, side.astype("datetime64[s]"), NO_DATE) for side in self))


def months(year: Whole, month: Whole, count: int = 1) -> Spans:
    first = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    return Spans(first, first + np.timedelta64(count, "M")).only((month >= 1) & (month <= 12))


def years(year: Whole) -> Spans:
    return months(year, np.ones_like(year), 12)


def days_of(within: Spans, day: Whole) -> Spans:
    """Return the days of these numbers, counted from 1, in some months or years."""
    first = within.starts + (day - 1) * DAY
    return Spans(first, first + DAY).only((day >= 1) & (first < within.ends))


def weeks(year: Whole, week: Whole, is_mmwr: bool) -> Spans:
    """Find the dates of ISO weeks, which begin on Monday, or MMWR weeks, which begin on Sunday."""
    import epiweeks

    distinct, places = np.unique(year.clip(2, 9998), return_inverse=True)
    calendars = [epiweeks.Year(int(one), "cdc" if is_mmwr else "iso") for one in distinct]
    new_year = np.array([one.startdate() for one in calendars], "datetime64[s]")[places]
    count = np.array([one.totalweeks() for one in calendars])[places]
    first = new_year + 7 * (week - 1) * DAY
    return Spans(first, first + 7 * DAY).only((week >= 1) & (week <= count))


def is_first_of_month(dates: np.ndarray) -> bool:
    return bool((dates == dates.astype("datetime64[M]")).all())


def months_dated(dates: np.ndarray) -> Spans | None:
    """Infer months, quarters, half-years or years from dates that all begin a month."""
    numbers = dates.astype("datetime64[M]")
    steps = np.diff(np.unique(numbers).astype(int))
    if not steps.size or not is_first_of_month(dates):
        return None
    step = int(np.gcd.reduce(steps))
    if 12 % step or 2 * (steps == step).sum() < len(steps):
        return None
    return Spans(dates, (numbers + np.timedelta64(step, "M")).astype("datetime64[s]"))


def starts_before(spans: Spans) -> np.ndarray:
    """Return where the period before each begins, if it is as long."""
    if is_first_of_month(spans.starts) and is_first_of_month(spans.ends):
        starts, ends = (side.astype("datetime64[M]") for side in spans)
        return starts - (ends - starts)
    return spans.starts - (spans.ends - spans.starts)
