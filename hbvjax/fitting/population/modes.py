"""Each patient's conditional mode, and a search for modes that the samples have missed."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .chains import Chains, chains_at, quadratic, where
from .cohort import BLOCK, Cohort
from .hierarchy import Population, log_determinant, matvec
from .importance import Marginal, Proposal, linearised_at, proposal_around

_ITERATIONS = 60
_FAR = 5.0  # standard deviations of the samples
_NEGLIGIBLE = 0.03  # of a patient's likelihood


def _climbed(cohort: Cohort, population: Population, eta: np.ndarray) -> Chains:
    """Take damped Gauss-Newton steps from as many starts as there are chains."""
    hierarchy = cohort.hierarchy
    chains = chains_at(cohort, np.asarray(hierarchy.individuals(population, eta)))
    here, lengths = quadratic(hierarchy, population, chains), np.ones(eta.shape[:2])
    for _ in range(_ITERATIONS):
        promised = lengths * (here.newton * matvec(here.precision, here.newton)).sum(-1)
        if not (promised > np.where(here.value > here.value.min(0) + 0.1, 1e-2, 1e-4)).any():
            break
        eta = here.eta + lengths[..., None] * here.newton
        proposed = chains_at(cohort, np.asarray(hierarchy.individuals(population, eta)))
        there = quadratic(hierarchy, population, proposed)
        is_better = there.value < here.value
        chains, here = where(is_better, (proposed, there), (chains, here))
        lengths = np.where(is_better, np.minimum(2 * lengths, 1), lengths / 4)
    return chains


def modes_from(
    cohort: Cohort, population: Population, starts: Float[np.ndarray, "starts patients coordinates"]
) -> Chains:
    eta, count = cohort.hierarchy.standardised(population, starts), cohort.chains
    groups = np.arange(-(-len(eta) // count) * count).reshape(-1, count) % len(eta)
    found = (_climbed(cohort, population, eta[group]) for group in groups)
    return jax.tree.map(lambda *parts: np.concatenate(parts), *found)


def _chosen(chains: Chains, rows: np.ndarray) -> Chains:
    """Keep one chain of each patient."""
    return jax.tree.map(lambda one: one[rows, np.arange(len(rows))][None], chains)


def highest(cohort: Cohort, population: Population, modes: Chains) -> Chains:
    return _chosen(modes, quadratic(cohort.hierarchy, population, modes).value.argmin(0))


class ModeSearch(NamedTuple):
    """The best modes; the log-likelihood that others would add; and a proposal that has those."""

    modes: Chains
    missed: float
    proposal: Proposal


def searched_modes(marginal: Marginal, random: np.random.Generator) -> ModeSearch:
    """Climb from the samples' mean, the typical values, and the best of some new patients."""
    cohort, population = marginal.cohort, marginal.population
    hierarchy = cohort.hierarchy
    drawn = random.normal(size=(BLOCK, cohort.patients, len(hierarchy.effects)))
    fresh = highest(
        cohort, population, chains_at(cohort, np.asarray(hierarchy.individuals(population, drawn)))
    )
    typical = np.broadcast_to(population.typical, fresh.individuals.shape)
    modes = modes_from(
        cohort, population, np.vstack([marginal.centres()[None], typical, fresh.individuals])
    )

    at_modes, (mean, spread) = quadratic(hierarchy, population, modes), marginal.moments()
    distances = np.linalg.norm(matvec(np.linalg.inv(spread), at_modes.eta - mean), axis=-1)
    by_laplace = log_determinant(at_modes.root) - at_modes.value - marginal.log_likelihoods
    by_laplace = np.where(distances > _FAR, by_laplace, -np.inf)
    rows = by_laplace.argmax(0), np.arange(cohort.patients)
    gains = np.logaddexp(0, by_laplace[rows])
    gains = np.where(gains > _NEGLIGIBLE, gains, 0.0)

    share = 1 - np.exp(-gains)  # of the other mode, in a mixture with the samples
    gap, root, weights = at_modes.eta[rows] - mean, at_modes.root[rows], share[:, None, None]
    parts = [np.sqrt(1 - weights) * spread, np.sqrt(weights) * root]
    parts.append(np.sqrt(weights * (1 - weights)) * gap[..., None])
    best = highest(cohort, population, modes)
    proposal = proposal_around(
        hierarchy,
        population,
        linearised_at(hierarchy, best),
        mean + share[:, None] * gap,
        np.concatenate(parts, axis=-1),
    )
    return ModeSearch(best, float(gains.sum()), proposal)
