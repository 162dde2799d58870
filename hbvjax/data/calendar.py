"""Dates on a model's clock."""

import contextlib
import datetime
from typing import NamedTuple, TypeAlias

import numpy as np

from hbvjax.common.errors import InputError
from hbvjax.common.notices import Code, Notice

from .spans import DAY, Spans, is_first_of_month, months_dated, starts_before
from .table import Periods

# When the model's clock reads 0: a date, or a number on the data's own clock.
Origin: TypeAlias = str | float | datetime.date | np.datetime64

_UNITS = ("year", "month", "week", "day", "hour")
_DAYS = {"week": 7.0, "day": 1.0, "hour": 1 / 24}


class Clock(NamedTuple):
    """A model's time axis. With no `origin`, the first date is `start`, unless it counts years."""

    time_unit: str
    origin: Origin | None
    start: float


class Times(NamedTuple):
    """Rows on a model's clock, and what was assumed to put them there."""

    t: np.ndarray
    periods: Periods | None
    notes: list[Notice]


def unit_of(time_unit: str) -> str | None:
    unit = time_unit.strip().lower().removesuffix("s")
    return unit if unit in _UNITS else None


def _in_unit(dates: np.ndarray | np.datetime64, unit: str) -> np.ndarray:
    """Convert dates to a unit. A month is 1/12 of a year, so monthly data are evenly spaced."""
    moments = np.asarray(dates, "datetime64[s]")
    if unit in _DAYS:
        return moments.astype(float) / (86_400 * _DAYS[unit])
    month = moments.astype("datetime64[M]")
    first = month.astype("datetime64[s]")
    following = (month + np.timedelta64(1, "M")).astype("datetime64[s]")
    months = month.astype(float) + (moments - first) / (following - first)
    return months if unit == "month" else 1970 + months / 12


def _required_unit(time_unit: str, what: str) -> str:
    unit = unit_of(time_unit)
    if unit is None:
        raise InputError(
            f"The times are {what}, so the model needs a time_unit: one of {', '.join(_UNITS)}."
        )
    return unit


def dates_on_clock(dates: np.ndarray, ends: np.ndarray | None, clock: Clock) -> Times:
    """Put dates on a model's clock. `ends` are given if each date starts a period."""
    unit, notes = _required_unit(clock.time_unit, "dates"), []
    dates = np.asarray(dates, "datetime64[s]")
    zero, start = 0.0, 0.0
    if clock.origin is not None:
        zero = float(_in_unit(as_date(clock.origin), unit))
    elif unit != "year":
        zero, start = _in_unit(dates, unit).min(), clock.start
        first = dates.min().astype("datetime64[D]")
        text = f"The first date, {first}, is taken as time {start:g}. Set origin to choose another."
        notes.append(Notice(Code.ORIGIN_ASSUMED, text))

    def on_clock(moments: np.ndarray) -> np.ndarray:
        return _in_unit(moments, unit) - zero + start

    spans = months_dated(dates) if ends is None else Spans(dates, ends)
    if spans is None:
        return Times(on_clock(dates), None, notes)
    is_shiftable = clock.origin is not None and all(map(is_first_of_month, spans))
    periods = Periods(on_clock(spans.ends), on_clock(starts_before(spans)), is_shiftable)
    return Times(on_clock(dates), periods, notes)


def durations_on_clock(durations: np.ndarray, clock: Clock) -> Times:
    unit = _required_unit(clock.time_unit, "durations")
    days = {**_DAYS, "month": 365.25 / 12, "year": 365.25}[unit]
    return Times(durations / DAY / days - as_offset(clock.origin), None, [])


def years_as_numbers(years: np.ndarray, clock: Clock) -> Times:
    t = years - as_offset(clock.origin)
    return Times(t, Periods(t + 1, t - 1, may_be_shifted=True), [])


def as_date(origin: Origin) -> np.datetime64:
    is_year = isinstance(origin, float) and origin.is_integer()
    text = f"{origin:.0f}" if is_year else str(origin)
    with contextlib.suppress(ValueError):
        date = np.datetime64(text, "s")
        if not np.isnat(date):
            return date
    raise InputError(f"The origin must be a date such as 2020-03-01, not '{origin}'.")


def as_offset(origin: Origin | None) -> float:
    """Convert an origin to a number, for times that are numbers."""
    try:
        return float(str(origin or 0))
    except ValueError:
        raise InputError(
            f"The times are numbers, so the origin must be one too, and not '{origin}'."
        ) from None
