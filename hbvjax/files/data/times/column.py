"""From a column of cells to times on the model's clock."""

import datetime
import re
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from hbvjax.common.errors import InputError, listing
from hbvjax.common.notices import Code, Notice
from hbvjax.data import spans
from hbvjax.data.calendar import (
    Clock,
    Times,
    as_date,
    as_offset,
    dates_on_clock,
    durations_on_clock,
    unit_of,
    years_as_numbers,
)
from hbvjax.data.restarts import new_years, without_restarts
from hbvjax.data.spans import DAY, Spans
from hbvjax.data.words import OPENING, PER_YEAR, Role, role_of, words_of
from hbvjax.files.data.cells import Cell, digit_pattern, is_number, label, written_number
from hbvjax.files.data.numbers import NumberReader

from .choice import NUMBERS, SERIAL, Hints, chosen_reading
from .layouts import (
    FORMS,
    Form,
    is_part_of_year,
    is_year,
    number_in_year,
    without_annotation,
    year_of,
)
from .numeric import are_dates, as_typed
from .readings import DateReading

_UNITS = {role: role.name.lower() for role in (Role.DAY, *PER_YEAR)}
_NUMBER_RANGE = re.compile(r"(\d{1,3}) ?(?:[-\u2013]|to) ?(\d{1,3})")


class TimeCells(NamedTuple):
    """The cells of the time. `labels` tell a long table's series apart; `lines` number its rows."""

    name: str
    cells: list[Cell]
    labels: Sequence[Hashable]
    lines: np.ndarray


class Dates(NamedTuple):
    """The start of each row, and its end if it is a period longer than a day."""

    starts: np.ndarray
    ends: np.ndarray | None
    notes: list[Notice]


def _in_years_from(reading: DateReading, clock: Clock, text: str) -> Dates:
    """Date the rows that have no year, so that the first is nearest to the origin."""
    if clock.origin is None or (is_number(clock.origin) and not is_year(clock.origin)):
        raise InputError(
            f"'{text}' has no year. Add the years, or give a date near the first row as --origin."
        )
    starts = reading.spans.starts
    month = starts.astype("datetime64[M]").astype(int) % 12 + 1
    day = (starts - starts.astype("datetime64[M]")) // DAY + 1
    turns = np.append(0, np.cumsum(new_years(month, 12)))
    origin = as_date(clock.origin)
    year = int(origin.astype("datetime64[Y]").astype(int)) + 1970

    def from_year(first: int) -> Spans:
        months = spans.months(first + turns - turns.min(), month)
        return spans.days_of(months, day) if reading.is_of_days else months

    options = [from_year(year + shift) for shift in ((0,) if is_year(clock.origin) else (0, -1, 1))]
    found = min(options, key=lambda one: abs(np.nanmin(one.starts) - origin))
    steps = np.diff(found.starts) / DAY
    if np.isnat(found.starts).any() or ((steps > 0).any() and (steps < 0).any()):
        raise InputError(
            f"'{text}' has no year, and the rows do not run on from the origin. Add the years."
        )
    note = f"'{text}' has no year, and was read as {found.starts[0].astype('datetime64[D]')}."
    return Dates(
        found.starts, None if reading.is_of_days else found.ends, [Notice(Code.TIMES_ASSUMED, note)]
    )


def _as_starts(name: str, dates: np.ndarray) -> np.ndarray | None:
    """Return the ends of the weeks, if the header says that dates open them: "week_starting"."""
    is_weekly = role_of(name) is Role.WEEK and not OPENING.isdisjoint(words_of(name))
    return dates + 7 * DAY if is_weekly else None


def _dated(name: str, texts: list[str], dates: str | None, clock: Clock) -> Dates:
    reading, notes = chosen_reading(texts, Hints(name, dates, unit_of(clock.time_unit)))
    if not reading.has_year:
        if not reading.is_of_days and reading.form is not Form.MONTHS:
            raise InputError(f"'{texts[0]}' has no year. Add a column of years.")
        return _in_years_from(reading, clock, texts[0])
    starts, ends = reading.spans
    if reading.form in (Form.SEASONS, Form.YEARS):
        first, last = (side[0].astype("datetime64[Y]") for side in (starts, ends - DAY))
        span = f"the year {first}" if first == last else f"the years {first} to {last}"
        text = (
            f"'{name}' holds seasons, financial years or spans of years: '{texts[0]}' is taken as "
            f"{span}, from 1 January."
        )
        notes = [*notes, Notice(Code.TIMES_ASSUMED, text)]
    return Dates(starts, _as_starts(name, starts) if reading.is_of_days else ends, notes)


def _could_be_serial(column: TimeCells, reader: NumberReader, clock: Clock) -> bool:
    """Whether numbers are where a spreadsheet's dates lie, and nothing says that they are plain."""
    if role_of(column.name) is Role.DATE:
        low, high = 20_000, 70_000
    elif clock.start > 10_000 or (is_number(clock.origin) and not is_year(clock.origin)):
        return False
    else:
        low, high = 21_000, 60_000  # a smaller number may be a year and its quarter
    first = written_number(label(column.cells[0]))
    if first is None or not any(low <= first.value(point) < high for point in first.points):
        return False
    days = reader.column(column.name, column.cells, column.lines)
    return bool(((low <= days) & (days < high)).all())


def _serial_dates(column: TimeCells, reader: NumberReader) -> Dates:
    """Read a spreadsheet's day numbers, whose decimals are the time of day."""
    name, days = column.name, reader.column(column.name, column.cells, column.lines)
    if len(wrong := np.flatnonzero(~((days >= 100) & (days < 100_000)))):
        text = label(column.cells[wrong[0]])
        raise InputError(f"'{text}' in '{name}' is not a spreadsheet's serial date.")
    seconds = (86_400 * days).round()
    dates = np.datetime64("1899-12-30", "s") + seconds.astype("timedelta64[s]")
    text = (
        f"'{name}' was read as a spreadsheet's serial dates, or day numbers: "
        f"{dates[0].astype('datetime64[D]')} first. If they are not, give --dates numbers."
    )
    return Dates(dates, _as_starts(name, dates), [Notice(Code.DAY_NUMBERS_ASSUMED, text)])


def _range_ends(texts: list[str]) -> np.ndarray | None:
    """Return the ends of ranges that follow one another, as "1-7" and "8-14" do, or None."""
    if not all(map(_NUMBER_RANGE.fullmatch, texts)):
        return None
    ranges = np.array([re.findall(r"\d+", text) for text in texts], float)
    firsts, lasts = np.unique(ranges, axis=0).T
    follow = len(firsts) > 1 and np.isin(firsts[1:] - lasts[:-1], (0, 1)).all()
    return ranges[:, 1] if follow and (lasts - firsts > 1).any() else None


def _parts_of_years(texts: list[str]) -> tuple[Role, list[Cell]] | None:
    """Return the kind and the numbers of named months, weeks or quarters that have no year."""
    distinct = dict.fromkeys(texts)
    if not all(map(is_part_of_year, distinct)):
        return None
    form = chosen_reading(texts[:1], Hints("", None, None))[0].form
    return next(role for role in FORMS if FORMS[role] is form), list(map(number_in_year, texts))


def _numbered(
    column: TimeCells, role: Role | None, reader: NumberReader, dates: str | None, clock: Clock
) -> Times | Dates:
    name, cells = column.name, column.cells
    years = {
        cell: year_of(cell) for cell in set(cells) if not (isinstance(cell, str) and cell.isdigit())
    }
    t = reader.column(name, [years.get(cell) or cell for cell in cells], column.lines)
    is_calendar = role in (Role.YEAR, Role.SEASON) and all(map(is_year, set(cells)))
    unit, origin = unit_of(clock.time_unit), clock.origin
    if is_calendar and origin is not None and (unit or not is_number(origin)):
        return Dates(*spans.years(t.astype(int)), [])
    if is_calendar and unit in (None, "year"):
        return years_as_numbers(t, clock)

    notes: list[Notice] = []
    if dates != NUMBERS:
        t, notes = without_restarts(name, role, t, column.labels)
    if role in _UNITS and unit not in (None, _UNITS[role]):
        text = f"'{name}' holds plain numbers, so they are taken as {unit}s, the model's unit."
        notes.append(Notice(Code.TIME_UNIT_ASSUMED, text))
    if origin is None or is_number(origin):
        return Times(t - as_offset(origin), None, notes)
    text = f"'{name}' holds numbers, which count from {as_date(origin).astype('datetime64[D]')}."
    return Times(t, None, [*notes, Notice(Code.ORIGIN_ASSUMED, text)])


def _marks(name: str, texts: list[str]) -> list[Notice]:
    shapes = {digit_pattern(text): text for text in texts}
    marked = [text for shape, text in shapes.items() if without_annotation(shape) != shape]
    marked = [text for text in marked if "[YR" not in text]
    note = f"Marks and remarks in '{name}' are no part of the times: {listing(marked, 5)}."
    return [Notice(Code.MARKS_IGNORED, note)] if marked else []


def read_times(
    column: TimeCells, reader: NumberReader, dates: str | None, clock: Clock
) -> Times | Dates:
    """Read a column as numbers on the clock, or as dates, which may have to be counted first."""
    name, cells, role = column.name, column.cells, role_of(column.name)
    if all(isinstance(cell, datetime.timedelta) for cell in cells):
        durations = np.array(cells, "timedelta64[us]")
        found = durations_on_clock(durations, clock._replace(time_unit=clock.time_unit or "day"))
        text = "No time unit is stated, so durations are counted in days."
        return found._replace(
            notes=[] if clock.time_unit else [Notice(Code.TIME_UNIT_ASSUMED, text)]
        )

    texts = list(map(label, cells))
    examples = {digit_pattern(text): text for text in texts}.values()
    has_words = not all(is_number(text) or year_of(text) for text in examples)
    texts = texts if has_words else as_typed(texts, role)
    result: Times | Dates
    may_be_serial = not has_words and dates != NUMBERS and _could_be_serial(column, reader, clock)
    # Under a header such as "time" they may as well be seconds, unless the origin is a date.
    if dates == SERIAL or (may_be_serial and (role not in (None, Role.TIME) or clock.origin)):
        result = _serial_dates(column, reader)
    elif not has_words and (dates == NUMBERS or not are_dates(texts, role, dates is not None)):
        result = _numbered(column, role, reader, dates, clock)
        text = f"'{name}' is read as numbers. For a spreadsheet's serial dates: --dates serial."
        result.notes.extend([Notice(Code.TIMES_ASSUMED, text)] * may_be_serial)
    elif role not in (Role.YEAR, Role.SEASON) and (ends := _range_ends(texts)) is not None:
        result = _numbered(column._replace(cells=ends.tolist()), role, reader, NUMBERS, clock)
        text = f"'{name}' holds ranges, and each row is put at the end of its own."
        result.notes.append(Notice(Code.TIMES_ASSUMED, text))
    elif (parts := _parts_of_years(texts)) and (parts[0] is not Role.MONTH or clock.origin is None):
        role, numbers = parts
        if unit_of(clock.time_unit) not in (None, _UNITS[role]):
            raise InputError(f"'{texts[0]}' has no year. Add a column of years.")
        result = _numbered(column._replace(cells=numbers), role, reader, None, clock)
        text = f"'{name}' has no years, so '{texts[0]}' is read as the number {numbers[0]}."
        result.notes.append(Notice(Code.TIMES_ASSUMED, text))
    else:
        result = _dated(name, texts, dates, clock)
    return result._replace(notes=[*result.notes, *_marks(name, texts)])


def on_clock(dated: Dates, clock: Clock) -> Times:
    notes = []
    if not clock.time_unit:
        days = np.unique(dated.starts.astype("datetime64[D]"))
        is_monthly = len(np.unique(days.astype("datetime64[M]"))) == len(days)
        clock = clock._replace(time_unit="year" if is_monthly else "day")
        text = f"No time unit is stated, so dates are counted in {clock.time_unit}s."
        notes.append(Notice(Code.TIME_UNIT_ASSUMED, text))
    found = dates_on_clock(dated.starts, dated.ends, clock)
    return found._replace(notes=[*dated.notes, *found.notes, *notes])
