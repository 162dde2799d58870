"""The derivative of the optimal objective, by the envelope theorem.

At the optimum, a small change of the controls changes nothing to first order. The derivative is
then that of the Lagrangian, with the controls and the multipliers held.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hbvjax.common.arrays import AnyArray, known_value
from hbvjax.common.derivatives import once_differentiable, perturbation
from hbvjax.model.values import initial_vector
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import program
from hbvjax.solve.simulate import simulate

from .delays import first_time
from .discretisation.forward import run_forward
from .discretisation.grid import Controls, Grid
from .discretisation.nodes import jump_times
from .outcome import ControlOutcome
from .problem import ControlProblem

_ONLY_FIRST = (
    "The envelope theorem gives only the first derivative of the optimal objective. For a second, "
    "take finite differences of the first."
)


def untraced_problem(problem: ControlProblem) -> ControlProblem:
    return jax.tree.map(lambda leaf: known_value(leaf, "optimal_control"), problem)


def _change(value: AnyArray) -> Array:
    """Return zero, with the derivative of `value` where that is finite."""
    return perturbation(jnp.where(jnp.isfinite(value), value, 0.0))


def _nodes(problem: ControlProblem, times: AnyArray) -> Float[Array, " nodes"]:
    """Make the nodes stretch evenly between the start, each jump and the end, as those move."""
    ends = jnp.array([first_time(problem), problem.start + problem.horizon])
    jumps = jump_times(problem)
    margin = 1e-11 * jnp.abs(ends).sum()
    is_inside = (jumps > ends[0] + margin) & (jumps < ends[1] - margin)
    breakpoints = jnp.sort(jnp.concatenate([ends, jnp.where(is_inside, jumps, ends[0])]))
    return jnp.interp(times, jax.lax.stop_gradient(breakpoints), _change(breakpoints)) + times


def _controls(problem: ControlProblem, use: tuple[str, ...], grid: Grid, u: Controls) -> Controls:
    """Make each control move with the bound that it is on, or with its parameter if unused."""
    share = (u - grid.problem.lower) / (grid.problem.upper - grid.problem.lower)
    bounded = (1 - share) * _change(problem.lower) + share * _change(problem.upper)
    held = jnp.array([problem.model.parameters[name] for name in problem.controls])
    return u + jnp.where(np.isin(problem.controls, use), bounded, _change(held))


@program(Effort.LOW, static=(1, 2))
def _lagrangian(
    problem: ControlProblem, use: tuple[str, ...], is_late: bool, grid: Grid, found: ControlOutcome
) -> Float[Array, ""]:
    model = problem.model
    initial = initial_vector(model)
    if is_late and grid.lead_in is None:
        start = jnp.atleast_1d(problem.start)
        before = simulate(model, start, outputs=model.compartments, solver=problem.solver)
        initial = jnp.concatenate(list(before.values.values()))
    earlier = np.zeros(0) if grid.lead_in is None else grid.lead_in
    lead_in, times = jnp.split(
        _nodes(problem, jnp.concatenate([earlier, grid.times])), [len(earlier)]
    )
    moving = dataclasses.replace(
        grid,
        problem=problem,
        times=times,
        lead_in=None if grid.lead_in is None else lead_in,
        initial=jnp.asarray(grid.initial).at[: len(initial)].set(initial),
        multipliers=found.optimum.multipliers,
    )
    forward = run_forward(moving, _controls(problem, use, grid, found.optimum.controls))
    return forward.cost + found.needed_share * (forward.objective - forward.cost)


def objective_change(
    problem: ControlProblem, use: tuple[str, ...], grid: Grid, found: ControlOutcome
) -> Float[Array, ""]:
    """Return zero, with the derivative of the optimal objective in the traced `problem`."""
    start, span = grid.problem.start, problem.model.span
    is_late = bool(start > span[0]) or isinstance(problem.start, jax.core.Tracer)
    value = _lagrangian(problem, use, is_late, grid, found)
    return perturbation(once_differentiable(value, _ONLY_FIRST))
