"""The model that a file becomes."""

import contextlib
import copy
from collections.abc import Iterable, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from hbvjax.common.errors import InputError
from hbvjax.control.problem import ControlProblem
from hbvjax.decisions.stated import DecisionProblem, stated_decision
from hbvjax.expressions.arithmetic import Number, is_symbolic, patched, stacked, unstacked
from hbvjax.expressions.expression import Expression, earlier_scope
from hbvjax.fitting.problem import FitProblem
from hbvjax.fitting.structural.identify import StatedFit, stated_fit
from hbvjax.model.base import replaced_initial_values, store_parameters, with_series_at, with_values
from hbvjax.model.dynamics import Coefficients, has_noise, noise_formulae, scope, stated_noise
from hbvjax.model.events import Event, stated_events, stated_max_step
from hbvjax.model.flows import Balance, Flow, Infection
from hbvjax.model.groups import Groups
from hbvjax.model.memory.chains import stages_at_start
from hbvjax.model.memory.fractional import stated_fractional, with_ranges_of_orders
from hbvjax.model.memory.history import may_read_the_past, stated_history
from hbvjax.model.model import Model
from hbvjax.model.parameters.fields import field_values
from hbvjax.model.parameters.info import ParameterInfo
from hbvjax.model.state import State, known_so_far, model_of, state_before, time_of, total_of
from hbvjax.model.stated import (
    Structure,
    stated_equations,
    stated_period,
    stated_structure,
    stated_values,
)
from hbvjax.model.values import may_read
from hbvjax.runtime.programs.fingerprint import deciding_parts
from hbvjax.solve.stochastic.jumps import stated_stoichiometries
from hbvjax.structure.derived import structure_of

from .document import Entry, Mistakes
from .fit.problem import fit_problem_of
from .fit.table import Arguments, fit_settings
from .gamma_delays import GammaDelay
from .problems.control import control_problem_of
from .problems.projection import decision_of, scenarios_of
from .statement import StatedFlow, Statement

_QUICKLY_READ = 30  # compartments. The structure of more can take longer to read than to trace


class _Definitions(dict[str, Number]):
    """Definitions as they are worked out, behind what the state already knows.

    Each is worked out when it is first read. So one that has a delay reads only what it needs from
    the past, and does not meet itself there.
    """

    def __init__(self, x: State):
        self.x, self._model = x, model_of(x)
        self._stated, known = self._model._statement, known_so_far(x)
        groups, own = self._stated.outline.groups, self._stated.definitions
        if base := self._model._base():
            self.update(base.definitions(time_of(x), x))
        for name in own:
            self.pop(name, None)
        self.update(self._model._arrays(known))
        self.update({name: x[groups.members(name)] for name in groups.stems if name not in own})

    def work_out(self, name: str) -> None:
        known, groups = known_so_far(self.x), self._stated.outline.groups
        value = self._stated.definitions[name](time_of(self.x), self)
        self.update(self._model._with_members(name, value))
        if name in groups.stems and is_symbolic(known.get(groups.members(name)[0])):
            self[name] = stacked([known[member] for member in groups.members(name)])

    def __getitem__(self, name: str) -> Number:
        known = known_so_far(self.x)
        return known[name] if name in known else super().__getitem__(name)

    def __missing__(self, name: str) -> Number:
        members = self._stated.outline.groups.members
        for owner in (one for one in self._stated.definitions if name in (one, *members(one))):
            self.work_out(owner)
            return self[name]
        if name == "total":
            return total_of(self.x)
        raise KeyError(name)


@earlier_scope.register
def _(now: _Definitions, lag: Number, label: str) -> tuple[Number, _Definitions]:
    then = state_before(now.x, lag, label)
    return time_of(then), _Definitions(then)


def _in_groups(flow: StatedFlow, rate: Number, groups: Groups) -> Flow:
    source, target = groups.end(flow.source), groups.end(flow.target)
    if flow.ages and source and target:
        return Flow(source[:-1], target[1:], rate[:-1], flow.name)
    if isinstance(target, tuple) and not np.ndim(rate):  # so that its incidence counts each
        rate = rate * np.ones(len(target), int)
    return flow.kind(source, target, rate, flow.name)


def _label(name: str) -> Any:  # it stands in for class attributes of several types
    return property(lambda model: getattr(model._statement.outline, name))


class FileModel(Model):
    """A model read from a file. Its parameters may have any name, so they are not fields."""

    _statement: Statement = eqx.field(static=True)
    _values: tuple[Number, ...]

    name = _label("name")
    reference = _label("reference")
    compartments = _label("compartments")
    infected = _label("infected")
    span = _label("span")
    time_unit = _label("time_unit")

    def __getattr__(self, name: str) -> Number:
        if not name.startswith("_") and name in self._statement.info:
            return self.parameters[name]
        raise AttributeError(f"The model has no attribute or parameter '{name}'.")

    def __repr__(self) -> str:
        return f"Model({self.name!r}, {self.parameters})"

    @property
    def parameters(self) -> dict[str, Number]:
        return dict(zip(self._statement.info, self._values, strict=True))

    @property
    def parameter_info(self) -> dict[str, ParameterInfo]:
        return with_ranges_of_orders(self._statement.info, self._statement.fractional)

    def _base(self) -> Model | None:
        base, values = self._statement.base, self.parameters
        return base and with_values(base, {name: values[name] for name in base.parameters})

    def _arrays(self, parameters: Mapping[str, Number]) -> dict[str, Number]:
        return {
            name: patched(one.values, {place: parameters[n] for n, place in one.places.items()})
            for name, one in self._statement.grouped.items()
        }

    def _with_members(self, name: str, value: Number) -> dict[str, Number]:
        groups = self._statement.outline.groups
        members = (
            zip(groups.members(name), unstacked(value), strict=True) if name in groups.stems else ()
        )
        return {name: value, **dict(members)}

    def _from_parameters(
        self, expressions: Mapping[str, Expression], t: Number = None
    ) -> dict[str, Number]:
        start = self.span[0]
        known = with_series_at(self, start).parameters
        known |= self._arrays(known)
        for name, expression in self._statement.constants.items():
            known |= self._with_members(name, expression(start, known))
        return {name: one(start if t is None else t, known) for name, one in expressions.items()}

    def _state(self, expressions: Mapping[str, Expression], t: Number = None) -> dict[str, Number]:
        """Evaluate a state. A value for one group overrides that for all."""
        return self._by_member(self._from_parameters(expressions, t))

    def _by_member(self, values: dict[str, Number]) -> dict[str, Number]:
        groups = self._statement.outline.groups
        state: dict[str, Number] = {}
        for name in (name for name in groups.stems if name in values):
            value, members = values.pop(name), groups.members(name)
            each = unstacked(value) if np.ndim(value) else [value] * len(members)
            state |= dict(zip(members, each, strict=True))
        return state | values

    def initial(self) -> dict[str, Number]:
        base = self._base()
        inherited = base.initial_state if base else {}
        stated = inherited | self._state(self._statement.initial)
        for one in self._statement.gamma_delays.values():
            stated |= self._stages(one, stated | replaced_initial_values(self))
        return stated

    def _stages(self, delay: GammaDelay, initial: Mapping[str, Number]) -> dict[str, Number]:
        """Fill the stages of a gamma delay with what the history has sent into them."""
        start = self.span[0]

        def state(t: Number) -> Number:
            values = {**initial, **stated_history(self, t)}
            return jnp.array([values[name] for name in self.compartments], float)

        def before(age: Number) -> Number:
            t = start - age
            return delay.of(t, scope(self, t, state(t), {}, lambda lag, _: (self, state(t - lag))))

        rates = self._from_parameters({"rate": delay.rate, "loss": delay.loss})
        filled = stages_at_start(before, len(delay.stages), **rates)
        return self._by_member(dict(zip(delay.stages, filled, strict=True)))

    def disease_free(self) -> dict[str, Number] | None:
        return self._state(self._statement.disease_free) or None

    def definitions(self, t: Number, x: State) -> dict[str, Number]:
        found = _Definitions(x)
        for name in self._statement.definitions:
            found.work_out(name)
        return dict(found.items())

    def flows(self, t: Number, x: State) -> list[Flow]:
        stated, groups = self._statement, self._statement.outline.groups
        base = self._base()
        flows = list(base.flows(t, x)) if base else []
        flows += [_in_groups(one, one.rate(t, x), groups) for one in stated.flows]
        new = {name: rate(t, x) for name, rate in stated.new_infections.items()}
        flows += [Infection(None, groups.end(n), rate, f"new_{n}") for n, rate in new.items()]
        for name, equation in stated.equations.items():
            rest = equation(t, x) - new[name] if name in new else equation(t, x)
            flows.append(Balance(None, groups.end(name), rest, f"the equation of {name}"))
        return flows

    def _section(self, key: str) -> Entry:
        stated = self._statement
        return Entry(
            stated.document.get(key), f"{stated.path}: {key}", stated.outline.groups.labels
        )

    def fit_problem(self) -> FitProblem | None:
        return changed_fit_problem(self, {})

    def control_problem(self) -> ControlProblem | None:
        return control_problem_of(self, self._section("control"), self._base())

    def scenarios(self) -> Mapping[str, Mapping[str, float | str]]:
        base = self._base()
        inherited = dict(base.scenarios()) if base else {}
        return scenarios_of(self, self._section("scenarios")) or inherited


@deciding_parts.register
def _(statement: Statement) -> object:
    """Fingerprint a file without its values, which decide a program only through its structure."""
    parts = {field.name: getattr(statement, field.name) for field in fields(statement)}
    for name in ("document", "path", "identity", "values"):
        del parts[name]
    if len(statement.outline.compartments) <= _QUICKLY_READ:
        with contextlib.suppress(InputError):
            return parts, structure_of(FileModel(statement, tuple(statement.values.values())))
    return parts, statement.identity


@field_values.register
def _(model: FileModel) -> dict[str, Number]:
    return model.parameters


@store_parameters.register
def _(model: FileModel, parameters: Mapping[str, Number]) -> None:
    object.__setattr__(model, "_values", tuple({**model.parameters, **parameters}.values()))


@stated_equations.register
def _(model: FileModel) -> dict[str, Expression]:
    return model._statement.equations


@may_read.register
def _(model: FileModel, name: str) -> bool:
    stated = model._statement
    return bool(stated.base or stated.grouped) or name not in stated.info or name in stated.read


@stated_structure.register
def _(model: FileModel) -> Structure:
    return model._statement.structure


@stated_values.register
def _(model: FileModel) -> dict[str, float]:
    values = model._statement.values
    return {name: value for name, value in values.items() if isinstance(value, float)}


@stated_period.register
def _(model: FileModel) -> Number:
    period = model._statement.period
    return period and model._from_parameters({"period": period})["period"]


@stated_events.register
def _(model: FileModel) -> list[Event]:
    def time(expression: Expression | None) -> Number:
        return expression and model._from_parameters({"time": expression})["time"]

    return [
        Event(
            set=one.set,
            at=one.at and [time(each) for each in one.at],
            every=time(one.every),
            until=time(one.until),
            when=one.when,
            name=one.name,
            together=one.together,
            from_start=one.from_start,
        )
        for one in model._statement.events
    ]


@stated_fit.register
def _(model: FileModel) -> StatedFit:
    base = model._base()
    own = fit_settings(model, model._section("fit"))
    inherited = stated_fit(base) if base else StatedFit()
    if "observe" in own:
        inherited = inherited._replace(noise_formula={})
    return inherited._replace(**{key: own[key] for key in StatedFit._fields if key in own})


@stated_decision.register
def _(model: FileModel) -> DecisionProblem:
    stated, mistakes = model._statement, Mistakes()
    found = decision_of(model, Entry(stated.document, "", stated.outline.groups.labels), mistakes)
    mistakes.raise_any()
    return found


@stated_stoichiometries.register
def _(model: FileModel) -> list[str]:
    stated = (flow.get("stoichiometry", 1) for flow in model._statement.document.get("flows", ()))
    return [str(one) for one in stated if one not in (1, "1")]


@stated_noise.register
def _(model: FileModel, t: Number, x: State) -> list[Coefficients]:
    end, motions = model._statement.outline.groups.end, model._statement.noise
    return [{end(name) or name: one(t, x) for name, one in own.items()} for own in motions]


noise_formulae.register(FileModel, lambda model: model._statement.noise)
has_noise.register(FileModel, lambda model: bool(model._statement.noise))
stated_fractional.register(FileModel, lambda model: model._statement.fractional)
stated_history.register(FileModel, lambda model, t: model._state(model._statement.history, t))
may_read_the_past.register(FileModel, lambda model: model._statement.has_delays)


@stated_max_step.register
def _(model: FileModel) -> float | None:
    return model._statement.max_step


def initial_blocks(model: FileModel) -> dict[str, Number]:
    """The initial values as they are stated, with a vector for a compartment that has groups."""
    return model._from_parameters(model._statement.initial)


def constant_value(model: FileModel, name: str) -> Number:
    """Evaluate a definition that reads only parameters."""
    return model._from_parameters({name: model._statement.constants[name]})[name]


def restated(model: FileModel, statement: Statement, added: Iterable[Number]) -> FileModel:
    """Copy a model with another statement, and `added` values for its further parameters."""
    changed = copy.copy(model)
    object.__setattr__(changed, "_statement", statement)
    object.__setattr__(changed, "_values", (*model._values, *added))
    return changed


def statement_of(model: FileModel) -> Statement:
    return model._statement


def states_data(model: Model) -> bool:
    """Whether a model has data to fit, found without reading them."""
    if not isinstance(model, FileModel):
        return model.fit_problem() is not None
    section, base = model._section("fit"), model._base()
    return bool(section["data"] or section["sources"] or (base and states_data(base)))


def changed_fit_problem(model: Model, changes: Arguments) -> FitProblem | None:
    """Any model's default problem, with the command line's changes made before data are read."""
    if not isinstance(model, FileModel):
        return fit_problem_of(model, Entry(None), Path(), model, changes)
    folder = model._statement.path.parent
    return fit_problem_of(model, model._section("fit"), folder, model._base(), changes)
