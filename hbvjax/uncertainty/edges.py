"""Parameter sets that fit the data, from the far ends of what the data leave open.

Where a direction is undetermined, the spread of a bootstrap describes the optimiser. But the
profile interval of any prediction is its range over all the sets whose likelihood is within the
threshold. These are such sets, sought where that range is likely to end: along the profiles of the
open parameters, around the ends of those that are flat, and from the corners of the box.
"""

import functools

import numpy as np
from jaxtyping import Float

from hbvjax.common.identity import IdentityKey
from hbvjax.fitting.objective import FitObjective
from hbvjax.fitting.optimisers.marquardt_steps import descend, run_stretch, starts_at
from hbvjax.fitting.problem import objective_of
from hbvjax.fitting.result import Fit

from .profiling import threshold_of
from .resampling import replicated
from .walker import Summit, Walker
from .walking import summits_of, walk, walkers_of

_MOST_PROFILES = 6
_CORNERS = 64
_REPLICATES = 32
_ITERATIONS = 100
_BATCH = 256  # sets are repeated up to a multiple of this, so that few sizes are compiled

_Points = Float[np.ndarray, "sets free"]


def open_parameters(fit: Fit) -> list[str]:
    return [name for name, error in fit.identifiability.standard_errors.items() if error is None]


def is_open(fit: Fit) -> bool:
    return bool(open_parameters(fit) or fit.other_optima)


def _rises(objective: FitObjective, points: _Points, summit: Summit) -> np.ndarray:
    return run_stretch(objective, starts_at(objective, points), 1).scores - summit.score


def _from_corners(
    objective: FitObjective, names: list[str], best: np.ndarray, random: np.random.Generator
) -> _Points:
    """A descent hardly moves along a flat direction, so it ends near the corner where it began."""
    is_open = np.isin(list(objective.free), names)
    corners = np.where(random.random((_CORNERS, len(best))) < 0.5, objective.lower, objective.upper)
    starts = starts_at(objective, np.where(is_open, corners, best))
    return descend(objective, starts, _ITERATIONS).points


def _around(fit: Fit, walkers: list[Walker], random: np.random.Generator) -> _Points:
    """Refits with each walker's parameter held at its end, moved out or in to the threshold.

    They make one descent, so that the few which go on for long share their tiles.
    """
    objective, summit = objective_of(fit.problem), walkers[0].summit
    each = [walker for walker in walkers for _ in range(_REPLICATES)]
    ends = np.array([walker.points[-1] for walker in each])
    data = np.vstack([replicated(fit, random, _REPLICATES) for _ in walkers])
    starts = starts_at(objective, ends, data)
    held = np.arange(len(each)), [walker.index for walker in each]
    starts.lower[held] = starts.upper[held] = ends[held]
    refits = descend(objective, starts, _ITERATIONS).points
    bases = np.array([walker.path[-1][1] for walker in each])
    climbs = np.maximum(_rises(objective, refits, summit) - bases, 1e-6)
    moves = (refits - ends) * np.sqrt((summit.threshold - bases) / climbs)[:, None]
    return np.vstack([refits, ends + moves, ends - moves]).clip(*objective.bounds)


def edge_sets(fit: Fit, level: float) -> dict[str, np.ndarray]:
    """The last are kept, since a fit's band and its projections ask for the same ones."""
    return dict(_edge_sets(IdentityKey(fit), level))


@functools.lru_cache(maxsize=1)
def _edge_sets(same: IdentityKey[Fit], level: float) -> dict[str, np.ndarray]:
    fit = same.value
    objective, random = objective_of(fit.problem), np.random.default_rng(0)
    summits = summits_of(fit, threshold_of(fit, level))
    names = open_parameters(fit)
    walked = (names or list(fit.parameters))[:_MOST_PROFILES]
    walkers = [one for name in walked for one in walkers_of(fit, name, None, summits)]
    for _ in walk(objective, None, walkers, random):
        pass
    found = [np.array(walker.points) for walker in walkers]
    if flat := [one for one in walkers if one.path[-1][1] < 0.8 * one.summit.threshold]:
        found.append(_around(fit, flat, random))
    found += [_from_corners(objective, names, summits[0].point, random)] if len(names) > 1 else []
    points = np.vstack(found)
    points = points[_rises(objective, points, summits[0]) <= 1.1 * summits[0].threshold]
    count = -(-len(points) // _BATCH) * _BATCH
    return objective.values_at(np.resize(points, (count, points.shape[1])))
