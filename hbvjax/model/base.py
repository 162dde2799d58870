"""The part of a model that its equations need: compartments, parameter values and flows.

A public attribute of a model is a name that users can no longer give to a parameter. What only
the package needs is therefore a function here, and not a method.
"""

import abc
import dataclasses
import functools
import pkgutil
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, Self, TypeVar

import equinox as eqx
from jaxtyping import Float, PyTree

from hbvjax.common.arrays import AnyArray
from hbvjax.common.errors import InputError, require_known, suggestion
from hbvjax.expressions.arithmetic import Number
from hbvjax.runtime.closures import with_fields

from .flows import Flow
from .parameters.fields import (
    arrays_in,
    by_entry,
    declared_fields,
    entries_of,
    entry_names,
    field_values,
    is_one_number,
    is_part,
    shape_of,
    updated,
    value_in,
)
from .parameters.info import INITIAL_VALUE, ParameterInfo, checked, checked_array, checked_tree
from .parameters.series import Series, Varying, with_inputs
from .state import State

SomeModel = TypeVar("SomeModel", bound="AbstractModel")

_NO_INFO = ParameterInfo()
_DOSES = "\0doses of "  # no parameter has such a name
_INPUT = "\0input"


class AbstractModel(eqx.Module):
    """The part of `Model` that the equations need. Users subclass `Model`."""

    compartments: ClassVar[tuple[str, ...]] = ()
    infected: ClassVar[tuple[str, ...]] = ()
    initial: ClassVar[Any] = None  # a subclass makes it a dictionary or a method
    span: ClassVar[tuple[float, float]] = (0.0, 100.0)
    time_unit: ClassVar[str] = ""
    name: ClassVar[str] = "model"
    reference: ClassVar[str] = ""

    _initial: dict[str, Number] = eqx.field(default_factory=dict, kw_only=True, repr=False)
    _held_time: float | None = eqx.field(default=None, kw_only=True, repr=False)
    _keeps_triggers: bool = eqx.field(default=False, kw_only=True, repr=False, static=True)
    _varying: dict[str, Varying] = eqx.field(default_factory=dict, kw_only=True, repr=False)
    _constants: list[Number] = eqx.field(default_factory=list, kw_only=True, repr=False)
    _doses: dict[str, AnyArray] = eqx.field(default_factory=dict, kw_only=True, repr=False)
    _order: Number | None = eqx.field(default=None, kw_only=True, repr=False)

    @abc.abstractmethod
    def flows(self, t: Number, x: State) -> Sequence[Flow]:
        """Return every flow of the model. A subclass must write this.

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
        """Return the model's own disease-free state, where the derived one is not the one meant."""
        return None

    @property
    def parameters(self) -> dict[str, Number]:
        """Each parameter's value: a number, or a series.

        Each entry of an array is a parameter, named as in `contacts[0,1]`.
        """
        values, found = vars(self), dict[str, Number]()
        for field in parameter_fields(self):
            own = {field.name: values[field.name]}
            found |= own if is_one_number(field) else entries_of(arrays_in(own))
        return by_entry(found | self._varying)

    @property
    def parameter_info(self) -> dict[str, ParameterInfo]:
        """Each parameter's meaning, source, symbol and valid range."""
        found = {}
        for field in parameter_fields(self):
            info, name = declared_info(field), field.name
            arrays = {name: 0.0} if is_one_number(field) else arrays_in({name: vars(self)[name]})
            for entry in (e for n, one in arrays.items() for e in entry_names(n, shape_of(one))):
                symbol = info.symbol and info.symbol + entry.removeprefix(name)
                found[entry] = dataclasses.replace(info, symbol=symbol) if symbol else info
        return found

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
        """Return a copy with new parameters or initial values.

        Args:
            values: Numbers, by the name of a parameter or compartment. A parameter may also
                become `Steps` or `Interpolated`. An array or a network is replaced whole, or one
                entry of it by that entry's name.
        """
        for name, value in values.items():
            if name in self.compartments and isinstance(value, Series):
                raise InputError(f"The initial value of '{name}' must be a number, not a series.")
        model = with_named(self, values)
        info, fields = info_of(model, ()), declared_fields(type(model))
        new = {
            name: checked(name, value, info[name])
            if name in info and name not in fields
            else _checked_part(model, name, value)
            for name, value in values.items()
        }
        kept = {n: one for n, one in model._varying.items() if not any(is_part(n, w) for w in new)}
        return with_values(with_fields(model, _varying=kept), new)

    def at(self, time: float) -> Self:
        """Return the model with everything that changes in time held still, so that it has an R0.

        Its parameters have the values that events have set by then, and its initial population has
        had the pulses up to then. It has no further events.

        Args:
            time: The time whose conditions then last for ever.
        """
        # That takes a solve, which is built on models and so cannot be imported here.
        after_events = pkgutil.resolve_name("hbvjax.analysis.held:after_events")
        time = checked("time", time, ParameterInfo())
        return held_still(after_events(self, time), time)


def held_still(model: SomeModel, time: Number, triggers: bool = False) -> SomeModel:
    """Hold the rates at one time, and drop the events, or with `triggers` only the timed ones."""
    return with_fields(with_series_at(model, time), _held_time=time, _keeps_triggers=triggers)


def keeps_triggers(model: AbstractModel) -> bool:
    return model._keeps_triggers


def parameter_fields(model: AbstractModel) -> list[dataclasses.Field]:
    return [one for name, one in declared_fields(type(model)).items() if name[0] != "_"]


def declared_info(field: dataclasses.Field) -> ParameterInfo:
    return field.metadata.get("hbvjax", _NO_INFO)


def checked_field(field: dataclasses.Field, value: PyTree) -> PyTree:
    """Validate a field's value: one number if annotated as a float, and else any pytree."""
    check = checked if is_one_number(field) else checked_tree
    return check(field.name, value, declared_info(field))


def _checked_part(model: AbstractModel, name: str, value: PyTree) -> PyTree:
    """Validate the new value of a whole field, or of an array in one."""
    field = next((one for one in parameter_fields(model) if one.name == name), None)
    old = value_in(field_values(model), name)
    if isinstance(old, AnyArray) and old.ndim and not (field and is_one_number(field)):
        value = checked_array(name, value, old)
        if not field:
            return checked_tree(name, value, model.parameter_info[names_under(model, name)[0]])
    if field and not (is_one_number(field) and name in model.parameter_info):
        return checked_field(field, value)
    return checked(name, value, info_of(model, [name])[name])


def varying_in(model: AbstractModel) -> dict[str, Varying]:
    """Return the parameters that change in time."""
    fields = field_values(model).items()
    return {name: one for name, one in fields if isinstance(one, Varying)} | model._varying


def with_values(model: SomeModel, values: Mapping[str, Number]) -> SomeModel:
    """Set parameters or initial values without `replace`'s checks, for batches and symbols."""
    changed = with_fields(model)
    initial = {name: value for name, value in values.items() if name in model.compartments}
    object.__setattr__(changed, "_initial", {**model._initial, **initial})
    rest = {name: values[name] for name in values if name not in initial}
    if doses := {n.removeprefix(_DOSES): rest.pop(n) for n in values if is_doses_key(n)}:
        object.__setattr__(changed, "_doses", {**model._doses, **doses})
    if inputs := {n.removesuffix(_INPUT): rest.pop(n) for n in values if n.endswith(_INPUT)}:
        rest = {name: with_inputs(one, inputs) for name, one in varying_in(model).items()} | rest
    if model._varying or any(isinstance(one, Varying) for one in rest.values()):
        fields = field_values(model)
        entries = {
            n: one for n, one in rest.items() if isinstance(one, Varying) and n not in fields
        }
        kept = {name: one for name, one in model._varying.items() if name not in rest}
        object.__setattr__(changed, "_varying", kept | entries)
        rest = {name: one for name, one in rest.items() if name not in entries}
    store_parameters(changed, rest)
    return changed


def input_key(name: str) -> str:
    """Name a value that varying parameters are worked out from, so that sets can differ in it."""
    return name + _INPUT


def doses_key(target: str) -> str:
    """Name the doses into a compartment or parameter, so that they can be set as a value is."""
    return _DOSES + target


def is_doses_key(name: str) -> bool:
    return name.startswith(_DOSES)


def doses_of(model: AbstractModel) -> dict[str, Float[AnyArray, "2 doses"]]:
    """Return the times and the amounts of one patient's doses, by what they are added to."""
    return model._doses


def without_doses(model: SomeModel) -> SomeModel:
    return with_fields(model, _doses={})


@functools.singledispatch
def store_parameters(model: AbstractModel, parameters: Mapping[str, Number]) -> None:
    """Write values into a fresh copy. Models that have no fields register their own way."""
    for name, value in updated(field_values(model), parameters).items():
        object.__setattr__(model, name, value)


@functools.singledispatch
def with_named(model: SomeModel, names: Iterable[str]) -> SomeModel:
    """Make a parameter of each named constant definition, or entry of a long array."""
    return model


def with_series_at(model: SomeModel, t: Number) -> SomeModel:
    """Replace each series in the model by its value at time `t`."""
    now = {name: value(t) for name, value in varying_in(model).items()}
    return with_values(model, now) if now else model


def info_of(model: AbstractModel, names: Iterable[str]) -> dict[str, ParameterInfo]:
    """Describe every parameter and initial value, and refuse any of `names` that is neither."""
    info = {**model.parameter_info, **dict.fromkeys(model.compartments, INITIAL_VALUE)}
    for name in names:
        if name not in info and (own := [one for one in info if is_part(one, name)]):
            raise InputError(
                f"'{name}' has {len(own)} entries. Name one of them, such as {own[0]}."
            )
        if name not in info and name in field_values(model) and name[0] != "_":
            raise InputError(f"'{name}' holds no floats, so there is no parameter in it.")
        if name not in info:
            raise InputError(f"Unknown parameter or compartment '{name}'. {suggestion(name, info)}")
    return info


def names_under(model: AbstractModel, name: str) -> list[str]:
    """List the parameters inside an array or module. Any other name stands for itself."""
    known = model.parameter_info
    return [name] if name in known else [one for one in known if is_part(one, name)] or [name]


def varying_entries(model: AbstractModel) -> dict[str, Varying]:
    """Return the series that stand in for single entries of arrays."""
    return model._varying


def closure_constants(model: AbstractModel) -> list[Number]:
    """Return the tracers that the user's code closed over, once that has been traced."""
    return model._constants


def without_values(model: SomeModel) -> SomeModel:
    """Clear the initial values, series, doses, order and held time that have been set."""
    cleared = with_fields(model, _initial={}, _varying={}, _doses={}, _order=None)
    return with_fields(cleared, _held_time=None, _keeps_triggers=False)


def common_order(model: AbstractModel) -> Number | None:
    """Return the fractional order that has been put in place of the stated ones, if any."""
    return model._order


def held_time(model: AbstractModel) -> float | None:
    """Return the time given to `Model.at`, if any."""
    return model._held_time


def replaced_initial_values(model: AbstractModel) -> dict[str, Number]:
    """The initial values that were set by `replace`, and no longer follow the model's own rule."""
    return model._initial
