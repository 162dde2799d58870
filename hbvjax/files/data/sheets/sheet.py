"""A file or a DataFrame as a header over a rectangle of cells."""

import contextlib
import dataclasses
import functools
import itertools
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hbvjax.common.errors import InputError, NoSuchColumn, listing, suggestion
from hbvjax.common.notices import Code, Notice, having
from hbvjax.common.results import Frame
from hbvjax.data.censoring import split_cell
from hbvjax.data.words import WITHIN_YEARS, Role, role_of
from hbvjax.files.data.cells import (
    NO_SAVED_VALUE,
    Cell,
    Row,
    cleaned,
    column_name,
    is_blank,
    is_number,
    label,
    matching_key,
    mostly,
)
from hbvjax.files.data.times.layouts import is_part_of_year, looks_like_time, unannotated

from .archives import read_table_bytes
from .delimited import SPACES, is_comment, read_delimited
from .header import Header, find_header, spread_out
from .limits import require_size
from .workbooks import is_workbook, read_workbook

_SEARCHED = 200  # rows, for the header
_SAMPLE = 50  # rows, for what a column holds
_UNCLEAN = re.compile(r"[^!-~ \0]|  | \0|\0 ")


@dataclass
class Sheet:
    """A table's cells under its header. `lines` numbers the rows as an editor shows them.

    `tiers` are the rows of the header, which is usually one.
    """

    tiers: list[Row]
    cells: np.ndarray
    lines: np.ndarray
    delimiter: str
    notes: list[Notice]

    @functools.cached_property
    def header(self) -> Row:
        if len(self.tiers) == 1:
            return self.tiers[0]
        stacks = zip(*self.tiers, strict=True)
        return [" ".join(dict.fromkeys(map(label, stack))).strip() for stack in stacks]

    @functools.cached_property
    def names(self) -> list[str]:
        return list(map(column_name, self.header))

    def title(self, place: int) -> str:
        return self.names[place] or f"column {place + 1}"

    def column(self, place: int) -> list[Cell]:
        return self.cells[:, place].tolist()

    def with_rows(self, rows: np.ndarray) -> "Sheet":
        return dataclasses.replace(self, cells=self.cells[rows], lines=self.lines[rows])

    def say(self, code: Code, text: str) -> None:
        self.notes.append(Notice(code, text))

    @functools.cached_property
    def _places(self) -> list[dict[str, list[int]]]:
        """The columns by exact name, by name without case or spacing, and without footnotes."""
        bare = map(unannotated, map(label, self.header))
        indexes: list[dict[str, list[int]]] = []
        for keys in (self.names, map(matching_key, self.names), map(matching_key, bare)):
            indexes.append({})
            for place, key in enumerate(keys):
                indexes[-1].setdefault(key, []).append(place)
        return indexes

    def has(self, name: str) -> bool:
        return bool(name) and matching_key(name) in self._places[1]

    def place_of(self, name: str) -> int:
        exact, loose, bare = self._places
        places = exact.get(name) or loose.get(matching_key(name)) or bare.get(matching_key(name))
        if not places:
            advice = suggestion(name, filter(None, self.names))
            raise NoSuchColumn(f"There is no column '{name}'. {advice}")
        if len(places) > 1:
            raise InputError(f"{len(places)} columns are named '{name}'. Rename all but one.")
        return places[0]

    def mostly(self, place: int, test: Callable[[Cell], bool]) -> bool:
        """Whether this holds for most of a column's first cells, the empty ones apart."""
        return mostly(test, self.cells[:_SAMPLE, place].tolist())

    def role(self, place: int) -> Role | None:
        """Return the part of a date that a column holds, by its header or else by its cells."""
        named = role_of(self.names[place])
        is_by_cells = named not in WITHIN_YEARS and self.mostly(place, is_part_of_year)
        return Role.MONTH if is_by_cells else named

    def holds_numbers(self, place: int) -> bool:
        """Whether most of a column's first cells that are not blank or censored are numbers."""
        cells = self.cells[:, place]
        filled = (cell for cell in cells if not is_blank(cell))
        if sum(map(is_number, itertools.islice(filled, 10))) == 10:
            return True
        first = itertools.filterfalse(is_blank, cells[cells != ""][:1000])
        return mostly(is_number, (cell for cell in first if not split_cell(cell)[0]))


def grid_of(columns: Sequence[Sequence[Cell] | np.ndarray]) -> np.ndarray:
    cells = np.empty((len(columns[0]), len(columns)), object, order="F")
    for place, column in enumerate(columns):
        cells[:, place] = column
    return cells


def _cleaned_column(cells: Sequence[object]) -> Sequence[Cell]:
    if set(map(type, cells)) == {str}:
        texts: Sequence[str] = cells  # type: ignore[assignment]
        if not _UNCLEAN.search("\0".join(["", *texts, ""])):
            return texts
        known = {text: cleaned(text) for text in set(texts)}
        return [known[text] for text in texts]
    return list(map(cleaned, cells))


def _require_full_rows(rows: Sequence[Sequence[object]], lines: np.ndarray, width: int) -> None:
    """Refuse a short row between spaces, where nothing shows which cell is missing."""
    is_led_by_time = any(looks_like_time(cleaned(row[0])) for row in rows[:5] if len(row) == width)
    for row, line in zip(rows, lines, strict=True):
        is_data = len(row) != width and any(is_number(cleaned(cell)) for cell in row)
        if (
            is_data
            and looks_like_time(cleaned(row[0])) == is_led_by_time
            and (len(row) > 1 or width > 2)
        ):
            raise InputError(
                f"Row {line} has {len(row)} cells for {width} columns. With spaces between the "
                "columns, write NA in an empty cell, and put quotes round a name of several words."
            )


def _with_row_names(header: Header, rows: Sequence[Sequence[object]], delimiter: str) -> Header:
    """Add a name for the first column where R has written row names without one."""
    is_short = len(header.tiers) == 1 and all(len(row) == len(header.tiers[0]) + 1 for row in rows)
    counts_rows = is_short and [row[0] for row in rows[:2]] == ["1", "2"][: len(rows)]
    if is_short and (delimiter == SPACES or (delimiter == "\t" and rows[0][-1] != "")):
        return header._replace(tiers=[["" if counts_rows else "row", *header.tiers[0]]])
    return header


def _made_up_names(
    raw: Sequence[Sequence[object]], first: int, width: int, notes: list[Notice]
) -> Row:
    """Name the columns from a comment just above, as NumPy writes one, or else by number."""
    above = [str(cell) for cell in raw[first - 1]] if first else [""]
    if above and is_comment(above[0]):
        names = [above[0][2:], *above[1:]] if len(above) > 1 else above[0][2:].split()
        if len(names) == width:
            return list(map(cleaned, names))
    text = "There is no header, so the columns are named 'column 1', 'column 2' and so on."
    notes.append(Notice(Code.HEADER_ASSUMED, text))
    return [f"column {place + 1}" for place in range(width)]


def _sheet(
    raw: Sequence[Sequence[object]], delimiter: str, notes: list[Notice], wanted: Collection[str]
) -> Sheet:
    require_size(len(raw), max(map(len, raw), default=0))
    places = [i for i, row in enumerate(raw) if row and not is_comment(str(row[0]))]
    read = ((i, list(map(cleaned, raw[i]))) for i in places)
    head = dict(itertools.islice(((i, row) for i, row in read if set(row) != {""}), _SEARCHED))
    header = find_header(list(head.values()), wanted)
    if header is None:
        raise InputError(
            "No table was found. It needs rows of a time and a value, separated by commas, "
            "semicolons, tabs or spaces."
        )
    first = list(head)[header.end] if header.end < len(head) else len(raw)
    above = list(head.items())[: header.end - len(header.tiers)]
    if skipped := [i + 1 for i, row in above if any(map(is_number, row))]:
        text = f"Rows above the table are left out: {listing(skipped)}."
        notes.append(Notice(Code.ROWS_LEFT_OUT, text))

    lines = np.array([i + 1 for i in places if i >= first], int)
    rows = [raw[line - 1] for line in lines.tolist()]
    header = _with_row_names(header, rows, delimiter)
    columns = list(map(_cleaned_column, itertools.zip_longest(*rows, fillvalue="")))
    tiers = header.tiers or [_made_up_names(raw, first, len(head[first]), notes)]
    width = max(place for tier in tiers for place, cell in enumerate(tier) if cell != "") + 1
    if delimiter == SPACES:
        _require_full_rows(rows, lines, width)
    for place, beyond in enumerate(columns[width:], start=width):
        stray = next(
            (row for row, cell in enumerate(beyond) if cell != "" and is_number(cell)), None
        )
        if stray is not None and not delimiter:
            width = place + 1
        elif stray is not None and delimiter != SPACES:
            raise InputError(
                f"Row {lines[stray]} has more cells than the header has names. Name every column; "
                f"and a number with a '{delimiter}' in it must be in quotes."
            )
    cells = grid_of([*columns, *[[""] * len(rows)] * (width - len(columns))][:width])
    sheet = Sheet(spread_out(tiers, width), cells, lines, delimiter, notes)
    return sheet.with_rows((cells != "").any(1))


def _from_frame(table: Frame) -> Sheet:
    is_indexed = (
        any(table.index.names) or table.index.dtype.kind in "Mm" or hasattr(table.index, "freq")
    )
    table = table.reset_index() if is_indexed else table
    if table.empty:
        raise InputError("The DataFrame is empty.")
    columns = [table.iloc[:, place] for place in range(table.shape[1])]
    # Dates become text a column at a time, which is many times as quick.
    texts = (
        one.astype(str).where(one.notna(), "") if one.dtype.kind == "M" else one for one in columns
    )
    cells = grid_of([_cleaned_column(one.astype(object).tolist()) for one in texts])
    levels = map(table.columns.get_level_values, range(table.columns.nlevels))
    tiers = [list(map(cleaned, level)) for level in levels]
    return Sheet(tiers, cells, np.arange(1, len(cells) + 1), ",", [])


def _formula_notes(rows: Sequence[Sequence[object]]) -> list[Notice]:
    cells = ((line, cell) for line, row in enumerate(rows[:_SEARCHED], start=1) for cell in row)
    formulae = (one for one in cells if isinstance(one[1], str) and re.match(r"=[^=]", one[1]))
    return [
        Notice(Code.UNCALCULATED, f"In row {line}, '{cell}' {NO_SAVED_VALUE}")
        for line, cell in itertools.islice(formulae, 1)
    ]


@contextlib.contextmanager
def explained_by(notes: list[Notice]) -> Iterator[None]:
    """End any error with the warnings about the file that may be its cause."""
    try:
        yield
    except InputError as error:
        causes = having(Code.ENCODING_ASSUMED, notes)
        causes += having(Code.UNCALCULATED, notes) if NO_SAVED_VALUE not in str(error) else []
        raise type(error)(
            " ".join([str(error), *(n for n in causes if n not in str(error))])
        ) from None


def read_sheet(
    source: "Path | Frame", sheet: str | None, encoding: str | None, wanted: Collection[str]
) -> Sheet:
    """Read a file or a DataFrame. `wanted` are column names that help to find the header."""
    if not isinstance(source, Path):
        return _from_frame(source)
    raw, sheet = read_table_bytes(source, sheet)
    if not is_workbook(raw):
        if sheet is not None:
            raise InputError("A sheet was named, but this is a text file and has none.")
        rows, delimiter, notes = read_delimited(raw, encoding, wanted)
        with explained_by(notes):
            return _sheet(rows, delimiter, notes, wanted)
    book, tables = read_workbook(raw, sheet), {}
    for name, cells in book.items():
        try:
            with explained_by(notes := _formula_notes(cells)):
                tables[name] = _sheet(cells, "", notes, wanted)
        except InputError:
            if len(book) == 1:
                raise
    # A sheet of notes may hold a stray date or number.
    named = {
        n: one
        for n, one in tables.items()
        if len(one.names) > 1 and not having(Code.HEADER_ASSUMED, one.notes)
    }
    if len(named or tables) != 1:
        raise InputError(f"Choose a sheet with --sheet: {listing(named or tables or book, 30)}.")
    name, found = (named or tables).popitem()
    if others := [other for other in book if other != name and book[other]]:
        found.say(
            Code.ROWS_LEFT_OUT, f"Only the sheet '{name}' is read, and not: {listing(others)}."
        )
    return found
