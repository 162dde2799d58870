"""The same flows on SymPy symbols, which gives the printed equations."""

import contextlib
import functools
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import sympy

from hbvjax.common.errors import ComputationError, InputError, listing
from hbvjax.expressions.arithmetic import Number
from hbvjax.expressions.from_sympy import (
    DelayedSymbol,
    TermOrder,
    delayed_symbol,
    exact,
    is_negative,
)
from hbvjax.expressions.printing.latex import LINE, Display, Piece, Typesetter, aligned, piece
from hbvjax.expressions.printing.text import sum_of
from hbvjax.expressions.tree import Call, Tree

from .base import AbstractModel, SomeModel, varying_in, with_values
from .flows import Flow, each_group, members
from .groups import as_shown
from .memory.fractional import Derivative, stated_fractional, stated_orders
from .state import Past, State, definitions_at, flows_at, past_from
from .stated import stated_equations, symbols_of
from .values import networks_of
from .vocabulary import vocabulary

TIME, _TOTAL = sympy.symbols("t total")
_INITIALS = dict(zip(Derivative, ("C", "CF", "ABC"), strict=True))
NOT_ARITHMETIC = (TypeError, ValueError, AttributeError)  # what JAX and NumPy raise on a symbol


def shortened(rate: sympy.Expr) -> sympy.Expr:
    """Simplify a small rate, as p*k + (1 - p)*k to k. Expanding a large one could take long."""
    if not rate.is_Add or sympy.count_ops(rate) > 40 or rate.atoms(sympy.Pow, sympy.Function):
        return rate
    return min(rate, sympy.factor_terms(sympy.expand(rate), clear=False), key=sympy.count_ops)


def on_symbols(model: SomeModel) -> SomeModel:
    return with_values(model, {name: sympy.Symbol(name) for name in model.parameters})


def symbolic_state(
    model: AbstractModel, extra: Mapping[str, Number] = {}, varying: Collection[str] | None = None
) -> State:
    """Build an `x` in which every name, even a definition's, is its own symbol.

    A delay reads the same symbols, as at an equilibrium, unless the `varying` parameters are given.
    Then those, the compartments and the definitions have a symbol for each earlier time.
    """
    own = [*model.compartments, *model.parameters]
    named = [*vocabulary(model).definitions, *(() if "total" in own else ["total"])]
    y = np.array([sympy.Symbol(name) for name in model.compartments], object)

    def state_at(lag: Number, label: str, past: Past) -> State:
        moved = {name: delayed_symbol(name, lag) for name in varying or ()}
        then = np.array([delayed_symbol(name, lag) for name in model.compartments], object)
        defined = {name: delayed_symbol(name, lag) for name in named}
        return State(with_values(on_symbols(model), moved), TIME - lag, then, defined, past)

    defined = {name: sympy.Symbol(name) for name in named} | {**extra}
    return State(
        on_symbols(model), TIME, y, defined, None if varying is None else past_from(state_at)
    )


@dataclass(frozen=True)
class SymbolicModel:
    """A model's flows in SymPy, one for each group. Definitions appear in them by name."""

    model: AbstractModel
    flows: list[Flow]
    definitions: dict[sympy.Symbol, sympy.Expr]
    order: TermOrder
    varying: Collection[str] | None = None  # as for `symbolic_state`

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
        while True:
            late = (
                one for one in expression.atoms(DelayedSymbol) if sympy.Symbol(one.stem) in gone
            )
            earlier = {one: self.shifted(gone[sympy.Symbol(one.stem)], one.lag) for one in late}
            if not earlier and expression.free_symbols.isdisjoint(gone):
                return expression
            expression = expression.xreplace(gone | earlier)

    def with_delays_opened(self, expression: sympy.Expr) -> sympy.Expr:
        """Write out each delayed definition, leaving delayed compartments and parameters."""
        return expression.xreplace(
            {one: self.written_out(one) for one in expression.atoms(DelayedSymbol)}
        )

    def shifted(
        self, expression: sympy.Expr, lag: sympy.Expr, others: Collection[str] = ()
    ) -> sympy.Expr:
        """Return an expression as it was `lag` earlier. `others` are further names that vary."""
        moving = {*self.model.compartments, *map(str, self.definitions), *(self.varying or ())}

        def earlier(one: sympy.Symbol) -> sympy.Expr:
            stem, own = (one.stem, one.lag) if isinstance(one, DelayedSymbol) else (one.name, 0)
            if stem not in {*moving, *others}:
                return one - lag if one == TIME else one
            total = sympy.expand(own + lag)
            return delayed_symbol(stem, total) if total != 0 else sympy.Symbol(stem)

        return expression.xreplace({one: earlier(one) for one in expression.free_symbols})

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

    def derivative(self, compartment: str, latex: str, is_right_sided: bool = False) -> Piece:
        """Typeset the kind of derivative that a compartment has, applied to `latex`."""
        if (stated := stated_fractional(self.model)) is None:
            return time_derivative(latex)
        order = stated_orders(self.model)[compartment]
        shown = self.names[order] if isinstance(order, str) else f"{order:g}"
        kind, side = ("", "T-") if is_right_sided else (_INITIALS[Derivative(stated.kind)], "t")
        mark = rf"{{}}^{{\mathrm{{{kind}}}}}" if kind else ""
        return Piece(rf"{mark}D_{{{side}}}^{{{shown}}} {latex}", piece(latex).width + 5)

    def displays(self) -> list[Display]:
        """Typeset each equation, and then each definition."""
        typeset = Typesetter(self.names)
        sides = [(self.derivative(n, self.names[n]), self.equation(n)) for n in self.equations]
        sides += [
            (piece(self.names[name.name]), self.order.tree(value))
            for name, value in self.definitions.items()
        ]
        return [Display(left, typeset.pieces(tree, LINE - left.width)) for left, tree in sides]


def time_derivative(latex: str) -> Piece:
    return Piece(rf"\frac{{d {latex}}}{{dt}}", piece(latex).width + 1.5)


def _evaluated(x: State) -> tuple[list[Flow], dict[str, Number]]:
    flows = [one for flow in flows_at(x) for one in each_group(flow, flow.rate)]
    return flows, {name: one for name, one in definitions_at(x).items() if not np.ndim(one)}


def order_of(model: AbstractModel, varying: Collection[str] | None = None) -> TermOrder:
    """Learn the order in which the user wrote terms, by running the flows unevaluated."""
    x = symbolic_state(model, {}, varying)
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


def symbolic(model: AbstractModel, varying: Collection[str] | None = None) -> SymbolicModel:
    """Put a model into SymPy. Delays are kept if `varying` is given, as for `symbolic_state`."""
    require_no_network(model)
    order = order_of(model, varying)
    try:
        stated, defined = _evaluated(symbolic_state(model, {}, varying))
        flows = [replace(flow, rate=exact(flow.rate)) for flow in stated]
        definitions = {sympy.Symbol(name): exact(value) for name, value in defined.items()}
    except NOT_ARITHMETIC as error:
        raise InputError(
            "The flows use more than plain arithmetic, so they cannot be typeset."
        ) from error
    read = sympy.Tuple(*(flow.rate for flow in flows), *definitions.values()).free_symbols
    is_used = any(getattr(one, "stem", one.name) == _TOTAL.name for one in read)
    if is_used and "total" not in [*model.compartments, *model.parameters, *defined]:
        everyone = list(map(sympy.Symbol, model.compartments))
        order.learn_sum(everyone)
        definitions = {_TOTAL: sympy.Add(*everyone), **definitions}
    system = SymbolicModel(model, flows, definitions, order, varying)
    order.variables |= {
        n for n in definitions if system.written_out(n).free_symbols & order.variables
    }
    return system


def equations_latex(model: AbstractModel) -> str:
    try:
        return aligned(symbolic(shown := as_shown(model), varying_in(shown)).displays())
    except ComputationError as error:
        raise InputError(f"An equation cannot be typeset. {error}") from None
