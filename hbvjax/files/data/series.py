"""From a sheet with a row for each time, or several, to series on the model's clock."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hbvjax.common.errors import InputError, listing
from hbvjax.common.notices import Code, Notice
from hbvjax.data.blanks import blank_count_notes
from hbvjax.data.calendar import Clock, Times
from hbvjax.data.censoring import censoring_notes, split_cells
from hbvjax.data.table import Table, numbered, sorted_table
from hbvjax.data.words import role_of

from .cells import Cell, is_blank, is_number, label
from .labels import regions_of, telling_apart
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
from .times.between import Between, rows_between
from .times.column import Dates, TimeCells, on_clock, read_times
from .totals import say_missing_parts, without_total_regions, without_totals


class Choices(NamedTuple):
    """The user's choices, as `read_table` describes them."""

    values: list[str]
    decimal: str | None
    dates: str | None
    repeats: str | None
    dash: str
    clock: Clock
    by: str | None = None
    blank: str = "missing"
    between: Between | None = None
    nd: str = "censored"
    may_have_totals: bool = True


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
    censoring: Mapping[str, np.ndarray] = {},
) -> Table:
    _, firsts, groups = np.unique(_moments(times.t, regions), True, True)
    if times.periods and (times.periods.ends != times.periods.ends[firsts][groups]).any():
        raise InputError(
            "Periods of different lengths begin together. Remove the totals among them."
        )
    notes = [*notes, *times.notes]
    if empty := [name for name, row in numbers.items() if np.isnan(row).all()]:
        notes.append(Notice(Code.EMPTY_COLUMN, f"No values in: {listing(empty)}."))
    notes = list(dict.fromkeys([*notes, *censoring_notes(censoring)]))
    if how == "keep":
        return sorted_table(Table(times.t, numbers, notes, times.periods, regions, censoring))
    is_combined = np.bincount(groups)[groups] > 1
    for name in (name for name, marks in censoring.items() if marks[is_combined].any()):
        raise InputError(f"Censored values of '{name}' have no {how}. Use --repeats keep.")
    return Table(
        times.t[firsts],
        {name: _combined(groups, row, how) for name, row in numbers.items()},
        notes,
        times.periods and times.periods.of_rows(firsts),
        [regions[row] for row in firsts.tolist()] if regions else (),
        {name: marks[firsts] for name, marks in censoring.items()},
    )


def _counted(sheet: Sheet, found: Times | Dates, regions: list[str], choices: Choices) -> Table:
    if len(choices.values) > 1:
        raise InputError("Counting the rows gives one series. Name one --value at most.")
    name = choices.values[0] if choices.values else "count"
    rows: np.ndarray = np.ones(len(sheet.cells))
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


def _rows_found(found: Times | Dates, rows: np.ndarray) -> Times | Dates:
    if isinstance(found, Times):
        return _rows_of(found, rows)
    return Dates(found.starts[rows], None if found.ends is None else found.ends[rows], found.notes)


def _numbers(
    sheet: Sheet, series: dict[str, int], reader: NumberReader, choices: Choices
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Read each series' numbers, and their censoring."""
    split = {name: split_cells(sheet.column(place), choices.nd) for name, place in series.items()}
    numbers = {name: reader.column(name, cells, sheet.lines) for name, (_, cells) in split.items()}
    empty = {n: sheet.cells[:, p] == "" for n, p in series.items() if np.isnan(numbers[n]).any()}
    if choices.blank == "zero":
        numbers |= {name: np.where(rows, 0.0, numbers[name]) for name, rows in empty.items()}
    else:
        empty = {name: rows for name, rows in empty.items() if not split[name][0].any()}
        sheet.notes += blank_count_notes(numbers, empty, "give --blank zero")
    return numbers, {name: marks for name, (marks, _) in split.items() if marks.any()}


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
    # Each region has the same times. With a column of numbers, that alone makes no line list.
    keys = list(zip(cells, *map(sheet.column, by if numeric else ()), strict=True))
    is_list = choices.repeats == "count" or (
        not columns.series
        and (len(set(keys)) < len(keys) or is_of_people)
        and is_line_list(sheet, numeric, columns.times)
    )
    timed = timed_rows(sheet, columns.times, cells, is_list)
    sheet = sheet.with_rows(timed)
    column = TimeCells(
        name=",".join(map(sheet.title, columns.times)),
        cells=list(itertools.compress(cells, timed)),
        labels=list(map(tuple, sheet.cells[:, [*worded, *by]].tolist())),
        lines=sheet.lines,
    )
    reader = NumberReader(evidence, sheet.delimiter, choices.decimal, choices.dash)
    found = read_times(column, reader, choices.dates, choices.clock)
    if isinstance(found, Dates):
        reader.overlook(column.cells)
    if choices.between is not None:
        rows = rows_between(found, choices.between, choices.clock)
        sheet, found = sheet.with_rows(rows), _rows_found(found, rows)
        column = column._replace(cells=list(itertools.compress(column.cells, rows)))
    regions = regions_of(sheet, *by) if by else []
    if is_list:
        return _counted(sheet, found, regions, choices)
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
    numbers, censoring = _numbers(sheet, series, reader, choices)
    say_scales(sheet, series.values())
    largest, kept = max(numbers, key=lambda n: np.nansum(numbers[n])), np.ones(len(moments), bool)
    if regions and choices.may_have_totals:
        kept = without_total_regions(sheet, regions, times.t, numbers[largest])
    if has_repeats and choices.may_have_totals:
        most = np.unique(moments, return_counts=True)[1].max()
        coded = (p for p in numeric if p != series[largest] and len(set(sheet.column(p))) <= most)
        rest = sheet.with_rows(kept), [*worded, *coded], moments[kept], numbers[largest][kept]
        kept[np.flatnonzero(kept)] = without_totals(*rest)
        if worded and choices.repeats == "sum":
            say_missing_parts(sheet, moments[kept], sheet.lines[kept])
    if not kept.all():
        times, regions = _rows_of(times, kept), list(itertools.compress(regions, kept))
        numbers = {name: row[kept] for name, row in numbers.items()}
        censoring = {name: row[kept] for name, row in censoring.items()}
    return _table(times, regions, numbers, how, [*sheet.notes, *reader.notes], censoring)
