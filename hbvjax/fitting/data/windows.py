"""The stretch of time with which each count is compared, series by series."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hbvjax.common.errors import InputError, listing
from hbvjax.common.notices import Code, Notice
from hbvjax.data.spans import CALENDAR_YEARS
from hbvjax.data.table import Table
from hbvjax.fitting.settings.checked import PREVIOUS, Dated, FitSettings, ObservedSeries

from .reporting_intervals import TOLERANCE, reporting_intervals, usual_gap


class Windows(NamedTuple):
    """The start and the end of each row's reporting period, where the row has a count."""

    opens: Float[np.ndarray, " rows"]
    closes: Float[np.ndarray, " rows"]


def _at(t: np.ndarray) -> str:
    return listing((f"{one:g}" for one in t), 6)


def _on_absence(column: str, side: str, t: np.ndarray) -> Notice:
    text = (
        f"'{column}' has no rows just {side} {_at(t)}. They are taken as blank. If the counts at "
        f'those times include them, set interval = "{PREVIOUS}".'
    )
    return Notice(Code.PERIOD_ASSUMED, text)


def dating(table: Table, settings: FitSettings, start: float) -> tuple[Dated, list[Notice]]:
    """Decide whether a row's time is the start of its count's period, or the end.

    A named period, such as a month, starts there. But people set the clock back by one period so
    that a count would end at its row, and their files must keep that meaning.
    """
    counted = [table.values[one.column][0] for one in settings.series if one.has_period]
    if settings.dated or not table.periods or not counted:
        return settings.dated or Dated.END, []
    first, periods = table.t[0], table.periods
    close = TOLERANCE * (periods.ends[0] - first)
    # A series that was made by counting up to each time has nothing at the very start.
    is_empty = np.isin(first, CALENDAR_YEARS) and not np.nan_to_num(counted).any()
    if abs(first - start) <= close and not (periods.may_be_shifted and is_empty):
        return Dated.START, []
    if not periods.may_be_shifted and abs(periods.earlier[0] - start) > close:
        return Dated.START, []
    text = (
        f"Each count is taken to end at its row's time, so the first covers {periods.earlier[0]:g} "
        f'to {first:g}. If it covers {first:g} to {periods.ends[0]:g}, set dated = "start" '
        '(--dated start). To keep this reading without a warning, set it to "end".'
    )
    return Dated.END, [Notice(Code.PERIOD_ASSUMED, text)]


def _inferred(
    column: str, t: np.ndarray, counts: np.ndarray, rows: np.ndarray, dated: Dated
) -> tuple[np.ndarray, list[Notice]]:
    """Infer the length of each count's period, in reverse time if it starts at its row."""
    if dated is Dated.END:
        lengths, absent, catches_up = reporting_intervals(t, counts, rows)
    else:
        lengths, absent, catches_up = (
            a[::-1] for a in reporting_intervals(-t[::-1], counts[::-1], -rows[::-1])
        )
    side, notes = "before" if dated is Dated.END else "after", []
    if absent.any():
        notes.append(_on_absence(column, side, t[absent]))
    if catches_up.any():
        text = (
            f"'{column}' has no rows just {side} {_at(t[catches_up])}. The counts at those times "
            "are larger, and are taken to include them. If they do not, set `interval`."
        )
        notes.append(Notice(Code.PERIOD_ASSUMED, text))
    if np.isnan(lengths).any() and len(t) > 1:
        text = (
            f"'{column}' keeps no schedule, so its counts are taken to cover from "
            f"{np.nanmin(lengths):g} to {np.nanmax(lengths):g} each. "
            f'Set `interval` to their period, or to "{PREVIOUS}" for the time since the last.'
        )
        notes.append(Notice(Code.PERIOD_ASSUMED, text))
    return lengths, notes


def _named(table: Table, column: str, dated: Dated) -> tuple[Windows, list[Notice]]:
    """Use the periods that rows name. A series in every third row of months covers all three."""
    assert table.periods is not None
    t, ends = table.t, table.periods.ends
    own = Windows(t, ends) if dated is Dated.START else Windows(table.periods.earlier, t)
    rows = np.flatnonzero(~np.isnan(table.values[column]))
    steps = np.diff(rows)
    stride = int(steps.min()) if steps.size else 1
    is_yearly = np.isin(t[0], CALENDAR_YEARS) and ends[0] - t[0] >= 1
    if stride == 1 or is_yearly or (steps % stride).any() or (steps == stride).mean() < 0.6:
        skips = np.flatnonzero(t[1:] - ends[:-1] > TOLERANCE * (ends - t)[:-1])
        return own, [_on_absence(column, "before", t[skips + 1])] if skips.size else []

    text = (
        f"'{column}' has a value in one row of every {stride}, and each is taken to cover "
        f"{stride} rows. If it covers only its own, set `interval`."
    )
    notes, places = [Notice(Code.PERIOD_ASSUMED, text)], np.arange(len(t))
    is_beside_first = rows[0] == 0 and dated is Dated.START
    wanted = places + (stride - 1) * (1 if is_beside_first else -1)
    nearest = wanted.clip(0, len(t) - 1)
    beyond = (wanted - nearest) * (ends - t)  # the table may end before the period does
    if is_beside_first:
        return Windows(own.opens, own.closes[nearest] + beyond), notes
    return Windows(own.opens[nearest] + beyond, own.closes), notes


def _since_previous(closes: np.ndarray, known: np.ndarray, start: float) -> Windows:
    opens = closes.copy()
    opens[known] = np.append(min(start, closes[known][0]), closes[known][:-1])
    return Windows(opens, closes)


def _from_the_start(column: str, found: Windows, known: np.ndarray, start: float) -> list[Notice]:
    """Open the first count at the model's start, if it has no period or one that may reach it."""
    opens, closes = found
    first, others = known.argmax(), (closes - opens)[known][1:]
    length, elapsed = closes[first] - opens[first], closes[first] - start
    if not np.isnan(length):
        alike = others[np.abs(others - length) <= TOLERANCE * length]  # as months are
        if alike.size and abs(elapsed - length) <= np.ptp(alike):
            opens[first] = start
        return []
    opens[first] = start
    if not others.size or elapsed <= 1.5 * others.max():
        return []
    text = (
        f"The first count of '{column}' is taken from the model's start, {start:g}, which is "
        "longer than its other intervals. Set `interval` if each value covers a fixed period."
    )
    return [Notice(Code.LONG_FIRST_INTERVAL, text)]


def windows_of(
    table: Table, series: ObservedSeries, dated: Dated, start: float
) -> tuple[Windows, list[Notice]]:
    t, values = table.t, table.values[series.column]
    known = ~np.isnan(values)
    if not series.has_period or not known.any():
        return Windows(t, t), []
    if isinstance(series.interval, float):
        opens = t if dated is Dated.START else t - series.interval
        return Windows(opens, t + series.interval if dated is Dated.START else t), []

    notes: list[Notice] = []
    is_running = series.cumulative or series.interval == PREVIOUS
    if table.periods:
        found, notes = _named(table, series.column, dated)
    elif is_running and dated is Dated.END:
        return _since_previous(t, known, start), []
    else:
        lengths = np.zeros(len(t))
        lengths[known], notes = _inferred(series.column, t[known], values[known], t, dated)
        if dated is Dated.END:
            found = Windows(t - lengths, t)
            notes += _from_the_start(series.column, found, known, start)
        elif known.sum() < 2:
            raise InputError(f"One count shows no period. Set `interval` for '{series.column}'.")
        else:
            found = Windows(t, t + np.nan_to_num(lengths, nan=usual_gap(np.diff(t[known]))))
    if is_running:
        opening = start if series.cumulative else found.opens[known][0]
        return _since_previous(found.closes, known, opening), []
    return found, notes


class Period(NamedTuple):
    """How long the counts of one series were taken to last, and where their rows' times lie."""

    usual: float
    shortest: float
    longest: float
    dated: Dated

    def describe(self, unit: str) -> str:
        is_fixed = self.longest - self.shortest < 1e-6 * self.longest
        length = f"{self.usual:.6g}" if is_fixed else f"{self.shortest:.4g} to {self.longest:.4g}"
        unit = unit.removesuffix("s") + ("" if length == "1" else "s") if unit else "in time"
        return f"{length} {unit}, {'from' if self.dated is Dated.START else 'up to'} its row's time"


def period_summary(lengths: np.ndarray, dated: Dated) -> Period:
    """Summarise the periods. The usual one is the latest, which a projection goes on from."""
    latest = lengths[-12:]
    alike = np.abs(latest / usual_gap(latest) - 1) <= TOLERANCE
    return Period(float(latest[alike].mean()), float(lengths.min()), float(lengths.max()), dated)
