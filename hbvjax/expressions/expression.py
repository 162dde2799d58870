"""Parsed expressions, and their values on numbers or on SymPy symbols."""

import functools
import math
import operator
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp

from hbvjax.common.errors import suggestion

from .arithmetic import Number, is_symbolic, power, ratio
from .parser import COMPARISONS, Tree, parse, pointing, walk

_CHAINED = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": ratio}
_COMPARE = dict(zip(COMPARISONS, ("lt", "le", "gt", "ge", "eq", "ne"), strict=True))
_NUMERIC: dict[str, Callable[..., Number]] = {
    "-": operator.neg,
    "^": power,
    "sqrt": lambda value: power(value, 0.5),
    "min": lambda *values: functools.reduce(jnp.minimum, values),
    "max": lambda *values: functools.reduce(jnp.maximum, values),
}


@dataclass(frozen=True)
class Expression:
    text: str
    tree: Tree = field(init=False, compare=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "tree", parse(self.text))

    def __call__(self, t: Number, x: Any) -> Number:
        def lookup(name: str) -> Number:
            try:
                return x[name]
            except (KeyError, AttributeError):
                if name not in ("t", "pi"):
                    raise
            return t if name == "t" else math.pi

        return _value(self.tree, lookup)

    def uses(self, kind: str = "name") -> list[str]:
        return list(dict.fromkeys(node[1] for node in walk(self.tree) if node[0] == kind))

    def require_names(self, known: Collection[str], flows: Collection[str] | None = None) -> None:
        """Refuse an unknown name, and `incidence` unless it names one of `flows`."""
        for kind, name, *rest in walk(self.tree):
            if kind == "name" and name not in known and name not in ("t", "pi"):
                hint = suggestion(name, known)
                if len(name) > 1 and any(
                    name[:cut] in known and name[cut:] in known for cut in range(1, len(name))
                ):
                    hint = "If it is a product, put * between the factors."
                raise pointing(self.text, rest[0], f"Unknown name '{name}'. {hint}")
            if kind == "incidence" and flows is None:
                raise pointing(
                    self.text, rest[0], "incidence() is for outputs and observed series."
                )
            if kind == "incidence" and flows is not None and name not in flows:
                message = f"No flow is named '{name}'. {suggestion(name, flows)}"
                raise pointing(self.text, rest[0], message)


def _value(tree: Tree, lookup: Callable[[str], Number]) -> Number:
    kind = tree[0]
    if kind == "number":
        return tree[1]
    if kind == "name":
        return lookup(tree[1])
    if kind == "incidence":
        return lookup(incidence_key(tree[1]))
    if kind == "chain":
        value = _value(tree[1], lookup)
        for symbol, operand in tree[2]:
            value = _CHAINED[symbol](value, _value(operand, lookup))
        return value
    arguments = [_value(argument, lookup) for argument in tree[2]]
    if is_symbolic(*arguments):
        return _symbolic_call(tree[1], arguments)
    return _numeric_call(tree[1], arguments)


def _numeric_call(name: str, arguments: list[Number]) -> Number:
    if all(type(argument) is float for argument in arguments):
        # A constant stays a plain number, which SymPy can use as well as JAX.
        with jax.ensure_compile_time_eval():
            return float(_array_call(name, arguments))
    return _array_call(name, arguments)


def _array_call(name: str, arguments: list[Number]) -> Number:
    if name in _COMPARE:
        return jnp.asarray(getattr(operator, _COMPARE[name])(*arguments), float)
    if name == "where":
        return jnp.where(jnp.not_equal(arguments[0], 0), *arguments[1:])
    return (_NUMERIC.get(name) or getattr(jnp, name))(*arguments)


def _symbolic_call(name: str, arguments: list[Number]) -> Number:
    import sympy

    values = [sympy.sympify(value, strict=True) for value in arguments]
    if name in _COMPARE:
        return sympy.Piecewise((1, sympy.Rel(*values, _COMPARE[name], evaluate=False)), (0, True))
    if name == "where":
        test = values[0]
        is_test = isinstance(test, sympy.Piecewise) and [a for a, _ in test.args] == [1, 0]
        holds = test.args[0][1] if is_test else sympy.Ne(test, 0, evaluate=False)
        return sympy.Piecewise((values[1], holds), (values[2], True), evaluate=False)
    special = {"-": operator.neg, "^": operator.pow, "abs": sympy.Abs}
    special |= {"min": functools.partial(sympy.Min, evaluate=False)}
    special |= {"max": functools.partial(sympy.Max, evaluate=False)}
    return (special.get(name) or getattr(sympy, name))(*values)


def incidence_key(flow: str) -> str:
    return f"incidence({flow})"
