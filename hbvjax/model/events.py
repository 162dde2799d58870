"""Events: changes that happen at an instant, at stated times or when a condition turns true."""

import functools
import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hbvjax.common.arrays import AnyArray, is_traced
from hbvjax.common.errors import InputError, require_known
from hbvjax.expressions.arithmetic import Number
from hbvjax.expressions.expression import Expression

from .base import doses_of, held_time, keeps_triggers, varying_in
from .dynamics import scope
from .model import Model
from .parameters.fields import field_values
from .quantities import Quantity, quantity, text_of, value_at
from .state import State
from .values import constant_parameters


@dataclass(frozen=True, kw_only=True)
class Event:
    """A change at an instant. A class lists these in `events`, an attribute or a method.

    Args:
        set: New values of compartments or parameters: numbers, expressions or functions of
            (t, x). All of them read the state just before. A parameter keeps its new value.
        at: The time, or a list of times: numbers, or expressions in the parameters.
        every: Repeat at this interval, from each time in `at`.
        until: The last time at which it may repeat.
        when: In place of `at`, a condition, as an expression or a function of (t, x). The event
            fires each time that this turns true, and so not if it is true from the start.
        name: What messages call it.
        together: Events that coincide fire one after another, in their order. Those with this,
            and of the same kind, fire at once instead, and all read the state before any.
        from_start: Fire too if the condition `when` already holds at the model's start.
    """

    set: Mapping[str, Number | str | Quantity]
    at: Number | str | Sequence[Number | str] | None = None
    every: Number | str | None = None
    until: Number | str | None = None
    when: str | Quantity | None = None
    name: str = ""
    together: bool = False
    from_start: bool = False

    def __post_init__(self) -> None:
        if (self.at is None) == (self.when is None):
            raise InputError("An event needs either `at`, a time, or `when`, a condition.")
        if self.at is None and self.every is not None:
            raise InputError("`every` repeats an event from its time `at`, not one with `when`.")
        if self.from_start and self.when is None:
            raise InputError("`from_start` is for an event with `when`. With `at`, name the start.")
        if self.every is None and self.until is not None:
            raise InputError("`until` ends the repeats of an event, so it needs `every`.")
        if self.at is not None and not _count(self.at):
            raise InputError("The list `at` is empty. Give at least one time.")
        if not isinstance(self.set, Mapping) or not self.set:
            raise InputError("An event needs `set`: new values for compartments or parameters.")


class Timetable(NamedTuple):
    """The times of events: an entry for each listed time. `every` is 0 if it does not repeat."""

    first: Float[Array, " entries"]
    every: Float[Array, " entries"]
    until: Float[Array, " entries"]


def listed_times(times: Number) -> list[Number]:
    return list(times) if isinstance(times, list | tuple | range) or np.ndim(times) else [times]


def _count(times: Number) -> int:
    return len(times) if isinstance(times, list | tuple | range) or np.ndim(times) else 1


@functools.singledispatch
def stated_events(model: Model) -> Sequence[Event]:
    # Models written before this attribute had a meaning may use its name for something else.
    stated = getattr(model, "events", ())
    method = getattr(type(model), "events", None)
    if callable(method) and len(inspect.signature(method).parameters) == 1:
        stated = method(model)
    listed = stated if isinstance(stated, list | tuple) else [stated]
    events = [one for one in listed if isinstance(one, Event)]
    if events and len(events) < len(listed):
        raise InputError("Every item of `events` must be an Event.")
    return events


@functools.singledispatch
def stated_max_step(model: Model) -> float | None:
    stated = getattr(type(model), "max_step", None)
    is_stated = isinstance(stated, int | float) and "max_step" not in field_values(model)
    return stated if is_stated else None


def _dosed(target: str, doses: Float[AnyArray, "2 doses"], t: Number, x: State) -> Number:
    times, amounts = doses
    distances = jnp.abs(times - t)
    return x[target] + jnp.where(distances == distances.min(), amounts, 0.0).sum()


def _dose_events(model: Model) -> list[Event]:
    return [
        Event(set={name: functools.partial(_dosed, name, one)}, at=one[0], name=f"doses of {name}")
        for name, one in sorted(doses_of(model).items())
    ]


class Events:
    """A model's events, at its present values. One that is held in time has no timed ones."""

    def __init__(self, model: Model):
        self._model = model
        if held_time(model) is None:
            self.all = (*stated_events(model), *_dose_events(model))
        else:
            kept = stated_events(model) if keeps_triggers(model) else ()
            self.all = tuple(one for one in kept if one.at is None)
        # Places in `all`: of each entry in the timetable, and of each event with a condition.
        self.timed = np.array(
            [
                i
                for i, one in enumerate(self.all)
                if one.when is None
                for _ in range(_count(one.at))
            ],
            int,
        )
        self.triggered = np.array([i for i, one in enumerate(self.all) if one.at is None], int)
        self.repeats = np.array([self.all[i].every is not None for i in self.timed], bool)
        self.together = np.array([one.together for one in self.all], bool)
        self.from_start = np.array([self.all[i].from_start for i in self.triggered], bool)
        names = dict.fromkeys(name for event in self.all for name in event.set)
        for name in names:
            require_settable(model, name)
        self.parameters = tuple(name for name in names if name not in model.compartments)

    @property
    def quantities(self) -> list[Quantity]:
        """The conditions and the new values that are worked out from the state."""
        given = (part for one in self.all for part in (one.when, *one.set.values()))
        return [
            quantity(self._model, one) if isinstance(one, str) else one
            for one in given
            if isinstance(one, str) or callable(one)
        ]

    def label(self, index: int) -> str:
        event = self.all[index]
        if event.name:
            return f"the event '{event.name}'"
        condition = (
            event.when if isinstance(event.when, str) else event.when and text_of(event.when)
        )
        return f"event {index + 1}" + (f" (when {condition})" if condition else "")

    def timetable(self) -> Timetable:
        rows = [
            (self._times(event.at), self._time(event.every, 0.0), self._time(event.until, np.inf))
            for event in self.all
            if event.when is None
        ]
        library = jnp if is_traced(rows) else np
        blocks = [library.broadcast_arrays(*(library.array(a, float) for a in row)) for row in rows]
        return Timetable(*library.hstack([np.empty((3, 0)), *map(library.array, blocks)]))

    def _times(self, given: Number) -> Number:
        """List an event's times. An array stays whole, since a patient may have many doses."""
        is_array = isinstance(given, AnyArray) and given.ndim and given.dtype == float
        return given if is_array else [self._time(one) for one in listed_times(given)]

    def _time(self, given: Number, default: float = np.nan) -> Number:
        if not isinstance(given, str):
            return default if given is None else given
        known = constant_parameters(self._model)
        expression = Expression(given)
        expression.require_names(known)
        return expression(self._model.span[0], known)

    def _value(self, given: Number | str | Quantity, x: State) -> Float[Array, ""]:
        if isinstance(given, Expression):
            return value_at(x, given)
        if isinstance(given, str) or callable(given):
            return value_at(x, quantity(self._model, given))
        return jnp.asarray(given, float)

    def conditions(self, x: State) -> Float[Array, " triggers"]:
        """Evaluate each triggered event's condition, which is not zero where it holds."""
        return jnp.array([self._value(self.all[i].when, x) for i in self.triggered], float)

    def new_values(self, index: int, x: State) -> dict[str, Float[Array, ""]]:
        values = {name: self._value(given, x) for name, given in self.all[index].set.items()}
        for name in (name for name, value in values.items() if value.shape):
            raise InputError(f"In {self.label(index)}, the new {name} must be a single number.")
        return values

    def after(
        self, t: Array, y: Float[Array, " rows"], fired: Array
    ) -> tuple[Float[Array, " rows"], dict[str, Array]]:
        """Apply the events marked in `fired`, and return the new state and parameters."""
        names = self._model.compartments
        x, rows = scope(self._model, t, y[: len(names)]), jnp.unstack(y)
        now = dict(zip(names, rows, strict=False)) | {n: x[n] for n in self.parameters}
        for index in range(len(self.all)):
            for name, value in self.new_values(index, x).items():
                now[name] = jnp.where(fired[index], value, now[name])
        state = jnp.stack([*(now[name] for name in names), *rows[len(names) :]])
        return state, {name: now[name] for name in self.parameters}


def require_settable(model: Model, name: str) -> None:
    require_known(name, [*model.compartments, *model.parameter_info], "compartment or parameter")
    if name in varying_in(model):
        raise InputError(f"An event cannot set '{name}', which is a series. Give it one value.")
