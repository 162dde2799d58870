"""From a table of data to the arrays that a loss compares with the model."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from hbvjax.common.errors import InputError, error_prefix, listing
from hbvjax.common.notices import Code, Notice
from hbvjax.data.table import Table, by_condition, numbered, rows_of
from hbvjax.fitting.data.design import IS_PREDOSE, negligible_time
from hbvjax.fitting.data.running_totals import increases, running_total_warning
from hbvjax.fitting.data.windows import Period, Windows, dating, period_summary, windows_of
from hbvjax.fitting.settings.assignment import in_condition
from hbvjax.fitting.settings.checked import FitSettings
from hbvjax.fitting.settings.losses import Observed
from hbvjax.model.model import Model

from .limits import limited, require_some_exact, with_limits_shared

_SUBDIVISIONS = 4


class Observations(NamedTuple):
    """The data on a grid of series by rows. `windows` have no length where nothing is counted.

    A sample that `is_predose` has its window a moment early, and so before any event of its time.
    """

    times: np.ndarray
    windows: Windows
    observed: Observed
    is_data: np.ndarray
    is_predose: np.ndarray
    notes: list[Notice]
    periods: dict[str, Period]
    labels: tuple[str, ...] = ()


def observations_of(
    tables: Sequence[Table], names: Sequence[str], settings: FitSettings, model: Model
) -> Observations:
    """Arrange tables for the loss: condition by condition, as in `names`, and then by time."""
    start, t = model.span[0], np.hstack([table.t for table in tables])
    _require_same_clock(np.sort(t), start)
    if len(tables) > 1 and not settings.has_rows:
        raise InputError("The integral loss takes one source of data. Join them in one file.")
    parts: list[tuple[str, Observations]] = []
    for name, own in by_condition(tables, names).items():
        with error_prefix(f"In '{name}': " if names else ""):
            needs_all = len(own) == 1 and not names
            found = (_of_one_source(one, settings, model, needs_all) for one in own)
            parts += (usable := [(name, one) for one in found if one])
            if not usable:
                raise InputError(f"There are no values at or after the model's start, {start:g}.")
    whole = _joined(parts, tables if names else ())
    _require_values(settings, whole.is_data, start)
    observed = with_limits_shared(whole.observed)
    require_some_exact(observed, settings)
    early = negligible_time(t, start) * whole.is_predose
    return whole._replace(
        windows=Windows(*(side - early for side in whole.windows)), observed=observed
    )


def _joined(parts: Sequence[tuple[str, Observations]], tables: Sequence[Table]) -> Observations:
    """Join the rows of each condition and source. A warning names the conditions that have it."""
    labels = [name for name, one in parts for _ in one.times]
    order = np.lexsort([np.hstack([one.times for _, one in parts]), numbered(labels)])
    arrays = ((p.times, p.windows, p.observed, p.is_data, p.is_predose) for _, p in parts)
    grids = jax.tree.map(lambda *each: np.hstack(each)[..., order], *arrays)
    times, windows, observed, is_data, is_predose = grids
    owners: dict[Notice, list[str]] = {note: [] for table in tables for note in table.warnings}
    periods: dict[str, Period] = {}
    for name, one in parts:
        for note in one.notes:
            owners.setdefault(note, []).extend([name] if name else [])
        periods |= {in_condition(c, name) if name else c: p for c, p in one.periods.items()}
    notes = [
        Notice(note.code, f"In {listing(dict.fromkeys(names), 6)}: {note}") if names else note
        for note, names in owners.items()
        if note.code is not Code.CENSORED
    ]
    named = tuple(labels) if any(labels) else ()
    return Observations(times, windows, observed, is_data, is_predose, notes, periods, named)


def _require_values(settings: FitSettings, present: np.ndarray, start: float) -> None:
    for column, row in zip(settings.observe, present, strict=True):
        if not row.any():
            raise InputError(f"'{column}' has no values at or after the model's start, {start:g}.")


def _once_each(table: Table, settings: FitSettings) -> tuple[Table, np.ndarray]:
    """Keep the largest of the repeats at each time, and return each row's place among those."""
    t, firsts, places = np.unique(table.t, return_index=True, return_inverse=True)
    if len(t) == len(table.t):
        return table, places
    if not settings.has_rows or any(one.cumulative for one in settings.series):
        raise InputError(
            "Running totals and the integral loss take one row a time. Combine the repeats."
        )
    values = {column: np.fmax.reduceat(row, firsts) for column, row in table.values.items()}
    return Table(t, values, (), table.periods and table.periods.of_rows(firsts)), places


def _of_one_source(
    table: Table, settings: FitSettings, model: Model, needs_all: bool
) -> Observations | None:
    """Arrange one condition's rows of one source. Unless it `needs_all`, series may be empty."""
    start = model.span[0]
    if not len(table.t):
        return None
    series, columns = settings.series, table.values
    values, below, above = np.array([limited(table, one) for one in series]).swapaxes(0, 1)
    table = Table(
        table.t,
        columns | dict(zip(settings.observe, values, strict=True)),
        table.warnings,
        table.periods,
    )
    sizes = np.array(
        [columns[one.trials] if one.trials else np.ones(len(table.t)) for one in series]
    )
    if np.isinf(np.array([columns[one.column] for one in series])).any():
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
        return None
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
        if np.any(columns.get(IS_PREDOSE, 0)):
            raise InputError("The integral loss takes no samples from before a dose. Use squares.")
        return _quadrature(t, values, present, weights, notes)
    observed = Observed(
        np.where(present, values, 1.0),
        present * weights,
        np.where(present, sizes, 1.0),
        _sigmas(rows_of(table, keep), settings, present),
        np.where(present, below[:, keep], -np.inf),
        np.where(present, above[:, keep], np.inf),
    )
    opens, closes = (
        np.where(present, side[:, keep], t).clip(min=start) for side in (opens, closes)
    )
    periods = {
        one.column: period_summary((closes - opens)[row, present[row]], dated)
        for row, one in enumerate(series)
        if one.has_period and present[row].any()
    }
    is_predose = columns.get(IS_PREDOSE, np.zeros(len(keep)))[keep] > 0
    return Observations(
        t,
        Windows(np.where(is_first[:, keep], -np.inf, opens), closes),
        observed,
        present,
        present & is_predose & ~np.array([[one.has_period] for one in series]),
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
    """Mark the cells that lie wholly after the model's start, and warn of the others."""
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
) -> Observations:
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
    ones = np.ones(joined.shape)
    observed = Observed(joined, weights * scale, ones, ones, -np.inf * ones, np.inf * ones)
    return Observations(fine, Windows(moments, moments), observed, is_data, ones == 0, notes, {})
