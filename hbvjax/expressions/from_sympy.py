"""From SymPy to a syntax tree. SymPy sorts terms and factors, so their order is put back here."""

import math
from collections.abc import Iterable, Sequence
from fractions import Fraction

import sympy

from hbvjax.common.errors import ComputationError

from .printing.text import product_of, sum_of
from .tree import RARE_FUNCTIONS, Call, Constant, Name, Tree, delay_of

_Key = frozenset[sympy.Basic]  # a term or a factor is known again by the symbols in it

_FUNCTIONS = {name: name for name in ("exp", "log", "sin", "cos", "tanh", "floor", "sign")}
_FUNCTIONS |= {name: name for name in RARE_FUNCTIONS}
_FUNCTIONS |= {"Abs": "abs", "Min": "min", "Max": "max", "Mod": "mod", "ceiling": "ceil"}
_SHORT_DECIMAL = 11  # significant digits
_LARGEST_WHOLE = 1e15


class DelayedSymbol(sympy.Symbol):
    """The value that the name `stem` had `lag` earlier."""

    stem: str
    lag: sympy.Expr


def delayed_symbol(stem: str, lag: sympy.Expr) -> DelayedSymbol:
    with sympy.evaluate(True):
        lag = sympy.expand(exact(lag))
        symbol = DelayedSymbol(f"{stem}({sympy.Symbol('t') - lag})")
    symbol.stem, symbol.lag = stem, lag
    return symbol


def _small_fraction(value: float) -> Fraction | None:
    fraction = Fraction(value).limit_denominator(10**7)
    is_small = abs(fraction.numerator) * fraction.denominator < 10**10
    return fraction if is_small and math.isclose(fraction, value, rel_tol=1e-15) else None


def exact_number(value: float) -> sympy.Expr:
    """Recover the exact number that a float was rounded from: 0.1, 1/763 or 2*pi/365."""
    short = f"{value:.{_SHORT_DECIMAL}g}"
    if math.isclose(float(short), value, rel_tol=1e-15):
        return sympy.Rational(short)
    for unit, size in ((sympy.S.One, 1.0), (sympy.pi, math.pi)):
        if fraction := _small_fraction(value / size):
            return sympy.Rational(fraction.numerator, fraction.denominator) * unit
    return sympy.Rational(repr(value))


def exact(value: object) -> sympy.Expr:
    """Replace the floats in an expression by exact numbers."""
    expression = sympy.sympify(value, strict=True)
    # SymPy would work out an exact power in full, however many digits it has.
    powers = (one.exp for one in expression.atoms(sympy.Pow))
    if any(abs(number) > 100 for one in powers for number in one.atoms(sympy.Number)):
        return expression
    floats = expression.atoms(sympy.Float)
    return expression.xreplace({number: exact_number(float(number)) for number in floats})


def is_negative(term: sympy.Expr) -> bool:
    return bool(term.as_coeff_Mul()[0].is_negative)


def _key(part: sympy.Basic) -> _Key:
    return frozenset(part.free_symbols)


def _flat(expression: sympy.Basic) -> list[sympy.Basic]:
    kind = expression.func
    return [p for one in expression.args for p in (_flat(one) if one.func is kind else [one])]


class TermOrder:
    """The order in which a user wrote terms and factors. `variables` follow coefficients."""

    def __init__(self, variables: Iterable[sympy.Symbol] = ()):
        self.variables = set(variables)
        self._sums: list[list[_Key]] = []
        self._products: list[list[_Key]] = []
        self._places: dict[sympy.Basic, int] = {}
        self._divisors: set[int] = set()

    def learn(self, written: sympy.Basic) -> None:
        """Record the order of terms and factors in an expression that SymPy has not evaluated."""
        if written.is_Symbol:
            self.learn_symbol(written, isinstance(written, DelayedSymbol))
        elif written.is_Pow and written.exp == -1 and written.base.is_Number:
            self._divisors.add(int(written.base) if abs(written.base) < _LARGEST_WHOLE else 0)
        parts = _flat(written) if written.is_Add or written.is_Mul else written.args
        if written.is_Add:
            self._sums.append([_key(part) for part in parts if part != 0])
        elif written.is_Mul:
            self._products.append([_key(part) for part in parts if part.free_symbols])
        for part in parts:
            self.learn(part)

    def learn_sum(self, terms: Sequence[sympy.Expr]) -> None:
        self._sums.append([_key(term) for term in terms])

    def learn_symbol(self, symbol: sympy.Symbol, is_variable: bool) -> None:
        self._places.setdefault(symbol, len(self._places))
        if is_variable:
            self.variables.add(symbol)

    def _place(self, part: sympy.Expr) -> tuple[list[int], str]:
        places = (self._places.get(one, len(self._places)) for one in part.free_symbols)
        return sorted(places), str(sorted(map(str, part.free_symbols)))

    @staticmethod
    def _as_in(parts: list[sympy.Expr], known: list[list[_Key]]) -> list[sympy.Expr] | None:
        keys = set(map(_key, parts))
        holding = min((one for one in known if keys.issubset(one)), key=len, default=None)
        return sorted(parts, key=lambda part: holding.index(_key(part))) if holding else None

    def terms(self, expression: sympy.Expr) -> list[sympy.Expr]:
        terms = sorted(
            sympy.Add.make_args(expression), key=lambda one: (is_negative(one), self._place(one))
        )
        written = self._as_in(terms, self._sums) or terms
        return terms if is_negative(written[0]) else written

    def factors(self, factors: Iterable[sympy.Expr]) -> list[sympy.Expr]:
        def usual(factor: sympy.Expr) -> tuple[object, ...]:
            is_variable = not self.variables.isdisjoint(factor.free_symbols)
            is_plain = factor.as_base_exp()[0].is_Symbol
            return (
                is_variable,
                is_plain == is_variable,
                len(factor.free_symbols),
                self._place(factor),
            )

        ordered = sorted(factors, key=usual)
        numbers = [one for one in ordered if not one.free_symbols]
        others = [one for one in ordered if one.free_symbols]
        return numbers + (self._as_in(others, self._products) or others)

    def tree(self, expression: sympy.Basic) -> Tree:
        if isinstance(expression, DelayedSymbol):
            return delay_of(Name(expression.stem, 0), self.tree(expression.lag))
        if expression.is_Symbol or expression is sympy.pi:
            return Name(getattr(expression, "name", "pi"), 0)
        if expression.is_Add:
            return self._sum(expression)
        if expression.is_Mul or expression.is_Number or _is_divisor(expression):
            coefficient, rest = expression.as_coeff_Mul()
            factors = self.factors(one for one in sympy.Mul.make_args(rest) if one != 1)
            return self._product(coefficient, factors)
        if expression.is_Pow and expression.exp == sympy.S.Half:
            return Call("sqrt", (self.tree(expression.base),))
        if expression.is_Pow:
            return Call("^", (self.tree(expression.base), self.tree(expression.exp)))
        return self._call(expression)

    def _sum(self, expression: sympy.Expr) -> Tree:
        terms = self.terms(expression)
        sizes = {abs(term.as_coeff_Mul()[0]) for term in terms}
        # SymPy multiplies (a + b)/2 out.
        if len(sizes) == 1 and (size := sizes.pop()) != 1 and size.is_Rational:
            return self._product(size, [sympy.Add(*(term / size for term in terms))])
        return sum_of([self.tree(term) for term in terms])

    def _product(self, coefficient: sympy.Number, factors: Sequence[sympy.Expr]) -> Tree:
        if not coefficient.is_finite:
            raise ComputationError("It is not finite.")
        above = [self.tree(one) for one in factors if not _is_divisor(one)]
        below = [self.tree(one.base**-one.exp) for one in factors if _is_divisor(one)]
        size = abs(coefficient)
        if size.is_Rational and self._is_a_fraction(size, bool(factors)):
            size, below = size.p, [Constant(float(size.q)), *below]
        if size != 1:
            above.insert(0, Constant(float(size)))
        product = product_of(above, below)
        return Call("-", (product,)) if coefficient < 0 else product

    def _is_a_fraction(self, number: sympy.Rational, has_factors: bool) -> bool:
        if number.q == 1 or number.q > _LARGEST_WHOLE:
            return False
        is_decimal = 10**60 % number.q == 0
        is_written = number.p == 1 and number.q in {2, 4, *self._divisors}
        return not is_decimal or (has_factors and is_written)

    def _call(self, expression: sympy.Basic) -> Tree:
        name = type(expression).__name__
        if expression is sympy.E:
            return Call("exp", (Constant(1.0),))
        if isinstance(expression, sympy.Piecewise):
            (value, test), *others = expression.args
            rest = sympy.Piecewise(*others, evaluate=False) if others else sympy.S.Zero
            if test is sympy.true:
                return self.tree(value)
            branches = self.tree(value), self.tree(rest)
            if branches == (Constant(1.0), Constant(0.0)):
                return self.tree(test)
            return Call("where", (self.tree(test), *branches))
        if name == "Heaviside":
            return Call("heaviside", (self.tree(expression.args[0]),))
        arguments = tuple(self.tree(one) for one in expression.args)
        if expression.is_Relational:
            return Call(expression.rel_op, arguments)
        if name in ("And", "Or"):
            return product_of(arguments) if name == "And" else Call("max", arguments)
        if name not in _FUNCTIONS:
            raise ComputationError(f"It needs the function {name}, which model files do not have.")
        return Call(_FUNCTIONS[name], arguments)


def _is_divisor(factor: sympy.Basic) -> bool:
    return bool(factor.is_Pow and factor.exp.is_Integer and factor.exp < 0)
