"""The rows and the columns of a sheet that hold data. Whatever is left out is named."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from hbvjax.common.errors import InputError, listing
from hbvjax.common.notices import Code
from hbvjax.data.censoring import split_cell

from .cells import RAISED_DIGITS, Cell, is_number, label
from .sheets.sheet import Sheet
from .times.layouts import looks_like_time
from .totals import names_a_total

_SCALE = re.compile(rf"10(\^|[{RAISED_DIGITS}])|\b(thousands|millions)\b|['(]000", re.IGNORECASE)
_REMARK = re.compile(
    r"(grand |sub-?)?(total|sum|mean|average)|source|note|fonte|fuente|quelle|moyenne",
    re.IGNORECASE,
)


def _is_value(cell: Cell) -> bool:
    return is_number(split_cell(cell)[1])


def timed_rows(sheet: Sheet, places: Sequence[int], times: list[Cell], is_list: bool) -> np.ndarray:
    """Mark the rows of data, without footers and totals. One with a mistyped time is refused.

    In a list of cases, `is_list`, some are expected to have no date.
    """
    timed = np.array(list(map(looks_like_time, times)), bool)
    name = ",".join(map(sheet.title, places))
    if not timed.any():
        example = next((f", such as '{cell}'" for cell in times if cell != ""), "")
        raise InputError(
            f"'{name}' holds no numbers or dates, but text{example}. Choose another --time."
        )
    last, left_out = np.flatnonzero(timed)[-1], []
    for index in np.flatnonzero(~timed).tolist():
        row, time, line = sheet.cells[index].tolist(), label(times[index]), sheet.lines[index]
        has_numbers = any(_is_value(cell) for place, cell in enumerate(row) if place not in places)
        has_digits = any(map(str.isdigit, time))
        is_data = (
            has_digits and len(time) < 20
            if is_list
            else has_numbers and (index < last or has_digits)
        )
        if is_data and not any(_REMARK.match(str(cell)) or names_a_total(cell) for cell in row):
            found = f"'{time}' is not a time" if time else "the time is missing"
            raise InputError(f"Row {line}: {found}. Correct it or remove the row.")
        first = label(next((cell for cell in [time, *row] if cell != ""), ""))
        left_out.append(f"{line} ({first[:20]})")
    if left_out:
        rows = listing(dict.fromkeys(left_out))
        sheet.say(Code.ROWS_LEFT_OUT, f"Rows without a time, such as totals, are left out: {rows}.")
    return timed


def numeric_columns(sheet: Sheet, taken: Collection[int]) -> list[int]:
    places = range(len(sheet.names))
    return [p for p in places if p not in taken and sheet.names[p] and sheet.holds_numbers(p)]


def say_unread(sheet: Sheet, read: Collection[int]) -> None:
    places = (p for p in range(len(sheet.names)) if p not in read)
    if unread := [
        sheet.title(p) for p in places if sheet.names[p] or (sheet.cells[:, p] != "").any()
    ]:
        text = f"Columns that hold no series of numbers are left out: {listing(unread, 30)}."
        sheet.say(Code.COLUMNS_LEFT_OUT, text)


def say_scales(sheet: Sheet, places: Collection[int]) -> None:
    for name in (label(sheet.header[place]) for place in places):
        if _SCALE.search(name) and not re.search(r"\b(per|pour|por|pro)\b|/", name):
            text = f"'{name}' stays in its own unit. Observe the model's value divided by that."
            sheet.say(Code.SCALE_KEPT, text)
