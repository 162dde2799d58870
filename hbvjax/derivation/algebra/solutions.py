"""Giving names to the solution of some equations, each in its shortest form."""

from collections.abc import Callable, Iterable

import sympy

from .notation import BySymbol, Notation

_MOST_CLOSED = 80
_ALWAYS_CLOSED = 6


class NamedSolution:
    """Names each solved unknown, written through earlier ones unless as short without them."""

    def __init__(
        self,
        notation: Notation,
        symbol_for: Callable[[sympy.Symbol], sympy.Symbol],
        other_forms: Callable[[sympy.Expr], Iterable[sympy.Expr]] = lambda closed: (),
    ):
        self._notation, self._symbol_for, self._other_forms = notation, symbol_for, other_forms
        self.symbols: BySymbol = {}
        self._closed: BySymbol = {}

    def add(self, unknown: sympy.Symbol, value: sympy.Expr) -> None:
        notation = self._notation
        shown = notation.simplest(value.xreplace(self.symbols))
        closed = value.xreplace(self.symbols | self._closed)
        if notation.size(closed) <= _MOST_CLOSED or closed == value:
            closed = self._closed[unknown] = notation.factored(closed)
            brief = notation.shortest(
                [*self._other_forms(closed), notation.with_common_factors(closed)]
            )
            if notation.size(brief) <= max(notation.size(shown), _ALWAYS_CLOSED):
                shown = brief
        shown = notation.with_named_brackets(shown)
        self.symbols[unknown] = notation.define(self._symbol_for(unknown), shown)
