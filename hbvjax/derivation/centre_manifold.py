"""The coefficients a and b of Castillo-Chavez and Song (2004, theorem 4.1).

At R0 = 1 the Jacobian has a right null vector w and a left one v, which is zero outside the
infected. Then a = v . f''(w, w), and b = v . (dJ/dp) w for the bifurcation parameter p.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import sympy

from hbvjax.analysis.equilibria.centre_manifold import Direction, curvature_at
from hbvjax.analysis.equilibria.states import linearised
from hbvjax.analysis.threshold.crossings import likely_parameters
from hbvjax.expressions.tree import Tree

from .algebra.elimination import Elimination
from .algebra.notation import BySymbol, NoFormula
from .algebra.solutions import NamedSolution
from .context import DerivationContext, Expected, Formula, Part, require_agreement
from .threshold.disease_free import DiseaseFreeDeriver
from .threshold.indices import Indices
from .threshold.rates import Rates, Total, with_conservation, with_totals
from .threshold.reproduction_numbers import InfectionFormula
from .trials import Trial

_DIRECTIONS = {1.0: Direction.BACKWARD, -1.0: Direction.FORWARD}  # by the sign of a
_LONGEST_FORCING = 10
_STEP = 1e-5  # for the derivative of the Jacobian in the parameter


@dataclass(frozen=True)
class CentreManifold:
    """The bifurcation at R0 = 1. All but `critical` hold with the parameter at that value."""

    parameter: str
    critical: Tree
    vectors: dict[str, Tree]
    a: Tree
    b: Tree
    direction: Direction


class CentreManifoldDeriver:
    def __init__(
        self,
        context: DerivationContext,
        rates: Rates,
        dfe: DiseaseFreeDeriver,
        jacobian: sympy.Matrix,
    ):
        self._context, self._notation, self._rates, self._dfe = (
            context,
            context.notation,
            rates,
            dfe,
        )
        self._jacobian = jacobian

    def _critical_values(
        self, infection: InfectionFormula
    ) -> Iterator[tuple[sympy.Symbol, sympy.Expr]]:
        """Solve R0 = 1 for each parameter in which that equation is linear."""
        notation, stated = self._notation, self._context.trials[0]
        if infection.polynomial is None:
            raise NoFormula("They need the terms of the polynomial of R0.")
        at_one = infection.polynomial.xreplace({infection.number: sympy.S.One})
        for name in likely_parameters(stated.model, stated.indices):
            parameter = sympy.Symbol(name)
            with self._context.algebra():
                plain = notation.written_out(at_one, notation.hiding([parameter]))
                above = sympy.numer(sympy.together(plain))
                slope = above.diff(parameter)
                if slope == 0 or slope.has(parameter):
                    continue
                value = notation.simplest(-above.xreplace({parameter: sympy.S.Zero}) / slope)
            yield parameter, value

    def _at_threshold(self, trial: Trial, parameter: str, value: Tree) -> Trial | None:
        """Move a trial to the critical value, or return None if R0 cannot be 1 there."""
        critical = self._context.numbers(trial)(value)
        low, high = trial.model.parameter_info[parameter].range
        if not max(low, 0.0) < critical < high:
            return None
        there = trial.at({parameter: critical})
        return there if abs(there.r0 - 1) < 1e-7 else None

    def _solution(self, letter: str) -> NamedSolution:
        def symbol_for(x: sympy.Symbol) -> sympy.Symbol:
            latex = self._notation.latex[x.name].strip()
            choices = [(f"{s}_{x.name}", f"{s}_{{{latex}}}") for s in (letter, letter.upper())]
            return self._notation.symbol(*choices, is_variable=True)

        return NamedSolution(self._notation, symbol_for)

    def _solve(self, equations: BySymbol, solution: NamedSolution) -> BySymbol:
        """Solve for a vector, whose entries go by their compartments' symbols in `equations`."""
        for step in Elimination(equations, occupied=False, may_be_zero=self._context.zeros).steps():
            solution.add(step.unknown, step.root)
        return solution.symbols

    def _null_vectors(self, first: sympy.Symbol) -> tuple[BySymbol, BySymbol]:
        """Find the right null vector and the left one, each with the entry 1 for `first`."""
        rates, notation = self._rates, self._notation
        places = [rates.state.index(x) for x in rates.infected]
        inner, right, left = (
            self._jacobian[places, places],
            self._solution("w"),
            self._solution("v"),
        )
        for matrix, solution in ((inner, right), (inner.T, left)):
            rows = dict(zip(rates.infected, matrix * sympy.Matrix(rates.infected), strict=True))
            self._solve(rows | {first: first - 1}, solution)
        known = self._entries(right.symbols)

        def forced(row: sympy.Expr) -> sympy.Expr:
            forcing, own = row.as_independent(*set(rates.state) - set(known), as_Add=True)
            forcing = forcing.xreplace(known)
            is_long = notation.size(forcing) > _LONGEST_FORCING
            return own + (notation.numbered("DQ", forcing) if is_long else notation.hidden(forcing))

        rows = dict(zip(rates.state, self._jacobian * sympy.Matrix(rates.state), strict=True))
        others = {x: forced(row) for x, row in rows.items() if x not in known}
        totals = [
            Total(one.weights, -forced(sympy.Add(*(one.weights.get(x, 0) * x for x in known))))
            for one in self._dfe.totals
        ]
        return self._solve(
            with_conservation(others, totals), right
        ) if others else right.symbols, left.symbols

    def _entries(self, vector: BySymbol) -> BySymbol:
        meanings = self._notation.meanings
        return {
            x: meanings[name] if meanings[name] in (0, 1) else name for x, name in vector.items()
        }

    def _coefficients(
        self, parameter: sympy.Symbol, right: BySymbol, left: BySymbol
    ) -> list[sympy.Expr]:
        notation, rates, dfe = self._notation, self._rates, self._dfe
        w, v = self._entries(right), self._entries(left)

        def along(rate: sympy.Expr) -> sympy.Expr:
            return sympy.Add(*(rate.diff(x) * w[x] for x in rates.state))

        changes = (v[x] * dfe.smoothed(rates.change(x)) for x in rates.infected)
        a = dfe.here(along(along(with_totals(sympy.Add(*changes), dfe.totals))))
        derivative = Indices(notation, parameter).scaled_derivative
        b = sympy.Add(*(
            v[x] * w[y] * derivative(self._jacobian[rates.state.index(x), j]) / parameter
            for x in rates.infected
            for j, y in enumerate(rates.state)
        ))  # fmt: skip
        return [notation.simplest(one, [*right.values(), *left.values()]) for one in (a, b)]

    def _check(self, there: Trial, found: CentreManifold, right: BySymbol, left: BySymbol) -> None:
        numbers, units = self._context.numbers(there), self._dfe.units_in(there)
        w, v = (
            np.array(
                [
                    numbers(found.vectors[own[x].name]) if x in own else 0.0
                    for x in self._rates.everyone
                ]
            )
            for own in (right, left)
        )
        w, v, coupled = w * units, v / units, self._rates.structure.is_coupled

        def jacobian(trial: Trial) -> np.ndarray:
            return np.nan_to_num(linearised(trial.problem.system, trial.state).jacobian)[
                np.ix_(coupled, coupled)
            ]

        own, value = jacobian(there), there.values[found.parameter]
        for matrix, vector in ((own, w[coupled]), (own.T, v[coupled])):
            rounding = 1e-13 * np.abs(np.diag(own)).max() * np.abs(vector)
            require_agreement(
                matrix @ vector, Expected(0.0, 1e-7 * np.abs(matrix) @ np.abs(vector) + rounding)
            )
        curvature = curvature_at(there.problem, w)[coupled]
        require_agreement(
            numbers(found.a),
            Expected(v[coupled] @ curvature, 1e-10 * np.abs(v[coupled]) @ np.abs(curvature)),
        )
        above, below = (
            jacobian(there.at({found.parameter: value * (1 + s)})) for s in (_STEP, -_STEP)
        )
        b = v[coupled] @ (above - below) @ w[coupled] / (2 * _STEP * value)
        require_agreement(numbers(found.b), Expected(b), 1e-5)

    def _require_simple_zero(self) -> None:
        rates = self._rates
        healthy = [x for x in rates.state if x not in rates.infected]
        rows, columns = ([rates.state.index(x) for x in own] for own in (rates.infected, healthy))
        if any(self._jacobian[rows, columns]):
            raise NoFormula(
                "An uninfected class feeds the infected, so the bifurcation is not at R0 = 1."
            )
        totals = self._dfe.totals_without_infection()
        weights = sympy.Matrix([[one.weights.get(x, 0) for x in healthy] for one in totals])
        if weights.rank() > len(self._dfe.totals):
            raise NoFormula(
                "The theorem needs a simple zero eigenvalue, and here the disease-free states "
                "form a continuum."
            )

    def _threshold(self, infection: InfectionFormula) -> tuple[sympy.Symbol, Tree, list[Trial]]:
        """Choose a parameter, and return it with its critical value and the trials moved there."""
        context = self._context
        for parameter, value in self._critical_values(infection):
            critical = context.tree(self._notation.with_named_brackets(value))
            stated, *others = (
                self._at_threshold(t, parameter.name, critical) for t in context.trials
            )
            if stated and any(others):
                return parameter, critical, [stated, *filter(None, others)]
        raise NoFormula("No parameter was found that brings R0 to 1 through a linear equation.")

    def derive(self, infection: InfectionFormula, part: Part) -> CentreManifold:
        context, notation = self._context, self._notation
        self._require_simple_zero()
        parameter, critical, trials = self._threshold(infection)
        notation.move_to(trials[-1].values)  # for the signs of the brackets
        self._jacobian = self._jacobian.applyfunc(notation.hidden)
        with context.algebra():
            right, left = self._null_vectors(self._rates.infected[infection.block.core.argmax()])
            a, b = map(context.tree, self._coefficients(parameter, right, left))
        symbols, stated = [*right.values(), *left.values()], context.numbers(trials[0])
        direction = _DIRECTIONS.get(np.sign(stated(a)), Direction.DEGENERATE)
        vectors = {one.name: notation.trees[one.name] for one in symbols}
        found = CentreManifold(parameter.name, critical, vectors, a, b, direction)
        for there in trials:
            self._check(there, found, right, left)
        star = notation.label(f"{parameter}*", f"{{{notation.latex[parameter.name]}}}^{{*}}")
        part.lines += [
            f"R0 = 1 where {parameter} has the critical value",
            Formula(star, critical),
            "There the Jacobian has these right and left null vectors. The left one is zero in "
            "the uninfected classes.",
            *map(context.definition, symbols),
            "The coefficients of Castillo-Chavez and Song (2004) are",
            Formula(notation.label("coefficient a", r"\mathbf{a}"), a),
            Formula(notation.label("coefficient b", r"\mathbf{b}"), b),
            f"At the present values the critical {parameter} is {stated(critical):.6g}, and the "
            f"coefficients are {stated(a):.4g} and {stated(b):.4g}. By the sign of the first, "
            f"the bifurcation is {direction}.",
        ]
        return found
