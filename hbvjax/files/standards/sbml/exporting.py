"""From a model to SBML Level 3 Version 2: each compartment a species, each flow a reaction."""

import itertools
import math
import re
import unicodedata
from collections.abc import Iterable, Mapping

import sympy

from hbvjax.common.errors import ComputationError, InputError, listing
from hbvjax.common.notices import Code, Notice
from hbvjax.expressions.arithmetic import Number
from hbvjax.expressions.expression import Expression
from hbvjax.expressions.from_sympy import exact
from hbvjax.expressions.printing.latex_names import greek_name
from hbvjax.expressions.printing.text import tree_text, with_names
from hbvjax.expressions.tree import Call, Chain, Constant, Link, Tree, names_in
from hbvjax.files.standards.libraries import Element, library
from hbvjax.files.standards.names import Namer
from hbvjax.model.closures import traced_model
from hbvjax.model.dynamics import has_noise, scope
from hbvjax.model.events import Event, Events, listed_times, stated_max_step
from hbvjax.model.flows import Balance, Flow, Infection
from hbvjax.model.memory.fractional import derivative_of
from hbvjax.model.memory.history import may_read_the_past, stated_history
from hbvjax.model.model import Model
from hbvjax.model.parameters.series import Series, Steps
from hbvjax.model.quantities import quantity
from hbvjax.model.stated import stated_period
from hbvjax.model.symbolic import NOT_ARITHMETIC, on_symbols, symbolic_state
from hbvjax.model.symbolic import TIME as SYMBOLIC_TIME
from hbvjax.model.values import initial_vector
from hbvjax.structure.as_symbols import in_symbols

from .annotation import Annotation, annotation_xml
from .mathematics import ONE, PI, TIME, ZERO, as_boolean, chained, named, times
from .nodes import node_of
from .opening import errors_in


def _identifier(name: str) -> str:
    """Spell a name as a valid SBML identifier."""
    letters = "".join(
        greek_name(letter) or letter for letter in unicodedata.normalize("NFKD", name)
    )
    word = re.sub(r"[^A-Za-z0-9_]+", "_", re.sub(r"[\u0300-\u036f]", "", letters))
    return word if re.match("[A-Za-z]", word) else f"x{word}"


def _series(series: Series, now: Tree) -> Tree:
    """Write a time series as a piecewise function of the time."""
    points = [
        (Constant(t), Constant(v))
        for t, v in zip(series.times.tolist(), series.values.tolist(), strict=True)
    ]
    pieces: list[Tree] = [points[0][1], Call("<", (now, points[0][0]))]
    for (start, value), (end, following) in itertools.pairwise(points):
        slope = Constant((following.value - value.value) / (end.value - start.value))
        line = chained(value, "+", times(slope, chained(now, "-", start)))
        pieces += [value if isinstance(series, Steps) else line, Call("<", (now, end))]
    return Call("piecewise", (*pieces, points[-1][1]))


class _Exporter:
    """Writes the parts of a model into a libSBML model."""

    def __init__(self, model: Model, target: Element):
        self.model, self.target, self.system = model, target, in_symbols(model)
        names = [*model.compartments, *model.parameters, *map(str, self.system.definitions)]
        self.namer = Namer(name for name in names if _identifier(name) == name)
        self.ids = {n: n if _identifier(n) == n else self.namer(_identifier(n)) for n in names}
        start = float(model.span[0])
        self.now = chained(TIME, "+", Constant(start)) if start else TIME  # SBML starts at 0
        self._first = scope(model, start, initial_vector(model))

    def _guarded(self, tree: Tree) -> Tree:
        """Guard each division by a class that starts empty, since 0/0 is 0 here but not in SBML."""
        if isinstance(tree, Call):
            return Call(tree.function, tuple(map(self._guarded, tree.arguments)))
        if not isinstance(tree, Chain):
            return tree
        links = tuple(Link(one.operator, self._guarded(one.operand)) for one in tree.links)
        guarded: Tree = Chain(self._guarded(tree.first), links)
        for divisor in (one.operand for one in links if one.operator == "/"):
            if Expression(tree_text(divisor))(self.model.span[0], self._first) == 0:
                guarded = Call("where", (Call("==", (divisor, ZERO)), ZERO, guarded))
        return guarded

    def tree(self, value: Number) -> Tree:
        def meaning(name: str) -> Tree:
            return named(self.ids[name]) if name in self.ids else self.now if name == "t" else PI

        tree = self._guarded(self.system.order.tree(exact(value)))
        return with_names(tree, lambda node: meaning(node.name))

    def parameter(
        self, name: str, value: float | None, meaning: str = "", *, changes: bool
    ) -> None:
        element = self.target.createParameter()
        element.setId(name)
        element.setConstant(not changes)
        if value is not None:
            element.setValue(float(value))
        if meaning:
            element.setName(meaning)

    def rule(self, name: str, formula: Tree, meaning: str = "") -> None:
        self.parameter(name, None, meaning, changes=True)
        rule = self.target.createAssignmentRule()
        rule.setVariable(name)
        rule.setMath(node_of(formula))

    def values(self) -> None:
        changed, info = Events(self.model).parameters, self.model.parameter_info
        for name, value in self.model.parameters.items():
            if isinstance(value, Series):
                self.rule(self.ids[name], _series(value, self.now), info[name].meaning)
            else:
                self.parameter(self.ids[name], value, info[name].meaning, changes=name in changed)
        for symbol, formula in self.system.definitions.items():
            self.rule(self.ids[symbol.name], self.tree(formula))

    def _formulae_of_first_values(self) -> Mapping[str, Number]:
        try:
            return on_symbols(self.model).initial_state
        except NOT_ARITHMETIC:
            return {}

    def species(self) -> None:
        home = self.target.createCompartment()
        home.setId(self.namer("population"))
        home.setSize(1.0)
        home.setSpatialDimensions(3)
        home.setConstant(True)
        formulae = self._formulae_of_first_values()
        for name, value in self.model.initial_state.items():
            species = self.target.createSpecies()
            species.setId(self.ids[name])
            species.setCompartment(home.getId())
            species.setInitialAmount(float(value))
            species.setHasOnlySubstanceUnits(True)
            species.setBoundaryCondition(False)
            species.setConstant(False)
            if getattr(formulae.get(name), "free_symbols", None):
                assignment = self.target.createInitialAssignment()
                assignment.setSymbol(self.ids[name])
                assignment.setMath(node_of(self.tree(formulae[name])))

    def reaction(self, flow: Flow) -> str:
        reaction, rate = self.target.createReaction(), self.tree(flow.rate)
        reaction.setId(self.namer(_identifier(flow.label)))
        reaction.setReversible(isinstance(flow, Balance))
        sides = ((flow.source, reaction.createReactant), (flow.target, reaction.createProduct))
        for name, create in ((str(name), create) for name, create in sides if name):
            reference = create()
            reference.setSpecies(self.ids[name])
            reference.setStoichiometry(1.0)
            reference.setConstant(True)
        others = {
            self.ids[n] for n in self.model.compartments if n not in (flow.source, flow.target)
        }
        for name in (name for name in names_in(rate) if name in others):
            reaction.createModifier().setSpecies(name)
        reaction.createKineticLaw().setMath(node_of(rate))
        return reaction.getId()

    def quantity(self, given: Number) -> Tree:
        if isinstance(given, str) or callable(given):
            own = given if callable(given) else quantity(self.model, given)
            given = own(SYMBOLIC_TIME, symbolic_state(self.model))
        is_a_test = isinstance(given, sympy.logic.boolalg.Boolean) and not given.is_Symbol
        value = sympy.Piecewise((1, given), (0, True)) if is_a_test else exact(given)
        if "total" not in self.ids:
            value = value.subs(
                sympy.Symbol("total"), sympy.Add(*map(sympy.Symbol, self.model.compartments))
            )
        return self.tree(value)

    def _timed(self, event: Event, first: Number, passed: int) -> tuple[Tree, dict[str, Tree]]:
        """Return the trigger of a timed event, and the assignment that counts its repeats.

        `passed` is the number of repeats before the model's start.
        """
        time, count = self.quantity(first), {}
        if event.every is not None:
            name = self.namer("repeats")
            self.parameter(name, passed, "how often an event has fired", changes=True)
            time = chained(time, "+", times(self.quantity(event.every), named(name)))
            count = {name: chained(named(name), "+", ONE)}
        tests = [Call(">=", (self.now, time))]
        if event.until is not None:
            latest = chained(
                self.quantity(event.until), "+", times(Constant(1e-9), self.quantity(event.every))
            )
            tests.append(Call("<=", (time, latest)))
        return times(*tests), count

    def events(self) -> None:
        events, start = Events(self.model), self.model.span[0]
        stated = Events(on_symbols(self.model)).all
        # In the order in which they fire if they coincide.
        entries: list[tuple[Event, Tree, dict[str, Tree]]] = [
            (stated[i], as_boolean(self.quantity(stated[i].when)), {}) for i in events.triggered
        ]
        firsts = (first for one in stated if one.when is None for first in listed_times(one.at))
        for index, first, time, every, _ in zip(
            events.timed, firsts, *events.timetable(), strict=True
        ):
            passed = max(0, math.ceil((start - time) / every - 1e-9)) if every else 0
            if every or time >= start:
                entries.append((stated[index], *self._timed(stated[index], first, passed)))
        is_ranked = len(entries) > 1 and not all(event.together for event in stated)
        for place, (event, condition, count) in enumerate(entries):
            element = self.target.createEvent()
            element.setId(self.namer(_identifier(event.name or f"event_{place + 1}")))
            element.setUseValuesFromTriggerTime(event.together)
            trigger = element.createTrigger()
            trigger.setInitialValue(event.when is not None and not event.from_start)
            trigger.setPersistent(event.together)
            trigger.setMath(node_of(condition, is_condition=True))
            if is_ranked:
                element.createPriority().setMath(node_of(Constant(float(len(entries) - place))))
            values = {self.ids[name]: self.quantity(value) for name, value in event.set.items()}
            for name, value in (values | count).items():
                assignment = element.createEventAssignment()
                assignment.setVariable(name)
                assignment.setMath(node_of(value))

    def notes(self) -> list[Notice]:
        notes = []
        if renamed := [f"{name} as {own}" for name, own in self.ids.items() if name != own]:
            text = f"SBML's names are plain ASCII, so it has {listing(renamed)}."
            notes.append(Notice(Code.RENAMED, text))
        if start := self.model.span[0]:
            text = f"SBML's time begins at 0, which is the model's {start:g}."
            notes.append(Notice(Code.ORIGIN_ASSUMED, text))
        return notes


def _annotation(exporter: _Exporter, reactions: Iterable[tuple[str, Flow]]) -> Annotation:
    model, reactions = exporter.model, list(reactions)
    keys: dict[str, object] = {"end": model.span[1] - model.span[0], "time_unit": model.time_unit}
    keys |= {"max_step": stated_max_step(model), "period": float(stated_period(model) or 0)}
    return Annotation(
        infected=[exporter.ids[name] for name in model.infected],
        infections=[name for name, flow in reactions if isinstance(flow, Infection)],
        flow_names={
            own: flow.name
            for own, flow in reactions
            if flow.name not in (None, own) and not isinstance(flow, Balance)
        },
        keys={key: value for key, value in keys.items() if value},
    )


def sbml_text(model: Model) -> tuple[str, list[Notice]]:
    """Write a model as SBML, and return the text and any warnings."""
    if derivative_of(model):
        raise InputError(
            "SBML has no fractional derivatives, so this model cannot be written in it."
        )
    if has_noise(model):
        raise InputError("SBML has no noise in its equations. Remove the noise to write the rest.")
    if may_read_the_past(traced_model(model)) and stated_history(model, model.span[0]):
        raise InputError("SBML takes the initial values for the history. Remove `history` first.")
    sbml = library("libsbml")
    document = sbml.SBMLDocument(3, 2)
    target = document.createModel()
    target.setName(model.name)
    try:
        exporter = _Exporter(model, target)
        exporter.species()
        exporter.values()
        reactions = [(exporter.reaction(flow), flow) for flow in exporter.system.flows]
        exporter.events()
    except (ComputationError, *NOT_ARITHMETIC) as error:
        raise InputError(f"The model cannot be written as SBML. {error}") from None
    target.setId(exporter.namer(_identifier(model.name)))
    target.setAnnotation(annotation_xml(_annotation(exporter, reactions)))
    if errors := errors_in(document):
        raise InputError(f"The model cannot be written as valid SBML: {errors[0]}")
    return sbml.writeSBMLToString(document), exporter.notes()
