"""A text file as rows of cells."""

import contextlib
import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np

from hbvjax.common.errors import InputError
from hbvjax.common.notices import Code, Notice
from hbvjax.files.data.cells import cleaned
from hbvjax.files.data.times.layouts import looks_like_time
from hbvjax.files.text import decode

from .limits import MAX_CELLS, MAX_COLUMNS, require_size

SPACES = " "

_CODE_PAGES = ("cp932", "gb18030", "cp949", "cp950", "cp1251", "cp1250", "cp1253", "cp1254")
_SAMPLE = 200  # lines
_BLOCK = 2**22  # bytes
_WORD = re.compile(r'"([^"]*)"|(\S+)', re.ASCII)  # a space that does not break is within a number
_WIDE_GAP = re.compile(r"\s{2,}|\t")
_MARKUP = re.compile(r"\s*<(\?xml|!doctype|html|table|workbook)", re.IGNORECASE)


class Delimited(NamedTuple):
    rows: list[list[str]]
    delimiter: str
    notes: list[Notice]


def is_comment(text: str) -> bool:
    return text.startswith(("# ", "% "))


def _head(text: str) -> list[str]:
    lines = text[:_BLOCK].split("\n", _SAMPLE)[:_SAMPLE]
    return [line for line in lines if line.strip() and not is_comment(line)]


def _parted(lines: list[str], delimiter: str) -> list[list[str]]:
    try:
        return list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return []


def _words(line: str) -> list[str]:
    if line.isascii() and '"' not in line:
        return line.split()
    return [quoted or bare for quoted, bare in _WORD.findall(line)]


def _phrases(line: str) -> list[str]:
    """Split a line of aligned columns, in which a single space lies inside a cell."""
    return [cell.strip('"') for cell in _WIDE_GAP.split(line.strip())]


def _regularity(rows: Sequence[Sequence[str]]) -> int:
    return max(Counter(len(row) for row in rows if len(row) > 1).values(), default=0)


def _share_of_values(rows: list[list[str]], may_group: bool) -> float:
    """Return the share of the cells with digits that are a number or a date.

    Unless spaces `may_group` thousands, "10 120" is two cells.
    """
    usual = Counter(map(len, rows)).most_common(1)
    cells = [cell.strip() for row in rows if len(row) == usual[0][0] for cell in row[:50]][-500:]

    def is_value(cell: str) -> bool:
        is_whole = may_group or " " not in cell or re.search("[A-Za-z:]", cell)
        return bool(is_whole) and looks_like_time(cleaned(cell))

    found = [is_value(cell) for cell in cells if re.search(r"\d", cell)]
    return sum(found) / max(len(found), 1)


def _by_spaces(lines: list[str]) -> Callable[[str], list[str]]:
    return max((_phrases, _words), key=lambda part: _regularity(list(map(part, lines))))


def _delimiter(lines: list[str]) -> str:
    if lines and (stated := re.match(r'"?sep=(.)"?\s*$', lines[0])):
        return stated[1]
    tables = {delimiter: _parted(lines, delimiter) for delimiter in "\t;|,"}
    scores = {delimiter: _regularity(rows) for delimiter, rows in tables.items()}
    # Decimal commas make rows look regular under a comma too, so the others come first.
    best = next(d for d, score in scores.items() if score >= 0.6 * max(scores.values()))
    spaced = list(map(_by_spaces(lines), lines))
    # Decimal commas are no delimiters if the names above them have none between them.
    has_names = any(re.search("[A-DF-Za-df-z]", line) for line in lines)
    if _regularity(spaced) < max(scores[best] + has_names, len(lines) / 3):
        return best
    to_beat = _share_of_values(tables[best], may_group=best != "," and scores[best] > 0) + 0.1
    return (
        SPACES if _share_of_values(spaced, True) > max(to_beat, 0.9 * bool(scores[best])) else best
    )


def _require_size(raw: bytes) -> None:
    """Refuse a table past the limits from its bytes, since its cells would take gigabytes."""
    lines = max(raw.count(b"\n"), raw.count(b"\r"))
    require_size(lines, 1)
    start = raw[:_BLOCK].replace(b"\0", b"").decode("latin-1").replace("\r", "\n")
    head = _head(start)
    require_size(
        1, min(max(map(line.count, "\t;|,")) for line in head[-2:] or [""]) * ('"' not in start)
    )
    if len(raw) < MAX_CELLS:
        return
    sign = ord(_delimiter([line[: 40 * MAX_COLUMNS] for line in head[:20]])) % 256
    cells, is_quoted = lines, False
    for first in range(0, len(raw), _BLOCK):
        block = np.frombuffer(raw[first : first + _BLOCK], np.uint8)
        parting = block == sign
        if sign == ord(SPACES):
            parting[1:] &= block[:-1] > sign
        if is_quoted or (block == ord('"')).any():
            inside = np.logical_xor.accumulate(block == ord('"')) ^ is_quoted
            parting, is_quoted = parting & ~inside, bool(inside[-1])
        cells += int(np.count_nonzero(parting))
        require_size(lines, 1, cells)


def _decoded(raw: bytes, encoding: str | None, wanted: Collection[str]) -> tuple[str, list[Notice]]:
    """Decode a table. If its code page is unknown, a name that the user gave may show it."""
    text, notes = decode(raw, encoding)
    names = [name for name in wanted if not name.isascii() and name not in text] if notes else []
    for page in _CODE_PAGES if names else ():
        with contextlib.suppress(InputError):
            other, _ = decode(raw, page)
            if all(name in other for name in names):
                note = f"The file was read as {page}, in which it has '{names[0]}'."
                return other, [Notice(Code.ENCODING_ASSUMED, note)]
    return text, [Notice(one.code, f"{one} If names look wrong, give --encoding.") for one in notes]


def read_delimited(raw: bytes, encoding: str | None, wanted: Collection[str] = ()) -> Delimited:
    _require_size(raw)
    text, notes = _decoded(raw, encoding, wanted)
    if _MARKUP.match(text):
        raise InputError(
            "This is an old .xls in XML, or a web page, and no text table. Open it in a "
            "spreadsheet. Save it as .xlsx or CSV."
        )
    head = _head(text)
    delimiter = _delimiter(head)
    if delimiter == SPACES:
        part = _by_spaces(head)
        lines = text.split("\n")
        return Delimited([[one] if is_comment(one) else part(one) for one in lines], SPACES, notes)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = list(reader)
    except csv.Error as error:
        raise InputError(f"Row {reader.line_num}: {error}. Look for an unclosed quote.") from None
    if rows and rows[-1] and rows[-1][-1].count("\n") > 1 and text.count('"') % 2:
        raise InputError(f"Row {len(rows)}: a quotation mark is never closed.")
    return Delimited(rows, delimiter, notes)
