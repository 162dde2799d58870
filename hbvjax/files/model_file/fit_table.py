"""The [fit] table of a model file."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from hbvjax.common.errors import InputError, listing, require_count, require_known
from hbvjax.data.table import Periods, Table
from hbvjax.data.words import role_of
from hbvjax.expressions.tokens import canonical
from hbvjax.files.data.sheets.sheet import NoSuchColumn
from hbvjax.files.data.tables import read_table
from hbvjax.fitting.objective.conditions import checked_values
from hbvjax.fitting.problem import FitProblem
from hbvjax.fitting.settings.assignment import in_condition, stem_of
from hbvjax.fitting.settings.checked import PREVIOUS, SHARED, Interval
from hbvjax.fitting.settings.free import Free
from hbvjax.fitting.settings.losses import LOSSES
from hbvjax.fitting.settings.priors import prior_of
from hbvjax.model.base import info_of, with_named
from hbvjax.model.model import Model
from hbvjax.model.quantities import quantity

from .document import Entry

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
)
_BY_COLUMN = ("observe", "loss", "weights", "noise", "trials", "interval", "noise_formula")
_LISTS_OF_COLUMNS = ("cumulative", "lognormal")
_OF_THE_FILE = (*READING, "by")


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
    scale = entry.only(("bounds", "scale", "prior", "each"))["scale"].text("linear")
    with entry["scale"].blamed():
        require_known(scale, ("linear", "log"), "scale")
    prior = entry["prior"].text() if entry["prior"] else None
    if prior is not None:
        with entry["prior"].blamed():
            prior_of(prior)
    low, high = (-math.inf, math.inf) if entry["bounds"].value == "none" else entry["bounds"].pair()
    return Free(low, high, scale == "log", prior, entry["each"].flag(False))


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


def _noise(entry: Entry) -> float | str:
    """Read a level of noise. Text that is no number is "shared", or names a column."""
    try:
        return entry.number()
    except InputError:
        if isinstance(entry.value, str):
            return entry.value
        raise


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
    settings |= {key: texts_in(section[key]) for key in _LISTS_OF_COLUMNS if section[key]}
    if section["conditions"]:
        conditions = section["conditions"].entries()
        settings["conditions"] = {name: _values(model, one) for name, one in conditions.items()}
    if section["non_negative"]:
        settings["non_negative"] = section["non_negative"].flag(True)
    readers: dict[str, Callable[[Entry], str | float]] = {
        "observe": Entry.text,
        "weights": Entry.number,
        "trials": Entry.text,
        "noise_formula": Entry.text,
        "steady_state": Entry.text,
    }
    for_all_or_each: dict[str, Callable[[Entry], str | float]] = {
        "loss": _loss,
        "noise": _noise,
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
    for entry in (
        e for key in ("observe", "noise_formula") for e in section[key].entries().values()
    ):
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


def _inline_table(entry: Entry) -> Table:
    columns = {
        name: [math.nan if cell.value in (None, "") else cell.number() for cell in column.items()]
        for name, column in entry["values"].entries().items()
    }
    t = [cell.number() for cell in entry.only(("t", "values", "periods", "labels"))["t"].items()]
    labels = [cell.text() for cell in entry["labels"].items()]
    is_whole = all(len(column) == len(t) for column in (*columns.values(), labels or t))
    if not (t and is_whole and (labels or sorted(t) == t)):
        raise entry.error("Give increasing times in t, and one value for each in every column.")
    if not entry["periods"]:
        return Table(t, columns, labels=labels)
    stated = entry["periods"].only(("ends", "earlier", "may_be_shifted"))
    ends, earlier = (np.array([c.number() for c in stated[k].items()]) for k in ("ends", "earlier"))
    if not len(ends) == len(earlier) == len(t) or not ((earlier < t) & (t < ends)).all():
        raise stated.error("Give one later time in `ends` and one in `earlier` before each t.")
    periods = Periods(ends, earlier, stated["may_be_shifted"].flag(False))
    return Table(t, columns, periods=periods, labels=labels)


def fit_problem_of(
    model: Model, section: Entry, folder: Path, base: Model | None, changes: Arguments = {}
) -> FitProblem | None:
    """Return the base's default problem, overridden by the table and then by `changes`.

    `changes` holds arguments of `FitProblem` and of `read_table`, with a path as `data`.
    """
    inherited = base.fit_problem() if base else None
    if not (inherited or section or changes):
        return None
    settings = {**inherited.settings, "data": inherited.data} if inherited else {}
    stated, reading = fit_settings(model, section), reading_options(section)
    if isinstance(section["data"].value, dict):
        stated["data"] = _inline_table(section["data"])
    elif section["data"]:
        stated["data"] = folder / section["data"].text()
    if inherited and stated.get("note") == inherited.settings["note"]:
        stated["note"] = inherited.settings["note"]  # a saved fit holds its text but not its code
    if "data" in changes:  # the filters belong to the other file
        reading = {key: reading[key] for key in ("time", "origin") if key in reading}
    for layer in (stated, changes):
        settings |= {"note": ""} if "data" in layer else {}
        settings |= (
            {"noise": None, "trials": None, "noise_formula": {}, "lognormal": ()}
            if "loss" in layer
            else {}
        )
        if "observe" in layer:  # what was said of other columns does not hold for these
            settings = _about(settings, layer["observe"])
        settings = _with_priors(settings | layer, settings.get("free", {}))
    reading |= {key: settings.pop(key) for key in _OF_THE_FILE if key in settings}
    columns = settings.pop("values", ())
    hints = {
        "data": "--data FILE",
        "observe": "--observe COLUMN=EXPRESSION",
        "free": "--free NAME=LOW:HIGH",
    }
    for key, option in hints.items():
        if not settings.get(key):
            raise InputError(
                f"{model.name} has no `{key}` to fit. Give {option}, or a [fit] table."
            )
    if columns:
        if len(columns) != len(settings["observe"]):
            raise InputError(f"Give one --value for each of: {listing(settings['observe'])}.")
        settings = _renamed(settings, columns)
    if isinstance(settings["data"], Path):
        settings = _with_data_read(model, settings, reading, changes if "data" in changes else {})
        if reading.get("by") in reading.get("where", ()):
            settings = _of_conditions(settings, settings["data"].labels)
    elif changes.keys() & set(_OF_THE_FILE):
        raise InputError("The options for reading a file need that file. Give --data too.")
    with Entry(None, "" if changes else section.key).blamed():
        return FitProblem(model, **settings)


def _with_priors(settings: Arguments, earlier: Mapping[str, Free]) -> Arguments:
    """Attach the priors. New bounds keep a parameter's prior, unless `priors` has another."""
    free, given = settings.get("free", {}), settings.pop("priors", {})
    for name in given:
        require_known(name, [*free, *map(stem_of, free)], "free parameter")
    kept = {name: box.prior for name, box in earlier.items()}
    priors = {
        name: given.get(name) or given.get(stem_of(name)) or box.prior or kept.get(name)
        for name, box in free.items()
    }
    return settings | {"free": {n: replace(box, prior=priors[n]) for n, box in free.items()}}


def _of_conditions(settings: Arguments, kept: Collection[str]) -> Arguments:
    """Drop what is said of the conditions that were filtered out."""
    equilibrating = {
        name: one for name, one in settings.get("steady_state", {}).items() if name in kept
    }
    needed = {*kept, *equilibrating.values()}
    conditions = {
        name: one for name, one in settings.get("conditions", {}).items() if name in needed
    }
    free = {
        name: box
        for name, box in settings["free"].items()
        if name in (stem_of(name), *(in_condition(stem_of(name), one) for one in needed))
    }
    return settings | {"steady_state": equilibrating, "conditions": conditions, "free": free}


def _about(settings: Arguments, columns: Collection[str]) -> Arguments:
    kept: Arguments = {
        k: [c for c in settings.get(k, ()) if c in columns] for k in _LISTS_OF_COLUMNS
    }
    for key in (
        key for key in ("interval", "noise_formula") if isinstance(settings.get(key), dict)
    ):
        kept[key] = {c: v for c, v in settings[key].items() if c in columns}
    return settings | kept


def _renamed(settings: Arguments, columns: Sequence[str]) -> Arguments:
    names = dict(zip(settings["observe"], columns, strict=True))
    keyed = [k for k in _BY_COLUMN if isinstance(settings.get(k), dict)]
    changed: Arguments = {k: {names.get(c, c): v for c, v in settings[k].items()} for k in keyed}
    changed |= {k: [names.get(c, c) for c in settings.get(k, ())] for k in _LISTS_OF_COLUMNS}
    return settings | changed


def _with_data_read(
    model: Model, settings: Arguments, reading: Arguments, changes: Arguments
) -> Arguments:
    """Read the data. Another file than the model's own may name its columns otherwise."""
    noise = settings.get("noise")
    levels = noise.values() if isinstance(noise, dict) else [noise]
    sigmas = [one for one in levels if isinstance(one, str) and noise != SHARED]
    if sigmas and reading.get("repeats", "keep") != "keep":
        raise InputError(
            "`repeats` would combine the sigmas as it does values. Give one row a time."
        )
    wanted = list(
        dict.fromkeys([*settings["observe"], *(settings.get("trials") or {}).values(), *sigmas])
    )

    def read(values: list[str], options: Arguments = {}) -> Table:
        clock: Arguments = {"time_unit": model.time_unit, "start": model.span[0]}
        return read_table(settings["data"], values=values, **{**clock, **reading, **options})

    try:
        return settings | {"data": read(wanted)}
    except NoSuchColumn:
        if not changes:
            raise
        table = read([], {"time": changes.get("time")})
        found = [column for column in table.columns if not role_of(column)] or table.columns
        if len(wanted) == len(found) == 1 and not changes.keys() & {"values", "observe"}:
            return _renamed(settings, found) | {"data": table}
    try:
        return settings | {"data": read(wanted, {"time": changes.get("time")})}
    except NoSuchColumn as error:
        raise InputError(f"{error} Name the column to fit with --value.") from None
