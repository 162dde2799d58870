"""The syntax tree of an expression."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
# JAX and SymPy both have these under the same names.
RARE_FUNCTIONS = (
    "tan",
    "asin",
    "acos",
    "atan",
    "sinh",
    "cosh",
    "asinh",
    "acosh",
    "atanh",
    "factorial",
)
DELAY = "delay"  # delay(EXPR, LAG), which I(t - LAG) is short for
OVER_TIME = ("integral", "peak", "peak_time")  # each from the model's start to the time asked
AT = "at"  # at(EXPR, T), in a target
EULER = " e"  # Only the base of a power can mean it, so a forgotten parameter e is never 2.718.


@dataclass(frozen=True)
class Constant:
    value: float


@dataclass(frozen=True)
class Name:
    """A name in an expression, with its `place` in the text for errors to point at.

    `otherwise` is what it means if the model has no such name, as `pi` is for the Greek letter.
    """

    name: str
    place: int
    otherwise: str | None = None


@dataclass(frozen=True)
class Incidence:
    """What has passed through the flows named `flow` in one period."""

    flow: str
    place: int


@dataclass(frozen=True)
class Call:
    """A function of its arguments. A power, a comparison and a leading minus are calls too.

    A comparison or a named function keeps its `text`, so that an error can quote it.
    """

    function: str
    arguments: tuple["Tree", ...]
    text: str = field(default="", compare=False)


class Link(NamedTuple):
    operator: str
    operand: "Tree"


@dataclass(frozen=True)
class Chain:
    """A sum or a product, from left to right. It is flat, so a long one is not a deep tree."""

    first: "Tree"
    links: tuple[Link, ...]


Tree: TypeAlias = Constant | Name | Incidence | Call | Chain


def children(tree: Tree) -> tuple[Tree, ...]:
    match tree:
        case Call(arguments=arguments):
            return arguments
        case Chain(first, links):
            return (first, *(link.operand for link in links))
    return ()


def walk(tree: Tree, but_inside: Collection[str] = ()) -> list[Tree]:
    """List the nodes breadth first, without the arguments of the functions `but_inside`."""
    nodes = [tree]
    for node in nodes:
        if not (isinstance(node, Call) and node.function in but_inside):
            nodes.extend(children(node))
    return nodes


def calls_of(functions: Collection[str], tree: Tree) -> list[Call]:
    return [node for node in walk(tree) if isinstance(node, Call) and node.function in functions]


def names_in(*trees: Tree) -> list[str]:
    """List the distinct names in the trees, breadth first."""
    nodes = (node for tree in trees for node in walk(tree))
    return list(dict.fromkeys(node.name for node in nodes if isinstance(node, Name)))


def delay_of(operand: Tree, lag: Tree) -> Call:
    return Call(DELAY, (operand, lag))


def delays_in(tree: Tree) -> list[Call]:
    return calls_of([DELAY], tree)


def is_short_delay(call: Call) -> bool:
    """Whether a delay is written as I(t - tau), and not as delay(I, tau)."""
    return isinstance(call.arguments[0], Name) and not call.text.startswith(f"{DELAY}(")


def lag_in(time: Tree, now: str) -> Tree | None:
    """Return the LAG of a time that is written as `now` - LAG, and None for any other."""
    match time:
        case Chain(Name(name), ((operator, first), *others)) if name == now and operator in "+-":
            first = first if operator == "-" else negated(first)
            rest = tuple(Link("+" if sign == "-" else "-", one) for sign, one in others)
            return Chain(first, rest) if rest else first
    return None


def negated(tree: Tree) -> Tree:
    return Constant(-tree.value) if isinstance(tree, Constant) else Call("-", (tree,))
