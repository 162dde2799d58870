"""The names in which formulae are written, and the choice among forms of the same formula."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import TypeAlias

import sympy

from hbvjax.common.errors import ComputationError
from hbvjax.expressions.evaluation import evaluate
from hbvjax.expressions.expression import CONSTANTS
from hbvjax.expressions.from_sympy import is_negative
from hbvjax.expressions.tree import Name, Tree
from hbvjax.model.symbolic import SymbolicModel

from .factoring import factored

DIGITS = 60
_MOST_FACTORED = 400
_LONGEST_BRACKET = 12
_MOST_WRITTEN_OUT = 45


def precise(value: float) -> sympy.Float:
    return sympy.Float(value, DIGITS)


class Notation:
    """Abbreviations in their order, with the values of all symbols at one random point.

    A bracket such as (1 - p) is an abbreviation too, so that SymPy neither multiplies it out nor
    turns it round. Such a one is hidden: it is always printed in full.
    """

    def __init__(self, system: SymbolicModel, values: Mapping[str, float]):
        self.order = system.order
        self.latex = {"t": "t", **system.names}
        self.meanings: dict[sympy.Symbol, sympy.Expr] = {}
        self.trees: dict[str, Tree] = {}
        self.values: dict[sympy.Symbol, sympy.Expr] = {}
        self.move_to(values)
        self._hidden: set[sympy.Symbol] = set()
        self._sizes: dict[sympy.Basic, int] = {}

    def symbol(self, *choices: tuple[str, str], is_variable: bool = False) -> sympy.Symbol:
        """Return the first name, with its LaTeX, that is still free."""
        taken = {latex.strip() for latex in self.latex.values()}
        options = list(choices)
        while not (free := [(n, x) for n, x in options if n not in self.latex and x not in taken]):
            options = [(f"{name}_", f"{{{latex}}}'") for name, latex in options]
        name, self.latex[name] = free[0]
        self.order.learn_symbol(sympy.Symbol(name), is_variable)
        return sympy.Symbol(name)

    def label(self, text: str, latex: str) -> Name:
        """Make a left side that no formula reads, such as a derivative. It hides no name."""
        while self.latex.setdefault(text, latex) != latex:
            text += " "
        return Name(text, 0)

    def define(self, symbol: sympy.Symbol, meaning: sympy.Expr) -> sympy.Symbol:
        self.trees[symbol.name] = self.tree(meaning)
        self.meanings[symbol], self.values[symbol] = meaning, self.value(meaning)
        return symbol

    def numbered(self, stems: str, meaning: sympy.Expr) -> sympy.Expr:
        """Abbreviate as k1, k2 and so on, with the first of the letters `stems` that is free."""
        if meaning.is_Atom and meaning not in self._hidden:
            return meaning
        meaning = self.meanings.get(meaning, meaning)
        known = (n for n, other in self.meanings.items() if other == meaning)
        if same := next((name for name in known if name not in self._hidden), None):
            return same
        own = [name for name in self.latex if sympy.Symbol(name) not in self.meanings]
        stem = next((s for s in stems if not any(_is_numbered(s, n) for n in own)), stems[0] * 2)
        number = 1 + sum(_is_numbered(stem, name) for name in self.latex)
        return self.define(self.symbol((f"{stem}{number}", f"{stem}_{{{number}}}")), meaning)

    def hidden(self, expression: sympy.Expr) -> sympy.Expr:
        """Replace each compound factor of a product by a hidden abbreviation."""
        return sympy.Mul(*map(self._hidden_factor, sympy.Mul.make_args(expression)))

    def _hidden_factor(self, factor: sympy.Expr) -> sympy.Expr:
        base, exponent = factor.args if factor.is_Pow and factor.exp.is_Integer else (factor, 1)
        if base.is_Symbol or base.is_Rational:
            return factor
        if base.is_Add and self.value(base).is_negative:
            return (-self._hidden_factor(-base)) ** exponent
        symbol = next((name for name, other in self.meanings.items() if other == base), None)
        if symbol is None:
            symbol = sympy.Symbol(f" {len(self.meanings)}")
            self._hidden.add(symbol)
            self.meanings[symbol], self.values[symbol] = base, self.value(base)
        return symbol**exponent

    def move_to(self, values: Mapping[str, float]) -> None:
        self.values |= {sympy.Symbol(name): precise(value) for name, value in values.items()}
        for symbol, meaning in self.meanings.items():
            self.values[symbol] = self.value(meaning)

    def checkpoint(self) -> Callable[[], None]:
        """Return a function that forgets every name made from now on."""
        tables: list[dict] = [self.latex, self.meanings, self.trees, self.values, self._sizes]
        lengths = list(map(len, tables))

        def forget() -> None:
            for table, length in zip(tables, lengths, strict=True):
                for key in list(table)[length:]:
                    del table[key]
            self._hidden &= self.meanings.keys()

        return forget

    def written_out(
        self, expression: sympy.Expr, among: Collection[sympy.Symbol] | None = None
    ) -> sympy.Expr:
        """Replace these abbreviations, or all, by what they stand for."""
        gone = self.meanings if among is None else {n: self.meanings[n] for n in among}
        while not expression.free_symbols.isdisjoint(gone):
            expression = expression.xreplace(gone)
        return expression

    def hiding(self, wanted: Collection[sympy.Symbol]) -> list[sympy.Symbol]:
        """Return the abbreviations that any of these symbols is inside."""
        found: list[sympy.Symbol] = []
        for name, meaning in self.meanings.items():
            if not meaning.free_symbols.isdisjoint([*wanted, *found]):
                found.append(name)
        return found

    def tree(self, expression: sympy.Expr) -> Tree:
        return self.order.tree(self.written_out(sympy.sympify(expression), self._hidden))

    def value(
        self, expression: sympy.Expr, at: Mapping[sympy.Symbol, sympy.Expr] = {}
    ) -> sympy.Expr:
        return sympy.sympify(expression.xreplace({**self.values, **at})).evalf(DIGITS)

    def size(self, expression: sympy.Basic) -> int:
        """Count the names and numbers that an expression prints."""
        if expression not in self._sizes:
            inside = self.meanings[expression] if expression in self._hidden else expression
            parts = (one for one in inside.args if inside.is_Add or one != -1)
            self._sizes[expression] = sum(map(self.size, parts)) or 1
        return self._sizes[expression]

    def shortest(self, forms: Iterable[sympy.Expr]) -> sympy.Expr:
        """Choose the shortest form, counting extra for a fraction within a product's bracket."""

        def length(form: sympy.Expr) -> int:
            brackets = (one for product in form.atoms(sympy.Mul) for one in product.args)
            terms = (term for one in brackets if one.is_Add for term in one.args)
            return self.size(form) + 4 * sum(_is_a_fraction(term) for term in terms)

        return min(forms, key=length)

    def factored(self, expression: sympy.Expr) -> sympy.Expr:
        """Factor an expression, with the sign of each bracket chosen so that it is positive."""
        is_small = self.size(expression) <= _MOST_FACTORED
        product = factored(expression) if is_small else sympy.factor_terms(expression)
        return sympy.Mul(*(p for one in sympy.Mul.make_args(product) for p in self._turned(one)))

    def _turned(self, factor: sympy.Expr) -> list[sympy.Expr]:
        """Write a bracket with the sign that makes it positive, and return the sign beside it."""
        base, exponent = factor.as_base_exp()
        if not (base.is_Add and exponent.is_Integer):
            return [factor]
        signs = set(map(is_negative, base.args))
        if signs == {True} or (len(signs) > 1 and self.value(base).is_negative):
            return [sympy.S.NegativeOne**exponent, (-base) ** exponent]
        return [factor]

    def simplest(self, expression: sympy.Expr, *opened: Sequence[sympy.Symbol]) -> sympy.Expr:
        """Return the shortest form found, also trying without the `opened` abbreviations."""
        if expression.is_Number or expression.is_Symbol:
            return expression
        forms = [self.factored(expression), sympy.factor_terms(expression), expression]
        tried, among = expression, list[sympy.Symbol]()
        for more in (*opened, self._hidden):
            among += more
            plain = self.written_out(expression, among)
            if plain != tried and self.size(plain) <= _MOST_WRITTEN_OUT:
                forms.append(self.factored(tried := plain))
        return self.with_common_factors(self.shortest(forms))

    def with_named_brackets(self, product: sympy.Expr) -> sympy.Expr:
        """Replace each long bracket by a name: its own, if it has one already."""
        if product.is_Add:
            return product
        known = {
            sympy.expand(meaning): name
            for name, meaning in self.meanings.items()
            if meaning.is_Add and name not in self._hidden
        }

        def named(factor: sympy.Expr) -> sympy.Expr:
            base, exponent = factor.as_base_exp()
            if not (base.is_Add and base.free_symbols <= self.values.keys()):
                return factor
            if name := known.get(sympy.expand(base)):
                return name**exponent
            is_long = self.size(base) > _LONGEST_BRACKET
            return self.numbered("DQ", base) ** exponent if is_long else factor

        return sympy.Mul(*map(named, sympy.Mul.make_args(product)))

    def with_common_factors(self, expression: sympy.Expr) -> sympy.Expr:
        """Take out of a long sum what several of its terms have in common."""
        if expression.is_Mul or expression.is_Pow:
            return expression.func(*map(self.with_common_factors, expression.args))
        if not expression.is_Add or len(expression.args) < 4:
            return expression
        holders: dict[sympy.Expr, list[sympy.Expr]] = {}
        for term in expression.args:
            for factor in sympy.Mul.make_args(term):
                if factor.is_Symbol:
                    holders.setdefault(factor, []).append(term)
        terms = max(holders.values(), key=len, default=[])
        if len(terms) < 2:
            return expression
        rest = sympy.Add(*(term for term in expression.args if term not in terms))
        return self.with_common_factors(
            sympy.factor_terms(sympy.Add(*terms))
        ) + self.with_common_factors(rest)


def _is_a_fraction(term: sympy.Expr) -> bool:
    return any(one.is_Pow and one.exp.is_negative for one in sympy.Mul.make_args(term))


def _is_numbered(stem: str, name: str) -> bool:
    return name.startswith(stem) and name.removeprefix(stem).lstrip("_").isdigit()


class Numbers:
    """Evaluates formulae as they are printed, in the way that a model file's expressions are."""

    def __init__(
        self,
        abbreviations: Mapping[str, Tree],
        values: Mapping[str, float],
        earlier: Callable[[float], "Numbers"] | None = None,
    ):
        self._abbreviations, self._known = abbreviations, dict(values)
        self._earlier = earlier or (lambda lag: self)

    def __call__(self, tree: Tree) -> float:
        return float(evaluate(tree, self._lookup, lambda part, lag, _: self._earlier(lag)(part)))

    def _lookup(self, name: str, otherwise: str | None) -> float:
        if name not in self._known and name in self._abbreviations:
            self._known[name] = self(self._abbreviations[name])
        if name in self._known:
            return self._known[name]
        return self._lookup(otherwise, None) if otherwise else CONSTANTS[name]


class NoFormula(ComputationError):
    """No formula was found, for the reason in the message."""


BySymbol: TypeAlias = dict[sympy.Symbol, sympy.Expr]
