"""From text to a syntax tree, against a list of what is allowed. Nothing is ever run as Python."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NoReturn

from hbvjax.common.errors import InputError, suggestion

from .tokens import Token, pointing, tokenise
from .tree import (
    AT,
    COMPARISONS,
    DELAY,
    EULER,
    OVER_TIME,
    RARE_FUNCTIONS,
    Call,
    Chain,
    Constant,
    Incidence,
    Link,
    Name,
    Tree,
    lag_in,
    negated,
    walk,
)

MAX_LENGTH = 20_000
MAX_NESTING = 50

ARITY = dict.fromkeys(("exp", "log", "ln", "log10", "sqrt", "sin", "cos", "tanh", "abs"), (1, 1))
ARITY |= dict.fromkeys(("floor", "ceil", "sign", "heaviside"), (1, 1)) | {"mod": (2, 2)}
ARITY |= dict.fromkeys(RARE_FUNCTIONS, (1, 1))
ARITY |= {"min": (2, 100), "max": (2, 100), "where": (3, 3), "incidence": (1, 1)}
ARITY |= {"sum": (1, 1), "each": (1, 1000), DELAY: (2, 2), AT: (2, 2)}
ARITY |= dict.fromkeys(OVER_TIME, (1, 1))
# A compartment may have one of these names, and peak(t - 1) is then its earlier value.
_RESERVED = ARITY.keys() - {DELAY, AT, "peak", "peak_time"}


class Parser:
    """Recursive descent: one method for each level of precedence, the loosest first."""

    def __init__(self, text: str):
        self.text = text
        self.tokens = tokenise(text)
        self.index = 0
        self.depth = 0
        self.products = 0  # of matrices, each of which deepens the tree

    @property
    def next(self) -> Token:
        return self.tokens[self.index]

    def take(self) -> Token:
        self.index += 1
        return self.tokens[self.index - 1]

    def fail(self, token: Token, message: str) -> NoReturn:
        raise pointing(self.text, token.place, message)

    def text_since(self, first: Token) -> str:
        return " ".join(self.text[first.place : self.next.place].split())

    def whole(self) -> Tree:
        tree = self.comparison()
        if self.next.kind != "end":
            self.stray()
        return tree

    def comparison(self) -> Tree:
        first = self.next
        sides = [self.sum()]
        operators = []
        while self.next.text in COMPARISONS:
            operators.append(self.take().text)
            sides.append(self.sum())
        # As in a paper, a < t < b means that both hold.
        text = self.text_since(first) if operators else ""
        tests = [Call(name, (sides[i], sides[i + 1]), text) for i, name in enumerate(operators)]
        if len(tests) > 2:
            self.fail(self.next, "Too many comparisons in a row. Multiply them: (a<b)*(b<c).")
        if len(tests) == 2 and _has_comparison(sides[1]):
            self.fail(self.next, "The middle of a < b < c cannot hold another comparison.")
        if len(tests) == 2:
            return Chain(tests[0], (Link("*", tests[1]),))
        return tests[0] if tests else sides[0]

    def sum(self) -> Tree:
        return self.chain(self.product, ("+", "-"))

    def product(self) -> Tree:
        return self.chain(self.signed, ("*", "/", "@"))

    def chain(self, operand: Callable[[], Tree], operators: tuple[str, ...]) -> Tree:
        first = operand()
        links: list[Link] = []
        while self.next.text in operators:
            operator = self.take()
            if operator.text == "@":
                left = Chain(first, tuple(links)) if links else first
                first, links = Call("@", (left, operand())), []
                self.products += 1
                if self.products > MAX_NESTING:
                    self.fail(operator, f"There are more than {MAX_NESTING} of @. Use definitions.")
                continue
            links.append(Link(operator.text, operand()))
            if links[-1] == Link("/", Constant(0.0)):
                self.fail(operator, "This divides by zero.")
        return Chain(first, tuple(links)) if links else first

    def signed(self) -> Tree:
        self.depth += 1
        if self.depth > MAX_NESTING:
            self.fail(self.next, f"Nested more than {MAX_NESTING} deep. Use definitions.")
        if self.next.text in ("+", "-"):
            sign = self.take().text
            tree = self.signed()
            if sign == "-":
                tree = negated(tree)
        else:
            tree = self.power()
        self.depth -= 1
        return tree

    def power(self) -> Tree:
        base = self.atom()
        if self.next.text != "^":
            return base
        operator = self.take()
        exponent = self.signed()
        if isinstance(base, Constant) and isinstance(exponent, Constant):
            try:
                return Constant(math.pow(base.value, exponent.value))
            except (OverflowError, ValueError):
                self.fail(operator, "This power is too large, or is not a real number.")
        if isinstance(base, Name) and base.name == "e":
            base = replace(base, otherwise=EULER)
        return Call("^", (base, exponent))

    def atom(self) -> Tree:
        token = self.take()
        if token.kind == "number":
            value = float(token.text.replace("\u2212", "-"))
            if not math.isfinite(value):
                self.fail(token, "This number is too large.")
            return Constant(value)
        if token.kind == "name":
            return self.call(token) if self.next.text == "(" else _name(token)
        if token.text == "(":
            tree = self.comparison()
            self.close(token)
            return tree
        if token.kind == "end":
            self.fail(token, "The expression ends where a number or a name should follow.")
        self.fail(token, f"Expected a number, a name or '(', but found '{token.text}'.")

    def call(self, name: Token) -> Tree:
        ahead = [token.text for token in self.tokens[self.index + 1 : self.index + 3]]
        may_be_earlier = ahead in (["t", "-"], ["t", "+"]) and name.text not in _RESERVED
        if name.text not in ARITY and not may_be_earlier:
            self.fail(name, self.not_a_function(name.text))
        opening = self.take()
        arguments = [self.comparison()]
        while self.next.text == ",":
            self.take()
            arguments.append(self.comparison())
        self.close(opening)
        if may_be_earlier and len(arguments) == 1 and (lag := lag_in(arguments[0], "t")):
            return Call(DELAY, (_name(name), lag), self.text_since(name))
        if name.text not in ARITY:
            self.fail(name, self.not_a_function(name.text))
        least, most = ARITY[name.text]
        if not least <= len(arguments) <= most:
            wanted = least if least == most else f"{least} to {most}"
            self.fail(name, f"{name.text} takes {wanted} argument(s), not {len(arguments)}.")
        if name.text != "incidence":
            function = "log" if name.text == "ln" else name.text
            return Call(function, tuple(arguments), self.text_since(name))
        flow = arguments[0]
        if not isinstance(flow, Name):
            self.fail(name, "incidence takes the name of a flow, as in incidence(new_cases).")
        return Incidence(flow.name, flow.place)

    def not_a_function(self, name: str) -> str:
        return (
            f"'{name}' is not a function. For a product, write {name}*(...); for S(t), write S "
            f"alone. {suggestion(name, ARITY)}"
        )

    def close(self, opening: Token) -> None:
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


def _name(token: Token) -> Name:
    if token.braced:
        return Name(token.text, token.place, "".join(token.text.rsplit("_", 1)))
    return Name(token.text, token.place, "pi" if token.text == "\u03c0" else None)


def _has_comparison(tree: Tree) -> bool:
    # The middle term is evaluated twice, so nesting it would double the work at each level.
    return any(isinstance(node, Call) and node.function in COMPARISONS for node in walk(tree))


def parse(text: str) -> Tree:
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"The expression has {len(text):,} characters and the limit is {MAX_LENGTH:,}. "
            "Split it into definitions."
        )
    return Parser(text).whole()
