"""The labels on the arrows."""

import sympy

from hbvjax.expressions.from_sympy import DelayedSymbol
from hbvjax.expressions.printing.latex import Typesetter
from hbvjax.model.symbolic import SymbolicModel, shortened

from .arrows import Arrow

_MOST_OPERATIONS = 60  # of a rate that is worth cancelling against each definition


def _with_definitions(rate: sympy.Expr, size: sympy.Expr, system: SymbolicModel) -> sympy.Expr:
    """Put the user's definitions back into a rate that was multiplied out."""
    state = set(map(sympy.Symbol, system.model.compartments))
    meanings = {name: system.written_out(name) for name in system.definitions}
    forms = [rate, sympy.factor_terms(rate)]
    for name, meaning in meanings.items() if sympy.count_ops(rate) < _MOST_OPERATIONS else ():
        is_a_flux = size in sympy.Mul.make_args(meaning)
        if meaning != 0 and not is_a_flux and rate.free_symbols >= meaning.free_symbols:
            forms.append(name * sympy.factor_terms(sympy.cancel(rate / meaning)))
    sums = {one: name for name, one in meanings.items() if one.is_Add and one.free_symbols <= state}
    return min((form.xreplace(sums) for form in forms), key=sympy.count_ops)


def per_head(arrow: Arrow, system: SymbolicModel) -> sympy.Expr:
    """Return an arrow's rate per head of its source, or the whole rate of an inflow."""
    size = sympy.Symbol(arrow.source) if arrow.source else sympy.S.One
    rate = arrow.rate
    if arrow.source and rate.has(DelayedSymbol) and not rate.has(size):  # it has no rate per head
        return rate
    if arrow.source and not all(size in sympy.Mul.make_args(t) for t in sympy.Add.make_args(rate)):
        rate = system.written_out(rate)  # the source may be inside a definition
    rate = shortened(sympy.Add(*(term / size for term in sympy.Add.make_args(rate))))
    is_multiplied_out = rate.free_symbols.isdisjoint(system.definitions)
    return _with_definitions(rate, size, system) if is_multiplied_out else rate


def _rounded(rate: sympy.Expr) -> sympy.Expr:
    long = (number for number in rate.atoms(sympy.Rational) if abs(number.p) > 10**6)
    return rate.xreplace({number: sympy.Rational(f"{float(number):.7g}") for number in long})


class RateLabels:
    """Writes rates in LaTeX. One of over `longest` letters gets a name, which `key` explains."""

    def __init__(self, system: SymbolicModel, longest: float):
        self._order, self._longest = system.order, longest
        self._names = dict(system.names)
        self._typeset = Typesetter(self._names)
        taken = {latex.partition("_")[0] for latex in self._names.values()}
        self._letter = next((letter for letter in "fghr" if letter not in taken), r"\mathcal{F}")
        self._named: dict[sympy.Expr, sympy.Symbol] = {}
        self.key: list[str] = []

    def _width(self, rate: sympy.Expr) -> float:
        return self._typeset(self._order.tree(_rounded(rate))).width

    def _latex(self, rate: sympy.Expr) -> str:
        latex = self._typeset(self._order.tree(_rounded(rate))).latex
        return rf"\d{latex[1:]}" if latex.startswith(r"\frac") else latex  # at full size

    def _name_of(self, rate: sympy.Expr) -> sympy.Symbol:
        if rate not in self._named:
            name = self._named[rate] = sympy.Symbol(f" {len(self._named)}")
            self._names[name.name] = f"{self._letter}_{{{len(self._named)}}}"
            self._order.learn_symbol(name, True)
            self.key.append(f"{self._latex(name)} = {self._latex(rate)}")
        return self._named[rate]

    def __call__(self, rate: sympy.Expr) -> str:
        if self._width(rate) <= self._longest:
            return self._latex(rate)
        fixed, moving = rate.as_independent(*self._order.variables, as_Add=False)
        # A force of infection keeps one name on all its arrows.
        is_enough = self._width(moving) > 5 and self._width(fixed) + 2 <= self._longest
        return self._latex(fixed * self._name_of(moving) if is_enough else self._name_of(rate))
