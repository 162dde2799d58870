"""Which columns hold the time: one, or a year beside a week, a month or a quarter."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from hbvjax.common.errors import InputError, listing
from hbvjax.common.notices import Code, having
from hbvjax.data.restarts import has_restart, new_years
from hbvjax.data.words import CLOSING, OPENING, PER_YEAR, ROLES, Role, role_of, words_of

from .cells import Cell, is_number, label
from .sheets.sheet import Sheet
from .times.layouts import (
    is_compact_period,
    is_date,
    is_year,
    looks_like_time,
    number_in_year,
    year_of,
)

_LETTERS = {Role.HALF: "H", Role.QUARTER: "Q", Role.MONTH: "M", Role.WEEK: "W", Role.DAY: "day "}
_SEASON = re.compile(r"\D*([12]\d{3}) ?[-/_\u2013] ?(?:\d\d|\d{4})")


def _distinct(sheet: Sheet, places: Sequence[int]) -> int:
    return len(set(zip(*map(sheet.column, places), strict=True)))


def _parts_of_a_date(sheet: Sheet, timely: list[int]) -> list[int]:
    by_role: dict[Role | None, list[int]] = {}
    for place in timely:
        by_role.setdefault(sheet.role(place), []).append(place)
    years = by_role.get(Role.YEAR) or by_role.get(Role.SEASON) or []
    for roles in ([Role.MONTH, Role.DAY], [Role.WEEK], [Role.MONTH], [Role.QUARTER], [Role.HALF]):
        parts = [
            p for role in roles for p in by_role.get(role, []) if not sheet.mostly(p, _has_year)
        ]
        if len(years) == 1 and len(parts) == len(roles):
            is_within_months = roles == [Role.WEEK] and Role.MONTH in by_role
            if is_within_months and _distinct(
                sheet, [*years, *parts, by_role[Role.MONTH][0]]
            ) > 1.5 * _distinct(sheet, [*years, *parts]):
                raise InputError("The weeks are numbered within months. Number them in the year.")
            return [*years, *parts]
    return []


def _has_year(cell: Cell) -> bool:
    return is_date(cell) or is_compact_period(cell)


def _is_pair(sheet: Sheet, places: Sequence[int]) -> bool:
    """Whether two columns are named as a start and an end."""
    words = [set(words_of(sheet.names[place])) for place in places]
    return len(words) == 2 and bool(words[0] & OPENING and words[1] & CLOSING)


def _restarts(sheet: Sheet, place: int) -> bool:
    texts = [text for text in map(label, sheet.column(place)) if text.isascii() and text.isdigit()]
    return bool(texts) and has_restart(np.array(texts, float))


def _among_dated(sheet: Sheet, dated: list[int]) -> list[int]:
    """Choose one column of dates, a start with its end, or none if the choice is the user's."""
    if len(dated) < 2 or _is_pair(sheet, dated):
        return dated
    named = [p for p in dated if role_of(sheet.names[p])]
    rivals = [p for p in named if len(words_of(sheet.names[p])) == 1] or named
    # Weeks and months may be written twice. The dates of onset and of report are different things.
    if len(rivals) > 1 and sum(set(_roles_named(sheet, p)) == {Role.DATE} for p in rivals) > 1:
        return []
    rivals.sort(
        key=lambda p: (_distinct(sheet, [p]), Role.DATE in _roles_named(sheet, p)), reverse=True
    )
    return rivals[:1]


def _roles_named(sheet: Sheet, place: int) -> list[Role]:
    return [ROLES[word] for word in words_of(sheet.names[place]) if word in ROLES]


def _found(sheet: Sheet, values: Collection[int]) -> list[int]:
    """Choose the finest time that the columns offer."""
    places = [p for p in range(len(sheet.names)) if p not in values]
    timely = [p for p in places if sheet.mostly(p, looks_like_time)]
    named = [p for p in timely if role_of(sheet.names[p])]
    dated = [p for p in timely if sheet.mostly(p, _has_year if p in named or p == 0 else is_date)]
    parts = _parts_of_a_date(sheet, timely)
    choices = [one for one in (_among_dated(sheet, dated), parts) if one]
    numbered = [p for p in named if p not in dated]
    if len(numbered) == 1 and numbered[0] not in parts:
        # Among equals it comes first, unless it starts again or a plain "date" stands beside it.
        has_rival = any(len(words_of(sheet.names[p])) == 1 for p in named if p in dated)
        choices.insert(len(choices) if has_rival or _restarts(sheet, numbered[0]) else 0, numbered)
    if choices:
        return max(choices, key=lambda one: _distinct(sheet, one))

    if not named and not dated:
        is_bare = having(Code.HEADER_ASSUMED, sheet.notes)
        if timely and (is_bare or (len(sheet.names) == 2 and timely[0] == 0)):
            return timely[:1]
        worded = [p for p in places if sheet.role(p)]
        if len(worded) == 1:
            return worded
    raise InputError(f"Name the column of times with --time: {listing(filter(None, sheet.names))}.")


def time_columns(sheet: Sheet, time: str | None, values: Collection[int]) -> list[int]:
    """Find the columns that hold the time. `values` are those that the user wants as series."""
    if time and "," in time and not sheet.has(time):
        return [sheet.place_of(part.strip()) for part in time.split(",")]
    if time:
        return [sheet.place_of(time)]
    places = _found(sheet, values)
    has_others = sum(sheet.mostly(p, is_date) for p in range(len(sheet.names))) > 1
    if len(places) > 1 or has_others or having(Code.HEADER_ASSUMED, sheet.notes):
        text = f"The times are taken from: {listing(map(sheet.title, places))}. See --time."
        sheet.say(Code.TIMES_ASSUMED, text)
    return places


def _calendar_years(sheet: Sheet, seasons: list[str], parts: list[str], role: Role) -> list[str]:
    """Convert seasons to years. A season's later weeks or months lie in its second year."""
    numbers = np.array([number_in_year(part) or 0 for part in parts])
    firsts = np.array([int(found[1]) if (found := _SEASON.fullmatch(s)) else 0 for s in seasons])
    rows = np.flatnonzero((numbers > 0) & (firsts > 0))
    if role not in (Role.WEEK, Role.MONTH):
        text = "Each season or financial year is taken to begin on 1 January of its first year."
        sheet.say(Code.TIMES_ASSUMED, text)
        return [str(first or "") for first in firsts]
    opening, same = PER_YEAR[role] // 2 + 1, np.diff(firsts[rows]) == 0
    turning = rows[1:][same & (new_years(numbers[rows], PER_YEAR[role]) > 0)]
    if turning.size:
        openers = rows[np.append(True, ~same)]
        opening = min(
            numbers[row] for row in openers if numbers[row] > numbers[turning[0]] or row == rows[0]
        )
        opening = max(opening, 2)
    elif role is Role.MONTH and numbers[rows].min(initial=12) < opening:
        raise InputError(
            "Nothing shows in which month the seasons begin. Add a column of calendar years."
        )
    return [
        str(first + (number < opening)) if first else ""
        for first, number in zip(firsts, numbers, strict=True)
    ]


def _require_new_years(sheet: Sheet, years: list[str], parts: list[str]) -> None:
    """Refuse a year, filled in from above, whose weeks or months start again."""
    begun: set[str] = set()
    rows = list(zip(years, map(number_in_year, parts), strict=True))
    for row, (year, number) in enumerate(rows):
        follows_its_end = row and rows[row - 1] in ((year, 12), (year, 52), (year, 53))
        if number == 1 and follows_its_end and year not in begun:
            raise InputError(
                f"Row {sheet.lines[row]}: '{parts[row]}' follows '{parts[row - 1]}' in the same "
                f"year, {year}. Write the year to which it belongs."
            )
        if number == 1:
            begun.add(year)


def joined_times(sheet: Sheet, places: Sequence[int]) -> list[Cell]:
    """Join several columns into one, each part with the letter that says what it is."""
    if len(places) == 1:
        return sheet.column(places[0])
    columns = {p: [label(cell).removesuffix(".0") for cell in sheet.column(p)] for p in places}
    if all(sheet.mostly(place, is_date) for place in places):
        return [
            " to ".join(ends) if all(ends) else "" for ends in zip(*columns.values(), strict=True)
        ]
    year = next(
        (
            p
            for p in places
            if sheet.mostly(p, lambda c: is_year(c) or bool(_SEASON.fullmatch(label(c))))
        ),
        None,
    )
    if year is None:  # such as a date and a time of day
        return [" ".join(parts).strip() for parts in zip(*columns.values(), strict=True)]
    years = columns.pop(year)
    finer = sorted(columns, key=lambda place: sheet.role(place) is Role.DAY)
    role, parts = sheet.role(finer[0]), columns[finer[0]]
    if sheet.mostly(year, lambda cell: not is_year(cell)):
        years = _calendar_years(sheet, years, parts, role or Role.TIME)
    known = {text: str(year_of(text) or text) for text in set(years)}
    years = [known[text] for text in years]
    if len(finer) == 1:
        _require_new_years(sheet, years, parts)
        letter = _LETTERS.get(role, "") if role else ""
        parts = [letter + part if part.isdigit() else part for part in parts]
    rows = zip(years, parts, *(columns[place] for place in finer[1:]), strict=True)
    return [" ".join(row) if all(row) else "" if is_number(row[0]) else row[0] for row in rows]
