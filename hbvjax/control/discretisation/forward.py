"""The forward pass on a grid: the states, and the objective."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .grid import Controls, Grid, States
from .memory import forward_with_memory
from .steps import LOBATTO, SIMPSON, implicit_stages, runge_kutta, thirds


class Forward(NamedTuple):
    """The result of the forward pass.

    `objective` is the `cost` with the penalties for the constraints. `size` is the cost with every
    part taken as positive: a scale that cannot cancel.
    """

    objective: Float[Array, ""]
    cost: Float[Array, ""]
    size: Float[Array, ""]
    states: States
    stages: Float[Array, "intervals 3 state"] | None  # of implicit steps


def _without_memory(
    grid: Grid, controls: Controls, start: Array
) -> tuple[States, Array, Array | None]:
    def step(
        y: Array, interval: tuple[Array, ...]
    ) -> tuple[Array, tuple[Array, Array, Array | None]]:
        width, t, u = interval
        if not grid.is_stiff:
            y, cost = runge_kutta(lambda place, y: grid.rates(t[place], y, u[place]), y, width)
            return y, (y, cost, None)
        rates = jax.vmap(grid.rates)
        stages = implicit_stages(lambda stages: rates(t, stages, u)[0], y, width * LOBATTO)
        return stages[-1], (stages[-1], width * SIMPSON @ rates(t, stages, u)[1], stages)

    along = jax.lax.scan(step, start, (grid.widths, grid.stage_times, thirds(controls)))[1]
    return jnp.concatenate([start[None], along[0]]), along[1], along[2]


def run_forward(grid: Grid, controls: Controls, initial: Array | None = None) -> Forward:
    run = _without_memory if grid.lead_in is None else forward_with_memory
    states, costs, stages = run(
        grid, controls, jnp.asarray(grid.initial if initial is None else initial)
    )
    last, final = states[-1], grid.terminal(states[-1])
    penalties = jax.vmap(grid.penalty_along)(
        grid.node_times, states, controls, grid.multipliers.along
    )
    cost = costs.sum() + final
    objective = cost + grid.weights[:, 0] @ penalties + grid.penalty_at_end(last)
    # An optimum may cost nothing, and then what the limits are worth sets the scale.
    worth = (
        jnp.abs(grid.multipliers.at_end.multiplier).sum()
        + grid.multipliers.along.multiplier.mean(0).sum()
    )
    size = jnp.maximum(jnp.abs(costs).sum() + jnp.abs(final), 1e-3 * worth) + 1e-300
    return Forward(objective, cost, size, states, stages)
