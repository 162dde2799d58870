"""From a population's estimate to a Fit: its standard errors, its patients and its warnings."""

import dataclasses
import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy
from jaxtyping import Float

from hbvjax.common.errors import listing
from hbvjax.common.notices import Code, Notice
from hbvjax.fitting.assessment.assess import aic_and_bic, fit_at, log_likelihood_of, solver_error
from hbvjax.fitting.assessment.identifiability import identifiability_from
from hbvjax.fitting.assessment.result import Correlation, Fit, RandomEffect
from hbvjax.fitting.objective.fit_objective import FitObjective
from hbvjax.fitting.problem import FitProblem, objective_of
from hbvjax.fitting.search.inspection import PointSummary
from hbvjax.fitting.search.record import Run
from hbvjax.fitting.settings.assignment import in_condition
from hbvjax.fitting.settings.censoring import sides

from .cohort import Cohort
from .hierarchy import Hierarchy
from .likelihood import owners_of
from .method import PopulationEstimate

_MOST_ERROR = 0.3  # of the log-likelihood
_MOST_FAILED = 0.02
_NEAR_ZERO = 0.01  # of its scale


@dataclass(frozen=True)
class PopulationFit(Fit):
    """A fit with random effects, with the search's own result for saving and for sampling."""

    _estimate: PopulationEstimate = dataclasses.field(kw_only=True, repr=False)


def estimate_of(fit: Fit) -> PopulationEstimate:
    assert isinstance(fit, PopulationFit)
    return fit._estimate


def _errors(
    hierarchy: Hierarchy,
    estimate: PopulationEstimate,
    of_factor: Callable[[np.ndarray], np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """Return a function of the factor, and its standard errors by the delta method."""
    steps = 1e-7 * hierarchy.vector_scales(estimate.vector)
    vectors = [estimate.vector, *(estimate.vector + np.diag(steps))]
    value, *moved = (of_factor(np.asarray(hierarchy.population(one).factor)) for one in vectors)
    slopes = np.moveaxis(np.array(moved) - value, 0, -1) / steps
    return value, np.sqrt(
        (slopes @ hierarchy.covariance(estimate.vector, estimate.information) * slopes).sum(-1)
    )


def standard_deviations(factor: np.ndarray) -> np.ndarray:
    return np.sqrt((factor**2).sum(-1))


def correlation_matrix(factor: np.ndarray) -> np.ndarray:
    unit = factor / standard_deviations(factor)[..., None]
    return unit @ unit.mT


def correlated_pairs(hierarchy: Hierarchy) -> list[tuple[int, int]]:
    pairs = itertools.combinations(range(len(hierarchy.effects)), 2)
    return [pair for pair in pairs if hierarchy.together[pair]]


def _intervals(hierarchy: Hierarchy, estimate: PopulationEstimate) -> list[tuple[float, float]]:
    """Return the typical values' 95% intervals, as a t test on so many patients would give them."""
    patients, typical = len(estimate.modes), estimate.vector[: hierarchy.size]
    variances = hierarchy.covariance(estimate.vector, estimate.information).diagonal()
    errors = np.sqrt(variances[: hierarchy.size] * patients / (patients - 1))
    ends = typical + np.outer([-1, 1], scipy.special.stdtrit(patients - 1, 0.975) * errors)
    lower, upper = hierarchy.values(ends.clip(*hierarchy.bounds))[:, hierarchy.varying].tolist()
    return list(zip(lower, upper, strict=True))


def _effects(
    hierarchy: Hierarchy, estimate: PopulationEstimate, fit: Fit
) -> dict[str, RandomEffect]:
    sds, errors = _errors(hierarchy, estimate, standard_deviations)
    scales = hierarchy.scales(estimate.vector)[hierarchy.varying]
    effects = (estimate.modes - estimate.vector[: hierarchy.size])[:, hierarchy.varying]
    is_measured = (sds > _NEAR_ZERO * scales) | (errors < sds)
    intervals = _intervals(hierarchy, estimate)
    return {
        name: RandomEffect(
            typical=fit.parameters[name],
            sd=float(sds[i]),
            distribution=str(hierarchy.free[name].varies),
            typical_error=fit.identifiability.standard_errors[name],
            sd_error=float(errors[i])
            if is_measured[i] and errors[i] < scales[i] + sds[i]
            else None,
            shrinkage=float(1 - effects[:, i].std() / sds[i]),
            interval=None if name in fit.on_bounds else intervals[i],
        )
        for i, name in enumerate(hierarchy.effects)
    }


def _correlations(hierarchy: Hierarchy, estimate: PopulationEstimate) -> tuple[Correlation, ...]:
    (values, errors), names = _errors(hierarchy, estimate, correlation_matrix), hierarchy.effects
    is_inside = (np.abs(values) < 0.999) & (errors < 1)
    return tuple(
        Correlation(
            names[i],
            names[j],
            float(values[i, j]),
            float(errors[i, j]) if is_inside[i, j] else None,
        )
        for i, j in correlated_pairs(hierarchy)
    )


def noise_at(objective: FitObjective, vector: np.ndarray) -> Float[np.ndarray, "series 1"]:
    logs = vector[len(objective.free) :][: len(objective.settings.estimated_noise)]
    return np.asarray(objective.noise_with(np.exp(logs)))


def individual_values(
    objective: FitObjective, individuals: Float[np.ndarray, "*many patients coordinates"]
) -> dict[str, np.ndarray]:
    """Name each patient's value of each parameter that varies, as in k[P1]."""
    assert objective.conditions is not None
    hierarchy = Hierarchy(objective.settings)
    values = hierarchy.values(individuals)
    return {
        in_condition(name, patient): values[..., row, place]
        for name, place in zip(hierarchy.effects, hierarchy.varying, strict=True)
        for row, patient in enumerate(objective.conditions.names)
    }


def _summary(objective: FitObjective, estimate: PopulationEstimate) -> PointSummary:
    """Solve each patient at its mode."""
    cohort = Cohort(objective)
    found, predicted = cohort.solve(np.tile(estimate.modes, (cohort.chains, 1, 1)))
    noise, misfit = noise_at(objective, estimate.vector), found.value[0].sum()
    mean, sigmas, unused = predicted.mean[0], predicted.sigmas[0], np.zeros(0)
    return PointSummary(
        mean, noise, sigmas, None, unused, unused, misfit, misfit, misfit, np.isfinite(misfit)
    )


def _patient_warnings(objective: FitObjective, estimate: PopulationEstimate) -> list[Notice]:
    assert objective.conditions is not None
    names, owners = np.array(objective.conditions.names), owners_of(objective)
    exact = (objective.is_data & (sides(objective.observed) == 0)).sum(0)
    counts, notes = np.bincount(owners, objective.is_data.sum(0)), []
    for chosen, what in (
        (counts == 1, "only one value"),
        ((np.bincount(owners, exact) == 0) & (counts > 1), "only censored values"),
    ):
        if chosen.any():
            text = (
                f"These have {what}: {listing(names[chosen], 30)}. They are fitted, but their own "
                "estimates come mostly from the population."
            )
            notes.append(Notice(Code.TOO_FEW_POINTS, text))
    if (failing := estimate.failed > _MOST_FAILED).any():
        text = (
            f"Up to {estimate.failed.max():.0%} of the sampled effects failed to solve, or made a "
            f"compartment negative, for: {listing(names[failing])}. They count as impossible. If a "
            'rate or an initial value is "normal", make it "lognormal".'
        )
        notes.append(Notice(Code.SAMPLES_FAILED, text))
    return notes


def _population_warnings(estimate: PopulationEstimate, run: Run, fit: Fit) -> list[Notice]:
    notes = []
    if not run.converged:
        text = (
            f"saem did not converge: one more step promises {estimate.gain:.2g} in log-likelihood, "
            f"whose Monte Carlo error is {estimate.error:.2g}. Raise --iterations, --starts or "
            "--samples, or let fewer parameters vary."
        )
        notes.append(Notice(Code.NOT_CONVERGED, text))
    if estimate.error > _MOST_ERROR:
        text = (
            f"The log-likelihood has a Monte Carlo error of {estimate.error:.2g}, and AIC and BIC "
            "twice that. Raise --samples to compare models by less."
        )
        notes.append(Notice(Code.SAMPLING_ERROR, text))
    if names := [name for name, one in fit.population.items() if one.sd_error is None]:
        text = (
            f"The data do not measure how these vary: {listing(names)}. Their sd has no standard "
            "error, and may be zero. Try the fit without their `varies`."
        )
        notes.append(Notice(Code.SPREAD_UNDETERMINED, text))
    if pairs := [f"{c.first} and {c.second}" for c in fit.correlations if c.standard_error is None]:
        text = f"The data do not measure the correlation of {listing(pairs)}. Try the fit without."
        notes.append(Notice(Code.SPREAD_UNDETERMINED, text))
    return notes


def population_fit(problem: FitProblem, estimate: PopulationEstimate, run: Run) -> Fit:
    """Make the Fit, whose `fitted` values and `conditions` are those of each patient's mode."""
    objective = objective_of(problem)
    cohort, free = Cohort(objective), len(objective.free)
    hierarchy = cohort.hierarchy
    point = objective.point_of(
        dict(zip(objective.free, hierarchy.values(estimate.vector), strict=True))
    )
    covariance = hierarchy.covariance(estimate.vector, estimate.information)
    per_point = objective.coordinates.derivatives(point) / hierarchy.slopes(estimate.vector)
    root = np.linalg.inv(np.linalg.cholesky(covariance[:free, :free])) * per_point
    fitted = min(cohort.patients * len(hierarchy.effects) + free, objective.data_points - 1)
    verdict = identifiability_from(objective, point, root, fitted)

    individuals = {n: float(v) for n, v in individual_values(objective, estimate.modes).items()}
    found = _summary(objective, estimate)
    on_solver = solver_error(objective, found, lambda finer: _summary(finer, estimate))
    fit = fit_at(problem, run, point, found, verdict, on_solver, [], individuals)

    log_likelihood = log_likelihood_of(objective, -estimate.log_likelihood)
    aic, bic = aic_and_bic(log_likelihood, len(estimate.vector), cohort.patients)
    prior = cohort.priors(estimate.vector[: hierarchy.size])[0]
    columns, errors = list(objective.settings.observe), np.sqrt(covariance.diagonal())
    fit = dataclasses.replace(
        fit,
        loss=-log_likelihood,
        log_likelihood=log_likelihood,
        log_likelihood_error=estimate.error,
        negative_log_posterior=prior - log_likelihood if objective.settings.priors else None,
        aic=aic,
        bic=bic,
        population=_effects(hierarchy, estimate, fit),
        correlations=_correlations(hierarchy, estimate),
        noise_errors={
            columns[row]: fit.noise[columns[row]] * float(errors[place])
            for place, rows in enumerate(hierarchy.noise, start=free)
            for row in rows
        },
    )
    notes = [*_population_warnings(estimate, run, fit), *_patient_warnings(objective, estimate)]
    fit = dataclasses.replace(fit, warnings=(*fit.warnings, *notes))
    return PopulationFit(**vars(fit), _estimate=estimate)
