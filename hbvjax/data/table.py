"""Data on the model's clock."""

import itertools
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple, TypeAlias

import numpy as np
import wrapt
from numpy.typing import ArrayLike

from hbvjax.common.errors import InputError
from hbvjax.common.notices import Notice
from hbvjax.common.results import Frame, Tabular, frame

from .censoring import SIGNS

_Cells: TypeAlias = Sequence[float | str | None]


class Periods(NamedTuple):
    """The periods that the rows name, such as months. Each begins at its row's time.

    `may_be_shifted` marks those whose clock a user may have set so that a count *ends* at its
    row's time: months with an origin, and years written as plain numbers.
    """

    ends: np.ndarray
    earlier: np.ndarray  # where the period before each begins
    may_be_shifted: bool

    def of_rows(self, rows: np.ndarray) -> "Periods":
        return Periods(self.ends[rows], self.earlier[rows], self.may_be_shifted)


@dataclass(frozen=True, init=False, eq=False)
class Table(Tabular):
    """Series at increasing times `t`. A blank cell is NaN.

    Where the rows name periods, each begins at its `t`, and `periods.ends` holds their ends.
    A table of several regions or experiments has them one after another, and `labels` names that
    of each row. Repeated measurements are rows with the same time.

    A censored cell has its limit as its value, or NaN if it names none. `censoring` is then -2 for
    "<", -1 for "<=", 1 for ">=" and 2 for ">", and elsewhere it is 0.
    """

    t: np.ndarray
    columns: tuple[str, ...]
    _rows: np.ndarray
    warnings: tuple[Notice, ...]
    periods: Periods | None
    labels: tuple[str, ...]
    _censoring: np.ndarray | None

    def __init__(
        self,
        t: ArrayLike,
        values: Mapping[str, ArrayLike],
        warnings: Sequence[Notice] = (),
        periods: Periods | None = None,
        labels: Sequence[str] = (),
        censoring: Mapping[str, ArrayLike] = {},
    ):
        rows = np.array([np.asarray(row, float) for row in values.values()])
        words = tuple(values), tuple(warnings), tuple(labels)
        marks = np.zeros(rows.shape, np.int8)
        for row, name in enumerate(values):
            marks[row] = censoring.get(name, 0)
        _fill(self, words, (np.asarray(t, float), rows, periods, marks if marks.any() else None))

    def __eq__(self, other: object) -> bool:
        import equinox

        return bool(equinox.tree_equal(self, other))

    @property
    def values(self) -> dict[str, np.ndarray]:
        return dict(zip(self.columns, self._rows, strict=True))

    @property
    def censoring(self) -> dict[str, np.ndarray]:
        marks = np.zeros(self._rows.shape, np.int8) if self._censoring is None else self._censoring
        return dict(zip(self.columns, marks, strict=True))

    def to_frame(self) -> Frame:
        table = frame(np.column_stack([self.t, self._rows.T]), columns=["t", *self.columns])
        for name, signs in censoring_signs(self).items():
            table[f"{name} censored"] = signs
        return labelled(table, self.labels)


def censoring_signs(table: Table) -> dict[str, list[str]]:
    """Return the sign of each cell, such as "<" or "", in the columns that have any."""
    marked = {name: row for name, row in table.censoring.items() if row.any()}
    return {name: [SIGNS[mark] for mark in row.tolist()] for name, row in marked.items()}


def require_uncensored(table: Table, columns: Iterable[str]) -> None:
    marks = table.censoring
    for name in (name for name in columns if marks[name].any()):
        raise InputError(
            f"'{name}' is censored at {table.t[marks[name] != 0][0]:g}, which only an observed "
            "series can be. Write a number there."
        )


def labelled(table: Frame, labels: Sequence[str]) -> Frame:
    """Add a first column with each row's condition, if there are conditions."""
    if labels:
        table.insert(0, "condition", list(labels), allow_duplicates=True)
    return table


def _fill(table: Table, words: Sequence[object], arrays: Sequence[object]) -> Table:
    names = ("columns", "warnings", "labels", "t", "_rows", "periods", "_censoring")
    vars(table).update(zip(names, (*words, *arrays), strict=True))
    return table


def _register(jax: ModuleType) -> None:
    jax.tree_util.register_pytree_node(
        Table,
        lambda table: (
            (table.t, table._rows, table.periods, table._censoring),
            (table.columns, table.warnings, table.labels),
        ),
        lambda words, arrays: _fill(object.__new__(Table), words, arrays),
    )


# No equinox module, since importing JAX takes longer than reading most files.
wrapt.register_post_import_hook(_register, "jax")


def rows_of(table: Table, rows: np.ndarray) -> Table:
    values = {column: series[rows] for column, series in table.values.items()}
    periods = table.periods and table.periods.of_rows(rows)
    labels = np.array(table.labels, object)[rows] if table.labels else ()
    censoring = {column: marks[rows] for column, marks in table.censoring.items()}
    return Table(table.t[rows], values, table.warnings, periods, labels, censoring)


def numbered(labels: Sequence[Hashable]) -> np.ndarray:
    """Number the labels in the order in which they first come."""
    places = dict(zip(dict.fromkeys(labels), itertools.count()))
    return np.array([places[label] for label in labels], int)


def sorted_table(table: Table) -> Table:
    """Sort a table by label, and then by time."""
    keys = [table.t, numbered(table.labels)] if table.labels else [table.t]
    return rows_of(table, np.lexsort(keys))


def with_columns(table: Table, columns: Iterable[str]) -> Table:
    """Add, as blanks, any of these columns that a table lacks."""
    blanks = {name: np.full(len(table.t), np.nan) for name in columns if name not in table.columns}
    values = table.values | blanks
    return Table(table.t, values, table.warnings, table.periods, table.labels, table.censoring)


def stacked(tables: Sequence[Table]) -> Table:
    """Put the rows of several tables into one, without their periods."""
    if len(tables) == 1:
        return tables[0]
    columns = dict.fromkeys(name for one in tables for name in one.columns)
    whole = [with_columns(one, columns) for one in tables]
    joined = Table(
        np.hstack([one.t for one in whole]),
        {name: np.hstack([one.values[name] for one in whole]) for name in columns},
        list(dict.fromkeys(note for one in whole for note in one.warnings)),
        labels=[name for one in whole for name in one.labels],
        censoring={name: np.hstack([one.censoring[name] for one in whole]) for name in columns},
    )
    return sorted_table(joined)


def by_label(table: Table) -> dict[str, Table]:
    """Split a table into one for each label, without its warnings."""
    bare = Table(table.t, table.values, (), table.periods, (), table.censoring)
    places = numbered(table.labels)
    return {name: rows_of(bare, places == i) for i, name in enumerate(dict.fromkeys(table.labels))}


def by_condition(tables: Sequence[Table], names: Sequence[str]) -> dict[str, list[Table]]:
    """Gather each condition's rows from every table. Without labels there is one, of no name."""
    split = [by_label(table) if table.labels else {"": table} for table in tables]
    return {name: [one[name] for one in split if name in one] for name in names or [""]}


def table_keys(table: Table) -> dict[str, _Cells | Mapping[str, _Cells]]:
    """Convert a table to JSON's keys, without its warnings. A blank is None."""
    values = {
        name: [value if math.isfinite(value) else None for value in row.tolist()]
        for name, row in table.values.items()
    }
    ends = {"ends": table.periods.ends.tolist()} if table.periods else {}
    labels = {"labels": list(table.labels)} if table.labels else {}
    censoring = {"censoring": signs} if (signs := censoring_signs(table)) else {}
    return {"t": table.t.tolist(), "values": values, **ends, **labels, **censoring}
