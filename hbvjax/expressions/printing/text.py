"""From a syntax tree back to the text of a model file."""

import enum
from collections.abc import Callable, Mapping, Sequence

from hbvjax.expressions.tree import (
    COMPARISONS,
    DELAY,
    Call,
    Chain,
    Constant,
    Incidence,
    Link,
    Name,
    Tree,
    is_short_delay,
)


class Precedence(enum.IntEnum):
    """How tightly a node binds, from the loosest."""

    COMPARISON = enum.auto()
    SUM = enum.auto()
    NEGATIVE = enum.auto()
    PRODUCT = enum.auto()
    POWER = enum.auto()
    ATOM = enum.auto()


def precedence(tree: Tree) -> Precedence:
    match tree:
        case Chain(_, links) if links[0].operator in "+-":
            return Precedence.SUM
        case Chain(first, _):
            return (
                Precedence.NEGATIVE
                if precedence(first) is Precedence.NEGATIVE
                else Precedence.PRODUCT
            )
        case Call("-"):
            return Precedence.NEGATIVE
        case Constant(value) if value < 0:
            return Precedence.NEGATIVE
        case Call("^"):
            return Precedence.POWER
        case Call(function) if function in COMPARISONS:
            return Precedence.COMPARISON
    return Precedence.ATOM


def number_text(value: float) -> str:
    """Return the shortest text that reads back as the same number."""
    plain = repr(float(value) + 0.0).removesuffix(".0")
    brief = next(text for digits in range(17) if float(text := f"{value:.{digits}e}") == value)
    mantissa, exponent = brief.split("e")
    return f"{mantissa}e{int(exponent)}" if "e" in plain or "000000" in plain else plain


def tree_text(tree: Tree) -> str:
    def inside(part: Tree, least: Precedence) -> str:
        return tree_text(part) if precedence(part) >= least else f"({tree_text(part)})"

    match tree:
        case Constant(value):
            return number_text(value)
        case Name(name):
            return name
        case Incidence(flow):
            return f"incidence({flow})"
        case Chain(first, links) if precedence(tree) is Precedence.SUM:
            terms = (f" {one.operator} {inside(one.operand, Precedence.PRODUCT)}" for one in links)
            return inside(first, Precedence.SUM) + "".join(terms)
        case Chain(first, links):
            factors = (one.operator + inside(one.operand, Precedence.POWER) for one in links)
            return inside(first, Precedence.NEGATIVE) + "".join(factors)
        case Call("-", (operand,)):
            return f"-{inside(operand, Precedence.PRODUCT)}"
        case Call("@", (left, right)):
            return f"({inside(left, Precedence.PRODUCT)} @ {inside(right, Precedence.POWER)})"
        case Call(function, (operand, lag)) if function == DELAY and is_short_delay(tree):
            return f"{tree_text(operand)}({tree_text(time_before(lag))})"
        case Call("^", (base, exponent)):
            return f"{inside(base, Precedence.ATOM)}^{inside(exponent, Precedence.ATOM)}"
        case Call(function, (left, right)) if function in COMPARISONS:
            return f"{inside(left, Precedence.SUM)} {function} {inside(right, Precedence.SUM)}"
    return f"{tree.function}({', '.join(map(tree_text, tree.arguments))})"


def time_before(lag: Tree) -> Tree:
    """Build t - lag, with the terms of the lag written out."""
    terms = (Link("-" if is_added else "+", term) for is_added, term in signed_terms(lag))
    return Chain(Name("t", 0), tuple(terms))


def sum_of(terms: Sequence[Tree]) -> Tree:
    """Build a sum, in which a term that begins with a minus is subtracted."""
    if len(terms) < 2:
        return terms[0] if terms else Constant(0.0)
    links = [
        Link("-", one.arguments[0])
        if isinstance(one, Call) and one.function == "-"
        else Link("+", one)
        for one in terms[1:]
    ]
    return Chain(terms[0], tuple(links))


def product_of(above: Sequence[Tree], below: Sequence[Tree] = ()) -> Tree:
    first, *others = above or [Constant(1.0)]
    links = [Link("*", one) for one in others]
    if below:
        links.append(Link("/", product_of(below)))
    return Chain(first, tuple(links)) if links else first


def with_names(tree: Tree, meaning: Callable[[Name], Tree]) -> Tree:
    """Replace each name in a tree by `meaning(name)`."""
    match tree:
        case Name():
            return meaning(tree)
        case Call(function, arguments, text):
            return Call(function, tuple(with_names(one, meaning) for one in arguments), text)
        case Chain(first, links):
            rest = (Link(one.operator, with_names(one.operand, meaning)) for one in links)
            return Chain(with_names(first, meaning), tuple(rest))
    return tree


def substituted(tree: Tree, meanings: Mapping[str, Tree]) -> Tree:
    """Replace these names by their trees, recursively."""

    def meaning(node: Name) -> Tree:
        found = meanings.get(node.name) or meanings.get(str(node.otherwise))
        return node if found is None else substituted(found, meanings)

    return with_names(tree, meaning)


def signed_terms(tree: Tree, is_added: bool = True) -> list[tuple[bool, Tree]]:
    """Split a sum into its terms, each with whether it is added or subtracted."""
    match tree:
        case Chain(first, links) if precedence(tree) is Precedence.SUM:
            parts = [
                (first, is_added),
                *((k.operand, is_added == (k.operator == "+")) for k in links),
            ]
            return [term for part in parts for term in signed_terms(*part)]
        case Chain(first, links) if precedence(first) is Precedence.NEGATIVE:
            ((sign, size), *others) = signed_terms(first, is_added)
            return [(is_added, tree)] if others else [(sign, Chain(size, links))]
        case Call("-", (operand,)):
            return signed_terms(operand, not is_added)
        case Constant(value) if value < 0:
            return [(not is_added, Constant(-value))]
    return [(is_added, tree)]
