"""Power series in time modulo a prime, with their derivatives in the unknowns.

Each operation has a recurrence that gives its next coefficient from the earlier ones (Griewank and
Walther, 2008, chapter 13). A function such as exp is a new variable with its own differential
equation. Its first value is irrational, so a random number stands for it: one for each argument.
"""

import functools
from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np
import sympy
from jaxtyping import UInt64

from hbvjax.common.errors import InputError

from .modular import inverses, sum_of_products

# A value, and then its derivative in each unknown, at each of several points.
Dual: TypeAlias = UInt64[np.ndarray, "points 1+unknowns"]
Duals: TypeAlias = UInt64[np.ndarray, "orders points 1+unknowns"]
Irrationals: TypeAlias = dict[tuple[str, int], int]  # what stands for a function at an argument

_NAMES = {"Piecewise": "a condition", "Heaviside": "a step", "ceiling": "ceil", "Mod": "mod"}
_MOST_POWER = 64


class PowerSeries:
    """Coefficients by order. `rule` gives the next one, and a constant has none but its first."""

    def __init__(self, first: Dual, rule: Callable[[int], Dual] | None = None):
        self.terms: Duals = first[None]
        self.rule = rule

    def __getitem__(self, order: int) -> Dual:
        return self.terms[order] if self.rule or not order else np.zeros_like(self.terms[0])

    def extend(self, order: int) -> None:
        assert self.rule is not None
        if order == len(self.terms):
            self.terms = np.concatenate([self.terms, np.zeros_like(self.terms)])
        self.terms[order] = self.rule(order)


class Expansion:
    """Turns expressions into series, which all grow by one order at each call of `extend`."""

    def __init__(
        self,
        shape: tuple[int, int],
        prime: int,
        random: np.random.Generator,
        irrational: Irrationals,
    ):
        self.shape, self.prime, self.random = shape, prime, random
        self.order = 0
        self.last_onset = 0  # the latest order at which a series has ceased to be zero
        self._growing: list[PowerSeries] = []
        self._zero: set[PowerSeries] = set()
        self._irrational = irrational
        irrational |= {("exp", 0): 1, ("log", 1): 0, ("tan", 0): 0}

    def extend(self) -> None:
        self.order += 1
        for series in self._growing:
            series.extend(self.order)
        if begun := {one for one in self._zero if one[self.order][:, 0].any()}:
            self._zero, self.last_onset = self._zero - begun, self.order

    def series(
        self, first: Dual, rule: Callable[[int], Dual], *operands: PowerSeries
    ) -> PowerSeries:
        """Make a series. It is constant if it has `operands` and they all are."""
        if operands and not any(one.rule for one in operands):
            return PowerSeries(first)
        self._growing.append(PowerSeries(first, rule))
        self._zero |= set() if first[:, 0].any() else {self._growing[-1]}
        return self._growing[-1]

    def number(self, values: int | np.ndarray) -> Dual:
        dual = np.zeros(self.shape, np.uint64)
        dual[:, 0] = values
        return dual

    def over(self, dual: Dual, count: int) -> Dual:
        return dual * pow(count, -1, self.prime) % self.prime

    def _convolved(self, left: Duals, right: Duals) -> Dual:
        """Return the sum of the products of these terms, the one list taken backwards."""
        right, prime = right[::-1], self.prime
        total = sum_of_products("kp,kpu->pu", left[..., 0], right, prime)
        total[:, 1:] += sum_of_products("kp,kpu->pu", right[..., 0], left[..., 1:], prime)
        return total % prime

    def _times(self, left: Dual, right: Dual) -> Dual:
        total = left[:, :1] * right
        total[:, 1:] += right[:, :1] * left[:, 1:]
        return total % self.prime

    def sum(self, parts: list[PowerSeries]) -> PowerSeries:
        moving = [one for one in parts if one.rule]
        first = np.sum([one[0] for one in parts], axis=0) % self.prime
        return self.series(
            first, lambda k: np.sum([s[k] for s in moving], axis=0) % self.prime, *parts
        )

    def product(self, a: PowerSeries, b: PowerSeries) -> PowerSeries:
        def rule(k: int) -> Dual:
            if a.rule and b.rule:
                return self._convolved(a.terms[: k + 1], b.terms[: k + 1])
            return self._times(a[k], b[0]) if a.rule else self._times(a[0], b[k])

        return self.series(self._times(a[0], b[0]), rule, a, b)

    def reciprocal(self, a: PowerSeries) -> PowerSeries:
        if not a[0][:, 0].all():
            raise ZeroDivisionError
        value = inverses(a[0][:, 0], self.prime)[:, None]
        first = (self.prime - value * value % self.prime) * a[0] % self.prime
        first[:, :1] = value

        def rule(k: int) -> Dual:
            return self._times(
                self.prime - first, self._convolved(a.terms[1 : k + 1], own.terms[:k])
            )

        own = self.series(first, rule, a)
        return own

    def power(self, a: PowerSeries, exponent: int) -> PowerSeries:
        if exponent < 0:
            return self.power(self.reciprocal(a), -exponent)
        if exponent == 1:
            return a
        half = self.power(self.product(a, a), exponent // 2)
        return self.product(half, a) if exponent % 2 else half

    def _function(
        self, name: str, a: PowerSeries, slope_of: Callable[[PowerSeries], PowerSeries]
    ) -> PowerSeries:
        """Make the series w = f(a) with w' = slope a', where the slope may use w itself."""
        values = [
            self._irrational.setdefault((name, one), int(self.random.integers(2, self.prime)))
            for one in a[0][:, 0].tolist()
        ]

        def rule(k: int) -> Dual:
            rates = a.terms[1 : k + 1] * np.arange(1, k + 1, dtype=np.uint64)[:, None, None]
            return self.over(self._convolved(rates % self.prime, slope.terms[:k]), k)

        first = slope_of(PowerSeries(self.number(np.array(values))))[0][:, :1] * a[0] % self.prime
        first[:, 0] = values
        own = self.series(first, rule, a)
        slope = slope_of(own)
        return own

    def exp(self, a: PowerSeries) -> PowerSeries:
        return self._function("exp", a, lambda own: own)

    def log(self, a: PowerSeries) -> PowerSeries:
        slope = self.reciprocal(a)
        return self._function("log", a, lambda _: slope)

    def tan(self, a: PowerSeries) -> PowerSeries:
        one = PowerSeries(self.number(1))
        return self._function("tan", a, lambda own: self.sum([one, self.product(own, own)]))

    def constant(self, number: sympy.Expr) -> PowerSeries:
        if number.is_Rational or number.is_Float:
            exact = sympy.Rational(number)
            return PowerSeries(self.number(exact.p * pow(exact.q, -1, self.prime) % self.prime))
        if not number.is_finite:
            raise ZeroDivisionError
        stand_in = int(self.random.integers(2, self.prime))
        return PowerSeries(self.number(self._irrational.setdefault((str(number), 0), stand_in)))

    def of(self, expression: sympy.Expr, known: dict[sympy.Expr, PowerSeries]) -> PowerSeries:
        """Expand an expression. `known` has its symbols, and keeps each part for reuse."""
        if expression not in known:
            known[expression] = self._expanded(expression, known)
        return known[expression]

    def _expanded(
        self, expression: sympy.Expr, known: dict[sympy.Expr, PowerSeries]
    ) -> PowerSeries:
        if expression.is_Atom:
            return self.constant(expression)
        if expression.is_Pow:
            base, exponent = self.of(expression.base, known), expression.exp
            if exponent.is_Integer and abs(exponent) <= _MOST_POWER:
                return self.power(base, int(exponent))
            return self.exp(self.product(self.of(exponent, known), self.log(base)))
        if expression.func in _RATIONAL_FORMS:
            return self.of(_RATIONAL_FORMS[expression.func](*expression.args), known)
        functions = {sympy.exp: self.exp, sympy.log: self.log, sympy.tan: self.tan}
        if not (expression.is_Add or expression.is_Mul or expression.func in functions):
            name = type(expression).__name__
            raise InputError(
                f"Identifiability needs smooth rates and outputs, and these use "
                f"{_NAMES.get(name, name.lower())}. Write them for one period in which they are."
            )
        parts = [self.of(one, known) for one in expression.args]
        if expression.is_Mul:  # the constants first, so that they are multiplied only once
            return functools.reduce(self.product, sorted(parts, key=lambda one: bool(one.rule)))
        return self.sum(parts) if expression.is_Add else functions[expression.func](*parts)


def _half_tan(x: sympy.Expr) -> sympy.Expr:
    return sympy.tan(x / 2, evaluate=False)


_RATIONAL_FORMS: Mapping[type, Callable[[sympy.Expr], sympy.Expr]] = {
    sympy.sin: lambda x: 2 * _half_tan(x) / (1 + _half_tan(x) ** 2),
    sympy.cos: lambda x: 2 / (1 + _half_tan(x) ** 2) - 1,
    sympy.sinh: lambda x: (sympy.exp(x) - sympy.exp(-x)) / 2,
    sympy.cosh: lambda x: (sympy.exp(x) + sympy.exp(-x)) / 2,
    sympy.tanh: lambda x: 1 - 2 / (sympy.exp(2 * x) + 1),
}
