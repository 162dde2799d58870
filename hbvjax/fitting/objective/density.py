"""The log posterior density, in coordinates that have no bounds.

A coordinate with bounds is the logit of its place between them, on its own scale. Any other is the
parameter itself. The objectives here are `unscaled`, since a logit spans any number of decades.
"""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hbvjax.common.arrays import AnyArray, library_for

from .base import Measured, penalty
from .fit_objective import FitObjective

Position = Float[AnyArray, "*batch free"]


def to_constrained(objective: FitObjective, position: Position) -> Float[Array, "*batch free"]:
    """Map an unconstrained position to the coordinates of the search."""
    inside = objective.lower + jax.nn.sigmoid(position) * (objective.upper - objective.lower)
    return jnp.where(objective.is_unbounded, position, inside)


def to_unconstrained(objective: FitObjective, point: Position, most: float = 1 - 1e-12) -> Position:
    """Undo `to_constrained`. A point on a bound is put just inside, at most at that share."""
    library = library_for((objective, point))
    unit = (point - objective.lower) / (objective.upper - objective.lower)
    unit = library.minimum(library.where(unit > 0, unit, 1e-12), most)
    return library.where(objective.is_unbounded, point, library.log(unit / (1 - unit)))


def log_density(
    objective: FitObjective,
    position: Float[Array, " free"],
    measured: Measured,
    noise: Float[Array, "series 1"] | None = None,
    priors: Mapping[str, Callable[[Array], Array]] = {},
) -> Float[Array, ""]:
    """Compute the log posterior, up to a constant, from what was `measured`. A failure is -inf.

    Where `noise` is not NaN it replaces the estimate. `priors` replace the problem's own.
    """
    density = -objective.data_misfit(measured.fitted[0], noise=noise) - penalty(measured)[0]
    return jnp.where(measured.ok[0], density + log_prior(objective, position, priors), -jnp.inf)


def log_prior(
    objective: FitObjective,
    position: Float[Array, " free"],
    priors: Mapping[str, Callable[[Array], Array]],
) -> Float[Array, ""]:
    """Compute the log prior of a position, with the Jacobian of its transform."""
    point = to_constrained(objective, position)
    values, names = objective.natural(point), list(objective.free)
    to_box = jax.nn.log_sigmoid(position) + jax.nn.log_sigmoid(-position)
    density = jnp.where(objective.is_unbounded, 0.0, to_box).sum()
    for prior, places in objective.settings.prior_groups(without=priors):
        density += prior.per_unit(values[places]).sum()
    density += sum(prior(values[names.index(name)]) for name, prior in priors.items())
    # A prior is a density in the parameter's own unit. Without one, it is uniform on its scale.
    has_prior = np.isin(names, [*objective.settings.priors, *priors])
    return density + jnp.where(has_prior & objective.is_log, point, 0.0).sum()
