"""Profiling out the free parameters that are nothing but a sigma.

At given means, the best value of such a parameter is the root mean square of its residuals, kept
within its bounds. Using that throughout removes a coordinate in which the loss is very steep.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hbvjax.fitting.settings.assignment import Assignment, assignment_of
from hbvjax.fitting.settings.checked import FitSettings
from hbvjax.fitting.settings.losses import Loss, Observed, SeriesGrid
from hbvjax.model.model import Model
from hbvjax.model.quantities import Named, Quantity, names_read
from hbvjax.model.values import may_read

from .conditions import Conditions


class NoiseLevels(eqx.Module):
    owners: Int[np.ndarray, "series times"]  # each value's parameter, or one beyond the last
    bounds: Float[np.ndarray, "2 free"]
    are_profiled: Bool[np.ndarray, ""]  # a leaf, so that one program serves both ways

    def best(self, family: Loss, mean: SeriesGrid, data: Observed) -> Float[Array, " free"]:
        """Compute the best level of each such parameter, and NaN for the others."""
        halved = family.terms(mean, data, np.ones((1, 1)))
        squares = 2 * (halved - family.terms(data.values, data, np.ones((1, 1))))
        total, count = (
            jax.ops.segment_sum(jnp.ravel(one), self.owners.ravel(), self.bounds.shape[1])
            for one in (data.weights * squares, data.weights)
        )
        # At its optimum a level has no first-order effect, so it needs no gradient.
        return jax.lax.stop_gradient(jnp.clip(jnp.sqrt(jnp.abs(total) / count), *self.bounds))

    def are_taken(self) -> Bool[Array, "series times"]:
        return jnp.logical_and(self.are_profiled, self.owners < self.bounds.shape[1])

    def sigmas(self, family: Loss, mean: SeriesGrid, data: Observed, stated: Array) -> Array:
        levels = self.best(family, mean, data).take(self.owners, mode="clip")
        return jnp.where(self.are_taken(), levels, stated)


def _other_uses(settings: FitSettings, assignment: Assignment) -> set[str] | None:
    """List the names that the fit reads other than as a sigma, or None if that is unknown."""
    quantities: list[Quantity] = [
        *settings.observe.values(),
        *(formula for _, formula in assignment.formulae),
    ]
    quantities += [one for one in settings.noise_formulae.values() if not isinstance(one, Named)]
    reads = [names_read(one) for one in quantities]
    changed = {name for name, _ in assignment.formulae}
    return None if None in reads else changed.union(*filter(None, reads))


def noise_levels(
    model: Model, settings: FitSettings, conditions: Conditions | None, is_data: np.ndarray
) -> NoiseLevels | None:
    free = dict(settings.free)
    if not settings.noise_formulae or settings.is_censored:
        return None
    assignment = conditions.assignment if conditions else assignment_of(model, [*free], [("", {})])
    if (used := _other_uses(settings, assignment)) is None:
        return None
    spoilt = {place for place, box in enumerate(free.values()) if box.prior or box.lower < 0}
    for one in filter(None, [assignment, conditions.before if conditions else None]):
        for name, places in zip(one.names, one.places, strict=True):
            spoilt |= set(places) if name in used or may_read(model, name) else set()
    owners = np.full(is_data.shape, len(free))
    for row, series in enumerate(settings.series):
        formula = series.noise_formula
        if isinstance(formula, Named) and formula.text in assignment.names:
            places = assignment.places[assignment.names.index(formula.text)]
            owners[row] = places[conditions.owners if conditions else 0]
    owners[~is_data | np.isin(owners, list(spoilt)) | (owners > len(free))] = len(free)
    if (owners == len(free)).all():
        return None
    bounds = np.array([(max(box.lower, 1e-150), box.upper) for box in free.values()]).T
    return NoiseLevels(owners, bounds, np.array(False))
