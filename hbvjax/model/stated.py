"""What a model may state in place of what would be derived: its structure, period and symbols."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import jax

from hbvjax.common.errors import InputError, listing, require_known
from hbvjax.expressions.arithmetic import Number
from hbvjax.expressions.expression import Expression
from hbvjax.expressions.printing.latex_names import name_latex, text_latex

from .base import AbstractModel, parameter_fields


@dataclass(frozen=True)
class Structure:
    """Corrections to how a model is read. A class gives one as its attribute `structure`.

    Args:
        populations: The compartments of each population, by its name. Those left out are derived.
        counters: The compartments that only count, in place of the derived ones.
        totals: The compartments that each such total adds up, in place of the derived ones.
    """

    populations: Mapping[str, Sequence[str]] = field(default_factory=dict)
    counters: Sequence[str] | None = None
    totals: Mapping[str, Sequence[str]] | None = None


@functools.singledispatch
def stated_structure(model: AbstractModel) -> Structure:
    # Models written before this attribute had a meaning may use its name for something else.
    stated = getattr(type(model), "structure", None)
    return stated if isinstance(stated, Structure) else Structure()


@functools.singledispatch
def stated_values(model: AbstractModel) -> dict[str, float]:
    """Return the numbers in the model's own statement, which `replace` does not change."""
    defaults = {one.name: one.default for one in parameter_fields(model)}
    return {
        name: float(value) for name, value in defaults.items() if isinstance(value, int | float)
    }


@functools.singledispatch
def stated_period(model: AbstractModel) -> Number:
    """Return the model's attribute or parameter `period`, or None."""
    period = getattr(model, "period", None)
    return period if isinstance(period, int | float | jax.Array) else None


def require_consistent(stated: Structure, compartments: Sequence[str]) -> None:
    totals = stated.totals or {}
    groups = [*stated.populations.values(), stated.counters or (), *totals.values()]
    if any(isinstance(group, str) for group in groups):
        raise InputError('Give compartments as a list, such as ["S", "I"].')
    for name in [*totals, *(name for group in groups for name in group)]:
        require_known(name, compartments, "compartment")
    if not all([*stated.populations.values(), *totals.values()]):
        raise InputError("A population or a total needs at least one compartment.")
    placed = [*totals, *(name for group in stated.populations.values() for name in group)]
    twice = sorted({name for name in placed if placed.count(name) > 1})
    if twice:
        raise InputError(
            f"A compartment is in one population or is a total, but not {listing(twice)}."
        )


@functools.singledispatch
def stated_equations(model: AbstractModel) -> Mapping[str, Expression]:
    """Return the right sides as they were typed, in a model that was given as equations."""
    return {}


@functools.singledispatch
def stated_symbols(model: AbstractModel) -> Mapping[str, str]:
    """Return the LaTeX of the names whose spelling does not give it."""
    return {}


def symbols_of(model: AbstractModel, definitions: Iterable[str] = ()) -> dict[str, str]:
    """Give each name its LaTeX. One that would look like another, as b_1 does b1, is spelt out."""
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
