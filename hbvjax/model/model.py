"""The model: stated once as flows, from which everything else is derived."""

import abc
import copy
import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, Self, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, ScalarLike

from hbvjax.common.errors import InputError, listing, require_known, suggestion
from hbvjax.expressions.arithmetic import Number

from .flows import Flow, Names, members
from .parameters import INITIAL_VALUE, ParameterInfo, checked
from .series import Series
from .state import State, positions

SomeModel = TypeVar("SomeModel", bound="Model")


class Model(eqx.Module):
    """A compartment model. Its annotated fields are its parameters, and the leaves of its tree.

    A subclass sets `compartments`, `infected` and `initial`, and writes `flows`. `initial` maps
    compartments to values (those left out start empty), or is a method that returns that map.
    """

    compartments: ClassVar[tuple[str, ...]] = ()
    infected: ClassVar[tuple[str, ...]] = ()
    initial: ClassVar[Any] = None
    span: ClassVar[tuple[float, float]] = (0.0, 100.0)
    time_unit: ClassVar[str] = ""
    name: ClassVar[str] = "model"
    reference: ClassVar[str] = ""

    _initial: dict[str, Any] = eqx.field(default_factory=dict, kw_only=True, repr=False)
    _held_time: Any = eqx.field(default=None, kw_only=True, repr=False)

    def __init_subclass__(cls, **options: Any):
        super().__init_subclass__(**options)
        if cls.name == Model.name:
            cls.name = cls.__name__

    def __post_init__(self) -> None:
        if not self.compartments or len(set(self.compartments)) < len(self.compartments):
            raise InputError(f"{self.name} needs `compartments`: a tuple of distinct names.")
        for name in self.infected:
            require_known(name, self.compartments, "infected compartment")
        for field in self._fields():
            if field.name in self.compartments or hasattr(Model, field.name):
                raise InputError(f"The parameter name '{field.name}' is taken. Choose another.")
            value = checked(field.name, getattr(self, field.name), self.parameter_info[field.name])
            object.__setattr__(self, field.name, value)

    @abc.abstractmethod
    def flows(self, t: Number, x: State) -> Sequence[Flow]:
        """Every flow at time `t` and state `x`."""

    def definitions(self, t: Number, x: State) -> Mapping[str, Number]:
        """Named quantities. Flows may use them, and `simulate` returns them."""
        return {}

    def disease_free(self) -> Mapping[str, Number] | None:
        """The model's own disease-free state, where the derived one is not the one meant."""
        return None

    def fit_problem(self) -> Any:
        """The model's default `FitProblem`, or None."""
        return None

    def control_problem(self) -> Any:
        """The model's default `ControlProblem`, or None."""
        return None

    def scenarios(self) -> Mapping[str, Mapping[str, float | str]]:
        """The model's default scenarios for `project`."""
        return {}

    @property
    def parameters(self) -> dict[str, Any]:
        values = vars(self)
        return {field.name: values[field.name] for field in self._fields()}

    @property
    def parameter_info(self) -> dict[str, ParameterInfo]:
        """Each parameter's meaning, source, symbol and valid range."""
        return {f.name: f.metadata.get("hbvjax", ParameterInfo()) for f in self._fields()}

    @property
    def initial_state(self) -> dict[str, Any]:
        model = self._resolved(self.span[0])
        stated = model.initial() if callable(model.initial) else model.initial
        if stated is None and not self._initial:
            raise InputError(
                f"{self.name} has no initial state. Give the class `initial = {{name: value}}`."
            )
        values = {**dict.fromkeys(self.compartments, 0.0), **(stated or {}), **self._initial}
        for name in values.keys() - set(self.compartments):
            require_known(name, self.compartments, "compartment in `initial`:")
        return values

    def replace(self, /, **values: Any) -> Self:
        """A copy with new parameters or initial values. A parameter may become a series."""
        return replaced(self, values)

    def at(self, time: float) -> Self:
        """The model with everything that changes in time held at its value at `time`."""
        held = copy.copy(self._resolved(time))
        object.__setattr__(held, "_held_time", checked("time", time, ParameterInfo()))
        return held

    def _fields(self) -> list[dataclasses.Field]:
        fields = dataclasses.fields(self)
        return [f for f in fields if not f.name.startswith("_") and not f.metadata.get("static")]

    def _with(self, values: Mapping[str, Any]) -> Self:
        """`replace` without its checks, for batches and symbols."""
        model = copy.copy(self)
        initial = {name: value for name, value in values.items() if name in self.compartments}
        object.__setattr__(model, "_initial", {**self._initial, **initial})
        model._store({name: value for name, value in values.items() if name not in initial})
        return model

    def _store(self, parameters: Mapping[str, Any]) -> None:
        for name, value in parameters.items():
            object.__setattr__(self, name, value)

    def _resolved(self, t: Number) -> Self:
        now = {name: v(t) for name, v in self.parameters.items() if isinstance(v, Series)}
        return self._with(now) if now else self

    def _repr_latex_(self) -> str | None:
        from .symbolic import equations_latex  # SymPy is slow to import

        try:
            return f"$${equations_latex(self)}$$"
        except InputError:
            return None


def info_of(model: Model, names: Iterable[str]) -> dict[str, ParameterInfo]:
    """Information on parameters or initial values. Any other name is refused."""
    info = {**model.parameter_info, **dict.fromkeys(model.compartments, INITIAL_VALUE)}
    for name in names:
        if name not in info:
            raise InputError(f"Unknown parameter or compartment '{name}'. {suggestion(name, info)}")
    return info


def replaced(model: SomeModel, values: Mapping[str, Any]) -> SomeModel:
    for name, value in values.items():
        if name in model.compartments and isinstance(value, Series):
            raise InputError(f"The initial value of '{name}' must be a number, not a series.")
    info = info_of(model, values)
    return model._with({name: checked(name, values[name], info[name]) for name in values})


def initial_vector(model: Model) -> Float[Array, " state"]:
    return jnp.stack([jnp.asarray(value, float) for value in model.initial_state.values()])


def infected_mask(model: Model) -> np.ndarray:
    return np.isin(model.compartments, model.infected)


def scope(
    model: Model, t: ScalarLike, y: Float[Array, " state"], extra: Mapping[str, Number] = {}
) -> State:
    """Everything that has a name in the model, at one time and state."""
    now = t if model._held_time is None else model._held_time
    return State(model._resolved(now), now, y, extra)


def flows_at(x: State) -> Sequence[Flow]:
    return x._model.flows(x._t, x)


def definitions_at(x: State) -> Mapping[str, Number]:
    return x._model.definitions(x._t, x)


def net_rates(compartments: tuple[str, ...], flows: Iterable[Flow]) -> Float[Array, " state"]:
    """What the flows add to each compartment, less what they take."""
    net: dict[Names, Any] = {}
    for flow in flows:
        for names, sign in ((flow.source, -1), (flow.target, 1)):
            if names is None:
                continue
            if jnp.shape(flow.rate) not in ((), (len(names),) * isinstance(names, tuple)):
                raise InputError(
                    f"The flow '{flow.label}' has a rate of shape {jnp.shape(flow.rate)}, but "
                    f"needs one number for each of: {listing(members(names))}."
                )
            if names not in net:
                net[names] = flow.rate if sign > 0 else -flow.rate
            else:
                net[names] = net[names] + flow.rate if sign > 0 else net[names] - flow.rate
    positions(compartments, tuple(name for names in net for name in members(names)))
    rates = jnp.stack([jnp.asarray(net.get(name, 0.0), float) for name in compartments])
    for names, rate in net.items():
        if isinstance(names, tuple):
            where, block = positions(compartments, names), jnp.broadcast_to(rate, (len(names),))
            if isinstance(where, slice):
                rates = rates + jnp.pad(block, (where.start, len(compartments) - where.stop))
            else:
                rates = rates.at[where].add(block)
    return rates


def derivative(model: Model, t: ScalarLike, y: Float[Array, " state"]) -> Float[Array, " state"]:
    """The right-hand side dy/dt, in the order of `model.compartments`."""
    return net_rates(model.compartments, flows_at(scope(model, t, jnp.asarray(y, float))))
