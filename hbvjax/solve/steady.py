"""The steady states of a tile of models, found by solving them for long enough."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hbvjax.common.derivatives import perturbation
from hbvjax.common.linear_algebra import spectral_abscissa
from hbvjax.model.base import held_still
from hbvjax.model.dynamics import right_side
from hbvjax.model.events import Events
from hbvjax.model.model import Model
from hbvjax.model.quantities import Named
from hbvjax.model.values import initial_vector
from hbvjax.structure.kind import require_ode

from .members import Members
from .options import STEPS_TO_STEADY_STATE, Scheme, SolverOptions, replaced
from .tile import solve_tile

# Implicit steps grow tenfold near a steady state, so a long time costs few of them.
_HORIZONS = np.array([1e7, 1e8])


def before_the_start(model: Model) -> Model:
    return held_still(model, model.span[0], triggers=True) if Events(model).all else model


def steady_states(
    model: Model, values: Mapping[str, Float[Array, " members"]], options: SolverOptions
) -> dict[str, Float[Array, " members"]]:
    """Solve to a stable steady state, or NaN if there is none. Conserved totals are kept.

    In a model with events the clock stands at the start, so that only the state sets them off.
    Beside the compartments, the result has the parameters that they have set.
    """
    require_ode(model, "A start from the steady state")
    model = before_the_start(model)
    changed = Events(model).parameters
    steps = options.max_steps or STEPS_TO_STEADY_STATE
    options = replaced(options, method=Scheme.IMPLICIT, max_steps=steps, max_step=None)
    times, outputs = model.span[0] + _HORIZONS, tuple(map(Named, changed))
    solved = solve_tile(model, values, times, options, outputs, to_steady_state=True)
    set_now = {name: solved.outputs[:, place, -1] for place, name in enumerate(changed)}
    late, last = solved.states.T
    change, allowed = jnp.abs(last - late), 100 * options.rtol * jnp.abs(last)
    is_still = change <= allowed + solved.noise
    # What has died out would otherwise set the next solve's tolerance, or be slightly negative.
    has_died = (change > allowed) | (np.inf > solved.diagnostics.negligible_since.T)
    has_died &= jnp.abs(last) < solved.noise / 100
    last = jnp.where(has_died, perturbation(last), last)
    members, end = jax.lax.stop_gradient((Members(model, {**values, **set_now}), last))
    is_stable = members.map(_is_stable, end)
    last = jnp.where(solved.ok & is_still.all(0) & is_stable, last, jnp.nan)
    return dict(zip(model.compartments, last, strict=True)) | set_now


def _is_stable(model: Model, y: Float[Array, " state"]) -> Bool[Array, ""]:
    """Whether a state is stable. Long implicit steps can end at one that is not.

    A compartment that is empty throughout cannot be disturbed, and does not count: a population may
    reach equilibrium before its infection is introduced.
    """
    sizes = jnp.maximum(jnp.abs(y), jnp.abs(initial_vector(model)))
    among, sizes = sizes > 0, jnp.where(sizes > 0, sizes, 1.0)
    jacobian = jax.jacfwd(lambda y: right_side(model, model.span[0] + _HORIZONS[-1], y))(y)
    jacobian = jnp.nan_to_num(jacobian, posinf=0.0, neginf=0.0) * sizes / sizes[:, None]
    rounding = 1e-9 * jnp.where(among[:, None] & among, jnp.abs(jacobian), 0.0).max()
    return spectral_abscissa(jacobian, among) <= rounding + 1 / _HORIZONS[0]
