"""From the best point of a search to a Fit: its errors, its verdicts and its warnings."""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hbvjax.analysis.threshold.reproduction import r0
from hbvjax.common.arrays import AnyArray, item
from hbvjax.common.errors import ComputationError, InputError, listing
from hbvjax.common.notices import Code, ModelWarning, Notice, having
from hbvjax.model.base import with_values
from hbvjax.model.model import Model
from hbvjax.model.quantities import Quantity
from hbvjax.solve.simulate import Trajectory, simulate
from hbvjax.solve.tiling import shared_tile_size, spread

from .identifiability import Identifiability, identifiability, on_bounds
from .objective import FitObjective
from .optimisers.marquardt import STARTS, TILE
from .optimisers.objective import jacobians
from .problem import FitProblem, objective_of
from .result import Fit
from .run import Run


class _AtPoint(NamedTuple):
    mean: Float[AnyArray, "series times"]
    noise: Float[AnyArray, "series 1"]
    slopes: Float[AnyArray, "values free"]
    curvature: Float[AnyArray, " values"]
    loss: Float[Array, ""]
    misfit: Float[Array, ""]


@jax.jit
def _inspect(objective: FitObjective, point: Array) -> _AtPoint:
    # In the tiles that Levenberg-Marquardt uses, so that the Jacobian is traced once for both.
    size = shared_tile_size(STARTS, TILE)
    copies = jnp.broadcast_to(point, (size * jax.device_count(), len(point)))
    linear = item(spread(lambda points: jacobians(objective, points), copies, size), 0)
    fitted = linear.measured.fitted
    compared = objective.comparison(fitted)
    return _AtPoint(
        compared.mean,
        compared.noise,
        linear.fitted_slopes,
        objective.curvature(fitted, None),
        objective.loss_of(fitted),
        objective.misfit(fitted, None),
    )


def fitted_path(problem: FitProblem, model: Model) -> Trajectory:
    """A fine solve, independent of the fit's own: the compartments and "observed <column>"."""
    objective = objective_of(problem)
    outputs: dict[str, str | Quantity] = {name: name for name in model.compartments}
    outputs |= {f"observed {one.column}": one.output for one in objective.settings.series}
    times = np.linspace(model.span[0], objective.schedule.times[-1], 201)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)
        return simulate(
            model, times, outputs=outputs, solver=objective.solver.scheme, max_steps=10**5
        )


def _model_at(objective: FitObjective, point: np.ndarray) -> Model:
    values = objective.values_at(point)
    return with_values(objective.model, {name: np.float64(values[name]) for name in values})


def negatives(problem: FitProblem, point: np.ndarray) -> list[Notice]:
    path = fitted_path(problem, _model_at(objective_of(problem), point))
    return having(Code.NEGATIVE_COMPARTMENT, path.warnings)


def _cautions(run: Run, bounds: dict[str, str], verdict: Identifiability) -> list[Notice]:
    notes = []
    if run.converged is False:
        text = f"{run.method} did not converge. Give it more iterations, or use hybrid."
        notes.append(Notice(Code.NOT_CONVERGED, text))
    if bounds:
        text = f"On a bound, so set by it and not by the data: {listing(bounds, 30)}."
        notes.append(Notice(Code.ON_BOUND, text))
    if verdict.undetermined:
        text = f"{verdict.summary} Quantities such as R0 need an interval: use profile."
        notes.append(Notice(Code.UNDETERMINED, text))
    return notes


def _r0_if_any(model: Model) -> tuple[float | None, list[Notice]]:
    try:
        return float(r0(model)), []
    except (InputError, ComputationError) as error:
        return None, [Notice(Code.NO_R0, f"No R0 is given. {error}")] if model.infected else []


def _aic_and_bic(objective: FitObjective, misfit: float) -> tuple[float, float]:
    settings, family = objective.settings, objective.family
    deviance = 2 * misfit
    if not family.is_likelihood:
        noise_levels = 1
        deviance -= np.log(objective.observed.weights[objective.is_data]).sum()
    elif family.noise_name:
        noise_levels = len(settings.series) - len(settings.fixed_noise)
    else:
        noise_levels = 0
    count = len(settings.free) + noise_levels
    return float(deviance + 2 * count), float(deviance + count * np.log(objective.data_points))


def assess(problem: FitProblem, point: np.ndarray, run: Run) -> Fit:
    objective = objective_of(problem)
    model = _model_at(objective, point)
    found = jax.device_get(_inspect(objective, point))
    verdict = identifiability(objective, point, found.slopes, found.curvature)
    bounds = on_bounds(objective, point)
    below = negatives(problem, point)
    reproduction, why_none = _r0_if_any(model)

    columns, is_data = objective.settings.observe, objective.is_data
    noise: dict[str, float] = {}
    aic = bic = None
    if objective.settings.loss != "integral":
        aic, bic = _aic_and_bic(objective, float(found.misfit))
        if objective.family.noise_name:
            noise = dict(zip(columns, found.noise[:, 0].tolist(), strict=True))

    def by_column(grid: AnyArray) -> dict[str, np.ndarray]:
        return dict(zip(columns, np.where(is_data, grid, np.nan)[:, is_data.any(0)], strict=True))

    return Fit(
        **vars(run),
        problem=problem,
        model=model,
        parameters={name: float(value) for name, value in objective.values_at(point).items()},
        loss=float(found.loss),
        rmse=float(np.sqrt(np.mean((found.mean - objective.observed.values)[is_data] ** 2))),
        r0=reproduction,
        noise=noise,
        aic=aic,
        bic=bic,
        on_bounds=bounds,
        identifiability=verdict,
        t=objective.schedule.row_times[is_data.any(0)],
        observed=by_column(objective.observed.values),
        fitted=by_column(found.mean),
        negative=bool(below),
        warnings=(*problem.warnings, *below, *_cautions(run, bounds, verdict), *why_none),
    )
