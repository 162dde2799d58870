"""Pontryagin's conditions from autodiff: the costates, dH/du, and the pointwise minimiser."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hbvjax.control.discretisation.forward import Forward
from hbvjax.control.discretisation.grid import Controls, Grid, States
from hbvjax.control.discretisation.lagrangian import MultiplierGroup
from hbvjax.control.discretisation.memory import backward_with_memory
from hbvjax.control.discretisation.steps import (
    LOBATTO_FOR_COSTATES,
    implicit_stages,
    runge_kutta,
    thirds,
)

# The rate of change of the costates, given (t, y, u, costate).
CostateRate: TypeAlias = Callable[[Array, Array, Array, Array], Array]
# jax.grad or jax.jacfwd. The check of the costates uses the mode that the objective does not.
Differentiate: TypeAlias = Callable[..., Callable[..., Array]]
Result = TypeVar("Result")

_SCANNED = 5


class Backward(NamedTuple):
    """The costates, and dH/du averaged around each node: the gradient per unit of time."""

    costates: States
    gradient: Controls
    in_initial: Float[Array, " state"]  # the gradient in the initial state


def derived_rate(grid: Grid, differentiate: Differentiate = jax.grad) -> CostateRate:
    return lambda *point: -differentiate(grid.hamiltonian, argnums=1)(*point)


def _over_intervals(function: Callable[..., Result], *arrays: Array) -> Result:
    return jax.vmap(jax.vmap(function))(*arrays)


def _bulge(grid: Grid, slopes_at_ends: Array) -> Array:
    """Return the gap from a chord to the middle of a cubic, as accurate as the Runge-Kutta step."""
    return grid.widths[:, None] * (slopes_at_ends[:, 0] - slopes_at_ends[:, 1]) / 8


def _with_cost_weighted(of_h: CostateRate) -> Callable[..., Array]:
    """Give a derivative of H a further argument, the weight of the cost in it."""

    def weighted(t: Array, y: Array, u: Array, costate: Array, weight: Array) -> Array:
        return of_h(t, y, u, costate) - (1 - weight) * of_h(t, y, u, jnp.zeros_like(costate))

    return weighted


def run_backward(
    grid: Grid,
    controls: Controls,
    forward: Forward,
    rate: CostateRate,
    differentiate: Differentiate = jax.grad,
) -> Backward:
    """Integrate the costates as their own ODE, from the transversality condition.

    A limit at all times is imposed at the nodes, so there the costates jump by its multiplier
    times its gradient in the state. The costates returned are those just before each node.
    """
    t, u, states = grid.stage_times, thirds(controls), forward.states
    in_y, penalty_in_u = jax.vmap(differentiate(grid.penalty_along, argnums=(1, 2)))(
        grid.node_times, states, controls, grid.multipliers.along
    )
    final = differentiate(lambda y: grid.terminal(y) + grid.penalty_at_end(y))(states[-1])
    jumps, y = (grid.weights * in_y).at[-1].add(final), forward.stages
    if y is None:
        ends = _over_intervals(grid.rates, t[:, ::2], thirds(states)[:, ::2], u[:, ::2])[0]
        y = thirds(states).at[:, 1].add(_bulge(grid, ends))
    if grid.lead_in is not None:
        of_h = map(_with_cost_weighted, (rate, differentiate(grid.hamiltonian, argnums=2)))
        found = backward_with_memory(grid, controls, y, jumps[:, : len(grid.initial)], *of_h)
        return Backward(found[0], found[1] / grid.weights + penalty_in_u, found[2])

    def step(later: Array, interval: tuple[Array, ...]) -> tuple[Array, Array]:
        width, jump, t, y, u = interval
        if grid.is_stiff:
            stages = implicit_stages(
                lambda own: jax.vmap(rate)(t, y, u, own), later, -width * LOBATTO_FOR_COSTATES, True
            )
            return stages[0] + jump, stages

        def slope(place: int, costate: Array) -> tuple[Array, float]:
            return rate(t[2 - place], y[2 - place], u[2 - place], costate), 0.0

        earlier = runge_kutta(slope, later, -width)[0]
        return earlier + jump, jnp.stack([earlier, (earlier + later) / 2, later])

    last = jumps[-1]
    inside = jax.lax.scan(step, last, (grid.widths, jumps[:-1], t, y, u), reverse=True)[1]
    costates = jnp.concatenate([inside[:, 0] + jumps[:-1], last[None]])
    if not grid.is_stiff:
        ends = _over_intervals(rate, t[:, ::2], y[:, ::2], u[:, ::2], inside[:, ::2])
        inside = inside.at[:, 1].add(_bulge(grid, ends))
    in_controls = _over_intervals(differentiate(grid.hamiltonian, argnums=2), t, y, u, inside)
    # Simpson's rule, against the hat function of each node.
    left, right = (
        grid.widths[:, None] * (in_controls[:, end] + 2 * in_controls[:, 1]) / 6 for end in (0, 2)
    )
    summed = jnp.pad(left, ((0, 1), (0, 0))) + jnp.pad(right, ((1, 0), (0, 0)))
    return Backward(costates, summed / grid.weights + penalty_in_u, costates[0])


def lowest_on(
    function: Callable[[Array], Array], start: Array, low: Array, high: Array, iterations: int = 5
) -> Array:
    """Minimise a function of one variable, by a coarse scan and then safeguarded Newton steps."""
    scanned = jnp.append(start, low + (high - low) * np.linspace(0, 1, _SCANNED))
    values = jax.vmap(function)(scanned)
    values = jnp.where(jnp.isnan(values), jnp.inf, values)
    best, reach = scanned[jnp.argmin(values)], (high - low) / (_SCANNED - 1)

    def slope_of(v: Array) -> Array:
        return jax.jvp(function, (v,), (jnp.ones(()),))[1]

    def newton(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        v, left, right = carry
        slope, curvature = jax.jvp(slope_of, (v,), (jnp.ones(()),))
        left, right = jnp.where(slope < 0, v, left), jnp.where(slope > 0, v, right)
        guess = v - slope / curvature
        inside = jnp.clip(guess, left, right)  # at the root, rounding can fall just outside
        trusted = (curvature > 0) & (jnp.abs(guess - inside) <= 1e-9 * reach)
        return jnp.where(trusted, inside, (left + right) / 2), left, right

    bracket = jnp.maximum(best - reach, low), jnp.minimum(best + reach, high)
    refined = jax.lax.fori_loop(0, iterations, newton, (best, *bracket))[0]
    least = values.min()
    return jnp.where(function(refined) <= least + 1e-14 * jnp.abs(least), refined, best)


def minimise_pointwise(
    grid: Grid,
    box: Array,
    controls: Controls,
    states: States,
    backward: Backward,
    proximal_weight: Array,
) -> tuple[Controls, Float[Array, ""]]:
    """Return the controls that minimise H at each node, and the integral of the fall in H.

    `proximal_weight` penalises the squared change, measured against the bounds.
    """
    widths = grid.problem.upper - grid.problem.lower

    def at_node(
        t: Array, y: Array, u: Array, group: MultiplierGroup, costate: Array, slope: Array
    ) -> tuple[Array, Array]:
        def penalised(v: Array) -> Array:
            return grid.hamiltonian(t, y, v, costate) + grid.penalty_along(t, y, v, group)

        # The tilt is of second order in the grid. It makes a fixed point an exact optimum on it.
        tilt = slope - jax.grad(penalised)(u)

        def total(v: Array) -> Array:
            extra = (v - u) * (tilt + 0.5 * proximal_weight * (v - u) / widths**2)
            return penalised(v) + extra.sum()

        def improve(index: Array, v: Array) -> Array:
            chosen = jnp.arange(len(v)) == index
            best = lowest_on(lambda s: total(jnp.where(chosen, s, v)), v[index], *box[:, index])
            return jnp.where(chosen, best, v)

        v = jax.lax.fori_loop(0, len(u), improve, u)
        return v, total(u) - total(v)

    better, falls = jax.vmap(at_node)(
        grid.node_times, states, controls, grid.multipliers.along, *backward[:2]
    )
    return better, jnp.sum(grid.weights[:, 0] * falls)
