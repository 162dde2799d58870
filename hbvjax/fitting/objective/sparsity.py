"""Which parameters move which values, so that one solve gives several columns of the Jacobian."""

import numpy as np
from jaxtyping import Bool, Int

from hbvjax.fitting.settings.checked import FitSettings

from .arrowhead import Blocks
from .base import Sparsity
from .conditions import Conditions
from .noise_levels import NoiseLevels

_MOST_DENSE = 16  # parameters that belong to one condition: so few are quicker without blocks


def _directions(reach: Bool[np.ndarray, "free conditions"]) -> Bool[np.ndarray, "directions free"]:
    """Colour the columns greedily (Curtis, Powell and Reid, 1974)."""
    directions = np.zeros((len(reach), len(reach)), bool)
    taken = np.zeros(reach.shape, bool)
    used = 0
    for place in np.argsort(-reach.sum(1), kind="stable"):
        first = int((taken[: used + 1] & reach[place]).any(1).argmin())
        used = max(used, first + 1)
        directions[first, place] = True
        taken[first] |= reach[place]
    return directions[directions.any(1)]


def _blocks(
    moves: Bool[np.ndarray, "rows free"],
    owners: Int[np.ndarray, " rows"],
    priors: Int[np.ndarray, " priors"],
    constraints: int,
) -> Blocks | None:
    """Give each condition the parameters that move its rows alone. The rest are shared."""
    free, count = moves.shape[1], owners.max() + 1
    homes = np.array([owners[column].max(initial=0) for column in moves.T])
    is_own = ~(moves & (owners[:, None] != homes)).any(0)
    if is_own.sum() <= _MOST_DENSE or count == 1:
        return None
    each = [np.flatnonzero(is_own & (homes == block)) for block in range(count)]
    most = max(map(len, each))
    own = np.array([np.pad(one, (0, most - len(one)), constant_values=free) for one in each])
    of_slack = np.repeat(np.arange(count), constraints)
    return Blocks(np.flatnonzero(~is_own), own, np.append(owners, homes[priors]), of_slack)


def with_row(sparsity: Sparsity, moves: Bool[np.ndarray, " free"], condition: int) -> Sparsity:
    """Add one more fitted value, which belongs to a condition."""
    if blocks := sparsity.blocks:
        blocks = blocks._replace(of_fitted=np.append(blocks.of_fitted, condition))
    return sparsity._replace(moves_fitted=np.vstack([sparsity.moves_fitted, moves]), blocks=blocks)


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
    of_data = np.vstack([of_means, of_sigmas])
    return Sparsity(
        directions=_directions(reach),
        moves_fitted=np.vstack([of_data, free[has_prior, None] == free]),
        moves_slack=np.repeat(reach.T, constraints, axis=0),
        blocks=_blocks(of_data, np.resize(owners, len(of_data)), free[has_prior], constraints),
    )
