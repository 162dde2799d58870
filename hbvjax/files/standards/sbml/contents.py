"""What an SBML model states, as plain data in which all mathematics is syntax trees."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from hbvjax.common.errors import InputError, listing
from hbvjax.common.notices import Code, Notice
from hbvjax.expressions.tree import Constant, Tree, names_in
from hbvjax.files.standards.libraries import Element
from hbvjax.files.standards.names import Namer

from .mathematics import Translator, as_boolean, evaluated, named
from .opening import event_label

_SECONDS = {1: "second", 60: "minute", 3600: "hour", 86400: "day", 604800: "week"}
_YEAR = 365.25 * 86400


@dataclass
class Variable:
    """A parameter, a compartment's size, a species or a stoichiometry that has an identifier."""

    value: float | None
    meaning: str = ""
    is_species: bool = False
    reacts: bool = False  # a species that reactions may change
    volume: str | None = None  # the compartment, if its symbol means a concentration
    is_value_an_amount: bool = True
    home: str | None = None
    conversion: str | None = None


class Reaction(NamedTuple):
    name: str
    law: Tree
    reactants: list[tuple[str, Tree]]  # each with its stoichiometry
    products: list[tuple[str, Tree]]


class SbmlEvent(NamedTuple):
    """An SBML event: its trigger, its assignments and its flags."""

    label: str
    name: str
    condition: Tree
    assignments: dict[str, Tree]
    may_fire_at_start: bool
    is_persistent: bool
    reads_at_trigger: bool
    priority: Tree | None


@dataclass
class SbmlModel:
    """The contents of an SBML model.

    `rules` are the assignment rules, `rates` the rate rules, and `starts` the initial assignments.
    """

    name: str
    time_unit: str
    namer: Namer
    variables: dict[str, Variable] = field(default_factory=dict)
    rules: dict[str, Tree] = field(default_factory=dict)
    rates: dict[str, Tree] = field(default_factory=dict)
    starts: dict[str, Tree] = field(default_factory=dict)
    reactions: list[Reaction] = field(default_factory=list)
    events: list[SbmlEvent] = field(default_factory=list)
    notes: list[Notice] = field(default_factory=list)

    def trees(self) -> Iterator[Tree]:
        """Yield every formula of the model."""
        yield from (*self.rules.values(), *self.rates.values(), *self.starts.values())
        for one in self.reactions:
            yield from (one.law, *(count for _, count in (*one.reactants, *one.products)))
        for event in self.events:
            yield from (event.condition, *event.assignments.values())


def _time_unit(model: Element) -> str:
    """Return the name of the time unit that the file states, or ""."""
    stated = model.getUnitDefinition(model.getTimeUnits() or "time")
    if stated is None or stated.getNumUnits() != 1 or not stated.getUnit(0).isSecond():
        return ""
    unit = stated.getUnit(0)
    seconds = unit.getMultiplier() * 10.0 ** min(unit.getScale(), 300)
    for length, name in (*_SECONDS.items(), (_YEAR / 12, "month"), (_YEAR, "year")):
        if unit.getExponent() == 1 and math.isclose(seconds, length, rel_tol=0.02):
            return name
    return ""


def _variable(element: Element, value: float | None) -> Variable:
    meaning = element.getName() if element.getName() != element.getId() else ""
    return Variable(None if value is None or math.isnan(value) else value, meaning)


def _parameter(element: Element) -> Variable:
    return _variable(element, element.getValue() if element.isSetValue() else None)


def _species(model: Element, element: Element) -> Variable:
    home, is_amount = element.getCompartment(), not element.isSetInitialConcentration()
    value = element.getInitialAmount() if is_amount else element.getInitialConcentration()
    found = _variable(element, value if not is_amount or element.isSetInitialAmount() else None)
    is_a_point = model.getCompartment(home).getSpatialDimensionsAsDouble() == 0
    found.is_species, found.home, found.is_value_an_amount = True, home, is_amount
    found.reacts = not (element.getBoundaryCondition() or element.getConstant())
    found.volume = None if element.getHasOnlySubstanceUnits() or is_a_point else home
    found.conversion = element.getConversionFactor() or model.getConversionFactor() or None
    return found


class _ElementReader:
    """Reads the reactions and events of a libSBML model, noting any that has no formula."""

    def __init__(self, model: Element):
        taken = (one.getId() for one in model.getListOfAllElements())
        name = model.getName() or model.getId()
        self.contents = SbmlModel(name, _time_unit(model), Namer([*taken, "t", "pi"]))
        self.translate = Translator(model, self.contents.namer)
        self.empty: list[str] = []

    def math(self, element: Element, where: str, local: dict[str, Tree] = {}) -> Tree | None:
        if element is None or element.getMath() is None:
            self.empty.append(where)
            return None
        return self.translate(element.getMath(), where, local)

    def _stoichiometry(self, reference: Element, where: str) -> Tree:
        if reference.getLevel() == 2 and reference.isSetStoichiometryMath():
            return self.translate(reference.getStoichiometryMath().getMath(), where)
        stated = _variable(reference, reference.getStoichiometry() / reference.getDenominator())
        if reference.getLevel() > 2 and reference.isSetId():
            self.contents.variables[reference.getId()] = stated
            return named(reference.getId())
        if stated.value is None or math.isinf(stated.value):
            raise InputError(f"In {where}, '{reference.getSpecies()}' has no stoichiometry.")
        return Constant(stated.value)

    def reaction(self, element: Element) -> Iterator[Reaction]:
        name, law = element.getId(), element.getKineticLaw()
        local: dict[str, Tree] = {}
        where = f"reaction '{name}'"
        for one in () if law is None else law.getListOfParameters():
            local[one.getId()] = named(own := self.contents.namer(f"{name}_{one.getId()}"))
            self.contents.variables[own] = _parameter(one)
        reactants, products = (
            [(one.getSpecies(), self._stoichiometry(one, where)) for one in side]
            for side in (element.getListOfReactants(), element.getListOfProducts())
        )
        if (rate := self.math(law, where, local)) is not None:
            yield Reaction(name, rate, reactants, products)

    def event(self, element: Element, place: int) -> Iterator[SbmlEvent]:
        where, trigger = event_label(element, place), element.getTrigger()
        condition = self.math(trigger, f"the trigger of {where}")
        assigned = {
            one.getVariable(): self.math(one, f"an assignment of {where}")
            for one in element.getListOfEventAssignments()
        }
        assignments = {name: value for name, value in assigned.items() if value is not None}
        priority = self.math(element.getPriority(), where) if element.isSetPriority() else None
        if condition is not None and assignments:
            yield SbmlEvent(
                label=where,
                name=element.getId(),
                condition=as_boolean(condition),
                assignments=assignments,
                may_fire_at_start=not trigger.getInitialValue(),
                is_persistent=trigger.getPersistent(),
                reads_at_trigger=element.getUseValuesFromTriggerTime(),
                priority=priority,
            )


def _numbers_as_values(contents: SbmlModel) -> None:
    """Turn each rule or initial assignment that is only a number into a value that can be set."""
    for formulae in (contents.rules, contents.starts):
        for name in [name for name, tree in formulae.items() if not names_in(tree)]:
            variable, value = contents.variables[name], evaluated(formulae[name], {})
            # A concentration that a rule fixes does not follow its volume, as a constant one does.
            if math.isfinite(value) and not variable.is_species:
                variable.value = value
                del formulae[name]


def contents_of(model: Element) -> SbmlModel:
    """Read a libSBML model into plain data."""
    read = _ElementReader(model)
    found = read.contents
    found.variables |= {one.getId(): _species(model, one) for one in model.getListOfSpecies()}
    found.variables |= {one.getId(): _parameter(one) for one in model.getListOfParameters()}
    for one in model.getListOfCompartments():
        found.variables[one.getId()] = _variable(one, one.getSize() if one.isSetSize() else None)
    for one in model.getListOfRules():
        if (rule := read.math(one, f"the rule for '{one.getVariable()}'")) is not None:
            (found.rates if one.isRate() else found.rules)[one.getVariable()] = rule
    for one in model.getListOfInitialAssignments():
        if (start := read.math(one, f"the initial assignment to '{one.getSymbol()}'")) is not None:
            found.starts[one.getSymbol()] = start
    for one in model.getListOfReactions():
        found.reactions += read.reaction(one)
    for place, one in enumerate(model.getListOfEvents()):
        found.events += read.event(one, place)
    _numbers_as_values(found)
    found.rules |= read.translate.parts

    ruled = {*found.rules, *found.starts}
    for name in (one.getId() for one in model.getListOfCompartments() if one.getId() not in ruled):
        if found.variables[name].value is None:
            found.variables[name].value = 1.0
            if model.getCompartment(name).getSpatialDimensionsAsDouble() != 0:
                text = f"The compartment '{name}' has no size, and is taken to have 1."
                found.notes.append(Notice(Code.CONSTANT_ASSUMED, text))
    if read.empty:
        text = f"These have no formula, and so no effect: {listing(read.empty)}."
        found.notes.append(Notice(Code.NOT_CONVERTED, text))
    if model.getNumConstraints():
        text = "The model's constraints do not change its course, and are not checked."
        found.notes.append(Notice(Code.NOT_CONVERTED, text))
    return found
