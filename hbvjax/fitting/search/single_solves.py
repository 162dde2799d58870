"""Single solves over a fit's whole period, apart from the solves of its search."""

import warnings
from collections.abc import Mapping

import numpy as np

from hbvjax.analysis.threshold.reproduction import threshold
from hbvjax.common.errors import ComputationError, InputError
from hbvjax.common.notices import Code, ModelWarning, Notice, having
from hbvjax.fitting.objective.fit_objective import FitObjective
from hbvjax.fitting.problem import FitProblem, objective_of, options_of
from hbvjax.model.base import with_values
from hbvjax.model.model import Model
from hbvjax.model.quantities import Quantity
from hbvjax.model.values import initial_numbers
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import program
from hbvjax.solve.options import RTOL, Scheme, replaced
from hbvjax.solve.simulate import Trajectory, prepare_stiffness_test, proves_stiff, simulate

_PROBES = 16
ONLY = ""  # the name of the one condition of a plain fit

_model_values = program(Effort.LOW_IN_A_COMMAND)(FitObjective.model_values)


def values_by_condition(
    objective: FitObjective, sets: Mapping[str, np.ndarray]
) -> dict[str, dict[str, np.ndarray]]:
    """Convert sets of the free parameters to the values that each condition runs with."""
    if objective.conditions is None:
        return {ONLY: dict(sets)}
    # A steady state is always found implicitly, so one program serves whatever the scheme.
    values = _model_values(objective.using(Scheme.IMPLICIT), objective.as_array(sets))
    ordered = {name: np.asarray(values[name]) for name in objective.conditions.assignment.names}
    return {
        condition: {name: value[:, place] for name, value in ordered.items()}
        for place, condition in enumerate(objective.conditions.names)
    }


def models_at(
    objective: FitObjective, values: Mapping[str, float | np.ndarray], place: int | None = None
) -> dict[str, Model]:
    """Return the model of each condition, or of that at `place`, at these values."""
    sets = {name: np.array([value], float) for name, value in values.items()}
    each = list(enumerate(values_by_condition(objective, sets).items()))
    return {
        condition: with_values(
            objective.model,
            {name: one[0] for name, one in own.items()}
            | {key: doses[index] for key, doses in objective.doses.items()},
        )
        for index, (condition, own) in (each if place is None else [each[place % len(each)]])
    }


def _outputs(objective: FitObjective) -> dict[str, str | Quantity]:
    outputs: dict[str, str | Quantity] = {name: name for name in objective.model.compartments}
    return outputs | {f"observed {one.column}": one.output for one in objective.settings.series}


def _times(objective: FitObjective, condition: str) -> np.ndarray:
    last = objective.schedule.times[-1]
    last = last[objective.conditions.names.index(condition)] if objective.conditions else last
    return np.linspace(objective.model.span[0], max(last, objective.model.span[0]), 201)


def fitted_path(problem: FitProblem, model: Model, condition: str = ONLY) -> Trajectory:
    """Solve finely for the compartments, and "observed <column>" for each series."""
    objective, options = objective_of(problem), options_of(problem)
    options = replaced(options, rtol=min(objective.accuracy, RTOL))
    times, outputs = _times(objective, condition), _outputs(objective)
    with warnings.catch_warnings(action="ignore", category=ModelWarning):
        return simulate(model, times, outputs=outputs, solver=options)


def require_steady_state(objective: FitObjective, model: Model, condition: str) -> None:
    """Raise if the condition's model should start from a steady state, and has none."""
    joint = objective.conditions
    equilibrates = joint is not None and joint.equilibrates[joint.names.index(condition)]
    if equilibrates and np.isnan(initial_numbers(model)).any():
        raise ComputationError(
            f"'{condition}' starts from a steady state, but at these values the model reaches "
            "none that is stable: it keeps moving, or cycles around an unstable one. Change the "
            "values or their bounds, or give the initial values instead."
        )


def why_it_fails(problem: FitProblem) -> str:
    """Say what goes wrong at the model's own values, if anything does."""
    objective = objective_of(problem)
    try:
        stated = objective.values_at(objective.stated_point())
        for condition, model in models_at(objective, stated).items():
            require_steady_state(objective, model, condition)
            if not (path := fitted_path(problem, model, condition)).ok:
                return having(Code.LOST_IN_NOISE, path.warnings)[0]
    except (ComputationError, InputError) as error:
        return str(error)
    return ""


def is_stiff_at(objective: FitObjective, point: np.ndarray, place: int | None = None) -> bool:
    """Whether the model is stiff at a point: in any condition, or in the one at `place`."""
    return any(
        proves_stiff(model, _times(objective, name), _outputs(objective), objective.solver)
        for name, model in models_at(objective, objective.values_at(point), place).items()
    )


def prepare_single_solves(objective: FitObjective) -> None:
    """Start compiling the test for stiffness and R0, at the model's own values."""
    point = objective.stated_point()
    name, model = next(iter(models_at(objective, objective.values_at(point), 0).items()))
    prepare_stiffness_test(model, _times(objective, name), _outputs(objective), objective.solver)
    threshold.prepare(objective.model_at(point))


def with_solver_chosen(objective: FitObjective) -> FitObjective:
    """Replace "auto" by the implicit solver if any probe is stiff, and else the explicit.

    Rates are fastest at the corners of the box, so those are probed as well as its inside.
    """
    if objective.solver.method is not Scheme.AUTO:
        return objective
    free = len(objective.lower)
    inside = np.random.default_rng(0).uniform(size=(2 * _PROBES, free))
    unit = np.vstack([np.ones(free), np.zeros(free), inside[:_PROBES].round(), inside[_PROBES:]])
    unit[:, objective.is_unbounded] = 0.5  # these have no corners, and stay at their own values
    points = objective.lower + unit * (objective.upper - objective.lower)
    stiff = is_stiff_at(objective, objective.stated_point()) or any(
        is_stiff_at(objective, point, place) for place, point in enumerate(points)
    )
    return objective.using(Scheme.IMPLICIT if stiff else Scheme.EXPLICIT)


_PASSED_ON = (Code.NEGATIVE_COMPARTMENT, Code.LOST_IN_NOISE, Code.TIMING_UNKNOWN)


def solve_warnings(problem: FitProblem, values: Mapping[str, float | np.ndarray]) -> list[Notice]:
    """Solve the fitted model more finely than the search did, and return its warnings."""
    objective = objective_of(problem)
    notes = []
    for condition, model in models_at(objective, values).items():
        try:
            path = fitted_path(problem, model, condition)
            own = [note for note in path.warnings if note.code in _PASSED_ON]
        except ComputationError as error:
            text = "The fitted model is on the edge of failing, and a finer solve does fail."
            own = [Notice(Code.INACCURATE_SOLVE, f"{text} {error}")]
        notes += own if condition == ONLY else [Notice(n.code, f"In {condition}: {n}") for n in own]
    return notes
