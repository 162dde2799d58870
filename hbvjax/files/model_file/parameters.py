"""The [parameters] table of a model file: numbers, series, and values by group."""

import dataclasses
from pathlib import Path

import numpy as np

from hbvjax.common.errors import InputError, choose, listing, require_known
from hbvjax.common.notices import Code, Notice
from hbvjax.data.table import require_uncensored
from hbvjax.expressions.arithmetic import Number
from hbvjax.files.data.ages import age_band, bands_of_groups, read_population
from hbvjax.files.data.by_group import GroupTable
from hbvjax.files.data.tables import read_table
from hbvjax.files.data.times.layouts import is_year
from hbvjax.files.text import naming
from hbvjax.model.groups import GroupedParameter
from hbvjax.model.model import Model
from hbvjax.model.parameters.info import ParameterInfo, checked
from hbvjax.model.parameters.series import Interpolated, Series, Steps

from .document import Entry, Mistakes
from .fit.table import READING, reading_options
from .groups.names import named_values, require_one_each, words_in
from .statement import Outline

SERIES: dict[str, type[Steps | Interpolated]] = {"step": Steps, "linear": Interpolated}

_ABOUT = ("meaning", "source", "symbol", "range")
_OF_TIME = ("time", "where", "origin", "dates", "before", "interpolation", "between")


def _series(entry: Entry, folder: Path, outline: Outline, notes: list[Notice]) -> Series:
    with entry["interpolation"].blamed():
        kind = choose(entry["interpolation"].text("step"), SERIES, "interpolation")
    if entry["data"]:
        entry.only((*_ABOUT, *READING, "data", "column", "factor", "before", "interpolation"))
        columns = [entry["column"].text()] if entry["column"] else []
        path, options = folder / entry["data"].text(), reading_options(entry)
        options.setdefault("nd", "blank")
        with entry.blamed():
            table = read_table(
                path, values=columns, time_unit=outline.time_unit, start=outline.span[0], **options
            )
            require_uncensored(table, table.columns if len(table.columns) == 1 else ())
        if len(table.columns) > 1:
            raise entry.error(f"Choose a `column`: {listing(table.columns)}.")
        row = table.values[table.columns[0]] * entry["factor"].number(1.0)
        times, values = list(table.t[~np.isnan(row)]), list(row[~np.isnan(row)])
        notes += [note for note in table.warnings if note.code is not Code.BLANK_COUNTS]
    else:
        entry.only((*_ABOUT, "times", "values", "before", "interpolation"))
        times, values = ([cell.number() for cell in entry[k].items()] for k in ("times", "values"))
    start = outline.span[0]
    if times and times[0] > start and entry["before"]:
        lead = start if kind is Steps else times[0] - 1e-9 * (times[0] - start)
        times, values = [lead, *times], [entry["before"].number(), *values]
    elif times and values and times[0] > start:
        text = (
            f"{entry.key} begins at {times[0]:g}, and its first value, {values[0]:g}, is used "
            "before that. Set `before` to give another."
        )
        notes.append(Notice(Code.SERIES_EXTENDED, text))
    with entry.blamed():
        return kind(np.array(times), np.array(values))


def _listed(entry: Entry, may_nest: bool = True) -> np.ndarray:
    require_one_each(entry, entry.groups)
    if may_nest and any(isinstance(item.value, list) for item in entry.items()):
        return np.array([_listed(row, may_nest=False) for row in entry.items()])
    return np.array([item.number() for item in entry.items()])


def _by_group(entry: Entry, table: GroupTable, path: Path, notes: list[Notice]) -> np.ndarray:
    entry.only((*_ABOUT, "data", "column", "factor", "sheet", "decimal", "encoding"))
    column, decimal = (entry[key].text() if entry[key] else None for key in ("column", "decimal"))
    with entry.blamed(), naming(path):
        require_known(decimal or ".", (".", ","), "value for decimal:")
        values = table.values(column, decimal)
    notes += [Notice(note.code, f"{path}: {note}") for note in table.notes]
    return values * entry["factor"].number(1.0)


def _by_age(entry: Entry, path: Path, notes: list[Notice]) -> np.ndarray:
    """Sum a population by age into the groups. A `column` that is a year stands for `year`."""
    reading = (key for key in READING if key not in ("origin", "between"))
    entry.only((*_ABOUT, *reading, "data", "year", "ages", "age", "column", "factor"))
    age, column = (entry[key].text() if entry[key] else None for key in ("age", "column"))
    if not entry["year"] and not is_year(column):
        raise entry.error("Give the `year` whose population is wanted.")
    year, column = (entry["year"].number(), column) if entry["year"] else (float(str(column)), None)
    firsts, options = [one.number() for one in entry["ages"].items()], reading_options(entry)
    with entry.blamed():
        groups = bands_of_groups(entry.groups, firsts)
        values, said = read_population(path, groups, year, age, column, options)
    notes += [Notice(note.code, f"{path}: {note}") for note in said]
    return values * entry["factor"].number(1.0)


def _from_table(
    entry: Entry, folder: Path, outline: Outline, notes: list[Notice]
) -> Series | np.ndarray:
    """Read a series from a table, or in a file with groups perhaps a value for each group."""
    path, options = folder / entry["data"].text(), reading_options(entry)
    if entry.groups and any(entry[key] for key in ("year", "ages", "age")):
        return _by_age(entry, path, notes)
    is_of_ages = is_year(entry["column"].value) and all(map(age_band, entry.groups or [""]))
    if is_of_ages and entry["where"]:
        return _by_age(entry, path, notes)
    if not entry.groups or any(entry[key] for key in _OF_TIME):
        return _series(entry, folder, outline, notes)
    with entry.blamed():
        table = GroupTable(path, entry.groups, options.get("sheet"), options.get("encoding"))
    if is_of_ages and not table.has_groups and any(map(age_band, table.leading)):
        return _by_age(entry, path, notes)
    if not table.could_be_a_series:
        return _by_group(entry, table, path, notes)
    if table.has_a_row_each:
        raise entry.error(
            f"{path} has as many rows as there are groups, but they are not named after them. "
            f"Begin each with its group: {listing(entry.groups)}. For a series, give `time`."
        )
    try:
        return _series(entry, folder, outline, notes)
    except InputError as error:
        raise InputError(
            f"{error} To give values by group, begin each row with its group: "
            f"{listing(entry.groups)}."
        ) from None


def _value(entry: Entry) -> float | np.ndarray:
    return _listed(entry) if isinstance(entry.value, list) else entry.number()


def read_parameter(
    name: str,
    entry: Entry,
    info: ParameterInfo,
    folder: Path,
    outline: Outline,
    notes: list[Notice],
) -> tuple[Number, ParameterInfo]:
    """Read a parameter: a number, a series, or an array with an axis or two for the groups."""
    value: float | Series | np.ndarray
    if not isinstance(entry.value, dict):
        value = _value(entry)
        info = dataclasses.replace(info, source=info.source and "model file")
    else:
        info = ParameterInfo(
            meaning=entry["meaning"].text(info.meaning),
            source=entry["source"].text(info.source),
            symbol=entry["symbol"].text(info.symbol),
            range=entry["range"].pair(finite=False) if entry["range"] else info.range,
        )
        if entry["data"]:
            value = _from_table(entry, folder, outline, notes)
        elif entry["times"] or entry["values"]:
            value = _series(entry, folder, outline, notes)
        else:
            value = _value(entry.only((*_ABOUT, "value", "times", "values", "data"))["value"])
    with entry.blamed():
        if not isinstance(value, np.ndarray):
            return checked(name, value, info), info
        for extreme in (value.min(), value.max()):
            checked(name, extreme, info)
        return value, info


class Parameters:
    """The [parameters] table. A key such as `a_child` overrides that value of the vector `a`."""

    def __init__(self, base: Model | None):
        self.values: dict[str, Number] = base.parameters if base else {}
        self.info: dict[str, ParameterInfo] = base.parameter_info if base else {}
        self.grouped: dict[str, GroupedParameter] = {}
        self.notes: list[Notice] = []

    def read(self, root: Entry, folder: Path, outline: Outline, mistakes: Mistakes) -> None:
        words = dict.fromkeys(words_in(root.value)) if root.groups else {}
        entries = root["parameters"].named(mistakes)
        # A vector is read before the keys that override its values, which are longer.
        for name in sorted(entries, key=len) if root.groups else entries:
            about, entry = self.info.get(name, ParameterInfo()), entries[name]
            arguments = name, entry, about, folder, outline, self.notes
            value, info = mistakes.tried(read_parameter, (_stand_in(entry), about), *arguments)
            own = {name: value}
            if isinstance(value, np.ndarray):
                places = named_values(name, value, root.groups, words)
                self.grouped[name] = GroupedParameter(value, info, places)
                own = {member: value.flat[place] for member, place in places.items()}
                with mistakes.noted():
                    if twice := [one for one in (name, *own) if one in self.values]:
                        raise entry.error(f"'{twice[0]}' would name two things. Rename one.")
            self.values |= own
            self.info |= dict.fromkeys(own, info)
        if root.groups:
            stated = (self.grouped[n].places if n in self.grouped else [n] for n in entries)
            self.values = {name: self.values[name] for names in stated for name in names}
            self.info = {name: self.info[name] for name in self.values}
            self.grouped = {name: self.grouped[name] for name in entries if name in self.grouped}


def _stand_in(entry: Entry) -> Number:
    """Make a value in place of a faulty one, so that its uses are not blamed as well."""
    listed = entry.value.get("value", entry.value) if isinstance(entry.value, dict) else entry.value
    if not (entry.groups and isinstance(listed, list)):
        return np.float64(1)
    is_matrix = any(isinstance(item, list) for item in listed)
    return np.ones((len(entry.groups),) * (1 + is_matrix))
