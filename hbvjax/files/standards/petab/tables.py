"""The index of a PEtab problem, and the tables that it lists."""

import csv
import io
import math
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from hbvjax.common.errors import InputError, suggestion
from hbvjax.common.notices import Notice
from hbvjax.files.model_file.document import Entry
from hbvjax.files.standards.libraries import library
from hbvjax.files.text import decode, read_bytes

_MAX_MEGABYTES = 50
_BLANKS = ("", "nan", "NaN", "NA")


class PetabRow(NamedTuple):
    """A row of a PEtab table without its blank cells, and its place for error messages."""

    cells: dict[str, str]
    where: str

    def error(self, message: str) -> InputError:
        return InputError(f"{self.where}: {message}")

    def text(self, column: str) -> str:
        if column not in self.cells:
            raise self.error(f"{column} is blank. Fill it in.")
        return self.cells[column]

    def number(self, column: str) -> float:
        value = number_or_name(self.text(column))
        if isinstance(value, str) or not math.isfinite(value):
            raise self.error(f"{column} must be a finite number, not '{self.cells[column][:40]}'.")
        return value

    def choice(self, column: str, options: Sequence[str]) -> str:
        """Return the cell, which must be one of `options`. A blank stands for the first."""
        chosen = self.cells.get(column, options[0])
        if chosen not in options:
            raise self.error(
                f"{column} '{chosen[:40]}' is not supported. Use: {', '.join(options)}."
            )
        return chosen

    def listed(self, column: str) -> tuple[float | str, ...]:
        """Return the numbers and names of a cell, which semicolons separate."""
        parts = self.cells[column].split(";") if column in self.cells else ()
        return tuple(number_or_name(part.strip()) for part in parts)


def number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


class PetabTables(NamedTuple):
    """The tables of a PEtab problem, and the path of its model."""

    model: Path
    parameters: dict[str, PetabRow]
    conditions: dict[str, PetabRow]
    observables: dict[str, PetabRow]
    measurements: list[PetabRow]
    notes: list[Notice]


def _rows(path: Path, needed: Collection[str], notes: list[Notice]) -> Iterator[PetabRow]:
    raw = read_bytes(path, _MAX_MEGABYTES)
    try:
        text, assumed = decode(raw)
        lines = list(csv.reader(io.StringIO(text), delimiter="\t"))
    except (InputError, csv.Error) as error:
        raise InputError(f"{path.name}: {error}") from None
    notes += [Notice(note.code, f"{path.name}: {note}") for note in assumed]
    filled = [
        (n, [c.strip() for c in line]) for n, line in enumerate(lines, 1) if "".join(line).strip()
    ]
    header = filled[0][1] if filled else []
    for column in (column for column in needed if column not in header):
        advice = suggestion(column, header) if len(header) > 1 else "Separate the columns by tabs."
        raise InputError(f"{path.name} has no column {column}. {advice}")
    for column in (column for column in header if column and header.count(column) > 1):
        raise InputError(f"{path.name} has the column {column} twice. Remove one.")
    for line, cells in filled[1:]:
        own = zip([*header, *[""] * len(cells)], cells, strict=False)
        row = PetabRow(
            {c: cell for c, cell in own if cell not in _BLANKS}, f"{path.name}, row {line}"
        )
        if "" in row.cells:
            raise row.error("A cell is in no column. Check the tabs.")
        yield row


def _by_identifier(rows: Sequence[PetabRow], column: str) -> dict[str, PetabRow]:
    found: dict[str, PetabRow] = {}
    for row in rows:
        if found.setdefault(row.text(column), row).cells != row.cells:
            raise row.error(f"{row.text(column)} is stated twice. Remove one.")
    return found


def _index(path: Path) -> Entry:
    yaml, text = library("yaml"), decode(read_bytes(path, 1))[0]
    try:
        if any(isinstance(event, yaml.AliasEvent) for event in yaml.parse(text, yaml.SafeLoader)):
            raise InputError("YAML's aliases (*name) are never expanded. Write them out.")
        index = Entry(yaml.safe_load(text))
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        raise InputError(f"This is not valid YAML: {' '.join(str(error).split())[:200]}") from None
    if not isinstance(index.value, dict) or not index["format_version"]:
        raise InputError("This is no PEtab problem: it has no format_version.")
    if (version := str(index["format_version"].value)).split(".")[0] != "1":
        raise InputError(f"PEtab version {version[:20]} is not supported, only version 1.")
    if extensions := index["extensions"].value:
        raise InputError(f"PEtab's extensions are not supported: {str(extensions)[:80]}.")
    if len(index["problems"].items()) != 1:
        raise InputError("Exactly one entry under `problems` is supported.")
    return index


def read_tables(path: Path) -> PetabTables:
    index, notes = _index(path), list[Notice]()
    (problem,) = index["problems"].items()

    def paths(entry: Entry) -> list[Path]:
        names = [
            one.text() for one in (entry.items() if isinstance(entry.value, list) else [entry])
        ]
        for name in (name for name in names if "://" in name):
            raise entry.error(f"{name[:80]} is not fetched. Save it beside this file.")
        return [path.parent / name for name in names]

    def rows(entry: Entry, *needed: str) -> list[PetabRow]:
        return [row for one in paths(entry) for row in _rows(one, needed, notes)]

    def keyed(entry: Entry, column: str, *needed: str) -> dict[str, PetabRow]:
        return _by_identifier(rows(entry, column, *needed), column)

    if len(models := paths(problem["sbml_files"])) != 1:
        raise problem["sbml_files"].error("Exactly one model is supported.")
    measured = ("observableId", "simulationConditionId", "time", "measurement")
    return PetabTables(
        model=models[0],
        parameters=keyed(index["parameter_file"], "parameterId", "parameterScale", "estimate"),
        conditions=keyed(problem["condition_files"], "conditionId"),
        observables=keyed(
            problem["observable_files"], "observableId", "observableFormula", "noiseFormula"
        ),
        measurements=rows(problem["measurement_files"], *measured),
        notes=notes,
    )
