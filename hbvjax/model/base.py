"""The part of a model that its equations need: compartments, parameter values and flows.

A public attribute of a model is a name that users can no longer give to a parameter. What only
the package needs is therefore a function here, and not a method.
"""

import abc
import copy
import dataclasses
import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, Self, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hbvjax.common.errors import InputError, require_known, suggestion
from hbvjax.expressions.arithmetic import Number
from hbvjax.expressions.expression import Expression
from hbvjax.expressions.typeset import name_latex, text_latex

from .flows import Flow
from .parameters import INITIAL_VALUE, ParameterInfo, checked
from .series import Series, Varying
from .state import State

SomeModel = TypeVar("SomeModel", bound="AbstractModel")


class AbstractModel(eqx.Module):
    """Users subclass `Model`, which adds default problems and a display built on this class."""

    compartments: ClassVar[tuple[str, ...]] = ()
    infected: ClassVar[tuple[str, ...]] = ()
    initial: ClassVar[Any] = None  # a subclass makes it a dictionary or a method
    span: ClassVar[tuple[float, float]] = (0.0, 100.0)
    time_unit: ClassVar[str] = ""
    name: ClassVar[str] = "model"
    reference: ClassVar[str] = ""

    _initial: dict[str, Number] = eqx.field(default_factory=dict, kw_only=True, repr=False)
    _held_time: float | None = eqx.field(default=None, kw_only=True, repr=False)

    @abc.abstractmethod
    def flows(self, t: Number, x: State) -> Sequence[Flow]:
        """Every flow of the model. A subclass must write this.

        Args:
            t: The time.
            x: The compartments, definitions and parameters by name, as in `x.S`.
        """

    def definitions(self, t: Number, x: State) -> Mapping[str, Number]:
        """Named quantities. Flows may use them, and `simulate` returns them.

        Args:
            t: The time.
            x: The compartments and parameters by name.
        """
        return {}

    def disease_free(self) -> Mapping[str, Number] | None:
        """The model's own disease-free state, where the derived one is not the one meant."""
        return None

    @property
    def parameters(self) -> dict[str, Number]:
        """Each parameter's value: a number, or a series."""
        values = vars(self)
        return {field.name: values[field.name] for field in parameter_fields(self)}

    @property
    def parameter_info(self) -> dict[str, ParameterInfo]:
        """Each parameter's meaning, source, symbol and valid range."""
        return {f.name: f.metadata.get("hbvjax", ParameterInfo()) for f in parameter_fields(self)}

    @property
    def initial_state(self) -> dict[str, Number]:
        """Each compartment's value at the start of the span."""
        model = with_series_at(self, self.span[0])
        stated = model.initial() if callable(model.initial) else model.initial
        if stated is None and not self._initial:
            raise InputError(
                f"{self.name} has no initial state. Give the class `initial = {{name: value}}`."
            )
        values = {**dict.fromkeys(self.compartments, 0.0), **(stated or {}), **self._initial}
        for name in values.keys() - set(self.compartments):
            require_known(name, self.compartments, "compartment in `initial`:")
        return values

    def replace(self, /, **values: Number) -> Self:
        """A copy with new parameters or initial values.

        Args:
            values: Numbers, by the name of a parameter or compartment. A parameter may also
                become `Steps` or `Interpolated`.
        """
        for name, value in values.items():
            if name in self.compartments and isinstance(value, Series):
                raise InputError(f"The initial value of '{name}' must be a number, not a series.")
        model = with_named(self, values)
        info = info_of(model, values)
        return with_values(
            model, {name: checked(name, values[name], info[name]) for name in values}
        )

    def at(self, time: float) -> Self:
        """The model with everything that changes in time held still, so that it has an R0.

        Args:
            time: The time whose conditions then last for ever.
        """
        held = copy.copy(with_series_at(self, time))
        object.__setattr__(held, "_held_time", checked("time", time, ParameterInfo()))
        return held


def parameter_fields(model: AbstractModel) -> list[dataclasses.Field]:
    fields = dataclasses.fields(model)
    return [f for f in fields if not f.name.startswith("_") and not f.metadata.get("static")]


def with_values(model: SomeModel, values: Mapping[str, Number]) -> SomeModel:
    """`replace` without its checks, for batches and symbols."""
    changed = copy.copy(model)
    initial = {name: value for name, value in values.items() if name in model.compartments}
    object.__setattr__(changed, "_initial", {**model._initial, **initial})
    store_parameters(changed, {name: values[name] for name in values if name not in initial})
    return changed


@functools.singledispatch
def store_parameters(model: AbstractModel, parameters: Mapping[str, Number]) -> None:
    """Write into a fresh copy. A model whose parameters are not fields registers its own way."""
    for name, value in parameters.items():
        object.__setattr__(model, name, value)


@functools.singledispatch
def stated_equations(model: AbstractModel) -> Mapping[str, Expression]:
    """The right sides as they were typed, in a model that was given as equations."""
    return {}


@functools.singledispatch
def with_named(model: SomeModel, names: Iterable[str]) -> SomeModel:
    """Any of these names that is one value of a long vector or matrix becomes a parameter."""
    return model


@functools.singledispatch
def with_initial_values_as_leaves(model: SomeModel) -> SomeModel:
    """The same model, for a command. In Python, an optimiser over its leaves would move them."""
    return model


@functools.singledispatch
def may_read(model: AbstractModel, name: str) -> bool:
    """False only for a parameter that is known to play no part in the model itself."""
    return True


@functools.singledispatch
def stated_symbols(model: AbstractModel) -> Mapping[str, str]:
    """The LaTeX of the names whose spelling does not give it."""
    return {}


def symbols_of(model: AbstractModel, definitions: Iterable[str] = ()) -> dict[str, str]:
    """The LaTeX of each name. One that would look like another, as b_1 does b1, is spelt out."""
    symbols = {name: name_latex(name) for name in model.compartments}
    symbols |= {n: name_latex(info.symbol or n) for n, info in model.parameter_info.items()}
    symbols |= {name: name_latex(name) for name in definitions}
    symbols |= stated_symbols(model)
    owners = {latex: name for name, latex in reversed(symbols.items())}
    symbols = {
        name: latex if owners[latex] == name else rf"\text{{{text_latex(name)}}}"
        for name, latex in symbols.items()
    }
    return {"total": name_latex("total" if "N" in owners else "N")} | symbols


def with_series_at(model: SomeModel, t: Number) -> SomeModel:
    """Each series replaced by its value at time `t`."""
    now = {name: value(t) for name, value in model.parameters.items() if isinstance(value, Varying)}
    return with_values(model, now) if now else model


def numbers_in(model: AbstractModel) -> dict[str, Number]:
    """The parameters that do not change in time."""
    return {name: one for name, one in model.parameters.items() if not isinstance(one, Varying)}


def held_time(model: AbstractModel) -> float | None:
    """The time given to `Model.at`, if any."""
    return model._held_time


def replaced_initial_values(model: AbstractModel) -> dict[str, Number]:
    """The initial values that were set by `replace`, and no longer follow the model's own rule."""
    return model._initial


def info_of(model: AbstractModel, names: Iterable[str]) -> dict[str, ParameterInfo]:
    """Information on parameters or initial values. Any other name is refused."""
    info = {**model.parameter_info, **dict.fromkeys(model.compartments, INITIAL_VALUE)}
    for name in names:
        if name not in info:
            raise InputError(f"Unknown parameter or compartment '{name}'. {suggestion(name, info)}")
    return info


@functools.singledispatch
def initial_vector(model: AbstractModel) -> Float[Array, " state"]:
    return jnp.stack([jnp.asarray(value, float) for value in model.initial_state.values()])


def initial_numbers(model: AbstractModel) -> Float[np.ndarray, " state"]:
    """`initial_vector` in NumPy, which compiles nothing but cannot be traced."""
    return np.array([*model.initial_state.values()], float)


def infected_mask(model: AbstractModel) -> np.ndarray:
    return np.isin(model.compartments, model.infected)
