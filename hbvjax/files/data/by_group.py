"""A table with a row for each group: a column of it, or a matrix between the groups."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hbvjax.common.errors import InputError, listing, require_known
from hbvjax.common.notices import Code, Notice

from .cells import Cell, Row, cleaned, is_number, label, matching_key
from .numbers import NumberReader
from .sheets.archives import read_table_bytes
from .sheets.delimited import is_comment, read_delimited
from .sheets.workbooks import is_workbook, read_workbook


def _key(cell: Cell) -> str:
    return matching_key(label(cell)).replace("\u2013", "-")


def _rows(
    path: Path, sheet: str | None, encoding: str | None
) -> tuple[dict[int, Row], str, list[Notice]]:
    """Read the rows that are not empty, by their line, with the delimiter and what was assumed."""
    raw, sheet = read_table_bytes(path, sheet)
    if is_workbook(raw):
        book = {name: rows for name, rows in read_workbook(raw, sheet).items() if rows}
        if len(book) != 1:
            raise InputError(f"Choose a `sheet`: {listing(book, 30)}.")
        read, delimiter, notes = book.popitem()[1], "", list[Notice]()
    else:
        read, delimiter, notes = read_delimited(raw, encoding)  # type: ignore[assignment]
    rows = {}
    for line, row in enumerate(read, start=1):
        cells = list(map(cleaned, row))
        while cells and cells[-1] == "":
            cells.pop()
        if cells and not is_comment(str(cells[0])):
            rows[line] = cells
    return rows, delimiter, notes


class GroupTable:
    """A table by group. Rows and columns named after the groups are put in their order."""

    def __init__(self, path: Path, labels: Sequence[str], sheet: str | None, encoding: str | None):
        self._keys = list(map(_key, labels))
        rows, self._delimiter, self.notes = _rows(path, sheet, encoding)
        width = max(map(len, rows.values()), default=0)
        # A title above the table, or a note below it, is one cell of text.
        rows = {
            n: row
            for n, row in rows.items()
            if width == 1 or len(row) > 1 or not self._is_a_remark(row[0])
        }
        lines, first = list(rows), next(iter(rows.values()), [])
        is_words = not all(map(is_number, first[1:] or first))
        has_header = is_words or (
            len(lines) == len(labels) + 1 and self._are_groups(first[-len(labels) :])
        )
        self._header = list(map(label, first)) if has_header else []
        self._body = {line: rows[line] for line in lines[has_header:]}
        self.leading = leading = [row[0] for row in self._body.values()]
        self.has_groups = self._are_groups(leading)
        self._row_names = (
            leading if width > 1 and (self.has_groups or not any(map(is_number, leading))) else []
        )

    def _is_a_remark(self, cell: Cell) -> bool:
        return not is_number(cell) and _key(cell) not in self._keys

    @property
    def has_a_row_each(self) -> bool:
        return len(self._body) == len(self._keys)

    def _are_groups(self, cells: Sequence[Cell]) -> bool:
        return sorted(map(_key, cells)) == sorted(self._keys)

    @property
    def could_be_a_series(self) -> bool:
        """Whether it may be a series in time: it is neither named nor shaped by the groups."""
        count, widths = len(self._keys), {len(row) for row in self._body.values()}
        if self.has_groups or self._are_groups(self._header[-count:]):
            return False
        is_square = widths == {count + bool(self._row_names)}
        is_a_pair = widths == {2} and bool(self._header)
        return not (self.has_a_row_each and (is_square or widths == {1})) or is_a_pair

    def _order(self, names: Sequence[Cell], what: str) -> list[int]:
        keys = list(map(_key, names))
        if self._are_groups(names):
            return [keys.index(key) for key in self._keys]
        if set(keys) & set(self._keys):
            strange = [
                label(name) for name, key in zip(names, keys, strict=True) if key not in self._keys
            ]
            raise InputError(
                f"Its {what} must name each group once, but has: {listing(strange or keys)}."
            )
        if names:
            found = listing(map(label, names), 4)
            text = f"The {what} has {found}, and not the groups. They are taken in order."
            self.notes.append(Notice(Code.HEADER_ASSUMED, text))
        return list(range(len(self._keys)))

    def values(self, column: str | None, decimal: str | None) -> np.ndarray:
        """Return one column, or else the only one, or else the matrix."""
        count, skipped = len(self._keys), bool(self._row_names)
        if not self.has_a_row_each:
            raise InputError(
                f"It has {len(self._body)} rows of values for {count} groups. Give one header, "
                "and then one row for each group, without totals."
            )
        width = max(map(len, self._body.values()))
        cells = np.array(
            [[*row, *[""] * (width - len(row))] for row in self._body.values()], object
        )
        cells, names = cells[:, skipped:], self._header[skipped - width :]
        is_matrix = column is None and cells.shape[1] != 1
        if is_matrix and cells.shape[1] != count:
            choices = (
                f" For one value in each, choose a `column`: {listing(names)}." if names else ""
            )
            raise InputError(
                f"It has {cells.shape[1]} columns of values for {count} groups.{choices}"
            )
        if column is not None:
            require_known(column, names, "column")
        places = (
            self._order(names, "header") if is_matrix else [names.index(column) if column else 0]
        )
        reader, lines = (
            NumberReader(cells, self._delimiter, decimal, "blank"),
            np.array([*self._body]),
        )
        titles = (
            names
            if len(names) == cells.shape[1]
            else [f"column {i + 1}" for i in range(cells.shape[1])]
        )
        values = np.column_stack([reader.column(titles[i], [*cells[:, i]], lines) for i in places])
        if np.isnan(values).any():
            raise InputError(f"Row {lines[np.isnan(values).any(1)][0]} lacks a value. Fill it in.")
        self.notes += reader.notes
        values = values[self._order(self._row_names, "first column")]
        return values if is_matrix else values[:, 0]
