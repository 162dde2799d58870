"""The compiled part: optimise each case, and measure what came out by other means."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hbvjax.common.arrays import AnyArray, item
from hbvjax.model.base import with_values
from hbvjax.model.dynamics import scope
from hbvjax.model.flows import ALL_INFECTIONS
from hbvjax.model.quantities import Named, flux
from hbvjax.model.series import Interpolated
from hbvjax.model.state import State, vector_of
from hbvjax.model.vocabulary import vocabulary
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import program
from hbvjax.solve.solver import Scheme, Solver
from hbvjax.solve.tile import Solved, solve_tile
from hbvjax.solve.tiling import spread_singly
from hbvjax.timing.timing import Timing

from .adjoint import compare_with_autodiff
from .grid import Controls, Grid, run_forward
from .method import ControlMethod
from .multipliers import Priced, first_prices, needed_share, optimise_within, with_prices
from .pontryagin import minimise_pointwise
from .prices import Prices

_LOOKS = 4  # at the limits in each interval


class Case(NamedTuple):
    """One problem of a batch. Prices with no weight yet are worked out from the guess."""

    box: Float[Array, "2 controls"]
    guess: Controls
    prices: Prices


class Integrals(NamedTuple):
    """Over the horizon, in the order of the integrands in `_resolve`."""

    cost: Array
    control_cost: Array
    infections: Array


class Outcome(NamedTuple):
    priced: Priced
    needed_share: Array  # of its multipliers
    residual: Array
    adjoint_error: Array
    grid_error: Array
    switch_error: Array  # in the gradient, from switches on the state that the grid does not see
    objective: Array
    integrals: Integrals
    costates: Array
    solved: Solved
    excess_along: Float[Array, "intervals limits"]  # the most in each, over the stated limit
    excess_at_end: Float[Array, " limits"]


def _between(nodes: AnyArray, looks: int) -> Array:
    """The nodes, with evenly spaced values between them."""
    filled = jnp.linspace(nodes[:-1], nodes[1:], looks, endpoint=False, axis=1)
    return jnp.concatenate([filled.reshape(-1, *nodes.shape[1:]), nodes[-1:]])


def _resolve(grid: Grid, controls: Controls, looks: int = 1) -> Solved:
    """The controlled system again, by diffrax with error control and with its integrals."""
    problem, model = grid.problem, grid.problem.model
    idle = jnp.clip(0.0, problem.lower, problem.upper)
    integrands = (
        *grid.integrands,
        lambda t, x: grid.discounted(t, problem.cost(t, x)),
        lambda t, x: grid.discounted(t, problem.cost(t, x) - _cost_under(grid, idle, t, x)),
        lambda t, x: grid.discounted(t, flux(ALL_INFECTIONS, t, x)),
    )
    varying = grid.controlled([Interpolated(grid.times, path) for path in controls.T])
    varying = with_values(varying, dict(zip(model.compartments, grid.initial, strict=False)))
    outputs = tuple(map(Named, model.compartments + vocabulary(model).definitions))
    solver = Solver(Scheme.IMPLICIT if grid.is_stiff else Scheme.EXPLICIT, 1e-8)
    return item(
        solve_tile(
            varying,
            {},
            _between(grid.times, looks),
            solver,
            outputs,
            integrands=integrands,
            origin=problem.start,
            forward_only=True,
        ),
        0,
    )


def _cost_under(grid: Grid, u: Array, t: Array, x: State) -> Array:
    return grid.problem.cost(t, scope(grid.controlled(u), t, vector_of(x)))


def _objective(grid: Grid, solved: Solved) -> Array:
    size = len(grid.initial)
    return solved.states[size, -1] + grid.terminal(solved.states[:size, -1])


def _switch_error(grid: Grid, controls: Controls, box: Array) -> Array:
    """The grid's slope of the cost against the solver's, which follows each switch as it moves."""
    if not Timing(grid.problem.model, (grid.problem.cost,)).may_slide:
        return jnp.zeros(())

    def gap(controls: Controls) -> Array:
        return _objective(grid, _resolve(grid, controls)) - run_forward(grid, controls).cost

    return jnp.abs(
        jax.jvp(gap, (controls,), (jnp.broadcast_to(box[1] - box[0], controls.shape),))[1]
    )


def _excess_along(grid: Grid, controls: Controls, path: Array, looks: int) -> Array:
    times = _between(grid.times, looks).at[::looks].set(grid.node_times)
    left, right = jax.vmap(grid.sides_along, out_axes=1)(times, path, _between(controls, looks))
    excess = left - right
    inside = excess[:-1].reshape(len(grid.times) - 1, looks, excess.shape[1])
    return jnp.maximum(inside.max(1), excess[looks::looks])


def _outcome(method: ControlMethod, grid: Grid, case: Case) -> Outcome:
    problem, size, prices = grid.problem, len(grid.initial), case.prices
    if problem.constraints or problem.terminal_constraints:
        fresh = first_prices(with_prices(grid, prices), case.guess)
        prices = jax.tree.map(lambda a, b: jnp.where(prices.weight > 0, a, b), prices, fresh)
    priced = optimise_within(method, with_prices(grid, prices), case.box, case.guess)
    grid, controls = with_prices(grid, priced.prices), priced.controls
    forward, backward, *errors = compare_with_autodiff(grid, controls)
    _, gap = minimise_pointwise(grid, case.box, controls, forward.states, backward, jnp.zeros(()))

    looks = _LOOKS if problem.constraints else 1
    solved = _resolve(grid, controls, looks)
    objective, path = _objective(grid, solved), solved.states[:size].T
    left, right = grid.sides_at_end(path[-1])
    return Outcome(
        priced=priced,
        needed_share=needed_share(grid, case.box, controls, backward.slope),
        residual=gap / forward.size,
        adjoint_error=jnp.max(jnp.array(errors)),
        grid_error=jnp.abs(objective - forward.cost) / forward.size,
        switch_error=_switch_error(grid, controls, case.box) / forward.size,
        objective=objective,
        integrals=Integrals(*solved.states[size:, -1]),
        costates=backward.costates,
        solved=solved._replace(
            outputs=solved.outputs[:, ::looks], states=solved.states[:, ::looks]
        ),
        excess_along=_excess_along(grid, controls, path, looks),
        excess_at_end=left - right,
    )


@program(Effort.FULL, static=(0,))
def outcomes(method: ControlMethod, grid: Grid, cases: Case) -> Outcome:
    # Cases differ too much in their number of iterations to share a loop.
    return spread_singly(lambda case: _outcome(method, grid, case), cases)


def first_case(grid: Grid, box: np.ndarray, slack: np.ndarray | float) -> Case:
    """`slack` eases the terminal constraints."""
    along, at_end, _ = grid.prices
    prices = Prices(along, at_end._replace(slack=at_end.slack + slack), np.zeros(()))  # type: ignore[arg-type]
    return Case(box, np.broadcast_to(box.mean(0), (len(grid.times), box.shape[1])), prices)  # type: ignore[arg-type]
