"""Keeping a fit away from parameters at which a compartment turns negative."""

from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hbvjax.fitting.settings.free import Free
from hbvjax.model.base import with_values
from hbvjax.model.dynamics import scope
from hbvjax.model.model import Model
from hbvjax.model.parameters.fields import gathered
from hbvjax.model.values import arrays_of
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import program
from hbvjax.solve.tile import Solved
from hbvjax.structure.delays import all_rates

FIRST_MARGIN = 1e-3


@program(Effort.LOW)
def _rates(model: Model, values: dict[str, Array], times: Array, states: Array) -> Array:
    """Evaluate the rates at each state. A delay reads another, where that class is not empty."""

    def one(own: dict[str, Array], t: Array, y: Array, then: Array) -> Array:
        changed = with_values(model, own)
        return all_rates(t, scope(changed, t, y, {}, lambda *_: (changed, then)))

    if any(name.endswith("]") for name in values):
        values = gathered(arrays_of(model), list(values), jnp.stack(list(values.values()), axis=1))
    return jax.vmap(one)(values, times, states, jnp.roll(states, 1, 0))


def may_turn_negative(model: Model, free: Mapping[str, Free]) -> tuple[int, ...]:
    """Find the compartments that can lose people while empty. No other can turn negative.

    Found by sampling parameters, times, and states with one compartment emptied.
    """
    size = len(model.compartments)
    count = 256 * size if size <= 16 else 16 * size
    random = np.random.default_rng(0)
    values = {
        name: random.uniform(box.lower, box.upper, count)
        for name, box in free.items()
        if box.upper < np.inf
    }
    total = sum(model.initial_state.values()) or 1.0
    emptied = np.arange(count) % size
    states = random.dirichlet(np.full(size, 0.3), count) + 1e-9
    states *= total * 10 ** random.uniform(-2, 1, (count, 1)) * (1 - np.eye(size)[emptied])
    rates = np.asarray(_rates(model, values, random.uniform(*model.span, count), states))
    draining = rates[np.arange(count), emptied] < -1e-12 * np.abs(rates).max(1)
    return tuple(np.unique(emptied[draining]).tolist())


class NonNegativity(eqx.Module):
    """A constraint that keeps compartments above `margin` times their first value."""

    compartments: tuple[int, ...] = eqx.field(static=True)
    margin: float

    def slack(
        self, solved: Solved, is_new: Bool[Array, "members times"]
    ) -> Float[Array, "members constraints"]:
        """Measure the height above that floor, in margins of the compartment's largest value.

        A time that stands more than once counts only where it `is_new`.
        """
        paths = solved.states[:, np.array(self.compartments, int)]
        floor = self.margin * jnp.maximum(paths[..., :1], 0)
        scale = jnp.abs(paths).max(2, keepdims=True) + solved.noise[:, None, None]
        heights = jnp.where(is_new[:, None], (paths - floor) / scale / self.margin, 1.0)
        return heights.reshape(len(paths), -1)
