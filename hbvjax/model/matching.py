"""The flows behind a model that was typed as equations, for its diagram."""

import itertools
import math
from typing import Any

import numpy as np
import sympy

from hbvjax.common.errors import InputError

from .flows import Flow, Infection
from .model import Model
from .symbolic import symbolic

_MOST_TERMS = 500


def _terms(expression: Any, weights: dict[Any, float]) -> dict[Any, float]:
    """Multiplied out, as each product of symbols with its signed size at small positive values."""
    found: dict[Any, float] = {}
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
    system, random = symbolic(model), np.random.default_rng(0)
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


def _families(keys: set[Any], parameters: set[Any]) -> list[set[Any]]:
    """Terms with the same compartments and a parameter in common, such as g*A and q*g*A."""
    families: list[tuple[Any, set[Any], set[Any]]] = []
    for key in sorted(keys, key=str):
        driver = key.as_independent(*parameters, as_Add=False)[0] if parameters else key
        shared, members = key.free_symbols & parameters, {key}
        for other in [
            f for f in families if f[0] == driver and (f[1] & shared or not f[1] or not shared)
        ]:
            families.remove(other)
            shared, members = shared | other[1], members | other[2]
        families.append((driver, shared, members))
    return [members for _, _, members in families]
