"""A table whose columns are periods, as one with a row for each period."""

from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from hbvjax.common.errors import InputError, listing
from hbvjax.common.notices import Code
from hbvjax.data.words import PER_YEAR, WITHIN_YEARS, Role, role_of

from .cells import Cell, Row, is_number, label, matching_key
from .labels import telling_apart
from .sheets.sheet import Sheet, grid_of
from .times.choice import stated_form
from .times.layouts import FORMS, is_date, is_part_of_year, is_period, is_year


class WideTable(NamedTuple):
    """A table's `periods`, by column. `beside` completes them, as a year does a month."""

    periods: dict[int, Cell]
    name: str
    beside: int | None
    headings: dict[int, str]  # what a second row of the header says that each column holds


class LongTable(NamedTuple):
    """A sheet with its times in the first column or two, and its series in the last."""

    sheet: Sheet
    times: list[int]
    series: dict[str, int]


def _whole_periods(sheet: Sheet) -> tuple[dict[int, Cell], dict[int, str]]:
    periods, headings = {}, {}
    for place, stack in enumerate(zip(*sheet.tiers, strict=True)):
        own = [cell for cell in stack if is_period(cell)]
        if is_period(sheet.header[place]):
            periods[place] = sheet.header[place]
        elif len(own) == 1:
            periods[place] = own[0]
            headings[place] = " ".join(label(cell) for cell in stack if cell != own[0])
    if len(headings) < len(periods):  # such as a year's total among its months
        return {p: cell for p, cell in periods.items() if p not in headings}, {}
    return periods, headings


def _numbered_periods(sheet: Sheet, dates: str | None) -> tuple[dict[int, Cell], str]:
    """Take columns named 1 to 12 beside a year as months, but only if --dates says so."""
    numbered = {p: cell for p, cell in enumerate(sheet.header) if label(cell).isdigit()}
    numbers = [int(label(cell)) for cell in numbered.values()]
    for role, count in PER_YEAR.items():
        form, most = FORMS[role], count + (role is Role.WEEK)
        if stated_form(dates) == form and numbers and min(numbers) >= 1 and max(numbers) <= most:
            return numbered, role.name.lower()
        if not dates and numbers in (list(range(1, n + 1)) for n in (count, most)):
            text = f"The columns 1 to {numbers[-1]} are read as series. For {form}: --dates {form}."
            sheet.say(Code.HEADER_ASSUMED, text)
    return {}, ""


def _parts_of_years(sheet: Sheet, years: int | None, dates: str | None) -> dict[int, Cell]:
    """Find columns such as Jan and Feb. S1, W1 and Q2 may be compartments, so need more."""
    found = {place: cell for place, cell in enumerate(sheet.header) if is_part_of_year(cell)}
    others = (place for place in range(len(sheet.names)) if place != years)
    is_timed = any(role_of(sheet.names[p]) or any(map(is_date, sheet.cells[:1, p])) for p in others)
    if len(found) < 2 or is_timed:
        return {}
    if years is not None and not any(map(is_period, sheet.cells[:2, years])):
        return {}
    letters = {label(cell)[0] for cell in found.values() if label(cell)[1:].isdigit()}
    is_clear = not letters or (letters in ({"Q"}, {"W"}) and len(found) > 2)
    return found if is_clear or dates else {}


def find_periods(sheet: Sheet, dates: str | None, wanted: Collection[int]) -> WideTable | None:
    """Find the columns that are periods. Those that the user `wanted` stay series."""
    roles = list(map(role_of, sheet.names))
    periods, headings = _whole_periods(sheet)
    if len(periods) > 1 and (headings or periods.keys().isdisjoint(wanted)):
        years_only = {place: cell for place, cell in periods.items() if is_year(cell)}
        if 2 * len(years_only) <= len(periods):  # a year among months is their total
            finer = {place: cell for place, cell in periods.items() if place not in years_only}
            return WideTable(
                finer, "period", None, {p: headings[p] for p in finer if p in headings}
            )
        periods, headings = years_only, {p: headings[p] for p in years_only if p in headings}
        parts = (
            place
            for place in range(min(periods))
            if sheet.role(place) in set(WITHIN_YEARS) - {Role.DAY}
            and len(set(sheet.column(place))) > 1
        )
        return WideTable(periods, "year", next(parts, None), headings)
    if wanted:
        return None
    years = next((p for p, role in enumerate(roles) if role in (Role.YEAR, Role.SEASON)), None)
    if parts_of_years := _parts_of_years(sheet, years, dates):
        return WideTable(parts_of_years, "period", years, {})
    numbered, name = _numbered_periods(sheet, dates) if years is not None else ({}, "")
    return WideTable(numbered, name, years, {}) if numbered else None


def _series(
    sheet: Sheet,
    wide: WideTable,
    labels: list[int],
    values: Sequence[str],
    repeats: str | None,
    by: Sequence[int],
) -> dict[str, np.ndarray]:
    """Return the rows of each series."""
    every = np.arange(len(sheet.cells))
    besides = [""] * len(every) if wide.beside is None else sheet.column(wide.beside)

    def is_one_series(rows: np.ndarray) -> bool:
        return len({(besides[row], *sheet.cells[row, list(by)]) for row in rows}) == len(rows)

    if values and not wide.headings:
        names = [set(map(matching_key, row)) for row in sheet.cells[:, labels].tolist()]
        named = {v: every[[matching_key(v) in own for own in names]] for v in values}
        if all(rows.size and (repeats or is_one_series(rows)) for rows in named.values()):
            return named
    if (len(values) <= 1 or wide.headings) and (repeats or is_one_series(every)):
        if values and not wide.headings and not is_one_series(every):
            text = f"No row is labelled '{values[0]}', so it combines all {len(every)} rows."
            sheet.say(Code.HEADER_ASSUMED, text)
        return {values[0] if values else "value": every}
    if not values and len(labels) == 1 and not wide.headings:
        cells = sheet.cells[:, labels[0]]
        by_label = {label(cell): every[cells == cell] for cell in dict.fromkeys(cells.tolist())}
        if all(map(is_one_series, by_label.values())):
            return by_label
    what = "years" if wide.name == "year" else "dates"
    raise InputError(
        f"The {what} are columns, and {len(every)} rows match. "
        f"{telling_apart(sheet, every, labels)} "
        "To combine them, use --repeats sum or mean."
    )


def _say_what_is_left(
    sheet: Sheet, wide: WideTable, has_numbers: np.ndarray, by: Sequence[int]
) -> None:
    used = {*wide.periods, wide.beside, *by}
    others = [p for p in range(len(sheet.names)) if p not in used]
    numeric = [p for p in others if sheet.holds_numbers(p)]
    if any(min(wide.periods) < p < max(wide.periods) and not sheet.names[p] for p in numeric):
        raise InputError("Some columns among the periods have no name. Write the period over each.")
    left = [p for p in others if p in numeric or (p > min(wide.periods) and sheet.names[p])]
    if left:
        text = f"Columns that are no periods are left out: {listing(map(sheet.title, left), 30)}."
        sheet.say(Code.COLUMNS_LEFT_OUT, text)
    if not has_numbers.all():
        text = f"Rows without numbers are left out: {listing(sheet.lines[~has_numbers])}."
        sheet.say(Code.ROWS_LEFT_OUT, text)


def to_long(
    sheet: Sheet,
    wide: WideTable,
    values: Sequence[str],
    repeats: str | None,
    by: Sequence[int] = (),
) -> LongTable:
    """Reshape to a row for each period. Rows that differ in `by` are never one region's series."""
    places = list(wide.periods)
    has_numbers = np.array([any(map(is_number, row)) for row in sheet.cells[:, places].tolist()])
    if not has_numbers.any():
        raise InputError("The chosen rows hold no numbers.")
    _say_what_is_left(sheet, wide, has_numbers, by)
    sheet = sheet.with_rows(has_numbers)
    before = [p for p in range(places[0]) if p != wide.beside and (sheet.cells[:, p] != "").any()]
    labels = list(dict.fromkeys([*before, *(p for p in by if p != wide.beside)]))
    series = _series(sheet, wide, labels, values, repeats, by)
    periods = list(dict.fromkeys(wide.periods.values()) if wide.headings else wide.periods.values())

    # A block is one row of each series, and becomes one row for each period.
    blocks: dict[tuple[tuple[Cell, ...], int], dict[str, int]] = {}
    keys = [*by, *([] if wide.beside is None else [wide.beside])]
    for name, rows in series.items():
        seen: Counter[tuple[Cell, ...]] = Counter()
        for row in rows.tolist():
            key = tuple(sheet.cells[row, keys])
            blocks.setdefault((key, seen[key]), {})[name] = row
            seen[key] += 1
    leaders = np.repeat([next(iter(block.values())) for block in blocks.values()], len(periods))
    padded = np.pad(sheet.cells, (0, 1), constant_values="")  # so that -1 picks an empty cell

    def column(name: str, picked: list[int]) -> np.ndarray:
        return padded[np.ix_([block.get(name, -1) for block in blocks.values()], picked)].ravel()

    columns = {name: column(name, places) for name in series if not wide.headings}
    under = {(heading, wide.periods[place]): place for place, heading in wide.headings.items()}
    for heading in dict.fromkeys(wide.headings.values()):
        columns[heading] = column(
            next(iter(series)), [under.get((heading, p), -1) for p in periods]
        )

    kept = [*([] if wide.beside is None else [wide.beside]), *labels]
    header: Row = [wide.name, *(sheet.header[p] or "label" for p in kept), *columns]
    cells = grid_of([periods * len(blocks), *sheet.cells[:, kept][leaders].T, *columns.values()])
    long = Sheet([header], cells, sheet.lines[leaders], sheet.delimiter, sheet.notes)
    if wide.beside is not None:  # such as week 53 in most years, or months still to come
        long = long.with_rows((cells[:, -len(columns) :] != "").any(1))
    places_of_series = {name: place for place, name in enumerate(columns, start=1 + len(kept))}
    if wide.headings and values:
        places_of_series = {name: long.place_of(name) for name in values}
    return LongTable(long, [0] if wide.beside is None else [0, 1], places_of_series)
