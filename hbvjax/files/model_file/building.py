"""From the keys of a model file to a model, with every mistake named."""

import difflib
import hashlib
import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from hbvjax.common.errors import InputError, choose, require_known
from hbvjax.common.notices import Notice
from hbvjax.expressions.expression import Expression
from hbvjax.expressions.ranks import Rank, Ranks
from hbvjax.expressions.tokens import canonical
from hbvjax.model.groups import Groups
from hbvjax.model.model import Model
from hbvjax.model.parameters.info import INITIAL_VALUE, checked
from hbvjax.model.stated import Structure, require_consistent, stated_period
from hbvjax.model.vocabulary import vocabulary
from hbvjax.models import BUILT_IN
from hbvjax.structure.derived import structure_of

from . import initial_values  # noqa: F401 (they register what a file provides)
from .document import Document, Entry, Mistakes
from .dynamics import DynamicsReader, compartment_in, group_warnings, pi_warning, require_one_form
from .events import check_events, read_event
from .file_model import FileModel
from .fit.table import fit_settings
from .gamma_delays import GammaDelay, infected_stages, with_stages
from .groups import grouped_model  # noqa: F401 (they register what a file provides)
from .groups.names import ranks_in, read_labels
from .memory import check_memory, read_fractional, with_rates_raised
from .parameters import Parameters
from .problems.control import control_problem_of
from .problems.projection import DECISION_TABLES, decision_of, scenarios_of
from .statement import Outline, Statement

FORMAT_VERSION = 1
LIMITS = {"compartments": 500, "parameters": 5000, "definitions": 5000, "flows": 10_000}
LIMITS |= {"events": 200, "noise": 500}
MOST_WITH_GROUPS = 3000  # compartments

_TABLES = (
    *("compartments", "parameters", "definitions", "equations", "new_infections"),
    *("disease_free", "structure", "fit", "control", "scenarios"),
    *("history", "gamma_delays", "fractional"),
    *DECISION_TABLES,
)
_LISTS = ("groups", "infected", "flows", "events", "noise")
_VALUES = (
    *("name", "reference", "model", "format_version"),
    *("time_unit", "start", "end", "period", "max_step"),
)
_KEYS = (*_VALUES, *_LISTS, *_TABLES)


def _root(document: Document, mistakes: Mistakes) -> Entry:
    """Read the top level, taking a mistyped key as the one meant so that its names are known."""
    root = Entry(document)
    if root["format_version"].number(FORMAT_VERSION) > FORMAT_VERSION:
        raise InputError("This file is from a newer version of hbvjax. Upgrade to open it.")
    mistakes.tried(root.only, root, _KEYS)
    unused = [key for key in _KEYS if key not in document]
    meant = {
        key: difflib.get_close_matches(key, unused, 1, 0.75) for key in document if key not in _KEYS
    }
    root = Entry({next(iter(meant.get(key, ())), key): value for key, value in document.items()})
    root.groups = read_labels(root["groups"])
    if root.groups and root["model"]:
        raise root["groups"].error("A built-in `model` cannot be given groups. State its flows.")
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
        infected=inherited.infected,
        span=(start, end),
        time_unit=attempt(root["time_unit"].text, "", inherited.time_unit),
    )


def _in_groups(root: Entry, outline: Outline, ranks: Ranks) -> Outline:
    """Expand the compartments by group. A key such as S_child is one group of S, and no class."""
    named = [*outline.compartments, *root["definitions"].named(Mistakes())]
    stems = tuple(name for name in dict.fromkeys(named) if ranks.get(name) == Rank.VECTOR)
    groups = Groups(tuple(root.groups), stems if root.groups else ())
    if root.groups and not set(stems) & set(outline.compartments):
        raise root["groups"].error(
            "No compartment has them. Give one a list, as in S = [400, 590]."
        )
    members = groups.expanded(name for name in outline.compartments if name in groups.stems)
    if twice := [name for name, count in Counter(members).items() if count > 1]:
        raise root["groups"].error(f"'{twice[0]}' would name two compartments. Rename one.")
    compartments = groups.expanded(name for name in outline.compartments if name not in members)
    if len(compartments) > MOST_WITH_GROUPS:
        count = f"{len(compartments):,} compartments"
        raise root["groups"].error(f"These make {count}; the limit is {MOST_WITH_GROUPS:,}.")
    return outline._replace(compartments=compartments, groups=groups)


def _with_infected(root: Entry, outline: Outline, mistakes: Mistakes) -> Outline:
    named = [mistakes.tried(compartment_in, "", e, outline.names) for e in root["infected"].items()]
    # After a mistake all are, so that nothing else is blamed for it.
    infected = outline.compartments if "" in named else outline.groups.expanded(named)
    return (
        outline._replace(infected=tuple(dict.fromkeys(infected))) if root["infected"] else outline
    )


def _structure(section: Entry, outline: Outline) -> Structure:
    def names(entry: Entry) -> list[str]:
        return [
            *outline.groups.expanded(compartment_in(one, outline.names) for one in entry.items())
        ]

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
        require_consistent(stated, outline.compartments)
    return stated


def _known_names(
    root: Entry, base: Model | None, outline: Outline, values: Iterable[str], mistakes: Mistakes
) -> dict[str, None]:
    taken = dict.fromkeys(outline.names, "a compartment")
    stated = root["definitions"].named(mistakes)
    members = outline.groups.expanded(name for name in stated if name in outline.groups.stems)
    for names, kind in (
        (values, "a parameter"),
        (stated, "a definition"),
        (members, "one group of a definition"),
    ):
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
    root, chains = with_stages(root)
    outline = _outline(root, base, path, mistakes)
    mistakes.tried(require_one_form, None, root, base is not None)
    parameters = Parameters(base)
    parameters.read(root, path.parent, outline, mistakes)
    notes += parameters.notes
    arrays = {name: one.values for name, one in parameters.grouped.items()}
    stated_ranks = {name: Rank(values.ndim) for name, values in arrays.items()}
    ranks = ranks_in(root, outline.compartments, stated_ranks) if root.groups else {}
    outline = _with_infected(root, _in_groups(root, outline, ranks), mistakes)
    known = _known_names(root, base, outline, [*parameters.values, *arrays], mistakes)
    fixed = {*parameters.values, *arrays}
    read = DynamicsReader(outline, known, {*fixed}, ranks, mistakes)
    definitions = read.definitions(root["definitions"])
    for name, expression in definitions.items():
        if all(used in fixed or used not in known for used in expression.meanings(known)):
            fixed |= {name, *outline.groups.members(name)}
    if chains:
        names = {*outline.infected, *outline.groups.collapsed(outline.infected)}
        stages = outline.groups.expanded(infected_stages(chains, definitions, known, names))
        outline = outline._replace(infected=(*outline.infected, *stages))
        if "total" not in {*fixed, *definitions, *outline.names}:
            definitions = {"total": _without_stages(outline, chains), **definitions}
        for name, one in chains.items():
            for key in (key for key in ("mean", "loss") if root["gamma_delays"][name][key]):
                read.constant(root["gamma_delays"][name][key], fixed - {"t"}, one.stages[0])
    flows, equations = read.flows(root["flows"]), read.equations(root["equations"])
    notes += pi_warning([*equations.values(), *(flow.rate for flow in flows)], known)
    infected = outline.groups.collapsed(outline.infected or outline.compartments)
    # Values by group are constants of the compiled code, and may have come from another file.
    constants = [hashlib.sha256(values.tobytes()).hexdigest() for values in arrays.values()]
    events = [mistakes.tried(read_event, None, one, read, fixed) for one in root["events"].items()]
    statement = Statement(
        document=document,
        path=path,
        identity=json.dumps([str(path), document, constants], default=str),
        base=base,
        outline=outline,
        info=parameters.info,
        initial=read.constants(root["compartments"], fixed),
        definitions=definitions,
        constants={name: value for name, value in definitions.items() if name in fixed},
        flows=flows,
        equations=equations,
        new_infections=read.by_compartment(
            root["new_infections"], infected, "infected compartment"
        ),
        disease_free=read.constants(root["disease_free"], fixed),
        values=parameters.values,
        period=read.constant(root["period"], fixed) if root["period"] else None,
        structure=mistakes.tried(_structure, Structure(), root["structure"], outline),
        events=[event for event in events if event],
        max_step=mistakes.tried(_max_step, None, root["max_step"]),
        grouped=parameters.grouped,
        ranks=ranks,
        symbols={},
        history=read.constants(root["history"], fixed),
        gamma_delays=chains,
        fractional=mistakes.tried(read_fractional, None, root["fractional"], parameters.values),
        noise=[read.noise(one) for one in root["noise"].items()],
    )
    return mistakes.tried(with_rates_raised, statement, statement, root["fractional"]["raised"])


def _without_stages(outline: Outline, chains: dict[str, GammaDelay]) -> Expression:
    """Write the total of the stated compartments, since the stages hold no further people."""
    stages, groups = {name for one in chains.values() for name in one.stages}, outline.groups
    names = (name for name in groups.collapsed(outline.compartments) if name not in stages)
    return Expression(" + ".join(f"sum({n})" if n in groups.stems else n for n in names))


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
        yield from (Entry({key: part}, section.key, section.groups) for part in parts)


def _check_uses(model: FileModel, statement: Statement, root: Entry, mistakes: Mistakes) -> None:
    """Check what can only be checked against the finished model."""
    entries = root["compartments"].named(mistakes)
    if not mistakes:
        mistakes.tried(check_memory, None, model, statement, root)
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
    decision_of(model, root, mistakes)
    if root["control"]:
        mistakes.tried(control_problem_of, None, model, root["control"], statement.base)
    if statement.base:
        _refuse_unused(statement, statement.base, mistakes)


def build_model(document: Document, path: Path) -> tuple[Model, list[Notice]]:
    """Return the model, and what was assumed in reading it."""
    mistakes = Mistakes()
    notes: list[Notice] = []
    with mistakes.noted():
        root = _root(document, mistakes)
        statement = _statement(document, root, path, mistakes, notes)
        model = FileModel(statement, tuple(statement.values.values()))
        # With a wrong shape or a wrong stage, nothing can be worked out.
        if not (mistakes and (root.groups or statement.gamma_delays)):
            notes += group_warnings(statement)
            _check_uses(model, statement, root, mistakes)
    mistakes.raise_any()
    return model, notes


def _refuse_unused(statement: Statement, base: Model, mistakes: Mistakes) -> None:
    """Refuse a new parameter that nothing uses, which is probably a mistyped override."""
    words = json.dumps(
        {k: v for k, v in statement.document.items() if k != "parameters"},
        default=str,
        ensure_ascii=False,
    )
    for name in (name for name in statement.info if name not in base.parameters):
        if not re.search(rf"\b{name}\b", canonical(words)):
            with mistakes.noted():
                require_known(name, base.parameters, "parameter, which nothing in the file uses:")
