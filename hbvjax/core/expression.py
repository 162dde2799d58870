"""Parsed expressions, and their values on numbers or on SymPy symbols."""

import functools
import math
import operator
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp

from .arithmetic import Number, is_symbolic, power, ratio
from .errors import InputError, suggestion
from .flows import Infection
from .model import Model, definitions_at, flows_at, scope
from .parser import COMPARISONS, Tree, parse, pointing, walk
from .state import State

# Anything computed from the time and the state: an Expression, or the user's own function.
Quantity: TypeAlias = Callable[[Number, State], Number]

ALL_INFECTIONS = "infections"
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


def flux(name: str, t: Number, x: State) -> Number:
    """The summed rate of the flows of this name. `infections` means every Infection."""
    flows = flows_at(x)
    named = [flow for flow in flows if flow.name == name]
    chosen = named or [flow for flow in flows if isinstance(flow, Infection)]
    return sum((jnp.sum(flow.rate) for flow in chosen), jnp.zeros(()))


@dataclass(frozen=True)
class Vocabulary:
    definitions: tuple[str, ...]
    flows: tuple[str, ...]


def vocabulary(model: Model) -> Vocabulary:
    """The names of a model's definitions and flows."""
    leaves, structure = jax.tree.flatten(model)
    return _vocabulary(structure, tuple(jnp.shape(leaf) for leaf in leaves))


@functools.lru_cache(maxsize=64)
def _vocabulary(structure: Any, shapes: tuple[tuple[int, ...], ...]) -> Vocabulary:
    found = []

    def look(leaves: list[Any]) -> None:
        model = jax.tree.unflatten(structure, leaves)
        x = scope(model, jnp.zeros(()), jnp.ones(len(model.compartments)))
        flows = flows_at(x)
        names = [flow.name for flow in flows if flow.name]
        names += [ALL_INFECTIONS] * any(isinstance(flow, Infection) for flow in flows)
        found.append(Vocabulary(tuple(definitions_at(x)), tuple(dict.fromkeys(names))))

    jax.eval_shape(look, [jax.ShapeDtypeStruct(shape, float) for shape in shapes])
    return found[0]


@dataclass(frozen=True)
class Named:
    """A compartment or definition, whatever characters its name has."""

    text: str

    def __call__(self, t: Number, x: State) -> Number:
        return x[self.text]


def quantity(
    model: Model,
    given: str | Quantity,
    *,
    incidence: bool = False,
    extra: Collection[str] | Mapping[str, Any] = (),
) -> Quantity:
    """A function of `(t, x)`, from such a function or from text checked against the model."""
    if callable(given) and not isinstance(given, Expression | Named):
        return given
    text = given.text if isinstance(given, Expression | Named) else str(given)
    words = vocabulary(model)
    known = [*model.compartments, *words.definitions, *model.parameters, "total", *extra]
    if text in known:
        return Named(text)
    if not text.strip():
        raise InputError("The expression is empty.")
    expression = Expression(text)
    expression.require_names(dict.fromkeys(known), words.flows if incidence else None)
    return expression


def text_of(given: Quantity) -> str | None:
    return given.text if isinstance(given, Expression | Named) else None


def counted_flows(quantities: Collection[Quantity]) -> tuple[str, ...]:
    """The flows whose incidence the quantities use."""
    used = (q.uses("incidence") for q in quantities if isinstance(q, Expression))
    return tuple(dict.fromkeys(name for names in used for name in names))
