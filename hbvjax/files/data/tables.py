"""Data tables as people have them, brought onto a model's clock."""

import contextlib
import gc
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from hbvjax.common.errors import require_known
from hbvjax.common.results import Frame
from hbvjax.data.calendar import Clock, Origin
from hbvjax.data.nonmem import Layout, columns_to_read, from_records, layout_of
from hbvjax.data.table import Table
from hbvjax.files.text import naming

from .cells import Cell
from .labels import fill_labels, filtered
from .numbers import dash_notes
from .selection import numeric_columns
from .series import Choices, ColumnPlaces, series_of
from .sheets.sheet import Sheet, explained_by, read_sheet
from .time_columns import time_columns
from .times.between import Between
from .times.choice import CHOICES
from .wide import find_periods, to_long

_CHOICES = {
    "decimal": (".", ","),
    "dates": tuple(map(str, CHOICES)),
    "repeats": ("sum", "mean", "count", "keep"),
    "dash": ("blank", "zero"),
    "blank": ("missing", "zero"),
    "nd": ("censored", "blank"),
}


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """Pause the garbage collector, which would scan every row again and again."""
    was_running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_running:
            gc.enable()


def _read(whole: Sheet, time: str | None, where: Mapping[str, Cell], choices: Choices) -> Table:
    fill_labels(whole, [*where, *filter(None, [choices.by])])
    sheet = filtered(whole, where)
    filters = [sheet.place_of(name) for name in where]
    by = [sheet.place_of(choices.by)] if choices.by else []
    named = {name: sheet.place_of(name) for name in choices.values if sheet.has(name)}
    wide = None if sheet.has(time or "") else find_periods(sheet, choices.dates, named.values())
    if wide:
        sheet.notes += dash_notes(whole.cells[:, list(wide.periods)].flat, choices.dash)
        repeats = choices.repeats or ("keep" if by else None)
        sheet, times, series = to_long(sheet, wide, choices.values, repeats, by)
        return series_of(sheet, ColumnPlaces(times, [], series), choices, whole.cells)
    times = time_columns(sheet, time, [*named.values(), *by])
    is_whole = len(named) == len(choices.values)
    return series_of(
        sheet, ColumnPlaces(times, filters, named if is_whole else {}), choices, whole.cells
    )


def _read_records(
    whole: Sheet, layout: Layout, time: str | None, where: Mapping[str, Cell], choices: Choices
) -> Table:
    """Read NONMEM's layout, in which a row with C in a first column of that name is a comment."""
    if whole.names[0] == "C":
        whole = whole.with_rows(whole.cells[:, 0] != "C")
    time, by = time or layout.get("TIME"), choices.by or layout.get("ID")
    if not choices.by and by and len(set(filtered(whole, where).column(whole.place_of(by)))) < 2:
        by = None
    others = (whole.names[p] for p in numeric_columns(whole, ()))
    wanted = choices.values or [name for name in others if name not in (time, by, layout.get("ID"))]
    plain = choices._replace(
        values=columns_to_read(layout, wanted), by=by, repeats="keep", may_have_totals=False
    )
    return from_records(_read(whole, time, where, plain), layout, choices.values)


def read_table(
    source: "str | os.PathLike[str] | Frame",
    *,
    time: str | None = None,
    values: Sequence[str] | str = (),
    where: Mapping[str, Cell] | None = None,
    by: str | None = None,
    sheet: str | None = None,
    time_unit: str = "",
    origin: Origin | None = None,
    start: float = 0.0,
    decimal: str | None = None,
    dates: str | None = None,
    repeats: str | None = None,
    dash: str = "blank",
    encoding: str | None = None,
    blank: str = "missing",
    between: Between | None = None,
    nd: str = "censored",
) -> Table:
    """Read a text table, a workbook or a DataFrame. What was assumed is in the `warnings`.

    An ambiguous file is refused until `decimal`, `dates` or `repeats` settles it. A table with
    DV beside AMT, EVID, MDV or CENS is read in the layout of NONMEM and Monolix.

    Args:
        source: A path or a DataFrame. A zip or gzip file is unpacked.
        time: The column of times, or several joined by commas, as in "year,week". By default
            it is found.
        values: The columns to read. By default, all that hold numbers.
        where: Keep the rows whose cells match these, by column.
        by: The column that names each row's region or experiment. These become the `labels`.
        sheet: The sheet of a workbook, or the file in a zip archive that holds several.
        time_unit: Count dates in "year", "month", "week", "day" or "hour".
        origin: The date or number at which the clock reads 0.
        start: The time of the first date, if there is no origin and the unit is not years.
        decimal: The decimal mark: "." or ",".
        dates: What the times are, where they could be read in two ways: "day-first",
            "month-first", "year-first", "weeks", "iso-weeks", "mmwr-weeks", "months", "quarters",
            "halves", "seasons", "serial" for a spreadsheet's day numbers, or "numbers".
        repeats: Combine the rows that share a time: "sum" or "mean", or "count" for a line list.
            "keep" takes them as repeated measurements.
        dash: Read a cell of "-" as "blank" or "zero".
        encoding: A code page, such as "cp1251". By default it is detected.
        blank: Read an empty cell as "missing" or "zero". A cell such as "NA" is always missing.
        between: The first and the last time to keep, as a pair or as "FIRST:LAST": numbers as the
            file has them, or dates such as "2021", "2021-03" or "2021-03-01". One may be None.
        nd: Read a cell of "ND" as "censored", for not detected, or as "blank", for no data.

    Returns:
        The times `t`, and `values` by column, with NaN for a blank. A cell such as "<20" has its
        limit there, and is marked in `censoring`.
    """
    for name, given in {
        "decimal": decimal,
        "dates": dates,
        "repeats": repeats,
        "dash": dash,
        "blank": blank,
        "nd": nd,
    }.items():
        if given is not None:
            require_known(given, _CHOICES[name], f"value for {name}:")
    source = Path(source) if isinstance(source, str | os.PathLike) else source
    values, where = [values] if isinstance(values, str) else list(values), where or {}
    clock = Clock(time_unit, origin, start)
    choices = Choices(values, decimal, dates, repeats, dash, clock, by, blank, between, nd)
    wanted = [*values, *where, *filter(None, [by]), *(time or "").split(",")]
    named = naming(source) if isinstance(source, Path) else contextlib.nullcontext()
    with named, _collector_paused():
        whole = read_sheet(source, sheet, encoding, wanted)
        with explained_by(whole.notes):
            layout = layout_of(whole.names, values) if repeats in (None, "keep") else None
            if layout:
                return _read_records(whole, layout, time, where, choices)
            return _read(whole, time, where, choices)
