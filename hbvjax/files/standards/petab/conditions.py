"""Bringing PEtab's parameter and condition tables into the model that they are about."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from hbvjax.common.errors import suggestion
from hbvjax.expressions.tree import Call
from hbvjax.files.standards.sbml.contents import Contents, Variable
from hbvjax.files.standards.sbml.mathematics import named
from hbvjax.files.standards.sbml.roles import Roles

from .parameters import nominal_value
from .tables import Row, Tables, number_or_name

_NOT_TARGETS = ("conditionId", "conditionName")


class InitialOverride(NamedTuple):
    """Parameters by which a condition replaces a first value that the model works out or reads."""

    value: str
    is_given: str


def _require_settable(contents: Contents, row: Row, name: str) -> None:
    if name in contents.rules or name in (one.name for one in contents.reactions):
        raise row.error(f"'{name}' is worked out by the model, so it cannot be given a value.")


def add_parameters(contents: Contents, tables: Tables) -> None:
    for name, row in tables.parameters.items():
        _require_settable(contents, row, name)
        variable = contents.variables.setdefault(name, Variable(None))
        if variable.is_species or name in contents.rates:
            raise row.error(f"'{name}' is no parameter. Set it in the condition table.")
        variable.value = nominal_value(row)
        contents.starts.pop(name, None)
        contents.namer(name)


def settings_of(row: Row, tables: Tables) -> dict[str, float | str]:
    found = {n: number_or_name(cell) for n, cell in row.cells.items() if n not in _NOT_TARGETS}
    for name, value in found.items():
        if name in tables.parameters:
            raise row.error(f"'{name}' is in the parameter table too. Remove it from one.")
        if not (value in tables.parameters if isinstance(value, str) else math.isfinite(value)):
            raise row.error(f"'{value}' is no finite number, and not in the parameter table.")
    return found


def _can_be_set_directly(roles: Roles, name: str) -> bool:
    if roles.is_diluted(name):
        return False
    if roles.is_state(name):
        return name not in roles.read_at_start and not roles.starts_negative(name)
    return roles.literal(name) is not None


def add_targets(
    contents: Contents, tables: Tables, rows: list[Row], in_formulae: Iterable[str]
) -> dict[str, InitialOverride]:
    """Let the conditions set their targets. `in_formulae` are the names that observables use."""
    settings = [settings_of(row, tables) for row in rows]
    targets = {name: row for row, own in zip(rows, settings, strict=True) for name in own}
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
    handles = {
        name: InitialOverride(contents.namer(f"{name}_given"), contents.namer(f"{name}_is_given"))
        for name in targets
        if not _can_be_set_directly(roles, name)
    }
    for name, handle in handles.items():
        otherwise = roles.first_value(name)
        contents.variables |= {one: Variable(0.0) for one in handle}
        contents.starts[name] = Call(
            "where", (named(handle.is_given), named(handle.value), otherwise)
        )
    return handles
