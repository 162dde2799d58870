"""From a table of data to the arrays that a loss compares with the model."""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from hbvjax.common.errors import InputError, require_known
from hbvjax.common.notices import Code, Notice
from hbvjax.common.results import Frame
from hbvjax.data.calendar import Clock, Origin, as_offset, dates_on_clock
from hbvjax.data.table import Table
from hbvjax.model.model import Model

from .losses import Observed
from .settings import FitSettings

_SUBDIVISIONS = 4

Columns: TypeAlias = "Frame | Mapping[str, ArrayLike]"
Data: TypeAlias = "Table | Columns"


class Layout(NamedTuple):
    times: np.ndarray
    observed: Observed
    is_data: np.ndarray
    notes: list[Notice]


def as_table(
    data: Data, time: str | None, columns: list[str], model: Model, origin: Origin | None
) -> Table:
    """A Table as it is, or the named columns of a DataFrame or dictionary, sorted by time."""
    if isinstance(data, Table):
        for column in columns:
            require_known(column, data.columns, "data column")
        return data
    if not hasattr(data, "keys"):
        raise InputError("The data must be a DataFrame, a dictionary or read_table(path).")
    names = [str(name) for name in data]
    time = time or next((name for name in names if name not in columns), None)
    if time is None:
        raise InputError("The data have no column of times. Add one, and name it in `time`.")
    for column in (time, *columns):
        require_known(column, names, "data column")
    stamps = np.asarray(data[time])
    if stamps.dtype.kind == "M":
        t, _, notes = dates_on_clock(stamps, None, Clock(model.time_unit, origin, model.span[0]))
    else:
        t, notes = _numbers(data, time) - as_offset(origin), []
    values = {column: _numbers(data, column) for column in columns}
    if not np.isfinite(t).all() or any(row.shape != t.shape for row in values.values()):
        raise InputError(f"Every row of the data needs a time in '{time}'.")
    if len(np.unique(t)) < len(t):
        raise InputError(f"Times repeat in '{time}'. Filter the rows, or combine the repeats.")
    order = np.argsort(t)
    return Table(t[order], {column: row[order] for column, row in values.items()}, notes)


def _numbers(data: Columns, column: str) -> np.ndarray:
    try:
        return np.asarray(data[column], float)
    except (TypeError, ValueError):
        raise InputError(
            f"The column '{column}' is not numeric. Pass the data through read_table, which "
            "reads dates, percentages and separators."
        ) from None


def lay_out(table: Table, settings: FitSettings, start: float) -> Layout:
    """`start` is that of the model."""
    _require_same_clock(table.t, start)
    series, columns = settings.series, table.values
    values = np.array([columns[one.column] for one in series])
    sizes = np.array(
        [columns[one.trials] if one.trials else np.ones(len(table.t)) for one in series]
    )
    if np.isinf(values).any():
        raise InputError("The data hold an infinite value. Remove it or leave its cell blank.")

    present, notes = _usable(table.t, ~np.isnan(values) & (sizes > 0), settings, start)
    notes = [*table.warnings, *notes]
    keep = table.t >= start
    t = table.t[keep]
    values, sizes, present = (grid[:, keep] for grid in (values, sizes, present))
    _require_possible(t, values, sizes, present, settings)

    weights = np.array([[one.weight or 1.0] for one in series], float)
    if settings.loss == "integral":
        if any(one.is_incidence for one in series) or (present.sum(1) < 2).any():
            raise InputError(
                "The integral loss needs two or more values of a state, not incidence."
            )
        return _quadrature(t, values, present, weights, notes)
    observed = Observed(
        np.where(present, values, 1.0), present * weights, np.where(present, sizes, 1.0)
    )
    return Layout(t, observed, present, notes)


def _require_same_clock(t: np.ndarray, start: float) -> None:
    if t[0] > 1000 and t[0] - start > 10 * max(np.ptp(t), 1):
        raise InputError(
            f"The data begin at {t[0]:g} but the model starts at {start:g}. Set the model's "
            "start, or give the data an origin: the time at which the model's clock reads 0."
        )


def _usable(
    t: np.ndarray, present: np.ndarray, settings: FitSettings, start: float
) -> tuple[np.ndarray, list[Notice]]:
    """The cells that lie wholly after the model's start, and what to say of the others."""
    notes = []
    interval = settings.interval
    is_incidence = [one.is_incidence for one in settings.series]
    early = (t < start) & present.any(0)
    if early.any():
        text = f"{early.sum()} rows before the model's start, {start:g}, are left out."
        notes.append(Notice(Code.ROWS_LEFT_OUT, text))

    opens_early = (t - interval < start - 1e-9) if interval else (t == start)
    unfinished = np.outer(is_incidence, (t >= start) & opens_early) & present
    if unfinished.any():
        text = (
            "An incidence whose interval begins before the model starts is left out. Start the "
            "model one interval earlier to use it."
        )
        notes.append(Notice(Code.ROWS_LEFT_OUT, text))

    usable = present & ~unfinished & (t >= start)
    for column, row in zip(settings.observe, usable, strict=True):
        if not row.any():
            raise InputError(f"'{column}' has no values at or after the model's start, {start:g}.")

    later = t[t >= start]
    begins_late = len(later) > 1 and later[0] - start > 1.5 * np.diff(later).max()
    if any(is_incidence) and not interval and begins_late:
        text = (
            f"The first incidence counts from the model's start, {start:g}, which is longer than "
            "the other intervals. Set `interval` if each value covers a fixed period."
        )
        notes.append(Notice(Code.LONG_FIRST_INTERVAL, text))
    return usable, notes


def _require_possible(
    t: np.ndarray, values: np.ndarray, sizes: np.ndarray, present: np.ndarray, settings: FitSettings
) -> None:
    refused, remedy = settings.family.refuses(values, sizes)
    if (refused & present).any():
        row, place = np.argwhere(refused & present)[0]
        raise InputError(
            f"'{settings.series[row].column}' is {values[row, place]:g} at time {t[place]:g}, "
            f"which the {settings.loss} loss cannot take: {remedy}."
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
    return Layout(fine, Observed(joined, weights * scale, np.ones_like(joined)), is_data, notes)
