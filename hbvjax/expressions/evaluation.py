"""The value of a syntax tree, on numbers or on SymPy symbols."""

import contextlib
import functools
import math
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from .arithmetic import Number, is_symbolic, power, ratio, stacked, unstacked
from .named_scopes import as_written
from .printing.text import tree_text
from .tree import AT, COMPARISONS, DELAY, OVER_TIME, Call, Chain, Constant, Incidence, Name, Tree

_CHAINED = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": ratio}

_COMPARE = dict(zip(COMPARISONS, ("lt", "le", "gt", "ge", "eq", "ne"), strict=True))

_NUMERIC: dict[str, Callable[..., Number]] = {
    "-": operator.neg,
    "^": power,
    "sqrt": lambda value: power(value, 0.5),
    "min": lambda *values: functools.reduce(jnp.minimum, values),
    "max": lambda *values: functools.reduce(jnp.maximum, values),
    "mod": lambda value, size: value - size * jnp.floor(jnp.divide(value, size)),
    "factorial": lambda value: jax.scipy.special.gamma(value + 1.0),
    "heaviside": lambda value: (1 + jnp.sign(value)) / 2,
}
_OVER_GROUPS: dict[str, Callable[..., Number]] = {
    "@": operator.matmul,
    "sum": lambda values: values.sum(),
    "each": lambda *values: stacked(values),
}
_SWITCHES = {*COMPARISONS, "floor", "ceil", "mod", "sign", "heaviside", "abs", "min", "max"}


def evaluate(
    tree: Tree,
    lookup: Callable[[str, str | None], Number],
    delayed: Callable[[Tree, Number, str], Number] | None = None,
) -> Number:
    """Evaluate a tree. `delayed(operand, lag, label)` evaluates a part of it at an earlier time."""
    match tree:
        case Constant(number):
            return number
        case Name(name, _, otherwise):
            return lookup(name, otherwise)
        case Incidence(flow):
            return lookup(incidence_key(flow), None)
        case Call(function, _, text) if function in (*OVER_TIME, AT):
            return lookup(text, None)
        case Chain(first, links):
            value = evaluate(first, lookup, delayed)
            for link in links:
                value = _CHAINED[link.operator](value, evaluate(link.operand, lookup, delayed))
            return value
        case Call(function, (operand, length), text) if function == DELAY and delayed:
            lag, label = evaluate(length, lookup, delayed), f"in {text or tree_text(tree)}"
            if not np.ndim(lag):
                return delayed(operand, lag, label)
            each = (delayed(operand, own, label) for own in unstacked(lag))  # one for each group
            return stacked([one[i] if np.ndim(one) else one for i, one in enumerate(each)])
        case Call(function, arguments, text):
            values = [evaluate(argument, lookup, delayed) for argument in arguments]
            if function == "^" and values[0] is math.e:
                function, values = "exp", values[1:]
            if function in _OVER_GROUPS:
                return _OVER_GROUPS[function](*values)
            if is_symbolic(*values):
                return np.frompyfunc(lambda *own: symbolic_call(function, [*own]), len(values), 1)(
                    *values
                )
            with as_written(text) if function in _SWITCHES else contextlib.nullcontext():
                return _numeric_call(function, values)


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


def symbolic_call(name: str, arguments: list[Number]) -> Number:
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
    special |= {"log10": lambda value: sympy.log(value, 10)}
    special |= {"ceil": sympy.ceiling, "heaviside": sympy.Heaviside}
    special |= {"mod": functools.partial(sympy.Mod, evaluate=False)}
    special |= {"min": functools.partial(sympy.Min, evaluate=False)}
    special |= {"max": functools.partial(sympy.Max, evaluate=False)}
    return (special.get(name) or getattr(sympy, name))(*values)


def incidence_key(flow: str) -> str:
    return f"incidence({flow})"
