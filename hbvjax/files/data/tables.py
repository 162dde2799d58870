"""Data tables as people have them, brought onto a model's clock."""

import dataclasses
import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hbvjax.common.errors import InputError, listing, require_known, suggestion
from hbvjax.common.notices import Code, Notice
from hbvjax.data.calendar import as_date, on_clock, unit_of
from hbvjax.data.table import Table

from .cells import NumberReader, folded, is_blank, is_number, label
from .sheets import Sheet, read_sheet
from .times import TIME_NAMES, YEAR_NAMES, is_date, is_period, looks_like_time, read_dates, year_of

_SUMMARY_ROW = re.compile(
    r"(grand |sub-?)?(total|sum|mean|average)|source|note|fonte", re.IGNORECASE
)
_CHOICES = {
    "decimal": (".", ","),
    "dates": ("day-first", "month-first"),
    "repeats": ("sum", "mean"),
    "dash": ("blank", "zero"),
}


class NoSuchColumn(InputError):
    pass


def _column(sheet: Sheet, name: str) -> int:
    names = sheet.names
    places = [i for i, found in enumerate(names) if found == name]
    places = places or [i for i, found in enumerate(names) if folded(found) == folded(name)]
    if not places:
        raise NoSuchColumn(f"There is no column '{name}'. {suggestion(name, filter(None, names))}")
    if len(places) > 1:
        raise InputError(f"{len(places)} columns are named '{name}'. Rename all but one.")
    return places[0]


def _keeping(sheet: Sheet, kept: Sequence[int]) -> Sheet:
    rows, lines = [sheet.rows[i] for i in kept], [sheet.lines[i] for i in kept]
    return dataclasses.replace(sheet, rows=rows, lines=lines)


def _filtered(sheet: Sheet, where: Mapping[str, Any]) -> Sheet:
    for name, text in where.items():
        place = _column(sheet, name)
        cells = {row[place] for row in sheet.rows}
        matching = {cell for cell in cells if folded(cell) == folded(text)}
        if not matching:
            choices = suggestion(str(text), sorted(map(label, cells - {""})))
            raise InputError(
                " ".join([f"No remaining row has {name} = '{text}'. {choices}", *sheet.notes])
            )
        sheet = _keeping(sheet, [i for i, row in enumerate(sheet.rows) if row[place] in matching])
    return sheet


def _telling_apart(sheet: Sheet, rows: Sequence[Sequence[Any]], places: Sequence[int]) -> str:
    """Advice that names the columns in which these rows differ."""
    differing = [p for p in places if len({row[p] for row in rows}) > 1]
    worded = [p for p in differing if not all(is_number(row[p]) or row[p] == "" for row in rows)]
    if not differing:
        return "No other column tells them apart."
    first = (worded or differing)[0]
    return (
        "These columns tell the rows apart: "
        f"{listing(sheet.names[p] for p in worded or differing)}. "
        f'Filter them, as in --where "{sheet.names[first]}={label(rows[0][first])}".'
    )


def _turned(sheet: Sheet, periods: list[int], values: Sequence[str]) -> Sheet:
    """A table with years as columns, as one with a row for each year."""
    rows = [row for row in sheet.rows if any(is_number(row[place]) for place in periods)]
    labels = [place for place in range(periods[0]) if any(row[place] != "" for row in rows)]
    named = {v: [r for r in rows if folded(v) in (folded(r[p]) for p in labels)] for v in values}
    if values and all(len(found) == 1 for found in named.values()):
        series = {name: found[0] for name, found in named.items()}
    elif len(rows) == 1 and len(values) <= 1:
        series = {values[0] if values else "value": rows[0]}
    elif not values and len(labels) == 1 and len({row[labels[0]] for row in rows}) == len(rows):
        series = {label(row[labels[0]]): row for row in rows}
    elif not rows:
        raise InputError("The chosen rows hold no numbers.")
    else:
        advice = _telling_apart(sheet, rows, labels)
        raise InputError(f"The years are columns, and {len(rows)} rows match. {advice}")
    lines = [sheet.lines[sheet.rows.index(next(iter(series.values())))]] * len(periods)
    turned = [[sheet.header[place], *(row[place] for row in series.values())] for place in periods]
    return dataclasses.replace(sheet, header=["year", *series], rows=turned, lines=lines)


def _time_column(sheet: Sheet, time: str | None) -> tuple[Sheet, int]:
    if time and "," in time and folded(time) not in map(folded, sheet.names):
        places = [_column(sheet, part.strip()) for part in time.split(",")]  # year, month, day
        rows = [[*row, "-".join(label(row[p]) for p in places).strip("-")] for row in sheet.rows]
        header = ["" if place in places else name for place, name in enumerate(sheet.header)]
        return dataclasses.replace(sheet, header=[*header, time], rows=rows), len(header)
    if time:
        return sheet, _column(sheet, time)
    sample = sheet.rows[:50]
    timely = [
        place
        for place in range(len(sheet.header))
        if 2 * sum(looks_like_time(row[place]) for row in sample)
        >= sum(any(map(is_number, row)) for row in sample)
    ]
    named = [p for p in timely if folded(re.split(r"[(\[]", sheet.names[p])[0]) in TIME_NAMES]
    dated = [p for p in timely if 2 * sum(is_date(row[p]) for row in sample) > len(sample)]
    if len(named) == 1 or len(dated) == 1:
        return sheet, named[0] if len(named) == 1 else dated[0]
    if not named and timely[:1] == [0] and len(sheet.header) == 2:
        return sheet, 0
    raise InputError(f"Name the column of times with --time: {listing(filter(None, sheet.names))}.")


def _without_remarks(sheet: Sheet, time: int) -> Sheet:
    """Drop footers, totals and repeated headers, but never a row of data with a mistyped time."""
    timed = [i for i, row in enumerate(sheet.rows) if looks_like_time(row[time])]
    if not timed:
        raise InputError(f"'{sheet.names[time]}' holds no numbers or dates. Choose another --time.")
    totals = []
    for index in sorted(set(range(len(sheet.rows))) - set(timed)):
        row, line = sheet.rows[index], sheet.lines[index]
        if not any(map(is_number, row)):
            continue
        is_summary = any(_SUMMARY_ROW.match(str(cell)) for cell in row)
        if not is_summary and (index < timed[-1] or label(row[time])[:1].isdigit()):
            found = f"'{row[time]}' is not a time" if row[time] != "" else "the time is missing"
            raise InputError(f"Row {line}: {found}. Correct it or remove the row.")
        totals.append(line)
    if totals:
        text = f"Rows without a time, such as totals, are left out: {listing(totals)}."
        sheet.notes.append(Notice(Code.ROWS_LEFT_OUT, text))
    return _keeping(sheet, timed)


def _clock(
    sheet: Sheet, place: int, reader: NumberReader, order: str | None, clock: tuple[str, Any, float]
) -> np.ndarray:
    time_unit, origin, start = clock
    cells, name = [row[place] for row in sheet.rows], sheet.names[place]
    if all(map(is_date, cells)) or any(is_date(cell) and not is_number(cell) for cell in cells):
        dates = read_dates(cells, order)
    elif folded(name) == "date" and all(re.fullmatch(r"[2-6]\d{4}", label(c)) for c in cells):
        dates = np.datetime64("1899-12-30") + np.array([int(label(cell)) for cell in cells])
        text = f"'{name}' was read as a spreadsheet's day numbers: {dates[0]} first."
        sheet.notes.append(Notice(Code.DAY_NUMBERS_ASSUMED, text))
    else:
        t = reader.column(name, [year_of(cell) or cell for cell in cells], sheet.lines)
        calendar = folded(name) in YEAR_NAMES and all(map(is_period, cells))
        if origin is None or (is_number(origin) and not (calendar and unit_of(time_unit))):
            return t - float(origin or 0)
        if not calendar:
            day = as_date(origin).astype("datetime64[D]")
            text = f"'{name}' holds numbers, which count from {day}."
            sheet.notes.append(Notice(Code.ORIGIN_ASSUMED, text))
            return t
        dates = (t.astype(int) - 1970).astype("datetime64[Y]")
    days = dates.astype("datetime64[D]")
    monthly = len(np.unique(days.astype("datetime64[M]"))) == len(np.unique(days))
    t, notes = on_clock(dates, time_unit or ("year" if monthly else "day"), origin, start)
    if not time_unit:
        text = f"No time unit is stated, so dates are counted in {'years' if monthly else 'days'}."
        notes.append(Notice(Code.TIME_UNIT_ASSUMED, text))
    sheet.notes += notes
    return t


def _value_columns(sheet: Sheet, time: int, values: Sequence[str], where: Any) -> dict[str, int]:
    if values:
        return {name: _column(sheet, name) for name in values}
    found, filters = {}, {folded(name) for name in where}
    for place, name in enumerate(sheet.names):
        cells = [row[place] for row in sheet.rows[:1000] if not is_blank(row[place])]
        if (
            place != time
            and name
            and folded(name) not in filters
            and 2 * sum(map(is_number, cells)) > len(cells)
        ):
            found[name] = _column(sheet, name)
    if not found:
        raise InputError("No column besides the time holds numbers.")
    return found


def _combined(t: np.ndarray, values: dict[str, np.ndarray], how: str | None) -> tuple[Any, Any]:
    times, groups = np.unique(t, return_inverse=True)

    def combine(row: np.ndarray) -> np.ndarray:
        # A sum with a blank in it is unknown, while a mean can do without.
        if how != "mean":
            return np.bincount(groups, row)
        counts = np.bincount(groups, ~np.isnan(row))
        return np.bincount(groups, np.nan_to_num(row)) / np.where(counts > 0, counts, np.nan)

    return times, {name: combine(row) for name, row in values.items()}


def read_table(
    source: Any,
    *,
    time: str | None = None,
    values: Sequence[str] | str = (),
    where: Mapping[str, Any] | None = None,
    sheet: str | None = None,
    time_unit: str = "",
    origin: Any = None,
    start: float = 0.0,
    decimal: str | None = None,
    dates: str | None = None,
    repeats: str | None = None,
    dash: str = "blank",
    encoding: str | None = None,
) -> Table:
    """Read a CSV, TSV or xlsx file, or a DataFrame. What was assumed is in the `warnings`.

    `values` names columns; by default, all that hold numbers. `where` keeps the rows whose cells
    match. Dates are counted in `time_unit` from `origin`; with no origin they are calendar years,
    or begin at `start`. An ambiguous file is refused until `decimal` ("." or ","), `dates`
    ("day-first" or "month-first") or `repeats` ("sum" or "mean") settles it.
    """
    for name, given in {
        "decimal": decimal,
        "dates": dates,
        "repeats": repeats,
        "dash": dash,
    }.items():
        if given is not None:
            require_known(given, _CHOICES[name], f"value for {name}:")
    source = Path(source) if isinstance(source, str | os.PathLike) else source
    values, where = [values] if isinstance(values, str) else list(values), where or {}
    try:
        whole = read_sheet(source, sheet, encoding, [*values, *where, *[time or ""]])
        reader = NumberReader(whole.rows, whole.delimiter, decimal, dash)
        table = _filtered(whole, where)
        periods = [place for place, cell in enumerate(table.header) if is_period(cell)]
        if len(periods) > 1 and folded(time or "\0") not in map(folded, table.names):
            reader.note_dashes(row[place] for row in whole.rows for place in periods)
            table, time = _turned(table, periods, values), "year"
        table, place = _time_column(table, time)
        table = _without_remarks(table, place)
        t = _clock(table, place, reader, dates, (time_unit, origin, start))
        columns = _value_columns(table, place, values, where)
        repeated, count = Counter(t).most_common(1)[0]
        if count > 1 and repeats is None:
            rows = [row for row, when in zip(table.rows, t, strict=True) if when == repeated]
            others = [
                p for p in range(len(table.header)) if not values or p not in columns.values()
            ]
            raise InputError(
                f"Times repeat: {table.names[place]} {label(rows[0][place])} is in {count} rows. "
                f"{_telling_apart(table, rows, others)} To combine them, use --repeats sum or mean."
            )
        cells = {name: [row[place] for row in table.rows] for name, place in columns.items()}
        reader.note_dashes(cell for column in cells.values() for cell in column)
        numbers = {name: reader.column(name, column, table.lines) for name, column in cells.items()}
    except InputError as error:
        if isinstance(source, Path) and not str(error).startswith(str(source)):
            raise type(error)(f"{source}: {error}") from None
        raise
    empty = [name for name, row in numbers.items() if np.isnan(row).all()]
    notes = [*table.notes, *reader.notes]
    if empty:
        notes.append(Notice(Code.EMPTY_COLUMN, f"No values in: {listing(empty)}."))
    return Table(*_combined(t, numbers, repeats), list(dict.fromkeys(notes)))
