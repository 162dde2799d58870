"""Solving equations as one would by hand: for one unknown after another, where each is linear."""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import sympy
from sympy.polys.rings import PolyElement

from .factoring import brackets_of, divided_out, fraction_of, ring_of, without_monomial
from .notation import BySymbol, NoFormula

_MOST_TERMS = 600


class EliminationStep(NamedTuple):
    """An unknown, and the polynomial that is zero at it, highest coefficient first."""

    unknown: sympy.Symbol
    coefficients: list[sympy.Expr]

    @property
    def root(self) -> sympy.Expr:
        slope, constant = self.coefficients
        return -constant / slope


class Elimination:
    """Solves polynomial equations for one unknown after another.

    `equations` has an expression that is zero for each unknown: by preference, its own. The
    unknowns in `last` are kept for the end. `may_be_zero` symbols may be zero, so nothing is
    divided by them while there is a choice. With `occupied`, no unknown is zero.
    """

    def __init__(
        self,
        equations: BySymbol,
        *,
        occupied: bool,
        last: Sequence[sympy.Symbol] = (),
        may_be_zero: Collection[sympy.Symbol] = (),
    ):
        self._unknowns, self._last, self._occupied = list(equations), list(last), occupied
        sides = [side for one in equations.values() for side in fraction_of(one)]
        self._ring = ring_of([*sides, *equations])
        polynomials = [self._ring.from_expr(side) for side in sides]
        for symbol in self._ring.symbols:
            if not symbol.is_Symbol and not symbol.free_symbols.isdisjoint(equations):
                raise NoFormula("The rates are not ratios of polynomials in the state.")
        self._place = {x: self._ring.symbols.index(x) for x in equations}
        self._may_be_zero = [
            i for i, symbol in enumerate(self._ring.symbols) if symbol in may_be_zero
        ]
        numerators = map(self._cleared, polynomials[::2])
        self._stated = dict(zip(equations, numerators, strict=True))
        self._not_zero = {one for below in polynomials[1::2] for one in brackets_of(below)}

    def _reads(
        self, polynomial: PolyElement, among: Collection[sympy.Symbol]
    ) -> list[sympy.Symbol]:
        degrees = polynomial.degrees()
        return [x for x in among if degrees[self._place[x]] > 0]

    def _cleared(self, polynomial: PolyElement) -> PolyElement:
        return without_monomial(polynomial, () if self._occupied else self._place.values())

    def _coefficients(self, polynomial: PolyElement, x: sympy.Symbol) -> list[PolyElement]:
        place = self._place[x]
        return [polynomial.coeff_wrt(place, n) for n in range(polynomial.degree(place), -1, -1)]

    def _could_vanish(self, slope: PolyElement) -> bool:
        return all(any(powers[i] for i in self._may_be_zero) for powers in slope)

    def _pivots(
        self, equations: dict[sympy.Symbol, PolyElement], left: list[sympy.Symbol]
    ) -> Iterator[tuple[tuple[int, ...], sympy.Symbol, sympy.Symbol]]:
        """Each way to go on: its cost, whose equation it uses, and the unknown that it gives."""
        for owner, polynomial in equations.items():
            read = self._reads(polynomial, left)
            for x in read:
                slope, *others = self._coefficients(polynomial, x)
                if len(others) > 1 and len(read) > 1:
                    continue
                lateness = self._last[::-1].index(x) + 1 if x in self._last else 0
                coupling = len([y for y in self._reads(slope, left) if y not in self._last])
                cost = (len(others), self._could_vanish(slope), lateness, coupling, len(read))
                yield (*cost, x != owner, len(polynomial)), owner, x

    def _without(
        self, polynomial: PolyElement, x: sympy.Symbol, slope: PolyElement, constant: PolyElement
    ) -> PolyElement:
        """Substitute -constant/slope for x, and clear the fractions."""
        if not self._reads(polynomial, [x]):
            return polynomial
        result, power = self._ring.zero, self._ring.one
        for coefficient in self._coefficients(polynomial, x):
            result, power = coefficient * power - result * constant, power * slope
        if len(result) > _MOST_TERMS:
            raise NoFormula("It is too long to print.")
        return self._cleared(result)

    def _reduced(self, polynomial: PolyElement, left: list[sympy.Symbol]) -> PolyElement:
        """Remove the factors that came only from clearing fractions, or that have no unknown."""
        for factor in self._not_zero:
            polynomial = divided_out(polynomial, factor)[0]
        for factor in brackets_of(polynomial):
            if not self._reads(factor, left):
                polynomial = divided_out(polynomial, factor)[0]
        return polynomial

    def _step(self, polynomial: PolyElement, x: sympy.Symbol) -> EliminationStep:
        return EliminationStep(x, [one.as_expr() for one in self._coefficients(polynomial, x)])

    def _forwards(self) -> list[EliminationStep]:
        equations, left, steps = dict(self._stated), list(self._unknowns), []
        while left:
            pivot = min(self._pivots(equations, left), key=lambda one: one[0], default=None)
            if pivot is None:
                raise NoFormula("The equations could not be solved for one unknown at a time.")
            _, owner, x = pivot
            polynomial = equations.pop(owner)
            steps.append(self._step(polynomial, x))
            left.remove(x)
            if len(coefficients := self._coefficients(polynomial, x)) > 2:
                continue  # a root of this is a known number from here on
            slope, constant = coefficients
            moved = {one for one in self._not_zero if self._reads(one, [x])}
            divisors = [slope, *(self._without(one, x, slope, constant) for one in moved)]
            self._not_zero -= moved
            self._not_zero |= {factor for one in divisors for factor in brackets_of(one)}
            for other, own in equations.items():
                if self._reads(own, [x]):
                    equations[other] = self._reduced(self._without(own, x, slope, constant), left)
        return steps

    def steps(self) -> list[EliminationStep]:
        """Solve in steps that read only earlier unknowns, by the stated equations if possible."""
        waiting, found = self._forwards()[::-1], []
        while waiting:
            left = [step.unknown for step in waiting]
            # A class is best given by its own equation, and least well by that of another.
            options = [
                (1 if owner == x else 4, self._step(self._stated[owner], x))
                for cost, owner, x in self._pivots(self._stated, left)
                if cost[:2] == (1, False) and self._reads(self._stated[owner], left) == [x]
                if owner == x or owner not in self._last
            ]
            options += [
                (2, step)
                for step in waiting
                if sympy.Tuple(*step.coefficients).free_symbols.isdisjoint(left)
            ]
            _, best = min(
                options, key=lambda one: one[0] * (1 + sympy.count_ops(one[1].coefficients))
            )
            found.append(best)
            waiting = [step for step in waiting if step.unknown != best.unknown]
        return found
