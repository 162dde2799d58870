"""Stochastic approximation EM (Delyon, Lavielle and Moulines, 1999; Kuhn and Lavielle, 2004).

Each iteration draws the patients' effects, and then moves the population towards what they say.
The first iterations take whole steps, while the variances may only shrink slowly, as in simulated
annealing. The last take steps of 1/k, which average.
"""

import numpy as np

from hbvjax.runtime.time_limit import check_time

from .chains import Chains, advanced, chains_at, quadratic
from .cohort import Cohort
from .hierarchy import LEAST_SPREAD, Population
from .steps import noise_steps, projected_step

_AVERAGING = 0.25  # of the iterations
_ANNEALING = 0.5  # of the others
_LAST_VARIANCE = 0.01  # the least share of its first value that annealing leaves a variance
_LONGEST_STEP = 0.3  # of a shared coordinate's scale


class _Iterations:
    """The state of one run."""

    def __init__(self, cohort: Cohort, typical: np.ndarray):
        self.cohort, self.hierarchy = cohort, cohort.hierarchy
        self.scales, self.bounds = self.hierarchy.scales(typical), self.hierarchy.bounds
        self.population = Population(typical, np.diag(self.scales[self.hierarchy.varying]))
        self.chains = chains_at(cohort, np.tile(typical, (cohort.chains, cohort.patients, 1)))
        self.mean = typical[self.hierarchy.varying]  # the two sufficient statistics
        self.scatter = np.zeros(self.population.factor.shape)
        self.damping = 1e-3

    def update_effects(self, gain: float, least_share: float) -> None:
        """Maximise in the typical values and the covariance, which has a closed form."""
        own, (typical, factor) = self.hierarchy.varying, map(np.array, self.population)
        drawn = self.chains.individuals[..., own].reshape(-1, len(own))
        centred, drift = drawn - drawn.mean(0), drawn.mean(0) - self.mean
        scatter = centred.T @ centred / len(drawn) + (1 - gain) * np.outer(drift, drift)
        self.mean, self.scatter = (
            self.mean + gain * drift,
            self.scatter + gain * (scatter - self.scatter),
        )

        _, slope, information = self.cohort.priors(typical)
        precision = self.cohort.patients * np.linalg.inv(factor @ factor.T)
        pull = precision @ (self.mean - typical[own]) - slope[own]
        step = np.linalg.solve(precision + np.diag(information[own]), pull)
        typical[own] = np.clip(typical[own] + step, *self.bounds[:, own])

        offset = self.mean - typical[own]
        covariance = (self.scatter + np.outer(offset, offset)) * self.hierarchy.together
        floor = (LEAST_SPREAD * self.scales[own]) ** 2 + 1e-6 * covariance.diagonal()
        lacking = least_share * (factor**2).sum(1) - covariance.diagonal()
        covariance += np.diag(np.maximum(lacking, floor))
        self.population = Population(typical, np.linalg.cholesky(covariance))

    def _shared_step(self) -> tuple[np.ndarray, np.ndarray]:
        """Return a damped step in the shared parameters, and how the effects respond to each.

        EM would hold the effects still, and so crawl wherever they can make up for a shared
        parameter. Their response is eliminated instead, by the Schur complement.
        """
        own, (typical, factor) = self.hierarchy.varying, map(np.asarray, self.population)
        shared = self.hierarchy.shared[self.hierarchy.shared < len(self.hierarchy.free)]
        here = quadratic(self.hierarchy, self.population, self.chains)
        _, gradient, information = self.chains.misfits
        cross = factor.T @ information[..., own[:, None], shared]
        response = -here.root @ here.root.mT @ cross
        slope = gradient[..., shared] + (here.newton[..., None, :] @ cross)[..., 0, :]
        curvature = information[..., shared[:, None], shared] + cross.mT @ response
        _, of_priors, prior_information = self.cohort.priors(typical)
        curvature = curvature.mean(0).sum(0) + np.diag(prior_information[shared])
        curvature += np.diag(
            self.damping * np.abs(curvature.diagonal()) + self.scales[shared] ** -2
        )
        slope = slope.mean(0).sum(0) + of_priors[shared]
        step = projected_step(curvature, slope, typical[shared], self.bounds[:, shared])
        return step / max(1, np.abs(step / self.scales[shared]).max() / _LONGEST_STEP), response

    def _misfit(self, population: Population, chains: Chains) -> np.ndarray:
        eta = self.hierarchy.standardised(population, chains.individuals)
        prior = self.cohort.priors(np.asarray(population.typical))[0] / self.cohort.patients
        return chains.misfits.value + 0.5 * (eta**2).sum(-1) + prior

    def update_shared(self, gain: float, noise_limit: float) -> None:
        """Move the coordinates that do not vary, if that makes the drawn patients likelier."""
        shared, (typical, factor) = self.hierarchy.shared, map(np.array, self.population)
        if not len(shared):
            return
        step, response = (
            noise_steps(self.cohort, self.chains.misfits).mean(0).clip(-noise_limit, 1),
            None,
        )
        if len(step) < len(shared):
            of_parameters, response = self._shared_step()
            step = np.append(of_parameters, step)
        moved = typical.copy()
        moved[shared] = np.clip(typical[shared] + gain * step, *self.bounds[:, shared])
        eta = self.hierarchy.standardised(self.population, self.chains.individuals)
        if response is not None:
            eta += response @ (moved - typical)[shared[: response.shape[-1]]]
        population = Population(moved, factor)
        chains = chains_at(self.cohort, np.asarray(self.hierarchy.individuals(population, eta)))
        before = self._misfit(self.population, self.chains)
        rise = np.where(np.isinf(before), 0.0, self._misfit(population, chains) - before)
        if is_kept := rise.mean(0).sum() < 0.1:
            self.population, self.chains = population, chains
        self.damping = np.clip(self.damping * (0.5 if is_kept else 4), 1e-6, 1e6)


def saem(
    cohort: Cohort, typical: np.ndarray, iterations: int, random: np.random.Generator
) -> tuple[Population, Chains]:
    """Run from these typical coordinates, with effects that at first vary widely."""
    run = _Iterations(cohort, typical)
    exploring = iterations - int(_AVERAGING * iterations)
    annealing = max(1, int(_ANNEALING * exploring))
    for done in range(iterations):
        check_time()
        run.chains = advanced(cohort, run.population, run.chains, random, done < exploring)
        gain, is_hot = 1 / max(1, done - exploring + 2), done < annealing
        run.update_effects(gain, _LAST_VARIANCE ** (1 / annealing) if is_hot else 0.0)
        run.update_shared(gain, 3 / annealing if is_hot else 0.5)
    return run.population, run.chains
