"""Estimating a population: starting values, SAEM, and then Newton's method."""

from collections.abc import Iterator, Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from hbvjax.common.arrays import as_key
from hbvjax.common.errors import ComputationError, require_count
from hbvjax.fitting.objective.fit_objective import FitObjective
from hbvjax.fitting.search.record import Run
from hbvjax.runtime.stopwatch import Stopwatch

from .cohort import Cohort
from .hierarchy import Population
from .importance import Marginal, laplace_proposal
from .modes import highest, modes_from, searched_modes
from .newton import CONVERGED, optimum_from
from .pooled import candidates, pooled_fit, with_best_noise
from .saem import saem

_LEAST_FIRST_SPREAD = 0.03  # of its scale. At zero a spread has no slope, and could not grow
_MOST_STARTS = _MODE_SEARCHES = 3
_LITTLE = 0.1  # in log-likelihood
_UNRELIABLE = 2.0  # a Monte Carlo error, at which the test of convergence means nothing
_CLEAR = 0.5  # a standard error, in its scale
_AS_GOOD = 0.5  # in log-likelihood


class SAEM(eqx.Module):
    """Stochastic approximation EM, for a problem with random effects.

    It ends with Newton's steps on the marginal likelihood, which is found by importance sampling.

    Args:
        iterations: Those of SAEM. The last quarter average.
        starts: How many runs to keep the best of. The first starts from a pooled fit, the second
            from the model's own values, and any others from random points within the bounds. By
            default there is one, or up to three while the best is in doubt.
        samples: The most samples of a patient for the log-likelihood. Fewer are drawn if its
            Monte Carlo error falls to 0.05, or for many patients 0.1.
    """

    name: ClassVar[str] = "saem"
    iterations: int = 48
    starts: int | None = None
    samples: int = 4096

    def __check_init__(self) -> None:
        for name, least in (("iterations", 4), ("starts", 1), ("samples", 256)):
            if getattr(self, name) is not None:
                require_count(name, getattr(self, name), least)

    @property
    def description(self) -> str:
        return (
            f"SAEM, {self.iterations} iterations; "
            "then Newton's method on the likelihood by importance sampling"
        )


class PopulationEstimate(NamedTuple):
    """All that a search finds of a population. A saved fit holds it."""

    vector: Float[np.ndarray, " parameters"]
    information: Float[np.ndarray, "parameters parameters"]
    modes: Float[np.ndarray, "patients coordinates"]
    log_likelihood: float
    error: float
    gain: float
    failed: Float[np.ndarray, " patients"]


class _Found(NamedTuple):
    """A `NewtonResult`, with its modes and the log-likelihood that others would add."""

    marginal: Marginal
    information: np.ndarray
    gain: float
    history: list[tuple[int, float]]
    modes: np.ndarray
    missed: float


def _run_from(
    cohort: Cohort, method: SAEM, start: np.ndarray, random: np.random.Generator
) -> _Found:
    hierarchy = cohort.hierarchy
    (typical, factor), chains = saem(cohort, start, method.iterations, random)
    least = _LEAST_FIRST_SPREAD * hierarchy.scales(np.asarray(typical))[hierarchy.varying]
    population = Population(typical, factor + np.diag(np.maximum(least - factor.diagonal(), 0)))
    modes = highest(cohort, population, modes_from(cohort, population, chains.individuals))
    proposal, vector = laplace_proposal(hierarchy, population, modes), hierarchy.vector(population)
    for _ in range(_MODE_SEARCHES):
        optimum = optimum_from(cohort, proposal, vector, method.samples, random)
        modes, missed, proposal = searched_modes(optimum.marginal, random)
        if missed < _LITTLE:
            break
        vector = optimum.marginal.vector
    return _Found(*optimum, modes.individuals[0], missed)


def _starts(cohort: Cohort, count: int, random: np.random.Generator) -> Iterator[np.ndarray]:
    yield pooled_fit(cohort, random)
    if count > 1:
        yield from with_best_noise(cohort, candidates(cohort, count - 1, random))


def _is_settled(found: Sequence[_Found]) -> bool:
    """Whether the best optimum has converged, and is clear or has been reached twice."""
    if not found:
        return False
    best = min(found, key=lambda one: one.marginal.value)
    hierarchy, vector = best.marginal.cohort.hierarchy, best.marginal.vector
    lower, upper = hierarchy.vector_bounds(vector)
    errors = np.sqrt(hierarchy.covariance(vector, best.information).diagonal())
    is_clear = (
        (errors < _CLEAR * hierarchy.vector_scales(vector)) & (lower < vector) & (vector < upper)
    )
    is_repeated = sum(one.marginal.value < best.marginal.value + _AS_GOOD for one in found) > 1
    return best.gain < CONVERGED and (is_repeated or bool(is_clear[: hierarchy.size].all()))


@np.errstate(all="ignore")  # a failed solve has an infinite misfit, and is never chosen
def estimated(
    objective: FitObjective, method: SAEM, key: PRNGKeyArray | int
) -> tuple[PopulationEstimate, Run]:
    cohort, random = Cohort(objective), np.random.default_rng(as_key(key))
    found, failures = list[_Found](), []
    with Stopwatch() as watch:
        cohort.prepare()
        for start in _starts(cohort, method.starts or _MOST_STARTS, random):
            try:
                found.append(_run_from(cohort, method, start, random))
            except ComputationError as error:
                failures.append(error)
            if method.starts is None and _is_settled(found):
                break
        if not found:
            raise failures[0]
        best = min(found, key=lambda one: one.marginal.value)
        marginal = best.marginal
    spent, history = np.array([point for one in found for point in one.history]).T
    run = Run(
        method=method.name,
        description=method.description,
        seed=int(key) if isinstance(key, int | np.integer) else None,
        converged=best.gain < CONVERGED and marginal.error < _UNRELIABLE,
        evaluations=cohort.evaluations,
        seconds=watch.seconds,
        compile_seconds=watch.compile_seconds,
        history=np.minimum.accumulate(history),
        history_evaluations=spent,
        starts=len(found) + len(failures),
        starts_at_best=sum(one.marginal.value < marginal.value + _AS_GOOD for one in found),
    )
    return PopulationEstimate(
        marginal.vector,
        best.information,
        best.modes,
        marginal.log_likelihood,
        float(np.hypot(marginal.error, best.missed)),
        best.gain,
        marginal.failed,
    ), run
