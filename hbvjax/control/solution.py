"""Solving a control problem, and judging what came out."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hbvjax.common.errors import choose
from hbvjax.common.notices import Code, Notice, as_notice, warn
from hbvjax.common.results import Frame, Tabular, frame
from hbvjax.model.base import with_values
from hbvjax.model.dynamics import scope
from hbvjax.model.flows import ALL_INFECTIONS
from hbvjax.model.model import Model
from hbvjax.model.quantities import Named, flux
from hbvjax.model.series import Interpolated
from hbvjax.model.state import State, vector_of
from hbvjax.model.vocabulary import vocabulary
from hbvjax.solve.solver import Solver
from hbvjax.solve.tile import Solved, solve_tile
from hbvjax.solve.tiling import spread

from .adjoint import ADJOINT_TOLERANCE, compare_with_autodiff
from .direct import Direct
from .grid import MOST_INTERVALS, Controls, Grid, make_grid
from .method import ControlMethod
from .pontryagin import minimise_pointwise
from .problem import ControlProblem, as_problem, box, checked_use
from .sweep import Sweep

METHODS: dict[str, Any] = {"sweep": Sweep, "direct": Direct}
_REFINEMENTS = 2


@dataclass(frozen=True)
class ControlSolution(Tabular):
    """Controls are linear between the times `t`.

    `residual` is the integral of H - min H, relative to the objective. `control_cost` is the part
    of the running cost that would vanish with the controls at zero. `infections` is the integral
    of the infection flows, discounted as the costs are.
    """

    problem: ControlProblem
    use: tuple[str, ...]
    method: str
    objective: float
    converged: bool
    residual: float
    iterations: int
    adjoint_error: float
    t: np.ndarray
    controls: dict[str, np.ndarray]
    values: dict[str, np.ndarray]
    costates: dict[str, np.ndarray]
    control_cost: float
    infections: float
    warnings: tuple[Notice, ...]

    def to_frame(self) -> Frame:
        costates = {f"lambda_{name}": path for name, path in self.costates.items()}
        columns = [("t", self.t), *self.controls.items(), *self.values.items(), *costates.items()]
        return frame(
            np.column_stack([c for _, c in columns]), columns=[name for name, _ in columns]
        )


class _Outcome(NamedTuple):
    controls: Controls
    iterations: Array
    residual: Array
    adjoint_error: Array
    grid_error: Array
    objective: Array
    costates: Array
    solved: Solved


def _resolve(grid: Grid, controls: Controls) -> Solved:
    """The controlled system again, by diffrax with error control and with its integrals."""
    problem, model = grid.problem, grid.problem.model
    idle = jnp.clip(0.0, problem.lower, problem.upper)
    integrands = (
        lambda t, x: grid.discounted(t, problem.cost(t, x)),
        lambda t, x: grid.discounted(t, problem.cost(t, x) - _cost_under(grid, idle, t, x)),
        lambda t, x: grid.discounted(t, flux(ALL_INFECTIONS, t, x)),
    )
    varying = grid.controlled([Interpolated(grid.times, path) for path in controls.T])
    varying = with_values(varying, dict(zip(model.compartments, grid.initial, strict=True)))
    outputs = tuple(map(Named, model.compartments + vocabulary(model).definitions))
    solver = Solver("explicit", 1e-8)
    return solve_tile(
        varying, {}, grid.times, solver, outputs, integrands=integrands, origin=problem.start
    )


def _cost_under(grid: Grid, u: Array, t: Array, x: State) -> Array:
    return grid.problem.cost(t, scope(grid.controlled(u), t, vector_of(x)))


@eqx.filter_jit
def _solve_all(method: ControlMethod, grid: Grid, boxes: np.ndarray) -> _Outcome:
    def one(tile: Array) -> _Outcome:
        controls, iterations = method._optimise(grid, tile[0])
        forward, backward, *errors = compare_with_autodiff(grid, controls)
        gap = minimise_pointwise(grid, tile[0], controls, forward.states, backward, jnp.zeros(()))[
            1
        ]
        solved = jax.tree.map(lambda array: array[0], _resolve(grid, controls))
        objective = solved.states[-3, -1] + grid.terminal(solved.states[:-3, -1])
        grid_error = jnp.abs(objective - forward.objective) / forward.size
        worst = jnp.max(jnp.array(errors))
        outcome = (gap / forward.size, worst, grid_error, objective, backward.costates, solved)
        return jax.tree.map(lambda array: array[None], _Outcome(controls, iterations, *outcome))

    # One strategy at a time on each device: they differ too much in sweeps to share a loop.
    return spread(one, jnp.asarray(boxes), 1)


def _solution(
    grid: Grid, use: tuple[str, ...], method: ControlMethod, found: Any
) -> ControlSolution:
    problem, solved = grid.problem, found.solved
    notes = [as_notice(problem.note)] if problem.note else []
    model, settled = problem.model, bool(found.residual <= method.tolerance)
    if not settled:
        text = (
            f"The {method.name} method did not converge: after {found.iterations} iterations the "
            f"residual is {found.residual:.1e}, above {method.tolerance:g}. Allow more iterations, "
            "try the other method, or add a small quadratic cost if the cost is linear."
        )
        notes.append(Notice(Code.NOT_CONVERGED, text))
    accurate = bool(solved.ok and found.grid_error <= ADJOINT_TOLERANCE)
    if not (accurate and found.adjoint_error <= ADJOINT_TOLERANCE):
        text = (
            f"The grid is too coarse: the objective is off by {found.grid_error:.1e} and the "
            f"adjoint error is {found.adjoint_error:.1e}. Use more intervals."
        )
        notes.append(Notice(Code.GRID_TOO_COARSE, text))
    for name, path in zip(model.compartments, solved.states, strict=False):
        if path.min() < -solved.noise:
            when = grid.times[np.argmax(path < -solved.noise)]
            notes.append(
                Notice(Code.NEGATIVE_COMPARTMENT, f"{name} is negative at t = {when:.6g}.")
            )
    names = model.compartments + vocabulary(model).definitions
    return ControlSolution(
        problem=problem,
        use=use,
        method=method.name,
        objective=float(found.objective) if solved.ok else np.nan,
        converged=settled and accurate,
        residual=float(found.residual),
        iterations=int(found.iterations),
        adjoint_error=float(found.adjoint_error),
        t=np.asarray(grid.times),
        controls=dict(zip(problem.controls, found.controls.T, strict=True)),
        values=dict(zip(names, np.where(solved.ok, solved.outputs, np.nan), strict=True)),
        costates=dict(zip(model.compartments, found.costates.T, strict=True)),
        control_cost=float(solved.states[-2, -1]),
        infections=float(solved.states[-1, -1]),
        warnings=tuple(notes),
    )


def solve_strategies(
    problem: ControlProblem,
    uses: Sequence[tuple[str, ...]],
    method: ControlMethod | str,
    intervals: int | None,
) -> list[ControlSolution]:
    """A grid that was not asked for is refined while it proves too coarse."""
    chosen = method if isinstance(method, ControlMethod) else choose(method, METHODS, "method")()
    grid, boxes = make_grid(problem, intervals), np.array([box(problem, use) for use in uses])
    for refinements_left in reversed(range(_REFINEMENTS + 1)):
        found = jax.device_get(_solve_all(chosen, grid, boxes))
        fine = np.max([10 * found.grid_error, found.adjoint_error]) <= ADJOINT_TOLERANCE
        finer = 3 * (len(grid.times) - 1)
        if fine or intervals or not refinements_left or finer > MOST_INTERVALS:
            break
        grid = make_grid(problem, finer)
    return [
        _solution(grid, use, chosen, jax.tree.map(lambda array, i=i: array[i], found))
        for i, use in enumerate(uses)
    ]


def optimal_control(
    problem: ControlProblem | Model,
    method: ControlMethod | str = "sweep",
    *,
    use: Iterable[str] | None = None,
    intervals: int | None = None,
) -> ControlSolution:
    """The optimal controls, by `Sweep` or `Direct`. A model stands for its own default problem.

    `use` is the subset of controls to optimise; the rest stay at their parameters' values.
    """
    problem = as_problem(problem)
    (solution,) = solve_strategies(problem, [checked_use(problem, use)], method, intervals)
    warn(solution.warnings)
    return solution
