"""From the keys of a model file to a model, with every mistake named."""

import dataclasses
import graphlib
import json
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from hbvjax.common.errors import InputError, choose, listing, require_known
from hbvjax.common.notices import Code, Notice
from hbvjax.expressions.expression import Expression
from hbvjax.expressions.tokens import canonical
from hbvjax.files.data.tables import read_table
from hbvjax.model.flows import Flow, Infection
from hbvjax.model.model import Model
from hbvjax.model.parameters import INITIAL_VALUE, ParameterInfo, checked
from hbvjax.model.series import Interpolated, Series, Steps
from hbvjax.model.vocabulary import vocabulary
from hbvjax.models import BUILT_IN

from .document import Entry
from .file_model import FileModel, StatedFlow, Statement
from .problems import READING, control_problem_of, fit_settings, reading_options, scenarios_of

FORMAT_VERSION = 1
LIMITS = {"compartments": 500, "parameters": 5000, "definitions": 5000, "flows": 10_000}
SERIES = {"step": Steps, "linear": Interpolated}

_KEYS = (
    "name",
    "reference",
    "model",
    "format_version",
    "time_unit",
    "start",
    "end",
    "infected",
    *LIMITS,
    "equations",
    "new_infections",
    "disease_free",
    "fit",
    "control",
    "scenarios",
)
_ABOUT = ("meaning", "source", "symbol", "range")


def _series(entry: Entry, folder: Path, labels: dict[str, Any], notes: list[Notice]) -> Series:
    with entry["interpolation"].blamed():
        kind: Any = choose(entry["interpolation"].text("step"), SERIES, "interpolation")
    if entry["data"]:
        entry.only((*_ABOUT, *READING, "data", "column", "factor", "before", "interpolation"))
        columns = [entry["column"].text()] if entry["column"] else []
        path, options = folder / entry["data"].text(), reading_options(entry)
        with entry.blamed():
            clock = {"time_unit": labels["time_unit"], "start": labels["span"][0]}
            table = read_table(path, values=columns, **clock, **options)
        if len(table.columns) > 1:
            raise entry.error(f"Choose a `column`: {listing(table.columns)}.")
        row = table.values[table.columns[0]] * entry["factor"].number(1.0)
        times, values = list(table.t[~np.isnan(row)]), list(row[~np.isnan(row)])
        notes += table.warnings
    else:
        entry.only((*_ABOUT, "times", "values", "before", "interpolation"))
        times, values = ([cell.number() for cell in entry[k].items()] for k in ("times", "values"))
    start = labels["span"][0]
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
        return kind(times, values)


def _parameter(
    name: str,
    entry: Entry,
    info: ParameterInfo,
    folder: Path,
    labels: dict[str, Any],
    notes: list[Notice],
) -> tuple[Any, ParameterInfo]:
    value: Any
    if not isinstance(entry.value, dict):
        value, info = entry.number(), dataclasses.replace(info, source=info.source and "model file")
    else:
        about: Any = {key: entry[key].text() for key in _ABOUT[:3] if entry[key]}
        about |= {"range": entry["range"].pair(finite=False)} if entry["range"] else {}
        info = dataclasses.replace(info, **about)
        if entry["data"] or entry["times"] or entry["values"]:
            value = _series(entry, folder, labels, notes)
        else:
            value = entry.only((*_ABOUT, "value", "times", "values", "data"))["value"].number()
    with entry.blamed():
        return checked(name, value, info), info


def _labels(root: Entry, base: Model | None, path: Path) -> dict[str, Any]:
    inherited: Any = base or Model
    compartments = tuple(dict.fromkeys([*inherited.compartments, *root["compartments"].named()]))
    if not compartments:
        raise InputError("There is no [compartments] table. List each one with its initial value.")
    infected = []
    for entry in root["infected"].items():
        infected.append(canonical(entry.text()))
        with entry.blamed():
            require_known(infected[-1], compartments, "compartment")
    start = root["start"].number(inherited.span[0])
    end = root["end"].number(inherited.span[1] if base and start < base.span[1] else start + 100)
    if end <= start:
        raise root["end"].error(f"The end, {end:g}, must come after the start, {start:g}.")
    return {
        "name": root["name"].text(base.name if base else path.stem),
        "reference": root["reference"].text(inherited.reference),
        "compartments": compartments,
        "infected": tuple(dict.fromkeys(infected)) if root["infected"] else inherited.infected,
        "span": (start, end),
        "time_unit": root["time_unit"].text(inherited.time_unit),
    }


def _definitions(section: Entry, known: Collection[str]) -> dict[str, Expression]:
    """In an order in which each follows those that it uses."""
    parsed = {name: entry.expression(known) for name, entry in section.named().items()}
    needs = {name: [n for n in parsed[name].names if n in parsed] for name in parsed}
    try:
        return {name: parsed[name] for name in graphlib.TopologicalSorter(needs).static_order()}
    except graphlib.CycleError as error:
        circle = " -> ".join(reversed(error.args[1]))
        raise section.error(f"These definitions are circular: {circle}.") from None


def _flow(entry: Entry, labels: dict[str, Any], known: Collection[str]) -> StatedFlow:
    entry.only(("name", "from", "to", "rate", "infection"))
    source, target = (
        canonical(entry[end].text()) if entry[end] else None for end in ("from", "to")
    )
    for end, name in (("from", source), ("to", target)):
        if name is not None:
            with entry[end].blamed():
                require_known(name, labels["compartments"], "compartment")
    if source == target:
        raise entry.error("A flow needs `from`, `to` or both, and they must differ.")
    infection = entry["infection"].flag(False)
    if infection and labels["infected"] and target not in labels["infected"]:
        raise entry.error(f"An infection must lead to one of: {listing(labels['infected'])}.")
    name = canonical(entry["name"].text()) if entry["name"] else None
    return StatedFlow(
        Infection if infection else Flow, source, target, entry["rate"].expression(known), name
    )


def _by_compartment(
    section: Entry, allowed: Collection[str], known: Collection[str], what: str
) -> Any:
    for name, entry in section.named().items():
        with entry.blamed():
            require_known(name, allowed, what)
    return {name: entry.expression(known) for name, entry in section.named().items()}


def _constant(section: Entry, compartments: Any, known: Any, fixed: Collection[str]) -> Any:
    expressions = _by_compartment(section, compartments, known, "compartment")
    for name, entry in section.named().items():
        for used in set(expressions[name].names) - {*fixed, "t", "pi"}:
            raise entry.error(f"This may use parameters only, and '{used}' is not one.")
    return expressions


def _require_one_form(root: Entry, base: Model | None, compartments: tuple[str, ...]) -> None:
    if root["equations"] and (root["flows"] or base):
        raise InputError("Give [equations] alone, without [[flows]] or a built-in `model`.")
    if not (root["equations"] or root["flows"] or base):
        raise InputError("The model has no [[flows]] and no [equations]. Give one of them.")
    if root["new_infections"] and not root["equations"]:
        raise root["new_infections"].error("With flows, mark them `infection = true` instead.")
    stated = root["equations"].named()
    missing = [name for name in compartments if name not in stated]
    if root["equations"] and missing and stated.keys() <= set(compartments):
        raise root["equations"].error(f"The equation is missing for: {listing(missing)}.")


def build_model(document: dict[str, Any], path: Path) -> tuple[Model, list[Notice]]:
    """The model, and what was assumed in reading it."""
    root = Entry(document).only(_KEYS)
    if root["format_version"].number(FORMAT_VERSION) > FORMAT_VERSION:
        raise InputError("This file is from a newer version of hbvjax. Upgrade to open it.")
    for key, limit in LIMITS.items():
        if isinstance(root[key].value, dict | list) and len(root[key].value) > limit:
            raise root[key].error(f"There are {len(root[key].value):,}; the limit is {limit:,}.")
    base = choose(root["model"].text(), BUILT_IN, "built-in model")() if root["model"] else None
    labels, notes = _labels(root, base, path), list[Notice]()
    compartments = labels["compartments"]
    _require_one_form(root, base, compartments)

    values, info = (base.parameters, base.parameter_info) if base else ({}, {})
    for name, entry in root["parameters"].named().items():
        about = info.get(name, ParameterInfo())
        values[name], info[name] = _parameter(name, entry, about, path.parent, labels, notes)
    known = dict.fromkeys([*compartments, "total", *(vocabulary(base).definitions if base else ())])
    taken = dict.fromkeys(compartments, "a compartment")
    for names, kind in ((values, "a parameter"), (root["definitions"].named(), "a definition")):
        for name in names:
            if taken.setdefault(name, kind) != kind:
                raise InputError(f"'{name}' is both {taken[name]} and {kind}. Rename one of them.")
    known |= dict.fromkeys(taken)

    definitions, fixed = _definitions(root["definitions"], known), set(values)
    for name, expression in definitions.items():
        if all(used in fixed or used not in known for used in expression.names):
            fixed.add(name)
    statement = Statement(
        document=document,
        path=path,
        identity=json.dumps([str(path), document], default=str),
        base=base,
        labels=labels,
        info=info,
        initial=_constant(root["compartments"], compartments, known, fixed),
        definitions=definitions,
        constants={name: value for name, value in definitions.items() if name in fixed},
        flows=[_flow(entry, labels, known) for entry in root["flows"].items()],
        equations=_by_compartment(root["equations"], compartments, known, "compartment"),
        new_infections=_by_compartment(
            root["new_infections"],
            labels["infected"] or compartments,
            known,
            "infected compartment",
        ),
        disease_free=_constant(root["disease_free"], compartments, known, fixed),
    )
    model = FileModel(statement, tuple(values.values()))
    for name, value in model.initial_state.items():
        with root["compartments"][name].blamed():
            checked(name, value, INITIAL_VALUE)
    fit_settings(model, root["fit"])
    scenarios_of(model, root["scenarios"])
    if root["control"]:
        control_problem_of(model, root["control"], base)
    if base:
        _refuse_unused(statement, base)
    return model, notes


def _refuse_unused(statement: Statement, base: Model) -> None:
    """A mistyped override would otherwise add a parameter and change nothing."""
    words = json.dumps(
        {k: v for k, v in statement.document.items() if k != "parameters"},
        default=str,
        ensure_ascii=False,
    )
    for name in statement.info.keys() - base.parameters.keys():
        if not re.search(rf"\b{name}\b", canonical(words)):
            require_known(name, base.parameters, "parameter, which nothing in the file uses:")
