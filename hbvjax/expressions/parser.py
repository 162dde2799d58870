"""Expressions as people type them, parsed against a list of what is allowed.

Nothing here is ever run as Python. A tree is nested tuples:
`("number", 2.0)`, `("name", "S", place)`, `("incidence", "cases", place)`,
`("call", "exp", arguments)`, and `("chain", first, ((operator, operand), ...))`.
"""

import math
import re
import unicodedata
from typing import Any, NamedTuple, NoReturn, TypeAlias

from hbvjax.common.errors import InputError, suggestion

Tree: TypeAlias = tuple[Any, ...]

MAX_LENGTH = 20_000
MAX_NESTING = 50

ARITY = dict.fromkeys(("exp", "log", "sqrt", "sin", "cos", "tanh", "abs"), (1, 1))
ARITY |= {"min": (2, 100), "max": (2, 100), "where": (3, 3), "incidence": (1, 1)}
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")

_SPELLINGS = {
    **dict.fromkeys("\u2212\u2013\u2010\u2011", "-"),
    **dict.fromkeys("\u00b7\u00d7\u22c5\u2217\u2219", "*"),
    **dict.fromkeys("\u00f7\u2215", "/"),
    **{"**": "^", "\u2264": "<=", "\u2265": ">=", "\u2260": "!="},
    **{"[": "(", "]": ")"},
}
_RAISED = "\u2070\u00b9\u00b2\u00b3\u2074\u2075\u2076\u2077\u2078\u2079"
NAME = re.compile(rf"[^\W\d{_RAISED}][^\W{_RAISED}]*")
_TOKEN = re.compile(
    r"(?P<space>[\s\u200b\ufeff]+)"
    r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+\u2212]?[0-9]+)?)"
    rf"|(?P<raised>\u207b?[{_RAISED}]+)|(?P<name>{NAME.pattern})|(?P<symbol>\*\*|[<>=!]=|.)"
)


class _Token(NamedTuple):
    kind: str
    text: str
    place: int


def canonical(name: str) -> str:
    """One spelling for names that look alike: the micro sign and mu, a subscript and a digit."""
    return unicodedata.normalize("NFKC", name)


def pointing(text: str, place: int, message: str) -> InputError:
    """An error that shows the expression with a mark under the place."""
    first = max(0, place - 50)
    shown = re.sub(r"\s", " ", text[first : place + 30])
    return InputError(f"{message}\n    {shown}\n    {' ' * (place - first)}^ character {place + 1}")


def _tokens(text: str) -> list[_Token]:
    found = []
    for match in _TOKEN.finditer(text):
        kind, word, place = str(match.lastgroup), match.group(), match.start()
        if kind == "raised":
            found += [_Token("symbol", "^", place), _Token("number", canonical(word), place)]
        elif kind != "space":
            found.append(_Token(kind, _SPELLINGS.get(word, canonical(word)), place))
    return [*found, _Token("end", "", len(text))]


class _Parser:
    def __init__(self, text: str):
        self.text, self.tokens, self.index, self.depth = text, _tokens(text), 0, 0

    @property
    def next(self) -> _Token:
        return self.tokens[self.index]

    def take(self) -> _Token:
        self.index += 1
        return self.tokens[self.index - 1]

    def fail(self, token: _Token, message: str) -> NoReturn:
        raise pointing(self.text, token.place, message)

    def comparison(self) -> Tree:
        sides, operators = [self.sum()], []
        while self.next.text in COMPARISONS:
            operators.append(self.take().text)
            sides.append(self.sum())
        # As in a paper, a < t < b means that both hold.
        tests = [("call", name, (sides[i], sides[i + 1])) for i, name in enumerate(operators)]
        if len(tests) > 2:
            self.fail(self.next, "Too many comparisons in a row. Multiply them: (a<b)*(b<c).")
        if len(tests) == 2 and _has_comparison(sides[1]):
            self.fail(self.next, "The middle of a < b < c cannot hold another comparison.")
        if len(tests) == 2:
            return ("chain", tests[0], (("*", tests[1]),))
        return tests[0] if tests else sides[0]

    def sum(self) -> Tree:
        return self.chain(self.product, ("+", "-"))

    def product(self) -> Tree:
        return self.chain(self.signed, ("*", "/"))

    def chain(self, operand: Any, operators: tuple[str, ...]) -> Tree:
        first, rest = operand(), []
        while self.next.text in operators:
            operator = self.take()
            rest.append((operator.text, operand()))
            if rest[-1] == ("/", ("number", 0.0)):
                self.fail(operator, "This divides by zero.")
        return ("chain", first, tuple(rest)) if rest else first

    def signed(self) -> Tree:
        self.depth += 1
        if self.depth > MAX_NESTING:
            self.fail(self.next, f"Nested more than {MAX_NESTING} deep. Use definitions.")
        if self.next.text in ("+", "-"):
            sign, tree = self.take().text, self.signed()
            if sign == "-":
                tree = ("number", -tree[1]) if tree[0] == "number" else ("call", "-", (tree,))
        else:
            tree = self.power()
        self.depth -= 1
        return tree

    def power(self) -> Tree:
        base = self.atom()
        if self.next.text != "^":
            return base
        operator, exponent = self.take(), self.signed()
        if base[0] == exponent[0] == "number":
            try:
                return ("number", math.pow(base[1], exponent[1]))
            except (OverflowError, ValueError):
                self.fail(operator, "This power is too large, or is not a real number.")
        return ("call", "^", (base, exponent))

    def atom(self) -> Tree:
        token = self.take()
        if token.kind == "number":
            value = float(token.text.replace("\u2212", "-"))
            if not math.isfinite(value):
                self.fail(token, "This number is too large.")
            return ("number", value)
        if token.kind == "name":
            return self.call(token) if self.next.text == "(" else ("name", token.text, token.place)
        if token.text == "(":
            tree = self.comparison()
            self.close(token)
            return tree
        if token.kind == "end":
            self.fail(token, "The expression ends where a number or a name should follow.")
        self.fail(token, f"Expected a number, a name or '(', but found '{token.text}'.")

    def call(self, name: _Token) -> Tree:
        if name.text not in ARITY:
            hint = f"For a product, write {name.text}*(...); for S(t), write S alone."
            if name.text == "ln":
                hint = "The natural logarithm is log."
            self.fail(
                name, f"'{name.text}' is not a function. {hint} {suggestion(name.text, ARITY)}"
            )
        opening, arguments = self.take(), [self.comparison()]
        while self.next.text == ",":
            self.take()
            arguments.append(self.comparison())
        self.close(opening)
        least, most = ARITY[name.text]
        if not least <= len(arguments) <= most:
            wanted = least if least == most else f"{least} to {most}"
            self.fail(name, f"{name.text} takes {wanted} argument(s), not {len(arguments)}.")
        if name.text != "incidence":
            return ("call", name.text, tuple(arguments))
        if arguments[0][0] != "name":
            self.fail(name, "incidence takes the name of a flow, as in incidence(new_cases).")
        return ("incidence", *arguments[0][1:])

    def close(self, opening: _Token) -> None:
        if self.next.kind == "end":
            self.fail(opening, "This bracket is never closed.")
        if self.next.text != ")":
            self.stray()
        self.take()

    def stray(self) -> NoReturn:
        token, before = self.next, self.tokens[self.index - 1]
        if token.kind in ("name", "number") or token.text == "(":
            self.fail(token, f"An operator is missing. Write {before.text}*{token.text}.")
        hints = {
            ")": "This bracket was never opened.",
            ",": "Unexpected ','. Write decimals with a point, as in 0.5.",
            "=": "Unexpected '='. Give the right-hand side alone, or == to compare.",
        }
        self.fail(token, hints.get(token.text, f"'{token.text}' is not allowed in an expression."))


def walk(tree: Tree) -> list[Tree]:
    """Every node of a tree."""
    nodes = [tree]
    for node in nodes:
        if node[0] == "call":
            nodes += node[2]
        elif node[0] == "chain":
            nodes += [node[1], *(operand for _, operand in node[2])]
    return nodes


def _has_comparison(tree: Tree) -> bool:
    # The middle term is evaluated twice, so nesting it would double the work at each level.
    return any(node[0] == "call" and node[1] in COMPARISONS for node in walk(tree))


def parse(text: str) -> Tree:
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"The expression has {len(text):,} characters and the limit is {MAX_LENGTH:,}. "
            "Split it into definitions."
        )
    parser = _Parser(text)
    tree = parser.comparison()
    if parser.next.kind != "end":
        parser.stray()
    return tree
