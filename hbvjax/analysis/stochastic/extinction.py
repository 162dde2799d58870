"""The probability that an infection dies out, by the multi-type branching process.

While the infected are few, each makes jumps at rates of its own, which are the derivatives of the
jumps' rates at the disease-free state. The chance q[i] that the line of one in class i ends is the
least fixed point of the generating function of what that one becomes (Allen and van den Driessche,
2013). Newton's method from zero rises to that point, and never passes it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hbvjax.analysis.system import (
    generic_factors,
    is_periodic,
    require_infected,
    system_of,
)
from hbvjax.analysis.threshold.reproduction import Threshold, checked_threshold
from hbvjax.common.arrays import is_traced
from hbvjax.common.derivatives import perturbation
from hbvjax.common.errors import ComputationError, InputError
from hbvjax.common.linear_algebra import inverse
from hbvjax.model.dynamics import has_noise
from hbvjax.model.model import Model
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import program
from hbvjax.solve.stochastic.jumps import jumps_of
from hbvjax.solve.stochastic.process import Simulator, require_counts
from hbvjax.structure.kind import require_ode

NEARLY_NONE = 1e-30  # of a population's size
_DERIVATIVES = 3
_MOST_ITERATIONS = 100  # next to R0 = 1, each gains one bit


class Branching(NamedTuple):
    """The probability of extinction from the initial infected, and from one in each class."""

    probability: Float[Array, ""]
    by_class: Float[Array, " infected"]
    is_valid: Bool[Array, ""]


def _least_fixed_point(
    function: Callable[[Array, Array], Array], shares: Array, grows: Array
) -> Float[Array, " infected"]:
    def inverted(q: Array) -> Array:
        slopes = jax.jacfwd(function)(q, fixed)
        return jnp.nan_to_num(
            inverse(jnp.eye(len(q)) - jnp.where(grows, slopes, 0.0)), posinf=0, neginf=0
        )

    def rising(carried: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, q, _ = carried
        new = jnp.clip(q + inverted(q) @ (function(q, fixed) - q), q, 1.0)
        return count + 1, new, (new - q).max() > 1e-12

    fixed, first = jax.lax.stop_gradient(shares), (jnp.array(0), jnp.zeros(shares.shape[1]), grows)
    _, q, _ = jax.lax.while_loop(lambda c: c[2] & (c[0] < _MOST_ITERATIONS), rising, first)
    # Each further step leaves the value as it is, and makes one more derivative right.
    matrix, moved = inverted(q), q
    for _ in range(_DERIVATIVES):
        moved = q + perturbation(moved + matrix @ (function(moved, shares) - moved))
    return jnp.where(grows, moved, 1.0)


@program(Effort.LOW_IN_A_COMMAND)
def branching(model: Model, state: Array, r0: Array) -> Branching:
    system, jumps = system_of(model), jumps_of(model)
    infected = system.infected
    matter = np.flatnonzero(jumps.changes[infected].any(0))
    changes = jumps.changes[infected][:, matter].T

    def rates(values: Array) -> Array:
        return jumps.rates(model, model.span[0], state.at[infected].set(values))[matter]

    few = NEARLY_NONE * generic_factors(len(infected)) * system.scales(state)[infected]
    each = jax.jacfwd(rates)(jax.lax.stop_gradient(few))
    totals = each.sum(0)
    shares = each / jnp.where(totals > 0, totals, 1.0)
    # The jump that one individual makes cannot take another away.
    takes_another = (changes < 0).sum(1, keepdims=True) > (changes < 0)
    is_valid = (shares > -1e-9).all() & ~(takes_another & (shares > 1e-9)).any()
    most = max(1, (changes > 0).sum(1).max())
    gained = np.argsort(changes <= 0, axis=1, kind="stable")[:, :most]
    is_gained = np.take_along_axis(changes > 0, gained, 1)

    def generating(q: Array, shares: Array) -> Array:
        offspring = jnp.where(is_gained, q[gained], 1.0).prod(1)
        leaving, staying = jnp.where(changes < 0, shares, 0.0), jnp.where(changes < 0, 0.0, shares)
        # As matrix products, so that the Jacobian needs no array of three axes.
        return offspring @ leaving + q * (offspring @ staying)

    q = _least_fixed_point(generating, shares, r0 > 1) * jnp.where(is_valid & (r0 >= 0), 1, jnp.nan)
    counts = system.initial[infected]
    return Branching((jnp.where(counts > 0, q, 1.0 + 0 * q) ** counts).prod(), q, is_valid)


def require_branching(model: Model) -> None:
    """Refuse a model whose few infected are no branching process with constant rates."""
    require_infected(model)
    require_ode(model, "The probability of extinction")
    if has_noise(model):
        raise InputError("A model with noise is no jump process. Use growth_exponent.")
    if is_periodic(model):
        raise InputError(
            "The branching process here has constant rates, and the model's repeat. Read `extinct` "
            "from a stochastic simulation, or hold the model at one time."
        )
    require_counts(model, Simulator.DIFFUSION)
    jumps_of(model)


def checked_branching(model: Model, found: Threshold) -> Branching:
    result = branching(model, found.state, found.r0)
    if not (is_traced(result.is_valid) or result.is_valid):
        raise ComputationError(
            "The infected are no branching process: a flow has a negative rate, or takes from an "
            "infected class at a rate that does not vanish with it. Correct or split that flow."
        )
    return result


def extinction(model: Model) -> Float[Array, ""]:
    """Return the probability that infection dies out from the initial infected, by chance.

    It is that of the branching process at the disease-free state, and so holds while the infected
    are few among many. Works under `jit`, `vmap`, `grad` and `hessian`.

    Args:
        model: A model in counts that has an R0, and does not change in time.
    """
    require_branching(model)
    return checked_branching(model, checked_threshold(model)).probability
