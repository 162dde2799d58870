"""Translating SBML's MathML to syntax trees."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence

from hbvjax.common.errors import InputError, error_prefix
from hbvjax.expressions.arithmetic import Number
from hbvjax.expressions.evaluation import evaluate
from hbvjax.expressions.printing.text import Precedence, precedence
from hbvjax.expressions.tree import (
    COMPARISONS,
    DELAY,
    Call,
    Chain,
    Constant,
    Link,
    Name,
    Tree,
    children,
    walk,
)
from hbvjax.files.standards.libraries import Element, library
from hbvjax.files.standards.names import Namer

TIME = Name(" time", 0)  # no SBML identifier has a space
PI = Name(" pi", 0)
RATE_OF = " rate of "
ZERO, ONE = Constant(0.0), Constant(1.0)

# libSBML's kinds of node, without their prefix AST_, that are a function of a model file.
FUNCTIONS = {f"FUNCTION_{name.upper()}": name for name in ("exp", "abs", "floor", "factorial")}
FUNCTIONS |= {"FUNCTION_LN": "log", "FUNCTION_CEILING": "ceil", "FUNCTION_POWER": "^"}
for _function in ("sin", "cos", "tan", "sinh", "cosh", "tanh"):
    FUNCTIONS |= {
        f"FUNCTION_{_function.upper()}": _function,
        f"FUNCTION_ARC{_function.upper()}": f"a{_function}",
    }
_RELATIONS = (f"RELATIONAL_{name}" for name in ("LT", "LEQ", "GT", "GEQ", "EQ", "NEQ"))
RELATIONS = dict(zip(_RELATIONS, COMPARISONS, strict=True))

_RECIPROCALS = {"SEC": "cos", "CSC": "sin", "COT": "tan", "SECH": "cosh", "CSCH": "sinh"}
_RECIPROCALS |= {"COTH": "tanh"}
_CONSTANTS: dict[str, Tree] = {
    "NAME_TIME": TIME,
    "NAME_AVOGADRO": Constant(6.02214179e23),  # as SBML fixes it
    "CONSTANT_PI": PI,
    "CONSTANT_E": Call("exp", (ONE,)),
    "CONSTANT_TRUE": ONE,
    "CONSTANT_FALSE": ZERO,
}
_UNDEFINED = Call("sqrt", (Constant(-1.0),))
_DEEPEST, _LARGEST = 20, 250  # a part beyond these becomes a definition
_MOST_NODES = 100_000


def named(name: str) -> Name:
    return Name(name, 0)


def evaluated(tree: Tree, values: Mapping[str, Number]) -> float:
    return float(evaluate(tree, lambda name, _: values[name]))


def chained(first: Tree, operator: str, *others: Tree) -> Tree:
    """Join operands by one operator, in a flat chain so that a long sum is not a deep tree."""
    links = [Link(operator, one) for one in others]
    if isinstance(first, Chain) and (precedence(first) is Precedence.SUM) == (operator in "+-"):
        return Chain(first.first, (*first.links, *links))
    return Chain(first, tuple(links)) if links else first


def times(*factors: Tree) -> Tree:
    first, *others = [one for one in factors if one != ONE] or [ONE]
    for other in others:
        is_product = isinstance(other, Chain) and {k.operator for k in other.links} == {"*"}
        first = chained(first, "*", *(children(other) if is_product else [other]))
    return first


def over(tree: Tree, divisor: Tree) -> Tree:
    """Divide a formula by `divisor`, which cancels if it is one of the factors."""
    if isinstance(tree, Chain) and precedence(tree) is not Precedence.SUM:
        links = [Link("*", tree.first), *tree.links]
        if Link("*", divisor) in links:
            links.remove(Link("*", divisor))
            first = links.pop(0).operand if links[0].operator == "*" else ONE
            return Chain(first, tuple(links)) if links else first
    return chained(tree, "/", divisor)


def is_boolean(tree: Tree) -> bool:
    """Whether a formula is sure to be 0 or 1."""
    match tree:
        case Call(function, arguments):
            return function in COMPARISONS or (
                function == "max" and all(map(is_boolean, arguments))
            )
        case Chain(Constant(1.0), (Link("-", operand),)):
            return is_boolean(operand)
        case Chain(_, links) if all(link.operator == "*" for link in links):
            return all(map(is_boolean, children(tree)))
    return tree in (ZERO, ONE)


def as_boolean(tree: Tree) -> Tree:
    """Return a formula that is 1 where `tree` is not zero, and 0 elsewhere."""
    return tree if is_boolean(tree) else Call("!=", (tree, ZERO))


def logical_not(tree: Tree) -> Tree:
    return Chain(ONE, (Link("-", as_boolean(tree)),))


def _extreme(function: str, values: Sequence[Tree]) -> Tree:
    return values[0] if len(values) == 1 else Call(function, tuple(values))


def _quotient(above: Tree, below: Tree) -> Tree:
    ratio = chained(above, "/", below)
    return times(Call("sign", (ratio,)), Call("floor", (Call("abs", (ratio,)),)))


def _logarithm(base: Tree, value: Tree) -> Tree:
    if base == Constant(10.0):
        return Call("log10", (value,))
    return chained(Call("log", (value,)), "/", Call("log", (base,)))


def _root(degree: Tree, value: Tree) -> Tree:
    if degree == Constant(2.0):
        return Call("sqrt", (value,))
    return Call("^", (value, chained(ONE, "/", degree)))


def delayed(value: Tree, lag: Tree) -> Tree:
    """Build delay(value, lag) in its long form, which may hold a parameter too."""
    return Call(DELAY, (value, lag), f"{DELAY}(")


def _plus(first: Tree = ZERO, *others: Tree) -> Tree:
    return chained(first, "+", *others)


def _minus(first: Tree, *others: Tree) -> Tree:
    return chained(first, "-", *others) if others else Call("-", (first,))


def _and(*values: Tree) -> Tree:
    return times(*map(as_boolean, values))


def _xor(*values: Tree) -> Tree:
    return functools.reduce(lambda a, b: Call("!=", (a, b)), map(as_boolean, values or [ZERO]))


_REWRITTEN: dict[str, Callable[..., Tree]] = {
    "PLUS": _plus,
    "MINUS": _minus,
    "TIMES": times,
    "DIVIDE": lambda above, below: chained(above, "/", below),
    "POWER": lambda base, exponent: Call("^", (base, exponent)),
    "FUNCTION_ROOT": _root,
    "FUNCTION_DELAY": delayed,
    "FUNCTION_LOG": _logarithm,
    "FUNCTION_QUOTIENT": _quotient,
    "FUNCTION_REM": lambda a, b: chained(a, "-", times(b, _quotient(a, b))),
    "FUNCTION_MAX": lambda *values: _extreme("max", values),
    "FUNCTION_MIN": lambda *values: _extreme("min", values),
    "LOGICAL_AND": _and,
    "LOGICAL_OR": lambda *values: _extreme("max", list(map(as_boolean, values or [ZERO]))),
    "LOGICAL_XOR": _xor,
    "LOGICAL_NOT": logical_not,
    "LOGICAL_IMPLIES": lambda cause, effect: Call("max", (logical_not(cause), as_boolean(effect))),
}


def applied(kind: str, arguments: Sequence[Tree]) -> Tree | None:
    """Write one of libSBML's kinds of node with our functions, or return None if that cannot be."""
    function = kind.removeprefix("FUNCTION_")
    if kind in _REWRITTEN:
        return _REWRITTEN[kind](*arguments)
    if kind in FUNCTIONS:
        return Call(FUNCTIONS[kind], tuple(arguments))
    if kind in RELATIONS:
        return times(*(Call(RELATIONS[kind], pair) for pair in itertools.pairwise(arguments)))
    if function in _RECIPROCALS:
        return chained(ONE, "/", Call(_RECIPROCALS[function], tuple(arguments)))
    if inverse := _RECIPROCALS.get(function.removeprefix("ARC")):
        return Call(f"a{inverse}", (chained(ONE, "/", *arguments),))
    return None


def _depth(tree: Tree) -> int:
    return 1 + max(map(_depth, children(tree)), default=0)


@functools.cache
def _kinds() -> dict[int, str]:
    constants = vars(library("libsbml")).items()
    return {code: name.removeprefix("AST_") for name, code in constants if name.startswith("AST_")}


def _is_rate_of(function: Element | None) -> bool:
    """Whether a function is rateOf, as it is written before Level 3 Version 2 brought that."""
    if function is None or function.getNumArguments() != 1:
        return False
    is_blank = function.getBody() is None or function.getBody().isNaN()
    is_annotated = "wiki/Derivative" in function.getAnnotationString()
    return is_annotated or (is_blank and function.getId() == "rateOf")


class Translator:
    """Translates libSBML's nodes, writing out each function where it is called.

    A subtree that is too large becomes a named formula in `parts`.
    """

    def __init__(self, model: Element, namer: Namer):
        self.parts: dict[str, Tree] = {}
        self._functions = {one.getId(): one for one in model.getListOfFunctionDefinitions()}
        self._namer = namer
        self._nodes = 0

    def __call__(self, node: Element, where: str, local: Mapping[str, Tree] = {}) -> Tree:
        try:
            with error_prefix(f"In {where}: "):
                return self._tree(node, local)
        except RecursionError:
            raise InputError(f"In {where}, functions call each other too deeply.") from None

    def _named_if_large(self, tree: Tree) -> Tree:
        if len(walk(tree)) <= _LARGEST and _depth(tree) <= _DEEPEST:
            return tree
        name = self._namer(f"part_{len(self.parts) + 1}")
        self.parts[name] = tree
        return named(name)

    def _tree(self, node: Element, local: Mapping[str, Tree]) -> Tree:
        self._nodes += 1
        if self._nodes > _MOST_NODES:
            raise InputError(f"written out, the mathematics has over {_MOST_NODES:,} terms.")
        kind = _kinds().get(node.getType(), "")
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if kind == "NAME":
            return local.get(node.getName(), named(node.getName()))
        if node.isNumber():
            return Constant(_finite(node))
        arguments = [self._tree(node.getChild(i), local) for i in range(node.getNumChildren())]
        if kind == "FUNCTION" and _is_rate_of(self._functions.get(node.getName())):
            kind = "FUNCTION_RATE_OF"
        if kind == "FUNCTION":
            return self._called(node.getName(), arguments)
        if kind == "FUNCTION_PIECEWISE":
            return self._piecewise(arguments)
        if kind == "FUNCTION_RATE_OF" and isinstance(arguments[0], Name):
            return named(RATE_OF + arguments[0].name)
        if (found := applied(kind, arguments)) is None:
            raise InputError(f"the function '{node.getName()}' is not supported.")
        return self._named_if_large(found)

    def _called(self, name: str, arguments: list[Tree]) -> Tree:
        function = self._functions.get(name)
        if function is None or function.getBody() is None:
            raise InputError(f"the function '{name}' has no formula.")
        names = (function.getArgument(i).getName() for i in range(function.getNumArguments()))
        return self._tree(function.getBody(), dict(zip(names, arguments, strict=True)))

    def _piecewise(self, arguments: list[Tree]) -> Tree:
        otherwise = arguments.pop() if len(arguments) % 2 else _UNDEFINED
        while arguments:
            test, value = arguments.pop(), arguments.pop()
            otherwise = self._named_if_large(Call("where", (test, value, otherwise)))
        return otherwise


def _finite(node: Element) -> float:
    value = float(node.getValue())
    if _kinds()[node.getType()] == "REAL_E":  # libSBML multiplies it out, and so rounds twice
        value = float(f"{value:.15g}")
    if not math.isfinite(value):
        raise InputError(f"the number {value} is not supported.")
    return value
