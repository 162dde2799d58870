"""Which delays a model's rates or outputs read.

A delay is found by tracing: each call of `delayed` is recorded, and is kept if a result depends on
it. Calls whose delays are the same formula of the parameters share one.
"""

import functools
import itertools
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal, Var
from jaxtyping import Array, Float, PyTree

from hbvjax.common.arrays import AnyArray
from hbvjax.common.errors import InputError
from hbvjax.expressions.arithmetic import Number
from hbvjax.expressions.evaluation import incidence_key
from hbvjax.model.base import AbstractModel, with_series_at, with_values
from hbvjax.model.dynamics import Earlier, net_rates, scope
from hbvjax.model.memory.history import history_at, may_read_the_past, stated_history
from hbvjax.model.model import Model
from hbvjax.model.quantities import Quantity, counted_flows, over_time
from hbvjax.model.state import State, flows_at, model_of, time_of


def all_rates(t: Number, x: State) -> Float[Array, " state"]:
    """Return the rates of the compartments, as a quantity."""
    return net_rates(model_of(x).compartments, flows_at(x))


@dataclass(frozen=True)
class Delays:
    """The distinct delays that some quantities read, when they are evaluated in their order."""

    quantities: tuple[Quantity, ...] = ()
    places: tuple[int | None, ...] = ()  # of each call among the delays, or None if it is unused
    labels: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.labels)

    def lengths(self, model: Model) -> Float[Array, " delays"]:
        """Evaluate each delay at the model's parameters."""
        if not self:
            return jnp.zeros(0)
        found: list[Number] = []

        def recorded(lag: Number, label: str) -> tuple[Model, Array]:
            found.append(lag)
            return model, y

        y = jnp.ones(len(model.compartments))
        _evaluated(self.quantities, model, jnp.asarray(model.span[0], float), y, recorded)
        return jnp.array([found[self.places.index(one)] for one in range(len(self))], float)

    def reading(self, model_at: Callable[[int], Model], states: AnyArray) -> Earlier:
        """Serve one evaluation of the quantities with a model and a state for each delay."""
        calls = iter(self.places)

        def earlier(lag: Number, label: str) -> tuple[Model, AnyArray]:
            place = next(calls) or 0  # what is unused may read any
            return model_at(place), states[place]

        return earlier


def _evaluated(
    quantities: Sequence[Quantity], model: Model, t: Array, y: Array, earlier: Earlier
) -> PyTree:
    keys = [*map(incidence_key, counted_flows(quantities)), *over_time(quantities).keys]
    x = scope(model, t, y, dict.fromkeys(keys, 1.0), earlier)
    return [one(time_of(x), x) for one in quantities]


def _ancestors(jaxpr: Jaxpr, results: Iterable[Var | Literal]) -> set[Var]:
    needed = {one for one in results if isinstance(one, Var)}
    for equation in reversed(jaxpr.eqns):
        if not needed.isdisjoint(equation.outvars):
            needed.update(one for one in equation.invars if isinstance(one, Var))
    return needed


def _formulae(jaxpr: Jaxpr, results: Sequence[Var | Literal]) -> list[Hashable]:
    """Number the results so that those made by the same operations get the same number."""
    needed, numbers, known = _ancestors(jaxpr, results), dict[Hashable, int](), dict[Var, int]()

    def key(one: Var | Literal) -> Hashable:
        return np.asarray(one.val).tobytes() if isinstance(one, Literal) else known.get(one, one)

    for equation in (one for one in jaxpr.eqns if not needed.isdisjoint(one.outvars)):
        call = (equation.primitive, str(equation.params), *map(key, equation.invars))
        for place, variable in enumerate(equation.outvars):
            known[variable] = numbers.setdefault((call, place), len(numbers))
    return list(map(key, results))


def find_delays(
    model: Model, quantities: Sequence[Quantity], varying: Sequence[str] = ()
) -> Delays:
    """Find the delays by which a traced model's quantities read the state, or these parameters."""
    if not any(map(may_read_the_past, (model, *quantities))):
        return Delays()
    labels: list[str] = []

    def traced(t: Array, y: Array, model: Model) -> PyTree:
        lags, marks, numbers = [], [], with_series_at(model, t).parameters if varying else {}

        def marked(lag: Number, label: str) -> tuple[Model, Array]:
            labels.append(label)
            lags.append(jnp.asarray(lag, float))
            marks.append(mark := 0 * t)
            values = {name: numbers[name] + mark for name in varying}
            return with_values(model, values), y + mark

        own = with_values(model, {name: numbers[name] + t for name in varying})
        results = _evaluated(quantities, own, t, y, marked)
        return lags, marks, results

    jaxpr = jax.make_jaxpr(traced)(0.0, np.ones(len(model.compartments)), model).jaxpr
    count, (t, y, *_) = len(labels), jaxpr.invars
    lags, marks = jaxpr.outvars[:count], jaxpr.outvars[count : 2 * count]
    used = _ancestors(jaxpr, jaxpr.outvars[2 * count :])
    is_used = [mark in used for mark in marks]
    distinct: dict[Hashable, str] = {}
    formulae = _formulae(jaxpr, lags)
    for lag, formula, label in itertools.compress(
        zip(lags, formulae, labels, strict=True), is_used
    ):
        if moving := _ancestors(jaxpr, [lag]) & {t, y}:
            raise InputError(
                f"The delay {label} depends on the {'state' if y in moving else 'time'}. Only "
                "constant delays are solved: make it a formula of parameters that do not vary."
            )
        distinct.setdefault(formula, label)
    order = list(distinct)
    places = (order.index(f) if kept else None for f, kept in zip(formulae, is_used, strict=True))
    return Delays(tuple(quantities), tuple(places), tuple(distinct.values()))


def require_no_negative(delays: Delays, model: Model) -> None:
    """Refuse a negative delay by name. The model's values must be known."""
    for label, length in zip(delays.labels, delays.lengths(model), strict=True):
        if not 0 <= length < np.inf:
            raise InputError(
                f"The delay {label} is {length:g}. It must be 0 or more, since a model cannot "
                "read its future."
            )


@functools.singledispatch
def history_formulae(model: AbstractModel) -> Mapping[str, object]:
    """Return the stated history for a reader: numbers, expressions, or functions in Python."""
    values = stated_history(model, model.span[0])
    return {n: stated_history if history_varies(model) else float(one) for n, one in values.items()}


def history_varies(model: AbstractModel) -> bool:
    jaxpr = jax.make_jaxpr(lambda t: history_at(model, t))(0.0).jaxpr
    return jaxpr.invars[0] in _ancestors(jaxpr, jaxpr.outvars)
