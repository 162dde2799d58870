"""Newton's method on the sampled marginal likelihood, from where SAEM ended.

SAEM has no test of convergence. These steps remove its remaining error, say how much could still
be gained, and give the observed information for the standard errors.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hbvjax.runtime.time_limit import check_time

from .cohort import BLOCK, Cohort
from .importance import Marginal, Proposal, lattices, marginals
from .steps import projected_step

_ROUNDS = 30
_SETTLED = 0.002  # what Newton's step promises in log-likelihood, for each parameter
CONVERGED = 0.15  # the same, in all
# Gains in log-likelihood, after which the information is too old for steps, and for errors.
_MOVED, _STALE = 0.5, 0.03
_LEAST_CURVATURE = 0.1  # in each parameter's scale
_WANTED_ERROR = 0.05  # of the log-likelihood, or up to twice that for many patients
_FEWEST_SOLVES = 1200  # in a round
_MOST_SOLVES = 6000  # for one column of the information
_MOST_BLOCKS = 32  # in a round


class NewtonResult(NamedTuple):
    marginal: Marginal
    information: Float[np.ndarray, "parameters parameters"]
    gain: float  # that one more step promises
    history: list[tuple[int, float]]  # the evaluations so far, and the value


def _information(here: Marginal, draws: np.ndarray) -> Float[np.ndarray, "parameters parameters"]:
    """Difference the gradient, with the same draws as `here` has in its first blocks."""
    hierarchy, here = here.cohort.hierarchy, here.of_blocks(here.blocks[: len(draws)])
    errors = 1 / np.sqrt((here.scores() ** 2).sum(1) + 1e-300)  # roughly
    steps = np.minimum(1e-3 * hierarchy.vector_scales(here.vector), 0.02 * errors)
    steps *= np.where(here.vector + steps > hierarchy.vector_bounds(here.vector)[1], -1, 1)
    moved = marginals(here.cohort, here.proposal, list(here.vector + np.diag(steps)), draws)
    columns = ([one.gradient() for one in moved] - here.gradient()) / steps[:, None]
    columns = np.where(np.isfinite(columns), columns, 0.0)  # nothing is known where all failed
    return (columns + columns.T) / 2


def _newton_step(here: Marginal, information: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the step and the gain that it promises. Negative curvature is taken as positive."""
    hierarchy, gradient = here.cohort.hierarchy, here.gradient()
    scales, bounds = hierarchy.vector_scales(here.vector), hierarchy.vector_bounds(here.vector)
    is_held = np.where(gradient > 0, here.vector <= bounds[0], here.vector >= bounds[1])
    own = np.where(is_held, 0.0, scales)
    values, vectors = np.linalg.eigh(information * np.outer(own, own))
    convex = vectors * np.maximum(np.abs(values), _LEAST_CURVATURE) @ vectors.T
    step = projected_step(convex, gradient * scales, here.vector / scales, bounds / scales)
    return step * scales / max(1, np.abs(step).max()), float(-step @ (gradient * scales) / 2)


def _off_a_saddle(here: Marginal, information: np.ndarray, draws: np.ndarray) -> Marginal | None:
    """Follow any negative curvature. A spread of zero has no slope, even if it ought to grow."""
    hierarchy = here.cohort.hierarchy
    scales = hierarchy.vector_scales(here.vector)
    values, vectors = np.linalg.eigh(information * np.outer(scales, scales))
    if values[0] > -_LEAST_CURVATURE:
        return None
    step = vectors[:, 0] * scales * min(0.5, np.sqrt(-2 / values[0]))
    lower, upper = hierarchy.vector_bounds(here.vector)
    tried = [np.clip(here.vector + share * step, lower, upper) for share in (1, -1, 0.3, -0.3)]
    best = min(marginals(here.cohort, here.proposal, tried, draws), key=lambda one: one.value)
    return best if best.value < here.value - _STALE else None


def _searched(here: Marginal, step: np.ndarray, draws: np.ndarray) -> Marginal | None:
    bounds = here.cohort.hierarchy.vector_bounds(here.vector)
    for share in (1, 0.3, 0.1, 0.03):
        vector = np.clip(here.vector + share * step, *bounds)
        (there,) = marginals(here.cohort, here.proposal, [vector], draws)
        if there.value < here.value:
            return there
    return None


def _sampled(
    cohort: Cohort, proposal: Proposal, vector: np.ndarray, blocks: int, random: np.random.Generator
) -> tuple[Marginal, np.ndarray]:
    draws = lattices(cohort, blocks, random)
    return marginals(cohort, proposal, [vector], draws)[0].require_finite(), draws


def _precise(here: Marginal, most: int, random: np.random.Generator) -> Marginal:
    """Add blocks until the error is small enough, or there are `most`."""
    target = _WANTED_ERROR * np.clip(np.sqrt(here.cohort.patients / 30), 1, 2)
    # Where few samples count, the error is itself ill measured, and most often too small.
    fewest = max(4, int(2 * np.mean(len(here.blocks) * BLOCK / here.effective_sizes) ** 2))
    while len(here.blocks) < most and (len(here.blocks) < fewest or here.error > target):
        wanted = len(here.blocks) * np.clip((here.error / target) ** 2, 1.5, 4)
        count = min(most, max(fewest, int(np.ceil(wanted)))) - len(here.blocks)
        more, _ = _sampled(here.cohort, here.proposal, here.vector, count, random)
        here = here.of_blocks([*here.blocks, *more.blocks])
    return here


def optimum_from(
    cohort: Cohort,
    proposal: Proposal,
    vector: np.ndarray,
    samples: int,
    random: np.random.Generator,
) -> NewtonResult:
    """Step until little is promised, with more samples whenever the promise stops shrinking."""
    solves = BLOCK * cohort.patients
    blocks, settled = max(2, _FEWEST_SOLVES // solves), _SETTLED * max(5, len(vector))
    here, draws = _sampled(cohort, proposal, vector, blocks, random)
    information, gained, promised = np.zeros(0), np.inf, np.inf
    history: list[tuple[int, float]] = []

    def informed() -> np.ndarray:
        return _information(here, draws[: max(1, min(len(draws) // 2, _MOST_SOLVES // solves))])

    for left in reversed(range(_ROUNDS)):
        check_time()
        here, draws = _sampled(cohort, here.adapted(), here.vector, blocks, random)
        if gained > _MOVED:
            information, gained = informed(), 0.0
        step, gain = _newton_step(here, information)
        history.append((cohort.evaluations, here.value))
        if gain < settled or not left:
            information, gained = informed() if gained > _STALE else information, 0.0
            if not (left and (there := _off_a_saddle(here, information, draws))):
                break
            here, gained, promised = there, np.inf, np.inf
            continue
        there = _searched(here, step, draws)
        if not there and blocks == _MOST_BLOCKS:
            break
        gained += here.value - there.value if there else np.inf
        if not there or promised / 2 < gain < 1 + here.error:
            blocks = min(2 * blocks, _MOST_BLOCKS)
        here, promised = there or here, gain
    here = _precise(here, max(4, samples // BLOCK), random)
    history.append((cohort.evaluations, here.value))
    return NewtonResult(here, information, _newton_step(here, information)[1], history)
