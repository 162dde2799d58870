"""Which reading of a column is meant, from its header and all its cells together."""

import enum
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hbvjax.common.errors import InputError
from hbvjax.common.notices import Code, Notice
from hbvjax.data.spans import DAY, Spans, is_first_of_month
from hbvjax.data.words import EPIDEMIOLOGICAL, ROLES, Role, role_of, words_of

from .layouts import FORMS, Form
from .readings import DateColumn, DateReading

ISO_WEEKS, MMWR_WEEKS, NUMBERS, SERIAL = "iso-weeks", "mmwr-weeks", "numbers", "serial"
CHOICES = (
    *(Form.DAY_FIRST, Form.MONTH_FIRST, Form.YEAR_FIRST, Form.WEEKS, ISO_WEEKS, MMWR_WEEKS),
    *(Form.MONTHS, Form.QUARTERS, Form.HALVES, Form.SEASONS, SERIAL, NUMBERS),
)
_MEANINGS = {
    Form.DAY_FIRST: "a date with the day first",
    Form.MONTH_FIRST: "a date with the month first",
    Form.YEAR_FIRST: "a date with the year first",
    Form.WEEKS: "a week",
    Form.MONTHS: "a month",
    Form.QUARTERS: "a quarter",
    Form.HALVES: "a half-year",
    Form.SEASONS: "a season or financial year",
}
_ISO_MONTH = re.compile(r"\d{4}[-/]\d\d?|\d\d?[-/.]\d{4}")


class Hints(NamedTuple):
    header: str
    dates: str | None  # as the user stated
    unit: str | None


class _Regularity(enum.IntEnum):
    """How well the rows follow one another under a reading."""

    NONE = 0
    ORDERED = 1
    EVEN = 2
    ADJOINING = 3


def stated_form(dates: str | None) -> str | None:
    return Form.WEEKS if dates in (ISO_WEEKS, MMWR_WEEKS) else dates


def _adjoining(reading: DateReading) -> np.ndarray:
    """Mark the steps between rows at which one period ends as the other starts."""
    starts, ends = reading.spans
    return ((starts[1:] == ends[:-1]) | (starts[:-1] == ends[1:]))[starts[1:] != starts[:-1]]


def _regularity(reading: DateReading) -> _Regularity:
    steps = np.diff(reading.spans.starts) / DAY
    steps = steps[steps != 0]
    if not steps.size or min((steps > 0).mean(), (steps < 0).mean()) > 0.25:
        return _Regularity.NONE
    if _adjoining(reading).mean() >= 0.5:
        return _Regularity.ADJOINING
    return _Regularity.EVEN if len(steps) > 1 and _is_even(reading) else _Regularity.ORDERED


def _is_even(reading: DateReading) -> bool:
    gaps = np.diff(np.unique(reading.spans.starts)) / DAY
    return bool(gaps.size and gaps.max() <= 1.11 * gaps.min())  # months differ by as much


def _years(reading: DateReading) -> int:
    middles = reading.spans.starts + (reading.spans.ends - reading.spans.starts) // 2
    return len(np.unique(middles.astype("datetime64[Y]")))


def _week_reading(column: DateColumn, hints: Hints) -> tuple[DateReading, list[Notice]]:
    """Choose ISO or MMWR weeks, which only a week 53, or its absence, tells apart."""
    iso, mmwr = (column.reading(Form.WEEKS, is_mmwr) for is_mmwr in (False, True))
    words = set(words_of(hints.header.replace("(", " ")))
    if hints.dates in (ISO_WEEKS, MMWR_WEEKS):
        return (iso if hints.dates == ISO_WEEKS else mmwr), []
    if "iso" in words or "mmwr" in words:
        return (iso if "iso" in words else mmwr), []
    evidence = [(-len(one.faults), _adjoining(one).sum()) for one in (iso, mmwr)]
    is_mmwr = (
        bool(words & EPIDEMIOLOGICAL) if evidence[0] == evidence[1] else evidence[1] > evidence[0]
    )
    taken = "MMWR weeks, from Sunday" if is_mmwr else "ISO weeks, from Monday"
    text = (
        f"'{hints.header}' was read as {taken}. "
        f"If not, give --dates {ISO_WEEKS if is_mmwr else MMWR_WEEKS}."
    )
    return (mmwr if is_mmwr else iso), [Notice(Code.TIMES_ASSUMED, text)]


def _named(forms: list[Form], hints: Hints) -> list[Form]:
    if stated := [form for form in forms if form == stated_form(hints.dates)]:
        return stated
    roles = {ROLES.get(word) for word in words_of(hints.header.replace("(", " "))}
    named = {form for role, form in FORMS.items() if role in roles}
    return [form for form in forms if form in named] or forms


def _is_far_fetched(
    reading: DateReading, rivals: list[DateReading], text: str, hints: Hints
) -> bool:
    """Whether a possible reading is one that nobody means unless the rows bear it out."""
    months = next((one for one in rivals if one.form is Form.MONTHS), None)
    if reading.form is Form.YEAR_FIRST and rivals:
        is_yearly = any(
            is_first_of_month(side) for one in rivals for side in one.spans if _is_even(one)
        )
        return is_yearly or _regularity(reading) <= max(
            _Regularity.ORDERED, *map(_regularity, rivals)
        )
    if reading.form is Form.QUARTERS and not reading.is_marked and rivals:
        return _years(reading) < 2 or not _adjoining(reading).all()
    if reading.form is Form.WEEKS and any(one.form is Form.HALVES for one in rivals):
        return _years(reading) > 1
    if reading.form is Form.WEEKS and months and not reading.is_marked:
        if _years(months) > 1:
            return _adjoining(months).sum() > _adjoining(reading).sum() or bool(
                _ISO_MONTH.fullmatch(text)
            )
        may_be_weekly = hints.unit == "week" and role_of(hints.header) is not Role.DATE
        return hints.unit == "month" or bool(_ISO_MONTH.fullmatch(text) and not may_be_weekly)
    return False


def _clear_best(readings: list[DateReading]) -> DateReading | None:
    if all(one.is_of_days for one in readings):
        # The first of each month is as likely as the first days of January, so only evenness tells.
        even = [one for one in readings if _is_even(one) and len(np.unique(one.spans.starts)) > 3]
        return even[0] if len(even) == 1 else None
    orders = list(map(_regularity, readings))
    if max(orders) is _Regularity.NONE:  # shuffled rows may still be a whole run of periods
        orders = [_regularity(one._replace(spans=Spans(*np.sort(one.spans)))) for one in readings]
        orders = [order if order is _Regularity.ADJOINING else _Regularity.NONE for order in orders]
    best = [one for one, order in zip(readings, orders, strict=True) if order == max(orders)]
    is_clear = len(best) == 1 and max(orders) >= _Regularity.EVEN and best[0].has_year
    return best[0] if is_clear else None


def _require_weeks_of_a_year(reading: DateReading, texts: Sequence[str]) -> None:
    """Refuse months with one slip, 2021-13, which would pass for a year's first weeks."""
    middles = reading.spans.starts + 3 * DAY
    numbers = (middles - middles.astype("datetime64[Y]")) // (7 * DAY) + 1
    late = np.flatnonzero(numbers > 12)
    if _years(reading) > 1 and numbers.max() < 50 and late.size:
        raise InputError(
            f"'{texts[int(late[0])]}' is not a date if the others are months. Correct it, or give "
            "--dates weeks if they are weeks."
        )


def chosen_reading(texts: Sequence[str], hints: Hints) -> tuple[DateReading, list[Notice]]:
    column = DateColumn(texts)
    forms = _named(column.forms, hints)
    weeks, on_weeks = _week_reading(column, hints) if Form.WEEKS in forms else (None, [])
    tried = [weeks if weeks and form is Form.WEEKS else column.reading(form) for form in forms]
    possible: list[DateReading] = []
    for one in tried:
        if not (one.faults.size or any(np.array_equal(one.spans, o.spans) for o in possible)):
            possible.append(one)
    if not possible:
        nearest = min(tried, key=lambda one: len(one.faults))
        what = "a week of that year" if forms == [Form.WEEKS] else "a date"
        raise InputError(f"'{texts[nearest.faults[0]]}' is not {what}. Correct it, or see --dates.")

    likely = [
        one
        for one in possible
        if not _is_far_fetched(one, [o for o in possible if o is not one], texts[0], hints)
    ]
    best = likely[0] if len(likely) == 1 else _clear_best(likely)
    if best is None:
        raise _ambiguity(likely, texts)
    notes = on_weeks if best is weeks else []
    if best is weeks and len(forms) > 1 and not best.is_marked:
        _require_weeks_of_a_year(best, texts)
    if len(likely) > 1 and best.form is not Form.SEASONS:
        text = (
            f"'{texts[0]}' was read as {_MEANINGS[best.form]}, since the rows then follow one "
            "another evenly. See --dates."
        )
        notes = [Notice(Code.TIMES_ASSUMED, text), *notes]
    return best, notes


def _ambiguity(readings: list[DateReading], texts: Sequence[str]) -> InputError:
    differs = readings[0].spans.starts != readings[1].spans.starts
    meanings = (_MEANINGS[one.form] + ("" if one.has_year else " and no year") for one in readings)
    options = (f"--dates {one.form}" for one in readings)
    return InputError(
        f"'{texts[differs.argmax()]}' could be {', or '.join(meanings)}. "
        f"Say which with {' or '.join(options)}."
    )
