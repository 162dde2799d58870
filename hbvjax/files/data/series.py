"""From a sheet with a row for each time, or several, to series on the model's clock."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hbvjax.common.errors import InputError, listing
from hbvjax.common.notices import Code, Notice
from hbvjax.data.calendar import Clock, Times
from hbvjax.data.table import Table, numbered, sorted_table
from hbvjax.data.words import role_of

from .cells import Cell, is_blank, is_number, label
from .labels import rows_by, telling_apart
from .line_lists import (
    counted_dates,
    counted_numbers,
    describes_a_person,
    is_line_list,
    names_each_row,
)
from .numbers import NumberReader
from .selection import numeric_columns, say_scales, say_unread, timed_rows
from .sheets.sheet import Sheet
from .time_columns import joined_times
from .times.column import Dates, TimeCells, on_clock, read_times
from .totals import say_missing_parts, without_totals


class Choices(NamedTuple):
    """The user's choices, as `read_table` describes them."""

    values: list[str]
    decimal: str | None
    dates: str | None
    repeats: str | None
    dash: str
    clock: Clock
    by: str | None = None


class ColumnPlaces(NamedTuple):
    """The places of columns in a sheet. `series` is empty where they have yet to be found."""

    times: list[int]
    filters: list[int]
    series: dict[str, int]


def _combined(groups: np.ndarray, row: np.ndarray, how: str | None) -> np.ndarray:
    # A sum with a blank in it is unknown, while a mean can do without.
    if how != "mean":
        return np.bincount(groups, row)
    counts = np.bincount(groups, ~np.isnan(row))
    return np.bincount(groups, np.nan_to_num(row)) / np.where(counts > 0, counts, np.nan)


def _moments(t: np.ndarray, regions: Sequence[str]) -> np.ndarray:
    """Numbers that are equal for the rows of one time in one region."""
    return numbered(regions) * len(t) + np.unique(t, return_inverse=True)[1] if regions else t


def _table(
    times: Times,
    regions: Sequence[str],
    numbers: dict[str, np.ndarray],
    how: str | None,
    notes: list[Notice],
) -> Table:
    _, firsts, groups = np.unique(_moments(times.t, regions), True, True)
    if times.periods and (times.periods.ends != times.periods.ends[firsts][groups]).any():
        raise InputError(
            "Periods of different lengths begin together. Remove the totals among them."
        )
    notes = [*notes, *times.notes]
    if empty := [name for name, row in numbers.items() if np.isnan(row).all()]:
        notes.append(Notice(Code.EMPTY_COLUMN, f"No values in: {listing(empty)}."))
    notes = list(dict.fromkeys(notes))
    if how == "keep":
        return sorted_table(Table(times.t, numbers, notes, times.periods, regions))
    return Table(
        times.t[firsts],
        {name: _combined(groups, row, how) for name, row in numbers.items()},
        notes,
        times.periods and times.periods.of_rows(firsts),
        [regions[row] for row in firsts] if regions else (),
    )


def _counted(sheet: Sheet, found: Times | Dates, regions: list[str], choices: Choices) -> Table:
    if len(choices.values) > 1:
        raise InputError("Counting the rows gives one series. Name one --value at most.")
    name = choices.values[0] if choices.values else "count"
    rows = np.ones(len(sheet.cells))
    if choices.values and sheet.has(name):
        rows = ~np.array(list(map(is_blank, sheet.column(sheet.place_of(name)))))
    places = numbered(regions)
    shares = [rows * (places == one) for one in np.unique(places)] or [rows]
    if isinstance(found, Dates):
        dated, counts = zip(*(counted_dates(found, share) for share in shares), strict=True)
        times = on_clock(dated[0], choices.clock)
    else:
        (times, *_), counts = zip(*(counted_numbers(found, share) for share in shares), strict=True)
    text = (
        f"This is read as a line list: '{name}' counts its {rows.sum():.0f} rows by their time, "
        "with 0 where there is none."
    )
    sheet.say(Code.ROWS_COUNTED, text)
    each = [region for region in dict.fromkeys(regions) for _ in times.t]
    times = _rows_of(times, np.tile(np.arange(len(times.t)), len(shares)))
    return _table(times, each, {name: np.concatenate(counts)}, None, sheet.notes)


def _rows_of(times: Times, rows: np.ndarray) -> Times:
    return Times(times.t[rows], times.periods and times.periods.of_rows(rows), times.notes)


def _repeated(sheet: Sheet, column: TimeCells, t: np.ndarray, others: Sequence[int]) -> str:
    distinct, counts = np.unique(t, return_counts=True)
    rows = np.flatnonzero(t == distinct[counts.argmax()])
    return (
        f"Times repeat: {column.name} {label(column.cells[rows[0]])} is in {len(rows)} rows. "
        f"{telling_apart(sheet, rows, others)} To combine them, use --repeats sum or mean."
    )


def _found_series(
    sheet: Sheet, columns: ColumnPlaces, numeric: list[int], repeats: str | None
) -> dict[str, int]:
    if repeats == "sum" and names_each_row(sheet):
        raise InputError(
            "Each row has its own identifier, as in a line list. Count the rows with --repeats "
            "count, or name the column to add up with --value."
        )
    if repeats:
        numeric = [p for p in numeric if not describes_a_person(sheet.names[p])]
    others = set(range(len(sheet.names))) - {*columns.times, *columns.filters}
    if not numeric and len(others) == 1 and any(map(is_number, sheet.column(min(others)))):
        numeric = [min(others)]  # so that the cell at fault is named
    if not numeric:
        raise InputError(
            "No column besides the time holds numbers. If each row is one case, as in a line list, "
            "count them with --repeats count."
        )
    say_unread(sheet, {*numeric, *columns.times, *columns.filters})
    return {sheet.names[p]: sheet.place_of(sheet.names[p]) for p in numeric}


def series_of(sheet: Sheet, columns: ColumnPlaces, choices: Choices, evidence: np.ndarray) -> Table:
    """Read a sheet's series. `evidence` has the whole file's cells, to show its decimal mark."""
    by = [sheet.place_of(choices.by)] if choices.by else []
    columns = columns._replace(filters=[*columns.filters, *by])
    taken = {*columns.times, *columns.filters}
    numeric = numeric_columns(sheet, taken)
    labels = sorted(set(range(len(sheet.names))) - taken - set(columns.series.values()))
    worded = [p for p in sorted(set(labels) - set(numeric)) if not role_of(sheet.names[p])]
    cells: list[Cell] = joined_times(sheet, columns.times)
    is_of_people = sum(map(describes_a_person, sheet.names)) > 1 and names_each_row(sheet)
    is_list = choices.repeats == "count" or (
        not columns.series
        and (len(set(cells)) < len(cells) or is_of_people)
        and is_line_list(sheet, numeric, columns.times)
    )
    timed = timed_rows(sheet, columns.times, cells, is_list)
    regions: list[str] = []
    if by:
        is_a_region, regions = rows_by(sheet.with_rows(timed), *by)
        timed[np.flatnonzero(timed)[~is_a_region]] = False
    sheet = sheet.with_rows(timed)
    column = TimeCells(
        name=",".join(map(sheet.title, columns.times)),
        cells=list(itertools.compress(cells, timed)),
        labels=list(map(tuple, sheet.cells[:, [*worded, *by]].tolist())),
        lines=sheet.lines,
    )
    reader = NumberReader(evidence, sheet.delimiter, choices.decimal, choices.dash)
    found = read_times(column, reader, choices.dates, choices.clock)
    if is_list:
        return _counted(sheet, found, regions, choices)
    if isinstance(found, Dates):
        reader.overlook(column.cells)
    times = on_clock(found, choices.clock) if isinstance(found, Dates) else found

    series = columns.series or {name: sheet.place_of(name) for name in choices.values}
    moments, how = _moments(times.t, regions), choices.repeats
    has_repeats = len(np.unique(moments)) < len(moments)
    if has_repeats and how is None:
        fault, how = _repeated(sheet, column, moments, labels), "keep"
        if not by:
            raise InputError(
                f"{fault} If each row is one case, as in a line list, count them with --repeats "
                "count. For regions or experiments, name their column with --by; and for repeated "
                "measurements, use --repeats keep."
            )
        text = f"{fault} They are taken as repeated measurements, as --repeats keep would say."
        sheet.say(Code.REPEATS_KEPT, text)
    series = series or _found_series(sheet, columns, numeric_columns(sheet, taken), choices.repeats)
    numbers = {
        name: reader.column(name, sheet.column(p), sheet.lines) for name, p in series.items()
    }
    say_scales(sheet, series.values())
    if has_repeats:
        largest = max(numbers, key=lambda name: np.nansum(numbers[name]))
        most = np.unique(moments, return_counts=True)[1].max()
        coded = (p for p in numeric if p != series[largest] and len(set(sheet.column(p))) <= most)
        kept = without_totals(sheet, [*worded, *coded], moments, numbers[largest])
        times, regions = _rows_of(times, kept), list(itertools.compress(regions, kept))
        numbers = {name: row[kept] for name, row in numbers.items()}
        if worded and choices.repeats == "sum":
            say_missing_parts(sheet, moments[kept], sheet.lines[kept])
    return _table(times, regions, numbers, how, [*sheet.notes, *reader.notes])
