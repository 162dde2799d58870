"""From the keys of a model file to a model, with every mistake named."""

import difflib
import json
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hbvjax.common.errors import InputError, choose, require_known
from hbvjax.common.notices import Notice
from hbvjax.expressions.arithmetic import Number
from hbvjax.expressions.tokens import canonical
from hbvjax.model.model import Model
from hbvjax.model.parameters import INITIAL_VALUE, ParameterInfo, checked
from hbvjax.model.vocabulary import vocabulary
from hbvjax.models import BUILT_IN
from hbvjax.structure.derived import structure_of
from hbvjax.structure.stated import Structure, require_consistent, stated_period

from .document import Document, Entry, Mistakes
from .dynamics import Reader, compartment_in, pi_as_a_rate, require_one_form
from .events import check_events, read_event
from .file_model import FileModel, Outline, Statement
from .parameters import read_parameter
from .problems import control_problem_of, fit_settings, scenarios_of

FORMAT_VERSION = 1
LIMITS = {"compartments": 500, "parameters": 5000, "definitions": 5000, "flows": 10_000}
LIMITS |= {"events": 200}

_TABLES = (
    *("compartments", "parameters", "definitions", "equations", "new_infections"),
    *("disease_free", "structure", "fit", "control", "scenarios"),
)
_LISTS = ("infected", "flows", "events")
_VALUES = (
    *("name", "reference", "model", "format_version"),
    *("time_unit", "start", "end", "period", "max_step"),
)
_KEYS = (*_VALUES, *_LISTS, *_TABLES)


def _root(document: Document, mistakes: Mistakes) -> Entry:
    """A mistyped key is read as the one meant, or every name in its table would be unknown too."""
    root = Entry(document)
    if root["format_version"].number(FORMAT_VERSION) > FORMAT_VERSION:
        raise InputError("This file is from a newer version of hbvjax. Upgrade to open it.")
    mistakes.tried(root.only, root, _KEYS)
    unused = [key for key in _KEYS if key not in document]
    meant = {
        key: difflib.get_close_matches(key, unused, 1, 0.75) for key in document if key not in _KEYS
    }
    root = Entry({next(iter(meant.get(key, ())), key): value for key, value in document.items()})
    for key in _TABLES:
        root[key].table()
    for key in _LISTS:
        root[key].items()
    for key, limit in LIMITS.items():
        listed = root[key].value
        if isinstance(listed, dict | list) and len(listed) > limit:
            raise root[key].error(f"There are {len(listed):,}; the limit is {limit:,}.")
    return root


def _outline(root: Entry, base: Model | None, path: Path, mistakes: Mistakes) -> Outline:
    inherited, attempt = base or Model, mistakes.tried
    own = root["compartments"].named(mistakes)
    compartments = tuple(dict.fromkeys([*inherited.compartments, *own]))
    if not compartments:
        raise InputError("There is no [compartments] table. List each one with its initial value.")
    infected = [attempt(compartment_in, "", e, compartments) for e in root["infected"].items()]
    if "" in infected:
        infected = list(compartments)  # so that nothing else is blamed for this
    start = attempt(root["start"].number, 0.0, inherited.span[0])
    usual_end = inherited.span[1] if base and start < base.span[1] else start + 100
    end = attempt(root["end"].number, usual_end, usual_end)
    with mistakes.noted():
        if end <= start:
            raise root["end"].error(f"The end, {end:g}, must come after the start, {start:g}.")
    return Outline(
        name=attempt(root["name"].text, "", base.name if base else path.stem),
        reference=attempt(root["reference"].text, "", inherited.reference),
        compartments=compartments,
        infected=tuple(dict.fromkeys(infected)) if root["infected"] else inherited.infected,
        span=(start, end),
        time_unit=attempt(root["time_unit"].text, "", inherited.time_unit),
    )


def _structure(section: Entry, compartments: tuple[str, ...]) -> Structure:
    def names(entry: Entry) -> list[str]:
        return [compartment_in(item, compartments) for item in entry.items()]

    section.only(("populations", "counters", "totals"))
    totals = {name: names(entry) for name, entry in section["totals"].named().items()}
    stated = Structure(
        populations={
            name: names(entry) for name, entry in section["populations"].entries().items()
        },
        counters=names(section["counters"]) if section["counters"] else None,
        totals=totals if section["totals"] else None,
    )
    with section.blamed():
        require_consistent(stated, compartments)
    return stated


def _known_names(
    root: Entry, base: Model | None, outline: Outline, values: dict[str, Number], mistakes: Mistakes
) -> dict[str, None]:
    taken = dict.fromkeys(outline.compartments, "a compartment")
    defined = root["definitions"].named(mistakes)
    for names, kind in ((values, "a parameter"), (defined, "a definition")):
        for name in names:
            with mistakes.noted():
                if taken.setdefault(name, kind) != kind:
                    raise InputError(
                        f"'{name}' is both {taken[name]} and {kind}. Rename one of them."
                    )
    inherited = vocabulary(base).definitions if base else ()
    return dict.fromkeys([*outline.compartments, "total", *inherited, *taken])


def _statement(
    document: Document, root: Entry, path: Path, mistakes: Mistakes, notes: list[Notice]
) -> Statement:
    base = choose(root["model"].text(), BUILT_IN, "built-in model")() if root["model"] else None
    outline = _outline(root, base, path, mistakes)
    mistakes.tried(require_one_form, None, root, base is not None)
    values, info = (base.parameters, base.parameter_info) if base else ({}, {})
    for name, entry in root["parameters"].named(mistakes).items():
        about = info.get(name, ParameterInfo())
        values[name], info[name] = mistakes.tried(
            read_parameter, (np.float64(1), about), name, entry, about, path.parent, outline, notes
        )
    known = _known_names(root, base, outline, values, mistakes)
    read = Reader(outline, known, mistakes)
    definitions, fixed = read.definitions(root["definitions"]), set(values)
    for name, expression in definitions.items():
        if all(used in fixed or used not in known for used in expression.meanings(known)):
            fixed.add(name)
    flows, equations = read.flows(root["flows"]), read.equations(root["equations"])
    notes += pi_as_a_rate([*equations.values(), *(flow.rate for flow in flows)], known)
    infected = outline.infected or outline.compartments
    events = [mistakes.tried(read_event, None, one, read, fixed) for one in root["events"].items()]
    return Statement(
        document=document,
        path=path,
        identity=json.dumps([str(path), document], default=str),
        base=base,
        outline=outline,
        info=info,
        initial=read.constants(root["compartments"], fixed),
        definitions=definitions,
        constants={name: value for name, value in definitions.items() if name in fixed},
        flows=flows,
        equations=equations,
        new_infections=read.by_compartment(
            root["new_infections"], infected, "infected compartment"
        ),
        disease_free=read.constants(root["disease_free"], fixed),
        values=values,
        period=read.constant(root["period"], fixed) if root["period"] else None,
        structure=mistakes.tried(_structure, Structure(), root["structure"], outline.compartments),
        events=[event for event in events if event],
        max_step=mistakes.tried(_max_step, None, root["max_step"]),
    )


def _max_step(entry: Entry) -> float | None:
    if entry and entry.number() <= 0:
        raise entry.error("The longest step must be a positive length of time.")
    return entry.number() if entry else None


def _pieces(section: Entry, whole: tuple[str, ...] = ()) -> Iterator[Entry]:
    """The table with one key left at a time, so that each can be checked without the others."""
    for key, value in section.table().items():
        parts = (
            [{k: v} for k, v in value.items()]
            if isinstance(value, dict) and key not in whole
            else [value]
        )
        yield from (Entry({key: part}, section.key) for part in parts)


def _check_uses(model: FileModel, statement: Statement, root: Entry, mistakes: Mistakes) -> None:
    """What can only be checked against the finished model."""
    entries = root["compartments"].named(mistakes)
    for name, value in model.initial_state.items():
        with mistakes.noted(), entries.get(name, root["compartments"][name]).blamed():
            checked(name, value, INITIAL_VALUE)
    with mistakes.noted():
        if root["period"] and not 0 < stated_period(model) < np.inf:
            raise root["period"].error("The period must be a positive number.")
    if len(statement.events) == len(root["events"].items()):
        mistakes.tried(check_events, None, model, root["events"], mistakes)
    if statement.structure.counters:
        with mistakes.noted(), root["structure"].blamed():
            structure_of(model)
    for piece in _pieces(root["fit"], whole=("data", "where")):
        with mistakes.noted():
            fit_settings(model, piece)
    for piece in _pieces(root["scenarios"]):
        with mistakes.noted():
            scenarios_of(model, piece)
    if root["control"]:
        mistakes.tried(control_problem_of, None, model, root["control"], statement.base)
    if statement.base:
        _refuse_unused(statement, statement.base, mistakes)


def build_model(document: Document, path: Path) -> tuple[Model, list[Notice]]:
    """The model, and what was assumed in reading it."""
    mistakes = Mistakes()
    notes: list[Notice] = []
    with mistakes.noted():
        root = _root(document, mistakes)
        statement = _statement(document, root, path, mistakes, notes)
        model = FileModel(statement, tuple(statement.values.values()))
        _check_uses(model, statement, root, mistakes)
    mistakes.raise_any()
    return model, notes


def _refuse_unused(statement: Statement, base: Model, mistakes: Mistakes) -> None:
    """A mistyped override would otherwise add a parameter and change nothing."""
    words = json.dumps(
        {k: v for k, v in statement.document.items() if k != "parameters"},
        default=str,
        ensure_ascii=False,
    )
    for name in (name for name in statement.info if name not in base.parameters):
        if not re.search(rf"\b{name}\b", canonical(words)):
            with mistakes.noted():
                require_known(name, base.parameters, "parameter, which nothing in the file uses:")
