"""Each patient's likelihood at given coordinates, with its derivatives. All solves are here."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hbvjax.common.arrays import AnyArray
from hbvjax.fitting.objective.fit_objective import FitObjective, LossArguments
from hbvjax.fitting.settings.checked import FitSettings
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import program

from .hierarchy import Hierarchy

Individuals = Float[AnyArray, "sets patients coordinates"]


class Misfits(NamedTuple):
    """Negative log-likelihoods, with their gradients and Gauss-Newton matrices.

    Where a solve fails the value is infinite, and the derivatives are 0.
    """

    value: Float[np.ndarray, "sets patients"]
    gradient: Float[np.ndarray, "sets patients coordinates"]
    information: Float[np.ndarray, "sets patients coordinates coordinates"]


class Predicted(NamedTuple):
    mean: Float[np.ndarray, "sets series rows"]
    sigmas: Float[np.ndarray, "sets series rows"]


def owners_of(objective: FitObjective) -> np.ndarray:
    assert objective.conditions is not None
    return objective.conditions.owners


def _by_patient(objective: FitObjective, rows: AnyArray, count: int) -> Array:
    """Add up each patient's rows, which lie on the second axis."""
    return jax.ops.segment_sum(rows.swapaxes(0, 1), owners_of(objective), count).swapaxes(0, 1)


def series_by_level(settings: FitSettings) -> Bool[np.ndarray, "series levels"]:
    """Mark the series that have each estimated level of noise."""
    rows = range(len(settings.series))
    return np.array([[row in own for own in settings.estimated_noise] for row in rows], bool)


def _fitted(
    objective: FitObjective, individuals: Array, forward_only: bool
) -> tuple[Float[Array, "sets values"], Bool[Array, "sets patients"]]:
    solved = objective.solve(Hierarchy(objective.settings).values(individuals), forward_only)
    ok = solved.ok & ~(solved.negative & objective.settings.non_negative)
    return objective.measured(solved).fitted, ok.reshape(individuals.shape[:2])


def _compared(objective: FitObjective, fitted: Array, log_noise: Array) -> LossArguments:
    """Pair one set's fitted values with the data. `log_noise` is by series and row."""
    is_estimated = series_by_level(objective.settings).any(1, keepdims=True)
    stated = jnp.nan_to_num(objective.fixed_noise, nan=1.0)
    return objective.loss_arguments(
        fitted, noise=jnp.where(is_estimated, jnp.exp(log_noise), stated)
    )


def _log_noise(objective: FitObjective, individuals: Array) -> Float[Array, "sets series rows"]:
    own = individuals[:, owners_of(objective), len(objective.settings.free) :]
    return (own[:, None] * series_by_level(objective.settings)[:, None]).sum(-1)


def _terms(objective: FitObjective, fitted: Array, log_noise: Array) -> Float[Array, " rows"]:
    terms = objective.family.terms(*_compared(objective, fitted, log_noise))
    return jnp.sum(objective.observed.weights * terms, 0)


def total_misfit(objective: FitObjective, individuals: Array) -> Float[Array, ""]:
    """Return the negative log-likelihood of one set of patients, for reverse mode."""
    fitted, ok = _fitted(objective, individuals[None], False)
    total = _terms(objective, fitted[0], _log_noise(objective, individuals[None])[0]).sum()
    return jnp.where(ok.all(), total, jnp.inf)


@program(Effort.FULL)
def misfits(objective: FitObjective, individuals: Individuals) -> tuple[AnyArray, ...]:
    """Solve every set of every patient, for the parts of `Misfits` and then of `Predicted`.

    Patients are independent, so one direction moves a parameter in all of them at once.
    """
    individuals, settings = jnp.asarray(individuals), objective.settings
    sets, patients, size = individuals.shape
    free, rows = len(settings.free), objective.is_data.shape[1]

    def along(direction: Array) -> tuple[Array, Array, Array]:
        tangent = jnp.broadcast_to(direction, individuals.shape)
        return jax.jvp(lambda u: _fitted(objective, u, True), (individuals,), (tangent,), True)

    fitted, jacobian, ok = jax.vmap(along, out_axes=(None, -1, None))(jnp.eye(size)[:free])

    def of_set(fitted: Array, log_noise: Array) -> tuple[AnyArray, ...]:
        terms, transpose = jax.vjp(lambda *own: _terms(objective, *own), fitted, log_noise)
        compared = _compared(objective, fitted, log_noise)
        weights = objective.data_curvature(compared)
        return terms, *transpose(jnp.ones(rows)), weights, compared.mean, compared.data.sigmas

    found = jax.vmap(of_set)(fitted, _log_noise(objective, individuals))
    terms, slopes, noise_slopes, weights, mean, sigmas = found
    jacobian, levels = jacobian.reshape(sets, -1, rows, free), series_by_level(settings)[:, None]
    slopes, weights = (one.reshape(sets, -1, rows, 1) for one in (slopes, weights))
    parts = [(slopes * jacobian).sum(1), (noise_slopes[..., None] * levels).sum(1)]
    outer = ((weights * jacobian)[..., None] * jacobian[..., None, :]).sum(1)
    value, gradient, outer = (
        _by_patient(objective, one, patients) for one in (terms, jnp.concat(parts, axis=-1), outer)
    )
    information = jnp.pad(outer, [(0, 0), (0, 0), (0, size - free), (0, size - free)])
    ok &= jnp.isfinite(value + gradient.sum(-1) + outer.sum((-2, -1)))
    return (
        jnp.where(ok, value, jnp.inf),
        jnp.where(ok[..., None], gradient, 0.0),
        jnp.where(ok[..., None, None], information, 0.0),
        mean,
        sigmas,
    )


@program(Effort.LOW)
def prior_misfit(objective: FitObjective, typical: Array) -> tuple[Array, Array, Array]:
    """Return the negative log-prior, with its gradient and the diagonal of its information."""
    hierarchy, groups = Hierarchy(objective.settings), objective.settings.prior_groups()

    def misfit(typical: Array) -> Array:
        values = hierarchy.values(typical)
        return -sum((prior.log_density(values[own]).sum() for prior, own in groups), jnp.zeros(()))

    values, slopes = jax.jvp(hierarchy.values, (typical,), (jnp.ones_like(typical),))
    information = jnp.zeros_like(typical)
    for prior, own in groups:
        information = information.at[own].set(prior.information(values[own]) * slopes[own] ** 2)
    return *jax.value_and_grad(misfit)(typical), information
