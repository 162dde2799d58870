"""From the contents of an SBML model to the keys of a model file."""

import math
from collections.abc import Collection, Iterable

from hbvjax.common.errors import InputError
from hbvjax.common.notices import Code, Notice
from hbvjax.expressions.printing.text import tree_text, with_names
from hbvjax.expressions.tree import Constant, Name, Tree, delays_in, names_in, walk
from hbvjax.files.model_file.document import Document

from .contents import SbmlEvent, SbmlModel
from .events import event_times, stored_values
from .mathematics import ONE, PI, RATE_OF, TIME, ZERO, named
from .reactions import SbmlFlow, flows_of_reaction, flows_of_rule
from .roles import Roles


class Importer:
    """Writes SBML's contents as a model file's, adding definitions as texts come to use them."""

    def __init__(self, contents: SbmlModel, further: Iterable[Tree] = ()):
        """Start an import. `further` are formulae whose text will be asked for."""
        self.contents, self.roles = contents, Roles(contents)
        self.notes = list(contents.notes)
        self._spellings = {TIME.name: "t", PI.name: "pi"}
        self._definitions: dict[str, Tree] = {}
        self._first_names: dict[str, str] = {}
        kept = [name for name in contents.variables if name not in contents.rules]
        self._unset = [n for n in kept if n not in contents.starts and not self._has_value(n)]
        self.stores = {n: self.roles.store_of(n) for n in kept if n not in self._unset}
        self.states = [name for name in self.stores if self.roles.is_state(name)]
        is_t_taken = "t" in {*contents.variables, *self.roles.formulae}
        reads_time = any(TIME in walk(tree) for tree in (*contents.trees(), *further))
        if is_t_taken and reads_time and contents.rules.get("t") != TIME:
            self._spellings["t"] = contents.namer("t_")
            text = f"The model's own 't' is named {self._spellings['t']}, since t is the time."
            self.notes.append(Notice(Code.RENAMED, text))

    def _has_value(self, name: str) -> bool:
        """Whether a variable has a value, or needs one and so will be refused when it is used."""
        variable = self.contents.variables[name]
        is_needed = variable.reacts or name in self.contents.rates or name in self.roles.assigned
        return is_needed or variable.value is not None

    def is_parameter(self, name: str) -> bool:
        """Whether a name becomes a parameter under its own symbol."""
        is_own = name in self.stores and self.stores[name].name == name
        return is_own and name not in self.states and self.roles.literal(name) is not None

    def spelling(self, name: str) -> str:
        """Return the model file's name for an SBML symbol, noting any definition it needs."""
        if name in self._unset:
            raise InputError(f"'{name}' has no value. Give it one.")
        if name.startswith(RATE_OF) and name not in self._spellings:
            self._spellings[name] = self.contents.namer(f"rate_of_{name.removeprefix(RATE_OF)}")
        if name not in self._definitions and (formula := self.roles.formula(name)) is not None:
            self._definitions[name] = formula
        return self._spellings.get(name, name)

    def in_parameters(self, name: str) -> str:
        """Write a constant's value with parameters alone, which is all that a condition may use."""

        return self.text(self._written_out(named(name), ZERO))

    def _written_out(self, tree: Tree, time: Tree) -> Tree:
        """Write a formula's first value in the parameters, with this in place of the time."""

        def meaning(node: Name) -> Tree:
            if node in (TIME, PI) or self.is_parameter(node.name):
                return time if node == TIME else node
            return self._written_out(self.roles.first_value(node.name), time)

        return with_names(tree, meaning)

    def _history(self) -> Document:
        """Return the initial assignments that read the time. In SBML they hold before 0 too."""
        if not any(map(delays_in, self.contents.trees())):
            return {}
        stores = (self.stores[name] for name in self.states)
        firsts = (self.roles.first_value(name) for name in self.states)
        before = {
            self.spelling(store.name): self._written_out(store.holding(first), TIME)
            for store, first in zip(stores, firsts, strict=True)
        }
        return {name: self.text(tree) for name, tree in before.items() if TIME in walk(tree)}

    def text(self, tree: Tree) -> str:
        def spelt(node: Name) -> Tree:
            is_hidden = node == PI and "pi" in {*self.contents.variables, *self.roles.formulae}
            return Constant(math.pi) if is_hidden else named(self.spelling(node.name))

        return tree_text(with_names(tree, spelt))

    def _entry(self, tree: Tree) -> float | str:
        return tree.value if isinstance(tree, Constant) else self.text(tree)

    def _at_start(self, tree: Tree) -> Tree:
        """Write a formula's initial value in terms of parameters and constant definitions."""

        def first(node: Name) -> Tree:
            name = node.name
            if node in (TIME, PI):
                return ZERO if node == TIME else node
            is_constant = name in self.stores and name not in self.states
            if self.is_parameter(name) or (is_constant and self.stores[name].name == name):
                return node
            if name not in self._first_names:
                stem = name.replace(RATE_OF, "rate_of_")
                self._first_names[name] = own = self.contents.namer(f"{stem}_0")
                self._definitions[own] = self._at_start(self.roles.first_value(name))
            return named(self._first_names[name])

        for name in self.roles.in_order(n for n in names_in(tree) if n not in (TIME.name, PI.name)):
            first(named(name))  # in order, so that a long chain is no deep recursion
        return with_names(tree, first)

    def _first_stored(self, name: str) -> Tree:
        store, literal = self.stores[name], self.roles.literal(name)
        first = self.roles.first_value(name)  # which refuses one that is missing or infinite
        if literal is not None:
            return Constant(-literal if store.is_negated else literal)
        return self._at_start(store.holding(first))

    def _values(self) -> tuple[Document, Document]:
        compartments, parameters = {}, {}
        for name, store in self.stores.items():
            first, meaning = self._first_stored(name), self.contents.variables[name].meaning
            if name in self.states:
                compartments[self.spelling(store.name)] = self._entry(first)
            elif isinstance(first, Constant) and self.roles.literal(name) is not None:
                entry = {"value": first.value, "meaning": meaning} if meaning else first.value
                parameters[self.spelling(store.name)] = entry
            else:
                self._definitions[store.name] = first
            if store.name != name:
                self._definitions[name] = store.symbol
        return compartments, parameters

    def _flow(self, arrow: SbmlFlow, name: str | None = None) -> Document:
        ends = {"from": arrow.source, "to": arrow.target}
        flow = {key: self.spelling(self.stores[end].name) for key, end in ends.items() if end}
        flow |= {"rate": self.text(arrow.rate)}
        if arrow.stoichiometry != ONE:
            flow |= {"stoichiometry": self.text(arrow.stoichiometry)}
        return ({"name": name} if name else {}) | flow

    def _dynamics(self, infected: Collection[str]) -> Document:
        rates = {n: self.stores[n].holding(rate) for n, rate in self.contents.rates.items()}
        flows = [
            self._flow(arrow, None if place else reaction.name)
            for reaction in self.contents.reactions
            for place, arrow in enumerate(
                flows_of_reaction(self.roles, self.stores, reaction, infected)
            )
        ]
        if flows:
            ruled = (arrow for name, rate in rates.items() for arrow in flows_of_rule(name, rate))
            return {"flows": [*flows, *map(self._flow, ruled)]}
        names = {name: self.spelling(self.stores[name].name) for name in self.states}
        return {"equations": {names[n]: self._entry(rates.get(n, ZERO)) for n in self.states}}

    def _event(self, stated: SbmlEvent, at: float | None) -> Document:
        event: Document = {"name": stated.name} if stated.name else {}
        event |= {"when": self.text(stated.condition)} if at is None else {"at": at}
        event |= {"from_start": True} if at is None and stated.may_fire_at_start else {}
        event |= {"together": True} if stated.reads_at_trigger else {}
        values = stored_values(self.roles, self.stores, stated)
        return event | {"set": {self.spelling(n): self._entry(v) for n, v in values.items()}}

    def definitions(self) -> Document:
        """Return the definitions that the formulae so far have used, and every assignment rule."""
        for name in self.contents.rules:
            self.spelling(name)
        found: Document = {}
        while waiting := [name for name in self._definitions if name not in found]:
            found |= {name: self._entry(self._definitions[name]) for name in waiting}
        spelt = {self.spelling(name): text for name, text in found.items()}
        return {name: text for name, text in spelt.items() if name != text}  # not t = time

    def document(self, infected: Collection[str] = ()) -> Document:
        """Return the keys of the model file."""
        compartments, parameters = self._values()
        dynamics = self._dynamics(infected)
        if not compartments:  # nothing is integrated, but a model needs a state
            clock = self.contents.namer("clock")
            compartments, dynamics = {clock: 0}, {"equations": {clock: 1}}
        events = list(map(self._event, self.contents.events, event_times(self.contents.events)))
        stored = (self.stores[name].name if name in self.states else name for name in infected)
        document = {
            "name": self.contents.name,
            "time_unit": self.contents.time_unit,
            "infected": list(stored),
            "compartments": compartments,
            "parameters": parameters,
            "definitions": self.definitions(),
            **dynamics,
            "events": events,
            "history": self._history(),
        }
        return {key: value for key, value in document.items() if value}
