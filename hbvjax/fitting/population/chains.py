"""Markov chains through each patient's random effects, given the data.

The Metropolis-Hastings proposal is the Gauss-Newton approximation at the present point. That is
nearly the conditional distribution itself, so that a chain forgets its past in a step or two
(Karimi, Lavielle and Moulines, 2020). Shorter steps and draws from the population serve the rest.
"""

from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float

from .cohort import Cohort
from .hierarchy import Hierarchy, Population, inverse_root, log_determinant, matvec
from .likelihood import Misfits

Tree = TypeVar("Tree")

_FROM_POPULATION, _WHOLE_STEPS = 0.15, 0.5  # shares of the proposals


class Chains(NamedTuple):
    individuals: Float[np.ndarray, "chains patients coordinates"]
    misfits: Misfits


class Quadratic(NamedTuple):
    """The negative log of the conditional density near standardised effects `eta`."""

    eta: Float[np.ndarray, "chains patients effects"]
    value: Float[np.ndarray, "chains patients"]
    root: Float[np.ndarray, "chains patients effects effects"]  # of the inverse of its Hessian
    newton: Float[np.ndarray, "chains patients effects"]  # the step to its minimum
    precision: Float[np.ndarray, "chains patients effects effects"]


def chains_at(cohort: Cohort, individuals: np.ndarray) -> Chains:
    return Chains(individuals, cohort.solve(individuals)[0])


def quadratic(hierarchy: Hierarchy, population: Population, chains: Chains) -> Quadratic:
    own, factor = hierarchy.varying, np.asarray(population.factor)
    value, gradient, information = chains.misfits
    eta = hierarchy.standardised(population, chains.individuals)
    precision = np.eye(len(own)) + factor.T @ information[..., own[:, None], own] @ factor
    root = np.asarray(inverse_root(precision))
    newton = -matvec(root, matvec(root.mT, eta + gradient[..., own] @ factor))
    return Quadratic(eta, value + 0.5 * (eta**2).sum(-1), root, newton, precision)


def where(chosen: Bool[np.ndarray, "chains patients"], new: Tree, old: Tree) -> Tree:
    def each(one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return np.where(chosen.reshape(chosen.shape + (1,) * (one.ndim - 2)), one, other)

    return jax.tree.map(each, new, old)


def _log_proposal(start: Quadratic, end: np.ndarray, length: np.ndarray) -> np.ndarray:
    """Return the log density of a Langevin step, apart from what is the same in both directions."""
    gap = end - start.eta - length[..., None] * start.newton
    squares = (gap * matvec(start.precision, gap)).sum(-1)
    return -0.5 * squares / (length * (2 - length)) - log_determinant(start.root)


def advanced(
    cohort: Cohort,
    population: Population,
    chains: Chains,
    random: np.random.Generator,
    is_burning_in: bool,
) -> Chains:
    """Take one Metropolis-Hastings step in every chain. In burn-in, a large gain is always kept."""
    hierarchy = cohort.hierarchy
    here = quadratic(hierarchy, population, chains)
    kind, size, threshold = random.uniform(size=(3, *here.value.shape))
    noise = random.normal(size=here.eta.shape)
    is_fresh = (kind < _FROM_POPULATION) | np.isinf(here.value)
    length = np.where(kind > 1 - _WHOLE_STEPS, 1.0, 0.003**size)
    spread = np.sqrt(length * (2 - length))[..., None] * matvec(here.root, noise)
    eta = np.where(is_fresh[..., None], noise, here.eta + length[..., None] * here.newton + spread)
    proposed = chains_at(cohort, np.asarray(hierarchy.individuals(population, eta)))
    there = quadratic(hierarchy, population, proposed)
    gain = here.value - there.value
    ratio = gain + _log_proposal(there, here.eta, length) - _log_proposal(here, eta, length)
    ratio = np.where(is_fresh, chains.misfits.value - proposed.misfits.value, ratio)
    is_kept = (np.log(threshold) < ratio) | (is_burning_in & (gain > 3 + eta.shape[-1]))
    return where(is_kept, proposed, chains)
