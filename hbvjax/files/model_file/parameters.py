"""The [parameters] table of a model file: numbers, and series typed in or read from a file."""

import dataclasses
from pathlib import Path

import numpy as np

from hbvjax.common.errors import choose, listing
from hbvjax.common.notices import Code, Notice
from hbvjax.expressions.arithmetic import Number
from hbvjax.files.data.tables import read_table
from hbvjax.model.parameters import ParameterInfo, checked
from hbvjax.model.series import Interpolated, Series, Steps

from .document import Entry
from .file_model import Outline
from .problems import READING, reading_options

SERIES: dict[str, type[Steps | Interpolated]] = {"step": Steps, "linear": Interpolated}

_ABOUT = ("meaning", "source", "symbol", "range")


def _series(entry: Entry, folder: Path, outline: Outline, notes: list[Notice]) -> Series:
    with entry["interpolation"].blamed():
        kind = choose(entry["interpolation"].text("step"), SERIES, "interpolation")
    if entry["data"]:
        entry.only((*_ABOUT, *READING, "data", "column", "factor", "before", "interpolation"))
        columns = [entry["column"].text()] if entry["column"] else []
        path, options = folder / entry["data"].text(), reading_options(entry)
        with entry.blamed():
            table = read_table(
                path, values=columns, time_unit=outline.time_unit, start=outline.span[0], **options
            )
        if len(table.columns) > 1:
            raise entry.error(f"Choose a `column`: {listing(table.columns)}.")
        row = table.values[table.columns[0]] * entry["factor"].number(1.0)
        times, values = list(table.t[~np.isnan(row)]), list(row[~np.isnan(row)])
        notes += table.warnings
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


def read_parameter(
    name: str,
    entry: Entry,
    info: ParameterInfo,
    folder: Path,
    outline: Outline,
    notes: list[Notice],
) -> tuple[Number, ParameterInfo]:
    value: float | Series
    if not isinstance(entry.value, dict):
        value = entry.number()
        info = dataclasses.replace(info, source=info.source and "model file")
    else:
        info = ParameterInfo(
            meaning=entry["meaning"].text(info.meaning),
            source=entry["source"].text(info.source),
            symbol=entry["symbol"].text(info.symbol),
            range=entry["range"].pair(finite=False) if entry["range"] else info.range,
        )
        if entry["data"] or entry["times"] or entry["values"]:
            value = _series(entry, folder, outline, notes)
        else:
            value = entry.only((*_ABOUT, "value", "times", "values", "data"))["value"].number()
    with entry.blamed():
        return checked(name, value, info), info
