"""The equations in the form that the algebra starts from: exit rates named, and totals known."""

import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import sympy
from jaxtyping import Bool, Float

from hbvjax.analysis.system import is_periodic, system_of
from hbvjax.derivation.algebra.notation import BySymbol
from hbvjax.derivation.context import DerivationContext
from hbvjax.expressions.expansion import multiplied_out
from hbvjax.expressions.from_sympy import TermOrder, exact, exact_number
from hbvjax.model.base import held_time
from hbvjax.model.flows import Infection
from hbvjax.model.symbolic import NOT_ARITHMETIC, TIME, on_symbols, shortened
from hbvjax.structure.derived import structure_of

from .averaging import mean_over_period


class Term(NamedTuple):
    """A term of a rate: `coefficient` times `driver`, the factors that read the state."""

    coefficient: sympy.Expr
    driver: sympy.Expr


class Total(NamedTuple):
    """A weighted sum of compartments that keeps its value."""

    weights: BySymbol
    value: sympy.Expr

    @property
    def sum(self) -> sympy.Expr:
        return sympy.Add(*(weight * x for x, weight in self.weights.items()))


def by_driver(
    rate: sympy.Expr,
    state: Collection[sympy.Symbol],
    order: TermOrder,
    whole: Collection[sympy.Expr] = (),
) -> list[Term]:
    """Multiply a rate out in the state, but not in the parameters nor in the sums kept `whole`."""

    def is_fixed(part: sympy.Expr) -> bool:
        return part.free_symbols.isdisjoint(state)

    def factors(part: sympy.Expr) -> Sequence[sympy.Expr]:
        return [part] if is_fixed(part) else sympy.Mul.make_args(part)

    def terms_of(part: sympy.Expr, _: object) -> list[Sequence[sympy.Expr]]:
        is_opened = part.is_Add and not is_fixed(part) and part not in whole
        return list(map(factors, order.terms(part))) if is_opened else []

    terms = []
    for product in multiplied_out([factors(rate)], terms_of):
        coefficient = math.prod(filter(is_fixed, product), start=sympy.S.One)
        driver = math.prod(itertools.filterfalse(is_fixed, product), start=sympy.S.One)
        terms += [Term(one, driver) for one in order.terms(coefficient) if one != 0]
    return terms


def collected(terms: Sequence[Term]) -> dict[sympy.Expr, sympy.Expr]:
    """Collect like terms, and return the whole coefficient of each driver."""
    parts: dict[sympy.Expr, list[sympy.Expr]] = {}
    for coefficient, driver in terms:
        parts.setdefault(driver, []).append(coefficient)
    sums = {driver: shortened(sympy.Add(*own)) for driver, own in parts.items()}
    return {driver: own for driver, own in sums.items() if own != 0}


class Rates:
    """The equations, split up for the algebra.

    For each compartment that is not a counter: dx/dt = new + others - exit*x. A population that
    grows is divided by its size, and a periodic rate is replaced by its mean.
    """

    def __init__(self, context: DerivationContext, zeros: Collection[str]):
        self._context, self._notation, model = context, context.notation, context.model
        self.structure = structure_of(model)
        self.everyone = [sympy.Symbol(name) for name in model.compartments]
        self.state = self.among(self.structure.is_coupled)
        self.infected = self.among(self.structure.is_infected)
        self._fixed = {sympy.Symbol(name): sympy.S.Zero for name in zeros}
        if held_time(model) is not None:
            self._fixed[TIME] = exact_number(float(held_time(model) or 0.0))
        self._constants = self._constant_definitions()
        self.initial = self._initial_state()
        system = system_of(model, np) if is_periodic(model) else context.trials[-1].problem.system
        self._scaled = system.measures, system.structure.scalings.members, system.scaled
        self._conserved = self._conserved_weights()
        self._whole = {Total(self.weights(row), sympy.S.One).sum for row in self._conserved}
        self.growing = np.zeros(len(system.scaled), bool)

        self.new = {x: self._terms(self._arrivals(x)) for x in self.state}
        self.others = {x: self._other_terms(x) for x in self.state}
        losses = {x: self._take_losses(x) for x in self.state}
        for index in np.flatnonzero(system.scaled).tolist():
            self._divide_by_size(index, losses)
        self.exits = {x: self._named_exit(own) for x, own in losses.items()}

    def among(self, mask: Bool[np.ndarray, " state"]) -> list[sympy.Symbol]:
        return [x for x, is_in in zip(self.everyone, mask, strict=True) if is_in]

    def weights(self, row: Float[np.ndarray, " state"]) -> BySymbol:
        pairs = zip(self.everyone, row, strict=True)
        return {x: exact_number(float(f"{weight:.15g}")) for x, weight in pairs if weight}

    def plain(self, expression: sympy.Expr) -> sympy.Expr:
        """Write an expression in the state, the parameters and the constant definitions."""
        return self._context.system.written_out(expression, self._constants).xreplace(self._fixed)

    def _constant_definitions(self) -> set[sympy.Symbol]:
        system, constants = self._context.system, set[sympy.Symbol]()
        for name, value in system.definitions.items():
            meaning = system.written_out(value, constants).xreplace(self._fixed)
            if meaning != 0 and meaning.free_symbols.isdisjoint([*self.everyone, TIME]):
                constants.add(self._notation.define(name, meaning))
        return constants

    def _initial_state(self) -> BySymbol:
        try:
            values = [
                exact(value) for value in on_symbols(self._context.model).initial_state.values()
            ]
        except NOT_ARITHMETIC:
            values = [exact(float(value)) for value in self._context.model.initial_state.values()]
        return {x: self.plain(value) for x, value in zip(self.everyone, values, strict=True)}

    def _conserved_weights(self) -> Float[np.ndarray, "totals state"]:
        if is_periodic(self._context.model):
            return np.zeros((0, len(self.everyone)))
        conserved = self._context.trials[-1].problem.conserved
        # In the order of the compartments, so that the totals are numbered as the groups are.
        return conserved[np.argsort((conserved != 0).argmax(1), kind="stable")]

    def _terms(self, rate: sympy.Expr, is_kept_whole: bool = True) -> list[Term]:
        order, whole = self._notation.order, self._whole if is_kept_whole else ()
        terms = [
            term
            for part in order.terms(rate)
            for term in by_driver(self.plain(part), self.everyone, order, whole)
        ]
        if is_periodic(self._context.model):
            return [
                Term(mean_over_period(self._context.model, *term), term.driver) for term in terms
            ]
        return terms

    def _arrivals(self, x: sympy.Symbol) -> sympy.Expr:
        flows = self._context.system.flows
        return sympy.Add(
            *(f.rate for f in flows if isinstance(f, Infection) and f.target == x.name)
        )

    def _other_terms(self, x: sympy.Symbol) -> list[Term]:
        terms = self._terms(self._context.system.equations[x.name])
        for new in self.new[x]:
            if new in terms:
                terms.remove(new)
            else:
                terms.append(Term(-new.coefficient, new.driver))
        return terms

    def _take_losses(self, x: sympy.Symbol) -> list[sympy.Expr]:
        def is_loss(term: Term) -> bool:
            return term.driver == x and bool(self._notation.value(term.coefficient).is_negative)

        losses = [-term.coefficient for term in self.others[x] if is_loss(term)]
        self.others[x] = [term for term in self.others[x] if not is_loss(term)]
        return losses

    def _divide_by_size(self, index: int, losses: dict[sympy.Symbol, list[sympy.Expr]]) -> None:
        """Pass to proportions: x' = f - g x, for growth g per head. Its shared part is an exit."""
        counted, members = (self.among(rows[index] > 0) for rows in self._scaled[:2])
        equations = (self._context.system.equations[x.name] for x in counted)
        change = collected([term for one in equations for term in self._terms(one, False)])
        change = {driver: sympy.expand(own) for driver, own in change.items()}
        healthy = next(
            x for x in [*counted, counted[0]] if x not in self.infected or x is counted[-1]
        )
        shared = change.get(healthy, sympy.S.Zero)
        change |= {x: change.get(x, 0) - shared for x in counted}
        self.growing[index] = shared != 0 or any(own != 0 for own in change.values())
        size = sympy.Add(*counted)
        for x in (x for x in members if x in losses):
            losses[x] += self._notation.order.terms(shared)
            self.others[x] += [Term(-c, d * x / size) for d, c in change.items() if c != 0]

    def _named_exit(self, losses: list[sympy.Expr]) -> sympy.Expr:
        self._notation.order.learn_sum(losses)
        rate = shortened(sympy.Add(*losses))
        return self._notation.numbered("kKmc", rate) if rate.is_Add else self._notation.hidden(rate)

    def sum_of(self, terms: Sequence[Term]) -> sympy.Expr:
        hidden = self._notation.hidden
        return sympy.Add(*(hidden(own) * driver for driver, own in collected(terms).items()))

    def change(self, x: sympy.Symbol) -> sympy.Expr:
        return self.sum_of(self.new[x] + self.others[x]) - self.exits[x] * x

    def total(
        self, row: Float[np.ndarray, " state"], start: Mapping[sympy.Symbol, sympy.Expr]
    ) -> Total:
        weights = self.weights(row)
        value = sympy.Add(*(weight * start[x] for x, weight in weights.items()))
        if value.is_Number:  # shares that were worked out in floats add up only to rounding
            value = exact_number(float(f"{float(value):.14g}"))
        if value in (0, 1) or value.is_Symbol:
            return Total(weights, value)
        sizes = (
            n
            for n, meaning in self._notation.meanings.items()
            if n.name.startswith("N_") and meaning == value
        )
        if known := next(sizes, None):
            return Total(weights, known)
        if len(weights) == 1:
            return Total(weights, value)
        names = ((f"N_{n}", f"N_{{{n}}}") for n in range(len(self.everyone) + 1))
        return Total(weights, self._notation.define(self._notation.symbol(*names), value))

    def totals(self, in_proportions: Bool[np.ndarray, " sets"]) -> list[Total]:
        """List the totals that the whole model conserves. The marked sets have the size 1."""
        ones = self._scaled[0][in_proportions]
        return [
            Total(self.weights(row), sympy.S.One)
            if any((row == one).all() for one in ones)
            else self.total(row, self.initial)
            for row in self._conserved
        ]


def with_totals(expression: sympy.Expr, totals: Sequence[Total]) -> sympy.Expr:
    """Write a conserved sum such as S + I + R as its value, wherever it stands whole."""
    return expression.xreplace({one.sum: one.value for one in totals if len(one.weights) > 1})


def with_conservation(equations: BySymbol, totals: Sequence[Total]) -> BySymbol:
    """Replace one redundant equation, the longest possible, by each conserved total."""
    unknowns, tied_equations = list(equations), dict(equations)
    rows, dropped = np.zeros((0, len(unknowns))), list[int]()
    for total in totals:
        more = np.vstack([rows, [float(total.weights.get(x, 0)) for x in unknowns]])
        by_length = sorted(
            range(len(unknowns)), key=lambda i: -sympy.count_ops(equations[unknowns[i]])
        )
        for place in by_length:
            if np.linalg.matrix_rank(more[:, [*dropped, place]]) == len(more):
                rows, dropped = more, [*dropped, place]
                present = (total.weights.get(x, 0) * x for x in unknowns)
                tied_equations[unknowns[place]] = sympy.Add(*present) - total.value
                break
    return tied_equations
