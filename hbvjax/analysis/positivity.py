"""Whether a compartment can turn negative: proved from the terms, or else sought by solving."""

import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from hbvjax.common.errors import ComputationError
from hbvjax.common.notices import Code, ModelWarning, having
from hbvjax.model.base import held_time, varying_in
from hbvjax.model.events import Events
from hbvjax.model.model import Model
from hbvjax.model.parameters.series import Series
from hbvjax.solve.simulate import simulate
from hbvjax.structure.derived import structure_of
from hbvjax.structure.signs import ANY, NON_NEGATIVE, Interval, Positivity
from hbvjax.structure.tracing import TIME, event_names, symbol_values


def _intervals(model: Model) -> dict[str, Interval]:
    """Enclose every name over all times and all non-negative states, between events."""
    values = symbol_values(model)
    found = {name: Interval(float(value), float(value)) for name, value in values.items()}
    if held_time(model) is None:
        found[TIME] = Interval(float(model.span[0]), np.inf)
    for name, one in varying_in(model).items():
        own = np.asarray(one.values) if isinstance(one, Series) else np.array(ANY)
        found[name] = Interval(float(own.min()), float(own.max()))
    for event in Events(model).all:
        for name in event.set.keys() & found.keys():
            ends = [*found[name], *([event.set[name]] if _is_number(event.set[name]) else ANY)]
            found[name] = Interval(min(ends), max(ends))
    return found | dict.fromkeys(model.compartments, NON_NEGATIVE)


def _is_number(given: object) -> bool:
    return isinstance(given, int | float)


def unproved(model: Model) -> Bool[np.ndarray, " state"]:
    """Mark the compartments that are not proved to stay non-negative."""
    structure, intervals = structure_of(model), _intervals(model)
    positivity, pulses = Positivity(intervals), set(event_names(model))
    return np.array(
        [
            bool(equation.reads & pulses) or not positivity.holds(name, equation)
            for name, equation in structure.equations.items()
        ]
    )


class CheckedSolution(NamedTuple):
    """The model's own solution, and how far each compartment that turns negative on it falls."""

    times: Float[np.ndarray, " times"]
    states: Float[np.ndarray, "times state"]
    negative: dict[str, str]


def checked_solution(model: Model) -> CheckedSolution | None:
    """Solve the model over its span, or return None if that fails."""
    try:
        with warnings.catch_warnings(action="ignore", category=ModelWarning):
            path = simulate(model)
    except ComputationError:
        return None
    states = np.column_stack([path.values[name] for name in model.compartments])
    notes = having(Code.NEGATIVE_COMPARTMENT, path.warnings)  # each begins with its compartment
    negative = {
        note.partition(" turns negative")[0]: f"On the model's own solution, {note}"
        for note in notes
    }
    return CheckedSolution(np.asarray(path.t), states, negative)
