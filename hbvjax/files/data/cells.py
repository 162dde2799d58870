"""What a cell says: a blank, a number however it is written, or text."""

import math
import re
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from typing import TypeAlias

import numpy as np

from hbvjax.common.errors import InputError
from hbvjax.common.notices import Code, Notice

# What a text file, a workbook or a DataFrame holds: text, a number, a date or anything else.
Cell: TypeAlias = Hashable
Row: TypeAlias = list[Cell]

_BLANKS = {
    "",
    "na",
    "n/a",
    "n.a.",
    "#n/a",
    "nan",
    "null",
    "none",
    "nd",
    "n.d.",
    ".",
    "..",
    "...",
    ":",
}
DASHES = {"-", "--", "\u2013", "\u2014", "\u2212"}
_GROUPING = re.compile(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))")
_NUMBER = re.compile(r"([-+]?)[$\u20ac\u00a3]? ?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)? ?(%?)", re.ASCII)
_FORMS = {
    point: re.compile(
        rf"(\d*|[1-9]\d{{0,2}}(\{group}\d{{3}})+|[1-9]\d?(\{group}\d\d)+\{group}\d{{3}})(\{point}\d*)?"
    )
    for point, group in (".,", ",.")
}


def cleaned(cell: object) -> Cell:
    """Text is trimmed and normalised, a missing value is "", and other cells stay as they are."""
    if isinstance(cell, str):
        if not cell.isascii():
            cell = unicodedata.normalize("NFKC", cell).replace("\u200b", "")
        return " ".join(cell.split())
    if isinstance(cell, bool | np.bool_):
        return str(cell)
    return "" if cell is None or str(cell) in ("nan", "NaT", "<NA>") else cell


def label(cell: Cell) -> str:
    """A cell as a name: 2020.0 is "2020"."""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def folded(cell: Cell) -> str:
    """A name without its case and spacing, for matching."""
    return re.sub(r"[\s_]+", "", label(cleaned(cell))).casefold()


def is_blank(cell: Cell) -> bool:
    return isinstance(cell, str) and (cell.lower() in _BLANKS or cell in DASHES)


def _parts(text: str) -> tuple[str, ...] | None:
    text = _GROUPING.sub("", text.lstrip("'").replace("\u2212", "-").replace("\u2013", "-"))
    found = _NUMBER.fullmatch(text)
    return found.groups("") if found else None


def _points(cell: Cell) -> str:
    """The decimal marks under which the cell is a number: ".", ",", both, or none."""
    if not isinstance(cell, str):
        return ".," if isinstance(cell, int | float | np.number) else ""
    parts = _parts(cell)
    return "".join(p for p, form in _FORMS.items() if form.fullmatch(parts[1])) if parts else ""


def is_number(cell: Cell) -> bool:
    return bool(_points(cell))


def _evidence(cells: Iterable[Cell]) -> set[str]:
    return {points for points in map(_points, cells) if len(points) == 1}


class NumberReader:
    """Reads columns of numbers. The decimal mark is found from the column, then from the file."""

    def __init__(
        self, rows: Sequence[Sequence[Cell]], delimiter: str, decimal: str | None, dash: str
    ):
        self._rows, self._delimiter, self._decimal, self._dash = rows, delimiter, decimal, dash
        self._in_file: set[str] | None = None
        self.notes: list[Notice] = []

    def _point(self, name: str, cells: Sequence[Cell]) -> str:
        seen = {self._decimal} if self._decimal else _evidence(cells)
        if len(seen) > 1:
            raise InputError(f"'{name}' mixes decimal points and decimal commas. Use one of them.")
        unclear = [
            c for c in cells if isinstance(c, str) and ("," in c or "." in c) and is_number(c)
        ]
        if not seen and unclear:
            if self._in_file is None:
                self._in_file = _evidence(cell for row in self._rows for cell in row)
            seen = self._in_file
        if len(seen) == 1 or not unclear:
            return next(iter(seen), ".")
        if self._delimiter != ";" and not any("," in cell for cell in unclear):
            if self._delimiter != "," or not all("." in str(c) for c in cells if is_number(c)):
                text = f"'{unclear[0]}' was read with a decimal point; see --decimal."
                self.notes.append(Notice(Code.DECIMAL_MARK_ASSUMED, text))
            return "."
        raise InputError(
            f"'{unclear[0]}' in '{name}' could have a decimal mark or a thousands separator. "
            "Say which mark is the decimal one: --decimal . or --decimal ,"
        )

    def column(self, name: str, cells: Sequence[Cell], lines: Sequence[int]) -> np.ndarray:
        point, values = self._point(name, cells), np.full(len(cells), math.nan)
        for index, (cell, line) in enumerate(zip(cells, lines, strict=True)):
            if is_blank(cell):
                values[index] = 0.0 if self._dash == "zero" and cell in DASHES else math.nan
                continue
            if point in _points(cell):
                parts = _parts(cell) if isinstance(cell, str) else None
                digits = parts and parts[1].replace(".,".replace(point, ""), "").replace(",", ".")
                values[index] = float(f"{parts[0]}{digits}{parts[2]}") if parts else cell
            if not math.isfinite(values[index]):
                raise InputError(
                    f"Row {line}: '{cell}' in '{name}' is not a number. Correct it or "
                    "empty the cell."
                )
        if any(isinstance(cell, str) and cell.endswith("%") for cell in cells):
            text = f"'{name}' is in per cent and stays so: 12% is read as 12, not 0.12."
            self.notes.append(Notice(Code.PER_CENT_KEPT, text))
        return values

    def note_dashes(self, cells: Iterable[Cell]) -> None:
        if self._dash == "blank" and any(isinstance(c, str) and c in DASHES for c in cells):
            text = "A cell of '-' is read as blank, not as zero; --dash zero changes that."
            self.notes.append(Notice(Code.DASH_IS_BLANK, text))
