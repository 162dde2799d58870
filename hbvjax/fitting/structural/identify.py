"""Local structural identifiability, of a model with some outputs or of a whole fit problem."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hbvjax.common.errors import InputError, listing
from hbvjax.common.notices import Code, Notice, warn
from hbvjax.fitting.objective.conditions import Given, checked_conditions
from hbvjax.fitting.objective.fit_objective import FitObjective
from hbvjax.fitting.problem import FitProblem, objective_of
from hbvjax.fitting.settings.assignment import Assignment, assignment_of, stem_of
from hbvjax.fitting.settings.free import Free, expanded_names
from hbvjax.model.base import info_of, with_named
from hbvjax.model.model import Model
from hbvjax.model.quantities import Quantity, quantity, text_of
from hbvjax.model.values import constant_parameters
from hbvjax.runtime.eager import eager

from .verdict import StructuralIdentifiability

_MOST_UNKNOWNS = 400
_QUICK = 60  # unknowns, and compartments in all conditions, for which a fit is analysed unasked


class StatedFit(NamedTuple):
    """What a model says of its fit, apart from the data."""

    observe: Mapping[str, str | Quantity] = {}
    free: Mapping[str, Free] = {}
    conditions: Given = {}
    noise_formula: Mapping[str, str | Quantity] = {}
    steady_state: Mapping[str, str] = {}


@functools.singledispatch
def stated_fit(model: Model) -> StatedFit:
    problem = model.fit_problem()
    return StatedFit(*map(problem.settings.get, StatedFit._fields)) if problem else StatedFit()


def every_value(model: Model) -> list[str]:
    return [*constant_parameters(model), *model.compartments]


def default_unknowns(model: Model) -> list[str]:
    return list(stated_fit(model).free) or every_value(model)


class _Question(NamedTuple):
    model: Model
    names: Sequence[str]
    assignment: Assignment
    outputs: Sequence[Quantity]
    is_observed: np.ndarray  # by output and condition


def _require_no_steady_state(has_one: object) -> None:
    if has_one:
        raise InputError(
            "Identifiability cannot follow a start from a `steady_state`. Give the initial values "
            "as formulae in the parameters."
        )


def _of_objective(objective: FitObjective) -> _Question:
    joint, settings, model = objective.conditions, objective.settings, objective.model
    _require_no_steady_state(joint and joint.before)
    if objective.doses:
        raise InputError("Identifiability cannot follow doses. Give the first as an initial value.")
    names = list(objective.free)
    owners = joint.owners if joint else np.zeros(objective.is_data.shape[1], int)
    seen = objective.is_data @ (owners[:, None] == np.arange(owners.max() + 1))
    has_formula = [one.noise_formula is not None for one in settings.series]
    assignment = joint.assignment if joint else assignment_of(model, names, [("", {})])
    return _Question(
        model, names, assignment, settings.outputs, np.vstack([seen, seen[has_formula]])
    )


def _of_model(
    model: Model, stated: StatedFit, observe: Iterable[str | Quantity], unknowns: Sequence[str]
) -> _Question:
    _require_no_steady_state(stated.steady_state)
    free = {name: stated.free.get(name, Free()) for name in unknowns or stated.free}
    changed = [name for own in stated.conditions.values() for name in own]
    model = with_named(model, [*map(stem_of, free), *changed])
    free = free or dict.fromkeys(every_value(model), Free())
    conditions = checked_conditions(model, stated.conditions, stated.conditions)
    names = expanded_names(model, free, conditions)
    known = info_of(model, ())
    info_of(model, (stem_of(name, known) for name in names))
    outputs = [quantity(model, one, incidence=True) for one in observe]
    if not outputs:
        raise InputError("Say what is observed, as in --observe load=V, or in a [fit] table.")
    assignment = assignment_of(model, names, list(conditions.items()) or [("", {})])
    is_observed = np.ones((len(outputs), assignment.places.shape[1]), bool)
    return _Question(model, names, assignment, outputs, is_observed)


def _answer(question: _Question, notes: Sequence[Notice] = ()) -> StructuralIdentifiability:
    from .analysis import analysed  # SymPy is slow to import
    from .experiments import experiments_of

    if len(question.names) > _MOST_UNKNOWNS:
        raise InputError(
            f"There are {len(question.names):,} unknowns, and the limit is {_MOST_UNKNOWNS}. Name "
            "fewer (--free)."
        )
    outputs = [text_of(one) or "a function" for one in question.outputs]
    return analysed(experiments_of(*question), outputs, notes)


def structure_of_fit(objective: FitObjective) -> StructuralIdentifiability | None:
    """Analyse a fit's own problem, or return None if it is too large or is not smooth."""
    conditions = len(objective.conditions.names) if objective.conditions else 1
    if max(len(objective.free), conditions * len(objective.model.compartments)) > _QUICK:
        return None
    try:
        return _answer(_of_objective(objective))
    except InputError:
        return None


@eager()
def identify(
    model: Model | FitProblem,
    observe: Mapping[str, str | Quantity] | Sequence[str | Quantity] | str = (),
    unknowns: Sequence[str] | str = (),
) -> StructuralIdentifiability:
    """Find which unknowns noiseless, continuous data would determine. It is exact, and local.

    Args:
        model: A model, whose data are not read; or a `FitProblem`, with all its conditions.
        observe: What is measured, as for `FitProblem`, or just the expressions. By default, what
            the model's own fit observes.
        unknowns: Parameters and initial values. By default those that its fit frees, or else all
            of them. Every other has the model's value.

    Returns:
        The `rank`, the `identifiable` and `unidentifiable` unknowns, the `combinations` of the
        latter that are identifiable, and what `to_fix` or `to_observe` for the rest.
    """
    given = [observe] if isinstance(observe, str) else observe
    outputs = list(given.values() if isinstance(given, Mapping) else given)
    unknowns = [unknowns] if isinstance(unknowns, str) else list(unknowns)
    if isinstance(model, FitProblem):
        if outputs or unknowns:
            raise InputError("A problem has its own outputs and unknowns. Pass its model instead.")
        question, free = _of_objective(objective_of(model)), model.free
    else:
        stated = stated_fit(model)
        outputs = outputs or [*stated.observe.values(), *stated.noise_formula.values()]
        question, free = _of_model(model, stated, outputs, unknowns), dict(stated.free)
    own = [n for n, box in free.items() if (box.varies or box.each) and n in question.names]
    text = f"This takes one value of {listing(own)} for all, as in the course of one patient."
    result = _answer(question, [Notice(Code.SHARED_VALUES_ONLY, text)] if own else [])
    warn(result.warnings)
    return result
