"""The disease-free state, and derivatives taken there."""

import numpy as np
import sympy

from hbvjax.analysis.system import is_periodic
from hbvjax.derivation.algebra.elimination import Elimination, EliminationStep
from hbvjax.derivation.algebra.notation import BySymbol, NoFormula, precise
from hbvjax.derivation.algebra.solutions import NamedSolution
from hbvjax.derivation.context import DerivationContext, Expected, Part
from hbvjax.derivation.trials import Trial, conserved_without_infection
from hbvjax.expressions.from_sympy import exact
from hbvjax.expressions.tree import Constant, Tree
from hbvjax.model.symbolic import NOT_ARITHMETIC, on_symbols
from hbvjax.model.values import initial_numbers

from .pulses import pulsed_means
from .rates import Rates, Total, with_conservation, with_totals

_JUST_INSIDE = 1e-40  # of the population's size
_SWITCHES = (sympy.Min, sympy.Max, sympy.Abs, sympy.Piecewise, sympy.Heaviside, sympy.sign)


class DiseaseFreeDeriver:
    """Derives the disease-free state. `at` has each compartment's 0, number or symbol."""

    def __init__(self, context: DerivationContext, rates: Rates):
        self._context, self._rates, self._notation = context, rates, context.notation
        stated, generic = context.trials[0], context.trials[-1]
        self.in_proportions = np.zeros_like(rates.growing)
        if not is_periodic(context.model):
            self.in_proportions = stated.problem.growth(stated.state) != 0
        self.totals = rates.totals(self.in_proportions)
        self.occupied = rates.among((generic.state > 0) & rates.structure.is_coupled)
        inside = generic.state + _JUST_INSIDE * generic.scales * (generic.state == 0)
        inside = inside / self.units_in(generic)
        self._inside = dict(zip(rates.everyone, map(precise, inside), strict=True))
        self._empty = {x: sympy.S.Zero for x in rates.everyone if x not in self.occupied}
        self.at: BySymbol = dict(self._empty)
        self.symbols: BySymbol = {}

    def units_in(self, trial: Trial) -> np.ndarray:
        """Return what to divide a state by, to have it in the units of the formulae."""
        if not self.in_proportions.any():
            return np.ones(len(trial.state))
        return trial.problem.units(self.in_proportions)

    def state_in(self, trial: Trial) -> np.ndarray:
        return trial.state / self.units_in(trial)

    def symbol_for(self, x: sympy.Symbol) -> sympy.Symbol:
        choice = (f"{x.name}_dfe", f"{self._notation.latex[x.name].strip()}^{{0}}")
        return self._notation.symbol(choice, is_variable=True)

    def smoothed(self, rate: sympy.Expr) -> sympy.Expr:
        """Replace each switch on the state by the branch that holds at the disease-free state."""

        def value(expression: sympy.Expr) -> sympy.Expr:
            return self._notation.value(expression, self._inside)

        def position(switch: sympy.Expr) -> sympy.Expr:
            if isinstance(switch, sympy.Piecewise):
                known = self._notation.values | self._inside
                return next(branch for branch, test in switch.args if test.xreplace(known))
            if isinstance(switch, sympy.Min | sympy.Max):
                return (min if isinstance(switch, sympy.Min) else max)(switch.args, key=value)
            sign = sympy.sign(value(switch.args[0]))
            return sign * switch.args[0] if isinstance(switch, sympy.Abs) else switch.func(sign)

        def is_switch(node: sympy.Basic) -> bool:
            return isinstance(node, _SWITCHES) and not node.free_symbols.isdisjoint(self._inside)

        return rate.replace(is_switch, position) if rate.has(*_SWITCHES) else rate

    def _emptied(self, expression: sympy.Expr) -> sympy.Expr:
        """Return the limit as the empty compartments tend to zero."""
        expression = with_totals(expression, self.totals)
        vanishing = [
            one
            for one in expression.atoms(sympy.exp)
            if self._notation.value(one.exp, self._inside) < -1e6
        ]
        expression = expression.xreplace(dict.fromkeys(vanishing, sympy.S.Zero))
        limit = expression.xreplace(self._empty)
        if limit.has(sympy.nan, sympy.zoo):
            small = sympy.Dummy(positive=True)
            along = expression.xreplace(dict.fromkeys(self._empty, small))
            limit = sympy.cancel(along).xreplace({small: sympy.S.Zero})
        if limit.has(sympy.nan, sympy.zoo):
            raise NoFormula("A rate has no limit that SymPy can find as the infected tend to zero.")
        return limit

    def here(self, expression: sympy.Expr) -> sympy.Expr:
        """Evaluate an expression at the disease-free state, in a short form."""
        value = self._emptied(expression).xreplace(self.at)
        known = [one for one in self.symbols.values() if one in self._notation.meanings]
        value = self._notation.simplest(value, known)
        sums = [
            one
            for one in value.atoms(sympy.Add)
            if len(one.args) > 2 and set(one.args) <= set(known)
        ]
        return value.xreplace({one: self._notation.numbered("DQ", one) for one in sums})

    def jacobian(self, rates: list[sympy.Expr], among: list[sympy.Symbol]) -> sympy.Matrix:
        rows = []
        for rate in map(self.smoothed, rates):
            terms = {term: self._moved_by(term) for term in sympy.Add.make_args(rate)}
            parts = (sympy.Add(*(t.diff(x) for t, by in terms.items() if x in by)) for x in among)
            rows.append([part if part == 0 else self.here(part) for part in parts])
        return sympy.Matrix(rows)

    def _moved_by(self, term: sympy.Expr) -> set[sympy.Symbol]:
        """List the symbols in which a term's derivative may not vanish, which saves most work."""
        factors = {one for one in sympy.Mul.make_args(term) if one in self._empty}
        return factors if factors and term.xreplace(self._empty) == 0 else term.free_symbols

    def totals_without_infection(self) -> list[Total]:
        """List the totals, with the infected counted in the classes they came from."""
        rates, start = self._rates, dict(self._rates.initial)
        initial = initial_numbers(self._context.model)
        for x, origins in zip(rates.everyone, rates.structure.origins, strict=True):
            shares = origins * (initial + 1e-14 * initial.max())
            for origin, share in rates.weights(shares / (shares.sum() or 1)).items():
                start[origin] += share * rates.initial[x]
        rows = conserved_without_infection(self._context.trials[-1].model)
        return self.totals + [rates.total(row, start) for row in rows]

    def _root(self, step: EliminationStep, known: BySymbol) -> sympy.Expr:
        """Choose, among several roots, the one that is the disease-free value."""
        x = step.unknown
        if len(step.coefficients) == 2:
            return step.root
        factors = sympy.factor_list(sympy.Poly(step.coefficients, x).as_expr())[1]
        roots = []
        for coefficients in (sympy.Poly(one, x).all_coeffs() for one, _ in factors):
            if len(coefficients) == 2:
                roots.append(EliminationStep(x, coefficients).root)
            elif len(coefficients) == 3:
                a, b, c = map(
                    self._notation.factored, (one.xreplace(known) for one in coefficients)
                )
                spread = self._notation.hidden(sympy.sqrt(b**2 - 4 * a * c))
                roots += [(-b + sign * spread) / (2 * a) for sign in (1, -1)]
        if not roots:
            raise NoFormula(f"{x.name} is the root of a polynomial of degree 3 or more.")
        return min(roots, key=lambda r: abs(self._notation.value(r - x, self._inside)))

    def _solved(self) -> BySymbol:
        rates, solution = self._rates, NamedSolution(self._notation, self.symbol_for)
        if self._context.model.disease_free() is not None:
            for x, value in self._stated().items():
                solution.add(x, value)
            return solution.symbols
        equations = {x: self._emptied(self.smoothed(rates.change(x))) for x in self.occupied}
        equations = with_conservation(equations, self.totals_without_infection())
        for step in Elimination(equations, occupied=True, may_be_zero=self._context.zeros).steps():
            solution.add(step.unknown, self._root(step, solution.symbols))
        return solution.symbols

    def _stated(self) -> BySymbol:
        try:
            stated = on_symbols(self._context.model).disease_free() or {}
            return {x: self._rates.plain(exact(stated[x.name])) for x in self.occupied}
        except NOT_ARITHMETIC:
            raise NoFormula("The stated one uses more than plain arithmetic.") from None

    def _adopt(self, symbols: BySymbol) -> None:
        self.symbols = symbols
        for x, symbol in symbols.items():
            meaning = self._notation.meanings.get(symbol, symbol)
            is_plain = meaning == 1 or (meaning.is_Symbol and meaning.name in self._notation.latex)
            self.at[x] = meaning if is_plain else symbol

    def leave_as_numbers(self) -> None:
        symbols = {x: self.symbol_for(x) for x in self.occupied}
        for x, symbol in symbols.items():
            place = self._rates.everyone.index(x)
            self._context.unsolved[symbol.name] = lambda trial, i=place: self.state_in(trial)[i]  # type: ignore[misc]
            self._notation.values[symbol] = self._inside[x]
        self._adopt(symbols)

    def derive(self, part: Part) -> dict[str, Tree] | None:
        """Derive the state. Without a formula, its symbols stand for numbers."""
        context, rates = self._context, self._rates
        with context.attempt(part, part.title):
            if context.has_events:
                with context.algebra():
                    self._adopt(pulsed_means(context, rates, self.occupied))
                return None
            with context.algebra():
                symbols = self._solved() if self.occupied else {}
            places = [rates.everyone.index(x) for x in symbols]
            context.checked(
                list(symbols.values()), lambda one: Expected(self.state_in(one)[places])
            )
            self._adopt(symbols)
            found = [context.definition(symbol) for symbol in symbols.values()]
            empty = [x.name for x in rates.state if x not in symbols]
            unit = ", in proportions of the population" if self.in_proportions.any() else ""
            part.lines += [
                f"At the disease-free state, {' = '.join(empty)} = 0{unit}"
                + (", and" if found else "."),
                *found,
            ]
            trees = {x: self._notation.trees[symbol.name] for x, symbol in symbols.items()}
            return {x.name: trees.get(x, Constant(0.0)) for x in rates.state}
        self.leave_as_numbers()
        part.lines.append("A superscript 0, or the ending _dfe, marks a disease-free value.")
        return None
