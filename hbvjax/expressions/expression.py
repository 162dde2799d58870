"""An expression: its text, its tree, and the names that it uses."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Protocol

from hbvjax.common.errors import suggestion

from .arithmetic import Number
from .evaluation import evaluate
from .parser import parse
from .tokens import pointing
from .tree import Incidence, Name, Tree, walk

ALWAYS_KNOWN = ("t", "pi")


class Scope(Protocol):
    """Values by name: a dictionary, or a model's state."""

    def __getitem__(self, name: str, /) -> Number: ...


@dataclass(frozen=True)
class Expression:
    text: str
    tree: Tree = field(init=False, compare=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "tree", parse(self.text))

    def __call__(self, t: Number, x: Scope) -> Number:
        def lookup(name: str) -> Number:
            try:
                return x[name]  # a model's own `pi` comes before the constant
            except (KeyError, AttributeError):
                if name not in ALWAYS_KNOWN:
                    raise
            return t if name == "t" else math.pi

        return evaluate(self.tree, lookup)

    @property
    def names(self) -> list[str]:
        """The names that it reads, each once."""
        return list(dict.fromkeys(node.name for node in walk(self.tree) if isinstance(node, Name)))

    @property
    def flows(self) -> list[str]:
        """The flows whose incidence it reads, each once."""
        nodes = walk(self.tree)
        return list(dict.fromkeys(node.flow for node in nodes if isinstance(node, Incidence)))

    def uses(self, kind: str = "name") -> list[str]:
        """`names`, or `flows` for "incidence". Users' programs can reach this through a cost."""
        return self.flows if kind == "incidence" else self.names

    def require_names(self, known: Collection[str], flows: Collection[str] | None = None) -> None:
        """Refuse an unknown name, and `incidence` unless it names one of `flows`."""
        for node in walk(self.tree):
            match node:
                case Name(name, place) if name not in known and name not in ALWAYS_KNOWN:
                    raise pointing(self.text, place, f"Unknown name '{name}'. {_hint(name, known)}")
                case Incidence(_, place) if flows is None:
                    message = "incidence() is for outputs and observed series."
                    raise pointing(self.text, place, message)
                case Incidence(flow, place) if flows is not None and flow not in flows:
                    message = f"No flow is named '{flow}'. {suggestion(flow, flows)}"
                    raise pointing(self.text, place, message)


def _hint(name: str, known: Collection[str]) -> str:
    if any(name[:cut] in known and name[cut:] in known for cut in range(1, len(name))):
        return "If it is a product, put * between the factors."
    return suggestion(name, known)
