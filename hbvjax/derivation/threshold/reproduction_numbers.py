"""R0 as a formula: for each separate infection, the largest root of its block's polynomial."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import mpmath
import numpy as np
import sympy

from hbvjax.analysis.threshold.infections import InfectionBlock, blocks
from hbvjax.common.errors import listing
from hbvjax.derivation.algebra.notation import DIGITS, NoFormula, precise
from hbvjax.derivation.context import (
    LONGEST,
    DerivationContext,
    Expected,
    Formula,
    Part,
    require_agreement,
)
from hbvjax.derivation.trials import Trial
from hbvjax.expressions.tree import Constant

from .next_generation import NextGeneration

_MOST_MINORS = 60
_HIGHEST_ORDER = 5


@dataclass(frozen=True)
class InfectionFormula:
    """One infection's R0, `number`, a root of `polynomial` unless that is too long to write.

    Where `number` has a formula, `rank` is 1 or 2.
    """

    block: InfectionBlock
    names: tuple[str, ...]
    number: sympy.Symbol
    rank: int
    polynomial: sympy.Expr | None
    number_in: Callable[[Trial], float]


def _coefficients_present(matrix: mpmath.matrix) -> list[bool]:
    """Which of the characteristic polynomial's coefficients are not zero, by Faddeev-LeVerrier."""
    with mpmath.workdps(DIGITS):
        size, power, coefficients = matrix.rows, mpmath.eye(matrix.rows), []
        for order in range(1, size + 1):
            power = matrix * power
            coefficients.append(-mpmath.fsum(power[i, i] for i in range(size)) / order)
            power += coefficients[-1] * mpmath.eye(size)
        radius = max(mpmath.root(abs(c), n) for n, c in enumerate(coefficients, start=1))
        return [abs(c) > 1e-40 * radius**n for n, c in enumerate(coefficients, start=1)]


class ReproductionNumbers:
    def __init__(self, context: DerivationContext, generations: NextGeneration, part: Part):
        self._context, self._notation, self._generations = context, context.notation, generations
        self._part = part

    def derive(self, whole: sympy.Symbol) -> list[InfectionFormula]:
        """Derive each separate infection's number, and R0 as the symbol `whole`."""
        context, generic = self._context, self._context.trials[-1].threshold
        separate = blocks(np.asarray(generic.new), np.asarray(generic.transitions))
        if not separate:
            raise NoFormula("No chain of infection leads back to where it began, so R0 is 0.")
        if len(separate) == 1:
            return [self._infection(separate[0], whole)]
        infections = []
        for block in separate:
            name = self._generations.infected[block.core.argmax()].name
            latex = f"R_{{0}}^{{{self._notation.latex[name].strip()}}}"
            infections.append(self._infection(block, self._notation.symbol((f"R0_{name}", latex))))
        self._notation.define(whole, sympy.Max(*(i.number for i in infections), evaluate=False))
        context.checked(
            [whole], lambda trial: Expected(max(i.number_in(trial) for i in infections))
        )
        self._part.lines += ["R0 is the largest of these.", context.definition(whole)]
        return infections

    def _infection(self, block: InfectionBlock, number: sympy.Symbol) -> InfectionFormula:
        context, generations = self._context, self._generations
        places = [i for i in generations.entered if block.core[i]]
        names = tuple(x.name for x in itertools.compress(generations.infected, block.later))

        def number_in(trial: Trial) -> float:
            matrix = np.asarray(generations.reduced_in(trial, places).values)
            return float(np.abs(np.linalg.eigvals(matrix)).max())

        with context.algebra():
            matrix = generations.reduced(places)
            present = _coefficients_present(mpmath.matrix(matrix.applyfunc(self._notation.value)))
        rank = max(order for order, is_there in enumerate(present, start=1) if is_there)
        opening = "" if len(names) == len(generations.infected) else f"For {listing(names)} alone: "
        if rank == 1:
            polynomial = number - self._by_routes(places, number, opening)
        elif not (sums := self._coefficients(matrix, present[:rank])):
            polynomial = None
            self._by_determinant(places, number, opening, number_in)
        else:
            terms = ((-1) ** n * own * number ** (rank - n) for n, own in enumerate([1, *sums]))
            polynomial = sympy.Add(*terms)
            self._notation.order.learn_sum(
                sorted(polynomial.args, key=lambda t: -sympy.degree(t, number))
            )
            self._by_roots(matrix, sums, number, polynomial, opening, number_in)
        context.checked([number], lambda trial: Expected(number_in(trial)))
        return InfectionFormula(block, names, number, rank, polynomial, number_in)

    def _by_routes(self, places: list[int], number: sympy.Symbol, opening: str) -> sympy.Expr:
        """Derive the radius of a matrix of rank 1, as its trace, which is also that of V^-1 F."""
        context, notation, generations = self._context, self._notation, self._generations
        with context.algebra():
            routes = {}
            for m in range(len(generations.infected)):
                shares = [generations.new[j, m] * generations.sojourn[j][m] for j in places]
                if len(shares) == 1:
                    shares = [generations.passed_on(places[0], m, places[0])]
                if (route := notation.simplest(sympy.Add(*shares))) != 0:
                    routes[m] = notation.with_named_brackets(route)

        def routes_in(trial: Trial) -> Expected:
            new, sojourn = generations.sojourn_in(trial)
            return Expected(
                np.diag(sojourn[:, places] @ new[places])[list(routes)], 1e-13 * trial.r0
            )

        context.checked(list(routes.values()), routes_in)
        if len(routes) == 1:
            notation.define(number, *routes.values())
            self._part.lines += [
                _sentence(opening, "the spectral radius is"),
                context.definition(number),
            ]
            return notation.meanings[number]
        symbols = []
        for m, route in routes.items():
            name = generations.infected[m].name
            latex = notation.latex[name].strip()
            choices = [
                (f"R_{name}", f"R_{{{latex}}}"),
                (f"R0_{name}", rf"\mathcal{{R}}_{{{latex}}}"),
            ]
            symbols.append(notation.define(notation.symbol(*choices), route))
        notation.define(number, sympy.Add(*symbols))
        text = "the spectral radius is a sum over the classes in which a case infects others."
        self._part.lines += [_sentence(opening, text), *map(context.definition, [number, *symbols])]
        return notation.meanings[number]

    def _coefficients(self, matrix: sympy.Matrix, present: list[bool]) -> list[sympy.Expr] | None:
        """Return the polynomial's coefficients without signs, or None if too long to print."""
        orders = [order for order, is_there in enumerate(present, start=1) if is_there]
        if any(n > _HIGHEST_ORDER or math.comb(matrix.rows, n) > _MOST_MINORS for n in orders):
            return None
        sums = [sympy.S.Zero] * len(present)
        for order in orders:
            with self._context.algebra():
                sums[order - 1] = self._minors(matrix, order)
            if sum(map(self._notation.size, sums)) + 2 * len(sums) > LONGEST:
                return None
        return sums

    def _minors(self, matrix: sympy.Matrix, order: int) -> sympy.Expr:
        """Return the sum of the principal minors of this order."""
        total = sympy.S.Zero
        for subset in map(list, itertools.combinations(range(matrix.rows), order)):
            minor = sympy.expand(matrix[subset, subset].det("berkowitz"))
            sizes = sum(abs(self._notation.value(term)) for term in sympy.Add.make_args(minor))
            total += minor if abs(self._notation.value(minor)) > 1e-40 * sizes else 0
        return total

    def _leave_as_number(self, number: sympy.Symbol, number_in: Callable[[Trial], float]) -> None:
        self._context.unsolved[number.name] = number_in
        self._notation.values[number] = precise(number_in(self._context.trials[-1]))

    def _by_determinant(
        self,
        places: list[int],
        number: sympy.Symbol,
        opening: str,
        number_in: Callable[[Trial], float],
    ) -> None:
        """State the number as a root of det(R I - K), whose entries have been checked."""
        self._leave_as_number(number, number_in)
        latex = rf"\det\left({self._notation.latex[number.name]} \mathbf{{I}} - \mathbf{{K}}\right)"
        text = f"{number.name} is the largest root of the characteristic polynomial of K"
        if places != self._generations.entered:
            names = (self._generations.infected[place].name for place in places)
            text += f", cut down to the rows and columns of {listing(names, len(places))}"
        self._part.lines += [
            _sentence(opening, f"{text}."),
            Formula(Constant(0.0), self._notation.label(f"det({number.name}*I - K)", latex)),
        ]
        self._part.left_out[f"the terms of the polynomial of {number.name}"] = (
            "They are too many to print."
        )

    def _by_roots(
        self,
        matrix: sympy.Matrix,
        sums: list[sympy.Expr],
        number: sympy.Symbol,
        polynomial: sympy.Expr,
        opening: str,
        number_in: Callable[[Trial], float],
    ) -> None:
        context, notation, rank = self._context, self._notation, len(sums)
        if not any(sums[:-1]):
            root = ((-1) ** (rank + 1) * sums[-1]) ** sympy.Rational(1, rank)
        elif rank == 2:
            under = sums[0] ** 2 - 4 * sums[1]
            if matrix.rows == 2:
                under = (matrix[0, 0] - matrix[1, 1]) ** 2 + 4 * matrix[0, 1] * matrix[1, 0]
            notation.order.learn_sum([*notation.order.terms(sums[0]), sympy.sqrt(under)])
            root = (sums[0] + sympy.sqrt(under)) / 2
        else:
            self._leave_as_number(number, number_in)
            terms = [context.tree(term) for term in polynomial.args]
            for trial in context.trials:
                values = np.array(list(map(context.numbers(trial), terms)))
                require_agreement(values.sum(), Expected(0.0, 1e-9 * np.abs(values).sum()))
            text = f"K has rank {rank}, and {number.name} is the largest root of its polynomial."
            self._part.lines += [
                _sentence(opening, text),
                Formula(Constant(0.0), context.tree(polynomial)),
            ]
            return
        notation.define(number, root)
        text = f"K has rank {rank}, and its spectral radius is"
        self._part.lines += [_sentence(opening, text), context.definition(number)]


def _sentence(opening: str, text: str) -> str:
    return opening + text if opening else text[0].upper() + text[1:]
