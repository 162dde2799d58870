"""Rates multiplied out into terms, so that what cancels does so exactly.

A rate is a sum of numbers times products of factors. A factor is a name, or anything that cannot
be multiplied out, such as `exp(-a*I)` or the denominator `S + I + R`. SymPy could hold the same,
but it is slow to import and to expand, and every R0 begins here.
"""

import functools
import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Protocol, Self, TypeAlias

import numpy as np

from hbvjax.expressions.arithmetic import Number

ROUNDING = 1e-14  # a sum below this share of its own terms is zero
_MOST_TERMS = 4000
_LONG = 64  # terms
_HIGHEST_POWER_EXPANDED = 3


class Function(Protocol):
    """What a factor does to its arguments. `library` is NumPy or jax.numpy."""

    @property
    def name(self) -> str: ...

    def __call__(self, library: ModuleType, arguments: Sequence[Number]) -> Number: ...


@dataclass(frozen=True)
class Elementwise:
    """The function of this name in NumPy."""

    name: str

    def __call__(self, library: ModuleType, arguments: Sequence[Number]) -> Number:
        return library.asarray(getattr(library, self.name)(*arguments), float)


BRACKETS = Elementwise("positive")  # leaves its argument as it is


class Factor(str):
    """A name, or a function of terms. It is its own key, so it hashes and sorts as fast as text."""

    reads: frozenset[str]
    function: Function | None
    arguments: tuple["Terms", ...]

    def __new__(
        cls,
        key: str,
        reads: frozenset[str],
        function: Function | None = None,
        arguments: tuple["Terms", ...] = (),
    ) -> Self:
        factor = super().__new__(cls, key)
        factor.reads, factor.function, factor.arguments = reads, function, arguments
        return factor

    @property
    def key(self) -> str:
        return str(self)


Product: TypeAlias = tuple[tuple[Factor, float], ...]  # each factor with its power, in order


def _merged(first: Product, second: Product) -> Product:
    powers = dict(first)
    for factor, power in second:
        powers[factor] = powers.get(factor, 0.0) + power
    return tuple(sorted((factor, power) for factor, power in powers.items() if power))


class Terms:
    """An immutable sum of products. `items` gives each product with its coefficient."""

    def __init__(self, terms: Iterable[tuple[Product, float]] = ()):
        net: dict[Product, float] = {}
        gross: dict[Product, float] = {}
        for product, coefficient in terms:
            net[product] = net.get(product, 0.0) + coefficient
            gross[product] = gross.get(product, 0.0) + abs(coefficient)
        self.coefficients = {
            product: value for product, value in net.items() if not _cancels(value, gross[product])
        }

    def items(self) -> Iterator[tuple[Product, float]]:
        return iter(self.coefficients.items())

    def __bool__(self) -> bool:
        return bool(self.coefficients)

    def __add__(self, other: "Terms") -> "Terms":
        return total([self, other])

    def __neg__(self) -> "Terms":
        return self * constant(-1.0)

    def __sub__(self, other: "Terms") -> "Terms":
        return self + -other

    def __mul__(self, other: "Terms") -> "Terms":
        if len(self.coefficients) * len(other.coefficients) > _MOST_TERMS:
            return _bracketed(self, 1.0) * _bracketed(other, 1.0)
        return Terms((_merged(p, q), a * b) for p, a in self.items() for q, b in other.items())

    def __pow__(self, power: float) -> "Terms":
        if power in range(_HIGHEST_POWER_EXPANDED + 1):
            return constant(1.0) if power == 0 else self * self ** (power - 1)
        if self.number is not None:
            with np.errstate(all="ignore"):
                return constant(np.float64(self.number) ** power)
        if len(self.coefficients) == 1 and float(power).is_integer():
            ((product, coefficient),) = self.items()
            with np.errstate(all="ignore"):
                raised = float(np.float64(coefficient) ** power)
            return Terms([(tuple((f, p * power) for f, p in product), raised)])
        return _bracketed(self, power)

    @property
    def number(self) -> float | None:
        """The value if it is a constant, or else None."""
        return self.coefficients.get((), 0.0) if self.coefficients.keys() <= {()} else None

    @functools.cached_property
    def reads(self) -> frozenset[str]:
        factors = {factor for product in self.coefficients for factor, _ in product}
        return frozenset().union(*(factor.reads for factor in factors))

    @functools.cached_property
    def key(self) -> str:
        shown = ([(f.key, p) for f, p in product] for product in self.coefficients)
        values = (f"{value:.14g}" for value in self.coefficients.values())
        return repr(sorted(zip(shown, values, strict=True)))

    def where(self, wanted: Callable[[Product], bool]) -> "Terms":
        return Terms(term for term in self.items() if wanted(term[0]))


def _cancels(net: float, gross: float) -> bool:
    return abs(net) <= ROUNDING * gross < np.inf


def constant(value: float) -> Terms:
    return Terms([((), float(value))])


def symbol(name: str) -> Terms:
    return Terms([(((Factor(name, frozenset([name])), 1.0),), 1.0)])


def total(parts: Iterable[Terms]) -> Terms:
    return Terms(term for part in parts for term in part.items())


def names_in_product(product: Product) -> frozenset[str]:
    return frozenset().union(*(factor.reads for factor, _ in product))


def vanishing_names(product: Product) -> list[str]:
    """List the names that are factors of a product, so that it is zero when one is."""
    return [factor.key for factor, power in product if power > 0 and factor.function is None]


def split(product: Product, names: frozenset[str]) -> tuple[Product, Product]:
    """Split a product into the factors that read any of the names, and the others."""
    return (
        tuple(pair for pair in product if not pair[0].reads.isdisjoint(names)),
        tuple(pair for pair in product if pair[0].reads.isdisjoint(names)),
    )


def factor_of(function: Function, arguments: Sequence[Terms]) -> Factor:
    text = repr([function.name, *(one.key for one in arguments)])
    reads = frozenset().union(*(one.reads for one in arguments))
    # The space keeps the key apart from every name.
    return Factor(f" {hashlib.sha256(text.encode()).hexdigest()}", reads, function, (*arguments,))


def applied(function: Function, arguments: Sequence[Terms]) -> Terms:
    numbers = [one.number for one in arguments]
    if numbers and None not in numbers:
        with np.errstate(all="ignore"):
            return constant(function(np, numbers))
    if function == BRACKETS:
        return _bracketed(arguments[0], 1.0)
    return Terms([(((factor_of(function, arguments), 1.0),), 1.0)])


@functools.lru_cache(maxsize=16)  # each group divides by the same total
def _bracketed(terms: Terms, power: float) -> Terms:
    """Make (terms)^power one factor, normalised so that 2/(2*S + 2*I) is 1/(S + I)."""
    size = abs(terms.coefficients[min(terms.coefficients)])
    inside = Terms((product, value / size) for product, value in terms.items())
    with np.errstate(all="ignore"):
        outside = float(np.float64(size) ** power)
    return Terms([(((factor_of(BRACKETS, [inside]), power),), outside)])


def product_of(first: Terms, second: Terms, state: frozenset[str]) -> Terms:
    """Multiply, but keep a long sum of compartments whole where the state multiplies it.

    Multiplied out, the forces of infection of n groups would have n^2 different products.
    """
    pair = [first, second]
    if max(len(one.coefficients) for one in pair) > _LONG and all(t.reads & state for t in pair):
        pair = [_bracketed(one, 1.0) if len(one.coefficients) > _LONG else one for one in pair]
    return pair[0] * pair[1]


def without_brackets(terms: Terms) -> Terms:
    """Multiply out the sums that were kept whole."""

    def one(product: Product, coefficient: float) -> Terms:
        for place, (factor, power) in enumerate(product):
            if factor.function == BRACKETS and power == 1:
                rest = product[:place] + product[place + 1 :]
                inside = factor.arguments[0].items()
                return without_brackets(
                    Terms((_merged(rest, p), coefficient * n) for p, n in inside)
                )
        return Terms([(product, coefficient)])

    if not any(f.function == BRACKETS and p == 1 for one in terms.coefficients for f, p in one):
        return terms
    return total(one(*term) for term in terms.items())


def substituted_terms(terms: Terms, values: Mapping[str, Terms]) -> Terms:
    """Replace names by terms. A product with a zero factor is zero, as 0/0 is in a model."""
    return substitution(values)(terms)


def substitution(values: Mapping[str, Terms]) -> Callable[[Terms], Terms]:
    """Return a function that replaces names by terms, and reuses its work on common factors."""
    replaced: dict[Factor, Terms] = {}

    def inside(factor: Factor) -> Terms:
        if factor not in replaced:
            arguments = [whole(argument) for argument in factor.arguments]
            if factor.function is None:
                replaced[factor] = values[factor.key]
            elif factor.function == BRACKETS:
                replaced[factor] = arguments[0]
            else:
                replaced[factor] = applied(factor.function, arguments)
        return replaced[factor]

    def one(product: Product, coefficient: float) -> Terms:
        changed, kept = split(product, names)
        if not changed:
            return Terms([(product, coefficient)])
        if any(power > 0 and not inside(factor) for factor, power in changed):
            return Terms()
        result = Terms([(kept, coefficient)])
        for factor, power in changed:
            result = result * inside(factor) ** power
        return result

    def whole(terms: Terms) -> Terms:
        return total(one(*term) for term in terms.items())

    names = frozenset(values)
    return whole


def in_lowest_terms(terms: Terms) -> Terms:
    """Normalise sums over a common denominator, so that S/N + I/N + R/N is 1."""
    return total(_reduced(*term) for term in terms.items())


def _reduced(product: Product, coefficient: float) -> Terms:
    """Rewrite S/N as 1 - rest/N, where N = S + rest."""
    term = Terms([(product, coefficient)])
    for factor, power in product:
        if factor.function != BRACKETS or power != -1:
            continue
        (denominator,) = factor.arguments
        first = max(denominator.coefficients, key=lambda one: (len(one), one))
        if all(pair in product for pair in first):
            leading = Terms([(first, denominator.coefficients[first])])
            over = Terms([(((factor, -1.0),), 1.0)])
            return term * (leading * over) ** -1 * (constant(1) - (denominator - leading) * over)
    return term
