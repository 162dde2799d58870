"""A model's flows as terms. They are traced by JAX, so files and classes are read alike."""

from collections.abc import Callable, Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hbvjax.expressions.arithmetic import Number
from hbvjax.model.base import AbstractModel, closure_constants, held_time, varying_in, with_values
from hbvjax.model.dynamics import net_rates
from hbvjax.model.events import Events
from hbvjax.model.flows import Balance, Flow, each_group
from hbvjax.model.model import Model
from hbvjax.model.parameters.fields import entries_of, entry_names, shape_of
from hbvjax.model.state import State, flows_at
from hbvjax.model.values import arrays_of, is_private
from hbvjax.runtime.closures import with_fields

from .interpreter import TermInterpreter, array_of
from .terms import symbol

TIME = " t"  # no name of a user's has a space


def _named_arrays(model: AbstractModel) -> dict[str, Number]:
    """Return every array that the rates may read. A space marks those that are not parameters."""
    arrays = {f" {n}" if is_private(model, n) else n: one for n, one in arrays_of(model).items()}
    return arrays | {
        f" constant {place}": one for place, one in enumerate(closure_constants(model))
    }


def _event_name(index: int) -> str:
    return f" event {index}"


def event_names(model: AbstractModel) -> list[str]:
    """Return the names that mark, in the terms, what each event changes."""
    return list(map(_event_name, range(len(Events(cast(Model, model)).all))))


def symbol_values(model: AbstractModel, t: Number = None, events: float = 0.0) -> dict[str, Number]:
    """Return the value of every name in the terms but the compartments. By default, at the start.

    The terms hold what each event changes, as if it were a flow that ran at the rate `events`.
    """
    held = held_time(model)
    now = held if held is not None else model.span[0] if t is None else t
    values = {TIME: now, **entries_of(_named_arrays(model))}
    values |= {name: series(now) for name, series in varying_in(model).items()}
    return values | dict.fromkeys(event_names(model), events)


def flows_as_terms(model: AbstractModel, literals: dict[str, float] | None = None) -> list[Flow]:
    """Expand the rate of each flow into terms, with one flow for each group.

    With `literals`, a number that multiplies something is kept as a name, and entered there. Then
    0.3*S - 0.1*S stays two terms, as it would with parameters.
    """
    return _as_terms(model, lambda _, x: flows_at(x), literals)


def events_as_terms(model: AbstractModel) -> list[Flow]:
    """Expand what each event adds to each compartment, times a name for that event."""
    numbers: list[int] = []

    def changes(own: Model, x: State) -> list[Flow]:
        events = Events(own)
        made = [
            (index, Balance(None, name, value - x[name]))
            for index in range(len(events.all))
            for name, value in events.new_values(index, x).items()
            if name in own.compartments
        ]
        numbers.extend(index for index, _ in made)
        return [flow for _, flow in made]

    if not Events(cast(Model, model)).all:
        return []
    flows = _as_terms(model, changes, None)
    return [
        Balance(None, flow.target, flow.rate * symbol(_event_name(index)))
        for index, flow in zip(numbers, flows, strict=True)
    ]


def _as_terms(
    model: AbstractModel,
    stated: Callable[[Model, State], Sequence[Flow]],
    literals: dict[str, float] | None,
) -> list[Flow]:
    arrays, fields = _named_arrays(model), list(arrays_of(model))
    shapes = list(map(shape_of, arrays.values()))
    flows: list[Flow] = []

    def rates(t: Array, y: Array, *values: Array) -> list[Array]:
        own = with_values(model, dict(zip(fields, values, strict=False)))
        own = with_fields(own, _constants=list(values[len(fields) :]))
        flows.extend(stated(cast(Model, own), State(own, t, y)))
        jax.eval_shape(lambda: net_rates(model.compartments, flows))  # refuses a faulty flow
        return [jnp.asarray(flow.rate, float) for flow in flows]

    size = len(model.compartments)
    traced = jax.make_jaxpr(rates)(*(np.zeros(shape) for shape in [(), (size,), *shapes]))
    names = [[TIME], model.compartments, *map(entry_names, arrays, shapes)]
    inputs = [
        array_of([symbol(name) for name in own], shape)
        for own, shape in zip(names, [(), (size,), *shapes], strict=True)
    ]
    read = TermInterpreter(model.compartments, literals).walk(traced, inputs)
    return [one for flow, rate in zip(flows, read, strict=True) for one in each_group(flow, rate)]
