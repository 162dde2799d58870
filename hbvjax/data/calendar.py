"""Dates on a model's clock."""

import contextlib
import datetime
from typing import TypeAlias

import numpy as np

from hbvjax.common.errors import InputError
from hbvjax.common.notices import Code, Notice

# When the model's clock reads 0: a date, or a number on the data's own clock.
Origin: TypeAlias = str | float | datetime.date | np.datetime64

_UNITS = ("year", "month", "week", "day", "hour")
_DAYS = {"week": 7.0, "day": 1.0, "hour": 1 / 24}


def unit_of(time_unit: str) -> str | None:
    unit = time_unit.strip().lower().removesuffix("s")
    return unit if unit in _UNITS else None


def _reading(dates: np.ndarray | np.datetime64, unit: str) -> np.ndarray:
    """Months count as twelfths of a year, so that monthly data are evenly spaced."""
    moments = np.asarray(dates, "datetime64[s]")
    if unit in _DAYS:
        return moments.astype(float) / (86_400 * _DAYS[unit])
    month = moments.astype("datetime64[M]")
    first = month.astype("datetime64[s]")
    following = (month + np.timedelta64(1, "M")).astype("datetime64[s]")
    months = month.astype(float) + (moments - first) / (following - first)
    return months if unit == "month" else 1970 + months / 12


def on_clock(
    dates: np.ndarray, time_unit: str, origin: Origin | None = None, start: float = 0.0
) -> tuple[np.ndarray, list[Notice]]:
    """The dates as model times, and what was assumed. At `origin` the model's clock reads 0."""
    unit = unit_of(time_unit)
    if unit is None:
        raise InputError(
            f"The times are dates, so the model needs a time_unit: one of {', '.join(_UNITS)}."
        )
    times = _reading(dates, unit)
    if origin is not None:
        return times - _reading(as_date(origin), unit), []
    if unit == "year":
        return times, []
    first = np.min(np.asarray(dates, "datetime64[D]"))
    note = f"The first date, {first}, is taken as time {start:g}. Set origin to choose another."
    return times - times.min() + start, [Notice(Code.ORIGIN_ASSUMED, note)]


def as_date(origin: Origin) -> np.datetime64:
    is_year = isinstance(origin, float) and origin.is_integer()
    text = f"{origin:.0f}" if is_year else str(origin)
    with contextlib.suppress(ValueError):
        date = np.datetime64(text, "s")
        if not np.isnat(date):
            return date
    raise InputError(f"The origin must be a date such as 2020-03-01, not '{origin}'.")


def as_offset(origin: Origin | None) -> float:
    """The origin of times that are numbers."""
    try:
        return float(str(origin or 0))
    except ValueError:
        raise InputError(
            f"The times are numbers, so the origin must be one too, and not '{origin}'."
        ) from None
