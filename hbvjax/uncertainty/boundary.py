"""Parameter sets on the boundary of a fit's confidence region, where it is not identifiable.

Where a direction is undetermined, the spread of a bootstrap describes the optimiser. But the
profile interval of any prediction is its range over all the sets whose likelihood is within the
threshold. These are such sets, sought where that range is likely to end: along the profiles of the
undetermined parameters, around the ends of those that are flat, and from the corners of the box.
"""

import functools

import numpy as np
from jaxtyping import Float

from hbvjax.common.identity import IdentityKey
from hbvjax.fitting.assessment.result import Fit
from hbvjax.fitting.objective.fit_objective import FitObjective
from hbvjax.fitting.optimisers.convergence import coarsened_if_close
from hbvjax.fitting.optimisers.marquardt_steps import Patience, run_chunk, starts_at
from hbvjax.fitting.optimisers.multistart import descend
from hbvjax.fitting.problem import objective_of
from hbvjax.runtime.parallel.hardware import rounded_up

from .draws import Draws, set_by_prior, undetermined_parameters
from .profile_side import ProfileOrigin, ProfileSide
from .profile_steps import advance_profiles, profile_origins, sides_of_profile
from .profiling import threshold_of
from .resampling import prior_draws, replicated

_MOST_PROFILES = 6
_CORNERS = 64
_REPLICATES = 32
_ITERATIONS = 100
_PATIENCE = Patience(12, 0.03)  # these sets need only lie within a threshold of about 2
_BATCH = 256  # sets are repeated up to a multiple of this, so that few sizes are compiled

_Points = Float[np.ndarray, "sets free"]


def is_undetermined(fit: Fit) -> bool:
    return bool(undetermined_parameters(fit) or fit.other_optima)


def _rises(objective: FitObjective, points: _Points, origin: ProfileOrigin) -> np.ndarray:
    """Return how far the score at each point lies above that of the optimum."""
    return run_chunk(objective, starts_at(objective, points), 1).scores - origin.score


def _from_corners(
    objective: FitObjective, names: list[str], best: np.ndarray, random: np.random.Generator
) -> _Points:
    """Descend from the box's corners. Along a flat direction a descent stays near its corner."""
    is_flat = np.isin(list(objective.free), names)
    corners = np.where(random.random((_CORNERS, len(best))) < 0.5, objective.lower, objective.upper)
    starts = starts_at(objective, np.where(is_flat, corners, best))
    return descend(objective, starts, _ITERATIONS, patience=_PATIENCE).points


def _around(
    fit: Fit, objective: FitObjective, sides: list[ProfileSide], random: np.random.Generator
) -> _Points:
    """Refit with each profile's parameter held at its end, and scale the moves to the threshold.

    They make one descent, so that the few which go on for long share their tiles.
    """
    origin = sides[0].origin
    each = [side for side in sides for _ in range(_REPLICATES)]
    ends = np.array([side.points[-1] for side in each])
    data = replicated(fit, random, prior_draws(fit, random, len(each)))
    starts = starts_at(objective, ends, data)
    held = np.arange(len(each)), [side.index for side in each]
    starts.lower[held] = starts.upper[held] = ends[held]
    refits = descend(objective, starts, _ITERATIONS, patience=_PATIENCE).points
    bases = np.array([side.path[-1][1] for side in each])
    climbs = np.maximum(_rises(objective, refits, origin) - bases, 1e-6)
    moves = (refits - ends) * np.sqrt((origin.threshold - bases) / climbs)[:, None]
    return np.vstack([refits, ends + moves, ends - moves]).clip(*objective.bounds)


def _within_priors(fit: Fit, points: _Points, level: float) -> _Points:
    """Keep what only its prior determines within that prior's interval, which the draws cover."""
    objective = objective_of(fit.problem)
    ends = objective.coordinates.values(np.array(objective.bounds))
    for name in set_by_prior(fit):
        place, shares = list(objective.free).index(name), np.array([1 - level, 1 + level]) / 2
        ends[:, place] = objective.settings.priors[name].quantiles(shares, *ends[:, place])
    return points.clip(*objective.coordinates.points(ends))


def boundary_sets(fit: Fit, level: float) -> dict[str, np.ndarray]:
    """Find the sets. The last are cached, since a fit's band and projections want the same."""
    return dict(_boundary_sets(IdentityKey(fit), level))


def with_boundary_sets(draws: Draws, level: float) -> dict[str, np.ndarray]:
    """Return the draws' parameters, followed by the boundary sets if a bootstrap needs them."""
    if draws.method != "bootstrap" or not is_undetermined(draws.fit):
        return draws.parameters
    edges = boundary_sets(draws.fit, level)
    return {name: np.append(draws.parameters[name], edge) for name, edge in edges.items()}


@functools.lru_cache(maxsize=1)
def _boundary_sets(same: IdentityKey[Fit], level: float) -> dict[str, np.ndarray]:
    fit = same.value
    objective, random = objective_of(fit.problem), np.random.default_rng(0)
    origins = profile_origins(fit, threshold_of(fit, level))
    coarse = coarsened_if_close(objective, origins[0].point)
    names = undetermined_parameters(fit)
    profiled = (names or list(fit.parameters))[:_MOST_PROFILES]
    sides = [one for name in profiled for one in sides_of_profile(fit, name, None, origins)]
    for _ in advance_profiles(coarse, None, sides, random, _PATIENCE):
        pass
    found = [np.array(side.points) for side in sides]
    if flat := [one for one in sides if one.path[-1][1] < 0.8 * one.origin.threshold]:
        found.append(_around(fit, coarse, flat, random))
    found += [_from_corners(coarse, names, origins[0].point, random)] if len(names) > 1 else []
    points = _within_priors(fit, np.vstack(found), level)
    points = points[_rises(objective, points, origins[0]) <= 1.1 * origins[0].threshold]
    count = rounded_up(len(points), _BATCH)
    return objective.values_at(np.resize(points, (count, points.shape[1])))
