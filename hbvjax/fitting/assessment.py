"""From the best point of a search to a Fit: its errors, its verdicts and its warnings."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hbvjax.analysis.threshold.reproduction import r0
from hbvjax.common.arrays import AnyArray
from hbvjax.common.errors import ComputationError, InputError, listing
from hbvjax.common.notices import Code, Notice, having
from hbvjax.model.model import Model
from hbvjax.model.parameters.fields import by_entry
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import program
from hbvjax.solve.options import with_tolerances_scaled

from .identifiability import Identifiability, Source, identifiability, on_bounds
from .losses import SeriesGrid
from .objective import FitObjective
from .optima import Optimum, other_optima
from .optimisers.catalogue import METHODS
from .optimisers.method import Search
from .optimisers.multistart import ABOUT_AS_GOOD
from .optimisers.objective import Inspection
from .paths import ONLY, fitted_path, models_at
from .priors import conflicts
from .problem import FitProblem, objective_of
from .residuals import impossible_rows, residual_checks, residual_warnings
from .result import ConditionFit, Fit
from .run import Run

_PASSED_ON = (Code.NEGATIVE_COMPARTMENT, Code.LOST_IN_NOISE, Code.TIMING_UNKNOWN)
_FOR_A_NETWORK = (
    "A large network can always follow the noise more closely, so take more steps only if the "
    "residuals show a pattern, and judge it on data that it was not fitted to."
)

Inspector: TypeAlias = Callable[[FitObjective, np.ndarray], Inspection]


class _AtPoint(NamedTuple):
    mean: Float[AnyArray, "series times"]
    noise: Float[AnyArray, "series 1"]
    sigmas: SeriesGrid
    levels: Float[AnyArray, " free"] | None
    slopes: Float[AnyArray, "values free"]
    curvature: Float[AnyArray, " values"]
    loss: Float[Array, ""]
    misfit: Float[Array, ""]
    with_priors: Float[Array, ""]
    ok: Bool[AnyArray, ""]


@program(Effort.LOW)
def _at_point(objective: FitObjective, found: Inspection) -> _AtPoint:
    fitted = jnp.asarray(found.fitted)
    compared, levels = objective.loss_arguments(fitted), objective.levels
    return _AtPoint(
        compared.mean,
        compared.noise,
        compared.data.sigmas,
        levels.best(objective.family, compared.mean, objective.observed) if levels else None,
        found.slopes,
        objective.curvature(fitted, None),
        objective.loss_of(fitted),
        objective.data_misfit(fitted),
        objective.misfit(fitted, None),
        found.ok,
    )


def _looked_at(objective: FitObjective, point: np.ndarray, inspect: Inspector) -> _AtPoint:
    return jax.device_get(_at_point(objective, jax.device_get(inspect(objective, point))))


def with_best_noise(objective: FitObjective, search: Search, inspect: Inspector) -> Search:
    """The points that matter, with the levels of noise that the search had worked out for them."""
    if objective.levels is None:
        return search
    points = np.array(search.points)
    for point in points[: np.sum(search.scores < search.scores[0] + ABOUT_AS_GOOD)]:
        levels = np.asarray(_looked_at(objective, point, inspect).levels)
        best = objective.point_of(dict(zip(objective.free, levels, strict=True)))
        point[:] = np.where(np.isnan(levels), point, best)
    return search._replace(points=points)


def solve_warnings(problem: FitProblem, point: np.ndarray) -> list[Notice]:
    """From a solve that is finer than the search's. If that fails, the warning says so instead."""
    objective = objective_of(problem)
    notes = []
    for condition, model in models_at(objective, objective.values_at(point)).items():
        try:
            path = fitted_path(problem, model, condition)
            own = [note for note in path.warnings if note.code in _PASSED_ON]
        except ComputationError as error:
            text = "The fitted model is on the edge of failing, and a finer solve does fail."
            own = [Notice(Code.INACCURATE_SOLVE, f"{text} {error}")]
        notes += own if condition == ONLY else [Notice(n.code, f"In {condition}: {n}") for n in own]
    return notes


def _solver_error(
    objective: FitObjective, point: np.ndarray, found: _AtPoint, inspect: Inspector
) -> list[Notice]:
    """A search will gladly fit the solver's own error, where that is large."""
    options = with_tolerances_scaled(objective.solver, 0.01)
    finer = _looked_at(dataclasses.replace(objective, solver=options), point, inspect)
    shift = abs(finer.misfit - found.misfit)
    if not finer.ok or shift < 0.1 or np.allclose(finer.mean, found.mean, rtol=1e-3, atol=0):
        return []
    text = (
        f"The solver's error matters here: a finer solve moves the log-likelihood by {shift:.2g}. "
        f"Fit again with a smaller rtol than {objective.accuracy:g} (--rtol)."
    )
    return [Notice(Code.INACCURATE_SOLVE, text)]


def _on_the_search(run: Run, advice: str, others: tuple[Optimum, ...]) -> list[Notice]:
    notes = []
    if run.converged is False:
        text = f"{run.method} did not converge: the fit can still be improved. {advice}"
        notes.append(Notice(Code.NOT_CONVERGED, text.strip()))
    elif run.starts_at_best == 1 and run.starts != 1:
        text = (
            f"Only one of {run.starts} starts reached the best fit, so there may be a better one. "
            "Raise --starts, or compare another --seed."
        )
        notes.append(Notice(Code.BEST_REACHED_ONCE, text))
    for other in others:
        values = (f"{name} = {value:.4g}" for name, value in other.parameters.items())
        text = (
            f"Another optimum fits about as well, {other.rise:.2f} lower in log-likelihood: "
            f"{listing(values)}. Standard errors describe the best one alone."
        )
        notes.append(Notice(Code.OTHER_OPTIMA, text))
    return notes


def _on_the_estimates(bounds: dict[str, str], verdict: Identifiability) -> list[Notice]:
    notes = []
    if bounds:
        text = f"On a bound, so set by it and not by the data: {listing(bounds, 30)}."
        notes.append(Notice(Code.ON_BOUND, text))
    if names := [name for name, source in verdict.sources.items() if source is Source.PRIOR]:
        text = f"The estimate is mostly the prior's, and not the data's, for: {listing(names, 30)}."
        notes.append(Notice(Code.FROM_PRIOR, text))
    if verdict.undetermined:
        text = f"{verdict.summary} Quantities such as R0 need an interval: use profile."
        notes.append(Notice(Code.UNDETERMINED, text))
    return notes


def _r0_if_any(model: Model) -> tuple[float | None, list[Notice]]:
    try:
        return float(r0(model)), []
    except (InputError, ComputationError) as error:
        return None, [Notice(Code.NO_R0, f"No R0 is given. {error}")] if model.infected else []


def _by_condition(
    objective: FitObjective, estimates: dict[str, float]
) -> tuple[dict[str, ConditionFit], list[Notice]]:
    """A plain fit has one, of no name."""
    found, notes = {}, []
    names = objective.conditions.assignment.names if objective.conditions else estimates
    for condition, model in models_at(objective, estimates).items():
        values = {**model.parameters, **model.initial_state}
        reproduction, why_none = _r0_if_any(model)
        found[condition] = ConditionFit(model, {n: float(values[n]) for n in names}, reproduction)
        notes += why_none
    return found, notes[:1]


def _noise(objective: FitObjective, found: _AtPoint) -> dict[str, float]:
    """Where rows have sigmas of their own, their root mean square."""
    if not objective.settings.has_rows:
        return {}
    usual = np.sqrt(np.mean(found.sigmas**2, axis=1, where=objective.is_data))
    levels = zip(objective.settings.series, (found.noise[:, 0] * usual).tolist(), strict=True)
    return {one.column: level for one, level in levels if one.distribution.noise_name}


def _aic_and_bic(objective: FitObjective, misfit: float) -> tuple[float, float]:
    settings, deviance = objective.settings, 2 * misfit
    if not objective.family.is_likelihood:
        deviance -= np.log(objective.observed.weights[objective.is_data]).sum()
    count = len(settings.free) + len(settings.estimated_noise)
    return float(deviance + 2 * count), float(deviance + count * np.log(objective.data_points))


def assess(
    problem: FitProblem,
    point: np.ndarray,
    run: Run,
    rivals: Search | tuple[Optimum, ...],
    inspect: Inspector,
) -> Fit:
    """`rivals` are the other optima, or the local search among whose ends to look for them."""
    objective = objective_of(problem)
    found = _looked_at(objective, point, inspect)
    if not (found.ok and np.isfinite(found.loss)):
        raise ComputationError(
            f"{run.method} ended where the model is on the edge of failing, and its loss is not a "
            "number when solved again. Narrow the bounds to where the solution stays finite."
        )
    verdict = identifiability(
        objective, point, np.asarray(found.slopes), np.asarray(found.curvature)
    )
    bounds = on_bounds(objective, point)
    on_the_solve = [
        *solve_warnings(problem, point),
        *_solver_error(objective, point, found, inspect),
    ]
    if isinstance(rivals, Search):
        rivals = other_optima(objective, rivals, verdict, found.curvature)
    advice = METHODS[run.method].advice if run.method in METHODS else ""
    advice = _FOR_A_NETWORK if objective.has_many_weights else advice
    checks = residual_checks(objective, found.mean, found.sigmas, found.noise, verdict.rank)
    on_the_rows = impossible_rows(objective, found.mean) or residual_warnings(objective, checks)

    estimates = by_entry({name: float(one) for name, one in objective.values_at(point).items()})
    conditions, why_none = _by_condition(objective, estimates)
    only = next(iter(conditions.values())) if len(conditions) == 1 else None
    columns, is_data, joint = objective.settings.observe, objective.is_data, objective.conditions
    aic = bic = None
    if objective.settings.has_rows:
        aic, bic = _aic_and_bic(objective, float(found.misfit))

    def by_column(grid: AnyArray) -> dict[str, np.ndarray]:
        return dict(zip(columns, np.where(is_data, grid, np.nan)[:, is_data.any(0)], strict=True))

    return Fit(
        **vars(run),
        problem=problem,
        model=only.model if only else objective.model_at(point),
        parameters=estimates,
        loss=float(found.loss),
        rmse=float(np.sqrt(np.mean((found.mean - objective.observed.values)[is_data] ** 2))),
        r0=only.r0 if only else None,
        noise=_noise(objective, found),
        aic=aic,
        bic=bic,
        on_bounds=bounds,
        identifiability=verdict,
        t=objective.row_times[is_data.any(0)],
        observed=by_column(objective.observed.values),
        fitted=by_column(found.mean),
        negative=bool(having(Code.NEGATIVE_COMPARTMENT, on_the_solve)),
        solver=objective.solver.method,
        other_optima=rivals,
        warnings=(
            *problem.warnings,
            *on_the_solve,
            *on_the_rows,
            *_on_the_search(run, advice, rivals),
            *_on_the_estimates(bounds, verdict),
            *conflicts(objective.settings.priors, estimates),
            *why_none,
        ),
        periods=problem.periods,
        residual_checks=checks,
        negative_log_posterior=float(found.with_priors) if objective.settings.priors else None,
        conditions=conditions if joint else {},
        labels=tuple(joint.names[one] for one in joint.owners[is_data.any(0)]) if joint else (),
        _sigmas=np.asarray(found.sigmas),
    )
