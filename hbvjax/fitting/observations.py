"""From a table of data to the arrays that a loss compares with the model."""

import datetime
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from numpy.typing import ArrayLike

from hbvjax.common.errors import InputError, listing, require_known
from hbvjax.common.notices import Code, Notice
from hbvjax.common.results import Frame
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
from hbvjax.data.restarts import has_restart
from hbvjax.data.spans import CALENDAR_YEARS
from hbvjax.data.table import Table, by_label, numbered, rows_of, sorted_table
from hbvjax.data.words import Role, role_of
from hbvjax.model.model import Model

from .assignment import in_condition
from .losses import Observed
from .running_totals import increases, running_total_warning
from .settings import FitSettings
from .windows import Period, Windows, dating, period_of, windows_of

_SUBDIVISIONS = 4

Columns: TypeAlias = "Frame | Mapping[str, ArrayLike]"
Data: TypeAlias = "Table | Columns"


class Layout(NamedTuple):
    """`windows` are by series and row. Where there is nothing to count, they have no length."""

    times: np.ndarray
    windows: Windows
    observed: Observed
    is_data: np.ndarray
    notes: list[Notice]
    periods: dict[str, Period]
    labels: tuple[str, ...] = ()


def as_table(
    data: Data,
    time: str | None,
    by: str | None,
    columns: list[str],
    model: Model,
    origin: Origin | None,
) -> Table:
    """A Table as it is, or the named columns of a DataFrame or dictionary, sorted by time."""
    if isinstance(data, Table):
        for column in columns:
            require_known(column, data.columns, "data column")
        if by and not data.labels:
            raise InputError(f"This table was read without `by`. Give read_table by='{by}'.")
        return sorted_table(data) if data.labels else data
    if not hasattr(data, "keys"):
        raise InputError("The data must be a DataFrame, a dictionary or read_table(path).")
    names = [str(name) for name in data]
    time = time or next((name for name in names if name not in (*columns, by)), None)
    if time is None:
        raise InputError("The data have no column of times. Add one, and name it in `time`.")
    for column in (time, *columns, *filter(None, [by])):
        require_known(column, names, "data column")
    labels = _labels(data, by) if by else []
    t, periods, notes = _times(data, time, Clock(model.time_unit, origin, model.span[0]), labels)
    values = {column: _numbers(data, column) for column in columns}
    if not np.isfinite(t).all() or any(row.shape != t.shape for row in values.values()):
        raise InputError(f"Every row of the data needs a time in '{time}'.")
    if by and len(labels) != len(t):
        raise InputError(f"Every row of the data needs a name in '{by}'.")
    if not by and len(np.unique(t)) < len(t):
        raise InputError(
            f"Times repeat in '{time}'. Filter the rows, combine the repeats, or name the column "
            'of regions in `by`. For repeated measurements, use read_table with repeats="keep".'
        )
    if by and len(set(zip(labels, t, strict=True))) < len(t):
        text = f"Times repeat within one {by}. They are taken as repeated measurements."
        notes = [*notes, Notice(Code.REPEATS_KEPT, text)]
    return sorted_table(Table(t, values, notes, periods, labels))


def _labels(data: Columns, column: str) -> list[str]:
    """Without the blanks. A whole number has no decimal point, as in a file."""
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


def lay_out(table: Table, settings: FitSettings, model: Model) -> Layout:
    """The rows of several conditions stand one after another."""
    _require_same_clock(np.sort(table.t), model.span[0])
    if not table.labels:
        return _laid_out(table, settings, model, needs_all=True)
    parts: dict[str, Layout] = {}
    sayers: dict[Notice, list[str]] = {}
    for name, own in by_label(table).items():
        try:
            parts[name] = _laid_out(own, settings, model, needs_all=False)
        except InputError as error:
            raise InputError(f"In '{name}': {error}") from None
        for note in parts[name].notes:
            sayers.setdefault(note, []).append(name)
    arrays = ((one.times, one.windows, one.observed, one.is_data) for one in parts.values())
    times, windows, observed, is_data = jax.tree.map(lambda *each: np.hstack(each), *arrays)
    _require_values(settings, is_data, model.span[0])
    said = [Notice(note.code, f"In {listing(names, 6)}: {note}") for note, names in sayers.items()]
    periods = {in_condition(c, n): p for n, one in parts.items() for c, p in one.periods.items()}
    labels = tuple(name for name, one in parts.items() for _ in one.times)
    return Layout(times, windows, observed, is_data, [*table.warnings, *said], periods, labels)


def _require_values(settings: FitSettings, present: np.ndarray, start: float) -> None:
    for column, row in zip(settings.observe, present, strict=True):
        if not row.any():
            raise InputError(f"'{column}' has no values at or after the model's start, {start:g}.")


def _once_each(table: Table, settings: FitSettings) -> tuple[Table, np.ndarray]:
    """A row for each time, with the largest of its repeats; and the place of each row in that."""
    t, firsts, places = np.unique(table.t, return_index=True, return_inverse=True)
    if len(t) == len(table.t):
        return table, places
    if not settings.has_rows or any(one.cumulative for one in settings.series):
        raise InputError(
            "Running totals and the integral loss take one row a time. Combine the repeats."
        )
    values = {column: np.fmax.reduceat(row, firsts) for column, row in table.values.items()}
    return Table(t, values, (), table.periods and table.periods.of_rows(firsts)), places


def _laid_out(table: Table, settings: FitSettings, model: Model, needs_all: bool) -> Layout:
    """Unless it `needs_all`, a series may have no values."""
    start = model.span[0]
    series, columns = settings.series, table.values
    values = np.array([columns[one.column] for one in series])
    sizes = np.array(
        [columns[one.trials] if one.trials else np.ones(len(table.t)) for one in series]
    )
    if np.isinf(values).any():
        raise InputError("The data hold an infinite value. Remove it or leave its cell blank.")

    distinct, places = _once_each(table, settings)
    dated, notes = dating(distinct, settings, start)
    opens, closes = np.zeros((2, *values.shape))
    is_first = np.zeros(values.shape, bool)  # of a running total
    for row, one in enumerate(series):
        windows, on_periods = windows_of(distinct, one, dated, start)
        opens[row], closes[row] = (side[places] for side in windows)
        notes += [*on_periods, *running_total_warning(model, one, distinct.values[one.column])]
        if one.cumulative and (needs_all or not np.isnan(values[row]).all()):
            is_first[row, np.isnan(values[row]).argmin()] = True
            values[row], on_first = increases(one.column, values[row], closes[row], start)
            notes += on_first
    present = ~np.isnan(values) & (sizes > 0)
    present, on_rows = _usable(table.t, Windows(opens, closes), present, settings, start)
    if needs_all:
        _require_values(settings, present, start)
    if not present.any():
        raise InputError(f"There are no values at or after the model's start, {start:g}.")
    notes = [*table.warnings, *notes, *on_rows]
    keep = (table.t >= start) | present.any(0)
    t = table.t[keep]
    values, sizes, present = (grid[:, keep] for grid in (values, sizes, present))
    _require_possible(t, values, sizes, present, settings)

    weights = np.array([[one.weight or 1.0] for one in series], float)
    if not settings.has_rows:
        if any(one.has_period for one in series) or (present.sum(1) < 2).any():
            raise InputError(
                "The integral loss needs two or more values of a state, not incidence."
            )
        return _quadrature(t, values, present, weights, notes)
    observed = Observed(
        np.where(present, values, 1.0),
        present * weights,
        np.where(present, sizes, 1.0),
        _sigmas(rows_of(table, keep), settings, present),
    )
    opens, closes = (
        np.where(present, side[:, keep], t).clip(min=start) for side in (opens, closes)
    )
    periods = {
        one.column: period_of((closes - opens)[row, present[row]], dated)
        for row, one in enumerate(series)
        if one.has_period and present[row].any()
    }
    return Layout(
        t,
        Windows(np.where(is_first[:, keep], -np.inf, opens), closes),
        observed,
        present,
        notes,
        periods,
    )


def _sigmas(table: Table, settings: FitSettings, present: np.ndarray) -> np.ndarray:
    sigmas = np.ones(present.shape)
    for row, one in ((row, one) for row, one in enumerate(settings.series) if one.sigmas):
        sigmas[row] = np.where(present[row], table.values[str(one.sigmas)], 1.0)
        if (wrong := ~((sigmas[row] > 0) & np.isfinite(sigmas[row]))).any():
            raise InputError(
                f"'{one.sigmas}' has no positive sigma at time {table.t[wrong][0]:g}. Give it one, "
                f"or empty the cell of '{one.column}' too."
            )
    return sigmas


def _require_same_clock(t: np.ndarray, start: float) -> None:
    if t[0] > 1000 and t[0] - start > 10 * max(np.ptp(t), 1):
        raise InputError(
            f"The data begin at {t[0]:g} but the model starts at {start:g}. Set the model's "
            "start, or give the data an origin: the time at which the model's clock reads 0."
        )


def _usable(
    t: np.ndarray, windows: Windows, present: np.ndarray, settings: FitSettings, start: float
) -> tuple[np.ndarray, list[Notice]]:
    """The cells that lie wholly after the model's start, and what to say of the others."""
    notes = []
    has_period = np.array([[one.has_period] for one in settings.series])
    opens_early = windows.opens < start - 1e-9 * max(abs(start), 1)
    usable = present & np.where(has_period, ~opens_early & (windows.closes > start), t >= start)
    if (early := (t < start) & (present & ~usable).any(0)).any():
        text = f"{early.sum()} rows before the model's start, {start:g}, are left out."
        notes.append(Notice(Code.ROWS_LEFT_OUT, text))

    unfinished = present & ~usable & (t >= start)
    for column, cells in zip(settings.observe, unfinished, strict=True):
        if cells.any():
            text = (
                f"An incidence whose interval begins before the model starts is left out: "
                f"'{column}' at time {t[cells][0]:g}. Start the model one interval earlier to use "
                'it; or, if a count begins at its row\'s time, set dated = "start".'
            )
            notes.append(Notice(Code.ROWS_LEFT_OUT, text))
    return usable, notes


def _require_possible(
    t: np.ndarray, values: np.ndarray, sizes: np.ndarray, present: np.ndarray, settings: FitSettings
) -> None:
    for row, series in enumerate(settings.series):
        refused, remedy = series.distribution.refuses(values[row], sizes[row])
        for place in np.flatnonzero(refused & present[row]):
            if series.cumulative and values[row, place] < 0:
                remedy = "a running total cannot fall. Empty the cells that were later corrected"
            raise InputError(
                f"'{series.column}' {'changes by' if series.cumulative else 'is'} "
                f"{values[row, place]:g} at time {t[place]:g}, which the {series.loss} "
                f"loss cannot take: {remedy}."
            )


def _quadrature(
    t: np.ndarray, values: np.ndarray, present: np.ndarray, scale: np.ndarray, notes: list[Notice]
) -> Layout:
    """Simpson's rule for the integral of (model - data)^2, the data joined by straight lines."""
    fine = np.interp(np.arange((len(t) - 1) * _SUBDIVISIONS + 1) / _SUBDIVISIONS, range(len(t)), t)
    joined, weights = np.zeros((2, len(values), len(fine)))
    for row, (series, known) in enumerate(zip(values, present, strict=True)):
        joined[row] = np.interp(fine, t[known], series[known])
        inside = (fine[:-2:2] >= t[known][0]) & (fine[2::2] <= t[known][-1])
        panels = inside * (fine[2::2] - fine[:-2:2]) / 6
        weights[row, :-2:2] += panels
        weights[row, 1::2] += 4 * panels
        weights[row, 2::2] += panels
    is_data = np.zeros(joined.shape, bool)
    is_data[:, ::_SUBDIVISIONS] = present
    moments = np.broadcast_to(fine, joined.shape)
    observed = Observed(joined, weights * scale, *np.ones((2, *joined.shape)))
    return Layout(fine, Windows(moments, moments), observed, is_data, notes, {})
