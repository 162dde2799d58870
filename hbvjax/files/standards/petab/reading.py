"""A PEtab problem as the keys of a model file, with its data in the [fit] table."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

from hbvjax.common.errors import listing
from hbvjax.common.notices import Code, Notice
from hbvjax.expressions.printing.text import with_names
from hbvjax.expressions.tree import Tree, names_in
from hbvjax.files.model_file.document import Document
from hbvjax.files.standards.names import Namer
from hbvjax.files.standards.sbml.contents import SbmlModel, Variable
from hbvjax.files.standards.sbml.importing import Importer
from hbvjax.files.standards.sbml.mathematics import named
from hbvjax.files.standards.sbml.reading import read_contents
from hbvjax.files.text import naming

from .conditions import InitialOverride, add_parameters, add_targets, settings_of
from .measurements import Experiment, MeasuredSeries, as_tree, measured_series
from .parameters import free_entry, is_estimated
from .tables import PetabRow, PetabTables, read_tables

_Settings = dict[str, float | str]


def _fill_placeholders(
    contents: SbmlModel, series: MeasuredSeries, own: Mapping[Experiment, _Settings]
) -> None:
    """Replace each placeholder by its value, or by a new parameter if conditions differ."""
    meanings: dict[str, Tree] = {}
    for name in next(iter(series.overrides.values())):
        values = {experiment: overrides[name] for experiment, overrides in series.overrides.items()}
        if len(set(values.values())) == 1:
            meanings[name] = as_tree(next(iter(values.values())))
            continue
        contents.variables[parameter := contents.namer(name)] = Variable(1.0)
        meanings[name] = named(parameter)
        for experiment, value in values.items():
            own[experiment][parameter] = value
    series.formula = with_names(series.formula, lambda node: meanings.get(node.name, node))
    series.noise = series.noise and with_names(series.noise, lambda n: meanings.get(n.name, n))


def _labels(experiments: Sequence[Experiment]) -> dict[Experiment, str]:
    counts = Counter(experiment.condition for experiment in experiments)
    return {
        experiment: f"{experiment.condition} after {experiment.before}"
        if experiment.before and counts[experiment.condition] > 1
        else experiment.condition
        for experiment in experiments
    }


def _data(
    series: Mapping[str, MeasuredSeries], labels: Mapping[Experiment, str]
) -> tuple[Document, dict[str, str]]:
    """Return the data table, and the name of each series' column of sigmas.

    A repeated measurement has a row of its own.
    """
    experiments, namer = list(labels), Namer(series)
    rows: dict[tuple[int, float, int], dict[str, float]] = {}
    sigmas = {
        name: namer(f"{name} sigma")
        for name, one in series.items()
        if one.noise is None or any(point.sigma != 1 for point in one.points)
    }
    for name, one in series.items():
        seen: Counter[tuple[int, float]] = Counter()
        for point in one.points:
            key = experiments.index(point.experiment), point.time
            row = rows.setdefault((*key, seen[key]), {})
            row |= {name: point.value} | ({sigmas[name]: point.sigma} if name in sigmas else {})
            seen[key] += 1
    keys = sorted(rows)
    table = {
        "t": [time for _, time, _ in keys],
        "labels": [labels[experiments[place]] for place, _, _ in keys],
        "values": {c: [rows[key].get(c, "") for key in keys] for c in (*series, *sigmas.values())},
    }
    return table, sigmas


def _condition(
    importer: Importer,
    overrides_of_starts: Mapping[str, InitialOverride],
    row: PetabRow,
    settings: _Settings,
    is_preequilibrated: bool,
) -> Document:
    """Translate one condition to its entry in [fit.conditions]."""
    found: Document = {}
    for name, given in settings.items():
        value = importer.in_parameters(given) if isinstance(given, str) else given
        if name in overrides_of_starts:
            found |= {overrides_of_starts[name].value: value, overrides_of_starts[name].is_given: 1}
        if name not in overrides_of_starts or (is_preequilibrated and name in importer.states):
            if importer.stores[name].name != name:
                raise row.error(f"Setting '{name}' anew after a steady state is not supported.")
            found[importer.spelling(name)] = value
    return found


def _notes(tables: PetabTables) -> list[Notice]:
    notes, rows = list(tables.notes), tables.parameters.items()
    if names := [name for name, row in rows if "nominalValue" not in row.cells]:
        text = f"With no nominal value, these take the middle of their bounds: {listing(names)}."
        notes.append(Notice(Code.CONSTANT_ASSUMED, text))
    if names := [name for name, row in rows if "initializationPriorParameters" in row.cells]:
        text = f"Searches start anywhere, whatever the initialization prior of: {listing(names)}."
        notes.append(Notice(Code.NOT_CONVERTED, text))
    return notes


def _likelihood(importer: Importer, series: Mapping[str, MeasuredSeries]) -> Document:
    logarithmic = [name for name, one in series.items() if one.is_logarithmic]
    is_all = len(logarithmic) == len(series)
    return {
        "loss": "lognormal" if is_all else "gaussian",
        "lognormal": [] if is_all else logarithmic,
        "observe": {name: importer.text(one.formula) for name, one in series.items()},
        "noise_formula": {
            name: importer.text(one.noise) for name, one in series.items() if one.noise
        },
    }


def read_petab(path: Path, infected: Sequence[str] = ()) -> tuple[Document, list[Notice]]:
    """Read a PEtab problem, and return the keys of a model file and any warnings."""
    tables = read_tables(path)
    with naming(tables.model):
        contents, _ = read_contents(tables.model)
    add_parameters(contents, tables)
    columns = (name for row in tables.conditions.values() for name in row.cells)
    known = [*contents.variables, *contents.rules, *(r.name for r in contents.reactions), *columns]
    series = measured_series(tables, dict.fromkeys(known))
    labels = _labels(
        list(dict.fromkeys(point.experiment for one in series.values() for point in one.points))
    )
    used = {name: tables.conditions[name] for experiment in labels for name in experiment if name}
    formulae = [tree for one in series.values() for tree in (one.formula, one.noise) if tree]
    read = names_in(*formulae)
    overrides_of_starts = add_targets(contents, tables, list(used.values()), read)
    own = {experiment: settings_of(used[experiment.condition], tables) for experiment in labels}
    for one in series.values():
        _fill_placeholders(contents, one, own)

    importer = Importer(contents, formulae)
    earlier = {
        experiment.before: f"{experiment.before}, at rest"
        for experiment in labels
        if experiment.before
    }
    conditions = {
        label: _condition(
            importer,
            overrides_of_starts,
            used[experiment.condition],
            own[experiment],
            bool(experiment.before),
        )
        for experiment, label in labels.items()
    } | {
        label: _condition(
            importer, overrides_of_starts, used[name], settings_of(used[name], tables), False
        )
        for name, label in earlier.items()
    }
    data, sigmas = _data(series, labels)
    if len(conditions) == 1 and not any(conditions.values()):
        del data["labels"]
    rows = tables.parameters.items()
    fit = _likelihood(importer, series) | {
        "noise": sigmas,
        "free": {importer.spelling(n): free_entry(row) for n, row in rows if is_estimated(row)},
        "conditions": conditions if "labels" in data else {},
        "steady_state": {
            label: earlier[experiment.before]
            for experiment, label in labels.items()
            if experiment.before
        },
        "data": data,
    }
    document = importer.document(infected) | {"end": max(data["t"]) or 1.0}
    document["fit"] = {"non_negative": False} | {key: value for key, value in fit.items() if value}
    return document, [*importer.notes, *_notes(tables)]
