"""Quantities: outputs, observed series and costs, as functions of the time and the state."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Float

from hbvjax.common.errors import InputError
from hbvjax.expressions.arithmetic import Number
from hbvjax.expressions.expression import Expression
from hbvjax.expressions.ranks import require_number

from .flows import Flow, Infection
from .model import Model
from .state import State, flows_at, time_of
from .vocabulary import vocabulary

# Anything computed from the time and the state: an Expression, or the user's own function.
Quantity: TypeAlias = Callable[[Number, State], Number]


def flows_named(name: str, flows: Sequence[Flow]) -> list[Flow]:
    """Select the flows of this name. `infections` means every Infection."""
    named = [flow for flow in flows if flow.name == name]
    return named or [flow for flow in flows if isinstance(flow, Infection)]


def flux(name: str, t: Number, x: State) -> Number:
    """Return the summed rate of the flows of this name."""
    return sum((jnp.sum(flow.rate) for flow in flows_named(name, flows_at(x))), jnp.zeros(()))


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
    extra: Collection[str] = (),
) -> Quantity:
    """Make a function of `(t, x)` from text, checked against the model, or pass one through."""
    if callable(given) and not isinstance(given, Expression | Named):
        return given
    text = given.text if isinstance(given, Expression | Named) else str(given)
    words = vocabulary(model)
    known = [*model.compartments, *words.definitions]
    if text not in known:  # the parameters take longer to list than a small batch takes to solve
        known += [*model.parameter_info, "total", *extra]
    if text in known:
        return Named(text)
    if not text.strip():
        raise InputError("The expression is empty.")
    expression = Expression(text)
    flows = words.flows if incidence else None
    expression.require_names(dict.fromkeys([*known, *words.ranks]), flows, words.ranks)
    expression.require_delayable(model.parameter_info)
    require_number(expression.tree, words.ranks)
    return expression


def text_of(given: Quantity) -> str | None:
    return given.text if isinstance(given, Expression | Named) else None


def names_read(given: Quantity) -> list[str] | None:
    """List the names that a quantity reads, or None for a function, which may read any."""
    if isinstance(given, Expression):
        return [*given.names, *given.meanings(())]
    return [given.text] if isinstance(given, Named) else None


def counted_flows(quantities: Collection[Quantity]) -> tuple[str, ...]:
    """Return the flows whose incidence the quantities use."""
    used = (q.flows for q in quantities if isinstance(q, Expression))
    return tuple(dict.fromkeys(name for names in used for name in names))


def value_at(x: State, output: Quantity) -> Float[Array, ""]:
    return jnp.asarray(output(time_of(x), x), float)
