"""Reads and checks the [fit] table of a model file."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from hbvjax.common.errors import InputError, choose, require_count, require_known
from hbvjax.data.censoring import BY_SIGN
from hbvjax.data.table import Periods, Table
from hbvjax.expressions.tokens import canonical
from hbvjax.files.model_file.document import Entry
from hbvjax.fitting.objective.conditions import checked_values
from hbvjax.fitting.settings.assignment import stem_of
from hbvjax.fitting.settings.checked import PREVIOUS, Interval
from hbvjax.fitting.settings.effects import LINKS, Correlated
from hbvjax.fitting.settings.free import Free
from hbvjax.fitting.settings.losses import LOSSES
from hbvjax.fitting.settings.priors import prior_of
from hbvjax.model.base import info_of, with_named
from hbvjax.model.model import Model
from hbvjax.model.quantities import quantity
from hbvjax.solve.stochastic.process import Simulator

# Keyword arguments on their way to FitProblem, ControlProblem or read_table, which check them.
# They are layered as plain dictionaries: a built-in's, then the file's, then the command line's.
Arguments: TypeAlias = dict[str, Any]

READING = (
    "time",
    "where",
    "sheet",
    "origin",
    "decimal",
    "dates",
    "repeats",
    "dash",
    "encoding",
    "blank",
    "between",
    "nd",
)
_FITTING = (
    "data",
    "observe",
    "free",
    "loss",
    "weights",
    "noise",
    "trials",
    "interval",
    "cumulative",
    "dated",
    "non_negative",
    "solver",
    "rtol",
    "atol",
    "max_steps",
    "max_step",
    "note",
    "by",
    "conditions",
    "steady_state",
    "noise_formula",
    "lognormal",
    "below",
    "above",
    "covariates",
    "doses",
    "predose",
    "sources",
    "correlated",
    "process",
    "particles",
)
LISTS_OF_COLUMNS = ("cumulative", "lognormal")


def reading_options(section: Entry) -> Arguments:
    """Return the keys that say how to read a data file, as arguments of `read_table`."""
    given = {key: section[key] for key in READING if section[key]}
    special: dict[str, Callable[[Entry], object]] = {
        "where": Entry.table,
        "origin": Entry.origin,
        "between": lambda one: (
            one.value if isinstance(one.value, str) else [*map(Entry.origin, one.items())]
        ),
    }
    return {key: special.get(key, Entry.text)(entry) for key, entry in given.items()}


def _free(entry: Entry) -> Free:
    if not isinstance(entry.value, dict):
        return Free(*entry.pair())
    scale = entry.only(("bounds", "scale", "prior", "each", "varies"))["scale"].text("linear")
    with entry["scale"].blamed():
        require_known(scale, ("linear", "log"), "scale")
    prior = entry["prior"].text() if entry["prior"] else None
    if prior is not None:
        with entry["prior"].blamed():
            prior_of(prior)
    low, high = (-math.inf, math.inf) if entry["bounds"].value == "none" else entry["bounds"].pair()
    varies = entry["varies"].text() if entry["varies"] else None
    with entry["varies"].blamed():
        require_known(varies or "normal", LINKS, "distribution")
    return Free(low, high, scale == "log", prior, entry["each"].flag(False), varies)


def _estimate_name(key: str) -> str:
    """Normalise an estimate's name, leaving its condition, as in beta[north], as typed."""
    stem = stem_of(key)
    return canonical(stem) + key.removeprefix(stem)


def _values(model: Model, condition: Entry) -> dict[str, float | str]:
    values = {
        name: entry.value if isinstance(entry.value, str) else entry.number()
        for name, entry in condition.named().items()
    }
    with condition.blamed():
        checked_values(with_named(model, values), values)
    return values


def _loss(entry: Entry) -> str:
    name = entry.text()
    with entry.blamed():
        require_known(name, LOSSES, "loss")
    return name


def _number_or_column(entry: Entry) -> float | str:
    """Read a level of noise or a limit. Text that is no number names a column, or is "shared"."""
    try:
        return entry.number()
    except InputError:
        if isinstance(entry.value, str):
            return entry.value
        raise


def _name(entry: Entry) -> str:
    return canonical(entry.text())


def _correlated(entry: Entry) -> Correlated:
    if isinstance(entry.value, bool):
        return entry.value
    items = entry.items()
    groups = (
        [one.items() for one in items]
        if any(isinstance(one.value, list) for one in items)
        else [items]
    )
    return [list(map(_name, group)) for group in groups if group]


def _interval(entry: Entry) -> Interval:
    return entry.text() if entry.value == PREVIOUS else entry.number()


def texts_in(entry: Entry) -> list[str]:
    """Read a list of texts, or one alone."""
    return [item.text() for item in ([entry] if isinstance(entry.value, str) else entry.items())]


def fit_settings(model: Model, section: Entry) -> Arguments:
    """The arguments of `FitProblem` that the table gives, checked without reading the data."""
    section.only((*READING, *_FITTING))
    settings: Arguments = {
        k: section[k].text() for k in ("solver", "note", "dated", "by") if section[k]
    }
    settings |= {key: section[key].number() for key in ("rtol", "atol", "max_step") if section[key]}
    if section["max_steps"]:
        settings["max_steps"] = section["max_steps"].value
        with section["max_steps"].blamed():
            require_count("max_steps", settings["max_steps"], is_a_cap=True)
    if section["process"]:
        settings["process"] = section["process"].text()
        with section["process"].blamed():
            require_known(settings["process"], list(Simulator), "process")
    if section["particles"]:
        settings["particles"] = section["particles"].value
        with section["particles"].blamed():
            require_count("particles", settings["particles"], 2)
    settings |= {key: texts_in(section[key]) for key in LISTS_OF_COLUMNS if section[key]}
    if section["conditions"]:
        conditions = section["conditions"].entries()
        settings["conditions"] = {name: _values(model, one) for name, one in conditions.items()}
    if section["non_negative"]:
        settings["non_negative"] = section["non_negative"].flag(True)
    if isinstance(section["covariates"].value, dict):
        columns = section["covariates"].entries()
        settings["covariates"] = {column: _name(entry) for column, entry in columns.items()}
    elif section["covariates"]:
        settings["covariates"] = {one: canonical(one) for one in texts_in(section["covariates"])}
    if section["correlated"]:
        settings["correlated"] = _correlated(section["correlated"])
    if (flags := section["predose"]).value is not None:
        settings["predose"] = flags.text() if isinstance(flags.value, str) else flags.flag(False)
    readers: dict[str, Callable[[Entry], str | float]] = {
        "observe": Entry.text,
        "weights": Entry.number,
        "trials": Entry.text,
        "noise_formula": Entry.text,
        "steady_state": Entry.text,
        "doses": _name,
    }
    for_all_or_each: dict[str, Callable[[Entry], str | float]] = {
        "loss": _loss,
        "noise": _number_or_column,
        "below": _number_or_column,
        "above": _number_or_column,
        "interval": _interval,
    }
    for key, read in for_all_or_each.items():
        if isinstance(section[key].value, dict):
            readers[key] = read
        elif section[key]:
            settings[key] = read(section[key])
    for key, read in readers.items():
        if section[key]:
            settings[key] = {name: read(entry) for name, entry in section[key].entries().items()}
    parts = [one.only((*READING, "by", "data", "observe")) for one in section["sources"].items()]
    quantities = [section["observe"], section["noise_formula"], *(one["observe"] for one in parts)]
    for column, entry in (pair for one in parts for pair in one["observe"].entries().items()):
        if settings.setdefault("observe", {}).setdefault(column, entry.text()) != entry.text():
            raise entry.error(f"Another source observes '{column}' otherwise. Rename one column.")
    for entry in (entry for one in quantities for entry in one.entries().values()):
        with entry.blamed():
            quantity(model, entry.text(), incidence=True)
    if section["free"]:
        entries = section["free"].entries()
        settings["free"] = {_estimate_name(key): _free(entry) for key, entry in entries.items()}
        if len(settings["free"]) < len(entries):
            raise section["free"].error("A name appears twice, in two spellings.")
        with section["free"].blamed():
            info_of(model, map(stem_of, settings["free"]))
    return settings


class StatedSource(NamedTuple):
    """One of several sources of data, with its own series and its options for reading."""

    data: Path | Table
    observe: list[str]
    reading: Arguments


def _data(entry: Entry, folder: Path) -> Path | Table:
    return _inline_table(entry) if isinstance(entry.value, dict) else folder / entry.text()


def stated_data(section: Entry, folder: Path) -> Path | Table | list[StatedSource] | None:
    """Return the table's `data`, or its `sources`, with no file read yet."""
    if not section["sources"]:
        return _data(section["data"], folder) if section["data"] else None
    if section["data"]:
        raise section["data"].error("With [[fit.sources]], each source names its own data.")
    return [
        StatedSource(
            _data(one["data"], folder),
            list(one["observe"].entries()),
            reading_options(one) | ({"by": one["by"].text()} if one["by"] else {}),
        )
        for one in section["sources"].items()
    ]


def _inline_table(entry: Entry) -> Table:
    """Read data that are written in the model file itself."""
    columns = {
        name: [math.nan if cell.value in (None, "") else cell.number() for cell in column.items()]
        for name, column in entry["values"].entries().items()
    }
    entry.only(("t", "values", "periods", "labels", "censoring"))
    t = [cell.number() for cell in entry["t"].items()]
    censoring = {
        name: [choose(cell.text(), BY_SIGN, "sign") for cell in column.items()]
        for name, column in entry["censoring"].only(tuple(columns)).entries().items()
    }
    labels = [cell.text() for cell in entry["labels"].items()]
    is_whole = all(
        len(one) == len(t) for one in (*columns.values(), *censoring.values(), labels or t)
    )
    if not (t and is_whole and (labels or sorted(t) == t)):
        raise entry.error("Give increasing times in t, and one value for each in every column.")
    if not entry["periods"]:
        return Table(t, columns, labels=labels, censoring=censoring)
    stated = entry["periods"].only(("ends", "earlier", "may_be_shifted"))
    ends, earlier = (np.array([c.number() for c in stated[k].items()]) for k in ("ends", "earlier"))
    if not len(ends) == len(earlier) == len(t) or not ((earlier < t) & (t < ends)).all():
        raise stated.error("Give one later time in `ends` and one in `earlier` before each t.")
    periods = Periods(ends, earlier, stated["may_be_shifted"].flag(False))
    return Table(t, columns, periods=periods, labels=labels, censoring=censoring)
