"""Translating a syntax tree to SBML's MathML, which keeps booleans and numbers apart."""

from hbvjax.expressions.tree import DELAY, Call, Chain, Constant, Name, Tree, children
from hbvjax.files.standards.libraries import Element, library

from .mathematics import FUNCTIONS, ONE, PI, RELATIONS, TIME, ZERO, chained, is_boolean, times

_KINDS = {name: kind for kind, name in (FUNCTIONS | RELATIONS).items()}
_KINDS |= {"min": "FUNCTION_MIN", "max": "FUNCTION_MAX", "-": "MINUS", DELAY: "FUNCTION_DELAY"}
_OPERATORS = {"+": "PLUS", "-": "MINUS", "*": "TIMES", "/": "DIVIDE"}


def _node(kind: str, *arguments: Element) -> Element:
    sbml = library("libsbml")
    node = sbml.ASTNode(getattr(sbml, f"AST_{kind}"))
    for argument in arguments:
        node.addChild(argument)
    return node


def _boolean_node(tree: Tree) -> Element:
    match tree:
        case Call(function, (left, right)) if function in RELATIONS.values():
            return _node(_KINDS[function], node_of(left), node_of(right))
        case Chain(Constant(1.0), (("-", operand),)) if is_boolean(tree):
            return _node("LOGICAL_NOT", _boolean_node(operand))
        case Call() | Chain() if is_boolean(tree):
            kind = "LOGICAL_OR" if isinstance(tree, Call) else "LOGICAL_AND"
            return _node(kind, *map(_boolean_node, children(tree)))
    return _boolean_node(Call("!=", (tree, ZERO)))


def _in_sbmls_terms(call: Call) -> Tree:
    """Rewrite a function that SBML lacks by those that it has.

    `piecewise` has each value before its condition, and last the value otherwise.
    """
    first = call.arguments[0]
    above, below = Call(">", (first, ZERO)), Call("<", (first, ZERO))
    match call:
        case Call("where", (test, then, otherwise)):
            return Call("piecewise", (then, test, otherwise))
        case Call("sign"):
            return Call("piecewise", (ONE, above, Constant(-1.0), below, ZERO))
        case Call("heaviside"):
            return Call("piecewise", (ONE, above, ZERO, below, Constant(0.5)))
        case Call("mod", (value, size)):
            return chained(value, "-", times(size, Call("floor", (chained(value, "/", size),))))
        case Call("sqrt"):
            return Call("^", (first, Constant(0.5)))
    return Call("piecewise", (ONE, call, ZERO))  # a comparison


def node_of(tree: Tree, is_condition: bool = False) -> Element:
    """Return the libSBML node of a formula."""
    if is_condition:
        return _boolean_node(tree)
    match tree:
        case Constant(value):
            node = _node("REAL")
            node.setValue(float(value))
        case Name(name):
            node = _node({TIME: "NAME_TIME", PI: "CONSTANT_PI"}.get(tree, "NAME"))
            if tree != PI:
                node.setName(name.strip())
        case Chain(first, links):
            node, last = node_of(first), ""
            for operator, operand in links:
                if operator == last and operator in "+*":
                    node.addChild(node_of(operand))
                else:
                    node, last = _node(_OPERATORS[operator], node, node_of(operand)), operator
        case Call("piecewise", arguments):
            parts = (node_of(one, is_condition=bool(i % 2)) for i, one in enumerate(arguments))
            node = _node("FUNCTION_PIECEWISE", *parts)
        case Call(function, arguments) if function in _KINDS and function not in RELATIONS.values():
            node = _node(_KINDS[function], *map(node_of, arguments))
        case Call():
            node = node_of(_in_sbmls_terms(tree))
    return node
