"""The same flows on SymPy symbols, which gives the printed equations."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import sympy

from hbvjax.common.errors import InputError
from hbvjax.expressions.arithmetic import Number
from hbvjax.expressions.typeset import name_latex

from .base import AbstractModel, with_values
from .flows import Flow, each_group, members
from .state import State, definitions_at, flows_at
from .vocabulary import vocabulary

_TOTAL = sympy.Symbol("total")
_TERMS_PER_LINE = 5


def _tidy(value: Number) -> sympy.Expr:
    expression = sympy.sympify(value, strict=True)
    # SymPy would work out an exact power in full, however many digits it has.
    largest = (
        1000
        if any(abs(p.exp) > 10 for p in expression.atoms(sympy.Pow) if p.exp.is_Number)
        else 1e12
    )
    whole = [f for f in expression.atoms(sympy.Float) if abs(f) < largest and f - int(f) == 0]
    return expression.xreplace({number: sympy.Integer(int(number)) for number in whole})


def _shortened(rate: sympy.Expr) -> sympy.Expr:
    """p*k + (1 - p)*k is k. Anything large is left alone, since expanding it could take long."""
    if sympy.count_ops(rate) > 20 or rate.atoms(sympy.Pow, sympy.Function):
        return rate
    return min(rate, sympy.expand(rate), key=sympy.count_ops)


@dataclass(frozen=True)
class Symbolic:
    """Definitions appear in the flows by name. A stratified flow is listed once for each group."""

    flows: list[Flow]
    definitions: dict[sympy.Symbol, sympy.Expr]
    equations: dict[str, sympy.Expr]
    names: dict[sympy.Symbol, str]
    parameters: list[sympy.Symbol]

    def latex(self, expression: sympy.Expr, names: Mapping[sympy.Symbol, str] = {}) -> str:
        # SymPy sorts factors by name; a paper puts the parameters first.
        first = {symbol: sympy.Symbol(f" {symbol.name}") for symbol in self.parameters}
        shown = {first.get(symbol, symbol): tex for symbol, tex in {**self.names, **names}.items()}
        return sympy.latex(expression.xreplace(first), symbol_names=shown)

    def lines(self) -> list[tuple[str, list[str]]]:
        """The left side of each equation and definition, and its right side as signed terms."""
        sides = [(rf"\frac{{d{name_latex(n)}}}{{dt}}", rate) for n, rate in self.equations.items()]
        sides += [(self.latex(name), value) for name, value in self.definitions.items()]
        return [(left, self._terms(right)) for left, right in sides]

    def _terms(self, expression: sympy.Expr) -> list[str]:
        """Gains, then losses. Terms that differ only in their parameters are gathered."""
        gathered: dict[tuple[bool, sympy.Expr], list[sympy.Expr]] = {}
        for term in expression.as_ordered_terms():
            loss = bool(term.as_coeff_Mul()[0] < 0)
            factors = sympy.Mul.make_args(-term if loss else term)
            fixed = [f for f in factors if f.free_symbols <= set(self.parameters)]
            driver = sympy.Mul(*(f for f in factors if f not in fixed))
            gathered.setdefault((loss, driver), []).append(sympy.Mul(*fixed))
        signed = []
        for (loss, driver), rates in sorted(gathered.items(), key=lambda item: item[0][0]):
            factors = [part for part in (_shortened(sympy.Add(*rates)), driver) if part != 1]
            alone = len(factors) == 1 and not loss
            parts = [
                rf"\left({self.latex(part)}\right)"
                if part.is_Add and not alone
                else self.latex(part)
                for part in factors
            ]
            signed.append(f"{'-' if loss else '+'} {' '.join(parts) or '1'}")
        return [signed[0].removeprefix("+ "), *signed[1:]]


def symbolic(model: AbstractModel) -> Symbolic:
    symbol, defined = sympy.Symbol, vocabulary(model).definitions
    own = [*model.compartments, *model.parameters, *defined]
    named = {name: symbol(name) for name in defined} | ({} if "total" in own else {"total": _TOTAL})
    y = np.array([symbol(name) for name in model.compartments], object)
    x = State(
        with_values(model, {name: symbol(name) for name in model.parameters}), symbol("t"), y, named
    )
    try:
        flows = [
            replace(one, rate=_tidy(one.rate))
            for flow in flows_at(x)
            for one in each_group(flow, flow.rate)
        ]
        definitions = {symbol(name): _tidy(value) for name, value in definitions_at(x).items()}
    except (TypeError, ValueError, AttributeError) as error:
        raise InputError(
            "The flows use more than plain arithmetic, so they cannot be typeset."
        ) from error
    terms: dict[str, list[sympy.Expr]] = {name: [] for name in model.compartments}
    for flow in flows:
        for end, sign in ((flow.source, -1), (flow.target, 1)):
            for name in members(end):
                terms[name].append(sign * flow.rate)
    names = {symbol(name): name_latex(name) for name in own}
    names |= {symbol(n): name_latex(i.symbol) for n, i in model.parameter_info.items() if i.symbol}
    if "total" not in own and any(
        v.has(_TOTAL) for v in [*(f.rate for f in flows), *definitions.values()]
    ):
        definitions = {_TOTAL: sympy.Add(*y), **definitions}
        names[_TOTAL] = name_latex("total" if "N" in own else "N")
    equations = {name: sympy.Add(*parts) for name, parts in terms.items()}
    return Symbolic(flows, definitions, equations, names, list(map(symbol, model.parameters)))


def align_rows(lines: list[tuple[str, list[str]]]) -> list[str]:
    """The rows of an `align` environment, with long sums broken over several."""
    rows = []
    for left, terms in lines:
        pieces = [terms[i : i + _TERMS_PER_LINE] for i in range(0, len(terms), _TERMS_PER_LINE)]
        rows.append(f"{left} &= {' '.join(pieces[0])}")
        rows += [rf"&\quad {' '.join(piece)}" for piece in pieces[1:]]
    return rows


def equations_latex(model: AbstractModel) -> str:
    rows = " \\\\\n".join(align_rows(symbolic(model).lines()))
    return f"\\begin{{aligned}}\n{rows}\n\\end{{aligned}}"
