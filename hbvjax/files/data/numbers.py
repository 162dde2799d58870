"""Columns of numbers. The decimal mark is found from the column, and then from the file."""

import contextlib
import functools
import math
import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from hbvjax.common.errors import InputError, listing
from hbvjax.common.notices import Code, Notice

from .cells import BLANKS, DASHES, NO_SAVED_VALUE, Cell, WrittenNumber, is_blank, written_number

_PLAIN = re.compile(r"[-+0-9.eE\n]*")
_SURE_POINT = re.compile(r"\.(?!\d{3}(?!\d))")
_WORDS = re.compile(r"^[^0-9\n]+$", re.MULTILINE)


def _written(cells: Iterable[Cell]) -> dict[Cell, WrittenNumber]:
    texts = (cell for cell in dict.fromkeys(cells) if isinstance(cell, str))
    return {text: number for text in texts if (number := written_number(text))}


def _evidence(written: Mapping[Cell, WrittenNumber]) -> set[str]:
    return {number.points for number in written.values() if len(number.points) == 1}


def _with_powers(name: str, written: dict[Cell, WrittenNumber]) -> dict[Cell, WrittenNumber]:
    """Read 10 with a raised digit as a power if the column has others, and else refuse it."""
    ambiguous = {cell: one.as_power() for cell, one in written.items() if one.may_be_power}
    has_powers = len(ambiguous) == len(written) > 1 or any(one.exponent for one in written.values())
    if ambiguous and not has_powers:
        cell, power = next(iter(ambiguous.items()))
        raise InputError(
            f"'{cell}' in '{name}' could be a power of ten, or 10 with a footnote. "
            f"Write it as 1e{power.exponent} or as 10."
        )
    return written | ambiguous


def dash_notes(cells: Iterable[Cell], dash: str) -> list[Notice]:
    text = "A cell of '-' is read as blank, not as zero; --dash zero changes that."
    is_said = dash == "blank" and not DASHES.isdisjoint(cells)
    return [Notice(Code.DASH_IS_BLANK, text)] if is_said else []


class NumberReader:
    def __init__(self, cells: np.ndarray, delimiter: str, decimal: str | None, dash: str):
        self._cells, self._delimiter, self._decimal, self._dash = cells, delimiter, decimal, dash
        self._overlooked: set[Cell] = set()
        self.notes: list[Notice] = []

    def overlook(self, dates: Iterable[Cell]) -> None:
        """Leave dates out of the evidence, since the point in 11.2021 is no decimal mark."""
        self._overlooked = set(dates)

    @functools.cached_property
    def _in_file(self) -> set[str]:
        texts = (cell for cell in self._cells.flat if isinstance(cell, str))
        texts = (text for text in texts if text not in self._overlooked)
        return _evidence(_written(text for text in texts if "," in text or "." in text))

    def _point(self, name: str, written: Mapping[Cell, WrittenNumber]) -> str:
        seen = {self._decimal} if self._decimal else _evidence(written)
        if len(seen) > 1:
            raise InputError(f"'{name}' mixes decimal points and decimal commas. Use one of them.")
        unclear = {cell: one for cell, one in written.items() if not one.digits.isdigit()}
        if not seen and unclear:
            seen = self._in_file
        if len(seen) == 1 or not unclear:
            return next(iter(seen), ".")
        first = next(iter(unclear))
        if self._delimiter != ";" and not any("," in one.digits for one in unclear.values()):
            if self._delimiter != "," or len(unclear) < len(written):
                text = f"'{first}' was read with a decimal point; see --decimal."
                self.notes.append(Notice(Code.DECIMAL_MARK_ASSUMED, text))
            return "."
        raise InputError(
            f"'{first}' in '{name}' could have a decimal mark or a thousands separator. "
            "Say which mark is the decimal one: --decimal . or --decimal ,"
        )

    def _at_once(self, cells: Sequence[Cell]) -> np.ndarray | None:
        """Read a column of blanks and plain numbers quickly, or return None if it holds more."""
        text = "\n".join(map(str, cells))
        words = set(_WORDS.findall(text))
        if not BLANKS.issuperset(map(str.lower, words)) or not DASHES.isdisjoint(words):
            return None
        text = _WORDS.sub("", text) if words else text
        has_text = any(isinstance(cell, str) and not is_blank(cell) for cell in cells)
        point = "," if "," in text else "."
        if has_text and point in text:
            is_mixed = point == "," and "." in text
            text = text.replace(",", ".")
            if is_mixed or self._decimal not in (None, point) or not _SURE_POINT.search(text):
                return None
        if _PLAIN.fullmatch(text):
            with contextlib.suppress(ValueError):
                values = np.array([float(cell or "nan") for cell in text.split("\n")])
                return None if np.isinf(values).any() else values
        return None

    def column(self, name: str, cells: Sequence[Cell], lines: np.ndarray) -> np.ndarray:
        if (at_once := self._at_once(cells)) is not None:
            return at_once
        written = _with_powers(name, _written(cells))
        point, values = self._point(name, written), {}
        for cell in dict.fromkeys(cells):
            if is_blank(cell):
                values[cell] = 0.0 if self._dash == "zero" and cell in DASHES else math.nan
                continue
            if cell in written and point in written[cell].points:
                values[cell] = written[cell].value(point)
            elif isinstance(cell, int | float | np.number):
                values[cell] = float(cell)
            if not math.isfinite(values.get(cell, math.nan)):
                fault = "is not a number. Correct it or empty the cell."
                fault = NO_SAVED_VALUE if str(cell).startswith("=") else fault
                raise InputError(f"Row {lines[cells.index(cell)]}: '{cell}' in '{name}' {fault}")
        self.notes += dash_notes(values, self._dash)
        self._note_marks(name, written)
        return np.array([values[cell] for cell in cells])

    def _note_marks(self, name: str, written: Mapping[Cell, WrittenNumber]) -> None:
        if any(one.is_per_cent for one in written.values()):
            text = f"'{name}' is in per cent and stays so: 12% is read as 12, not 0.12."
            self.notes.append(Notice(Code.PER_CENT_KEPT, text))
        if marked := [cell for cell, one in written.items() if one.mark]:
            text = f"Footnote marks in '{name}' are no part of the numbers: {listing(marked, 5)}."
            self.notes.append(Notice(Code.MARKS_IGNORED, text))
