"""Where SAEM starts: the pooled fit, in which every patient has the same values."""

import numpy as np
from jaxtyping import Float

from .cohort import Cohort
from .likelihood import Misfits
from .steps import noise_steps, projected_step

_CANDIDATES, _STARTS = 24, 4
_ITERATIONS = 40
_SETTLED = 0.01  # in log-likelihood, for each patient

Typicals = Float[np.ndarray, "sets coordinates"]


def _pooled(cohort: Cohort, typicals: Typicals) -> Misfits:
    """Solve every patient at each set of values, in calls of a shape that is compiled anyway."""
    size = cohort.chains
    rows = np.arange(-(-len(typicals) // size) * size).reshape(-1, size) % len(typicals)
    calls = (np.repeat(typicals[own, None], cohort.patients, 1) for own in rows)
    found = zip(*(misfits for misfits, _ in cohort.solve_each(calls)), strict=True)
    return Misfits(*(np.concatenate(parts)[: len(typicals)] for parts in found))


def with_best_noise(cohort: Cohort, typicals: Typicals) -> Typicals:
    steps = noise_steps(cohort, _pooled(cohort, typicals))
    return np.clip(
        typicals + np.pad(steps, [(0, 0), (len(cohort.hierarchy.free), 0)]),
        *cohort.hierarchy.bounds,
    )


def candidates(cohort: Cohort, count: int, random: np.random.Generator) -> Typicals:
    """Return the model's own values, and then random ones. Half are even in their logarithms."""
    hierarchy, objective = cohort.hierarchy, cohort.objective
    lower, upper = objective.coordinates.values(np.array([objective.lower, objective.upper]))
    shares = random.uniform(size=(count, len(lower)))
    least = np.where(lower > 0, lower, 1e-6 * upper)
    is_log = (lower >= 0) & (objective.is_log | (np.arange(count) % 2 == 0)[:, None])
    values = np.where(is_log, least * (upper / least) ** shares, lower + shares * (upper - lower))
    values[0] = objective.coordinates.values(objective.stated_point())
    coordinates = hierarchy.coordinates(values)
    coordinates = np.where(
        np.isfinite(coordinates), coordinates, hierarchy.coordinates((lower + upper) / 2)
    )
    return np.pad(coordinates, [(0, 0), (0, len(hierarchy.noise))])


def _step(cohort: Cohort, typical: np.ndarray, found: Misfits, damping: float) -> np.ndarray:
    """Return Levenberg and Marquardt's step in the free parameters."""
    hierarchy, free = cohort.hierarchy, len(cohort.hierarchy.free)
    _, of_priors, prior_information = cohort.priors(typical)
    scales = hierarchy.scales(typical)[:free]
    curvature = (found.information.sum(0) + np.diag(prior_information))[:free, :free]
    curvature += np.diag(damping * curvature.diagonal() + scales**-2)
    gradient = (found.gradient.sum(0) + of_priors)[:free]
    step = projected_step(curvature, gradient, typical[:free], hierarchy.bounds[:, :free])
    return step / max(1, np.abs(step / scales).max())


def pooled_fit(cohort: Cohort, random: np.random.Generator) -> Float[np.ndarray, " coordinates"]:
    """Descend from the model's own values and from the best of some random ones."""

    def totals(typicals: Typicals, found: Misfits) -> np.ndarray:
        # A patient who cannot be solved at these values may yet be at their own.
        values = np.minimum(found.value, 1e6 * np.abs(found.value).min(1, keepdims=True) + 1e6)
        return values.sum(1) + [cohort.priors(one)[0] for one in typicals]

    typicals, free = candidates(cohort, _CANDIDATES, random), len(cohort.hierarchy.free)
    typicals[:, free:] = with_best_noise(cohort, typicals[:1])[:, free:]
    found = _pooled(cohort, typicals)
    kept = np.append(0, 1 + np.argsort(totals(typicals, found)[1:])[: _STARTS - 1])
    typicals, found = typicals[kept], Misfits(*(part[kept] for part in found))
    values, damping = totals(typicals, found), np.full(_STARTS, 1e-2)
    for _ in range(_ITERATIONS):
        each = zip(typicals, map(Misfits, *found), damping, strict=True)
        steps = np.hstack([[_step(cohort, *one) for one in each], noise_steps(cohort, found)])
        tried = np.clip(typicals + steps, *cohort.hierarchy.bounds)
        there = _pooled(cohort, tried)
        gains = np.nan_to_num(values - totals(tried, there))
        for old, new in zip(
            (typicals, values, *found), (tried, values - gains, *there), strict=True
        ):
            old[gains > 0] = new[gains > 0]
        damping *= np.where(gains > 0, 0.3, 5)
        if ((np.abs(gains) < _SETTLED * cohort.patients) | (damping > 1e3)).all():
            break
    return typicals[values.argmin()]
