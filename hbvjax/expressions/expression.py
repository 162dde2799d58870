"""An expression: its text, its tree, and the names that it uses."""

import functools
import math
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Protocol

from hbvjax.common.errors import InputError, suggestion

from .arithmetic import Number
from .evaluation import evaluate
from .parser import parse
from .printing.text import tree_text
from .ranks import Ranks, rank_of
from .tokens import pointing
from .tree import (
    AT,
    DELAY,
    EULER,
    OVER_TIME,
    Call,
    Incidence,
    Name,
    Tree,
    calls_of,
    delays_in,
    is_short_delay,
    names_in,
    walk,
)

CONSTANTS = {"pi": math.pi, EULER: math.e}
ALWAYS_KNOWN = ("t", *CONSTANTS)
_MOST_FAULTS = 10


class Scope(Protocol):
    """Values by name: a dictionary, or a model's state."""

    def __getitem__(self, name: str, /) -> Number: ...


@functools.singledispatch
def earlier_scope(x: Scope, lag: Number, label: str) -> tuple[Number, Scope]:
    """Return the time and the values `lag` earlier. Each kind of scope with a past registers."""
    raise InputError(f"The delay {label} is out of place, since this has no time to go back from.")


def _value(tree: Tree, t: Number, x: Scope) -> Number:
    def lookup(name: str, otherwise: str | None) -> Number:
        try:
            return x[name]  # a model's own `pi` comes before the constant
        except (KeyError, AttributeError):
            if otherwise is None and name not in ALWAYS_KNOWN:
                raise
        return lookup(otherwise, None) if otherwise else CONSTANTS.get(name, t)

    return evaluate(tree, lookup, lambda part, *lag: _value(part, *earlier_scope(x, *lag)))


@dataclass(frozen=True)
class Expression:
    text: str
    tree: Tree = field(init=False, compare=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "tree", parse(self.text))

    def __call__(self, t: Number, x: Scope) -> Number:
        return _value(self.tree, t, x)

    @functools.cached_property
    def delays(self) -> list[Call]:
        """Each place at which it reads an earlier time."""
        return delays_in(self.tree)

    @property
    def names(self) -> list[str]:
        """The names in the expression, each once."""
        return names_in(self.tree)

    def meanings(self, known: Collection[str]) -> list[str]:
        """Resolve the expression's names, given those that a model knows."""
        nodes = (node for node in walk(self.tree) if isinstance(node, Name))
        return list(dict.fromkeys(_meaning(node, known) for node in nodes))

    @property
    def flows(self) -> list[str]:
        """The flows that it counts over a period, each once. Within an integral, none is."""
        nodes = walk(self.tree, but_inside=(*OVER_TIME, AT))
        return list(dict.fromkeys(node.flow for node in nodes if isinstance(node, Incidence)))

    @property
    def integrals(self) -> list[str]:
        """The text of each distinct integral(...), which is the key of its value."""
        return list(dict.fromkeys(call.text for call in calls_of(["integral"], self.tree)))

    @property
    def over_time(self) -> list[Call]:
        """Each integral, peak and time of a peak in it, except within at()."""
        nodes = (node for node in walk(self.tree, but_inside=[AT]) if isinstance(node, Call))
        return [call for call in nodes if call.function in OVER_TIME]

    def uses(self, kind: str = "name") -> list[str]:
        """Return `names`, or `flows` for "incidence". This is public, through a cost."""
        return self.flows if kind == "incidence" else self.names

    def require_delayable(self, constants: Collection[str]) -> None:
        """Refuse k(t - 5) where k is one of `constants`, since a product may have been meant."""
        for node in (one.arguments[0] for one in self.delays if is_short_delay(one)):
            if isinstance(node, Name) and _meaning(node, constants) in {*constants, *ALWAYS_KNOWN}:
                raise pointing(
                    self.text,
                    node.place,
                    f"'{node.name}' is no compartment or definition. For a product, write "
                    f"{node.name}*(t - ...); for its earlier value, delay({node.name}, ...).",
                )

    def require_names(
        self, known: Collection[str], flows: Collection[str] | None = None, ranks: Ranks = {}
    ) -> None:
        """Refuse every unknown name, and `incidence` unless it names one of `flows`.

        Only an output has `flows`, and may hold an integral or a peak that is not `known`. `ranks`
        are those of the names that have groups.
        """
        faults: dict[str, int] = {}
        for call in calls_of((*OVER_TIME, AT, DELAY), self.tree):
            if fault := _misplaced(call, known, flows is not None):
                faults[fault] = max(self.text.rfind(call.function), 0)
        for node in walk(self.tree):
            match node:
                case Name(name, place) if _meaning(node, known) not in ALWAYS_KNOWN:
                    if _meaning(node, known) not in known and len(faults) < _MOST_FAULTS:
                        faults.setdefault(f"Unknown name '{name}'. {_hint(name, known)}", place)
                case Incidence(_, place) if flows is None:
                    faults.setdefault("incidence() is for outputs and observed series.", place)
                case Incidence(flow, place) if flows is not None and flow not in flows:
                    faults.setdefault(
                        f"No flow is named '{flow}'. {suggestion(flow, flows)}", place
                    )
        if faults:
            ordered = sorted(faults, key=faults.__getitem__)
            raise InputError("\n".join(str(pointing(self.text, faults[m], m)) for m in ordered))
        rank_of(self.tree, ranks)


@dataclass(frozen=True)
class InGroup(Expression):
    """One group's value of an expression that has one for each."""

    place: int

    def __call__(self, t: Number, x: Scope) -> Number:
        return super().__call__(t, x)[self.place]


def as_expression(tree: Tree) -> Expression:
    """Wrap a part of a tree. It is kept as it is, since its calls are known by their own text."""
    found = Expression(tree_text(tree))
    object.__setattr__(found, "tree", tree)
    return found


def _misplaced(call: Call, known: Collection[str], is_output: bool) -> str | None:
    barred = (AT,) if call.function == AT else (*OVER_TIME, AT)
    if inner := [one for part in call.arguments for one in calls_of(barred, part)]:
        return f"{inner[0].function}() cannot stand inside {call.function}()."
    if call.function == DELAY or call.text in known:
        return None
    if call.function == AT:
        return "at() is for [targets]."
    also = ", and for `terminal_constraints`" if call.function == "integral" else ""
    return None if is_output else f"{call.function}() is for outputs at a time{also}."


def _meaning(node: Name, known: Collection[str]) -> str:
    return node.otherwise if node.otherwise and node.name not in known else node.name


def _hint(name: str, known: Collection[str]) -> str:
    if any(name[:cut] in known and name[cut:] in known for cut in range(1, len(name))):
        return "If it is a product, put * between the factors."
    return suggestion(name, known)
