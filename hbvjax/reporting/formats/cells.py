"""A table ready for print: names as symbols, headings in words, and a user's text as text."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from hbvjax.common.results import Frame
from hbvjax.expressions.parser import parse
from hbvjax.expressions.printing.latex import Typesetter, number_latex, piece
from hbvjax.expressions.printing.prose import Math, runs
from hbvjax.reporting.text import shown

TypesetCell = list[str]  # text and `Math` in turn

_USERS_WORDS = {"meaning", "source", "series", "scenario", "event", "group", "setting", "value"}
_USERS_WORDS |= {"target", "best_option", "distribution"}
_NAMES = {"parameter", "compartment", "quantity"}
_HEADINGS = {
    "rmse": "RMSE",
    "acer": "ACER",
    "icer": "ICER",
    "evpi": "EVPI",
    "averted": "Infections averted",
    "control_cost": "Cost of control",
    "compile_seconds": "Compiling, seconds",
    "autocorrelation_p": "Its p-value",
    "dispersion_p": "Its p-value",
}


class TypesetTable(NamedTuple):
    """A table as cells of text and mathematics."""

    header: list[TypesetCell]
    rows: list[list[TypesetCell]]
    numeric: list[bool]

    @property
    def widths(self) -> list[int]:
        return [max(map(width_of, column)) for column in zip(self.header, *self.rows, strict=True)]


def _heading(name: str, names: Mapping[str, str]) -> TypesetCell:
    if name in names and name not in _USERS_WORDS:
        return [Math(names[name])]
    if name in _HEADINGS:
        return [_HEADINGS[name]]
    is_words = re.match(r"[a-z]{2,}\b|[a-z]+_", name) and not names.keys() & set(name.split(", "))
    return runs(name[0].upper() + name[1:].replace("_", " ") if is_words else name, names)


def _cell(value: object, column: str, names: Mapping[str, str]) -> TypesetCell:
    text = shown(value)
    if isinstance(value, float) and re.search("^-|e|inf", text):
        return [Math(number_latex(text).replace("inf", r"\infty").replace(",", "{,}"))]
    if not isinstance(value, str) or column in _USERS_WORDS:
        return [text]
    if column in _NAMES and text in names:
        return [Math(names[text])]
    if column == "constraint":
        return [Math(Typesetter(names)(parse(text)).latex)]
    return runs(text.replace(",", ", ") if column == "strategy" else text, names)


def typeset_table(table: Frame, names: Mapping[str, str]) -> TypesetTable:
    """Typeset a table, leaving out any column in which nothing is written."""
    values = table.astype(object).to_numpy()
    kept = [i for i in range(values.shape[1]) if not len(table) or any(map(shown, values[:, i]))]
    columns = {i: str(table.columns[i]) for i in kept}
    return TypesetTable(
        [_heading(name, names) for name in columns.values()],
        [[_cell(row[i], name, names) for i, name in columns.items()] for row in values],
        [table.dtypes.iloc[i].kind in "fiu" for i in kept],
    )


def width_of(cell: TypesetCell) -> int:
    """Estimate the width of a cell, in letters."""
    return round(sum(piece(run).width if isinstance(run, Math) else len(run) for run in cell))
