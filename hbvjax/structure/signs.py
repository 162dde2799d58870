"""Proofs of the sign of a rate, by interval arithmetic on its terms."""

import math
import operator
from collections.abc import Callable, Mapping
from typing import NamedTuple

from .terms import BRACKETS, ROUNDING, Factor, Product, Terms, vanishing_names

_COMPARISONS = {
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "equal": operator.eq,
    "not_equal": operator.ne,
}
_INCREASING: dict[str, Callable[..., float]] = {
    "exp": lambda x: math.exp(min(x, 700)) if x < math.inf else x,
    "expm1": lambda x: math.expm1(min(x, 700)) if x < math.inf else x,
    "log": lambda x: math.log(x) if x > 0 else -math.inf,
    "log1p": lambda x: math.log1p(x) if x > -1 else -math.inf,
    "tanh": math.tanh,
    "floor": lambda x: float(math.floor(x)) if math.isfinite(x) else x,
    "ceil": lambda x: float(math.ceil(x)) if math.isfinite(x) else x,
    "sign": lambda x: float((x > 0) - (x < 0)),
    "minimum": min,
    "maximum": max,
    "logical_and": min,
    "logical_or": max,
    BRACKETS.name: float,
}


class Interval(NamedTuple):
    low: float
    high: float


ANY = Interval(-math.inf, math.inf)
NON_NEGATIVE = Interval(0.0, math.inf)


def _times(first: Interval, second: Interval) -> Interval:
    """Multiply intervals. Zero times infinity is zero, as 0/0 is in a model."""
    ends = [a * b if a and b else 0.0 for a in first for b in second]
    return Interval(min(ends), max(ends))


def _power(base: float, exponent: float) -> float:
    try:
        return base**exponent
    except (ZeroDivisionError, OverflowError):
        return math.inf


def _raised(base: Interval, exponent: float) -> Interval:
    if exponent == 1:
        return base
    if base.low >= 0:
        return Interval(*sorted(_power(end, exponent) for end in base))
    if exponent == -1 and base.high < 0:
        return Interval(1 / base.high, 1 / base.low)
    if exponent > 0 and exponent % 2 == 0:
        return Interval(0.0, _power(max(-base.low, base.high), exponent))
    return NON_NEGATIVE if exponent % 2 == 0 else ANY


def _sum(parts: list[Interval]) -> Interval:
    """Add intervals. An end that is only the rounding of its parts is zero."""
    ends = []
    for own, unknown in zip(zip(*parts, strict=True), ANY, strict=False):
        net, gross = sum(own), sum(map(abs, own))
        is_rounding = abs(net) <= ROUNDING * gross < math.inf
        ends.append(0.0 if is_rounding else unknown if math.isnan(net) else net)
    return Interval(*ends or (0.0, 0.0))


class Enclosure:
    """Encloses the values of terms, given an interval for each name in them."""

    def __init__(self, names: Mapping[str, Interval]):
        self._names = names
        self._known: dict[Factor, Interval] = {}

    def __call__(self, terms: Terms) -> Interval:
        """Enclose a sum. Terms that share their unbounded factors are added first.

        So S - S*exp(-I) is taken as S*(1 - exp(-I)), which is never negative.
        """
        coefficients: dict[Product, list[Interval]] = {}
        for product, number in terms.items():
            coefficient, unbounded = Interval(number, number), []
            for factor, power in product:
                own = _raised(self._factor(factor), power)
                if math.isfinite(own.high - own.low):
                    coefficient = _times(coefficient, own)
                else:
                    unbounded.append((factor, power))
            coefficients.setdefault(tuple(unbounded), []).append(coefficient)
        parts = []
        for product, own_parts in coefficients.items():
            whole = _sum(own_parts)
            for factor, power in product:
                whole = _times(whole, _raised(self._factor(factor), power))
            parts.append(whole)
        return _sum(parts)

    def _factor(self, factor: Factor) -> Interval:
        if factor.function is None:
            return self._names[factor.key]
        if factor not in self._known:
            self._known[factor] = self._function(factor.function.name, factor.arguments)
        return self._known[factor]

    def _function(self, name: str, arguments: tuple[Terms, ...]) -> Interval:
        if name in ("sin", "cos"):
            return Interval(-1.0, 1.0)
        if name not in (*_COMPARISONS, *_INCREASING, "logical_not", "abs", "power", "fmod"):
            return ANY
        first, *others = inside = [self(one) for one in arguments]
        if name in _INCREASING:
            return Interval(*(_INCREASING[name](*ends) for ends in zip(*inside, strict=True)))
        if name in _COMPARISONS:
            low, high = first.low - others[0].high, first.high - others[0].low
            outcomes = [_COMPARISONS[name](one, 0) for one in (low, min(max(low, 0), high), high)]
            return Interval(float(all(outcomes)), float(any(outcomes)))
        if name == "logical_not":
            return Interval(1 - first.high, 1 - first.low)
        if name == "abs":
            return Interval(max(first.low, -first.high, 0.0), max(-first.low, first.high))
        if name == "power" and others[0].low == others[0].high:
            return _raised(first, others[0].low)
        return NON_NEGATIVE if first.low >= 0 else ANY


class Positivity:
    """Proves that a compartment's rate is not negative while it is empty and no other is negative.

    If that holds for all of them, no solution that starts non-negative can turn negative.
    """

    def __init__(self, names: Mapping[str, Interval]):
        self._names, self._anywhere = names, Enclosure(names)

    def holds(self, name: str, equation: Terms) -> bool:
        rest = equation.where(lambda product: name not in vanishing_names(product))
        if self._anywhere(rest).low >= 0:
            return True
        return Enclosure({**self._names, name: Interval(0.0, 0.0)})(rest).low >= 0
