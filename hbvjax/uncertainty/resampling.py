"""The parametric bootstrap."""

import itertools
from collections.abc import Callable

import jax
import numpy as np

from hbvjax.common.errors import require_count
from hbvjax.common.notices import Code, Notice, warn
from hbvjax.fitting.assessment.result import (
    Fit,
    noise_assumption,
    noise_warnings,
    observed_in,
    optimal_points,
    residual_freedom,
)
from hbvjax.fitting.optimisers.marquardt_steps import descend, starts_at
from hbvjax.fitting.problem import objective_of
from hbvjax.fitting.settings.priors import prior_gradients
from hbvjax.runtime.eager import eager
from hbvjax.runtime.progress import with_bar
from hbvjax.solve.failures import failure_warnings

from .draws import Draws, with_r0

_BLOCK = 32
_ITERATIONS = 300
_AS_GOOD = 0.05


def fitted_grid(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """Return the means and the noise on the grid of the problem's observations."""
    objective = objective_of(fit.problem)
    mean = np.ones(objective.is_data.shape)
    mean[:, objective.is_data.any(0)] = np.nan_to_num(list(fit.fitted.values()), nan=1.0)
    estimated = np.array([[fit.noise.get(column, 1.0)] for column in fit.fitted])
    noise = np.where(np.isnan(objective.fixed_noise), estimated, objective.fixed_noise)
    if (spare := residual_freedom(fit)) is not None:
        # The residuals of a fit are smaller than the noise, by the directions that it absorbs.
        excess = objective.data_points / max(spare, 1)
        for row in itertools.chain(*objective.settings.estimated_noise):
            noise[row] = objective.settings.series[row].distribution.widened(noise[row], excess)
    return mean, noise


def replicated(fit: Fit, random: np.random.Generator, count: int) -> np.ndarray:
    """Draw contexts for the objective: new data, and each prior anew around the estimate.

    Priors that stayed would pull each replicate a second time, and make the spread too small.
    """
    objective, (mean, noise) = objective_of(fit.problem), fitted_grid(fit)
    rows = objective.is_data.any(0)  # so that padding uses up no random numbers
    mean, observed = jax.tree.map(lambda grid: grid[:, rows], (mean, observed_in(fit)))
    grids = np.ones((count, *objective.is_data.shape))
    grids[..., rows] = [objective.family.draw(random, mean, observed, noise) for _ in range(count)]
    data = grids.reshape(count, -1)
    if not (priors := objective.settings.priors):
        return data
    estimates = np.array([fit.parameters[name] for name in priors])
    gradients, spreads = np.asarray(prior_gradients(tuple(priors.values()), estimates))
    return np.hstack([data, random.normal(gradients, spreads, (count, len(priors)))])


@eager()
@with_bar("Resampling")
def bootstrap(
    fit: Fit,
    replicates: int = 200,
    *,
    seed: int = 0,
    progress: Callable[[Draws, float], None] | None = None,
) -> Draws:
    """Refit to data drawn from the fitted model and its noise.

    Args:
        fit: A fit under any loss but the integral.
        replicates: How many sets of data to draw and fit.
        seed: The same one gives the same draws.
        progress: Called with the draws finished so far, and their share of the whole.

    Returns:
        The draws of each parameter and of R0, with `interval(name)`.
    """
    result = bootstrap_quietly(fit, replicates, seed, progress)
    warn(result.warnings)
    return result


def bootstrap_quietly(
    fit: Fit, replicates: int, seed: int, progress: Callable[[Draws, float], None] | None = None
) -> Draws:
    require_count("replicates", replicates, 2)
    assumption = noise_assumption(fit)
    objective = objective_of(fit.problem)
    random = np.random.default_rng(seed)
    optima = optimal_points(fit)
    blocks: list[dict[str, np.ndarray]] = []
    unconverged = 0

    def so_far() -> Draws:
        values = {n: np.hstack([block[n] for block in blocks])[:replicates] for n in blocks[0]}
        solved = np.isfinite(next(iter(values.values())))
        advice = "The model cannot be solved near some of their optima: narrow the bounds."
        notes = noise_warnings(fit) + failure_warnings(
            solved, "replicates", advice, among=replicates
        )
        if unconverged:
            notes.append(Notice(Code.NOT_CONVERGED, f"{unconverged} replicates did not converge."))
        if fit.identifiability.undetermined or fit.on_bounds:
            text = (
                "Some parameters are undetermined or on a bound. Their intervals are given as "
                "their whole range, and the spread of R0 among the draws may be too "
                "small: use profile."
            )
            notes.append(Notice(Code.UNDETERMINED, text))
        kept = {name: draws[None, solved] for name, draws in values.items()}
        return Draws(fit, "bootstrap", kept, assumption, tuple(notes))

    for done in range(0, replicates, _BLOCK):
        data = replicated(fit, random, _BLOCK)
        anywhere = random.uniform(objective.lower, objective.upper, (_BLOCK, optima.shape[1]))
        points = np.vstack([optima[np.arange(_BLOCK) % len(optima)], anywhere])
        starts = starts_at(objective, points, np.vstack([data, data]))
        found = descend(objective, starts, _ITERATIONS)
        # Starting from the estimate alone would never move along a direction that is flat.
        fresh = found.scores[_BLOCK:] <= found.scores[:_BLOCK] + _AS_GOOD
        chosen = np.arange(_BLOCK) + _BLOCK * fresh
        unconverged += int((~found.converged[chosen])[: replicates - done].sum())
        points = np.where(np.isfinite(found.scores[chosen, None]), found.points[chosen], np.nan)
        blocks.append(with_r0(fit, objective.values_at(points)))
        if progress:
            progress(so_far(), min(1.0, (done + _BLOCK) / replicates))
    return so_far()
