"""Data tables as people have them, brought onto a model's clock."""

import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hbvjax.common.errors import InputError, listing, require_known
from hbvjax.common.notices import Code, Notice
from hbvjax.common.results import Frame
from hbvjax.data.calendar import Origin, as_date, as_offset, on_clock, unit_of
from hbvjax.data.table import Table
from hbvjax.files.text import UnreadableFile

from .cells import Cell, NumberReader, folded, is_number, label
from .selection import (
    filtered,
    telling_apart,
    time_column,
    turned_round,
    value_columns,
    without_remarks,
)
from .sheets import Sheet, read_sheet
from .times import YEAR_NAMES, is_date, is_period, read_dates, year_of

_CHOICES = {
    "decimal": (".", ","),
    "dates": ("day-first", "month-first"),
    "repeats": ("sum", "mean"),
    "dash": ("blank", "zero"),
}


class _Clock(NamedTuple):
    time_unit: str
    origin: Origin | None
    start: float


def _times(
    sheet: Sheet, place: int, reader: NumberReader, order: str | None, clock: _Clock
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
            return t - as_offset(origin)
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


def _combined(
    t: np.ndarray, values: dict[str, np.ndarray], how: str | None
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    times, groups = np.unique(t, return_inverse=True)

    def combine(row: np.ndarray) -> np.ndarray:
        # A sum with a blank in it is unknown, while a mean can do without.
        if how != "mean":
            return np.bincount(groups, row)
        counts = np.bincount(groups, ~np.isnan(row))
        return np.bincount(groups, np.nan_to_num(row)) / np.where(counts > 0, counts, np.nan)

    return times, {name: combine(row) for name, row in values.items()}


def read_table(
    source: "str | os.PathLike[str] | Frame",
    *,
    time: str | None = None,
    values: Sequence[str] | str = (),
    where: Mapping[str, Cell] | None = None,
    sheet: str | None = None,
    time_unit: str = "",
    origin: Origin | None = None,
    start: float = 0.0,
    decimal: str | None = None,
    dates: str | None = None,
    repeats: str | None = None,
    dash: str = "blank",
    encoding: str | None = None,
) -> Table:
    """Read a CSV, TSV or xlsx file, or a DataFrame. What was assumed is in the `warnings`.

    An ambiguous file is refused until `decimal`, `dates` or `repeats` settles it.

    Args:
        source: A path or a DataFrame.
        time: The column of times, or several joined by commas, as in "year,month". By default
            it is found.
        values: The columns to read. By default, all that hold numbers.
        where: Keep the rows whose cells match these, by column.
        sheet: The sheet of a workbook.
        time_unit: Count dates in "year", "month", "week", "day" or "hour".
        origin: The date or number at which the clock reads 0.
        start: The time of the first date, if there is no origin and the unit is not years.
        decimal: The decimal mark: "." or ",".
        dates: "day-first" or "month-first".
        repeats: Combine the rows that share a time: "sum" or "mean".
        dash: Read a cell of "-" as "blank" or "zero".
        encoding: A code page, such as "cp1251". By default it is detected.

    Returns:
        The times `t`, and `values` by column, with NaN for a blank.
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
        table = filtered(whole, where)
        periods = [place for place, cell in enumerate(table.header) if is_period(cell)]
        if len(periods) > 1 and folded(time or "\0") not in map(folded, table.names):
            reader.note_dashes(row[place] for row in whole.rows for place in periods)
            table, time = turned_round(table, periods, values), "year"
        table, place = time_column(table, time)
        table = without_remarks(table, place)
        t = _times(table, place, reader, dates, _Clock(time_unit, origin, start))
        columns = value_columns(table, place, values, where)
        repeated, count = Counter(t).most_common(1)[0]
        if count > 1 and repeats is None:
            rows = [row for row, when in zip(table.rows, t, strict=True) if when == repeated]
            others = [
                p for p in range(len(table.header)) if not values or p not in columns.values()
            ]
            raise InputError(
                f"Times repeat: {table.names[place]} {label(rows[0][place])} is in {count} rows. "
                f"{telling_apart(table, rows, others)} To combine them, use --repeats sum or mean."
            )
        cells = {name: [row[place] for row in table.rows] for name, place in columns.items()}
        reader.note_dashes(cell for column in cells.values() for cell in column)
        numbers = {name: reader.column(name, column, table.lines) for name, column in cells.items()}
    except InputError as error:
        if isinstance(source, Path) and not isinstance(error, UnreadableFile):
            raise type(error)(f"{source}: {error}") from None
        raise
    empty = [name for name, row in numbers.items() if np.isnan(row).all()]
    notes = [*table.notes, *reader.notes]
    if empty:
        notes.append(Notice(Code.EMPTY_COLUMN, f"No values in: {listing(empty)}."))
    return Table(*_combined(t, numbers, repeats), list(dict.fromkeys(notes)))
