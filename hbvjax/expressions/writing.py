"""From a syntax tree back to the text of a model file."""

import enum
from collections.abc import Callable, Mapping, Sequence

from .tree import COMPARISONS, Call, Chain, Constant, Incidence, Link, Name, Tree


class Binding(enum.IntEnum):
    """How tightly a node holds together, from the loosest."""

    COMPARISON = enum.auto()
    SUM = enum.auto()
    NEGATIVE = enum.auto()
    PRODUCT = enum.auto()
    POWER = enum.auto()
    ATOM = enum.auto()


def binding(tree: Tree) -> Binding:
    match tree:
        case Chain(_, links) if links[0].operator in "+-":
            return Binding.SUM
        case Chain(first, _):
            return Binding.NEGATIVE if binding(first) is Binding.NEGATIVE else Binding.PRODUCT
        case Call("-"):
            return Binding.NEGATIVE
        case Constant(value) if value < 0:
            return Binding.NEGATIVE
        case Call("^"):
            return Binding.POWER
        case Call(function) if function in COMPARISONS:
            return Binding.COMPARISON
    return Binding.ATOM


def number_text(value: float) -> str:
    """The shortest text that reads back as the same number."""
    plain = repr(float(value) + 0.0).removesuffix(".0")
    brief = next(text for digits in range(17) if float(text := f"{value:.{digits}e}") == value)
    mantissa, exponent = brief.split("e")
    return f"{mantissa}e{int(exponent)}" if "e" in plain or "000000" in plain else plain


def tree_text(tree: Tree) -> str:
    def inside(part: Tree, least: Binding) -> str:
        return tree_text(part) if binding(part) >= least else f"({tree_text(part)})"

    match tree:
        case Constant(value):
            return number_text(value)
        case Name(name):
            return name
        case Incidence(flow):
            return f"incidence({flow})"
        case Chain(first, links) if binding(tree) is Binding.SUM:
            terms = (f" {one.operator} {inside(one.operand, Binding.PRODUCT)}" for one in links)
            return inside(first, Binding.SUM) + "".join(terms)
        case Chain(first, links):
            factors = (one.operator + inside(one.operand, Binding.POWER) for one in links)
            return inside(first, Binding.NEGATIVE) + "".join(factors)
        case Call("-", (operand,)):
            return f"-{inside(operand, Binding.PRODUCT)}"
        case Call("@", (left, right)):
            return f"({inside(left, Binding.PRODUCT)} @ {inside(right, Binding.POWER)})"
        case Call("^", (base, exponent)):
            return f"{inside(base, Binding.ATOM)}^{inside(exponent, Binding.ATOM)}"
        case Call(function, (left, right)) if function in COMPARISONS:
            return f"{inside(left, Binding.SUM)} {function} {inside(right, Binding.SUM)}"
    return f"{tree.function}({', '.join(map(tree_text, tree.arguments))})"


def sum_of(terms: Sequence[Tree]) -> Tree:
    """A term that begins with a minus is subtracted."""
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
    """With each name replaced, once."""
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
    """With these names written out, and any of them in what they stand for."""

    def meaning(node: Name) -> Tree:
        found = meanings.get(node.name) or meanings.get(str(node.otherwise))
        return node if found is None else substituted(found, meanings)

    return with_names(tree, meaning)


def signed_terms(tree: Tree, is_added: bool = True) -> list[tuple[bool, Tree]]:
    """The terms of a sum, without their signs, and whether each is added."""
    match tree:
        case Chain(first, links) if binding(tree) is Binding.SUM:
            parts = [
                (first, is_added),
                *((k.operand, is_added == (k.operator == "+")) for k in links),
            ]
            return [term for part in parts for term in signed_terms(*part)]
        case Chain(first, links) if binding(first) is Binding.NEGATIVE:
            ((sign, size), *others) = signed_terms(first, is_added)
            return [(is_added, tree)] if others else [(sign, Chain(size, links))]
        case Call("-", (operand,)):
            return signed_terms(operand, not is_added)
        case Constant(value) if value < 0:
            return [(not is_added, Constant(-value))]
    return [(is_added, tree)]
