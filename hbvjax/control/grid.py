"""The problem on a grid: controls linear between nodes, and a Runge-Kutta step between them."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, ScalarLike

from hbvjax.common.arrays import AnyArray
from hbvjax.common.errors import ComputationError, InputError, require_count
from hbvjax.expressions.arithmetic import Number
from hbvjax.model.base import with_values
from hbvjax.model.dynamics import net_rates, scope
from hbvjax.model.model import Model
from hbvjax.model.state import flows_at, time_of
from hbvjax.solve.engine.clock import time_inside
from hbvjax.solve.failures import failure
from hbvjax.solve.simulate import simulate
from hbvjax.solve.solver import Scheme, Solver
from hbvjax.solve.tile import solve_tile
from hbvjax.timing.timing import Timing

from .problem import ControlProblem

Controls = Float[Array, "nodes controls"]
States = Float[Array, "nodes state"]

_FEWEST, MOST_INTERVALS = 200, 20_000
_STEPS_PER_RATE = 10


class Grid(eqx.Module):
    problem: ControlProblem
    times: Float[AnyArray, " nodes"]
    initial: Float[AnyArray, " state"]

    @property
    def widths(self) -> Float[Array, " intervals"]:
        return jnp.diff(self.times)

    @property
    def weights(self) -> Float[Array, "nodes 1"]:
        """The time that each node stands for."""
        return (jnp.pad(self.widths, (1, 0)) + jnp.pad(self.widths, (0, 1)))[:, None] / 2

    @property
    def stage_times(self) -> Float[Array, "intervals 3"]:
        """The start, middle and end of each interval, as seen from inside it."""
        return time_inside(self.times[:-1, None], self.times[1:, None], np.array([0.0, 0.5, 1.0]))

    def controlled(self, u: Iterable[Number]) -> Model:
        return with_values(self.problem.model, dict(zip(self.problem.controls, u, strict=True)))

    def discounted(self, t: Number, value: Number) -> Array:
        return value * jnp.exp(-self.problem.discount * (t - self.problem.start))

    @jax.jit
    def rates(self, t: Array, y: Array, u: Array) -> tuple[Array, Array]:
        """The rate of change of the state, and the running cost."""
        x = scope(self.controlled(jnp.unstack(u)), t, y)
        change = net_rates(self.problem.model.compartments, flows_at(x))
        return change, self.discounted(t, self.problem.cost(time_of(x), x))

    def terminal(self, y: Array) -> Array:
        x = scope(self.problem.model, self.times[-1], y)
        return self.discounted(self.times[-1], self.problem.terminal_cost(time_of(x), x))

    def hamiltonian(self, t: Array, y: Array, u: Array, costate: Array) -> Array:
        change, cost = self.rates(t, y, u)
        return cost + jnp.sum(costate * change)


class Forward(NamedTuple):
    """`size` is the objective with every cost taken as positive: a scale that cannot cancel."""

    objective: Float[Array, ""]
    size: Float[Array, ""]
    states: States


def thirds(nodes: Array, middles: Array | None = None) -> Array:
    """For each interval, the values at its start, middle and end."""
    middles = (nodes[:-1] + nodes[1:]) / 2 if middles is None else middles
    return jnp.stack([nodes[:-1], middles, nodes[1:]], axis=1)


def runge_kutta(
    slope: Callable[[int, Array], tuple[Array, ScalarLike]], y: Array, width: Array
) -> tuple[Array, Array]:
    """The classical step of `slope(place, y) -> (rate, cost)`; the places are those of `thirds`."""
    change, total, cost = jnp.zeros_like(y), jnp.zeros_like(y), jnp.zeros(())
    for place, reach, weight in ((0, 0.0, 1), (1, 0.5, 2), (1, 0.5, 2), (2, 1.0, 1)):
        change, rate = slope(place, y + reach * width * change)
        total, cost = total + weight * change, cost + weight * rate
    return y + width * total / 6, width * cost / 6


def run_forward(grid: Grid, controls: Controls, initial: Array | None = None) -> Forward:
    def step(y: Array, interval: tuple[Array, Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        width, t, u = interval
        y, cost = runge_kutta(lambda place, y: grid.rates(t[place], y, u[place]), y, width)
        return y, (y, cost)

    start = jnp.asarray(grid.initial if initial is None else initial)
    last, along = jax.lax.scan(step, start, (grid.widths, grid.stage_times, thirds(controls)))
    states, costs = along
    final = grid.terminal(last)
    size = jnp.abs(costs).sum() + jnp.abs(final) + 1e-300
    return Forward(costs.sum() + final, size, jnp.concatenate([start[None], states]))


class _Survey(NamedTuple):
    ok: Bool[Array, " paths"]
    stiff: Bool[Array, " paths"]
    reached: Float[Array, " paths"]
    jacobians: Float[Array, "paths nodes corners state state"]
    costs: Float[Array, "paths nodes corners"]
    terminal_costs: Float[Array, " paths"]


@jax.jit
def _survey(grid: Grid, corners: Array) -> _Survey:
    """Solve with each corner's controls held, and linearise there under every corner's."""
    problem, count = grid.problem, len(corners)
    values = dict(zip(problem.controls, corners.T, strict=True))
    values |= {
        n: jnp.full(count, y) for n, y in zip(problem.model.compartments, grid.initial, strict=True)
    }
    solved = solve_tile(
        problem.model, values, grid.times, Solver(Scheme.EXPLICIT, 1e-5), origin=problem.start
    )

    def at(t: Array, y: Array) -> tuple[Array, Array]:
        return jax.vmap(lambda u: jax.jacfwd(lambda y: grid.rates(t, y, u), has_aux=True)(y))(
            corners
        )

    states = solved.states.transpose(0, 2, 1)
    jacobians, costs = jax.vmap(jax.vmap(at), (None, 0))(jnp.asarray(grid.times), states)
    final = jax.vmap(grid.terminal)(states[:, -1])
    return _Survey(solved.ok, solved.stiff, solved.reached, jacobians, costs, final)


def _fastest_rate(grid: Grid) -> float:
    problem = grid.problem
    corners = np.array([problem.lower, (problem.lower + problem.upper) / 2, problem.upper])
    ok, stiff, reached, jacobians, costs, final = jax.device_get(_survey(grid, corners))
    if not ok.any() and stiff.any():
        raise ComputationError(
            "Optimal control needs a model that is not stiff, and this one ran out of steps at "
            f"t = {reached.min():.6g}. Put its fastest compartments at their steady state."
        )
    if not ok.any():
        raise failure(problem.model, float(reached.min()), Scheme.EXPLICIT, out_of_steps=False)
    if not np.isfinite(costs[ok]).all():
        _, when, corner = np.argwhere(~np.isfinite(costs[ok]))[0]
        held = ", ".join(
            f"{n} = {u:g}" for n, u in zip(problem.controls, corners[corner], strict=True)
        )
        raise InputError(
            f"The cost is not finite at t = {grid.times[when]:g} with {held}. Look for a division "
            "by zero or a logarithm of zero, or narrow the bounds."
        )
    if not np.isfinite(final[ok]).all():
        raise InputError("The terminal cost is not finite. Look for a division by zero in it.")
    return float(np.abs(np.linalg.eigvals(np.nan_to_num(jacobians[ok]))).max())


def make_grid(problem: ControlProblem, intervals: int | None) -> Grid:
    """Without `intervals`, enough of them for the fastest rate that the controls can cause."""
    model, start, end = problem.model, problem.start, problem.start + problem.horizon
    initial = np.array(list(model.initial_state.values()), float)
    if start > model.span[0]:
        initial = np.ravel(
            list(simulate(model, [start], outputs=model.compartments).values.values())
        )
    rate = _fastest_rate(Grid(problem, np.linspace(start, end, 17), initial))
    if intervals is None:
        needed = 100 * math.ceil(problem.horizon * rate * _STEPS_PER_RATE / 100)
        intervals = min(max(needed, _FEWEST), MOST_INTERVALS)
    require_count("intervals", intervals, 2)
    times = np.linspace(start, end, intervals + 1)
    jumps = np.unique(_jumps(model))
    jumps = jumps[(jumps > start) & (jumps < end)]
    if jumps.size:
        # A node gives way to each jump, so that no step straddles one.
        nearest = np.rint((jumps - start) / problem.horizon * intervals).astype(int)
        times = np.union1d(np.delete(times, nearest[(nearest > 0) & (nearest < intervals)]), jumps)
    return Grid(problem, times, initial)


_jumps = jax.jit(lambda model: Timing(model).jumps())
