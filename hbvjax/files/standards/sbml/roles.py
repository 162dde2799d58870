"""What each variable of an SBML model becomes: a parameter, a definition or a compartment.

SBML's compartments are called volumes here, since ours are what it calls species.
"""

import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

from hbvjax.common.errors import InputError
from hbvjax.common.graphs import dependencies, topological_order
from hbvjax.expressions.printing.text import sum_of
from hbvjax.expressions.tree import Constant, Tree, names_in, negated

from .contents import Reaction, SbmlModel
from .mathematics import PI, RATE_OF, TIME, ZERO, chained, evaluated, named, over, times


class StoredVariable(NamedTuple):
    """The compartment or parameter that holds an SBML variable.

    Amounts are kept where a volume changes. And a compartment may not start below zero.
    """

    name: str
    volume: str | None = None
    is_negated: bool = False

    def holding(self, value: Tree) -> Tree:
        """Convert a value of the variable to the value that is stored."""
        amount = times(value, named(self.volume)) if self.volume else value
        return negated(amount) if self.is_negated else amount

    @property
    def symbol(self) -> Tree:
        """Return the variable in terms of what is stored."""
        amount = negated(named(self.name)) if self.is_negated else named(self.name)
        return over(amount, named(self.volume)) if self.volume else amount


class Roles:
    """Decides what each variable becomes.

    `formulae` are what may become definitions: assignment rules and rate laws.
    """

    def __init__(self, contents: SbmlModel):
        self.contents = contents
        self.formulae = contents.rules | {one.name: one.law for one in contents.reactions}
        self.assigned = {name for event in contents.events for name in event.assignments}
        self._reacting = {
            name
            for one in contents.reactions
            for name, _ in (*one.reactants, *one.products)
            if contents.variables[name].reacts
        }

    def changes(self, name: str) -> bool:
        return name in self.contents.rules or name in self.contents.rates or name in self.assigned

    def is_diluted(self, name: str) -> bool:
        """Whether it is a concentration that changes with its volume."""
        volume = self.contents.variables[name].volume
        is_ruled = name in self.contents.rules or name in self.contents.rates
        return volume is not None and self.changes(volume) and not is_ruled

    def is_state(self, name: str) -> bool:
        """Whether a variable becomes a compartment.

        A parameter that events set does too, if its initial value is needed elsewhere.
        """
        contents = self.contents
        if name in contents.rules:
            return False
        if name in contents.rates or contents.variables[name].reacts:
            return True
        return name in self.assigned and (self.literal(name) is None or name in self.read_at_start)

    def literal(self, name: str) -> float | None:
        """Return the initial value that is stored for a variable, if that is a plain number."""
        variable = self.contents.variables[name]
        keeps_amount = variable.volume is None or self.is_diluted(name)
        is_as_stated = not variable.is_species or variable.is_value_an_amount == keeps_amount
        return variable.value if is_as_stated and name not in self.contents.starts else None

    def flows_into(self, name: str, reaction: Reaction) -> list[Tree]:
        """Return the terms of a species' stoichiometry in a reaction, each with its sign."""
        return [
            *(negated(count) for one, count in reaction.reactants if one == name),
            *(count for one, count in reaction.products if one == name),
        ]

    def scaled(self, name: str, law: Tree) -> Tree:
        """Convert a reaction's rate to the rate of change of what is stored for a species."""
        variable = self.contents.variables[name]
        if variable.volume and not self.is_diluted(name):
            law = over(law, named(variable.volume))
        return times(named(variable.conversion), law) if variable.conversion else law

    def _rate_of(self, name: str) -> Tree:
        if name in self.formulae:
            raise InputError(f"rateOf is not supported for '{name}', which has an assignment rule.")
        if name in self.contents.rates:
            return self.contents.rates[name]
        rate = sum_of(
            [
                self.scaled(name, times(count, named(reaction.name)))
                for reaction in (self.contents.reactions if name in self._reacting else ())
                for count in self.flows_into(name, reaction)
            ]
        )
        if not self.is_diluted(name):
            return rate
        volume = str(self.contents.variables[name].volume)
        return over(chained(rate, "-", times(named(name), named(RATE_OF + volume))), named(volume))

    def formula(self, name: str) -> Tree | None:
        if name.startswith(RATE_OF):
            return self._rate_of(name.removeprefix(RATE_OF))
        return self.formulae.get(name)

    def first_value(self, name: str) -> Tree:
        """Return a symbol's initial value, in terms of the initial values of other symbols."""
        if (formula := self.formula(name) or self.contents.starts.get(name)) is not None:
            return formula
        variable = self.contents.variables.get(name)
        if variable is None or variable.value is None:
            raise InputError(f"'{name}' has no value. Give it one.")
        if math.isinf(variable.value):
            raise InputError(f"'{name}' is infinite, which is not supported. Use a large number.")
        value = Constant(variable.value)
        if not variable.is_species or variable.is_value_an_amount == (variable.volume is None):
            return value
        if value == ZERO:
            return value
        home = named(str(variable.home))
        return over(value, home) if variable.is_value_an_amount else times(value, home)

    def _needs(self, name: str) -> list[str]:
        return [one for one in names_in(self.first_value(name)) if one not in (TIME.name, PI.name)]

    def in_order(self, names: Iterable[str]) -> list[str]:
        """Return the names and all that their initial values need, in topological order."""
        return topological_order(dependencies(names, self._needs), "values")

    @functools.cached_property
    def read_at_start(self) -> set[str]:
        """The names on which the initial value of some other variable depends."""
        worked_out = (
            name
            for name, variable in self.contents.variables.items()
            if name in self.contents.starts or (variable.is_species and variable.value is not None)
        )
        return set(self.in_order(need for name in worked_out for need in self._needs(name)))

    def starts_negative(self, name: str) -> bool:
        values = {TIME.name: 0.0, PI.name: math.pi}
        for one in self.in_order([name]):
            values[one] = evaluated(self.first_value(one), values)
        return values[name] < 0

    def store_of(self, name: str) -> StoredVariable:
        volume = self.contents.variables[name].volume if self.is_diluted(name) else None
        is_negated = self.is_state(name) and self.starts_negative(name)
        preferred = ("minus_" if is_negated else "") + name + ("_amount" if volume else "")
        return StoredVariable(
            name if preferred == name else self.contents.namer(preferred), volume, is_negated
        )
