"""PEtab's measurements and observables as the series of a fit.

A placeholder of an observable becomes a parameter that the conditions set. Where it differs among
the rows of one condition, the observable becomes several series.
"""

import itertools
import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from hbvjax.common.errors import InputError, error_prefix, suggestion
from hbvjax.expressions.printing.text import with_names
from hbvjax.expressions.tree import Constant, Name, Tree, names_in
from hbvjax.files.standards.formulae import parse_formula
from hbvjax.files.standards.sbml.mathematics import PI, TIME, evaluated, named

from .tables import PetabRow, PetabTables

_KINDS = {"observableParameter": "observableParameters", "noiseParameter": "noiseParameters"}

Overrides = Mapping[str, float | str]


class Experiment(NamedTuple):
    """One solve: a simulation condition, and its pre-equilibration condition if it has one."""

    condition: str
    before: str | None


class Measurement(NamedTuple):
    experiment: Experiment
    time: float
    value: float
    sigma: float  # it multiplies the formula


@dataclass
class MeasuredSeries:
    """The measurements of one observable that share a noise formula and overrides."""

    formula: Tree
    noise: Tree | None
    is_logarithmic: bool
    points: list[Measurement] = field(default_factory=list)
    overrides: dict[Experiment, Overrides] = field(default_factory=dict)


def as_tree(value: float | str) -> Tree:
    return named(value) if isinstance(value, str) else Constant(value)


class _Observable:
    """A row of the observable table, with its formulae parsed."""

    def __init__(self, row: PetabRow, known: Collection[str]):
        self.name, self._row, self._known = row.text("observableId"), row, known
        row.choice("noiseDistribution", ("normal",))
        self.scale = row.choice("observableTransformation", ("lin", "log", "log10"))
        self.formula = self._parsed("observableFormula", {})
        self.noise = self._parsed("noiseFormula", {self.name: self.formula})

    def _is_placeholder(self, name: str) -> bool:
        return bool(re.fullmatch(rf"({'|'.join(_KINDS)})\d+_{re.escape(self.name)}", name))

    def _parsed(self, column: str, meanings: Mapping[str, Tree]) -> Tree:
        def meaning(node: Name) -> Tree:
            if node.name in self._known or self._is_placeholder(node.name):
                return named(node.name)
            if found := {"time": TIME, "t": TIME, "pi": PI, **meanings}.get(node.name):
                return found
            raise InputError(f"Unknown name '{node.name}'. {suggestion(node.name, self._known)}")

        with error_prefix(f"{self._row.where}: {column}: "):
            return with_names(parse_formula(self._row.text(column)), meaning)

    def overrides(self, row: PetabRow, parameters: Collection[str]) -> dict[str, float | str]:
        """Return the values that one measurement gives to the placeholders."""
        found = {
            f"{kind}{place}_{self.name}": value
            for kind, column in _KINDS.items()
            for place, value in enumerate(row.listed(column), start=1)
        }
        wanted = set(filter(self._is_placeholder, names_in(self.formula, self.noise)))
        for name in sorted(wanted ^ set(found)):
            fault = "has no value" if name in wanted else "is given, but is in no formula"
            raise row.error(f"{name} {fault}. Check {' and '.join(_KINDS.values())}.")
        for value in found.values():
            if not (value in parameters if isinstance(value, str) else math.isfinite(value)):
                raise row.error(f"'{value}' is no finite number, and not in the parameter table.")
        return found


def _known(row: PetabRow, column: str, table: Collection[str]) -> str:
    if (name := row.text(column)) not in table:
        raise row.error(f"Unknown {column} '{name}'. {suggestion(name, table)}")
    return name


def _experiment_of(row: PetabRow, conditions: Collection[str]) -> Experiment:
    equilibrates = "preequilibrationConditionId" in row.cells
    before = _known(row, "preequilibrationConditionId", conditions) if equilibrates else None
    return Experiment(_known(row, "simulationConditionId", conditions), before)


def _time(row: PetabRow) -> float:
    if row.listed("time") == (math.inf,):
        raise row.error("A measurement at steady state (time inf) is not supported.")
    if row.number("time") < 0:
        raise row.error("The time must be 0 or more.")
    return row.number("time")


def measured_series(tables: PetabTables, known: Collection[str]) -> dict[str, MeasuredSeries]:
    """Sort the measurements into series. `known` are the names that formulae may use."""
    observables: dict[str, _Observable] = {}
    found: dict[str, MeasuredSeries] = {}
    for row in tables.measurements:
        name = _known(row, "observableId", tables.observables)
        if name not in observables:
            observables[name] = _Observable(tables.observables[name], known)
        observable, experiment = observables[name], _experiment_of(row, tables.conditions)
        overrides, noise, sigma = observable.overrides(row, tables.parameters), None, 1.0
        if all(isinstance(overrides.get(one), float) for one in names_in(observable.noise)):
            sigma = evaluated(observable.noise, overrides)
            overrides = {n: v for n, v in overrides.items() if n in names_in(observable.formula)}
        else:
            noise = observable.noise
        for count in itertools.count(1):
            blank = MeasuredSeries(observable.formula, noise, observable.scale != "lin")
            series = found.setdefault(name if count == 1 else f"{name} ({count})", blank)
            if (
                series.noise == noise
                and series.overrides.setdefault(experiment, overrides) == overrides
            ):
                break
        sigma *= math.log(10) if observable.scale == "log10" else 1.0
        series.points.append(Measurement(experiment, _time(row), row.number("measurement"), sigma))
    if not found:
        raise InputError("There are no measurements.")
    return found
