"""The parametric bootstrap."""

import itertools
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float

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
from hbvjax.fitting.optimisers.marquardt_steps import starts_at
from hbvjax.fitting.optimisers.multistart import descend
from hbvjax.fitting.problem import objective_of
from hbvjax.fitting.settings.checked import require_no_effects, require_no_process
from hbvjax.fitting.settings.priors import prior_gradients
from hbvjax.runtime.eager import eager
from hbvjax.runtime.progress import with_bar
from hbvjax.solve.failures import failure_warnings

from .draws import Draws, set_by_prior, undetermined_parameters, with_r0

_BLOCK = 32
_ITERATIONS = 300
_AS_GOOD = 0.05


def fitted_grid(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """Return the means and the noise on the grid of the problem's observations."""
    objective = objective_of(fit.problem)
    mean = np.ones(objective.is_data.shape)
    mean[:, objective.is_data.any(0)] = np.nan_to_num(list(fit.fitted.values()), nan=1.0)
    estimated = np.array([[fit.noise.get(column, 1.0)] for column in fit.fitted])
    fixed = np.asarray(objective.fixed_noise)
    noise = np.where(np.isnan(fixed), estimated, fixed)
    if (spare := residual_freedom(fit)) is not None:
        # The residuals of a fit are smaller than the noise, by the directions that it absorbs.
        excess = objective.data_points / max(spare, 1)
        for row in itertools.chain(*objective.settings.estimated_noise):
            noise[row] = objective.settings.series[row].distribution.widened(noise[row], excess)
    return mean, noise


def prior_draws(fit: Fit, random: np.random.Generator, count: int) -> Float[np.ndarray, "n priors"]:
    """Draw from each prior, by Latin hypercube, so that a few draws give its quantiles well."""
    priors, free = objective_of(fit.problem).settings.priors, fit.problem.free
    drawn = np.empty((count, len(priors)))
    for column, (name, prior) in enumerate(priors.items()):
        shares = (1 + random.permutation(count)) / (1 + count)
        drawn[:, column] = prior.quantiles(shares, free[name].lower, free[name].upper)
    return drawn


def _prior_slopes(fit: Fit, drawn: np.ndarray) -> np.ndarray:
    """Return the slopes which, added to the log-priors, move their modes to the `drawn` values.

    A parameter that the data say nothing of is then refitted to its draw. The pull of the data,
    which is the prior's own slope at the estimate, is taken off, since the new data lack it.
    """
    priors = objective_of(fit.problem).settings.priors
    values = np.vstack([[fit.parameters[name] for name in priors], drawn])
    gradients = prior_gradients(tuple(priors.values()) * len(values), values.ravel())
    pull, *slopes = np.reshape(np.asarray(gradients)[0], values.shape)
    return np.where(np.isin(list(priors), set_by_prior(fit)), 0.0, pull) + slopes


def _noise_levels(fit: Fit, noise: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Draw the size of estimated noise, where `band_over` cannot widen by Student's t."""
    settings, spare = objective_of(fit.problem).settings, residual_freedom(fit)
    if spare is None or not settings.priors:
        return noise
    drawn, spare = np.array(noise), max(spare, 1)
    excess = spare / random.chisquare(spare)
    for row in itertools.chain(*settings.estimated_noise):
        drawn[row] = settings.series[row].distribution.widened(noise[row], excess)
    return drawn


def replicated(fit: Fit, random: np.random.Generator, drawn: np.ndarray) -> np.ndarray:
    """Draw a context for each row of `prior_draws`: new data, and each prior moved to its draw.

    Priors that stayed would pull each replicate a second time, and make the spread too small.
    """
    objective, (mean, noise) = objective_of(fit.problem), fitted_grid(fit)
    rows = objective.is_data.any(0)  # so that padding uses up no random numbers
    mean, observed = jax.tree.map(lambda grid: grid[:, rows], (mean, observed_in(fit)))
    grids = np.ones((len(drawn), *objective.is_data.shape))
    grids[..., rows] = [
        objective.family.draw(random, mean, observed, _noise_levels(fit, noise, random))
        for _ in drawn
    ]
    data = grids.reshape(len(drawn), -1)
    return np.hstack([data, _prior_slopes(fit, drawn)]) if drawn.size else data


def _at_prior_draws(fit: Fit, points: np.ndarray, drawn: np.ndarray) -> np.ndarray:
    """Start what only its prior determines at its draw, since a flat prior would not move it."""
    objective, names = objective_of(fit.problem), set_by_prior(fit)
    values = objective.coordinates.values(points)
    values[:, np.isin(list(objective.free), list(objective.settings.priors))] = drawn
    moved = np.clip(objective.coordinates.points(values), *objective.bounds)
    return np.where(np.isin(list(objective.free), names), moved, points)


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
    require_no_effects(objective.settings, "The bootstrap", "Use nuts (--method nuts)")
    require_no_process(objective.settings, "The bootstrap", "Use profile, or project the fit")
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
        if undetermined_parameters(fit):
            text = (
                "Some parameters are undetermined or on a bound. Their intervals are given as "
                "their whole range, and the spread of R0 among the draws may be too "
                "small: use profile."
            )
            notes.append(Notice(Code.UNDETERMINED, text))
        kept = {name: draws[None, solved] for name, draws in values.items()}
        return Draws(fit, "bootstrap", kept, assumption, tuple(notes))

    of_priors = prior_draws(fit, random, replicates)
    for done in range(0, replicates, _BLOCK):
        drawn = of_priors.take(range(done, done + _BLOCK), axis=0, mode="wrap")
        data = replicated(fit, random, drawn)
        anywhere = random.uniform(objective.lower, objective.upper, (_BLOCK, optima.shape[1]))
        points = np.vstack([optima[np.arange(_BLOCK) % len(optima)], anywhere])
        points = _at_prior_draws(fit, points, np.vstack([drawn, drawn]))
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
