"""Applying PEtab's parameter and condition tables to its SBML model."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from hbvjax.common.errors import suggestion
from hbvjax.expressions.tree import Call
from hbvjax.files.standards.sbml.contents import SbmlModel, Variable
from hbvjax.files.standards.sbml.mathematics import named
from hbvjax.files.standards.sbml.roles import Roles

from .parameters import nominal_value
from .tables import PetabRow, PetabTables, number_or_name

_NOT_TARGETS = ("conditionId", "conditionName")


class InitialOverride(NamedTuple):
    """Two parameters by which a condition replaces an initial value that has a formula."""

    value: str
    is_given: str


def _require_settable(contents: SbmlModel, row: PetabRow, name: str) -> None:
    if name in contents.rules or name in (one.name for one in contents.reactions):
        raise row.error(f"'{name}' is worked out by the model, so it cannot be given a value.")


def _require_parameter(contents: SbmlModel, row: PetabRow, name: str) -> None:
    """Refuse a cell that names anything but a parameter, of the table or of the model."""
    if name not in contents.variables or contents.variables[name].is_species:
        raise row.error(
            f"'{name}' is no finite number, and no parameter of the model or the parameter table."
        )
    if name in contents.rules or name in contents.rates:
        raise row.error(f"'{name}' is worked out by the model. Name a constant parameter.")


def add_parameters(contents: SbmlModel, tables: PetabTables) -> None:
    """Give each parameter of the parameter table its nominal value."""
    for name, row in tables.parameters.items():
        _require_settable(contents, row, name)
        variable = contents.variables.setdefault(name, Variable(None))
        if variable.is_species or name in contents.rates:
            raise row.error(f"'{name}' is no parameter. Set it in the condition table.")
        variable.value = nominal_value(row)
        contents.starts.pop(name, None)
        contents.namer(name)


def settings_of(row: PetabRow, tables: PetabTables) -> dict[str, float | str]:
    """Return what one condition sets, each to a number or to a parameter's name."""
    found = {n: number_or_name(cell) for n, cell in row.cells.items() if n not in _NOT_TARGETS}
    for name, value in found.items():
        if name in tables.parameters:
            raise row.error(f"'{name}' is in the parameter table too. Remove it from one.")
        if isinstance(value, float) and not math.isfinite(value):
            raise row.error(f"'{value}' is no finite number.")
    return found


def _can_be_set_directly(roles: Roles, name: str) -> bool:
    if roles.is_diluted(name):
        return False
    if roles.is_state(name):
        return name not in roles.read_at_start and not roles.starts_negative(name)
    return roles.literal(name) is not None


def add_targets(
    contents: SbmlModel, tables: PetabTables, rows: list[PetabRow], in_formulae: Iterable[str]
) -> dict[str, InitialOverride]:
    """Make everything that the conditions set settable, and return the overrides needed.

    `in_formulae` are the names that the observables use.
    """
    settings = [settings_of(row, tables) for row in rows]
    targets = {name: row for row, own in zip(rows, settings, strict=True) for name in own}
    for row, own in zip(rows, settings, strict=True):
        for source in (value for value in own.values() if isinstance(value, str)):
            _require_parameter(contents, row, source)
    for name, row in targets.items():
        _require_settable(contents, row, name)
        if name not in contents.variables and name not in in_formulae:
            raise row.error(f"The model has no '{name}'. {suggestion(name, contents.variables)}")
        variable = contents.variables.setdefault(name, Variable(None))
        if variable.value is None and name not in contents.starts:
            for blank in (row for row, own in zip(rows, settings, strict=True) if name not in own):
                raise blank.error(f"'{name}' is blank, and the model gives it no value.")
            first = settings[0][name]
            variable.value = contents.variables[first].value if isinstance(first, str) else first
            variable.is_value_an_amount = variable.volume is None

    roles = Roles(contents)
    overrides = {
        name: InitialOverride(contents.namer(f"{name}_given"), contents.namer(f"{name}_is_given"))
        for name in targets
        if not _can_be_set_directly(roles, name)
    }
    for name, override in overrides.items():
        otherwise = roles.first_value(name)
        contents.variables |= {one: Variable(0.0) for one in override}
        contents.starts[name] = Call(
            "where", (named(override.is_given), named(override.value), otherwise)
        )
    return overrides
