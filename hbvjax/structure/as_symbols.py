"""Terms as SymPy expressions, for a model whose own code cannot run on symbols."""

from collections.abc import Callable, Mapping

import sympy

from hbvjax.common.errors import InputError
from hbvjax.expressions.evaluation import symbolic_call
from hbvjax.expressions.from_sympy import exact_number
from hbvjax.model.base import AbstractModel, varying_in
from hbvjax.model.closures import traced_model
from hbvjax.model.memory.history import may_read_the_past
from hbvjax.model.symbolic import SymbolicModel, order_of, require_no_network, symbolic

from .derived import structure_of
from .terms import Factor, Terms
from .tracing import TIME, symbol_values

_CALLS = {name: name for name in ("exp", "log", "sin", "cos", "tanh", "abs", "floor", "ceil")}
_CALLS |= {"sign": "sign", "minimum": "min", "maximum": "max", "power": "^", "fmod": "mod"}
_CALLS |= {"less": "<", "less_equal": "<=", "greater": ">", "greater_equal": ">="}
_CALLS |= {"equal": "==", "not_equal": "!=", "logical_or": "max"}
_REWRITTEN: dict[str, Callable[..., sympy.Expr]] = {
    "positive": lambda value: value,
    "log1p": lambda value: sympy.log(1 + value),
    "expm1": lambda value: sympy.exp(value) - 1,
    "logical_not": lambda test: 1 - test,
    "logical_and": lambda first, second: first * second,
}


def _factor(factor: Factor, numbers: Mapping[str, float]) -> sympy.Expr:
    if factor.function is None:
        if factor.key.startswith(" ") and factor.key != TIME:
            return exact_number(float(numbers[factor.key]))
        return sympy.Symbol(factor.key.strip())
    name = factor.function.name
    if name not in _CALLS and name not in _REWRITTEN:
        raise InputError(f"The flows use JAX's {name.split()[0]}, which has no formula here.")
    arguments = [as_symbols(argument, numbers) for argument in factor.arguments]
    return (
        symbolic_call(_CALLS[name], arguments) if name in _CALLS else _REWRITTEN[name](*arguments)
    )


def as_symbols(terms: Terms, numbers: Mapping[str, float]) -> sympy.Expr:
    """Convert terms to SymPy. `numbers` has the values of internal names, as `symbol_values`."""
    products = (
        sympy.Mul(exact_number(number), *(_factor(f, numbers) ** exact_number(p) for f, p in one))
        for one, number in terms.items()
    )
    return sympy.Add(*products)


def in_symbols(model: AbstractModel, *, at_equilibrium: bool = False) -> SymbolicModel:
    """Put a model into SymPy as the user wrote it, or failing that as JAX traces it.

    `at_equilibrium` drops its delays.
    """
    require_no_network(model)
    try:
        return symbolic(model, None if at_equilibrium else list(varying_in(model)))
    except InputError:
        # The traced terms have no delays, so they cannot stand in.
        if not at_equilibrium and may_read_the_past(traced_model(model)):
            raise
        numbers = symbol_values(model)
    flows = [
        type(one)(
            one.source, one.target, sympy.factor_terms(as_symbols(one.rate, numbers)), one.name
        )
        for one in structure_of(model).flows
    ]
    return SymbolicModel(model, flows, {}, order_of(model))
