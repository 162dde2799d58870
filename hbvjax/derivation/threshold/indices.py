"""Sensitivity indices as formulae: (p/R0) dR0/dp, by the chain rule through the abbreviations."""

import sympy

from hbvjax.derivation.algebra.notation import Notation

from .reproduction_numbers import InfectionFormula

_LONGEST_UNNAMED = 24


class Indices:
    """Derives indices in one parameter. That of a product is the sum of those of its factors."""

    def __init__(self, notation: Notation, parameter: sympy.Symbol):
        self._notation, self._parameter = notation, parameter
        self._known = {parameter: sympy.S.One}
        self._moving = {parameter, *notation.hiding([parameter])}

    def reaches(self, expression: sympy.Expr) -> bool:
        return not self._moving.isdisjoint(expression.free_symbols)

    def scaled_derivative(self, expression: sympy.Expr) -> sympy.Expr:
        """Return p d/dp of an expression."""
        moving = sorted(self._moving & expression.free_symbols, key=str)
        return sympy.Add(*(expression.diff(x) * x * self.of(x) for x in moving))

    def of(self, expression: sympy.Expr, name: sympy.Expr | None = None) -> sympy.Expr:
        """Return an expression's index. `name` is what to call it, if it has to be divided by."""
        if not self.reaches(expression):
            return sympy.S.Zero
        if expression.is_Symbol:
            if expression not in self._known:
                self._known[expression] = self._of_abbreviation(expression)
            return self._known[expression]
        if expression.is_Mul:
            return sympy.Add(*map(self.of, expression.args))
        if expression.is_Pow and not self.reaches(expression.exp):
            return expression.exp * self.of(expression.base)
        if not expression.is_Add:
            return self.scaled_derivative(expression) / (name or expression)
        indices = [self.of(term) for term in expression.args]
        shared = sympy.Add(*set.intersection(*(set(sympy.Add.make_args(i)) for i in indices)))
        own = (t * self._tidied(i - shared) for t, i in zip(expression.args, indices, strict=True))
        return shared + sympy.factor_terms(sympy.Add(*own)) / (name or expression)

    def _of_abbreviation(self, symbol: sympy.Symbol) -> sympy.Expr:
        """Return an abbreviation's index, named if it is long so that chains stay short."""
        notation = self._notation
        index = self.of(notation.meanings[symbol], symbol)
        if notation.size(index) <= _LONGEST_UNNAMED or symbol.name not in notation.latex:
            return index
        return notation.define(notation.symbol(self.names_for(symbol)), index)

    def names_for(self, symbol: sympy.Symbol) -> tuple[str, str]:
        """Return the name of a symbol's index, as text and in LaTeX."""
        below, above = (self._notation.latex[x.name].strip() for x in (self._parameter, symbol))
        return f"index_{symbol}_{self._parameter}", rf"\Upsilon_{{{below}}}^{{{above}}}"

    def _tidied(self, index: sympy.Expr) -> sympy.Expr:
        """Rewrite 1 - s/k as m/k, where k = s + m."""
        number, rest = index.as_coeff_Add()
        for term in sympy.Add.make_args(rest) if number else ():
            above, below = sympy.fraction(term)
            meaning = self._notation.meanings.get(below, below)
            if not meaning.is_Add or self._notation.size(term) > _LONGEST_UNNAMED:
                continue
            merged = sympy.expand(number * meaning + above) / below
            if self._notation.size(merged) <= self._notation.size(term):
                return rest - term + merged
        return index

    def of_number(self, infection: InfectionFormula) -> sympy.Expr:
        """Return a reproduction number's index, through its polynomial to avoid the square root."""
        number, polynomial = infection.number, infection.polynomial
        assert polynomial is not None
        meaning = self._notation.meanings.get(number)
        if meaning is not None and (infection.rank == 1 or meaning.is_Pow):
            return self._tidied(self.of(meaning, number))
        entries = sorted(self._moving & polynomial.free_symbols - {number}, key=str)
        # Above a cubic, factoring takes seconds and shortens nothing.
        factor = sympy.factor if infection.rank <= 3 else sympy.factor_terms
        change = (factor(-polynomial.diff(x)) * x * self._tidied(self.of(x)) for x in entries)
        return sympy.factor_terms(sympy.Add(*change)) / (number * polynomial.diff(number))
