"""From the best point of a search to a Fit: its errors, its verdicts and its warnings."""

import dataclasses
from collections.abc import Callable, Mapping

import numpy as np

from hbvjax.analysis.threshold.reproduction import r0
from hbvjax.common.arrays import AnyArray
from hbvjax.common.errors import ComputationError, InputError, listing
from hbvjax.common.notices import Code, Notice, having
from hbvjax.fitting.objective.fit_objective import FitObjective
from hbvjax.fitting.optimisers.catalogue import METHODS
from hbvjax.fitting.optimisers.method import Search
from hbvjax.fitting.problem import FitProblem, objective_of
from hbvjax.fitting.search.inspection import Inspector, PointSummary, summary_at
from hbvjax.fitting.search.record import Run
from hbvjax.fitting.search.single_solves import models_at, solve_warnings
from hbvjax.fitting.settings.censoring import errors, sides
from hbvjax.fitting.settings.priors import prior_conflicts
from hbvjax.model.base import without_doses
from hbvjax.model.model import Model
from hbvjax.model.parameters.fields import by_entry
from hbvjax.solve.options import with_tolerances_scaled

from .identifiability import Identifiability, Source, identifiability, on_bounds, with_causes
from .optima import Optimum, other_optima
from .residuals import impossible_rows, residual_checks, residual_warnings
from .result import ConditionFit, Fit

_FOR_A_NETWORK = (
    "A large network can always follow the noise more closely, so take more steps only if the "
    "residuals show a pattern, and judge it on data that it was not fitted to."
)


def solver_error(
    objective: FitObjective, found: PointSummary, summarise: Callable[[FitObjective], PointSummary]
) -> list[Notice]:
    """Warn if a finer solve changes the likelihood, since a search would fit that error."""
    options = with_tolerances_scaled(objective.solver, 0.01)
    finer = summarise(dataclasses.replace(objective, solver=options))
    shift = abs(finer.misfit - found.misfit)
    if not finer.ok or shift < 0.1 or np.allclose(finer.mean, found.mean, rtol=1e-3, atol=0):
        return []
    text = (
        f"The solver's error matters here: a finer solve moves the log-likelihood by {shift:.2g}. "
        f"Fit again with a smaller rtol than {objective.accuracy:g} (--rtol)."
    )
    return [Notice(Code.INACCURATE_SOLVE, text)]


def _search_warnings(run: Run, advice: str, others: tuple[Optimum, ...]) -> list[Notice]:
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


def _estimate_warnings(
    bounds: dict[str, str], verdict: Identifiability, has_effects: bool
) -> list[Notice]:
    notes = []
    if bounds:
        text = f"On a bound, so set by it and not by the data: {listing(bounds, 30)}."
        notes.append(Notice(Code.ON_BOUND, text))
    if names := [name for name, source in verdict.sources.items() if source is Source.PRIOR]:
        text = f"The estimate is mostly the prior's, and not the data's, for: {listing(names, 30)}."
        notes.append(Notice(Code.FROM_PRIOR, text))
    if verdict.undetermined:
        method = "nuts" if has_effects else "profile"
        text = f"{verdict.summary} Quantities such as R0 need an interval: use {method}."
        notes.append(Notice(Code.UNDETERMINED, text))
    return notes


def _r0_if_any(model: Model) -> tuple[float | None, list[Notice]]:
    if not model.infected:
        return None, []
    try:
        return float(r0(without_doses(model))), []
    except (InputError, ComputationError) as error:
        return None, [Notice(Code.NO_R0, f"No R0 is given. {error}")]


def _by_condition(
    objective: FitObjective, estimates: dict[str, float]
) -> tuple[dict[str, ConditionFit], list[Notice]]:
    """Give the model and R0 of each condition. A plain fit has one, of no name."""
    found, notes = {}, []
    names = objective.conditions.assignment.names if objective.conditions else estimates
    for condition, model in models_at(objective, estimates).items():
        values = {**model.parameters, **model.initial_state}
        reproduction, why_none = _r0_if_any(model)
        found[condition] = ConditionFit(model, {n: float(values[n]) for n in names}, reproduction)
        notes += why_none
    return found, notes[:1]


def _noise(objective: FitObjective, found: PointSummary) -> dict[str, float]:
    """Return each series' noise level, or the root mean square of its rows' own sigmas."""
    if not objective.settings.has_rows:
        return {}
    usual = np.sqrt(np.mean(found.sigmas**2, axis=1, where=objective.is_data))
    levels = zip(objective.settings.series, (found.noise[:, 0] * usual).tolist(), strict=True)
    return {one.column: level for one, level in levels if one.distribution.noise_name}


def log_likelihood_of(objective: FitObjective, misfit: float) -> float:
    """Return the log-likelihood with all its constants. Least squares counts as Gaussian."""
    if objective.family.is_likelihood:
        return -misfit
    return float(np.log(objective.observed.weights[objective.is_data]).sum() / 2 - misfit)


def aic_and_bic(log_likelihood: float, estimates: int, size: int) -> tuple[float, float]:
    return 2 * (estimates - log_likelihood), float(estimates * np.log(size) - 2 * log_likelihood)


def assess(
    problem: FitProblem,
    point: np.ndarray,
    run: Run,
    others: Search | tuple[Optimum, ...],
    inspect: Inspector,
) -> Fit:
    """Make a Fit from the best point. `others` are other optima, or a search to find them in."""
    objective = objective_of(problem)
    found = summary_at(objective, point, inspect)
    if not (found.ok and np.isfinite(float(found.loss))):
        raise ComputationError(
            f"{run.method} ended where the model is on the edge of failing, and its loss is not a "
            "number when solved again. Narrow the bounds to where the solution stays finite."
        )
    verdict = identifiability(
        objective, point, np.asarray(found.jacobian), np.asarray(found.curvature)
    )
    on_solver = solver_error(objective, found, lambda finer: summary_at(finer, point, inspect))
    if isinstance(others, Search):
        others = other_optima(objective, others, verdict, found.curvature)
    advice = METHODS[run.method].advice if run.method in METHODS else ""
    advice = _FOR_A_NETWORK if objective.has_many_weights else advice
    fit = fit_at(
        problem, run, point, found, verdict, on_solver, _search_warnings(run, advice, others)
    )
    return dataclasses.replace(fit, other_optima=others)


def fit_at(
    problem: FitProblem,
    run: Run,
    point: np.ndarray,
    found: PointSummary,
    verdict: Identifiability,
    on_solver: list[Notice],
    on_search: list[Notice],
    individuals: Mapping[str, float] = {},
) -> Fit:
    """Make the Fit at a point. `individuals` are the patients' own values, such as k[P1]."""
    objective = objective_of(problem)
    bounds, checks, on_the_solve, on_the_rows = on_bounds(objective, point), {}, on_solver, []
    if not objective.settings.process:  # these checks are of the equations without chance
        verdict, values = with_causes(objective, verdict), objective.values_at(point)
        on_the_solve = [*solve_warnings(problem, {**values, **individuals}), *on_solver]
        checks = residual_checks(objective, found.mean, found.sigmas, found.noise, verdict.rank)
        on_the_rows = impossible_rows(objective, found.mean) or residual_warnings(objective, checks)

    estimates = by_entry({name: float(one) for name, one in objective.values_at(point).items()})
    conditions, why_none = _by_condition(objective, {**estimates, **individuals})
    only = next(iter(conditions.values())) if len(conditions) == 1 else None
    columns, is_data, joint = objective.settings.observe, objective.is_data, objective.conditions
    aic = bic = log_likelihood = None
    if objective.settings.has_rows:
        log_likelihood = log_likelihood_of(objective, float(found.misfit))
        count = len(estimates) + len(objective.settings.estimated_noise)
        aic, bic = aic_and_bic(log_likelihood, count, objective.data_points)
    censored = np.asarray(sides(objective.observed))[:, is_data.any(0)]

    def by_column(grid: AnyArray) -> dict[str, np.ndarray]:
        return dict(zip(columns, np.where(is_data, grid, np.nan)[:, is_data.any(0)], strict=True))

    return Fit(
        **vars(run),
        problem=problem,
        model=only.model if only else objective.model_at(point),
        parameters=estimates,
        loss=float(found.loss),
        rmse=float(
            np.sqrt(np.mean(errors(np.asarray(found.mean), objective.observed)[is_data] ** 2))
        ),
        r0=only.r0 if only else None,
        noise=_noise(objective, found),
        aic=aic,
        bic=bic,
        on_bounds=bounds,
        identifiability=verdict,
        t=objective.row_times[is_data.any(0)],
        observed=by_column(objective.observed.values),
        fitted=by_column(found.mean),
        negative=bool(having(Code.NEGATIVE_COMPARTMENT, on_the_solve))
        and not objective.settings.process,
        solver=objective.solver.method,
        other_optima=(),
        warnings=(
            *problem.warnings,
            *on_the_solve,
            *on_the_rows,
            *on_search,
            *_estimate_warnings(bounds, verdict, bool(individuals)),
            *prior_conflicts(objective.settings.priors, estimates),
            *why_none,
        ),
        periods=problem.periods,
        residual_checks=checks,
        negative_log_posterior=float(found.with_priors) if objective.settings.priors else None,
        conditions=conditions if joint else {},
        labels=tuple(joint.names[one] for one in joint.owners[is_data.any(0)]) if joint else (),
        log_likelihood=log_likelihood,
        censored={name: row for name, row in zip(columns, censored, strict=True) if row.any()},
        _sigmas=np.asarray(found.sigmas),
    )
