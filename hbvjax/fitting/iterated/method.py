"""Iterated filtering: its starts, its passes, and the Fit that it ends with."""

import dataclasses
from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from hbvjax.common.arrays import as_key
from hbvjax.common.errors import ComputationError, require_count
from hbvjax.common.notices import Code, Notice
from hbvjax.fitting.assessment.assess import fit_at
from hbvjax.fitting.assessment.identifiability import identifiability_from
from hbvjax.fitting.assessment.result import Fit
from hbvjax.fitting.filtering.likelihood import filtered, new_keys, on_grid, weighed_at
from hbvjax.fitting.problem import FitProblem, objective_of
from hbvjax.fitting.search.inspection import PointSummary
from hbvjax.fitting.search.record import Run
from hbvjax.runtime.progress import advance
from hbvjax.runtime.stopwatch import Stopwatch

from .quadratic import CONVERGED, Maximum, maximum_near
from .surface import Surface

FILTERS = 8  # for the final log-likelihood
_FIRST_SIZE, _LAST_SIZE = 0.4, 0.05  # of the parameters' scales, over one pass
_AS_GOOD = 1.0  # in log-likelihood


class IteratedFiltering(eqx.Module):
    """Iterated filtering (IF2), for a problem that has a `process`.

    It ends with a quadratic through the likelihood near the best swarm, which gives the maximum and
    the standard errors.

    Args:
        iterations: The passes of each swarm through the data.
        starts: How many swarms. The first starts at the fit of the ODE, the second at the model's
            own values, and any others at random around the first.
    """

    name: ClassVar[str] = "if2"
    iterations: int = 25
    starts: int = 4

    def __check_init__(self) -> None:
        require_count("iterations", self.iterations)
        require_count("starts", self.starts)

    @property
    def description(self) -> str:
        return (
            f"iterated filtering, {self.iterations} passes from {self.starts} starts; then a "
            "quadratic through the likelihood"
        )


class FilterEstimate(NamedTuple):
    """All that the search finds. A saved fit holds it, with the keys of the final filters."""

    point: Float[np.ndarray, " estimates"]
    root: Float[np.ndarray, "estimates estimates"]
    gain: float
    keys: np.ndarray


@dataclasses.dataclass(frozen=True)
class IteratedFit(Fit):
    """A fit by iterated filtering, with the search's own result for saving and for intervals."""

    _estimate: FilterEstimate = dataclasses.field(kw_only=True, repr=False)


def filter_estimate_of(fit: Fit) -> FilterEstimate:
    assert isinstance(fit, IteratedFit)
    return fit._estimate


def _starts(surface: Surface, count: int, of_ode: Fit | None) -> np.ndarray:
    objective, settings = surface.objective, surface.objective.settings
    levels = of_ode.noise if of_ode else {}
    noise = [
        min(levels.get(one.column, 10.0), 100.0)
        if one.distribution.is_of_counts
        else levels.get(one.column, 1.0)
        for one in (settings.series[rows[0]] for rows in settings.estimated_noise)
    ]
    stated = np.asarray(objective.stated_values())
    fitted = list(of_ode.parameters.values()) if of_ode else stated
    first, second = surface.points(np.array([[*fitted, *noise], [*stated, *noise]]))
    others = first + 0.5 * surface.scales(first) * surface.random.normal(size=(count, len(first)))
    return np.clip(np.vstack([first, second, others])[:count], *surface.bounds)


def iterated(
    problem: FitProblem, method: IteratedFiltering, key: PRNGKeyArray | int, of_ode: Fit | None
) -> tuple[FilterEstimate, Run]:
    surface = Surface(problem, np.random.default_rng(as_key(key)))

    def sizes() -> Iterator[float]:
        for done, size in enumerate(np.geomspace(_FIRST_SIZE, _LAST_SIZE, method.iterations)):
            advance(0.5 * done / method.iterations)
            yield size

    with Stopwatch() as watch:
        ends, history = surface.climbed(_starts(surface, method.starts, of_ode), sizes())
        heights = surface.heights(ends, 4)
        found = Maximum(ends[heights.argmax()], np.eye(ends.shape[1]), np.inf)
        if np.isfinite(heights.max()):
            found = maximum_near(surface, found.point)
    run = Run(
        method=method.name,
        description=method.description,
        seed=int(key) if isinstance(key, int | np.integer) else None,
        converged=found.gain < CONVERGED,
        evaluations=surface.evaluations,
        seconds=watch.seconds,
        compile_seconds=watch.compile_seconds,
        history=np.minimum.accumulate(-history),
        history_evaluations=method.starts * np.arange(1, len(history) + 1),
        starts=method.starts,
        starts_at_best=int((heights > heights.max() - _AS_GOOD).sum()),
    )
    return FilterEstimate(*found, new_keys(surface.random, FILTERS)), run


def _search_warnings(run: Run) -> list[Notice]:
    if not run.converged:
        text = (
            "if2 did not converge: the likelihood near its best point shows no clear maximum. Use "
            "more particles, raise --iterations, or free fewer parameters."
        )
        return [Notice(Code.NOT_CONVERGED, text)]
    text = f"Only one of {run.starts} starts reached the best fit. Raise --starts or --iterations."
    is_alone = run.starts_at_best == 1 and run.starts != 1
    return [Notice(Code.BEST_REACHED_ONCE, text)] if is_alone else []


def iterated_fit(problem: FitProblem, estimate: FilterEstimate, run: Run) -> Fit:
    """Make the Fit, whose `fitted` values are predictions of each row from those before it."""
    surface, objective = Surface(problem, np.random.default_rng(0)), objective_of(problem)
    values, free = surface.values(estimate.point), len(objective.free)
    weighed = weighed_at(objective, surface.plan, values, estimate.keys)
    result = filtered(objective, surface.plan, values, weighed)
    if not np.isfinite(result.log_likelihood):
        raise ComputationError(
            f"if2 found no values at which the data are possible. {' '.join(result.warnings)}"
        )
    point = objective.point_of(dict(zip(objective.free, values, strict=False)))
    natural = np.where(surface.is_log, values, 1.0)[:, None] * estimate.root
    own = natural[:free] / objective.coordinates.derivatives(point)[:, None]
    root = np.linalg.inv(np.linalg.cholesky(own @ own.T))
    predicted = np.moveaxis(np.mean(weighed.predicted, 0), 2, -1)
    mean, sigmas = np.moveaxis(
        np.nan_to_num(on_grid(objective, surface.plan, predicted), nan=1.0), -1, 0
    )
    loss, unused = jnp.array(-result.log_likelihood), np.zeros(0)
    with_priors = loss - surface.log_priors(estimate.point[None])[0]
    noise = objective.noise_with(values[free:])
    found = PointSummary(
        mean, noise, sigmas, None, unused, unused, loss, loss, with_priors, np.array(True)
    )
    verdict = identifiability_from(objective, point, root, free)
    fit = fit_at(problem, run, point, found, verdict, [*result.warnings], _search_warnings(run))
    columns, errors = list(objective.settings.observe), np.linalg.norm(natural, axis=1)
    of_noise = {
        columns[row]: float(errors[place])
        for place, rows in enumerate(objective.settings.estimated_noise, start=free)
        for row in rows
    }
    fit = dataclasses.replace(
        fit, filter=result, log_likelihood_error=result.error, noise_errors=of_noise
    )
    return IteratedFit(**vars(fit), _estimate=estimate)
