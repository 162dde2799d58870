"""The contents of a model file, parsed and checked."""

import functools
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from hbvjax.expressions.arithmetic import Number
from hbvjax.expressions.expression import Expression
from hbvjax.expressions.ranks import Rank
from hbvjax.model.flows import Flow
from hbvjax.model.groups import GroupedParameter, Groups
from hbvjax.model.memory.fractional import Fractional, named_orders
from hbvjax.model.model import Model
from hbvjax.model.parameters.info import ParameterInfo
from hbvjax.model.stated import Structure

from .document import Document
from .gamma_delays import GammaDelay


class StatedFlow(NamedTuple):
    kind: type[Flow]
    source: str | None
    target: str | None
    rate: Expression
    name: str | None
    ages: bool


class StatedEvent(NamedTuple):
    set: dict[str, Expression]
    at: list[Expression] | None
    every: Expression | None
    until: Expression | None
    when: Expression | None
    name: str
    together: bool
    from_start: bool


class Outline(NamedTuple):
    """What a model class states as its attributes."""

    name: str
    reference: str
    compartments: tuple[str, ...]
    infected: tuple[str, ...]
    span: tuple[float, float]
    time_unit: str
    groups: Groups = Groups()

    @property
    def names(self) -> tuple[str, ...]:
        """What a file may call its compartments: one of them, or all the groups of one."""
        return tuple(dict.fromkeys([*self.groups.collapsed(self.compartments), *self.compartments]))


@dataclass(frozen=True, eq=False)
class Statement:
    """Everything in a model file. Definitions are in order of use."""

    document: Document
    path: Path
    identity: str
    base: Model | None
    outline: Outline
    info: dict[str, ParameterInfo]
    initial: dict[str, Expression]
    definitions: dict[str, Expression]
    constants: dict[str, Expression]
    flows: list[StatedFlow]
    equations: dict[str, Expression]
    new_infections: dict[str, Expression]
    disease_free: dict[str, Expression]
    values: dict[str, Number]  # as the file states them
    period: Expression | None
    structure: Structure
    events: list[StatedEvent]
    max_step: float | None
    grouped: dict[str, GroupedParameter]
    ranks: dict[str, Rank]
    symbols: dict[str, str]
    history: dict[str, Expression]
    gamma_delays: dict[str, GammaDelay]
    fractional: Fractional | None
    noise: list[dict[str, Expression]]

    @property
    def rates(self) -> list[Expression]:
        """Its definitions, equations and flows."""
        tables = (self.definitions, self.equations, self.new_infections)
        return [*(one for own in tables for one in own.values()), *(f.rate for f in self.flows)]

    @functools.cached_property
    def has_delays(self) -> bool:
        return any(one.delays for one in self.rates)

    @functools.cached_property
    def read(self) -> set[str]:
        """The names that its rates, orders, initial values, history and events use or set."""
        used = [*self.initial.values(), *self.history.values(), *self.rates]
        used += (one for motion in self.noise for one in motion.values())
        used += map(Expression, named_orders(self.fractional) if self.fractional else ())
        for one in self.events:
            used += filter(
                None, [*one.set.values(), *(one.at or ()), one.every, one.until, one.when]
            )
        known = [*self.info, *self.definitions]
        changed = {name for one in self.events for name in one.set}
        return changed | {name for one in used for name in one.meanings(known)}

    # Equal statements share their compiled code.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, Statement) and self.identity == other.identity

    def __hash__(self) -> int:
        return hash(self.identity)
