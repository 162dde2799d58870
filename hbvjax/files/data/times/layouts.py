"""Every way in which a cell of one shape could be a date or a period.

A shape is first brought to a small alphabet: 9 for a digit, A to L for the names of the months, and
a capital for each other word that matters. The patterns below are written in that alphabet.
"""

import datetime
import functools
import re
from typing import NamedTuple, TypeAlias

from hbvjax.common.notices import Verdict
from hbvjax.data.spans import CALENDAR_YEARS
from hbvjax.data.words import ROLES, Role, folded, month_named, weekday_names
from hbvjax.files.data.cells import FOOTNOTE, Cell, digit_pattern, is_number, label

_LONGEST = 80


class Form(Verdict):
    """A reading of a column. Most are also the values of --dates that choose it."""

    DATES = "dates"
    DAY_FIRST = "day-first"
    MONTH_FIRST = "month-first"
    YEAR_FIRST = "year-first"
    WEEKS = "weeks"
    MONTHS = "months"
    QUARTERS = "quarters"
    HALVES = "halves"
    YEARS = "years"
    SEASONS = "seasons"


FORMS = {
    Role.WEEK: Form.WEEKS,
    Role.MONTH: Form.MONTHS,
    Role.QUARTER: Form.QUARTERS,
    Role.HALF: Form.HALVES,
    Role.SEASON: Form.SEASONS,
}


# By the name of a part, such as "month": which of the cell's digits hold it, or its value.
Fields: TypeAlias = dict[str, slice | int]


class DateLayout(NamedTuple):
    """The positions of a date's parts.

    `last` ends a range, and `is_marked` means that a word names the form.
    """

    first: Fields
    last: Fields | None
    is_marked: bool


_LETTERS = {Role.WEEK: "W", Role.MONTH: "M", Role.QUARTER: "Q", Role.HALF: "Y", Role.DAY: "O"}
_SYMBOLS = {word: _LETTERS[role] for word, role in ROLES.items() if role in _LETTERS}
_SYMBOLS |= {"w": "W", "sem": "S", "s": "S", "m": "M", "t": "T", "h": "Y", "am": "X", "pm": "P"}
_SYMBOLS |= dict.fromkeys(["to", "au", "a", "al", "bis", "ate", "hasta", "through"], "~")
_SYMBOLS |= dict.fromkeys(["de", "del", "of", "du", "from", "von", "vom", "epi", "mmwr"], " ")
_SYMBOLS |= dict.fromkeys(["st", "nd", "rd", "th", "er", "e", "eme", "o", "z", "utc", "x"], " ")
_SYMBOLS |= {word: " " for word, role in ROLES.items() if role in (Role.YEAR, Role.SEASON)}

_ANNOTATION = re.compile(rf"(?: ?(?:{FOOTNOTE}|\([^()]*\)|\[[^\[\]]*\]))+$|(?<=9999) ?[pe]$")
_YEAR = re.compile(r"(?:YR|X|FY ?)?([12]\d{3})(?:[.,]0+)?", re.ASCII)

_PIECES = {
    "YYYY": "(?P<year>9999)",
    "YY": "(?P<year>9999|99)",
    "yy": "(?P<year>99)",
    "name": "(?P<name>[A-L])",
    "mm": "(?P<month>99)",
    "dd": "(?P<day>99)",
    "ww": "(?P<week>99)",
    "m": "(?P<month>99?)",
    "d": "(?P<day>99?)",
    "w": "(?P<week>99?)",
    "q": "(?P<quarter>9)",
    "h": "(?P<half>9)",
    "next": "(?P<next_year>99)",
    "ordinal": "(?P<ordinal>99?9?)",
    "weekday": "(?P<weekday>9)",
    "-": "[-/., _]+",
    "_": "[-/., _]*",
    "clock": "(?:[ T,]+(?P<hour>99?):(?P<minute>99)(?::(?P<second>99)(?:[.,]9+)?)?"
    " ?(?P<noon>[XP])?(?:[-+]99:?99)?)?",
}
_WRITTEN = {
    Form.DATES: [
        *("YYYY - m - d clock", "YYYY mm dd clock", "d _ name _ YY clock", "name _ d - YY clock"),
        *("YYYY _ name _ d clock", "YYYY _ O _ ordinal", "YYYY _ W ww - weekday"),
    ],
    Form.DAY_FIRST: ["d - m - YY clock", "dd mm YYYY", "d - m", "d _ name"],
    Form.MONTH_FIRST: ["m - d - YY clock", "mm dd YYYY", "m - d", "name _ d"],
    Form.YEAR_FIRST: ["yy - mm - dd clock"],
    Form.WEEKS: [
        *("YYYY _ [WS] _ w", "yy _ W _ w", "[WS] _ w - YY", "w _ W _ YYYY"),
        *("YYYY - w", "w - YYYY", "YYYY w", "[WS] _ w", "w _ W"),
    ],
    Form.MONTHS: [
        *("YYYY _ M _ m", "M _ m - YYYY", "name _ YY", "YY _ name", "YYYY - m - name"),
        *("YYYY - m", "m - YY", "YYYY mm", "name", "M _ m"),
    ],
    Form.QUARTERS: [
        *("YY _ [QT] _ q", "[QT] _ q - YY", "q _ [QT] _ YY"),
        *("YYYY _ q", "q - YYYY", "[QT] _ q"),
    ],
    Form.HALVES: ["YYYY _ [YS] _ h", "[YS] _ h - YYYY", "h _ [YS] _ YYYY"],
    Form.SEASONS: ["YY [-/_] next"],
}


@functools.cache
def _patterns() -> list[tuple[Form, re.Pattern[str]]]:
    return [
        (form, re.compile("".join(_PIECES.get(piece, piece) for piece in pattern.split())))
        for form, patterns in _WRITTEN.items()
        for pattern in patterns
    ]


def _symbol(word: re.Match[str]) -> str:
    if month := month_named(word[0]):
        return chr(ord("A") + month - 1)
    if word[0] in _SYMBOLS:
        return _SYMBOLS[word[0]]
    return " " if word[0] in weekday_names() else "?"


def without_annotation(shape: str) -> str:
    """Strip a footnote mark, or a remark in brackets, from the end of a cell."""
    return _ANNOTATION.sub("", shape)


def unannotated(text: str) -> str:
    return text[: len(without_annotation(digit_pattern(text)))]


def _in_alphabet(shape: str) -> str:
    text = re.sub("[\u2010-\u2015\u2212]", "-", folded(without_annotation(shape)))
    text = re.sub("[a-z]+", _symbol, text).replace("'", " ").replace("\u00b0", " ")
    return " ".join(text.split()).strip(" .,-")


def _points(text: str, digits_before: int = 0) -> dict[Form, Fields]:
    found: dict[Form, Fields] = {}
    for form, pattern in _patterns():
        if form not in found and (match := pattern.fullmatch(text)):
            fields = found[form] = {}
            for name, part in match.groupdict().items():
                if part and part[0] == "9":
                    first = digits_before + text.count("9", 0, match.start(name))
                    fields[name] = slice(first, first + len(part))
                elif part and name == "noon":
                    fields[name] = 12 if part == "P" else 0
                elif part:
                    fields["month"] = ord(part) - ord("A") + 1
    return found


def _range(left: str, right: str) -> dict[Form, DateLayout]:
    """Parse a range, either end of which may omit what they share, as in "1-7 March 2021"."""
    before = left.count("9")
    if left == right == "9999":
        return {Form.YEARS: DateLayout({"year": slice(0, 4)}, {"year": slice(4, 8)}, True)}
    firsts, lasts = _points(left), _points(right, before)
    if re.fullmatch("[A-L][. ]*99?", left) and (day := re.fullmatch("(99?),? 9999", right)):
        end = before + len(day[1])  # as in "March 1-7, 2021"
        lasts = {Form.DATES: {"day": slice(before, end), "year": slice(end, end + 4)}}
        firsts = {Form.DATES: firsts[Form.MONTH_FIRST]}
    found: dict[Form, DateLayout] = {}
    for ends, others, text, offset in ((lasts, firsts, left, 0), (firsts, lasts, right, before)):
        for form, whole in ends.items():
            if "year" not in whole or form is Form.SEASONS:
                continue
            finest = next(
                n for n in ("day", "week", "month", "quarter", "half", "year") if n in whole
            )
            if text in ("9", "99"):
                options: list[Fields] = [{finest: slice(offset, offset + len(text))}]
            else:
                alike = [others[form]] if form in others else []
                options = alike or [o for o in others.values() if form is Form.DATES and "day" in o]
            if options and finest in options[0] and form not in found:
                pair = (options[0], whole) if ends is lasts else (whole, options[0])
                found[form] = DateLayout(*pair, is_marked=bool(re.search("[A-Z]", left + right)))
    return found


@functools.lru_cache(maxsize=2**14)
def layouts_of(shape: str) -> dict[Form, DateLayout]:
    if len(shape) > _LONGEST or "?" in (text := _in_alphabet(shape)):
        return {}
    is_marked = bool(re.search("[A-Z]", text))
    if found := _points(text):
        return {form: DateLayout(fields, None, is_marked) for form, fields in found.items()}
    for separator in (" ?~ ?", " - ", "-", "/"):
        cuts = [(text[: cut.start()], text[cut.end() :]) for cut in re.finditer(separator, text)]
        for left, right in sorted(cuts, key=lambda cut: abs(len(cut[0]) - len(cut[1]))):
            is_alike = len(left) == len(right)
            if (is_alike or separator != "/") and (
                ranges := _range(left.strip(". "), right.strip())
            ):
                return ranges
    return {}


def year_of(cell: Cell) -> int | None:
    text = label(cell)
    if len(text) > _LONGEST:
        return None
    found = _YEAR.fullmatch(unannotated(text))
    return int(found[1]) if found else None


def has_year(layout: DateLayout) -> bool:
    return "year" in layout.first or "year" in (layout.last or ())


def is_date(cell: Cell) -> bool:
    """Whether it names a day or a period, with its year. Of plain numbers, only 20210301 does."""
    text = label(cell)
    if is_number(cell):
        return bool(re.fullmatch(r"(?:19|20)\d\d(?:0\d|1[0-2])[0-3]\d", text))
    # With two digits for the year and none for the day, 10-14 is more often an age group.
    shape = digit_pattern(text)
    return len(shape) > 5 and any(map(has_year, layouts_of(shape).values()))


def is_year(cell: Cell) -> bool:
    return (year_of(cell) or 0) in CALENDAR_YEARS


def is_period(cell: Cell) -> bool:
    """Whether a header cell names a year or a date, as in a table with years as columns."""
    return is_year(cell) or is_date(cell) or is_compact_period(cell)


def is_compact_period(cell: Cell) -> bool:
    """Whether a number could be a month or a week with its year: 202112 or 12.2021."""
    year, part = r"(?:19|20)\d\d", r"(?:0[1-9]|[1-4]\d|5[0-3])"
    return bool(re.fullmatch(rf"{year}{part}|(?:[1-9]|{part})\.{year}", label(cell)))


def is_part_of_year(cell: Cell) -> bool:
    """Whether it names a month, a week or a quarter, with no year: "Jan", "W05" or "Q1"."""
    layouts = layouts_of(digit_pattern(label(cell))).values()
    return bool(layouts) and all(
        one.is_marked and len(one.first) == 1 and not one.last for one in layouts
    )


@functools.lru_cache(maxsize=2**10)
def number_in_year(text: str) -> int | None:
    """Return 3 for "March", "W03", "Q3" or "3"."""
    if not is_part_of_year(text) and not re.fullmatch("[0-9]{1,2}", text):
        return None
    digits = re.search("[0-9]+", unannotated(text))
    return int(digits[0]) if digits else month_named(re.findall("[a-z]+", folded(text))[0])


@functools.lru_cache(maxsize=2**14)
def _is_shaped_as_time(shape: str) -> bool:
    return is_number(shape) or bool(layouts_of(shape)) or _in_alphabet(shape[:_LONGEST]) == "9999"


def looks_like_time(cell: Cell) -> bool:
    if isinstance(cell, str):
        return _is_shaped_as_time(digit_pattern(cell))
    return is_number(cell) or isinstance(cell, datetime.timedelta)
