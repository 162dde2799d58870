"""Which parameters move which values, so that one solve gives several columns of the Jacobian."""

import numpy as np
from jaxtyping import Bool

from hbvjax.fitting.settings.checked import FitSettings

from .base import Sparsity
from .conditions import Conditions
from .noise_levels import NoiseLevels


def _directions(reach: Bool[np.ndarray, "free conditions"]) -> Bool[np.ndarray, "directions free"]:
    """Colour the columns greedily (Curtis, Powell and Reid, 1974)."""
    directions = np.zeros((len(reach), len(reach)), bool)
    taken = np.zeros(reach.shape, bool)
    for place in np.argsort(-reach.sum(1), kind="stable"):
        first = (taken & reach[place]).any(1).argmin()
        directions[first, place] = True
        taken[first] |= reach[place]
    return directions[directions.any(1)]


def sparsity_of(
    settings: FitSettings,
    conditions: Conditions | None,
    levels: NoiseLevels | None,
    rows: int,
    constraints: int,
) -> Sparsity | None:
    """Find the Jacobian's sparsity, given the data's `rows` and a condition's `constraints`."""
    if conditions is None and levels is None:
        return None
    free = np.arange(len(settings.free))
    reach = conditions.reach if conditions else np.ones((len(free), 1), bool)
    if levels:  # one of these moves its own sigmas and nothing else, and nothing else moves those
        reach = reach & ~np.isin(free, levels.owners)[:, None]
    owners = conditions.owners if conditions else np.zeros(rows, int)
    of_means = np.tile(reach.T[owners], (len(settings.series), 1))
    of_sigmas = of_means if settings.noise_formulae else of_means[:0]
    if levels:
        of_levels = levels.owners.reshape(-1, 1) == free
        of_sigmas = np.where(of_levels.any(1, keepdims=True), of_levels, of_sigmas)
    has_prior = np.array([box.prior is not None for _, box in settings.free])
    return Sparsity(
        directions=_directions(reach),
        moves_fitted=np.vstack([of_means, of_sigmas, free[has_prior, None] == free]),
        moves_slack=np.repeat(reach.T, constraints, axis=0),
    )
