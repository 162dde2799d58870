"""A table of population by age and year, summed into a model's age groups."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hbvjax.common.errors import InputError, listing
from hbvjax.common.notices import Code, Notice
from hbvjax.data.table import Table, require_uncensored
from hbvjax.data.words import folded, words_of
from hbvjax.files.text import naming

from .cells import Cell, label
from .sheets.sheet import read_sheet
from .tables import read_table
from .totals import names_a_total

_AGE = {"age", "ages", "agegrp", "agegroup", "edad", "idade", "alter", "altersgruppe"}
_WORDS = re.compile(
    r"(?<![a-z])(aged?|ages|years?|yrs?|y|old|of|ans?|anos?|jahren?|jahre)(?![a-z])"
)
_BAND = re.compile(r"(\d{1,3}) ?(?:[-\u2013\u2014_ ]|to|a|bis) ?(\d{1,3})")
_UNDER = re.compile(r"(?:<|under|less than|lt|moins de|menos de|unter) ?(\d{1,3})")
_OVER = re.compile(
    r"(?:>=|\u2265|ge) ?(\d{1,3})"
    r"|(\d{1,3})[ _]?(?:\+|plus|(?:and|or|&|et|ou|e|und) (?:over|older|above|more|plus|mais|mehr))"
)
_ABOUT_THE_SHAPE = (Code.COLUMNS_LEFT_OUT, Code.REPEATS_KEPT, Code.BLANK_COUNTS)


class AgeBand(NamedTuple):
    """The ages from `first` up to, but not including, `end`."""

    first: float
    end: float

    def __str__(self) -> str:
        return f"{self.first:g}+" if self.end == math.inf else f"{self.first:g}-{self.end - 1:g}"


def age_band(cell: Cell) -> AgeBand | None:
    """Read a band such as 7, 5-9, <1, 85+ or Y_GE85."""
    text = " ".join(_WORDS.sub(" ", folded(label(cell))).split()).strip("_ ")
    if re.fullmatch(r"\d{1,3}", text):
        return AgeBand(int(text), int(text) + 1)
    if (found := _BAND.fullmatch(text)) and int(found[1]) <= int(found[2]):
        return AgeBand(int(found[1]), int(found[2]) + 1)
    if found := _UNDER.fullmatch(text):
        return AgeBand(0, int(found[1]))
    return (
        AgeBand(int(found[1] or found[2]), math.inf) if (found := _OVER.fullmatch(text)) else None
    )


def bands_of_groups(groups: Sequence[str], firsts: Sequence[float]) -> list[AgeBand]:
    """Return each group's ages, from the first age of each or else from their names."""
    if firsts:
        if len(firsts) != len(groups) or not (np.diff(firsts) > 0).all():
            raise InputError(f"`ages` needs the first age of each of {len(groups)} groups, rising.")
        return list(itertools.starmap(AgeBand, itertools.pairwise([*firsts, math.inf])))
    bands = [band for band in map(age_band, groups) if band]
    if len(bands) < len(groups):
        raise InputError(
            'The groups are not named as ages, such as "0-4" and "65+". Give the first age of each '
            "in `ages`, as in ages = [0, 5, 15]."
        )
    if any(later.first < earlier.end for earlier, later in itertools.pairwise(sorted(bands))):
        raise InputError("The ages of the groups overlap. Give the first age of each in `ages`.")
    return bands


def _partition(group: AgeBand, bands: Sequence[AgeBand]) -> list[AgeBand]:
    """Choose bands that make up a group exactly. Where several sets do, the coarsest."""
    end = min(group.end, max(band.end for band in bands)) if group.end == math.inf else group.end
    reached: dict[float, list[AgeBand]] = {group.first: []}
    for band in sorted(bands):
        if band.first in reached and band.end <= end:
            reached.setdefault(band.end, [*reached[band.first], band])
    if not reached.get(end):
        near = (str(band) for band in sorted(bands) if band.end > group.first and band.first < end)
        raise InputError(
            f"The ages {group} cannot be made up of whole bands of the table, which has: "
            f"{listing(near) or 'none of them'}. Let each group begin and end where a band does."
        )
    return reached[end]


def _by_age(path: Path, age: str | None, column: str | None, options: Mapping[str, Any]) -> Table:
    """Read a table whose ages are the labels of its rows, or else the names of its columns."""
    with naming(path):
        wanted = list(filter(None, [age, column, *options.get("where", ())]))
        sheet = read_sheet(path, options.get("sheet"), options.get("encoding"), wanted)
        places = [
            p for p in range(len(sheet.names)) if sheet.mostly(p, lambda c: bool(age_band(c)))
        ]
        named = [p for p in places if _AGE.intersection(words_of(sheet.names[p]))]
        in_header = [name for name in sheet.names if age_band(name)]
        if age is None and (named or len(in_header) < 2):
            if not (named or places) or not sheet.names[(named or places)[0]]:
                raise InputError("No column of ages was found. Head it Age, or name it in `age`.")
            age = sheet.names[(named or places)[0]]
    values = in_header if age is None else list(filter(None, [column]))
    options = {"nd": "blank", **options}
    table = read_table(path, by=age, values=values, time_unit="year", **options)
    require_uncensored(table, table.columns)
    return table


def _in_year(table: Table, year: float) -> dict[str, float]:
    rows = np.flatnonzero(np.floor(table.t) == year)
    if not len(rows):
        raise InputError(
            f"The table has no year {year:g}. Its years run from {table.t.min():.0f} to "
            f"{table.t.max():.0f}."
        )
    if table.labels and len(table.columns) > 1:
        raise InputError(f"Choose a `column`: {listing(table.columns)}.")
    cells = [
        (table.labels[row] if table.labels else name, values[row])
        for name, values in table.values.items()
        for row in rows
    ]
    if len(dict(cells)) < len(cells):
        raise InputError(
            f"An age has several rows in {year:g}, as for sexes or countries. Choose among them "
            'with `where`, or add them with repeats = "sum".'
        )
    return dict(cells)


def read_population(
    path: Path,
    groups: Sequence[AgeBand],
    year: float,
    age: str | None,
    column: str | None,
    options: Mapping[str, Any],
) -> tuple[np.ndarray, list[Notice]]:
    """Sum one year's numbers into the groups. `options` are those of `read_table`."""
    table = _by_age(path, age, column, options)
    with naming(path):
        by_name = _in_year(table, year)
        numbers = {band: value for name, value in by_name.items() if (band := age_band(name))}
        if not numbers:
            raise InputError(f"These are no ages: {listing(by_name)}. Name their column in `age`.")
        partitions = [_partition(group, list(numbers)) for group in groups]
        if blank := [str(band) for own in partitions for band in own if np.isnan(numbers[band])]:
            raise InputError(f"In {year:g} these ages have no number: {listing(blank)}.")
    outside = [
        name
        for name in by_name
        if not names_a_total(name)
        and not (
            (band := age_band(name))
            and any(band.first < group.end and group.first < band.end for group in groups)
        )
    ]
    notes = [note for note in table.warnings if note.code not in _ABOUT_THE_SHAPE]
    if outside:
        text = f"These are in no group, and are left out: {listing(outside)}."
        notes.append(Notice(Code.ROWS_LEFT_OUT, text))
    return np.array([sum(numbers[band] for band in own) for own in partitions]), notes
