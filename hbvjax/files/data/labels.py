"""The columns that say what a row is about: written once for a block, and filtered on."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from hbvjax.common.errors import InputError, listing, suggestion
from hbvjax.common.notices import Code
from hbvjax.data.words import WITHIN_YEARS, Role, role_of, words_of

from .cells import Cell, is_number, label, matching_key
from .sheets.sheet import Sheet
from .times.layouts import is_period

_REMARKS = {"note", "notes", "comment", "comments", "remark", "remarks", "flag", "source"}


def _is_written_once(cells: np.ndarray, keys: list[tuple[Cell, ...]], is_alone: bool) -> bool:
    """Whether a column's labels are written once for each block of rows.

    Such a label is not in two rows running, and the `keys` of the rows under it, their other labels
    and their time, come again elsewhere. Otherwise a blank may be a label of its own.
    """
    filled = cells != ""
    blocks = np.cumsum(filled).tolist()
    if not filled[0] or (filled[1:] & (cells[1:] == cells[:-1])).any():
        return False
    if len(set(zip(blocks, keys, strict=True))) < len(keys):
        return False
    homes: dict[tuple[Cell, ...], set[int]] = {}
    for block, key in zip(blocks, keys, strict=True):
        homes.setdefault(key, set()).add(block)
    recurs = [len(homes[key]) > 1 for key in itertools.compress(keys, ~filled)]
    return is_alone or 2 * sum(recurs) > len(recurs)


def _fill(sheet: Sheet, place: int, rows: np.ndarray) -> None:
    cells = sheet.cells[:, place]
    above = np.maximum.accumulate(np.where(cells != "", np.arange(len(cells)), 0))
    sheet.cells[rows, place] = cells[above[rows]]
    text = f"An empty cell in '{sheet.title(place)}' is taken to repeat the one above it."
    sheet.say(Code.LABELS_FILLED, text)


def fill_labels(sheet: Sheet, filters: Sequence[str]) -> None:
    """Repeat down their blocks the labels and years that are written once, or merged."""
    places, roles = range(len(sheet.names)), list(map(role_of, sheet.names))
    numeric = {p for p in places if not roles[p] and sheet.holds_numbers(p)}
    numeric -= {sheet.place_of(name) for name in filters}
    times = {place for place in places if roles[place]}
    if not times and len(numeric) > 1 and not any(map(is_period, sheet.header)):
        times = {min(numeric)}
    numeric -= times
    keys = [p for p in range(max(numeric, default=0)) if p not in numeric]
    keys = [p for p in keys if not is_period(sheet.header[p])]
    if not keys:
        return
    is_data = (sheet.cells[:, sorted(numeric)] != "").any(1)
    finer = [p for p in keys if sheet.role(p) in WITHIN_YEARS]
    for place in keys:
        is_empty = sheet.cells[:, place] == ""
        if not (is_empty & is_data).any() or _REMARKS & set(words_of(sheet.names[place])):
            continue
        others = [p for p in keys if p != place]
        is_last = not any(p > place for p in finer)
        if roles[place] in (Role.YEAR, Role.SEASON) or (place in finer and not is_last):
            has_part = (sheet.cells[:, [p for p in finer if p != place]] != "").any(1)
            if (is_empty & has_part).any() and not is_empty[0]:
                _fill(sheet, place, is_empty & has_part)
                continue
        # A row of a label alone heads its block, and one with no other label is a total or a note.
        has_key = (sheet.cells[:, others] != "").any(1)
        rows = np.flatnonzero((has_key | ~is_empty) & (is_data | ~is_empty))
        is_time = place in times or is_period(sheet.cells[0, place])
        is_alone = not is_time and all(
            p in times or is_period(sheet.cells[rows[-1], p]) for p in others
        )
        row_keys = list(map(tuple, sheet.cells[:, others][rows].tolist()))
        if is_empty[rows].any() and _is_written_once(sheet.cells[rows, place], row_keys, is_alone):
            _fill(sheet, place, is_empty & has_key)


def filtered(sheet: Sheet, where: Mapping[str, Cell]) -> Sheet:
    for name, text in where.items():
        cells, wanted = sheet.column(sheet.place_of(name)), matching_key(text)
        matching = {cell for cell in set(cells) if matching_key(cell) == wanted}
        if not matching:
            choices = suggestion(str(text), sorted(map(label, set(cells) - {""})))
            raise InputError(
                " ".join([f"No remaining row has {name} = '{text}'. {choices}", *sheet.notes])
            )
        kept = np.array([cell in matching for cell in cells])
        if kept.sum() == 1 and kept.argmax() + 1 < len(cells) and cells[kept.argmax() + 1] == "":
            line = sheet.lines[kept.argmax() + 1]
            sheet.say(
                Code.ROWS_LEFT_OUT, f"Row {line} has no {name}, and is not taken as '{text}'."
            )
        sheet = sheet.with_rows(kept)
    return sheet


def regions_of(sheet: Sheet, place: int) -> list[str]:
    """Return each row's region or experiment, in one spelling."""
    cells = sheet.column(place)
    if "" in cells:
        line = sheet.lines[cells.index("")]
        raise InputError(f"Row {line} has no {sheet.title(place)}. Give it one, or remove the row.")
    spellings: dict[str, str] = {}
    names = {
        cell: spellings.setdefault(matching_key(cell), label(cell)) for cell in dict.fromkeys(cells)
    }
    return [names[cell] for cell in cells]


def telling_apart(sheet: Sheet, rows: np.ndarray, places: Sequence[int]) -> str:
    """Write advice that names the columns in which the rows differ."""
    found = {place: dict.fromkeys(sheet.cells[rows, place].tolist()) for place in places}
    differing = [place for place in places if len(found[place]) > 1 and sheet.names[place]]
    worded = [p for p in differing if not all(is_number(cell) or cell == "" for cell in found[p])]
    if not differing:
        return "No other column tells them apart."
    first = (worded or differing)[0]
    return (
        "These columns tell the rows apart: "
        f"{listing(sheet.names[p] for p in worded or differing)}. "
        f'Filter them, as in --where "{sheet.names[first]}={label(next(iter(found[first])))}".'
    )
