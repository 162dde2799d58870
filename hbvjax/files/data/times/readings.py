"""A whole column as spans of the calendar, once for each way in which it could be read."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hbvjax.common.errors import InputError
from hbvjax.data import spans
from hbvjax.data.spans import DAY, NO_DATE, Spans
from hbvjax.files.data.cells import digit_pattern

from .layouts import DateLayout, Fields, Form, has_year, layouts_of

_LEAP_YEAR = 2000  # stands in for a year that is not written
_LAST_SHORT_YEAR = 60  # two digits up to this are of this century
_DAY_FORMS = (Form.DATES, Form.DAY_FIRST, Form.MONTH_FIRST, Form.YEAR_FIRST)

_Parts = dict[str, np.ndarray]


class DateReading(NamedTuple):
    form: Form
    spans: Spans
    has_year: bool
    is_range: bool
    is_marked: bool

    @property
    def faults(self) -> np.ndarray:
        return np.flatnonzero(np.isnat(self.spans.starts) | np.isnat(self.spans.ends))

    @property
    def is_of_days(self) -> bool:
        return self.form in _DAY_FORMS and not self.is_range


class _Group(NamedTuple):
    """The cells of one shape."""

    rows: list[int]
    digits: np.ndarray
    layouts: dict[Form, DateLayout]


def _parts(fields: Fields, digits: np.ndarray) -> _Parts:
    parts = {}
    for name, field in fields.items():
        if isinstance(field, int):
            parts[name] = np.full(len(digits), field)
            continue
        width = field.stop - field.start
        parts[name] = value = digits[:, field] @ 10 ** np.arange(width)[::-1]
        if name == "year" and width == 2:
            parts[name] = value + np.where(value <= _LAST_SHORT_YEAR, 2000, 1900)
    return parts


def _at_time_of_day(days: Spans, parts: _Parts) -> Spans:
    hour, minute, second = parts["hour"], parts["minute"], parts.get("second", 0)
    valid = (hour <= (12 if "noon" in parts else 24)) & (minute < 60) & (second <= 60)
    if "noon" in parts:
        hour = hour % 12 + parts["noon"]
    since_midnight = (3600 * hour + 60 * minute + second).astype("timedelta64[s]")
    return Spans(days.starts + since_midnight, days.ends).only(valid)


def _spans(parts: _Parts, is_mmwr: bool) -> Spans:
    year = parts.get("year", np.full_like(next(iter(parts.values())), _LEAP_YEAR))
    if "week" in parts:
        found = spans.weeks(year, parts["week"], is_mmwr)
    elif "month" in parts:
        found = spans.months(year, parts["month"])
    elif "quarter" in parts:
        found = spans.months(year, 3 * parts["quarter"] - 2, 3)
    elif "half" in parts:
        found = spans.months(year, 6 * parts["half"] - 5, 6)
    else:
        found = spans.years(year).only(parts.get("next_year", year + 1) % 100 == (year + 1) % 100)
    for name in parts.keys() & {"day", "ordinal", "weekday"}:
        found = spans.days_of(found, parts[name])
    found = _at_time_of_day(found, parts) if "hour" in parts else found
    return found.only((year >= 1000) & (year < 3000))


def _spans_of(layout: DateLayout, digits: np.ndarray, is_mmwr: bool) -> Spans:
    first = _parts(layout.first, digits)
    if layout.last is None:
        return _spans(first, is_mmwr)
    last = _parts(layout.last, digits)

    def between(years_apart: int) -> Spans:
        opening, closing = last | first, first | last
        if "year" not in first:
            opening["year"] = opening["year"] - years_apart
        elif "year" not in last:
            closing["year"] = closing["year"] + years_apart
        found = Spans(_spans(opening, is_mmwr).starts, _spans(closing, is_mmwr).ends)
        return found.only(found.starts < found.ends)

    same_year, over_new_year = between(0), between(1)
    crosses = np.isnat(same_year.starts) & (over_new_year.ends - over_new_year.starts < 190 * DAY)
    return Spans(*np.where(crosses, over_new_year, same_year))


def _without_shared_ends(found: Spans) -> Spans:
    """Shorten ranges that overlap by a year or a day, as in "2015-2020, 2020-2025"."""
    starts, rows = np.unique(found.starts, return_index=True)
    overlaps = (found.ends[rows][:-1] - starts[1:]) / DAY
    overlaps = overlaps[overlaps > 0]
    if overlaps.size and (overlaps == 1).all():
        return Spans(found.starts, found.ends - DAY)
    if overlaps.size and np.isin(overlaps, (365, 366)).all():
        earlier = found.ends.astype("datetime64[Y]") - np.timedelta64(1, "Y")
        return Spans(found.starts, earlier.astype("datetime64[s]"))
    return found


class DateColumn:
    """A column of dates, grouped by shape so that each group's digits are read at once."""

    def __init__(self, texts: Sequence[str]):
        rows_by_shape: dict[str, list[int]] = {}
        for row, shape in enumerate(map(digit_pattern, texts)):
            rows_by_shape.setdefault(shape, []).append(row)
        self._count = len(texts)
        self._groups = []
        for shape, rows in rows_by_shape.items():
            if not layouts_of(shape):
                raise InputError(
                    f"The times mix dates with '{texts[rows[0]]}'. Write them all one way."
                )
            codes = np.array([texts[row] for row in rows]).view(np.uint32).reshape(len(rows), -1)
            digits = codes[:, [place for place, sign in enumerate(shape) if sign == "9"]]
            self._groups.append(_Group(rows, digits.astype(int) - ord("0"), layouts_of(shape)))

    @property
    def forms(self) -> list[Form]:
        """The forms among which a choice must be made. If no cell offers one, any will do."""
        offered = {form for one in self._groups if len(one.layouts) > 1 for form in one.layouts}
        stated = {form for one in self._groups for form in one.layouts}
        return [form for form in Form if form in offered] or [min(stated, key=list(Form).index)]

    def reading(self, form: Form, is_mmwr: bool = False) -> DateReading:
        found, used, rivals = np.full((2, self._count), NO_DATE), [], self.forms
        for group in self._groups:
            # A cell that can only be something else stands as it is, unless that is a rival form.
            other = next(iter(group.layouts))
            if form in group.layouts or (len(group.layouts) == 1 and other not in rivals):
                used.append(group.layouts.get(form) or group.layouts[other])
                found[:, group.rows] = _spans_of(used[-1], group.digits, is_mmwr)
        if len(set(map(has_year, used))) > 1:
            for group in self._groups:
                if not any(has_year(one) for one in group.layouts.values() if one in used):
                    found[:, group.rows] = NO_DATE
        is_range = any(layout.last for layout in used)
        return DateReading(
            form=form,
            spans=_without_shared_ends(Spans(*found)) if is_range else Spans(*found),
            has_year=any(map(has_year, used)),
            is_range=is_range,
            is_marked=any(layout.is_marked for layout in used),
        )
