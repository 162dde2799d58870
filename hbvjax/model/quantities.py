"""Quantities: outputs, observed series and costs, as functions of the time and the state."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias, cast

import jax.numpy as jnp
from jaxtyping import Array, Float

from hbvjax.common.errors import InputError
from hbvjax.expressions.arithmetic import Number
from hbvjax.expressions.evaluation import incidence_key
from hbvjax.expressions.expression import Expression, Scope, earlier_scope
from hbvjax.expressions.ranks import require_number
from hbvjax.expressions.tree import OVER_TIME

from .groups import flows_named
from .memory.history import may_read_the_past
from .model import Model
from .state import State, flows_at, model_of, state_before, time_of
from .vocabulary import vocabulary

# Anything computed from the time and the state: an Expression, or the user's own function.
Quantity: TypeAlias = Callable[[Number, State], Number]


def flux(name: str, t: Number, x: State) -> Number:
    """Return the summed rate of the flows of this name."""
    flows = flows_named(model_of(x), name, flows_at(x))
    return sum((jnp.sum(flow.rate) for flow in flows), jnp.zeros(()))


@dataclass(frozen=True)
class _WithRates:
    """A state in which each incidence is the present rate of its flows."""

    x: State

    def __getitem__(self, name: str) -> Number:
        flow = name.removeprefix("incidence(").removesuffix(")")
        return flux(flow, time_of(self.x), self.x) if name == incidence_key(flow) else self.x[name]


@earlier_scope.register
def _(now: _WithRates, lag: Number, label: str) -> tuple[Number, _WithRates]:
    then = state_before(now.x, lag, label)
    return time_of(then), _WithRates(then)


@dataclass(frozen=True)
class Rate(Expression):
    """An expression of one instant, in which an incidence is per unit of time."""

    def __call__(self, t: Number, x: Scope) -> Number:
        return super().__call__(t, _WithRates(cast(State, x)))

    @property
    def flows(self) -> list[str]:
        return []


@dataclass(frozen=True)
class Integral:
    """An output that is the integral of any quantity from the start. `key` names its value."""

    of: Quantity
    key: str

    def __call__(self, t: Number, x: State) -> Number:
        return x[self.key]


@dataclass(frozen=True)
class Peaked:
    """An integrand whose greatest value is kept, with its time, in the next two rows."""

    of: Quantity

    def __call__(self, t: Number, x: State) -> Number:
        return self.of(t, x)


may_read_the_past.register(Peaked, lambda one: may_read_the_past(one.of))


class OverTime(NamedTuple):
    """The integrals and peaks that some outputs read, each by the key of its value."""

    integrals: dict[str, Quantity]
    peaks: dict[str, Quantity]
    peak_times: dict[str, Quantity]

    @property
    def keys(self) -> list[str]:
        return [key for own in self for key in own]

    @property
    def peaked(self) -> tuple[Quantity, ...]:
        return tuple(dict.fromkeys([*self.peaks.values(), *self.peak_times.values()]))

    @property
    def quantities(self) -> tuple[Quantity, ...]:
        return (*self.integrals.values(), *self.peaked)


def over_time(quantities: Collection[Quantity]) -> OverTime:
    found = OverTime({}, {}, {})
    for one in quantities:
        if isinstance(one, Integral):
            found.integrals[one.key] = one.of
        for call in one.over_time if isinstance(one, Expression) else ():
            own = found[OVER_TIME.index(call.function)]
            own[call.text] = Rate(call.text.removeprefix(call.function).strip())
    return found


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
    flows = (*words.flows, *words.flows_by_group) if incidence else None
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
