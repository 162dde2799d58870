"""The marginal likelihood and its gradient, by importance sampling.

Each patient's samples are an affine image of a randomly shifted lattice, with heavy tails. When
the population's parameters change, the samples move as the conditional distribution would if the
model were linear. The estimate is then a smooth function of those parameters, and for a linear
model its weights do not change at all. So its gradient has little noise, whether a patient's data
fix the effects or say nothing of them.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hbvjax.common.arrays import AnyArray
from hbvjax.common.errors import ComputationError, listing

from .chains import Chains, quadratic
from .cohort import BLOCK, Cohort
from .hierarchy import Hierarchy, Population, inverse_root, log_determinant, matvec
from .likelihood import Misfits

# A draw is _BEND sinh(_WIDTH x / _BEND) of a logistic x. That is like Student's t with 4 degrees.
_WIDTH, _BEND = 0.75, 3.0
_GENERATOR = (1, 19, 29, 11, 3, 17, 21, 5, 9, 31, 13, 27)  # for 64 points, component by component
_OUTERMOST = 25.0  # the squared length of standardised effects, beyond that of their mean
_DIFFERENCE = 1e-6  # of each parameter's scale


class Linearised(NamedTuple):
    """Each patient's misfit as a quadratic around a centre."""

    centre: Float[np.ndarray, "patients coordinates"]
    gradient: Float[np.ndarray, "patients effects"]
    information: Float[np.ndarray, "patients effects coordinates"]

    def conditional(
        self, hierarchy: Hierarchy, population: Population
    ) -> tuple[AnyArray, AnyArray]:
        """Return the mean of the standardised effects, and a root of their covariance."""
        typical, factor = population.typical[..., None, :], population.factor[..., None, :, :]
        own = self.information[..., hierarchy.varying]
        root = inverse_root(np.eye(own.shape[-1]) + factor.mT @ own @ factor)
        slope = self.gradient + matvec(self.information, typical - self.centre)
        return -matvec(root, matvec(root.mT, matvec(factor.mT, slope))), root


class Proposal(NamedTuple):
    """Where the samples lie, in the standard deviations of the linearised conditional."""

    linearised: Linearised
    shift: Float[np.ndarray, "patients effects"]
    shape: Float[np.ndarray, "patients effects effects"]  # triangular

    def affine(self, hierarchy: Hierarchy, population: Population) -> tuple[np.ndarray, ...]:
        """Return the offset and the matrix that map draws to effects, and its log-determinant."""
        mean, root = map(np.asarray, self.linearised.conditional(hierarchy, population))
        volume = log_determinant(root) + log_determinant(self.shape)
        return mean + matvec(root, self.shift), root @ self.shape, volume


def linearised_at(hierarchy: Hierarchy, modes: Chains) -> Linearised:
    own, (_, gradient, information) = hierarchy.varying, modes.misfits
    return Linearised(modes.individuals[0], gradient[0][:, own], information[0][:, own])


def proposal_around(
    hierarchy: Hierarchy,
    population: Population,
    linearised: Linearised,
    mean: Float[np.ndarray, "patients effects"],
    spread: Float[np.ndarray, "patients effects any"],
) -> Proposal:
    """Make a proposal from the standardised effects' mean, and a root of their covariance."""
    centre, root = linearised.conditional(hierarchy, population)
    undo = np.linalg.inv(root)
    shape = np.linalg.qr((undo @ spread).mT).R.mT
    shape *= np.sign(np.diagonal(shape, axis1=1, axis2=2))[:, None]
    return Proposal(linearised, matvec(undo, mean - centre), shape)


def laplace_proposal(hierarchy: Hierarchy, population: Population, modes: Chains) -> Proposal:
    found, linearised = quadratic(hierarchy, population, modes), linearised_at(hierarchy, modes)
    return proposal_around(hierarchy, population, linearised, found.eta[0], found.root[0])


def lattices(cohort: Cohort, blocks: int, random: np.random.Generator) -> np.ndarray:
    """Draw independent blocks of variates, each from a rank-1 lattice of its own shift."""
    count = len(cohort.hierarchy.effects)
    generator = np.resize(_GENERATOR, count)
    points = np.arange(BLOCK)[:, None, None] * generator / BLOCK
    shares = (points + random.uniform(size=(blocks, 1, cohort.patients, count))) % 1
    return _BEND * np.sinh(_WIDTH / _BEND * np.log((shares + 1e-16) / (1 - shares)))


def _log_density(z: np.ndarray) -> np.ndarray:
    size = np.abs(np.arcsinh(z / _BEND)) * _BEND / _WIDTH
    return -(size + 2 * np.log1p(np.exp(-size)) + np.log(_WIDTH * np.hypot(1, z / _BEND))).sum(-1)


class _Sums(NamedTuple):
    """Each patient's weighted means over some samples, with the logarithm of the mean weight."""

    log_weight: Float[np.ndarray, " patients"]
    squares: Float[np.ndarray, " patients"]  # of the normalised weights
    failed: Float[np.ndarray, " patients"]
    draw: Float[np.ndarray, "patients effects"]
    draws: Float[np.ndarray, "patients effects effects"]  # their outer product
    gradient: Float[np.ndarray, "patients coordinates"]
    moment: Float[np.ndarray, "patients effects effects"]  # of the gradient with the draw
    information: Float[np.ndarray, "patients coordinates coordinates"]


def _normalised(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return weights that add up to 1 along the first axis, and the logarithm of their mean."""
    most = np.maximum(logs.max(0), -1e300)
    weights = np.exp(logs - most)
    total = weights.sum(0)
    return weights / np.maximum(total, 1), most + np.log(total / len(logs))


def _block_sums(own: np.ndarray, z: np.ndarray, prior: np.ndarray, found: Misfits) -> _Sums:
    weights, log_weight = _normalised(prior - found.value - _log_density(z))
    weighted = (weights[..., None] * z).swapaxes(0, 1)
    return _Sums(
        log_weight,
        (weights**2).sum(0),
        (np.isinf(found.value) & np.isfinite(prior)).mean(0),
        weighted.sum(1),
        weighted.mT @ z.swapaxes(0, 1),
        np.einsum("sp,spc->pc", weights, found.gradient),
        found.gradient[..., own].swapaxes(0, 1).mT @ weighted,
        np.einsum("sp,spcd->pcd", weights, found.information),
    )


def _combined(blocks: Sequence[_Sums]) -> _Sums:
    stacked = _Sums(*map(np.array, zip(*blocks, strict=True)))
    weights, log_weight = _normalised(stacked.log_weight)
    means = (np.einsum("bp,bp...->p...", weights, one) for one in stacked[3:])
    return _Sums(log_weight, (weights**2 * stacked.squares).sum(0), stacked.failed.mean(0), *means)


class Marginal:
    """The negative log of the marginal likelihood and the priors, at one vector of parameters."""

    def __init__(
        self, cohort: Cohort, proposal: Proposal, vector: np.ndarray, blocks: Sequence[_Sums]
    ):
        self.cohort, self.proposal, self.vector, self.blocks = cohort, proposal, vector, blocks
        self.population, self._sums = cohort.hierarchy.population(vector), _combined(blocks)
        self._priors = cohort.priors(np.asarray(self.population.typical))
        self.log_likelihoods = self._sums.log_weight
        self.log_likelihood = float(self.log_likelihoods.sum())
        self.value = self._priors[0] - self.log_likelihood

    def of_blocks(self, blocks: Sequence[_Sums]) -> "Marginal":
        return Marginal(self.cohort, self.proposal, self.vector, blocks)

    @property
    def error(self) -> float:
        """The Monte Carlo error of the log-likelihood, from the spread of the blocks."""
        ratios = np.exp([one.log_weight - self._sums.log_weight for one in self.blocks])
        return float(np.sqrt(ratios.var(0, ddof=1).sum() / len(ratios)))

    @property
    def effective_sizes(self) -> Float[np.ndarray, " patients"]:
        return 1 / self._sums.squares

    @property
    def failed(self) -> Float[np.ndarray, " patients"]:
        """The share of each patient's samples that could not be solved."""
        return self._sums.failed

    def require_finite(self) -> "Marginal":
        if (lost := ~np.isfinite(self._sums.log_weight)).any():
            assert self.cohort.objective.conditions is not None
            names = np.array(self.cohort.objective.conditions.names)[lost]
            raise ComputationError(
                f"No values of the random effects could be solved for: {listing(names)}. "
                "Check their data and covariates, and that the model can be simulated for them."
            )
        return self

    def scores(self) -> Float[np.ndarray, "parameters patients"]:
        """Differentiate each patient's log-likelihood. Only the affine map is differenced."""
        hierarchy, sums = self.cohort.hierarchy, self._sums
        steps = _DIFFERENCE * hierarchy.vector_scales(self.vector)
        moved = hierarchy.population(self.vector + np.stack([np.diag(steps), -np.diag(steps)]))
        offset, matrix, volume = self.proposal.affine(hierarchy, moved)
        factor, own = moved.factor[..., None, :, :], sums.gradient[:, hierarchy.varying]
        misfit = (moved.typical - self.population.typical) @ sums.gradient.T
        misfit += (own * matvec(factor, offset)).sum(-1) + (sums.moment * (factor @ matrix)).sum(
            (-2, -1)
        )
        misfit += (offset * (offset / 2 + matvec(matrix, sums.draw))).sum(-1) - volume
        misfit += (matrix @ sums.draws * matrix).sum((-2, -1)) / 2
        return (misfit[1] - misfit[0]) / (2 * steps[:, None])

    def gradient(self) -> Float[np.ndarray, " parameters"]:
        of_priors = np.pad(self._priors[1], (0, len(self.vector) - len(self._priors[1])))
        return of_priors - self.scores().sum(1)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean of the standardised effects, and a root of their covariance.

        The latter is shrunk towards the proposal's, the more the fewer samples count.
        """
        sums, count = self._sums, len(self.cohort.hierarchy.effects)
        offset, matrix, _ = self.proposal.affine(self.cohort.hierarchy, self.population)
        trust = (self.effective_sizes / (self.effective_sizes + 2 * count))[:, None, None]
        scatter = sums.draws - sums.draw[..., None] * sums.draw[:, None]
        root = np.linalg.cholesky(trust * scatter + (1 - trust) * np.eye(count))
        return offset + matvec(matrix, sums.draw), matrix @ root

    def centres(self) -> Float[np.ndarray, "patients coordinates"]:
        """Return each patient's conditional mean."""
        return np.asarray(self.cohort.hierarchy.individuals(self.population, self.moments()[0]))

    def adapted(self) -> Proposal:
        """Match the proposal to the weighted samples."""
        hierarchy, sums = self.cohort.hierarchy, self._sums
        own = hierarchy.varying
        linearised = Linearised(self.centres(), sums.gradient[:, own], sums.information[:, own])
        return proposal_around(hierarchy, self.population, linearised, *self.moments())


def marginals(
    cohort: Cohort, proposal: Proposal, vectors: Sequence[np.ndarray], draws: np.ndarray
) -> list[Marginal]:
    """Estimate at each vector of parameters, from the same `draws`."""
    hierarchy, priors = cohort.hierarchy, []

    def individuals() -> Iterator[AnyArray]:
        for population in map(hierarchy.population, vectors):
            offset, matrix, volume = proposal.affine(hierarchy, population)
            for z in draws:
                eta = offset + (z.swapaxes(0, 1) @ matrix.mT).swapaxes(0, 1)
                # What is this far out weighs nothing, and would often be the slowest to solve.
                is_lost = (eta**2 - offset**2).sum(-1) > _OUTERMOST + 2 * eta.shape[-1]
                prior = volume - 0.5 * (eta**2 + math.log(2 * math.pi)).sum(-1)
                priors.append(np.where(is_lost, -np.inf, prior))
                yield hierarchy.individuals(population, np.where(is_lost[..., None], np.nan, eta))

    sums = [
        _block_sums(hierarchy.varying, draws[place % len(draws)], priors[place], found)
        for place, (found, _) in enumerate(cohort.solve_each(individuals()))
    ]
    return [
        Marginal(cohort, proposal, vector, sums[place * len(draws) : (place + 1) * len(draws)])
        for place, vector in enumerate(vectors)
    ]
