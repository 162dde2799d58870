"""From the keys of a model file to a model, with every mistake named."""

import graphlib
import json
import re
from collections.abc import Collection
from pathlib import Path

from hbvjax.common.errors import InputError, choose, listing, require_known
from hbvjax.common.notices import Notice
from hbvjax.expressions.expression import ALWAYS_KNOWN, Expression
from hbvjax.expressions.tokens import canonical
from hbvjax.model.flows import Flow, Infection
from hbvjax.model.model import Model
from hbvjax.model.parameters import INITIAL_VALUE, ParameterInfo, checked
from hbvjax.model.vocabulary import vocabulary
from hbvjax.models import BUILT_IN

from .document import Document, Entry
from .file_model import FileModel, Outline, StatedFlow, Statement
from .parameters import read_parameter
from .problems import control_problem_of, fit_settings, scenarios_of

FORMAT_VERSION = 1
LIMITS = {"compartments": 500, "parameters": 5000, "definitions": 5000, "flows": 10_000}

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


def _outline(root: Entry, base: Model | None, path: Path) -> Outline:
    inherited = base or Model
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
    return Outline(
        name=root["name"].text(base.name if base else path.stem),
        reference=root["reference"].text(inherited.reference),
        compartments=compartments,
        infected=tuple(dict.fromkeys(infected)) if root["infected"] else inherited.infected,
        span=(start, end),
        time_unit=root["time_unit"].text(inherited.time_unit),
    )


def _definitions(section: Entry, known: Collection[str]) -> dict[str, Expression]:
    """In an order in which each follows those that it uses."""
    parsed = {name: entry.expression(known) for name, entry in section.named().items()}
    needs = {name: [n for n in parsed[name].names if n in parsed] for name in parsed}
    try:
        return {name: parsed[name] for name in graphlib.TopologicalSorter(needs).static_order()}
    except graphlib.CycleError as error:
        circle = " -> ".join(reversed(error.args[1]))
        raise section.error(f"These definitions are circular: {circle}.") from None


def _flow(entry: Entry, outline: Outline, known: Collection[str]) -> StatedFlow:
    entry.only(("name", "from", "to", "rate", "infection"))
    source, target = (
        canonical(entry[end].text()) if entry[end] else None for end in ("from", "to")
    )
    for end, name in (("from", source), ("to", target)):
        if name is not None:
            with entry[end].blamed():
                require_known(name, outline.compartments, "compartment")
    if source == target:
        raise entry.error("A flow needs `from`, `to` or both, and they must differ.")
    infection = entry["infection"].flag(False)
    if infection and outline.infected and target not in outline.infected:
        raise entry.error(f"An infection must lead to one of: {listing(outline.infected)}.")
    name = canonical(entry["name"].text()) if entry["name"] else None
    return StatedFlow(
        Infection if infection else Flow, source, target, entry["rate"].expression(known), name
    )


def _by_compartment(
    section: Entry, allowed: Collection[str], known: Collection[str], what: str
) -> dict[str, Expression]:
    for name, entry in section.named().items():
        with entry.blamed():
            require_known(name, allowed, what)
    return {name: entry.expression(known) for name, entry in section.named().items()}


def _constant(
    section: Entry, compartments: Collection[str], known: Collection[str], fixed: Collection[str]
) -> dict[str, Expression]:
    expressions = _by_compartment(section, compartments, known, "compartment")
    for name, entry in section.named().items():
        for used in expressions[name].names:
            if used not in (*fixed, *ALWAYS_KNOWN):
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


def build_model(document: Document, path: Path) -> tuple[Model, list[Notice]]:
    """The model, and what was assumed in reading it."""
    root = Entry(document).only(_KEYS)
    if root["format_version"].number(FORMAT_VERSION) > FORMAT_VERSION:
        raise InputError("This file is from a newer version of hbvjax. Upgrade to open it.")
    for key, limit in LIMITS.items():
        listed = root[key].value
        if isinstance(listed, dict | list) and len(listed) > limit:
            raise root[key].error(f"There are {len(listed):,}; the limit is {limit:,}.")
    base = choose(root["model"].text(), BUILT_IN, "built-in model")() if root["model"] else None
    outline = _outline(root, base, path)
    notes: list[Notice] = []
    compartments = outline.compartments
    _require_one_form(root, base, compartments)

    values, info = (base.parameters, base.parameter_info) if base else ({}, {})
    for name, entry in root["parameters"].named().items():
        about = info.get(name, ParameterInfo())
        values[name], info[name] = read_parameter(name, entry, about, path.parent, outline, notes)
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
        outline=outline,
        info=info,
        initial=_constant(root["compartments"], compartments, known, fixed),
        definitions=definitions,
        constants={name: value for name, value in definitions.items() if name in fixed},
        flows=[_flow(entry, outline, known) for entry in root["flows"].items()],
        equations=_by_compartment(root["equations"], compartments, known, "compartment"),
        new_infections=_by_compartment(
            root["new_infections"],
            outline.infected or compartments,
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
