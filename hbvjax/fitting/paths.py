"""Single solves over a fit's whole period, apart from the solves of its search."""

import functools
import warnings

import numpy as np

from hbvjax.common.errors import ComputationError
from hbvjax.common.notices import ModelWarning
from hbvjax.model.model import Model
from hbvjax.model.quantities import Quantity
from hbvjax.solve.simulate import Trajectory, proves_stiff, simulate
from hbvjax.solve.solver import Scheme

from .objective import FitObjective
from .problem import FitProblem, objective_of

_PROBES = 16
_MOST_STEPS = 100_000


def _outputs(objective: FitObjective) -> dict[str, str | Quantity]:
    outputs: dict[str, str | Quantity] = {name: name for name in objective.model.compartments}
    return outputs | {f"observed {one.column}": one.output for one in objective.settings.series}


def _times(objective: FitObjective) -> np.ndarray:
    return np.linspace(objective.model.span[0], objective.schedule.times[-1], 201)


def fitted_path(problem: FitProblem, model: Model) -> Trajectory:
    """A fine solve: the compartments, and "observed <column>" for each series."""
    objective = objective_of(problem)
    solve = functools.partial(
        simulate,
        model,
        _times(objective),
        outputs=_outputs(objective),
        solver=problem.settings["solver"],
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)
        try:
            return solve(max_steps=objective.solver.max_steps)  # compiled already, by the probes
        except ComputationError:
            return solve(max_steps=_MOST_STEPS)


def is_stiff_at(objective: FitObjective, point: np.ndarray) -> bool:
    model = objective.model_at(point)
    return proves_stiff(model, _times(objective), _outputs(objective), objective.solver)


def with_solver_settled(objective: FitObjective) -> FitObjective:
    """For "auto", the implicit solver if the model is stiff anywhere that is probed.

    Rates are fastest at the corners of the box, so those are probed as well as its inside.
    """
    if objective.solver.scheme is not Scheme.AUTO:
        return objective
    free = len(objective.lower)
    inside = np.random.default_rng(0).uniform(size=(2 * _PROBES, free))
    unit = np.vstack([np.ones(free), np.zeros(free), inside[:_PROBES].round(), inside[_PROBES:]])
    points = [
        objective.stated_point(),
        *(objective.lower + unit * (objective.upper - objective.lower)),
    ]
    stiff = any(is_stiff_at(objective, point) for point in points)
    return objective.using(Scheme.IMPLICIT if stiff else Scheme.EXPLICIT)
