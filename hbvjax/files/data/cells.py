"""What a cell says: a blank, a number however it is written, or text."""

import datetime
import functools
import re
import unicodedata
from collections.abc import Callable, Hashable, Iterable
from typing import NamedTuple, TypeAlias

import numpy as np

# What a text file, a workbook or a DataFrame holds: text, a number or anything else.
Cell: TypeAlias = Hashable
Row: TypeAlias = list[Cell]

DASHES = {"-", "--", "\u2013", "\u2014", "\u2212"}
BLANKS = {"", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "nd", "n.d."}
BLANKS |= {".", "..", "...", ":", *DASHES}

NO_SAVED_VALUE = "is a formula with no saved value. Open the file in a spreadsheet, and save it."

RAISED_DIGITS = "\u2070\u00b9\u00b2\u00b3\u2074\u2075\u2076\u2077\u2078\u2079"
_LOWERED = str.maketrans(RAISED_DIGITS + "\u207a\u207b", "0123456789+-")
_TO_NINES = bytes.maketrans(b"012345678", b"9" * 9)
# Normalising would turn these into ordinary digits and letters, and 435 with a footnote into 4351.
_SET_APART = (
    "\u00b2\u00b3\u00b9\u00bc-\u00be\u02b0-\u02e4\u1d2c-\u1dbf\u2070-\u209c\u2150-\u215f"
    "\u2460-\u24ff"
)
_ORDINARY = re.compile(f"[^{_SET_APART}]+")
FOOTNOTE = (
    rf"[*#\u2020\u2021\u00a7\u00b6{RAISED_DIGITS}\u207d\u207e\u02b0-\u02e4\u1d2c-\u1dbf"
    r"\u2460-\u24ff]"
)
_MARK = rf"(?: ?(?:{FOOTNOTE}(?:[,)]?{FOOTNOTE})*\)?|\[\w{{1,2}}\]|\([a-z]\))| [pe])"
_GROUPING = re.compile(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))")
_POWER = rf"\^\(?[-+]?\d+\)?|[\u207a\u207b]?[{RAISED_DIGITS}]+"
_NUMBER = re.compile(
    r"(?P<sign>[-+]?)[$\u20ac\u00a3]? ?(?P<digits>\d[\d.,]*|[.,]\d+)"
    rf"(?:[eE](?P<exponent>[-+]?\d+)| ?[x\u00d7*\u00b7\u22c5] ?\d\d(?P<power>{_POWER})"
    r"|(?P<raised>\^\(?[-+]?\d+\)?|\u207b[^ ]+))?"
    rf" ?(?P<per_cent>%?)(?P<mark>{_MARK}?)",
    re.ASCII,
)
_FORMS = {
    point: re.compile(
        rf"(\d*|[1-9]\d{{0,2}}(\{group}\d{{3}})+|[1-9]\d?(\{group}\d\d)+\{group}\d{{3}})(\{point}\d*)?"
    )
    for point, group in (".,", ",.")
}


def cleaned(cell: object) -> Cell:
    """Normalise a cell: trim text, write a date in ISO form, and make a missing value ""."""
    if isinstance(cell, str):
        if not cell.isascii():
            cell = _ORDINARY.sub(lambda run: unicodedata.normalize("NFKC", run[0]), cell)
            cell = cell.replace("\u200b", "")
        return " ".join(cell.split())
    if isinstance(cell, bool | np.bool_):
        return str(cell)
    if isinstance(cell, int | float):
        return cell if cell == cell else ""
    text = str(cell)
    if cell is None or text in ("nan", "NaT", "<NA>"):
        return ""
    if isinstance(cell, np.number | datetime.timedelta):
        return cell
    return text.removesuffix(" 00:00:00")


def label(cell: Cell) -> str:
    """Write a cell as a name: 2020.0 is "2020"."""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def column_name(cell: Cell) -> str:
    return unicodedata.normalize("NFKC", label(cell))


def matching_key(cell: Cell) -> str:
    """Reduce a name for matching, without its case, spacing and closing full stop."""
    return re.sub(r"[\s_]+|(?<=[^\W\d])\.$", "", column_name(cleaned(cell))).casefold()


def digit_pattern(text: str) -> str:
    """Put 9 for every digit. A long column has few such shapes, and each is parsed once."""
    return text.encode(errors="replace").translate(_TO_NINES).decode()  # bytes are the quicker


def is_blank(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.lower() in BLANKS


def mostly(test: Callable[[Cell], bool], cells: Iterable[Cell]) -> bool:
    """Whether a test holds for over half of the cells that are not empty."""
    results = [test(cell) for cell in cells if cell != ""]
    return 2 * sum(results) > len(results)


class WrittenNumber(NamedTuple):
    """A number as text. `points` are the decimal marks under which it is one: ".", "," or both."""

    sign: str
    digits: str
    exponent: str
    points: str
    is_per_cent: bool
    mark: str

    def value(self, point: str) -> float:
        digits = self.digits.replace("," if point == "." else ".", "").replace(",", ".")
        return float(f"{self.sign}{digits}e{self.exponent or 0}")

    @property
    def may_be_power(self) -> bool:
        """Whether it is 10 with a raised digit, which is a power of ten or a footnote."""
        return self.digits == "10" and not self.exponent and self.mark.translate(_LOWERED).isdigit()

    def as_power(self) -> "WrittenNumber":
        return self._replace(digits="1", exponent=self.mark.translate(_LOWERED), mark="")


def _parts(text: str) -> re.Match[str] | None:
    text = text.lstrip("'").replace("\u2212", "-").replace("\u2013", "-")
    return _NUMBER.fullmatch(_GROUPING.sub("", text))


def _points(digits: str) -> str:
    if digits.isdigit():
        return ".,"
    return "".join(point for point, form in _FORMS.items() if form.fullmatch(digits))


def written_number(text: str) -> WrittenNumber | None:
    parts = _parts(text)
    if parts is None:
        return None
    digits, exponent = parts["digits"], parts["exponent"] or ""
    if power := parts["power"] or parts["raised"]:
        exponent = power.translate(_LOWERED).strip("^()")
        before = parts.string[: parts.start("power" if parts["power"] else "raised")]
        is_of_ten = before.endswith("10") if parts["power"] else digits == "10"
        if not is_of_ten or not re.fullmatch(r"[-+]?\d+", exponent, re.ASCII):
            return None
        digits = digits if parts["power"] else "1"
    points = _points(digits)
    written = WrittenNumber(
        parts["sign"], digits, exponent, points, parts["per_cent"] == "%", parts["mark"]
    )
    return written if points else None


@functools.lru_cache(maxsize=2**14)
def _is_shaped_as_number(shape: str) -> bool:
    parts = _parts(shape)
    return bool(parts and _points(parts["digits"]))


def is_number(cell: Cell) -> bool:
    if isinstance(cell, str):
        return _is_shaped_as_number(digit_pattern(cell))
    return isinstance(cell, int | float | np.number)
