"""The compiled part: optimise each case, and measure what came out by other means."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree, ScalarLike

from hbvjax.common.arrays import AnyArray, item
from hbvjax.model.base import with_values
from hbvjax.model.dynamics import scope
from hbvjax.model.flows import ALL_INFECTIONS
from hbvjax.model.memory.history import may_read_the_past
from hbvjax.model.parameters.series import Interpolated, Switched, Varying
from hbvjax.model.quantities import Named, Quantity, flux
from hbvjax.model.state import State, state_before, vector_of
from hbvjax.model.vocabulary import vocabulary
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import Split, program
from hbvjax.solve.tile import Solved, solve_tile
from hbvjax.solve.tiling import spread_singly
from hbvjax.timing.timing import Timing

from .adjoint import compare_with_autodiff
from .discretisation.forward import run_forward
from .discretisation.grid import Controls, Grid
from .discretisation.lagrangian import Multipliers
from .methods.base import ControlMethod
from .methods.multipliers import (
    ConstrainedOptimum,
    initial_multipliers,
    needed_share,
    optimise_within,
    with_multipliers,
)
from .methods.pontryagin import minimise_pointwise
from .methods.sweep import Sweep

_SUBSAMPLES = 4  # at the limits in each interval
_BRIEF = 20_000  # values of the state on the grid: too few to repay optimised code


class Case(NamedTuple):
    """One problem of a batch. Multipliers with no weight yet are worked out from the guess."""

    box: Float[Array, "2 controls"]
    guess: Controls
    multipliers: Multipliers


class Integrals(NamedTuple):
    """The integrals over the horizon, in the order of the integrands in `_solve_adaptively`."""

    cost: Array
    control_cost: Array
    infections: Array


class ControlOutcome(NamedTuple):
    optimum: ConstrainedOptimum
    needed_share: Array  # of its multipliers
    residual: Array
    adjoint_error: Array
    grid_error: AnyArray
    switch_error: AnyArray  # in the gradient, from switches on the state that the grid does not see
    objective: Array
    integrals: Integrals
    costates: Array
    solved: Solved
    excess_along: Float[Array, "intervals limits"]  # the most in each, over the stated limit
    excess_at_end: Float[Array, " limits"]


@dataclass(frozen=True, eq=False)
class _FromStart:
    """An integrand that counts only once the control has begun."""

    integrand: Quantity
    start: ScalarLike

    def __call__(self, t: Array, x: State) -> Array:
        return jnp.where(t >= self.start, self.integrand(t, x), 0.0)


may_read_the_past.register(_FromStart, lambda _: True)


def _between(nodes: AnyArray, samples: int) -> Array:
    """Return the nodes, with evenly spaced values between them."""
    filled = jnp.linspace(nodes[:-1], nodes[1:], samples, endpoint=False, axis=1)
    return jnp.concatenate([filled.reshape(-1, *nodes.shape[1:]), nodes[-1:]])


def _solve_adaptively(grid: Grid, controls: Controls, samples: int = 1) -> Solved:
    """Solve the controlled system again, with error control and with its integrals."""
    problem, model = grid.problem, grid.problem.model
    idle = jnp.clip(0.0, problem.lower, problem.upper)
    integrands: tuple[Quantity, ...] = (
        *grid.integrands,
        lambda t, x: grid.discounted(t, problem.cost(t, x)),
        lambda t, x: grid.discounted(t, problem.cost(t, x) - _cost_under(grid, idle, t, x)),
        lambda t, x: grid.discounted(t, flux(ALL_INFECTIONS, t, x)),
    )
    paths: list[Varying] = [Interpolated(grid.times, path) for path in controls.T]
    if grid.lead_in is None:
        varying = grid.controlled(paths)
        varying = with_values(varying, dict(zip(model.compartments, grid.initial, strict=False)))
    else:
        held = (model.parameters[name] for name in problem.controls)
        varying = grid.controlled(
            Switched(*one, problem.start) for one in zip(held, paths, strict=True)
        )
        integrands = tuple(_FromStart(one, problem.start) for one in integrands)
    outputs = tuple(map(Named, model.compartments + vocabulary(model).definitions))
    return item(
        solve_tile(
            varying,
            {},
            _between(grid.times, samples),
            problem.solver,
            outputs,
            integrands=integrands,
            origin=problem.start if grid.lead_in is None else None,
            forward_only=True,
        ),
        0,
    )


def _cost_under(grid: Grid, u: Array, t: Array, x: State) -> Array:
    model = grid.controlled(u)
    own = scope(model, t, vector_of(x), {}, lambda *lag: (model, vector_of(state_before(x, *lag))))
    return grid.problem.cost(t, own)


def _objective(grid: Grid, solved: Solved) -> Array:
    size = len(grid.initial)
    return solved.states[size, -1] + grid.terminal(solved.states[:size, -1])


def _switch_error(grid: Grid, controls: Controls, box: Array) -> Array:
    """Compare the grid's gradient with the solver's, which follows each switch as it moves."""
    if not Timing(grid.problem.model, (grid.problem.cost,)).may_slide:
        return jnp.zeros(())

    def gap(controls: Controls) -> Array:
        return (
            _objective(grid, _solve_adaptively(grid, controls)) - run_forward(grid, controls).cost
        )

    return jnp.abs(
        jax.jvp(gap, (controls,), (jnp.broadcast_to(box[1] - box[0], controls.shape),))[1]
    )


def _excess_along(grid: Grid, controls: Controls, path: Array, samples: int) -> Array:
    times = _between(grid.times, samples).at[::samples].set(grid.node_times)
    left, right = jax.vmap(grid.sides_along, out_axes=1)(times, path, _between(controls, samples))
    excess = left - right
    inside = excess[:-1].reshape(len(grid.times) - 1, samples, excess.shape[1])
    return jnp.maximum(inside.max(1), excess[samples::samples])


def _optimise(method: ControlMethod, grid: Grid, case: Case) -> ConstrainedOptimum:
    problem, multipliers = grid.problem, case.multipliers
    if problem.constraints or problem.terminal_constraints:
        fresh = initial_multipliers(with_multipliers(grid, multipliers), case.guess)
        multipliers = jax.tree.map(
            lambda a, b: jnp.where(multipliers.weight > 0, a, b), multipliers, fresh
        )
    return optimise_within(method, with_multipliers(grid, multipliers), case.box, case.guess)


class _OnGrid(NamedTuple):
    cost: Array
    size: Array
    needed_share: Array
    residual: Array
    adjoint_error: Array
    costates: Array


def _judge_on_grid(grid: Grid, case: Case) -> _OnGrid:
    grid, controls = with_multipliers(grid, case.multipliers), case.guess
    forward, backward, *errors = compare_with_autodiff(grid, controls)
    _, gap = minimise_pointwise(grid, case.box, controls, forward.states, backward, jnp.zeros(()))
    return _OnGrid(
        cost=forward.cost,
        size=forward.size,
        needed_share=needed_share(grid, case.box, controls, backward.gradient),
        residual=gap / forward.size,
        adjoint_error=jnp.max(jnp.array(errors)),
        costates=backward.costates,
    )


class _BySolver(NamedTuple):
    objective: Array
    switch_gap: Array
    integrals: Integrals
    solved: Solved
    excess_along: Array
    excess_at_end: Array


def _judge_by_solver(grid: Grid, case: Case) -> _BySolver:
    controls, size = case.guess, len(grid.initial)
    samples = _SUBSAMPLES if grid.problem.constraints else 1
    solved = _solve_adaptively(grid, controls, samples)
    path = solved.states[:size].T
    left, right = grid.sides_at_end(path[-1])
    return _BySolver(
        objective=_objective(grid, solved),
        switch_gap=_switch_error(grid, controls, case.box),
        integrals=Integrals(*solved.states[size:, -1]),
        solved=solved._replace(
            outputs=solved.outputs[:, ::samples], states=solved.states[:, ::samples]
        ),
        excess_along=_excess_along(grid, controls, path, samples),
        excess_at_end=left - right,
    )


@program(Effort.FULL, static=(0,), split=Split((2,)))
def _optimise_each(method: ControlMethod, grid: Grid, cases: Case) -> ConstrainedOptimum:
    return spread_singly(lambda case: _optimise(method, grid, case), cases)


@program(Effort.FULL, static=(0,), split=Split((2,)))
def _judge_each(judge: Callable[[Grid, Case], PyTree], grid: Grid, cases: Case) -> PyTree:
    """Judge each case's `guess` as an answer."""
    return spread_singly(lambda case: judge(grid, case), cases)


def outcomes(method: ControlMethod, grid: Grid, cases: Case) -> ControlOutcome:
    """Optimise each case and judge it twice, by three programs that compile side by side."""
    is_brief = cases.guess[..., 0].size * len(grid.problem.model.compartments) <= _BRIEF
    is_quick = is_brief and isinstance(method, Sweep) and not grid.problem.terminal_constraints
    optimise = _optimise_each.at(Effort.LOW_IN_A_COMMAND) if is_quick else _optimise_each
    judge = _judge_each.at(Effort.LOW_IN_A_COMMAND) if is_brief else _judge_each
    optimise.prepare(method, grid, cases)
    for means in (_judge_on_grid, _judge_by_solver):
        judge.prepare(means, grid, cases)

    optimum = jax.device_get(optimise(method, grid, cases))
    answers = Case(cases.box, optimum.controls, optimum.multipliers)
    on_grid: _OnGrid = jax.device_get(judge(_judge_on_grid, grid, answers))
    by_solver: _BySolver = jax.device_get(judge(_judge_by_solver, grid, answers))
    with np.errstate(all="ignore"):  # what is not finite is reported as not converged
        grid_error = np.abs(by_solver.objective - on_grid.cost) / on_grid.size
        switch_error = by_solver.switch_gap / on_grid.size
    return ControlOutcome(
        optimum=optimum,
        needed_share=on_grid.needed_share,
        residual=on_grid.residual,
        adjoint_error=on_grid.adjoint_error,
        grid_error=grid_error,
        switch_error=switch_error,
        objective=by_solver.objective,
        integrals=by_solver.integrals,
        costates=on_grid.costates,
        solved=by_solver.solved,
        excess_along=by_solver.excess_along,
        excess_at_end=by_solver.excess_at_end,
    )


def first_case(grid: Grid, box: np.ndarray, slack: np.ndarray | float) -> Case:
    """Start a case midway between the bounds. `slack` eases the terminal constraints."""
    along, at_end, _ = grid.multipliers
    multipliers = Multipliers(along, at_end._replace(slack=at_end.slack + slack), np.zeros(()))  # type: ignore[arg-type]
    return Case(box, np.broadcast_to(box.mean(0), (len(grid.times), box.shape[1])), multipliers)  # type: ignore[arg-type]
