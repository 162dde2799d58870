"""Formulae as other tools write them, with logic and further functions, as our syntax trees."""

import re
from collections.abc import Callable, Mapping

from hbvjax.common.errors import InputError
from hbvjax.expressions.parser import ARITY, MAX_LENGTH, Parser
from hbvjax.expressions.tokens import Token
from hbvjax.expressions.tree import Call, Constant, Tree

from .sbml.mathematics import ONE, ZERO, applied, logical_not

Functions = Mapping[str, Callable[..., Tree]]

_SIGNS = {"&&": "& ", "||": "| ", "<>": "!=", "%%": "% "}  # each keeps the places of the rest
_TRIGONOMETRIC = [
    stem + ending for stem in ("sin", "cos", "tan", "sec", "csc", "cot") for ending in ("", "h")
]


def _as_in_sbml(kind: str, *first: Tree) -> Callable[..., Tree]:
    return lambda *arguments: applied(kind, [*first, *arguments]) or ZERO


def _unary(kind: str, *first: Tree) -> Callable[[Tree], Tree]:
    return lambda value: _as_in_sbml(kind, *first)(value)


def _logarithm(value: Tree, base: Tree | None = None) -> Tree:
    return Call("log", (value,)) if base is None else _as_in_sbml("FUNCTION_LOG", base)(value)


def _piecewise(*arguments: Tree) -> Tree:
    """Choose among values that each stand before their condition. The last is for otherwise."""
    if len(arguments) % 2 == 0:
        if arguments[-1] != ONE:
            raise InputError("piecewise needs a last value, for when no condition holds.")
        arguments = arguments[:-1]
    value, *rest = arguments
    return Call("where", (rest[0], value, _piecewise(*rest[1:]))) if rest else value


def conditional(test: Tree, then: Tree, otherwise: Tree) -> Tree:
    return Call("where", (test, then, otherwise))


FUNCTIONS: dict[str, Callable[..., Tree]] = {
    **{name: _unary(f"FUNCTION_{name.upper()}") for name in _TRIGONOMETRIC},
    **{
        start + name: _unary(f"FUNCTION_ARC{name.upper()}")
        for name in _TRIGONOMETRIC
        for start in ("a", "arc")
    },
    **dict.fromkeys(("pow", "power"), lambda base, exponent: Call("^", (base, exponent))),
    "log": _logarithm,
    "log2": _unary("FUNCTION_LOG", Constant(2.0)),
    "ceiling": _unary("FUNCTION_CEILING"),
    "min": _as_in_sbml("FUNCTION_MIN"),
    "max": _as_in_sbml("FUNCTION_MAX"),
    "piecewise": _piecewise,
    "ifelse": conditional,
}


class _OtherParser(Parser):
    """Our grammar, under `if`, `or`, `and` and `not`. The names of functions have any case."""

    def __init__(self, text: str, functions: Functions, is_else_bracketed: bool):
        super().__init__(re.sub(r"&&|\|\||<>|%%", lambda sign: _SIGNS[sign[0]], text))
        self._functions, self._is_else_bracketed = functions, is_else_bracketed

    def _takes(self, *words: str) -> bool:
        if is_next := self.next.text.lower() in words:
            self.take()
        return is_next

    def _joined(self, operand: Callable[[], Tree], kind: str, *words: str) -> Tree:
        operands = [operand()]
        while self._takes(*words):
            operands.append(operand())
        return _as_in_sbml(kind)(*operands) if operands[1:] else operands[0]

    def comparison(self) -> Tree:
        return self._joined(self._conjunction, "LOGICAL_OR", "|", "or")

    def _conjunction(self) -> Tree:
        return self._joined(self._negation, "LOGICAL_AND", "&", "and")

    def _negation(self) -> Tree:
        return logical_not(self._negation()) if self._takes("!", "not") else super().comparison()

    def signed(self) -> Tree:
        tree = super().signed()
        while self._takes("%"):  # R's remainder, which binds more tightly than a product
            tree = Call("mod", (tree, super().signed()))
        return tree

    def _branch(self, is_bracketed: bool) -> Tree:
        return super().atom() if is_bracketed else self.comparison()

    def atom(self) -> Tree:
        word = self.next.text.lower()
        if word in ("true", "false"):
            return ONE if self.take().text.lower() == "true" else ZERO
        if word != "if":
            return super().atom()
        # R has `if (a) b else c`, Madonna `IF a THEN b ELSE c`, and XPP `if(a)then(b)else(c)`.
        opening = self.take()
        has_then = any(token.text.lower() == "then" for token in self.tokens[self.index :])
        test = self._branch(not has_then)
        self._takes("then")
        then = self.comparison()
        if not self._takes("else"):
            self.fail(opening, "This `if` needs an `else`.")
        return conditional(
            test, then, self._branch(self._is_else_bracketed and self.next.text == "(")
        )

    def _arguments(self) -> list[Tree]:
        """Read a bracketed list. SymPy's pairs, as in Piecewise((a, b), ...), are flattened."""
        opening, arguments = self.take(), list[Tree]()
        while not arguments or self._takes(","):
            arguments += self._arguments() if self._is_at_a_pair() else [self.comparison()]
        self.close(opening)
        return arguments

    def _is_at_a_pair(self) -> bool:
        depth = 0
        for token in self.tokens[self.index :]:
            depth += (token.text == "(") - (token.text == ")")
            if depth <= 0 or (depth == 1 and token.text == ","):
                return depth == 1
        return False

    def call(self, name: Token) -> Tree:
        function = self._functions.get(name.text) or self._functions.get(name.text.lower())
        if function is None:
            is_ours = name.text.lower() in ARITY
            return super().call(name._replace(text=name.text.lower()) if is_ours else name)
        arguments = self._arguments()
        try:
            return function(*arguments)
        except TypeError:
            self.fail(name, f"{name.text} does not take {len(arguments)} argument(s).")


def parse_formula(
    text: str, functions: Functions = FUNCTIONS, is_else_bracketed: bool = False
) -> Tree:
    """Parse another tool's formula. In XPP, what follows `else(...)` is no part of that branch."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"The formula has over {MAX_LENGTH:,} characters. Split it.")
    try:
        return _OtherParser(text, functions, is_else_bracketed).whole()
    except RecursionError:
        raise InputError("The formula is nested too deeply. Split it.") from None
