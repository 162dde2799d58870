"""A model written in Python, as compiled code sees it: traced functions of its arrays.

Whatever the user's code reads besides its arguments is then either fixed in a jaxpr or, if JAX is
tracing it, a leaf of the model. `runtime/closures.py` says why.
"""

import functools
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from hbvjax.common.arrays import is_traced, value_of
from hbvjax.expressions.arithmetic import Number
from hbvjax.expressions.evaluation import incidence_key
from hbvjax.expressions.expression import Expression
from hbvjax.runtime.closures import (
    JaxprFunction,
    closure_converted,
    trace_function,
    traced_once,
    with_fields,
)
from hbvjax.runtime.programs.fingerprint import is_ours
from hbvjax.runtime.snapshot import snapshot

from .base import (
    AbstractModel,
    SomeModel,
    closure_constants,
    store_parameters,
    varying_entries,
    with_series_at,
    with_values,
    without_values,
)
from .dynamics import has_noise, stated_noise
from .events import Event, listed_times, stated_events, stated_max_step
from .flows import Flow
from .memory.fractional import Fractional, stated_fractional
from .memory.history import may_read_the_past, stated_history
from .model import Model
from .parameters.fields import BOOKKEEPING, by_entry, entries_of, field_values, shape_of, updated
from .parameters.info import ParameterInfo
from .quantities import Integral, Quantity, counted_flows, text_of
from .state import (
    Past,
    State,
    definitions_at,
    flows_at,
    model_of,
    past_from,
    state_before,
    time_of,
    vector_of,
)
from .stated import Structure, stated_period, stated_structure, stated_values
from .values import arrays_of

_NEVER_TRACED = ("fit_problem", "control_problem", "scenarios")


@dataclass(frozen=True)
class TracedFunction:
    """A traced function of a model's arrays, and of its constants from `first` to `last`."""

    code: JaxprFunction
    first: int
    last: int

    def __call__(self, model: AbstractModel, *arguments: PyTree) -> PyTree:
        constants = closure_constants(model)[self.first : self.last]
        return self.code(constants, _arrays(model), *arguments)


def _arrays(model: AbstractModel) -> list[Number]:
    return list(arrays_of(with_series_at(model, model.span[0])).values())


@dataclass(frozen=True)
class _Untraceable:
    """A method that failed to trace. That matters only if it is used, so it raises then."""

    error: Exception

    def __call__(self, model: AbstractModel, *arguments: PyTree) -> PyTree:
        raise self.error.with_traceback(self.error.__traceback__)


@dataclass(frozen=True)
class TracedQuantity:
    """A user's function of (t, x). `extra` are the further names that it may read from x.

    If it reads the past, `lags` gives its delays, and the time, arrays and state at each of them
    are further arguments of `function`.
    """

    function: TracedFunction
    extra: tuple[str, ...] = ()
    lags: TracedFunction | None = None
    labels: tuple[str, ...] = ()

    def __call__(self, t: Number, x: State) -> Number:
        model, now = model_of(x), (t, vector_of(x), [x[name] for name in self.extra])
        lags = self.lags(model, *now) if self.lags else ()
        past = (state_before(x, *one) for one in zip(lags, self.labels, strict=True))
        moments = [(time_of(one), _arrays(model_of(one)), vector_of(one)) for one in past]
        return self.function(model, *now, moments)

    def moved(self, by: int) -> "TracedQuantity":
        """Return the quantity for a model whose constants stand `by` places later."""
        function, lags = (
            one and TracedFunction(one.code, one.first + by, one.last + by)
            for one in (self.function, self.lags)
        )
        return TracedQuantity(cast(TracedFunction, function), self.extra, lags, self.labels)


class _Tracing:
    """Traces functions of one model, and gathers the tracers that they close over."""

    def __init__(self, model: AbstractModel):
        self.model, self.constants = model, closure_constants(model)

    def function(self, function: Callable[..., PyTree], *arguments: PyTree) -> TracedFunction:
        shapes = {name: np.zeros(shape_of(one)) for name, one in arrays_of(self.model).items()}
        bare = without_values(self.model)

        def of_arrays(arrays: list[Array], *own: PyTree) -> PyTree:
            return function(with_values(bare, dict(zip(shapes, arrays, strict=True))), *own)

        code, found = trace_function(of_arrays, list(shapes.values()), *arguments)
        self.constants = self.constants + found
        return TracedFunction(code, len(self.constants) - len(found), len(self.constants))

    def method(
        self, function: Callable[..., PyTree], *arguments: PyTree
    ) -> TracedFunction | _Untraceable:
        try:
            return self.function(function, *arguments)
        except Exception as error:
            return _Untraceable(error)

    def quantity(self, function: Quantity, extra: Sequence[str] = ()) -> TracedQuantity:
        names, asked = list(arrays_of(self.model)), list[tuple[Number, str]]()

        def at(model: Model, t: Array, y: Array, values: list[Array], moments: list) -> PyTree:
            def state_at(lag: Number, label: str, past: Past) -> State:
                asked.append((lag, label))
                if not moments:
                    return State(model, t, y, {}, past)
                then, arrays, state = moments[len(asked) - 1]
                own = with_values(model, dict(zip(names, arrays, strict=True)))
                return State(own, then, state, {}, past)

            asked.clear()
            named = dict(zip(extra, values, strict=True))
            return function(t, State(model, t, y, named, past_from(state_at)))

        def lags(model: Model, t: Array, y: Array, values: list[Array]) -> list[Number]:
            at(model, t, y, values, [])
            return [lag for lag, _ in asked]

        now = (0.0, np.zeros(len(self.model.compartments)), [0.0] * len(extra))
        traced = self.function(at, *now, [])
        if not (labels := tuple(label for _, label in asked)):
            return TracedQuantity(traced, tuple(extra))
        arrays = [np.zeros(shape_of(one)) for one in arrays_of(self.model).values()]
        traced = self.function(at, *now, [(0.0, arrays, now[1])] * len(labels))
        return TracedQuantity(traced, tuple(extra), self.function(lags, *now), labels)


class _TracedEvent(NamedTuple):
    set: dict[str, str | Quantity]
    when: str | Quantity | None
    name: str
    together: bool
    from_start: bool


@dataclass(frozen=True)
class _TracedClass:
    """All that a model class states. Two classes that trace alike share their compiled code."""

    name: str
    compartments: tuple[str, ...]
    infected: tuple[str, ...]
    span: tuple[float, float]
    time_unit: str
    max_step: float | None
    structure: Structure
    arrays: tuple[str, ...]
    info: dict[str, ParameterInfo]
    values: dict[str, float]
    flows: TracedQuantity
    definitions: TracedQuantity
    initial: TracedFunction | _Untraceable
    disease_free: TracedFunction | _Untraceable
    period: TracedFunction | _Untraceable
    history: TracedFunction | _Untraceable
    fractional: Fractional | None
    noise: TracedQuantity | None
    event_times: TracedFunction
    events: tuple[_TracedEvent, ...]

    def __hash__(self) -> int:
        return hash(self.flows)


def _stated(name: str) -> Any:  # it stands in for class attributes of several types
    return property(lambda model: getattr(model._class, name))


def _as_dict(items: Sequence[tuple[str, Number]] | None) -> dict[str, Number] | None:
    return None if items is None else dict(items)


def _as_items(values: Mapping[str, Number] | None) -> list[tuple[str, Number]] | None:
    """Turn a dictionary into a list of pairs, since JAX would sort its keys."""
    return None if values is None else list(values.items())


class TracedModel(Model):
    """A user's model with its code traced. Its only leaves are floats."""

    _class: _TracedClass = eqx.field(static=True)
    _values: tuple[Number, ...]

    name = _stated("name")
    compartments = _stated("compartments")
    infected = _stated("infected")
    span = _stated("span")
    time_unit = _stated("time_unit")

    @property
    def parameters(self) -> dict[str, Number]:
        public = {name: one for name, one in field_values(self).items() if name[0] != "_"}
        return by_entry(entries_of(public) | varying_entries(self))

    @property
    def parameter_info(self) -> dict[str, ParameterInfo]:
        return dict(self._class.info)

    def initial(self) -> dict[str, Number] | None:
        return _as_dict(self._class.initial(self))

    def disease_free(self) -> dict[str, Number] | None:
        return _as_dict(self._class.disease_free(self))

    def definitions(self, t: Number, x: State) -> dict[str, Number]:
        return dict(self._class.definitions(t, x))

    def flows(self, t: Number, x: State) -> list[Flow]:
        return [kind(*parts) for kind, *parts in self._class.flows(t, x)]


@field_values.register
def _(model: TracedModel) -> dict[str, Number]:
    return dict(zip(model._class.arrays, model._values, strict=True))


@store_parameters.register
def _(model: TracedModel, parameters: Mapping[str, Number]) -> None:
    values = field_values(model)
    object.__setattr__(model, "_values", tuple((values | updated(values, parameters)).values()))


@stated_events.register
def _(model: TracedModel) -> list[Event]:
    if not model._class.events:
        return []
    times = model._class.event_times(model)
    return [
        Event(**one._asdict(), **own) for one, own in zip(model._class.events, times, strict=True)
    ]


stated_max_step.register(TracedModel, lambda model: model._class.max_step)
stated_structure.register(TracedModel, lambda model: model._class.structure)
stated_values.register(TracedModel, lambda model: model._class.values)
stated_fractional.register(TracedModel, lambda model: model._class.fractional)
stated_history.register(TracedModel, lambda model, t: dict(model._class.history(model, t)))
may_read_the_past.register(TracedQuantity, lambda one: bool(one.labels))
may_read_the_past.register(
    TracedModel, lambda model: bool(model._class.flows.labels or model._class.definitions.labels)
)
has_noise.register(TracedModel, lambda model: model._class.noise is not None)
stated_noise.register(
    TracedModel,
    lambda model, t, x: [*map(dict, model._class.noise(t, x))] if has_noise(model) else [],
)
stated_period.register(TracedModel, lambda model: model._class.period(model))


def _is_text(given: object) -> bool:
    return isinstance(given, str | Expression)


def _traced_events(tracing: _Tracing) -> tuple[TracedFunction, tuple[_TracedEvent, ...]]:
    """Trace the events' times together, and each condition and new value alone."""
    found: list[Event] = []

    def times(model: Model) -> list[dict[str, Number]]:
        found.extend(stated_events(model))
        return [
            {"at": None if one.at is None else listed_times(one.at)}
            | {"every": one.every, "until": one.until}
            for one in found
        ]

    def part(index: int, name: str | None) -> Any:
        """Trace an event's new value of `name`, or its condition if that is None."""

        def of(event: Event) -> Any:
            return event.when if name is None else event.set[name]

        def value(t: Number, x: State) -> Number:
            given = of(stated_events(model_of(x))[index])
            return given(t, x) if callable(given) else given

        given = of(found[index])
        return given if given is None or _is_text(given) else tracing.quantity(value)

    return tracing.function(times), tuple(
        _TracedEvent(
            {n: part(i, n) for n in one.set}, part(i, None), one.name, one.together, one.from_start
        )
        for i, one in enumerate(found)
    )


def _traced_class(model: Model) -> tuple[_TracedClass, list[Array]]:
    def flows(t: Number, x: State) -> list[tuple]:
        return [(type(one), one.source, one.target, one.rate, one.name) for one in flows_at(x)]

    def initial(own: Model) -> list[tuple[str, Number]] | None:
        return _as_items(own.initial() if callable(own.initial) else own.initial)

    def noise(t: Number, x: State) -> list[list[tuple]]:
        return [list(one.items()) for one in stated_noise(model_of(x), t, x)]

    tracing = _Tracing(model)
    event_times, events = _traced_events(tracing)
    stated = _TracedClass(
        name=model.name,
        compartments=tuple(model.compartments),
        infected=tuple(model.infected),
        span=(model.span[0], model.span[1]),
        time_unit=model.time_unit,
        max_step=stated_max_step(model),
        structure=stated_structure(model),
        arrays=tuple(arrays_of(model)),
        info=model.parameter_info,
        values=stated_values(model),
        flows=tracing.quantity(flows),
        definitions=tracing.quantity(lambda t, x: _as_items(definitions_at(x))),
        initial=tracing.method(initial),
        disease_free=tracing.method(lambda own: _as_items(own.disease_free())),
        period=tracing.method(stated_period),
        history=tracing.method(lambda own, t: _as_items(stated_history(own, t)), 0.0),
        fractional=stated_fractional(model),
        noise=tracing.quantity(noise) if has_noise(model) else None,
        event_times=event_times,
        events=events,
    )
    return stated, tracing.constants


def _key_of(model: Model, arrays: Mapping[str, Number]) -> Hashable | None:
    """Key a model's traces by all that its code can read, except the values of its arrays."""
    if is_ours(type(model)):
        code = jax.tree.structure(with_values(without_values(model), dict.fromkeys(arrays, 0.0)))
    else:
        own = {n: one for n, one in vars(model).items() if n not in BOOKKEEPING and n not in arrays}
        if own:
            own |= updated(own, {name: 0.0 for name in arrays if name not in vars(model)})
        code = snapshot((type(model), *own.items()), _NEVER_TRACED)
    return code and (code, tuple(arrays), tuple(map(shape_of, arrays.values())))


@closure_converted.register(AbstractModel)
def traced_model(model: SomeModel) -> SomeModel | Model:
    """Trace a user's model class. Model files and the built-ins pass through."""
    if is_ours(type(model)) or not isinstance(model, Model):
        return model
    arrays, given = arrays_of(model), vars(model)
    stated, constants = traced_once(_key_of(model, arrays), lambda: _traced_class(model))
    traced, values = object.__new__(TracedModel), tuple(map(_as_float64, arrays.values()))
    shared = {name: given[name] for name in BOOKKEEPING}
    vars(traced).update(shared, _class=stated, _values=values, _constants=constants)
    return traced


def _as_float64(value: Number) -> Number:
    if isinstance(value, int | float):
        return np.float64(value)
    return value if getattr(value, "dtype", np.float64) == np.float64 else value.astype(float)


def with_quantities(
    model: Model, quantities: Sequence[Quantity], extra: Collection[str] = ()
) -> tuple[Model, tuple[Quantity, ...]]:
    """Trace a model, and every Python function among these outputs or costs."""
    converted, found = traced_model(model), list(quantities)
    names = (*extra, *map(incidence_key, counted_flows(quantities)))

    def trace(function: Quantity) -> tuple[TracedQuantity, list[Array]]:
        tracing = _Tracing(model)
        known = len(closure_constants(model))
        return tracing.quantity(function, names).moved(-known), tracing.constants[known:]

    for place, given in enumerate(quantities):
        if text_of(given) is None and not isinstance(given, TracedQuantity | Integral):
            keys = (_key_of(model, arrays_of(model)), snapshot(given), names)
            one, own = traced_once(None if None in keys else keys, functools.partial(trace, given))
            before = closure_constants(converted)
            found[place] = one.moved(len(before))
            converted = with_fields(converted, _constants=before + own)
    return converted, tuple(found)


def traced_quantity(model: Model, given: Quantity, extra: Collection[str] = ()) -> Quantity:
    """Trace one output or cost, for a caller that JAX is not tracing."""
    return with_quantities(model, [given], extra)[1][0]


def untraced(model: Model) -> Model:
    """Replace a model's tracers by numbers, for choices that are made in Python.

    Under `grad` alone they are its true values. Under `jit` or `vmap` those are not known, and
    arbitrary positive ones stand in for them.
    """
    if not is_traced(traced := traced_model(model)):
        return model
    random = np.random.default_rng(0)

    def number(leaf: Number) -> Number:
        known = value_of(leaf)
        return random.uniform(0.1, 0.3, leaf.shape)[()] if known is None else known

    return jax.tree.map(number, traced)
