"""Totals that are constant at an equilibrium, but that a delay or unequal orders do not conserve.

If people leave a total at the rate g(y(t)) and return one delay later, what is conserved is that
total plus the integral of g over the last delay. So at an equilibrium y the total is that of the
initial state, plus the integral over the history of g(history) - g(y). That difference is the
model's own rate with the history in place of the delayed state.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hbvjax.analysis.system import System, Vector, generic_factors, interior_point
from hbvjax.model.memory.fractional import known_orders
from hbvjax.model.memory.history import history_at, stated_history
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import program
from hbvjax.structure.delays import history_varies
from hbvjax.structure.kind import Kind, delays_of, kind_of

from .linearisation import delayed_rates

_NODES = 32


@program(Effort.LOW)
def returned_by_delays(system: System, y: Vector, healthy: Vector | None = None) -> Array:
    """Return what the delays add to the initial totals, on the way to the equilibrium `y`.

    With `healthy`, an initial state without infection, the history has no infection either.
    """
    model, delays = system.model, delays_of(system.model)
    is_stated = system.structure.mask(stated_history(model, model.span[0]))
    is_stated &= ~system.structure.is_infected
    nodes, weights = np.polynomial.legendre.leggauss(_NODES if history_varies(model) else 1)
    steady = jnp.tile(y, (len(delays), 1))

    def over_one(place: Array, lag: Array) -> Array:
        def rates(t: Array) -> Array:
            then = history_at(model, t)
            then = then if healthy is None else jnp.where(is_stated, then, healthy)
            return delayed_rates(model, y, steady.at[place].set(then))

        along = jax.vmap(rates)(model.span[0] - lag * (1 + nodes) / 2)
        return lag * (weights / 2) @ (along - delayed_rates(model, y, steady))

    return jax.vmap(over_one)(jnp.arange(len(delays)), delays.lengths(model)).sum(0)


@program(Effort.LOW)
def _round_trip(system: System) -> Float[Array, "3 state"]:
    """Evaluate the rates at three states, each with the one before it as its past."""
    count, size = len(delays_of(system.model)), len(system.initial)
    states = interior_point(system) * np.array([generic_factors(size, k) for k in (1, 2, 3)])
    return jax.vmap(lambda y, then: delayed_rates(system.model, y, jnp.tile(then, (count, 1))))(
        states, jnp.roll(states, 1, 0)
    )


def _mixes_orders(system: System, totals: np.ndarray) -> Bool[np.ndarray, " totals"]:
    orders = known_orders(system.model)
    return np.array([np.ptp(orders[total != 0]) > 0 for total in totals], bool)


def are_not_conserved(
    system: System, totals: Float[np.ndarray, "totals state"]
) -> Bool[np.ndarray, " totals"]:
    """Mark the totals that change on the way to an equilibrium."""
    kind = kind_of(system.model)
    if kind is Kind.ODE or not len(totals):
        return np.zeros(len(totals), bool)
    if kind is Kind.FRACTIONAL:
        return _mixes_orders(system, totals)
    rates = np.asarray(_round_trip(system))
    return (np.abs(rates @ totals.T) > 1e-9 * np.abs(rates) @ np.abs(totals).T).any(0)


def depend_on_the_path(system: System, totals: Float[np.ndarray, "totals state"]) -> bool:
    """Whether the initial state and the history leave any total at an equilibrium undecided."""
    if (
        not (broken := are_not_conserved(system, totals)).any()
        or kind_of(system.model) is Kind.FRACTIONAL
    ):
        return bool(broken.any())
    rates = np.asarray(_round_trip(system))  # all that left has returned, if it was only delayed
    return bool(
        (np.abs(totals @ rates.sum(0)) > 1e-9 * np.abs(totals) @ np.abs(rates).sum(0)).any()
    )
