"""The Routh-Hurwitz conditions, in the form in which papers report them."""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

MAX_ORDER = 16


@dataclass(frozen=True)
class RouthHurwitz:
    """The coefficients a1 to an of s^n + a1 s^(n-1) + ... + an, and its Hurwitz determinants.

    A term too large for a float is infinite, with its sign. `satisfied` is exact all the same.
    """

    coefficients: tuple[float, ...]
    determinants: tuple[float, ...]
    satisfied: bool


def routh_hurwitz(matrix: np.ndarray) -> RouthHurwitz:
    """Evaluate the conditions in exact arithmetic, as a check on the eigenvalues."""
    order = len(matrix)
    exact = np.vectorize(Fraction, otypes=[object])(matrix)
    identity = np.identity(order, dtype=object)
    polynomial, product = [Fraction(1)], identity
    for k in range(1, order + 1):  # Faddeev-LeVerrier
        product = exact @ product
        polynomial.append(Fraction(-np.trace(product), k))
        product = product + polynomial[-1] * identity
    terms = dict(enumerate(polynomial))
    hurwitz = [[terms.get(2 * j - i + 1, Fraction(0)) for j in range(order)] for i in range(order)]
    minors = _leading_minors(hurwitz)
    return RouthHurwitz(
        tuple(map(_rounded, polynomial[1:])),
        tuple(map(_rounded, minors)),
        all(d > 0 for d in minors),
    )


def _rounded(value: Fraction) -> float:
    try:
        return float(value)
    except OverflowError:
        return math.inf if value > 0 else -math.inf


def _leading_minors(rows: list[list[Fraction]]) -> list[Fraction]:
    return [_determinant([row[:k] for row in rows[:k]]) for k in range(1, len(rows) + 1)]


def _determinant(rows: list[list[Fraction]]) -> Fraction:
    result = Fraction(1)
    while rows:
        place = next((i for i, row in enumerate(rows) if row[0]), None)
        if place is None:
            return Fraction(0)
        pivot = rows.pop(place)
        result *= pivot[0] * (-1) ** place
        rows = [
            [a - row[0] / pivot[0] * b for a, b in zip(row[1:], pivot[1:], strict=True)]
            for row in rows
        ]
    return result
