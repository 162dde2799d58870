"""Solving a control problem, and judging what came out."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hbvjax.common.arrays import item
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
from hbvjax.solve.solver import Scheme, Solver
from hbvjax.solve.tile import Solved, solve_tile
from hbvjax.solve.tiling import spread_singly

from .adjoint import ADJOINT_TOLERANCE, compare_with_autodiff
from .direct import Direct
from .grid import MOST_INTERVALS, Controls, Grid, make_grid
from .method import ControlMethod
from .pontryagin import minimise_pointwise
from .problem import ControlProblem, as_problem, box, checked_use
from .sweep import Sweep

METHODS: dict[str, type[Sweep | Direct]] = {"sweep": Sweep, "direct": Direct}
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


class _Integrals(NamedTuple):
    """Over the horizon, in the order of the integrands in `_resolve`."""

    cost: Array
    control_cost: Array
    infections: Array


class _Outcome(NamedTuple):
    controls: Controls
    iterations: Array
    residual: Array
    adjoint_error: Array
    grid_error: Array
    objective: Array
    integrals: _Integrals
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
    solver = Solver(Scheme.EXPLICIT, 1e-8)
    return solve_tile(
        varying, {}, grid.times, solver, outputs, integrands=integrands, origin=problem.start
    )


def _cost_under(grid: Grid, u: Array, t: Array, x: State) -> Array:
    return grid.problem.cost(t, scope(grid.controlled(u), t, vector_of(x)))


@eqx.filter_jit
def _solve_all(method: ControlMethod, grid: Grid, boxes: np.ndarray) -> _Outcome:
    def one(box: Array) -> _Outcome:
        controls, iterations = method.optimise(grid, box)
        forward, backward, *errors = compare_with_autodiff(grid, controls)
        _, gap = minimise_pointwise(grid, box, controls, forward.states, backward, jnp.zeros(()))
        solved = item(_resolve(grid, controls), 0)
        size = len(grid.initial)
        integrals = _Integrals(*solved.states[size:, -1])
        objective = integrals.cost + grid.terminal(solved.states[:size, -1])
        return _Outcome(
            controls=controls,
            iterations=iterations,
            residual=gap / forward.size,
            adjoint_error=jnp.max(jnp.array(errors)),
            grid_error=jnp.abs(objective - forward.objective) / forward.size,
            objective=objective,
            integrals=integrals,
            costates=backward.costates,
            solved=solved,
        )

    # Strategies differ too much in their number of sweeps to share a loop.
    return spread_singly(one, jnp.asarray(boxes))


def _solution(
    grid: Grid, use: tuple[str, ...], method: ControlMethod, found: _Outcome
) -> ControlSolution:
    problem, solved = grid.problem, found.solved
    notes = [as_notice(problem.note)] if problem.note else []
    model = problem.model
    settled = bool(found.residual <= method.tolerance)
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
        control_cost=float(found.integrals.control_cost),
        infections=float(found.integrals.infections),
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
    return [_solution(grid, use, chosen, item(found, i)) for i, use in enumerate(uses)]


def optimal_control(
    problem: ControlProblem | Model,
    method: ControlMethod | str = "sweep",
    *,
    use: Iterable[str] | None = None,
    intervals: int | None = None,
) -> ControlSolution:
    """The optimal controls.

    Args:
        problem: A `ControlProblem`, or a model, which stands for its own default problem.
        method: `Sweep` or `Direct`, or for its default settings "sweep" or "direct".
        use: The controls to optimise; by default, all. The rest stay at their parameters' values.
        intervals: The size of the grid in time. By default it suits the model's fastest rate,
            and is refined while it proves too coarse.

    Returns:
        The `controls`, `values` and `costates` at the times `t`, the `objective`, and whether
        it `converged`.
    """
    problem = as_problem(problem)
    (solution,) = solve_strategies(problem, [checked_use(problem, use)], method, intervals)
    warn(solution.warnings)
    return solution
