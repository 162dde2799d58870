"""Times as people write them: numbers, years, months, quarters, weeks and dates."""

import datetime
import re
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hbvjax.common.errors import InputError

from .cells import Cell, is_number, label

YEAR_NAMES = {"year", "years", "yr", "annee", "ann\u00e9e", "a\u00f1o", "ano", "anno", "jahr"}
TIME_NAMES = YEAR_NAMES | {"t", "time", "date", "day", "days", "week", "month", "period", "periode"}
TIME_NAMES |= {"p\u00e9riode", "timeperiod", "datum", "fecha", "jour", "mois", "quarter"}

_YEAR = re.compile(r"(?:YR|X|FY)?([12]\d{3})(?:[.,]0+| ?\[YR\d{4}\]| ?\*+)?", re.ASCII)
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*\.?"
_CLOCK = r"(?:[ T]\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)? ?(?:[AP]M|Z|[-+]\d\d:?\d\d)?)?"
_FORMS = {
    "month": r"(?P<year>\d{4})(?:[-/]|-? ?M)(?P<month>\d\d?)",
    "month first": r"(?P<month>\d\d?)[-/](?P<year>\d{4})",
    "quarter": r"(?P<year>\d{4})[- ]?Q(?P<quarter>[1-4])",
    "quarter first": r"Q(?P<quarter>[1-4])[- ]?(?P<year>\d{4})",
    "week": r"(?P<year>\d{4})-?W(?P<week>\d\d?)",
    "iso": rf"\d{{4}}([-/.])\d\d?\1\d\d?{_CLOCK}|(?:19|20)\d\d(?:0\d|1[0-2])[0-3]\d",
    "slashed": rf"(?P<first>\d\d?)([-/.])(?P<second>\d\d?)\2(?:\d\d|\d{{4}}){_CLOCK}",
    "worded": rf"(?:\d\d?[- ]{_MONTH}[-, ]+(?:\d\d)?|{_MONTH} (?:\d\d?,? )?\d\d|{_MONTH}-\d\d)\d\d",
    "short month": rf"(?P<name>{_MONTH})-(?P<year>\d\d)",
}
_PATTERNS = {kind: re.compile(form, re.IGNORECASE | re.ASCII) for kind, form in _FORMS.items()}


def year_of(cell: Cell) -> int | None:
    found = _YEAR.fullmatch(label(cell))
    return int(found[1]) if found else None


class _Written(NamedTuple):
    """A date as text: the name of its form in `_FORMS`, and its parts."""

    form: str
    parts: re.Match[str]


def _recognised(cell: Cell) -> _Written | datetime.date | None:
    if isinstance(cell, datetime.date):
        return cell
    text = label(cell)
    if len(text) >= 6:
        for form, pattern in _PATTERNS.items():
            if parts := pattern.fullmatch(text):
                return _Written(form, parts)
    return None


def is_date(cell: Cell) -> bool:
    return _recognised(cell) is not None


def is_period(cell: Cell) -> bool:
    """Whether a header cell names a year or a date, as in a table with years as columns."""
    return 1800 <= (year_of(cell) or 0) <= 2200 or is_date(cell)


def looks_like_time(cell: Cell) -> bool:
    return is_number(cell) or is_period(cell)


def _day_first(dates: Sequence[_Written | datetime.date], order: str | None) -> bool:
    slashed = [one.parts for one in dates if isinstance(one, _Written) and one.form == "slashed"]
    if order or not slashed:
        return order == "day-first"
    days = [any(int(match[part]) > 12 for match in slashed) for part in ("first", "second")]
    if days[0] == days[1] and any(match["first"] != match["second"] for match in slashed):
        raise InputError(
            f"'{slashed[0].group()}' could have the day or the month first. Say which with "
            "--dates day-first or --dates month-first."
        )
    return days[0]


def _date(given: _Written | datetime.date, day_first: bool) -> datetime.date:
    import pandas as pd

    if not isinstance(given, _Written):
        return pd.Timestamp(given).tz_localize(None)
    kind, match = given
    parts = match.groupdict()
    if kind == "week":
        return datetime.date.fromisocalendar(int(parts["year"]), int(parts["week"]), 1)
    if kind == "short month":
        return datetime.datetime.strptime(f"{parts['name'][:3]} {parts['year']}", "%b %y")
    if "year" in parts:
        month = int(parts["month"]) if "month" in parts else 3 * int(parts["quarter"]) - 2
        return datetime.date(int(parts["year"]), month, 1)
    if kind != "slashed":
        return pd.Timestamp(match.group()).tz_localize(None)
    date = pd.to_datetime(match.group(), dayfirst=day_first).tz_localize(None)
    # pandas takes the order as a hint, and swaps the two when it does not fit.
    if date.day != int(parts["first" if day_first else "second"]):
        raise ValueError
    return date


def read_dates(cells: Sequence[Cell], order: str | None) -> np.ndarray:
    recognised = []
    for cell in cells:
        found = _recognised(cell)
        if found is None:
            raise InputError(f"The times mix dates with '{label(cell)}'. Write them all one way.")
        recognised.append(found)
    day_first = _day_first(recognised, order)
    dates = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        for cell, given in zip(cells, recognised, strict=True):
            try:
                dates.append(np.datetime64(_date(given, day_first), "s"))
            except (ValueError, OverflowError):
                raise InputError(
                    f"'{label(cell)}' is not a date. Correct it, or see --dates."
                ) from None
    return np.array(dates)
