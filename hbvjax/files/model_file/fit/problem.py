"""Builds the fit problem from a built-in model, the [fit] table and the command line."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from hbvjax.common.errors import InputError, NoSuchColumn, listing, require_known
from hbvjax.data.table import Table
from hbvjax.data.words import role_of
from hbvjax.files.model_file.document import Entry
from hbvjax.fitting.problem import FitProblem, sources_of
from hbvjax.fitting.settings.assignment import in_condition, stem_of
from hbvjax.fitting.settings.free import Free
from hbvjax.model.model import Model

from .sources import LIMITS, further_columns, read_for, read_sources
from .table import (
    LISTS_OF_COLUMNS,
    READING,
    Arguments,
    fit_settings,
    reading_options,
    stated_data,
)

_BY_COLUMN = (
    "observe",
    "loss",
    "weights",
    "noise",
    "trials",
    "interval",
    "noise_formula",
    *LIMITS,
)
_OF_THE_FILE = (*READING, "by")


def fit_problem_of(
    model: Model, section: Entry, folder: Path, base: Model | None, changes: Arguments = {}
) -> FitProblem | None:
    """Return the base's default problem, overridden by the table and then by `changes`.

    `changes` holds arguments of `FitProblem` and of `read_table`, with a path as `data`.
    """
    inherited = base.fit_problem() if base else None
    if not (inherited or section or changes):
        return None
    settings = {**inherited.settings, "data": sources_of(inherited)} if inherited else {}
    stated, reading = fit_settings(model, section), reading_options(section)
    if (data := stated_data(section, folder)) is not None:
        stated["data"] = data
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
    elif isinstance(settings["data"], list):
        settings["data"] = read_sources(model, settings, reading)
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
        k: [c for c in settings.get(k, ()) if c in columns] for k in LISTS_OF_COLUMNS
    }
    for key in ("interval", "noise_formula", *LIMITS):
        if isinstance(settings.get(key), dict):
            kept[key] = {c: v for c, v in settings[key].items() if c in columns}
    return settings | kept


def _renamed(settings: Arguments, columns: Sequence[str]) -> Arguments:
    names = dict(zip(settings["observe"], columns, strict=True))
    keyed = [k for k in _BY_COLUMN if isinstance(settings.get(k), dict)]
    changed: Arguments = {k: {names.get(c, c): v for c, v in settings[k].items()} for k in keyed}
    changed |= {k: [names.get(c, c) for c in settings.get(k, ())] for k in LISTS_OF_COLUMNS}
    return settings | changed


def _with_data_read(
    model: Model, settings: Arguments, reading: Arguments, changes: Arguments
) -> Arguments:
    """Read the data. Another file than the model's own may name its columns otherwise."""
    wanted = list(dict.fromkeys([*settings["observe"], *further_columns(settings, reading)]))

    def read(values: list[str], options: Arguments = {}) -> Table:
        return read_for(model, settings["data"], values, reading | options)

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
