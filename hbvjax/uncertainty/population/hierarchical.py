"""The posterior of a population and its patients together, for NUTS.

Each patient's effects are measured from their linearised conditional mean, in its standard
deviations. That is the non-centred form where the data are sparse, and the centred one where they
are rich, so there is no funnel in either case.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hbvjax.fitting.assessment.result import Fit, noise_name
from hbvjax.fitting.objective.density import log_prior, to_constrained
from hbvjax.fitting.objective.fit_objective import FitObjective
from hbvjax.fitting.population.chains import chains_at
from hbvjax.fitting.population.cohort import Cohort
from hbvjax.fitting.population.estimates import (
    correlated_pairs,
    correlation_matrix,
    estimate_of,
    individual_values,
    standard_deviations,
)
from hbvjax.fitting.population.hierarchy import Hierarchy, log_determinant, matvec
from hbvjax.fitting.population.importance import Linearised, linearised_at
from hbvjax.fitting.population.likelihood import total_misfit
from hbvjax.fitting.problem import objective_of
from hbvjax.runtime.closures import with_fields
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import program

PRIOR_WIDTH = 2.5  # of a log level of noise; and of an entry of the factor, in its scale
_SMALL_SPREAD = 0.05  # of its scale
_MOST_DENSE = 24  # coordinates, beyond which warm-up cannot estimate a whole mass matrix


class _Point(NamedTuple):
    vector: Float[Array, " parameters"]
    individuals: Float[Array, "patients coordinates"]
    log_prior: Float[Array, ""]


class HierarchicalPosterior(eqx.Module):
    """The log posterior: of the typical values, the noise, the factor, and each patient."""

    objective: FitObjective
    priors: tuple[tuple[str, Callable[[Array], Array]], ...] = eqx.field(static=True)
    linearised: Linearised
    centre: Float[np.ndarray, " levels"]  # of the prior of each log level of noise
    units: Float[np.ndarray, " entries"]  # in which the factor's entries are sampled
    widths: Float[np.ndarray, " entries"]  # of their priors

    @property
    def has_dense_mass(self) -> bool:
        return self.linearised.gradient.size + len(self.units) <= _MOST_DENSE

    def point(self, position: Array) -> _Point:
        objective, hierarchy = self.objective, Hierarchy(self.objective.settings)
        ends = np.cumsum([len(objective.lower), len(self.centre), len(self.units)])
        own, log_noise, entries, z = jnp.split(position, ends)
        typical = hierarchy.coordinates(objective.natural(to_constrained(objective, own)))
        vector = jnp.concatenate([typical, log_noise, entries * self.units])
        population = hierarchy.population(vector)
        mean, root = self.linearised.conditional(hierarchy, population)
        eta = mean + matvec(jnp.asarray(root), z.reshape(mean.shape))
        scaled = [(log_noise - self.centre) / PRIOR_WIDTH, entries * self.units / self.widths, eta]
        density = (
            log_prior(objective, own, dict(self.priors)) + log_determinant(jnp.asarray(root)).sum()
        )
        density -= 0.5 * sum(jnp.square(one).sum() for one in scaled)
        return _Point(vector, jnp.asarray(hierarchy.individuals(population, eta)), density)

    def __call__(self, position: Array) -> Array:
        point = self.point(position)
        return point.log_prior - total_misfit(self.objective, point.individuals)

    def values(self, fit: Fit, positions: np.ndarray) -> dict[str, np.ndarray]:
        """Name the typical values, the spreads, the correlations, the noise and the patients."""
        hierarchy, settings = Hierarchy(self.objective.settings), self.objective.settings
        vector, individuals, _ = jax.device_get(_points(self, positions))
        names, factor = hierarchy.effects, np.asarray(hierarchy.population(vector).factor)
        found = dict(
            zip(hierarchy.free, np.unstack(hierarchy.values(vector), axis=-1), strict=True)
        )
        found |= {
            f"sd[{name}]": standard_deviations(factor)[..., i] for i, name in enumerate(names)
        }
        for i, j in correlated_pairs(hierarchy):
            found[f"correlation[{names[i]},{names[j]}]"] = correlation_matrix(factor)[..., i, j]
        for place, rows in enumerate(hierarchy.noise, start=len(hierarchy.free)):
            found[noise_name(settings.series[rows[0]])] = np.exp(vector[..., place])
        return found | individual_values(self.objective, individuals)


@program(Effort.LOW)
def _points(posterior: HierarchicalPosterior, positions: Array) -> _Point:
    return jax.vmap(jax.vmap(posterior.point))(positions)


def hierarchical_posterior(
    fit: Fit, priors: tuple[tuple[str, Callable[[Array], Array]], ...], logits: np.ndarray
) -> tuple[HierarchicalPosterior, np.ndarray]:
    """Return the posterior, and the position of the estimates, whose free ones are `logits`."""
    cohort, estimate = Cohort(objective_of(fit.problem)), estimate_of(fit)
    hierarchy = cohort.hierarchy
    modes = chains_at(cohort, np.tile(estimate.modes, (cohort.chains, 1, 1)))
    linearised, population = linearised_at(hierarchy, modes), hierarchy.population(estimate.vector)
    scales = hierarchy.vector_scales(estimate.vector)[hierarchy.size :]
    sds = standard_deviations(np.asarray(population.factor))[hierarchy.entries[0]]
    units, centre = (
        np.maximum(sds, _SMALL_SPREAD * scales),
        estimate.vector[len(logits) : hierarchy.size],
    )
    objective = with_fields(objective_of(fit.problem).unscaled(), levels=None, pattern=None)
    posterior = HierarchicalPosterior(
        objective, priors, linearised, centre, units, PRIOR_WIDTH * scales
    )
    entries = estimate.vector[hierarchy.size :] / units
    return posterior, np.hstack([logits, centre, entries, np.zeros(linearised.gradient.size)])
