"""Which rows name the columns: one, two, or none."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from hbvjax.data.words import role_of
from hbvjax.files.data.cells import Cell, Row, is_blank, is_number, label, matching_key, mostly
from hbvjax.files.data.times.layouts import (
    is_date,
    is_part_of_year,
    is_period,
    is_year,
    looks_like_time,
)


class Header(NamedTuple):
    """The header's rows, `tiers`, from the top, and the place of the first row after them."""

    tiers: list[Row]
    end: int


class _Candidate(NamedTuple):
    """A row that could be the header. The greatest is chosen."""

    known_names: int
    filled_cells: int
    place: int


def _is_value(cell: Cell) -> bool:
    return is_number(cell) or is_period(cell)


def _filled(row: Row) -> Row:
    return [cell for cell in row if cell != ""]


def _has_values(row: Row) -> bool:
    return any(map(_is_value, row))


def _is_full(row: Row, width: int) -> bool:
    """Whether a row spans most of the table, as a title or a note does not."""
    return len(_filled(row)) >= 0.6 * width


def _is_data(row: Row, width: int) -> bool:
    return _has_values(row) and _is_full(row, width)


def _names_periods(row: Row, below: Row, follows_names: bool) -> bool:
    """Whether years or dates stand in it as the names of columns, and not as data."""
    places = [place for place, cell in enumerate(row) if _is_value(cell)]
    periods = [row[place] for place in places]
    if len(set(periods)) < 2 or not all(map(is_period, periods)):
        return False
    under = [below[place] for place in places if place < len(below) and not is_blank(below[place])]
    if under and all(map(is_period, under)):
        return not follows_names and not _is_value(row[0]) and not any(map(is_date, under))
    return not (places[0] == 0 and (follows_names or (below and is_period(below[0]))))


def _place_of_names(rows: list[Row], width: int, wanted: Collection[str]) -> int | None:
    """Find the row of words or of periods above the first row of data."""
    candidates: list[_Candidate] = []
    for place, row in enumerate(rows[:-1]):
        cells = _filled(row)
        if not _is_full(row, width):
            continue
        is_wide = not any(one.known_names for one in candidates) and _names_periods(
            row, rows[place + 1], any(one.filled_cells >= width for one in candidates)
        )
        if is_wide or not _has_values(cells):
            known = len(set(map(matching_key, cells)) & set(map(matching_key, wanted)))
            known += any(role_of(label(cell)) for cell in cells)
            candidates.append(_Candidate(known, len(cells), place))
        if is_wide or (candidates and _has_values(cells)):
            break
    best = max(candidates, default=None)
    is_above_data = best and any(_is_data(row, width) for row in rows[best.place + 1 :])
    return best.place if best and is_above_data else None


def _differs_in_kind(row: Row, below: Sequence[Row]) -> bool:
    """Whether a word stands over a column of values, as in "Year,0,1,2"."""
    for place, cell in enumerate(row):
        under = [other[place] for other in below if place < len(other)]
        is_word = not looks_like_time(cell) and not is_blank(cell)
        if is_word and mostly(looks_like_time, under):
            return True
    return False


def _lacks_names(names: Row, data: Row) -> bool:
    over_numbers = [
        names[place] if place < len(names) else ""
        for place, cell in enumerate(data)
        if is_number(cell)
    ]
    return "" in over_numbers[1:] or len(set(over_numbers)) < len(over_numbers)


def _tiers(rows: list[Row], place: int) -> Header:
    """Take a second row into the header only if one would leave columns without names."""
    names, below = rows[place], rows[place + 1]
    if not _has_values(below) and len(_filled(below)) > 1 and place + 2 < len(rows):
        is_divided = sum(map(is_part_of_year, below)) > 1
        if is_divided or _lacks_names(names, rows[place + 2]):
            return Header([names, below], place + 2)
    above = rows[place - 1] if place else []
    if _filled(above[1:]) and not any(is_number(cell) and not is_period(cell) for cell in above):
        is_of_years = all(map(is_year, _filled(above[1:]))) and any(map(is_part_of_year, names))
        is_unnamed = names[0] == "" and above[0] != "" and _is_value(below[0])
        if is_of_years or is_unnamed or _lacks_names(names, below):
            return Header([above, names], place + 1)
    return Header([names], place + 1)


def find_header(rows: list[Row], wanted: Collection[str]) -> Header | None:
    """Find the header among a sheet's first `rows`. `wanted` are names that it should have."""
    widths = [len(_filled(row)) for row in rows if _has_values(row)]
    widths = sorted([width for width in widths if width > 1] or widths)
    if not widths:
        return None
    width = widths[len(widths) // 2]
    if (place := _place_of_names(rows, width, wanted)) is not None:
        return _tiers(rows, place)
    first = next(place for place, row in enumerate(rows) if _is_data(row, width))
    if _differs_in_kind(rows[first], rows[first + 1 : first + 20]):
        return Header([rows[first]], first + 1)
    if first and rows[first - 1][0] == "":  # only the times have no name
        return Header([rows[first - 1]], first)
    return Header([], first)


def spread_out(tiers: list[Row], width: int) -> list[Row]:
    """Pad the header's rows, repeating an upper name over every lower name that it spans."""
    *uppers, lower = ([*tier, *[""] * width][:width] for tier in tiers)
    for upper in uppers:
        for place in range(1, width):
            if upper[place] == "" and lower[place] != "" and lower[place - 1] != "":
                upper[place] = upper[place - 1]
    return [*uppers, lower]
