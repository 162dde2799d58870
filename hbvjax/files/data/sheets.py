"""A file as rows of cells, and the header among those rows."""

import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from hbvjax.common.errors import InputError, listing, suggestion
from hbvjax.common.notices import Notice
from hbvjax.common.results import Frame
from hbvjax.files.text import decode, read_bytes

from .cells import Row, cleaned, folded, is_number, label
from .times import TIME_NAMES, is_period, looks_like_time

MAX_MEGABYTES = 100
MAX_ROWS = 1_000_000
MAX_COLUMNS = 5_000
MAX_CELLS = 20_000_000
_SEARCHED = 200


@dataclass
class Sheet:
    """`lines` numbers the rows as an editor or a spreadsheet shows them."""

    header: Row
    rows: list[Row]
    lines: list[int]
    delimiter: str
    notes: list[Notice]

    @property
    def names(self) -> list[str]:
        return [label(cell) for cell in self.header]


def _require_size(rows: int, columns: int) -> None:
    if rows > MAX_ROWS or columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise InputError(
            f"The table is beyond the limits of {MAX_ROWS:,} rows, {MAX_COLUMNS:,} columns and "
            f"{MAX_CELLS:,} cells. Keep only the part that you need."
        )


def _delimiter(lines: list[str]) -> str:
    def regularity(delimiter: str) -> int:
        try:
            rows = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            return 0
        return max(Counter(len(row) for row in rows if len(row) > 1).values(), default=0)

    scores = {delimiter: regularity(delimiter) for delimiter in "\t;|,"}
    # Decimal commas make rows look regular under a comma too, so the others come first.
    return next(d for d, score in scores.items() if score >= 0.6 * max(scores.values()))


def _text_rows(text: str) -> tuple[list[list[str]], str]:
    _require_size(text.count("\n"), 1)
    head = [line for line in text.split("\n", _SEARCHED)[:_SEARCHED] if line.strip()]
    stated = re.match(r'"?sep=(.)"?\s*$', head[0]) if head else None
    delimiter = stated[1] if stated else _delimiter(head)
    _require_size(1, max((line.count(delimiter) for line in head), default=0))
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = list(reader)
    except csv.Error as error:
        raise InputError(f"Row {reader.line_num}: {error}. Look for an unclosed quote.") from None
    if rows and rows[-1] and rows[-1][-1].count("\n") > 1 and text.count('"') % 2:
        raise InputError(f"Row {len(rows)}: a quotation mark is never closed.")
    return rows, delimiter


def _workbook_rows(raw: bytes, sheet: str | None) -> dict[str, list[Row]]:
    import pandas as pd

    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl remarks on styles
            if sum(item.file_size for item in archive.infolist()) > 3 * MAX_MEGABYTES * 10**6:
                raise InputError(f"The workbook unpacks to over {3 * MAX_MEGABYTES} MB.")
            book = pd.ExcelFile(io.BytesIO(raw), engine="openpyxl")
            names = [str(name) for name in book.sheet_names]
            chosen = [name for name in names if sheet is None or folded(name) == folded(sheet)]
            if not chosen:
                raise InputError(f"There is no sheet '{sheet}'. {suggestion(str(sheet), names)}")
            sheets = {
                name: pd.read_excel(
                    book, name, header=None, dtype=object, na_filter=False, nrows=MAX_ROWS + 1
                )
                for name in chosen
            }
            # Empty cells are "", so NaN is one of the spreadsheet's own errors, such as #DIV/0!.
            return {
                name: s.where(s.notna(), "#ERROR").to_numpy().tolist() for name, s in sheets.items()
            }
    except InputError:
        raise
    except Exception as error:  # a damaged archive fails in any of a dozen ways
        raise InputError(f"This is not a readable xlsx workbook ({error}).") from None


class _Candidate(NamedTuple):
    """A row that could be the header. The greatest is chosen."""

    known_names: int
    filled_cells: int
    place: int


def _header_place(rows: list[Row], wanted: Collection[str]) -> int | None:
    """The row of names above the first row of data."""
    filled = [[cell for cell in row if cell != ""] for row in rows[:_SEARCHED]]
    data = [len(row) for row in filled if len(row) > 1 and any(map(is_number, row))]
    if not data:
        return None
    width = sorted(data)[len(data) // 2]
    candidates: list[_Candidate] = []
    for place, cells in enumerate(filled):
        values = [cell for cell in cells if is_number(cell) or looks_like_time(cell)]
        names = set(map(folded, cells))
        wide = len(values) > 1 and all(map(is_period, values)) and len(set(values)) == len(values)
        wide = (
            wide
            and not looks_like_time(rows[place][0])
            and not any(c.known_names for c in candidates)
        )
        if len(cells) > 1 and len(cells) >= 0.6 * width and (wide or not values):
            matches = len(names & {folded(name) for name in wanted})
            candidates.append(_Candidate(matches + bool(names & TIME_NAMES), len(cells), place))
            if wide:
                break
        elif candidates and len(cells) >= 0.6 * width and any(map(is_number, cells)):
            break
    return max(candidates).place if candidates else None


def _sheet(
    raw: Sequence[Sequence[object]], delimiter: str, notes: list[Notice], wanted: Collection[str]
) -> Sheet:
    _require_size(len(raw), max(map(len, raw), default=0))
    numbered = [(line, [cleaned(cell) for cell in row]) for line, row in enumerate(raw, start=1)]
    numbered = [(line, row) for line, row in numbered if any(cell != "" for cell in row)]
    numbered = [(line, row) for line, row in numbered if not str(row[0]).startswith("# ")]
    place = _header_place([row for _, row in numbered], wanted)
    if place is None:
        raise InputError(
            "No table was found. It needs a row of column names above rows of a time and a value, "
            "separated by commas, semicolons or tabs."
        )
    header, body = numbered[place][1], numbered[place + 1 :]
    width = max(index for index, cell in enumerate(header) if cell != "") + 1
    for line, row in body:
        if delimiter and any(map(is_number, row[width:])):
            raise InputError(
                f"Row {line} has more cells than the header has names. A number with a "
                f"'{delimiter}' in it must be in quotes."
            )
    rows = [(row + [""] * width)[:width] for _, row in body]
    return Sheet(header[:width], rows, [line for line, _ in body], delimiter, notes)


def read_sheet(
    source: "Path | Frame", sheet: str | None, encoding: str | None, wanted: Collection[str]
) -> Sheet:
    """`source` is a path or a DataFrame. `wanted` are column names that help to find the header."""
    if not isinstance(source, Path):
        table = (
            source.reset_index() if source.index.name or source.index.dtype.kind == "M" else source
        )
        rows = [[cleaned(cell) for cell in row] for row in table.astype(object).to_numpy().tolist()]
        return Sheet([cleaned(c) for c in table.columns], rows, [*range(1, len(rows) + 1)], ",", [])
    raw = read_bytes(source, MAX_MEGABYTES)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("This is an old .xls or a protected workbook. Save it as plain .xlsx.")
    if not raw.startswith(b"PK\x03\x04"):
        if sheet is not None:
            raise InputError("A sheet was named, but this is a text file and has none.")
        text, notes = decode(raw, encoding)
        notes = [
            Notice(note.code, f"{note} If names look wrong, give --encoding.") for note in notes
        ]
        return _sheet(*_text_rows(text), notes, wanted)
    book, tables = _workbook_rows(raw, sheet), {}
    for name, rows in book.items():
        try:
            tables[name] = _sheet(rows, "", [], wanted)
        except InputError:
            if len(book) == 1:
                raise
    if len(tables) != 1:
        raise InputError(f"Choose a sheet with --sheet: {listing(tables or book, 30)}.")
    return tables.popitem()[1]
