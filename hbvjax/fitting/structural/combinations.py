"""Identifiable functions of unknowns that are not identifiable themselves.

A function is identifiable if it does not change along any direction that the outputs do not see.
For a product of powers, or a polynomial, that is a linear condition on its exponents or its
coefficients at each random point. The families are searched in order of simplicity, and whatever
is kept has been confirmed under a second prime.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
import sympy

from hbvjax.common.graphs import strong_components

from .experiments import Experiments
from .modular import PRIMES, Residues, RowSpace, as_fraction, inverses, product, span_of
from .rank import RandomPoint, points_of, symbols_at
from .series import Expansion

_MOST_TERMS = 250  # of a polynomial
_MOST_WORK = 60_000  # points times unknowns squared
_MOST_PIVOTS = 12


class _Search:
    def __init__(
        self, experiments: Experiments, points: Sequence[RandomPoint], random: np.random.Generator
    ):
        self.experiments, self.random = experiments, random
        self.points, self.check = list(points[:-1]), points[-1]
        self.most_points = max(8, _MOST_WORK // len(experiments.unknowns) ** 2)

    def duals(self, functions: Sequence[sympy.Expr], points: Sequence[RandomPoint]) -> Residues:
        """Return the values and gradients of functions, by point and then by function."""
        values = np.array([one.values for one in points])
        shape = len(points), 1 + values.shape[1]
        expansion = Expansion(shape, points[0].rows.prime, self.random, points[0].irrational)
        known = symbols_at(self.experiments, expansion, values)
        own = (one.xreplace(self.experiments.known) for one in functions)
        return np.stack([expansion.of(one, known)[0] for one in own], axis=1)

    def _more_points(self) -> bool:
        count = min(len(self.points), self.most_points - len(self.points))
        if count > 0:
            first = self.points[0]
            self.points += points_of(
                self.experiments, count, PRIMES[0], self.random, first.irrational
            )
        return count > 0

    def conditions(self, functions: Sequence[sympy.Expr], as_powers: bool) -> RowSpace | None:
        """Gather the conditions on their coefficients, or exponents, until a point adds none."""
        space, done, prime = RowSpace(len(functions), PRIMES[0]), 0, PRIMES[0]
        while done < len(self.points) or self._more_points():
            points, done = self.points[done:], len(self.points)
            for point, duals in zip(points, self.duals(functions, points), strict=True):
                changes = product(point.rows.kernel(), duals[:, 1:].T, prime)
                if as_powers:
                    changes = changes * inverses(np.maximum(duals[:, 0], 1), prime) % prime
                if not space.add(changes):
                    return space
        return None

    def products(self, factors: Sequence[sympy.Expr]) -> list[sympy.Expr]:
        """Find products of powers. Of several bases, this keeps that with the fewest divisors."""
        if (space := self.conditions(factors, True)) is None:
            return []
        bases = []
        for first in range(min(len(factors), _MOST_PIVOTS)):
            order = [first, *range(first), *range(first + 1, len(factors))]
            kernel = span_of(space.rows[:, order], space.prime).kernel()[:, np.argsort(order)]
            bases.append(_whole_vectors(kernel))
        best = min(bases, key=lambda rows: sum(abs(n) + (n < 0) for row in rows for n in row))
        return [sympy.Mul(*map(sympy.Pow, factors, row)) for row in best]

    def sums(self, terms: Sequence[sympy.Expr]) -> list[sympy.Expr]:
        if len(terms) > _MOST_TERMS or (space := self.conditions(terms, False)) is None:
            return []
        return [sympy.Add(*map(sympy.Mul, row, terms)) for row in _whole_vectors(space.kernel())]

    def candidates(
        self, hidden: list[sympy.Expr], others: list[sympy.Expr]
    ) -> Iterator[list[sympy.Expr]]:
        """Yield each family in turn. The `others` are identifiable."""
        yield self.products(hidden)
        yield self.sums(hidden)
        if factors := [one for one in self.experiments.factors if one.has(*hidden)]:
            yield factors + self.products([*hidden, *factors])
        for degree, extra in ((2, []), (2, others), (3, []), (3, others), (4, [])):
            if math.comb(len(hidden) + len(extra) + degree, degree) > 4 * _MOST_TERMS:
                continue
            rests = itertools.combinations_with_replacement(
                [sympy.S.One, *hidden, *extra], degree - 1
            )
            terms = {one * sympy.Mul(*rest) for rest in rests for one in hidden}
            found = self.sums(
                sorted(terms, key=lambda one: (_size(one), sympy.default_sort_key(one)))
            )
            yield [
                one.as_independent(*hidden, as_Add=False)[1]
                for one in map(sympy.factor_terms, found)
            ]


def _whole_vectors(kernel: Residues) -> list[list[int]]:
    """Write each vector in its smallest whole numbers, mostly positive, or else leave it out."""
    found = []
    for row in kernel.tolist():
        parts = [part for one in row if (part := as_fraction(one, PRIMES[0])) is not None]
        if len(parts) == len(row):
            scale = math.lcm(*(one.denominator for one in parts))
            balance = sum((one > 0) - (one < 0) for one in parts) or next(filter(None, parts))
            found.append([int(one * scale) * (1 if balance > 0 else -1) for one in parts])
    return found


def _size(function: sympy.Expr) -> int:
    return int(sympy.count_ops(function))


def _linked(kernel: Residues) -> list[list[int]]:
    """Group the unknowns that share a hidden direction. Each group has its own combinations."""
    moves = kernel > 0
    groups = strong_components(moves.T @ moves)
    return [np.flatnonzero(group).tolist() for group in groups if moves[:, group].any()]


def combinations_of(
    experiments: Experiments, points: Sequence[RandomPoint], random: np.random.Generator
) -> list[sympy.Expr]:
    """Find independent combinations, all of them if it can. The last point is the check."""
    search, symbols = _Search(experiments, points, random), list(experiments.unknowns.values())
    kernel, prime = search.check.rows.kernel(), search.check.rows.prime
    others = [one for one, moves in zip(symbols, kernel.T, strict=True) if not moves.any()]
    found = []
    for group in _linked(kernel):
        wanted = len(group) - int(kernel[:, group].any(1).sum())
        seen = RowSpace(len(group), prime)
        families = search.candidates([symbols[place] for place in group], others)
        while seen.rank < wanted and (family := next(families, None)) is not None:
            for function in sorted(family, key=_size):
                gradient = search.duals([function], [search.check])[0, :, 1:]
                if not product(kernel, gradient.T, prime).any() and seen.add(gradient[:, group]):
                    found.append(function)
    return found
