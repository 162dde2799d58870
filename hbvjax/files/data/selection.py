"""Finding the times and the values in a sheet, and the rows that hold them."""

import dataclasses
import re
from collections.abc import Collection, Mapping, Sequence

from hbvjax.common.errors import InputError, listing, suggestion
from hbvjax.common.notices import Code, Notice

from .cells import Cell, Row, folded, is_blank, is_number, label
from .sheets import Sheet
from .times import TIME_NAMES, is_date, looks_like_time

_SUMMARY_ROW = re.compile(
    r"(grand |sub-?)?(total|sum|mean|average)|source|note|fonte", re.IGNORECASE
)


class NoSuchColumn(InputError):
    pass


def column_place(sheet: Sheet, name: str) -> int:
    names = sheet.names
    places = [i for i, found in enumerate(names) if found == name]
    places = places or [i for i, found in enumerate(names) if folded(found) == folded(name)]
    if not places:
        raise NoSuchColumn(f"There is no column '{name}'. {suggestion(name, filter(None, names))}")
    if len(places) > 1:
        raise InputError(f"{len(places)} columns are named '{name}'. Rename all but one.")
    return places[0]


def _keeping(sheet: Sheet, kept: Sequence[int]) -> Sheet:
    rows, lines = [sheet.rows[i] for i in kept], [sheet.lines[i] for i in kept]
    return dataclasses.replace(sheet, rows=rows, lines=lines)


def filtered(sheet: Sheet, where: Mapping[str, Cell]) -> Sheet:
    for name, text in where.items():
        place = column_place(sheet, name)
        cells = {row[place] for row in sheet.rows}
        matching = {cell for cell in cells if folded(cell) == folded(text)}
        if not matching:
            choices = suggestion(str(text), sorted(map(label, cells - {""})))
            raise InputError(
                " ".join([f"No remaining row has {name} = '{text}'. {choices}", *sheet.notes])
            )
        sheet = _keeping(sheet, [i for i, row in enumerate(sheet.rows) if row[place] in matching])
    return sheet


def telling_apart(sheet: Sheet, rows: Sequence[Row], places: Sequence[int]) -> str:
    """Advice that names the columns in which these rows differ."""
    differing = [p for p in places if len({row[p] for row in rows}) > 1]
    worded = [p for p in differing if not all(is_number(row[p]) or row[p] == "" for row in rows)]
    if not differing:
        return "No other column tells them apart."
    first = (worded or differing)[0]
    return (
        "These columns tell the rows apart: "
        f"{listing(sheet.names[p] for p in worded or differing)}. "
        f'Filter them, as in --where "{sheet.names[first]}={label(rows[0][first])}".'
    )


def turned_round(sheet: Sheet, periods: list[int], values: Sequence[str]) -> Sheet:
    """A table with years as columns, as one with a row for each year."""
    rows = [row for row in sheet.rows if any(is_number(row[place]) for place in periods)]
    labels = [place for place in range(periods[0]) if any(row[place] != "" for row in rows)]
    named = {v: [r for r in rows if folded(v) in (folded(r[p]) for p in labels)] for v in values}
    if values and all(len(found) == 1 for found in named.values()):
        series = {name: found[0] for name, found in named.items()}
    elif len(rows) == 1 and len(values) <= 1:
        series = {values[0] if values else "value": rows[0]}
    elif not values and len(labels) == 1 and len({row[labels[0]] for row in rows}) == len(rows):
        series = {label(row[labels[0]]): row for row in rows}
    elif not rows:
        raise InputError("The chosen rows hold no numbers.")
    else:
        advice = telling_apart(sheet, rows, labels)
        raise InputError(f"The years are columns, and {len(rows)} rows match. {advice}")
    lines = [sheet.lines[sheet.rows.index(next(iter(series.values())))]] * len(periods)
    turned = [[sheet.header[place], *(row[place] for row in series.values())] for place in periods]
    return dataclasses.replace(sheet, header=["year", *series], rows=turned, lines=lines)


def time_column(sheet: Sheet, time: str | None) -> tuple[Sheet, int]:
    if time and "," in time and folded(time) not in map(folded, sheet.names):
        places = [column_place(sheet, part.strip()) for part in time.split(",")]  # year, month, day
        rows = [[*row, "-".join(label(row[p]) for p in places).strip("-")] for row in sheet.rows]
        header = ["" if place in places else name for place, name in enumerate(sheet.header)]
        return dataclasses.replace(sheet, header=[*header, time], rows=rows), len(header)
    if time:
        return sheet, column_place(sheet, time)
    sample = sheet.rows[:50]
    timely = [
        place
        for place in range(len(sheet.header))
        if 2 * sum(looks_like_time(row[place]) for row in sample)
        >= sum(any(map(is_number, row)) for row in sample)
    ]
    named = [p for p in timely if folded(re.split(r"[(\[]", sheet.names[p])[0]) in TIME_NAMES]
    dated = [p for p in timely if 2 * sum(is_date(row[p]) for row in sample) > len(sample)]
    if len(named) == 1 or len(dated) == 1:
        return sheet, named[0] if len(named) == 1 else dated[0]
    if not named and timely[:1] == [0] and len(sheet.header) == 2:
        return sheet, 0
    raise InputError(f"Name the column of times with --time: {listing(filter(None, sheet.names))}.")


def without_remarks(sheet: Sheet, time: int) -> Sheet:
    """Drop footers, totals and repeated headers, but never a row of data with a mistyped time."""
    timed = [i for i, row in enumerate(sheet.rows) if looks_like_time(row[time])]
    if not timed:
        raise InputError(f"'{sheet.names[time]}' holds no numbers or dates. Choose another --time.")
    totals = []
    for index in sorted(set(range(len(sheet.rows))) - set(timed)):
        row, line = sheet.rows[index], sheet.lines[index]
        if not any(map(is_number, row)):
            continue
        is_summary = any(_SUMMARY_ROW.match(str(cell)) for cell in row)
        if not is_summary and (index < timed[-1] or label(row[time])[:1].isdigit()):
            found = f"'{row[time]}' is not a time" if row[time] != "" else "the time is missing"
            raise InputError(f"Row {line}: {found}. Correct it or remove the row.")
        totals.append(line)
    if totals:
        text = f"Rows without a time, such as totals, are left out: {listing(totals)}."
        sheet.notes.append(Notice(Code.ROWS_LEFT_OUT, text))
    return _keeping(sheet, timed)


def value_columns(
    sheet: Sheet, time: int, values: Sequence[str], where: Collection[str]
) -> dict[str, int]:
    if values:
        return {name: column_place(sheet, name) for name in values}
    found, filters = {}, {folded(name) for name in where}
    for place, name in enumerate(sheet.names):
        cells = [row[place] for row in sheet.rows[:1000] if not is_blank(row[place])]
        if (
            place != time
            and name
            and folded(name) not in filters
            and 2 * sum(map(is_number, cells)) > len(cells)
        ):
            found[name] = column_place(sheet, name)
    if not found:
        raise InputError("No column besides the time holds numbers.")
    return found
