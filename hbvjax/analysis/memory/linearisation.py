"""The rates as a function of the present state and of each delayed one, and their Jacobians."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hbvjax.analysis.limits import limiting_jacobian
from hbvjax.analysis.system import System, Vector
from hbvjax.common.arrays import AnyArray
from hbvjax.model.dynamics import scope
from hbvjax.model.model import Model
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import program
from hbvjax.structure.delays import all_rates
from hbvjax.structure.kind import delays_of


class DelayedLinearisation(NamedTuple):
    """x'(t) = present x(t) + sum over k of delayed[k] x(t - lags[k])."""

    present: Float[np.ndarray, "state state"]
    delayed: Float[np.ndarray, "delays state state"]
    lags: Float[np.ndarray, " delays"]

    def among(self, kept: Bool[np.ndarray, " state"]) -> "DelayedLinearisation":
        present, delayed = (one[..., kept, :][..., kept] for one in self[:2])
        return DelayedLinearisation(present, delayed, self.lags)


def delayed_rates(
    model: Model, y: Vector, past: Float[AnyArray, "delays state"]
) -> Float[Array, " state"]:
    earlier = delays_of(model).reading(lambda _: model, past)
    return all_rates(model.span[0], scope(model, model.span[0], y, {}, earlier))


@program(Effort.LOW)
def delayed_linearisation(system: System, y: Vector) -> DelayedLinearisation:
    """Linearise at an equilibrium, where each delayed state is the present one."""
    delays, size = delays_of(system.model), len(y)
    copies = len(delays) + 1

    def rates(states: Array) -> Array:
        now, past = states[:size], states[size:].reshape(-1, size)
        return jnp.tile(delayed_rates(system.model, now, past), copies)

    found = limiting_jacobian(rates, jnp.tile(y, copies), jnp.tile(system.scales(y), copies))
    matrices = jnp.stack(jnp.split(found.jacobian[:size], copies, axis=1))
    return DelayedLinearisation(matrices[0], matrices[1:], delays.lengths(system.model))  # type: ignore[arg-type]
