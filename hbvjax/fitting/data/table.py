"""From a DataFrame or a dictionary of columns to a table on the model's clock."""

import datetime
from collections.abc import Mapping, Sequence
from typing import TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from hbvjax.common.errors import InputError, require_known
from hbvjax.common.notices import Code, Notice, having
from hbvjax.common.results import Frame
from hbvjax.data.blanks import blank_count_notes, is_on_its_own_schedule
from hbvjax.data.calendar import (
    Clock,
    Origin,
    Times,
    as_offset,
    dates_on_clock,
    durations_on_clock,
    unit_of,
    years_as_numbers,
)
from hbvjax.data.censoring import split_cells
from hbvjax.data.nonmem import columns_to_read, from_records, layout_of
from hbvjax.data.restarts import has_restart
from hbvjax.data.spans import CALENDAR_YEARS
from hbvjax.data.table import Table, numbered, sorted_table, with_columns
from hbvjax.data.words import Role, role_of
from hbvjax.model.model import Model

Columns: TypeAlias = "Frame | Mapping[str, ArrayLike]"


DataSource: TypeAlias = "Table | Columns"
Data: TypeAlias = "DataSource | Sequence[DataSource]"


def as_tables(
    data: Data,
    time: str | None,
    by: str | None,
    columns: list[str],
    model: Model,
    origin: Origin | None,
) -> tuple[Table, ...]:
    """Make a Table of each source. In several, the columns that one lacks are blank."""
    if not isinstance(data, list | tuple):
        return (_as_table(cast(DataSource, data), time, by, columns, model, origin),)
    own = [[name for name in columns if _has(source, name)] for source in data]
    for column in columns:
        require_known(column, [name for names in own for name in names], "data column")
    if not all(own):
        raise InputError(f"Source {own.index([]) + 1} has none of the fit's columns. Remove it.")
    pairs = zip(data, own, strict=True)
    tables = [_as_table(source, time, by, names, model, origin) for source, names in pairs]
    if len({bool(one.labels) for one in tables}) > 1:
        raise InputError("Some sources name their conditions and some do not. Give each its `by`.")
    if len(tables) > 1 and any(having(Code.ORIGIN_ASSUMED, one.warnings) for one in tables):
        raise InputError(
            "With several sources, dates need an `origin`: the date at which the model's clock "
            "reads 0. Without it, each would begin at its own first date."
        )
    return tuple(with_columns(table, columns) for table in tables)


def _has(source: DataSource, column: str) -> bool:
    if isinstance(source, Table):
        return column in source.columns
    names = [str(name) for name in source] if hasattr(source, "keys") else []
    return column in names or bool(layout_of(names, [column]))


def _as_table(
    data: DataSource,
    time: str | None,
    by: str | None,
    columns: list[str],
    model: Model,
    origin: Origin | None,
) -> Table:
    """Make a Table from the named columns of a DataFrame or dictionary, sorted by time."""
    if isinstance(data, Table):
        for column in columns:
            require_known(column, data.columns, "data column")
        if by and not data.labels:
            raise InputError(f"This table was read without `by`. Give read_table by='{by}'.")
        return sorted_table(data) if data.labels else data
    if not hasattr(data, "keys"):
        raise InputError("The data must be a DataFrame, a dictionary or read_table(path).")
    names, wanted = [str(name) for name in data], columns
    if layout := layout_of(names, wanted):
        time, columns = time or layout.get("TIME"), columns_to_read(layout, wanted)
        if not by and "ID" in layout and len(set(_labels(data, layout["ID"]))) > 1:
            by = layout["ID"]
    time = time or next((name for name in names if name not in (*columns, by)), None)
    if time is None:
        raise InputError("The data have no column of times. Add one, and name it in `time`.")
    for column in (time, *columns, *filter(None, [by])):
        require_known(column, names, "data column")
    labels = _labels(data, by) if by else []
    t, periods, notes = _times(data, time, Clock(model.time_unit, origin, model.span[0]), labels)
    split = {column: _censored_numbers(data, column) for column in columns}
    values = {column: numbers for column, (numbers, _) in split.items()}
    if not np.isfinite(t).all() or any(row.shape != t.shape for row in values.values()):
        raise InputError(f"Every row of the data needs a time in '{time}'.")
    if by and len(labels) != len(t):
        raise InputError(f"Every row of the data needs a name in '{by}'.")
    censoring = {column: marks for column, (_, marks) in split.items()}
    if layout:
        records = sorted_table(Table(t, values, notes, None, labels, censoring))
        return from_records(records, layout, wanted)
    if not by and len(np.unique(t)) < len(t):
        raise InputError(
            f"Times repeat in '{time}'. Filter the rows, combine the repeats, or name the column "
            'of regions in `by`. For repeated measurements, use read_table with repeats="keep".'
        )
    if by and len(set(zip(labels, t, strict=True))) < len(t):
        text = f"Times repeat within one {by}. They are taken as repeated measurements."
        notes = [*notes, Notice(Code.REPEATS_KEPT, text)]
    blanks = {column: np.isnan(values[column]) for column in values if not censoring[column].any()}
    blanks = {column: row for column, row in blanks.items() if not is_on_its_own_schedule(row)}
    notes = [*notes, *blank_count_notes(values, blanks, "fill them with 0")]
    return sorted_table(Table(t, values, notes, periods, labels, censoring))


def _labels(data: Columns, column: str) -> list[str]:
    """Read a column of names, without its blanks. A whole number has no decimal point."""
    cells = np.ravel(np.asarray(data[column], object)).tolist()
    texts = (f"{one:.15g}" if isinstance(one, float) else str(one).strip() for one in cells)
    return [text for text in texts if text not in ("", "nan", "None", "<NA>")]


def _times(data: Columns, column: str, clock: Clock, labels: Sequence[str]) -> Times:
    stamps = np.asarray(data[column])
    first = stamps.flat[0] if stamps.size else None
    if stamps.dtype.kind == "m" or isinstance(first, datetime.timedelta):
        return durations_on_clock(stamps.astype("timedelta64[us]"), clock)
    if stamps.dtype.kind == "M" and not np.isnat(stamps).any():
        return dates_on_clock(stamps, None, clock)
    if stamps.dtype.kind == "M":
        raise InputError(f"Every row of the data needs a time in '{column}'.")
    numbers = _numbers(data, column)
    is_calendar = role_of(column) is Role.YEAR and np.isin(numbers, CALENDAR_YEARS).all()
    if is_calendar and unit_of(clock.time_unit) in (None, "year"):
        return years_as_numbers(numbers, clock)
    owners = numbered(labels) if len(labels) == numbers.size else np.zeros(numbers.shape)
    if numbers.ndim == 1 and any(has_restart(numbers[owners == one]) for one in np.unique(owners)):
        raise InputError(
            f"The numbers in '{column}' start again, as weeks do in a new year. Pass the data "
            "through read_table, which reads them, or sort the rows if they are right as they are."
        )
    return Times(numbers - as_offset(clock.origin), None, [])


def _censored_numbers(data: Columns, column: str) -> tuple[np.ndarray, np.ndarray]:
    """Read a column in which a cell may be censored, as "<20" is, and return each one's mark."""
    cells = np.asarray(data[column])
    if cells.dtype.kind not in "OUT" or cells.ndim != 1:
        return _numbers(data, column), np.zeros(cells.shape, np.int8)
    marks, bare = split_cells(cells.tolist())
    filled = np.array([np.nan if str(cell) in ("", ".", "<NA>") else cell for cell in bare], object)
    return _numbers({column: filled}, column), marks


def _numbers(data: Columns, column: str) -> np.ndarray:
    if np.asarray(data[column]).dtype.kind in "mM":
        raise InputError(f"The column '{column}' holds dates or durations. Make them numbers.")
    try:
        return np.asarray(data[column], float)
    except (TypeError, ValueError):
        raise InputError(
            f"The column '{column}' is not numeric. Pass the data through read_table, which "
            "reads dates, percentages and separators."
        ) from None
