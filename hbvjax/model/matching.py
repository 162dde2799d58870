"""The flows behind a model that was typed as equations, for its diagram."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import sympy

from hbvjax.common.errors import InputError

from .flows import Flow, Infection
from .model import Model
from .symbolic import symbolic

_MOST_TERMS = 500


def _terms(expression: sympy.Expr, weights: dict[sympy.Symbol, float]) -> dict[sympy.Expr, float]:
    """Multiplied out, as each product of symbols with its signed size at small positive values."""
    found: dict[sympy.Expr, float] = {}
    if expression.is_Add:
        pairs = [pair for part in expression.args for pair in _terms(part, weights).items()]
    elif expression.is_Mul:
        factors = [_terms(part, weights).items() for part in expression.args]
        if math.prod(map(len, factors)) > _MOST_TERMS:
            raise InputError("The equations are too involved to be split into flows.")
        pairs = [
            (sympy.Mul(*(key for key, _ in picked)), math.prod(size for _, size in picked))
            for picked in itertools.product(*factors)
        ]
    elif expression.is_Number:
        pairs = [(sympy.S.One, float(expression))]
    else:
        pairs = [(expression, weights.get(expression, 1.0))]
    for key, size in pairs:
        found[key] = found.get(key, 0.0) + size
    return {key: size for key, size in found.items() if abs(size) > 1e-14}


def flows_in_equations(model: Model) -> list[Flow]:
    """A term that one equation loses and another gains is a flow between the two.

    Related terms are netted, so that (1 - p)*x is one flow and not two.
    """
    system = symbolic(model)
    random = np.random.default_rng(0)
    weights = {sympy.Symbol(name): random.uniform(0.1, 0.3) for name in model.parameters}
    table = {name: _terms(rate, weights) for name, rate in system.equations.items()}

    infections = [flow for flow in system.flows if isinstance(flow, Infection)]
    new = {(f.target, key) for f in infections for key in _terms(f.rate, weights)}
    flows = []
    for family in _families({key for row in table.values() for key in row}, set(weights)):
        net: dict[str | None, float] = {
            name: sum(row.get(key, 0.0) for key in family) for name, row in table.items()
        }
        net[None] = -sum(net.values())
        losers, gainers = ([n for n, s in net.items() if sign * s > 1e-12] for sign in (-1, 1))
        for source, target in itertools.product(losers, gainers):
            infects = any((target, key) in new for key in family)
            flows.append((Infection if infects else Flow)(source, target, None))
    return flows


class _Family(NamedTuple):
    """Terms with the same compartments and a parameter in common, such as g*A and q*g*A."""

    driver: sympy.Expr
    parameters: set[sympy.Symbol]
    terms: set[sympy.Expr]


def _families(terms: set[sympy.Expr], parameters: set[sympy.Symbol]) -> list[set[sympy.Expr]]:
    families: list[_Family] = []
    for term in sorted(terms, key=str):
        driver = term.as_independent(*parameters, as_Add=False)[0] if parameters else term
        own = term.free_symbols & parameters
        related = [
            other
            for other in families
            if other.driver == driver
            and (other.parameters & own or not other.parameters or not own)
        ]
        merged = _Family(driver, own, {term})
        for other in related:
            families.remove(other)
            merged.parameters.update(other.parameters)
            merged.terms.update(other.terms)
        families.append(merged)
    return [family.terms for family in families]
