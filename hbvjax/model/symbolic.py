"""The same flows on SymPy symbols, which gives the printed equations."""

import contextlib
import functools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import sympy

from hbvjax.common.errors import ComputationError, InputError, listing
from hbvjax.expressions.arithmetic import Number
from hbvjax.expressions.from_sympy import TermOrder, exact, is_negative
from hbvjax.expressions.printing.latex import LINE, Display, Piece, Typesetter, aligned, piece
from hbvjax.expressions.printing.text import sum_of
from hbvjax.expressions.tree import Call, Tree

from .base import AbstractModel, SomeModel, with_values
from .flows import Flow, each_group, members
from .groups import as_shown
from .state import State, definitions_at, flows_at
from .stated import stated_equations, symbols_of
from .values import networks_of
from .vocabulary import vocabulary

TIME, _TOTAL = sympy.symbols("t total")
NOT_ARITHMETIC = (TypeError, ValueError, AttributeError)  # what JAX and NumPy raise on a symbol


def shortened(rate: sympy.Expr) -> sympy.Expr:
    """Simplify a small rate, as p*k + (1 - p)*k to k. Expanding a large one could take long."""
    if not rate.is_Add or sympy.count_ops(rate) > 40 or rate.atoms(sympy.Pow, sympy.Function):
        return rate
    return min(rate, sympy.factor_terms(sympy.expand(rate), clear=False), key=sympy.count_ops)


def on_symbols(model: SomeModel) -> SomeModel:
    return with_values(model, {name: sympy.Symbol(name) for name in model.parameters})


def symbolic_state(model: AbstractModel, extra: Mapping[str, Number] = {}) -> State:
    """Build an `x` in which every name, even a definition's, is its own symbol."""
    own = [*model.compartments, *model.parameters]
    named = [*vocabulary(model).definitions, *(() if "total" in own else ["total"])]
    y = np.array([sympy.Symbol(name) for name in model.compartments], object)
    return State(
        on_symbols(model), TIME, y, {name: sympy.Symbol(name) for name in named} | {**extra}
    )


@dataclass(frozen=True)
class SymbolicModel:
    """A model's flows in SymPy, one for each group. Definitions appear in them by name."""

    model: AbstractModel
    flows: list[Flow]
    definitions: dict[sympy.Symbol, sympy.Expr]
    order: TermOrder

    @functools.cached_property
    def equations(self) -> dict[str, sympy.Expr]:
        terms: dict[str, list[sympy.Expr]] = {name: [] for name in self.model.compartments}
        for flow in self.flows:
            for end, sign in ((flow.source, -1), (flow.target, 1)):
                for name in members(end):
                    terms[name] += [sign * term for term in self.order.terms(flow.rate)]
        for own in terms.values():
            self.order.learn_sum(own)
        return {name: sympy.Add(*own) for name, own in terms.items()}

    @functools.cached_property
    def names(self) -> dict[str, str]:
        """The LaTeX of each name."""
        return symbols_of(self.model, vocabulary(self.model).definitions)

    def written_out(self, expression: sympy.Expr, kept: Iterable[sympy.Symbol] = ()) -> sympy.Expr:
        """Substitute the definitions into an expression, except those that are `kept`."""
        gone = {name: value for name, value in self.definitions.items() if name not in kept}
        while not expression.free_symbols.isdisjoint(gone):
            expression = expression.xreplace(gone)
        return expression

    def equation(self, name: str) -> Tree:
        """Return an equation as it was typed, or else as gains and losses collected by driver."""
        if name in (typed := stated_equations(self.model)):
            return typed[name].tree
        parameters = set(map(sympy.Symbol, self.model.parameters))
        gathered: dict[tuple[bool, sympy.Expr], list[sympy.Expr]] = {}
        for term in self.order.terms(self.equations[name]):
            loss = is_negative(term)
            factors = sympy.Mul.make_args(-term if loss else term)
            fixed = [f for f in factors if f.free_symbols <= parameters]
            driver = sympy.Mul(*(f for f in factors if f not in fixed))
            gathered.setdefault((loss, driver), []).append(sympy.Mul(*fixed))
        terms = []
        for (loss, driver), rates in sorted(gathered.items(), key=lambda item: item[0][0]):
            self.order.learn_sum([part for rate in rates for part in self.order.terms(rate)])
            tree = self.order.tree(shortened(sympy.Add(*rates)) * driver)
            terms.append(Call("-", (tree,)) if loss else tree)
        return sum_of(terms)

    def displays(self) -> list[Display]:
        """Typeset each equation, and then each definition."""
        typeset = Typesetter(self.names)
        sides = [(derivative_of(self.names[n]), self.equation(n)) for n in self.equations]
        sides += [
            (piece(self.names[name.name]), self.order.tree(value))
            for name, value in self.definitions.items()
        ]
        return [Display(left, typeset.pieces(tree, LINE - left.width)) for left, tree in sides]


def derivative_of(latex: str) -> Piece:
    return Piece(rf"\frac{{d {latex}}}{{dt}}", piece(latex).width + 1.5)


def _evaluated(x: State) -> tuple[list[Flow], dict[str, Number]]:
    flows = [one for flow in flows_at(x) for one in each_group(flow, flow.rate)]
    return flows, {name: one for name, one in definitions_at(x).items() if not np.ndim(one)}


def order_of(model: AbstractModel) -> TermOrder:
    """Learn the order in which the user wrote terms, by running the flows unevaluated."""
    x = symbolic_state(model)
    order = TermOrder(map(sympy.Symbol, [*model.compartments, "t"]))
    with contextlib.suppress(*NOT_ARITHMETIC, RecursionError):
        with sympy.evaluate(False):
            flows, definitions = _evaluated(x)
        for written in (*definitions.values(), *(flow.rate for flow in flows)):
            order.learn(sympy.sympify(written, strict=True))
    for name in (*model.parameters, *model.compartments):
        order.learn_symbol(sympy.Symbol(name), False)
    return order


def require_no_network(model: AbstractModel) -> None:
    if networks := networks_of(model):
        raise InputError(f"This needs formulae, and cannot read the network {listing(networks)}.")


def symbolic(model: AbstractModel) -> SymbolicModel:
    require_no_network(model)
    order = order_of(model)
    try:
        stated, defined = _evaluated(symbolic_state(model))
        flows = [replace(flow, rate=exact(flow.rate)) for flow in stated]
        definitions = {sympy.Symbol(name): exact(value) for name, value in defined.items()}
    except NOT_ARITHMETIC as error:
        raise InputError(
            "The flows use more than plain arithmetic, so they cannot be typeset."
        ) from error
    is_used = any(one.has(_TOTAL) for one in [*(f.rate for f in flows), *definitions.values()])
    if is_used and "total" not in [*model.compartments, *model.parameters, *defined]:
        everyone = list(map(sympy.Symbol, model.compartments))
        order.learn_sum(everyone)
        definitions = {_TOTAL: sympy.Add(*everyone), **definitions}
    system = SymbolicModel(model, flows, definitions, order)
    order.variables |= {
        n for n in definitions if system.written_out(n).free_symbols & order.variables
    }
    return system


def equations_latex(model: AbstractModel) -> str:
    try:
        return aligned(symbolic(as_shown(model)).displays())
    except ComputationError as error:
        raise InputError(f"An equation cannot be typeset. {error}") from None
